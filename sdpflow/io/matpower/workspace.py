"""MATLAB's variables, and the evaluation of expressions in them. A fault raises `ValueError` with the cause."""

import re
from collections.abc import Callable

import numpy as np

from sdpflow.io.matpower import arrays
from sdpflow.io.matpower.arrays import Subscript, scalar
from sdpflow.io.matpower.syntax import Token, tokens

_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "eps": 2.0**-52}
_COMPARISONS = ("==", "~=", "!=", "<", "<=", ">", ">=")
_END_OF_TEXT = Token("", False)

Rule = Callable[[], np.ndarray]


def _plain_table(expression: str) -> np.ndarray | None:
    """A table of nothing but numbers, which is most of a case, read without the parser. None for anything else."""
    if not (expression.startswith("[") and expression.endswith("]")) or "_" in expression:
        return None
    lines = re.split(r"[;\n]", expression[1:-1].replace(",", " "))
    try:
        rows = [list(map(float, line.split())) for line in lines if line.strip()]
    except ValueError:
        return None
    for number, row in enumerate(rows, start=1):
        arrays.check_width(number, len(row), len(rows[0]))
    return np.array(rows) if rows else np.zeros((0, 0))


class Workspace:
    """Variables, each a two-dimensional array. A field such as `mpc.bus` is a variable of that name."""

    def __init__(self) -> None:
        self.values = {name: scalar(value) for name, value in _CONSTANTS.items()}
        self.values |= {"true": np.array([[True]]), "false": np.array([[False]])}
        self.unreadable: dict[str, str] = {}
        """Variables that could not be evaluated, with the cause. That is a fault only if they are used."""

    def evaluate(self, expression: str) -> np.ndarray:
        """Return the value of a MATLAB expression."""
        if (table := _plain_table(expression)) is not None:
            return table
        parser = _Parser(expression, self)
        with np.errstate(all="ignore"):
            value = parser.expression()
        parser.expect("")
        return value

    def assign(self, target: str, expression: str) -> None:
        """Assign an expression's value to a variable, or to a subscripted part of one."""
        value = self.evaluate(expression)
        parser = _Parser(target, self)
        name = parser.take()
        if not name[0].isalpha():
            raise ValueError(f'cannot assign to "{name}"')
        if parser.peek() == "(":
            array = self.read(name)
            subscripts = parser.subscripts(array)
            deleting = re.fullmatch(r"\[\s*\]", expression)
            value = arrays.without(array, subscripts) if deleting else arrays.replaced(array, subscripts, value)
        parser.expect("")
        self.values[name] = value

    def read(self, name: str) -> np.ndarray:
        if name in self.values:
            return self.values[name]
        cause = f" ({self.unreadable[name]})" if name in self.unreadable else ""
        raise ValueError(f'"{name}" is not known{cause}')

    def give_up(self, name: str, cause: str) -> None:
        """Forget a variable and its fields, so that an old value cannot stand in for the new one."""
        self.values = {key: value for key, value in self.values.items() if not f"{key}.".startswith(f"{name}.")}
        self.unreadable[name] = cause


