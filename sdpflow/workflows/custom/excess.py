"""How far a user's constraint is broken, as a share of its own size."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from sdpflow.errors import InputError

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


def domain_of(expressions: Sequence[Any]) -> list[cp.Constraint]:
    """The constraints that CVXPY adds unasked: its atoms' domains, and its variables' signs and bounds.

    A condition that is not convex, such as a convex argument that must not be negative, is one that it does not add.
    """
    conditions = (condition for expression in expressions for condition in expression.domain)
    return [condition for condition in conditions if condition.variables() and condition.is_dcp()]


def clipped_to_domain(expression: Any) -> Any:
    """The same expression, with each argument that has a lower bound held at or above it.

    An atom's formula means nothing outside its domain: 1/x is very negative just below 0, where the convex function
    is infinite. Clipped, an argument that misses the domain by rounding gives the value on its edge.
    """
    if not expression.args or not (domain := expression.domain):
        return expression
    floors = {id(each.args[1]): each.args[0] for each in domain if isinstance(each, kinds.Inequality)}
    arguments = []
    for argument in expression.args:
        clipped = clipped_to_domain(argument)
        floor = None if argument.is_constant() else floors.get(id(argument))
        arguments.append(clipped if floor is None else cp.maximum(clipped, floor))
    return expression.copy(arguments)


def value_of(expression: Any) -> np.ndarray:
    """A real expression's entries at its variables' present values. They are NaN where it has no value."""
    try:
        with np.errstate(all="ignore"):
            return np.real(np.ravel(expression.value))
    except (np.linalg.LinAlgError, ValueError):  # such as the factor of a matrix that is not definite
        return np.full(expression.size, np.nan)


def _probes(typical: Sequence[tuple[cp.Variable, Any]]) -> Iterator[None]:
    """Set every variable to 0, and then to seeded values of its typical size."""
    random = np.random.default_rng(0)
    for reach in (0.0, *[1.0] * _PROBES):
        for variable, size in typical:
            variable.save_value(reach * size * random.uniform(-1.0, 1.0, variable.shape))
        yield


def sizes(
    expressions: Sequence[Any], typical: Sequence[tuple[cp.Variable, Any]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the size of the constant term and that of the other terms, for each entry of each expression.

    `typical` pairs each variable with its typical size.
    """
    values: list[list[np.ndarray]] = [[] for _ in expressions]
    for _ in _probes(typical):
        for found, expression in zip(values, expressions, strict=True):
            found.append(np.nan_to_num(value_of(expression), posinf=0.0, neginf=0.0))
    return [(np.abs(at_zero), np.abs(np.array(others) - at_zero).max(axis=0)) for at_zero, *others in values]


def excess_unit(constant: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return what counts as an excess of 1: the bound, as in `x <= 0.3`, or with none the terms, as in `x <= y`."""
    unit = np.where(constant > 0, np.maximum(constant, _LEAST_SHARE * terms), terms)
    return np.where(unit > 0, unit, 1.0)
