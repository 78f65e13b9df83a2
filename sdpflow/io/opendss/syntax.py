"""Splitting a line of a script into parameters, by OpenDSS's rules."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""("[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|[^ \t,=!/]*(?:/(?!/)[^ \t,=!/]*)*)[ \t]*([,=]?)[ \t]*"""
)
_PLAIN = re.compile(r"""[^\s,=!/"'(\[{@][^\s,=!/]*""")
_VARIABLE = re.compile(r"@[^.^]*")


class Parameter(NamedTuple):
    name: str
    """Empty for a parameter that is given by position."""
    value: str
    """Without its quotes or brackets."""
    quoted: bool = False
    """A quoted number is evaluated as reverse Polish notation."""

    def __str__(self) -> str:
        value = self.value if not self.quoted and _PLAIN.fullmatch(self.value) else enclosed(self.value)
        return f"{self.name}={value}" if self.name else value


def enclosed(value: str) -> str:
    """`value` as a single token, inside a pair of quotes that it does not hold itself."""
    for opener, closer in _CLOSERS.items():
        if closer not in value:
            return opener + value + closer
    raise ValueError(f"{value[:40]} holds every kind of quote and bracket")


def _tokens(line: str) -> Iterator[tuple[str, bool, str]]:
    """Each token, whether it was quoted, and the delimiter after it."""
    for match in _TOKEN.finditer(line):
        token, delimiter = match.groups()
        if not token and not delimiter:  # a comment or the end of the line
            return
        if closer := _CLOSERS.get(token[:1]):
            yield token[1:].removesuffix(closer), True, delimiter
        else:
            yield token, False, delimiter


def split(line: str, variables: Mapping[str, str] | None = None) -> list[Parameter]:
    """The parameters on a line, up to its comment, with `@variables` replaced in their values."""
    parameters = []
    tokens = _tokens(line.strip())
    for value, quoted, delimiter in tokens:
        name = ""
        if delimiter == "=":
            name, (value, quoted, _) = value, next(tokens, ("", False, ""))
        if variables and (variable := _VARIABLE.match(value)) and variable[0].lower() in variables:
            value, quoted = variables[variable[0].lower()] + value[variable.end() :], True
        parameters.append(Parameter(name, value, quoted))
    return parameters


class Names:
    """An ordered list of keywords. An abbreviation means the first one that starts with it."""

    def __init__(self, names: Sequence[str]) -> None:
        self.spelling = {name.lower(): name for name in names}
        self.ordered = list(self.spelling)
        self._position = {name[:end]: i for i, name in reversed(list(enumerate(self.ordered))) for end in range(1, 40)}
        self._position |= {name: i for i, name in enumerate(self.ordered)}

    def find(self, word: str) -> str | None:
        position = self._position.get(word.lower())
        return None if position is None else self.ordered[position]

    def after(self, name: str | None) -> str | None:
        """The keyword that a positional value after `name` sets."""
        position = 0 if name is None else self._position[name] + 1
        return self.ordered[position] if position < len(self.ordered) else None
