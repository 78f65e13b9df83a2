"""Numbers as a script writes them: plain, or in brackets in reverse Polish notation, as in `(4.16 3 sqrt /)`.

The engine does this arithmetic for itself. It is repeated here for the few values that are needed before it runs.
"""

import math
import operator
from collections.abc import Callable

_BINARY: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": math.pow,
    "atan2": lambda y, x: math.degrees(math.atan2(y, x)),
}
_UNARY: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "sqr": lambda x: x * x,
    "inv": lambda x: 1 / x,
    "ln": math.log,
    "log10": math.log10,
    "exp": math.exp,
    "sin": lambda x: math.sin(math.radians(x)),
    "cos": lambda x: math.cos(math.radians(x)),
    "tan": lambda x: math.tan(math.radians(x)),
    "asin": lambda x: math.degrees(math.asin(x)),
    "acos": lambda x: math.degrees(math.acos(x)),
    "atan": lambda x: math.degrees(math.atan(x)),
}


def _words(text: str) -> list[str]:
    return text.lower().replace(",", " ").split()


def _press(key: str, stack: list[float]) -> None:
    """Apply one key of OpenDSS's reverse Polish calculator to the stack."""
    if key in _BINARY:
        x = stack.pop()
        stack.append(_BINARY[key](stack.pop(), x))
    elif key in _UNARY:
        stack.append(_UNARY[key](stack.pop()))
    elif key == "swap":
        stack.append(stack.pop(-2))
    elif key == "rollup":
        stack.append(stack[-1])
    elif key == "rolldn":
        stack.pop()
    else:
        stack.append(math.pi if key == "pi" else float(key))


def _stack(text: str) -> list[float]:
    """Return what a calculation leaves on the stack, which is nothing if it is no calculation."""
    stack: list[float] = []
    try:
        for key in _words(text):
            _press(key, stack)
    except (ValueError, IndexError, ArithmeticError):
        return []
    return stack


def number(text: str) -> float | None:
    """Return the value of a number or of a calculation, or None if it is neither."""
    return next(reversed(_stack(text)), None)


def leaves_numbers_unused(text: str) -> bool:
    """Say whether a calculation is unfinished, as (2 400) is, or has its operator in the middle, as (2 * 3) has."""
    words = _words(text)
    return len(_stack(text)) > 1 or (len(words) > 2 and words[1] in _BINARY)


def is_calculation(text: str) -> bool:
    """Say whether the text works something out, and so is one number and not a list of them."""
    words = _words(text)
    return len(words) > 1 and (words[-1] in _BINARY or words[-1] in _UNARY)