class _Parser:
    """Recursive descent. The rules run from the operators that bind least to those that bind most."""

    def __init__(self, text: str, workspace: Workspace) -> None:
        self.workspace = workspace
        self._tokens = [_END_OF_TEXT, _END_OF_TEXT, *reversed(tokens(text))]
        self._openers = [""]
        """The brackets that are open, the innermost last."""
        self._ends: list[int] = []
        """What `end` stands for in each subscript that is open."""

    def peek(self) -> str:
        return self._tokens[-1].text

    def take(self) -> str:
        if not self.peek():
            raise ValueError("it ends too early")
        return self._tokens.pop().text

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise ValueError(f'"{self.peek()[:20]}" is not understood here' if self.peek() else f'"{token}" is missing')
        if token:
            self.take()

    def _continues_with(self, *choices: str) -> bool:
        """Whether one of these comes next, and is not the start of the next entry in square brackets."""
        following, token = self._tokens[-2:]
        if token.text not in choices:
            return False
        if self._openers[-1] != "[" or not token.after_space:
            return True
        is_sign = token.text in ("+", "-") and not following.after_space
        return not is_sign and token.text not in ("(", "'")

    def _chain(self, operand: Rule, *operators: str) -> np.ndarray:
        value = operand()
        while self._continues_with(*operators):
            value = arrays.combine(self.take(), value, operand())
        return value

    def expression(self) -> np.ndarray:
        return self._chain(self._conjunction, "|", "||")

    def _conjunction(self) -> np.ndarray:
        return self._chain(self._comparison, "&", "&&")

    def _comparison(self) -> np.ndarray:
        return self._chain(self._range, *_COMPARISONS)

    def _range(self) -> np.ndarray:
        """Parse a sum, or a range `first:last` or `first:step:last`."""
        parts = [self._sum()]
        while self.peek() == ":" and len(parts) < 3:
            self.take()
            parts.append(self._sum())
        if len(parts) == 1:
            return parts[0]
        step = parts[1] if len(parts) == 3 else scalar(1)
        return arrays.span(parts[0], step, parts[-1])

    def _sum(self) -> np.ndarray:
        return self._chain(self._product, "+", "-")

    def _product(self) -> np.ndarray:
        return self._chain(lambda: self._signed(self._power), "*", "/", ".*", "./")

    def _signed(self, operand: Rule) -> np.ndarray:
        if self.peek() not in ("+", "-", "~", "!"):
            return operand()
        sign = self.take()
        value = self._signed(operand).astype(float)
        return {"+": value, "-": -value}.get(sign, value == 0)

    def _power(self) -> np.ndarray:
        value = self._atom()
        while self._continues_with("^", ".^", "'", ".'"):
            operator = self.take()
            value = value.T if operator.endswith("'") else arrays.combine(operator, value, self._signed(self._atom))
        return value

    def _atom(self) -> np.ndarray:
        """Parse a number, a matrix, a call, a variable with its subscripts, or an expression in parentheses."""
        if self.peek() == "(":
            (value,) = self._arguments(most=1)
            return value
        token = self.take()
        if token == "[":
            return self._matrix()
        if token == "end" and self._ends:
            return scalar(self._ends[-1])
        if re.match(r"\.?\d", token):
            return scalar(float(token.lower().replace("d", "e")))
        if token in ("'", '"', "{"):
            raise ValueError("text and cell arrays are not numbers")
        if token in arrays.FUNCTIONS and token not in self.workspace.values:
            return self._call(token)
        array = self.workspace.read(token)
        return arrays.select(array, self.subscripts(array)) if self._continues_with("(") else array

    def _call(self, name: str) -> np.ndarray:
        arguments = self._arguments(most=2)
        try:
            return arrays.FUNCTIONS[name](*arguments)
        except TypeError:
            raise ValueError(f'"{name}" is not supported with {len(arguments)} arguments') from None

    def _arguments(self, most: int) -> list[np.ndarray]:
        """Parse at most `most` expressions between parentheses."""
        self.expect("(")
        self._openers.append("(")
        values = [self.expression()]
        while self.peek() == "," and len(values) < most:
            self.take()
            values.append(self.expression())
        self.expect(")")
        self._openers.pop()
        return values

    def _matrix(self) -> np.ndarray:
        """Parse a matrix, up to its closing bracket."""
        self._openers.append("[")
        rows: list[list[np.ndarray]] = [[]]
        while self.peek() not in ("]", ""):
            if self.peek() not in (",", ";", "\n"):
                rows[-1].append(self.expression())
            elif self.take() != ",":
                rows.append([])
        self.expect("]")
        self._openers.pop()
        return arrays.concatenate(rows)

    def _has_two_subscripts(self) -> bool:
        """Whether a comma follows at this depth, inside the parenthesis that has just opened."""
        depth = 0
        for token in reversed(self._tokens):
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if depth < 0:
                break
            if depth == 0 and token.text == ",":
                return True
        return False

    def subscripts(self, array: np.ndarray) -> list[Subscript]:
        """Parse `(rows, columns)` or `(k)`, after the name of `array`."""
        self.expect("(")
        self._openers.append("(")
        lengths = array.shape if self._has_two_subscripts() else (array.size,)
        found: list[Subscript] = []
        for length in lengths:
            if found:
                self.expect(",")
            if self.peek() == ":":
                self.take()
                found.append(None)
            else:
                self._ends.append(length)
                found.append(self.expression())
                self._ends.pop()
        self.expect(")")
        self._openers.pop()
        return found
