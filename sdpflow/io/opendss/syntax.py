"""Splitting a line of a script into parameters, by OpenDSS's rules."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""
    ( "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}?   # quoted, up to its closer or the end of the line
    | [^ \t,=!/]* (?: /(?!/) [^ \t,=!/]* )*                         # or bare, up to a delimiter, ! or //
    )
    [ \t]* ([,=]?) [ \t]*                                           # the delimiter after it
    """,
    re.VERBOSE,
)
_PLAIN = re.compile(r"""[^\s,=!/"'(\[{@][^\s,=!/]*""")


class Parameter(NamedTuple):
    name: str
    """The name is empty for a parameter that is given by position."""
    value: str
    """The value has lost its quotes or brackets."""
    quoted: bool = False
    """A quoted number is evaluated as reverse Polish notation."""

    def __str__(self) -> str:
        value = self.value if not self.quoted and _PLAIN.fullmatch(self.value) else enclosed(self.value)
        return f"{self.name}={value}" if self.name else value


def enclosed(value: str) -> str:
    """Write `value` as a single token, inside a pair of quotes that it does not hold itself."""
    for opener, closer in _CLOSERS.items():
        if closer not in value:
            return opener + value + closer
    raise ValueError(f"{value[:40]} holds every kind of quote and bracket")


def _tokens(line: str) -> Iterator[tuple[str, bool, str]]:
    """Yield each token, whether it was quoted, and the delimiter after it."""
    for match in _TOKEN.finditer(line):
        token, delimiter = match.groups()
        if not token and not delimiter:  # a comment or the end of the line
            return
        if closer := _CLOSERS.get(token[:1]):
            yield token[1:].removesuffix(closer), True, delimiter
        else:
            yield token, False, delimiter


def split(line: str) -> list[Parameter]:
    """The parameters on a line, up to its comment."""
    parameters = []
    tokens = _tokens(line.strip())
    for token, quoted, delimiter in tokens:
        if delimiter == "=":
            value, quoted, _ = next(tokens, ("", False, ""))
            parameters.append(Parameter(token, value, quoted))
        else:
            parameters.append(Parameter("", token, quoted))
    return parameters


class Names:
    """An ordered list of keywords. An abbreviation means the first one that starts with it."""

    def __init__(self, names: Sequence[str]) -> None:
        self.spelling = {name.lower(): name for name in names}
        self.ordered = list(self.spelling)
        self._position = {name: position for position, name in enumerate(self.ordered)}
        for position, name in enumerate(self.ordered):
            for length in range(1, len(name)):
                self._position.setdefault(name[:length], position)

    def find(self, word: str) -> str | None:
        position = self._position.get(word.lower())
        return None if position is None else self.ordered[position]

    def after(self, name: str | None) -> str | None:
        """The keyword that a positional value after `name` sets."""
        position = 0 if name is None else self._position[name] + 1
        return self.ordered[position] if position < len(self.ordered) else None
