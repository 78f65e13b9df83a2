"""The objective terms, written once against what a model offers.

The same code gives a term's true value: an exact power flow is a view with no variables.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.formulations.measures import negative_sequence, per_bus
from sdpflow.formulations.view import Context
from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.study.problem import Problem

_DEVIATION = np.eye(3) - 1 / 3
"""This matrix gives each of three numbers' distance from their mean."""
_D = _DEVIATION * np.exp(2j * np.pi / 3 * np.arange(3))
"""The matrix D does the same for phasors, after it has turned phases b and c onto a."""

ANGLE_TERMS = ("angle_balance", "angle_match")
MAY_BE_NEGATIVE = frozenset({"energy_cost", "curtailment", "plant"})
"""Every other term is at least 0 at any decision."""
_ONCE = ("capital", "plant")
"""These terms measure a size, so the steps' weights do not multiply them."""


def _loss(c: Context) -> Cost:
    """Li's (9): the loss in the network, and that in each converter."""
    return c.view.network_loss() + Cost(c.devices.loss)


@cached
def _deviations(grid: Grid) -> sp.csr_array:
    """The rows over the node voltages that give D V at each three-phase bus."""
    return per_bus(_D, grid.monitored) @ grid.monitored.rows


def _voltage_unbalance(c: Context) -> Cost:
    """Σ ‖D V‖²: the square of Li's (10), whose modulus is concave in the lifted voltage.

    It equals 3 (|V₋|² + |V₀|²), so it counts the zero sequence as much as the negative.
    """
    return c.view.norm(_deviations(c.problem.grid))


def _negative_sequence(c: Context) -> Cost:
    """Σ |V₋|² over the three-phase buses."""
    return c.view.norm(negative_sequence(c.problem.grid))


def _current_unbalance(c: Context) -> Cost:
    """Li's (11): Σ |D I| over the source's phases."""
    return Cost(moduli=c.view.head_current().mapped(_D))


def _voltage_spread(c: Context) -> Cost:
    """Σ |E − mean E| over the phases of each three-phase bus, with E = |V|²."""
    monitored = c.problem.grid.monitored
    return Cost(moduli=c.view.squared(monitored.rows).mapped(per_bus(_DEVIATION, monitored)))


def _current_spread(c: Context) -> Cost:
    """Σ |l − mean l| over the source's phases, with l = |I|²."""
    return Cost(moduli=c.view.head_current_squared().mapped(_DEVIATION))


def _magnitude_balance(c: Context) -> Cost:
    """Arnold's (23): Σ (E_φ − E_ψ)² at each bus, each pair of phases once."""
    monitored = c.problem.grid.monitored
    E = c.view.squared(monitored.rows)
    return Cost(squares=E[monitored.pairs[:, 0]] - E[monitored.pairs[:, 1]])


def nominal_angles(grid: Grid, flat: np.ndarray) -> np.ndarray:
    """The angle between each pair of phases of a bus with no load, to the nearest 60°."""
    first, second = (grid.monitored.rows @ flat)[grid.monitored.pairs.T]
    return np.asarray(np.round(np.angle(first * second.conj()) * 3 / np.pi) * np.pi / 3)


def _angle_balance(c: Context) -> Cost:
    """The second term of Brady's (10): Σ (θ_φ − θ_ψ − balance)² at each bus.

    Balance is 120° between phases, and 180° on a centre-tapped service.
    """
    first, second = map(c.monitored, c.problem.grid.monitored.pairs.T)
    return Cost(squares=c.view.angle_between(first, second, nominal_angles(c.problem.grid, c.flat)))


def _magnitude_match(c: Context) -> Cost:
    """Sankur's (38): Σ (E₁ − E₂)²."""
    match = c.problem.matching
    assert match is not None
    other = np.abs(match.target) ** 2 if match.far is None else c.view.squared(c.monitored(match.far))
    return Cost(squares=c.view.squared(c.monitored(match.near)) - other)


def _angle_match(c: Context) -> Cost:
    """Sankur's (39): Σ (θ₁ − θ₂)², in radians."""
    match = c.problem.matching
    assert match is not None
    near = c.monitored(match.near)
    if match.far is None:
        return Cost(squares=c.view.angle(near, match.target))
    return Cost(squares=c.view.angle(near, near @ c.flat) - c.view.angle(c.monitored(match.far), near @ c.flat))


def _effort(c: Context) -> Cost:
    """Sankur's (40): Σ |s − idle s|² over the dispatched device phases."""
    return c.view.effort((c.devices.power - c.step.idle)[c.problem.demand.device_phases.dispatched])


def _curtailment(c: Context) -> Cost:
    """Σ (available − dispatched active power) over the curtailable generators."""
    return Cost((c.step.idle - c.devices.power).real[c.problem.demand.device_phases.of("curtail")])


def _energy_cost(c: Context) -> Cost:
    """The step's price × the active power that the sources deliver. Either may be negative."""
    return c.view.energy_cost(float(c.step.price))


def _capital(c: Context) -> Cost:
    """Σ kva_cost × kVA + kwh_cost × kWh over the sized devices. It counts once, so each step bears an equal part."""
    return Cost(c.devices.capital * (1 / c.problem.study.steps))


def _plant(c: Context) -> Cost:
    """−Σ p over the plant whose size `host` chooses. It is that command's objective, and no study can weigh it."""
    return Cost(-c.devices.power.real[c.problem.demand.device_phases.of("plant")])


def _operations(c: Context) -> Cost:
    """Σ |n − n before| over the taps and capacitors. It is a constant unless `operations.add_moves` frees them."""
    return Cost(Affine.constant([float(c.step.operations)]))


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
    "negative_sequence": _negative_sequence,
    "curtailment": _curtailment,
    "energy_cost": _energy_cost,
    "capital": _capital,
    "operations": _operations,
}


def terms(context: Context) -> dict[str, Cost]:
    """Build each of the study's objective terms in one model: times the step's weight, but not times its own."""
    weight = float(context.step.weight)
    costs = {name: (TERMS | {"plant": _plant})[name](context) for name in context.problem.weights}
    return {name: cost if weight == 1 or name in _ONCE else cost * weight for name, cost in costs.items()}


def weighted(problem: Problem, costs: dict[str, Cost]) -> Cost:
    """Li's (8): the weighted sum of the terms."""
    return Cost.total([cost * problem.weights[name] for name, cost in costs.items()])
