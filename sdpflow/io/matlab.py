"""The small part of MATLAB that MATPOWER case files use: tables, and arithmetic on their columns. Nothing is run."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_PIECE = re.compile(
    r"'[^'\n]*'|\"[^\"\n]*\"|[%#].*|\.\.\..*\n?|[\[({]|[\])}]|[;,\n]|(?:[^'\"%#\[\](){};,\n.]+|\.(?!\.\.))+|."
)
_BLOCK_COMMENT = re.compile(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$")
_TOKEN = re.compile(r"\[[^\[\]]*\]|(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z]\w*(?:\.\w+)?|\.[*/^]|\S")
_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{"sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos, "tan": np.tan},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line on which it starts."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    pieces: list[str] = []
    line = start = 1
    depth = 0
    for piece in _PIECE.findall(text + "\n"):
        depth += (piece in "[({") - (piece in "])}")
        if piece in ";,\n" and depth <= 0:
            if statement := "".join(pieces).strip():
                yield start, statement
            pieces, start = [], line + (piece == "\n")
        elif piece[0] not in "%#":
            pieces.append(" " if piece.startswith("...") else piece)
        line += piece.endswith("\n")
    if pieces:
        yield start, "".join(pieces).strip()


class Workspace:
    """Variables, each a two-dimensional array. What cannot be evaluated raises `ValueError` with the cause."""

    def __init__(self) -> None:
        self.values = {name: np.array([[value]]) for name, value in {"pi": np.pi, "Inf": np.inf, "inf": np.inf}.items()}

    def assign(self, target: str, expression: str) -> None:
        value = self.evaluate(expression)
        reader = _Reader(target, self)
        name = reader.take()
        if not name[0].isalpha():
            raise ValueError(f'cannot assign to "{name}"')
        if reader.peek() == "(":
            part = reader.index(name)
            if value.size != 1 and value.shape != self.values[name][part].shape:
                raise ValueError("the two sides differ in size")
            self.values[name][part] = value
        else:
            self.values[name] = value.copy()
        reader.expect("")

    def evaluate(self, expression: str) -> np.ndarray:
        reader = _Reader(expression, self)
        with np.errstate(all="ignore"):
            value = reader.sum()
        reader.expect("")
        return value

    def table(self, text: str) -> np.ndarray:
        rows = [cells for row in re.split(r"[;\n]", text) if (cells := row.replace(",", " ").split())]
        for count, row in enumerate(rows, start=1):
            if len(row) != len(rows[0]):
                raise ValueError(f"row {count} has {len(row)} values, but the first row has {len(rows[0])}")
        return np.array([[self._cell(cell) for cell in row] for row in rows], ndmin=2)

    def _cell(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            value = self.evaluate(text)
        if value.size != 1:
            raise ValueError(f'"{text}" in a table is not one number')
        return float(value.item())


class _Reader:
    """Recursive descent, with MATLAB's precedence."""

    def __init__(self, text: str, workspace: Workspace) -> None:
        self.tokens = _TOKEN.findall(text)[::-1]
        self.workspace = workspace

    def peek(self) -> str:
        return self.tokens[-1] if self.tokens else ""

    def take(self) -> str:
        if not self.tokens:
            raise ValueError("it ends too early")
        return self.tokens.pop()

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise ValueError(f'"{self.peek()[:20]}" is not understood here' if self.tokens else f'"{token}" is missing')
        del self.tokens[-1:]

    def _chain(
        self, operators: tuple[str, ...], first: Callable[[], np.ndarray], rest: Callable[[], np.ndarray]
    ) -> np.ndarray:
        value = first()
        while self.peek() in operators:
            operator, other = self.take(), rest()
            by_element = {"*": min(value.size, other.size), "/": other.size, "^": value.size * other.size}
            if by_element.get(operator, 1) != 1:
                raise ValueError(f'"{operator}" between matrices is not supported')
            value = _OPERATORS[operator[-1]](value, other)
        return value

    def sum(self) -> np.ndarray:
        return self._chain(("+", "-"), self._product, self._product)

    def _product(self) -> np.ndarray:
        def factor() -> np.ndarray:
            return self._sign() * self._chain(("^", ".^"), self._atom, lambda: self._sign() * self._atom())

        return self._chain(("*", "/", ".*", "./"), factor, factor)

    def _sign(self) -> float:
        return float(self.take() + "1") * self._sign() if self.peek() in ("+", "-") else 1.0

    def _atom(self) -> np.ndarray:
        token, values = self.take(), self.workspace.values
        if token in values:
            return values[token][self.index(token)] if self.peek() == "(" else values[token]
        if token in _FUNCTIONS:
            return _FUNCTIONS[token](self._atom())
        if token == "(":
            value = self.sum()
            self.expect(")")
            return value
        if token == "[":
            raise ValueError('a "]" is missing, or brackets are nested')
        if token[0] == "[":
            return self.workspace.table(token[1:-1])
        if re.match(r"\.?\d", token):
            return np.array([[float(token)]])
        raise ValueError(f'"{token}" is not known')

    def index(self, name: str) -> Any:
        """`(rows, columns)` after the variable `name`, as a NumPy index."""
        if name not in self.workspace.values:
            raise ValueError(f'"{name}" is not known')
        axes = []
        for opener, size in zip("(,", self.workspace.values[name].shape, strict=True):
            self.expect(opener)
            if self.peek() == ":":
                self.take()
                wanted = np.arange(1.0, size + 1)
            else:
                wanted = self.sum().ravel()
            if not np.isin(wanted, np.arange(1, size + 1)).all():
                raise ValueError(f"an index lies outside {name}")
            axes.append(wanted.astype(int) - 1)
        self.expect(")")
        return np.ix_(*axes)
