"""How far a user's constraint is broken, as a share of its own size."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from sdpflow.errors import InputError
from sdpflow.workflows.custom.symbols import Symbol

_PROBES = 4
_LEAST_SHARE = 1e-3
"""A constraint's size is at least this share of its terms', since rounding in those would break it otherwise."""


def breach(name: str, constraint: cp.Constraint) -> Any:
    """A convex vector that is at most 0 where the constraint holds, with its entries row by row."""
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        amount = constraint.expr
    elif isinstance(constraint, kinds.NonNeg):
        amount = -constraint.expr
    elif isinstance(constraint, kinds.Equality | kinds.Zero):
        amount = cp.abs(constraint.expr)
    elif isinstance(constraint, kinds.PSD):
        amount = cp.lambda_max(-(constraint.expr + constraint.expr.H) / 2)
    elif isinstance(constraint, kinds.SOC):
        t, x = constraint.args
        amount = (cp.norm(x, 2, axis=constraint.axis) if x.ndim > 1 else cp.norm(x, 2)) - t
    else:
        raise InputError(f"relax: {name}: a {type(constraint).__name__} constraint is not supported")
    return cp.vec(amount, order="C")


def _probes(variables: Sequence[cp.Variable]) -> Iterator[None]:
    """Set every quantity to 0, and then to seeded values of its typical size. The user's own variables stay at 0."""
    random = np.random.default_rng(0)
    for reach in (0.0, *[1.0] * _PROBES):
        for variable in variables:
            value = np.zeros(variable.shape)
            if isinstance(variable, Symbol):
                value = reach * variable.typical * random.uniform(-1.0, 1.0, variable.shape)
            variable.save_value(value)
        yield


def sizes(expressions: Sequence[Any]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each entry of each expression, the size of its constant term and that of its other terms."""
    variables = list({each.id: each for expression in expressions for each in expression.variables()}.values())
    values: list[list[np.ndarray]] = [[] for _ in expressions]
    for _ in _probes(variables):
        for found, expression in zip(values, expressions, strict=True):
            with np.errstate(all="ignore"):
                found.append(np.nan_to_num(np.real(np.ravel(expression.value)), posinf=0.0, neginf=0.0))
    return [(np.abs(at_zero), np.abs(np.array(others) - at_zero).max(axis=0)) for at_zero, *others in values]


def excess_unit(constant: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """What counts as an excess of 1: the bound, as in `x <= 0.3`, or with none the terms, as in `x <= y`."""
    unit = np.where(constant > 0, np.maximum(constant, _LEAST_SHARE * terms), terms)
    return np.where(unit > 0, unit, 1.0)
