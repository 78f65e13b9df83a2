"""The objective terms, written once against what a model offers.

The same code gives a term's true value: an exact power flow is a view with no variables.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Cost
from sdpflow.models.view import Context
from sdpflow.network.problem import Problem
from sdpflow.network.sparse import assemble

# R turns phases b and c onto a, and D = (1 − J/3) R takes each phase's deviation from balance.
_D = (np.eye(3) - 1 / 3) * np.exp(2j * np.pi / 3 * np.arange(3))
ANGLE_TERMS = ("angle_balance", "angle_match")


def _per_bus(matrix: np.ndarray, monitored: np.ndarray, count: int) -> sp.csr_array:
    """Apply a 3 × 3 matrix to each row of `monitored`, (buses, 3)."""
    rows = np.repeat(np.arange(monitored.size), 3)
    return assemble(
        rows, np.repeat(monitored, 3, axis=0).ravel(), np.tile(matrix.ravel(), len(monitored)), (monitored.size, count)
    )


def _loss(c: Context) -> Cost:
    """Li's (9)."""
    return c.view.network_loss() + Cost(c.apparent * c.problem.demand.device_phases.loss)


def _voltage_unbalance(c: Context) -> Cost:
    """The square of Li's (10), whose modulus is concave in the lifted voltage."""
    monitored = c.problem.grid.monitored
    return c.view.norm(_per_bus(_D, monitored.three_phase, len(monitored.labels)) @ monitored.rows)


def _current_unbalance(c: Context) -> Cost:
    """Li's (11)."""
    return Cost(moduli=c.view.head_current().mapped(_D))


def _voltage_spread(c: Context) -> Cost:
    monitored = c.problem.grid.monitored
    return Cost(
        moduli=c.view.squared(monitored.rows).mapped(
            _per_bus(np.eye(3) - 1 / 3, monitored.three_phase, len(monitored.labels))
        )
    )


def _current_spread(c: Context) -> Cost:
    return Cost(moduli=c.view.head_current_squared().mapped(np.eye(3) - 1 / 3))


def _magnitude_balance(c: Context) -> Cost:
    """Arnold's (23), each pair of phases once."""
    monitored = c.problem.grid.monitored
    E = c.view.squared(monitored.rows)
    return Cost(squares=E[monitored.pairs[:, 0]] - E[monitored.pairs[:, 1]])


def _angle_balance(c: Context) -> Cost:
    """The second term of Brady's (10). Balance is 120° between phases, and 180° on a centre-tapped service."""
    first, second = map(c.monitored, c.problem.grid.monitored.pairs.T)
    nominal = np.round(np.angle((first @ c.flat) * (second @ c.flat).conj()) * 3 / np.pi) * np.pi / 3
    return Cost(squares=c.view.angle_between(first, second, nominal))


def _magnitude_match(c: Context) -> Cost:
    """Sankur's (38)."""
    match = c.problem.matching
    assert match is not None
    other = np.abs(match.target) ** 2 if match.far is None else c.view.squared(c.monitored(match.far))
    return Cost(squares=c.view.squared(c.monitored(match.near)) - other)


def _angle_match(c: Context) -> Cost:
    """Sankur's (39), in radians."""
    match = c.problem.matching
    assert match is not None
    near = c.monitored(match.near)
    if match.far is None:
        return Cost(squares=c.view.angle(near, match.target))
    return Cost(squares=c.view.angle(near, near @ c.flat) - c.view.angle(c.monitored(match.far), near @ c.flat))


def _effort(c: Context) -> Cost:
    """Sankur's (40)."""
    return c.view.effort((c.power - c.step.idle)[c.problem.demand.device_phases.dispatched])


TERMS: dict[str, Callable[[Context], Cost]] = {
    "loss": _loss,
    "voltage_unbalance": _voltage_unbalance,
    "current_unbalance": _current_unbalance,
    "voltage_spread": _voltage_spread,
    "current_spread": _current_spread,
    "magnitude_balance": _magnitude_balance,
    "angle_balance": _angle_balance,
    "magnitude_match": _magnitude_match,
    "angle_match": _angle_match,
    "effort": _effort,
}


def terms(context: Context) -> dict[str, Cost]:
    """The study's terms, unweighted."""
    return {name: TERMS[name](context) for name in context.problem.weights}


def weighted(problem: Problem, costs: dict[str, Cost]) -> Cost:
    return Cost.total([cost * problem.weights[name] for name, cost in costs.items()])
