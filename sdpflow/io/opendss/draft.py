"""A script being written. Every name passes through here, so none can break out of its place in a command."""

import re
from collections.abc import Iterable
from typing import Any, Self

from sdpflow.errors import InputError

_UNSAFE_IN_ELEMENT = re.compile(r"[^\w-]")
_UNSAFE_IN_BUS = re.compile(r"[^\w #$%&()*+/:<>?^~-]|^[ ]|[ ]$")
_QUOTES = ('""', "''", "()", "{}")


class Draft:
    def __init__(self, buses: Iterable[str]) -> None:
        self.lines: list[str] = []
        self._taken: set[tuple[str, str]] = set()
        # Names that need no change are settled first, so that they keep it.
        ordered = sorted(buses, key=lambda name: bool(_UNSAFE_IN_BUS.search(name)))
        self._buses = {name: self.unique("bus", _UNSAFE_IN_BUS.sub("_", name)) for name in ordered}

    @classmethod
    def after(cls, buses: Iterable[str], elements: Iterable[str]) -> Self:
        """A script that follows another, which has these buses and these elements, each named with its class."""
        draft = cls(())
        draft._buses = {name: name for name in buses}
        draft._taken = {(kind, name) for kind, _, name in (element.lower().partition(".") for element in elements)}
        return draft

    @staticmethod
    def word(text: str) -> str:
        """A name that must keep its spelling, as one word of a command."""
        if re.fullmatch(r"[\w.-]+", text):
            return text
        for opening, closing in map(tuple, _QUOTES):
            if closing not in text and text.isprintable() and not text.startswith("@"):
                return opening + text + closing
        raise InputError(f"the name {text!r} cannot be quoted in an OpenDSS command")

    def unique(self, kind: str, name: str) -> str:
        """Return `name`, with a number added if an element of this kind has it already."""
        candidate = name
        count = 1
        while (kind.lower(), candidate.lower()) in self._taken:
            count += 1
            candidate = f"{name}_{count}"
        self._taken.add((kind.lower(), candidate.lower()))
        return candidate

    def add_bus(self, wish: str) -> str:
        """A bus that the feeder does not have."""
        name = self.unique("bus", _UNSAFE_IN_ELEMENT.sub("_", wish))
        self._buses[name] = name
        return name

    def bus(self, name: str, nodes: Iterable[int] = ()) -> str:
        return self.word(".".join([self._buses[name], *map(str, nodes)]))

    def comment(self, text: str) -> None:
        self.lines.append("! " + "".join(char if char.isprintable() else " " for char in text))

    def new(self, kind: str, name: str, **properties: Any) -> str:
        """Define an element and return the name that it got. Text values must come from `bus` or from the code."""
        name = self.unique(kind, _UNSAFE_IN_ELEMENT.sub("_", name))
        self.command(f"New {kind}.{name}", **properties)
        return name

    def on(self, verb: str, element: str, **properties: Any) -> None:
        """Give a command about an element that exists, named with its class."""
        self.command(f"{verb} {self.word(element)}", **properties)

    def edit(self, element: str, **properties: Any) -> None:
        """Change the properties of an element that exists."""
        self.on("Edit", element, **properties)

    def command(self, start: str, **properties: Any) -> None:
        """Append a command with its properties. `pct_` in a property's name stands for `%`, and a value of None leaves
        the property out."""
        given = (
            f"{key.replace('pct_', '%')}={_value(value)}" for key, value in properties.items() if value is not None
        )
        self.lines.append(" ".join([start, *given]))


def _value(value: Any) -> str:
    """Write a value in OpenDSS's syntax, and a matrix as its lower triangle."""
    if isinstance(value, str):
        return value
    if isinstance(value, complex):
        return _value([value.real, value.imag])
    if isinstance(value, int | float):
        return f"{value + 0.0:.15g}"
    if len(value) and not isinstance(value[0], int | float):  # a symmetric matrix
        return "[" + " | ".join(" ".join(map(_value, row[: i + 1])) for i, row in enumerate(value)) + "]"
    return "[" + " ".join(map(_value, value)) + "]"
