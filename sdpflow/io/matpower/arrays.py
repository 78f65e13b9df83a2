"""MATLAB's operators, functions and indexing on two-dimensional arrays. A fault raises `ValueError` with the cause."""

import math
from collections.abc import Callable, Sequence

import numpy as np

Subscript = np.ndarray | None
"""Positions counted from 1, or a logical mask. None is the colon: all of them."""

_MOST_ENTRIES = 20_000_000
"""Several times the largest table of the largest feeder, and few enough to fit in memory."""

_BY_ELEMENT: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


def scalar(value: float) -> np.ndarray:
    return np.array([[value]], float)


def _checked(shape: Sequence[float]) -> tuple[int, ...]:
    if not math.prod(shape) <= _MOST_ENTRIES:
        raise ValueError(f"it makes more than {_MOST_ENTRIES:,} values")
    return tuple(max(int(length), 0) for length in shape)


def _number(value: np.ndarray) -> float:
    if value.size != 1 or not np.isfinite(value).all():
        raise ValueError("a range or a size needs single, finite numbers")
    return float(value.item())


def combine(operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Apply one of MATLAB's binary operators to two arrays."""
    left = left.astype(float)
    if operator == "*" and left.size != 1 and right.size != 1 and left.shape[1] == right.shape[0]:
        _checked((left.shape[0], right.shape[1]))
        return np.asarray(left @ right)
    scalars = {"*": left.size == 1 or right.size == 1, "/": right.size == 1, "^": left.size == right.size == 1}
    if not scalars.get(operator, True):
        raise ValueError(f'"{operator}" between these matrices is not supported; ".{operator}" works entry by entry')
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise ValueError(f'the two sides of "{operator}" differ in size')
    _checked(np.broadcast_shapes(left.shape, right.shape))
    return np.asarray(_BY_ELEMENT[operator.removeprefix(".")](left, right))


def span(first: np.ndarray, step: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return MATLAB's range `first:step:last`. As in MATLAB, round-off does not cost the last value."""
    steps = (_number(last) - _number(first)) / _number(step) if _number(step) else -1.0
    (count,) = _checked([np.floor(max(steps, -1.0) + 1e-10) + 1])
    return np.asarray(first + step * np.arange(count, dtype=float))


def concatenate(rows: list[list[np.ndarray]]) -> np.ndarray:
    """Join arrays as `[a b; c d]` does. Empty parts count for nothing."""
    filled = [parts for row in rows if (parts := [part for part in row if part.size])]
    _checked([sum(part.size for parts in filled for part in parts)])
    joined: list[np.ndarray] = []
    for number, parts in enumerate(filled, start=1):
        if len({len(part) for part in parts}) > 1:
            raise ValueError(f"the parts of row {number} differ in height")
        joined.append(np.hstack(parts))
        check_width(number, joined[-1].shape[1], joined[0].shape[1])
    return np.vstack(joined) if joined else np.zeros((0, 0))


def check_width(row: int, width: int, first_width: int) -> None:
    if width != first_width:
        raise ValueError(f"row {row} has {width} values, but the first row has {first_width}")


def _positions(subscript: Subscript, length: int, *, may_grow: bool = False) -> np.ndarray:
    """Turn a subscript into positions that count from 0."""
    if subscript is None:
        return np.arange(length)
    wanted = subscript.ravel(order="F")
    if wanted.dtype == bool:
        wanted = np.flatnonzero(wanted) + 1
    most = _MOST_ENTRIES if may_grow else length
    if not ((wanted >= 1) & (wanted <= most) & (wanted == np.rint(wanted))).all():
        raise ValueError("an index lies outside the array")
    return wanted.astype(np.intp) - 1


def select(array: np.ndarray, subscripts: list[Subscript]) -> np.ndarray:
    """Return `array(rows, columns)`, or `array(k)`, which counts down each column in turn."""
    if len(subscripts) == 2:
        rows, columns = map(_positions, subscripts, array.shape)
        _checked((len(rows), len(columns)))
        return array[np.ix_(rows, columns)]
    (subscript,) = subscripts
    values = array.ravel(order="F")[_positions(subscript, array.size)]
    if subscript is None:
        return values[:, None]
    if 1 in array.shape and array.size > 1 and 1 in subscript.shape:  # a vector keeps its own direction
        return values[None, :] if len(array) == 1 else values[:, None]
    if subscript.dtype == bool:
        return values[None, :] if len(subscript) == 1 else values[:, None]
    return values.reshape(subscript.shape, order="F")


def without(array: np.ndarray, subscripts: list[Subscript]) -> np.ndarray:
    """Delete rows as `array(rows, :) = []` does, or columns likewise."""
    if len(subscripts) != 2 or (subscripts[0] is not None and subscripts[1] is not None):
        raise ValueError("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    return np.delete(array, _positions(subscripts[axis], array.shape[axis]), axis)


def replaced(array: np.ndarray, subscripts: list[Subscript], value: np.ndarray) -> np.ndarray:
    """Assign as `array(k) = value` does, or `array(rows, columns) = value`, which pads the array with zeros as
    needed."""
    if len(subscripts) == 1:
        flat = array.astype(float).ravel(order="F")
        positions = _positions(subscripts[0], array.size)
        if value.size not in (1, len(positions)):
            raise ValueError("the two sides differ in size")
        flat[positions] = value.ravel(order="F")
        return flat.reshape(array.shape, order="F")
    lengths = array.shape if array.shape != (0, 0) else value.shape  # a colon in `[]` takes the value's length
    rows = _positions(subscripts[0], lengths[0], may_grow=True)
    columns = _positions(subscripts[1], lengths[1], may_grow=True)
    shape = (len(rows), len(columns))
    if value.size != 1 and [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError("the two sides differ in size")
    needed = (int(rows.max(initial=-1)) + 1, int(columns.max(initial=-1)) + 1)
    grown = np.zeros(_checked(list(map(max, needed, array.shape))))
    grown[: array.shape[0], : array.shape[1]] = array
    grown[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
    return grown


def _filled(value: float, *sizes: np.ndarray) -> np.ndarray:
    lengths = [_number(length) for size in sizes for length in size.ravel()] or [1.0]
    if len(lengths) > 2:
        raise ValueError("arrays of more than two dimensions are not supported")
    return np.full(_checked((lengths[0], lengths[-1])), value)


def _size(array: np.ndarray, dimension: np.ndarray | None = None) -> np.ndarray:
    shape = np.array([array.shape], float)
    return shape if dimension is None else select(shape, [dimension])


def _find(array: np.ndarray) -> np.ndarray:
    found = np.flatnonzero(array.ravel(order="F")) + 1.0
    return found[None, :] if len(array) == 1 else found[:, None]


def _reduction(function: Callable[..., np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Make a function reduce as MATLAB's do: down each column, or along a single row."""
    return lambda array: function(array.astype(float), axis=int(len(array) == 1), keepdims=True)


def _each(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    return lambda array: function(array.astype(float))


FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: _each(getattr(np, name)) for name in ("sqrt", "abs", "exp", "log", "floor", "ceil", "sin", "cos", "tan")},
    "asin": _each(np.arcsin),
    "acos": _each(np.arccos),
    "atan": _each(np.arctan),
    "sum": _reduction(np.sum),
    "max": _reduction(np.nanmax),
    "min": _reduction(np.nanmin),
    "size": _size,
    "length": lambda array: scalar(max(array.shape) if array.size else 0),
    "numel": lambda array: scalar(array.size),
    "find": _find,
    "zeros": lambda *sizes: _filled(0.0, *sizes),
    "ones": lambda *sizes: _filled(1.0, *sizes),
}
