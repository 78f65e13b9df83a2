"""Solves of the topologies' relaxation over one set of arcs."""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.conic import solvers
from sdpflow.conic.solution import Solution, SolverOptions
from sdpflow.formulations.topologies.model import TopologyModel, TopologyRelaxation
from sdpflow.results.records import finite

_TOLERANCE = 1e-2
"""A bound is solved to this share of the gap tolerance."""
_SCALED_COST = 0.1
"""The cost is scaled to about this, so that the solves depend neither on the power base nor on the weights' scale."""
_ROUNDING = 1e-8
"""A bound is lowered by this share of the cost's size, for rounding in the model's coefficients."""


@dataclass(frozen=True)
class ArcSolution:
    """What a solve leaves for branching."""

    weights: np.ndarray
    """Each arc's y, from 0 to 1."""
    flows: np.ndarray
    """The apparent power that each arc delivers, summed over the steps."""


@dataclass(frozen=True)
class TopologyMultipliers:
    """The multipliers of the relaxation over the `allowed` arcs, in units of the objective."""

    allowed: np.ndarray
    families: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]]
    """For each family of constraints and each step: what each row is about, and its multipliers.

    Those of "balance" are the nodal prices, all the active ones and then the reactive. A range has two rows of
    multipliers, for its lower and its upper side.
    """


def _multipliers(model: TopologyModel, solution: Solution, allowed: np.ndarray, unit: float) -> TopologyMultipliers:
    families = {key: (about, solution.y[rows] * unit) for key, (rows, about) in model.equations.items()}
    for key, (number, about) in model.ranges.items():
        families[key] = about, np.array(solution.multipliers(number)) * unit
    return TopologyMultipliers(allowed, families)


def bound_topologies(
    relaxation: TopologyRelaxation, allowed: np.ndarray, cutoff: float, cost_size: float
) -> tuple[Bound, ArcSolution | None]:
    """Bound the topologies of some narrowed arcs. The solve stops early, with no solution, if it passes the cut-off.

    It is always the native solver's, whose bound holds however early it stops.
    """
    model = relaxation.model(allowed)
    unit = cost_size / _SCALED_COST
    margin = _ROUNDING * cost_size
    options = relaxation.problem.options
    settings = SolverOptions(_TOLERANCE * options.gap_tolerance, options.solver_iterations)
    settings = replace(settings, enough=finite((cutoff + 2 * margin) / unit))
    solution = solvers.solve(model.program, model.cost * (1 / unit), "native", settings)
    value = solution.bound * unit - margin if solution.rigorous else -np.inf
    bound = Bound(value, relaxation.assumptions, _multipliers(model, solution, allowed, unit))
    x = solution.answer.x
    if value >= cutoff or solution.answer.outcome != "solved" or x is None:
        return bound, None
    flows = np.sum([np.abs(step.value(x)) for step in model.flows], axis=0)
    return bound, ArcSolution(np.clip(model.weights.value(x), 0.0, 1.0), flows)
