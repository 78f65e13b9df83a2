"""MATLAB text as statements, and a statement as tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_PIECE = re.compile(
    r"""
      (?<![\w)\]}.'])'(?:[^'\n]|'')*'               # text; straight after a value the quote is a transpose
    | "[^"\n]*"
    | [%\#].*                                       # a comment
    | \.\.\..*\n?                                   # a continued line
    | (?:[^'"%\#\[\](){};,\n.]+|\.(?!\.\.))+        # anything with no bearing on where a statement ends
    | .|\n
    """,
    re.VERBOSE,
)
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$")
_TOKEN = re.compile(
    r"""
    ([^\S\n]*)(
      (?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?      # a number
    | [A-Za-z]\w*(?:\.[A-Za-z]\w*)*                             # a name, with its fields
    | \.[*/^'] | [<>=~!]= | && | \|\|
    | \S|\n
    )""",
    re.VERBOSE,
)
_ASSIGNMENT = re.compile(r"(?<![<>=~!])=(?!=)")


class Token(NamedTuple):
    text: str
    after_space: bool
    """Between square brackets this matters: `[a -b]` has two entries and `[a - b]` one."""


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement without its comments, and the line on which it starts."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    pieces: list[str] = []
    line = 1
    first_line = 1
    depth = 0
    for piece in _PIECE.findall(text + "\n"):
        if piece.endswith("\n"):
            line += 1
        if piece in ("[", "(", "{"):
            depth += 1
        elif piece in ("]", ")", "}"):
            depth -= 1
        if piece in (";", ",", "\n") and depth <= 0:
            if statement := "".join(pieces).strip():
                yield first_line, statement
            pieces = []
            first_line = line
        elif piece.startswith("..."):
            pieces.append(" ")
        elif piece[0] not in "%#":
            pieces.append(piece)
    if pieces:  # a bracket was never closed
        yield first_line, "".join(pieces).strip()


def split_assignment(statement: str) -> tuple[str, str] | None:
    """The two sides of an assignment, or None if the statement is something else."""
    sides = _ASSIGNMENT.split(statement, maxsplit=1)
    return (sides[0].strip(), sides[1].strip()) if len(sides) == 2 else None


def tokens(text: str) -> list[Token]:
    return [Token(token, bool(space)) for space, token in _TOKEN.findall(text)]
