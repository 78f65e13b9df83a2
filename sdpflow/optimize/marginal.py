"""The multipliers and the nodal prices of the true problem at a decision.

At a local optimum the tangent model has the optimality conditions of the exact equations, and so their multipliers. A
nodal price is the derivative of the Lagrangian by a load, which takes one solve with the transposed Jacobian.

Where multipliers are not unique, an interior-point solver returns the centre of their set. So the model is solved once
more with each limit eased by a different trifle. That picks a corner of the set, in which a limit has a multiplier
only if easing helps, and it shows whether the set is a single point.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.limits import excess_unit
from sdpflow.formulations.tangent.model import TangentStep
from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import differences
from sdpflow.optimize.proposals import NOISE, Proposal, Proposer
from sdpflow.results.records import Binding, Marginal, Price
from sdpflow.study.problem import Problem

_RADIUS = 1e-2
"""The trust region, in ratings. It is wide enough to take up the limits' tolerance, and too narrow to reach far."""
_PRICE = 1e6
"""The price on excess, in scales of the objective. It lies far above any multiplier that means something."""
_EASED_LIMIT = 1e-7
"""A limit of the network is eased by one to two times this, which is well within its tolerance."""
_EASED_RATING = 1e-5
"""A rating is eased by one to two times this share of itself."""
_TOUCHING = 0.1
"""A limit binds if its slack is under this share of what it is eased by."""
_AGREEMENT = 1e-2
"""Two solves give the same multipliers if they differ by less than this share of the largest."""

_Place = tuple[str, str, str]
"""A limit's name, its element and its phase."""


@cached
def _priced_ports(grid: Grid) -> tuple[list[tuple[str, str]], sp.csr_array]:
    """The bus and the phase of each port at which a device would be connected by default, and its row over V."""
    ports = {
        (bus, phase): nodes
        for bus in grid.monitored.at_bus
        for phase, nodes in grid.phase_ports(
            bus, delta=grid.is_measured_between_phases(bus), neutral=grid.loads_use_neutrals
        ).items()
    }
    return list(ports), differences(list(ports.values()), len(grid.nodes))


@dataclass(frozen=True)
class _Multipliers:
    """What one solve of the tangent model says of one step."""

    limits: dict[_Place, float]
    prices: np.ndarray

    def agree_with(self, other: "_Multipliers", noise: float) -> bool:
        """Whether the other solve gives the same prices, and the same multipliers to the limits that have one here."""
        largest = max(self.limits.values(), default=0.0)
        differences = [abs(value - other.limits.get(place, 0.0)) for place, value in self.limits.items()]
        allowed = _AGREEMENT * np.abs(self.prices).max() + noise
        return (
            max(differences, default=0.0) <= _AGREEMENT * largest and abs(self.prices - other.prices).max() <= allowed
        )


def _multipliers(problem: Problem, step: TangentStep, solution: Solution, cost_weight: float) -> _Multipliers:
    """Read the multipliers of the limits that bind, and the prices."""
    limits: dict[_Place, float] = defaultdict(float)
    for rows, chosen, slacks in step.limits:
        quantity = rows.band.quantity
        subjects = chosen if quantity.subject is None else quantity.subject[chosen]
        per_unit = solution.reduced_costs[slacks] / cost_weight / excess_unit(rows.band)[chosen]
        for k in np.flatnonzero(solution.x[slacks] < _TOUCHING * _EASED_LIMIT).tolist():
            limits[rows.name, *quantity.label(subjects[k])] += per_unit[k]
    ratings = step.devices.rating_prices(problem.demand.device_phases, solution)
    room = solution.x[solution.form.slacks[step.devices.rating_rows][1]]
    for k in np.flatnonzero(room < _TOUCHING * _EASED_RATING).tolist():
        limits[ratings.limit, *ratings.label(k)] += ratings.prices[k] / cost_weight
    return _Multipliers(limits, step.prices(solution, cost_weight, _priced_ports(problem.grid)[1]))


def _eased(proposal: Proposal) -> Solution:
    """Solve again with the limits and the ratings eased, and the cost's kinks moved, each by its own trifle."""
    first = proposal.solution
    shift = np.zeros(len(first.x))
    for step in proposal.steps:
        for _, _, slacks in step.limits:
            shift[slacks] = _EASED_LIMIT
        shift[first.form.slacks[step.devices.rating_rows][1]] = _EASED_RATING
        shift[step.kinks] = _EASED_LIMIT
    if not (np.abs(first.x) < shift).any():
        return first
    shift *= np.random.default_rng(0).uniform(1.0, 2.0, len(shift))
    return proposal.solved_again(first.form.b + first.form.A @ shift) or first


def _by_bus(grid: Grid, prices: np.ndarray) -> dict[str, dict[str, Price]]:
    table: dict[str, dict[str, Price]] = defaultdict(dict)
    for (bus, phase), price in zip(_priced_ports(grid)[0], (prices + 0.0).tolist(), strict=True):
        table[bus][phase] = Price(p=price.real, q=price.imag)
    return table


def proposal_at(evaluator: Evaluator, best: Replay) -> Proposal | None:
    """The tangent model at a feasible decision, solved; None if the solver fails.

    The proof and the marginals share it, and the local search may have left it with the decision.
    """
    if proposal_at not in best.cache:
        proposer = Proposer(evaluator.at(best.decision.configurations), best)
        best.cache[proposal_at] = proposer.propose(_RADIUS, _PRICE * proposer.scale)
    proposal: Proposal | None = best.cache[proposal_at]
    return proposal


def marginals(evaluator: Evaluator, best: Replay) -> list[Marginal | None]:
    """The multipliers of each step of a decision. One that is not feasible has none."""
    if not best.feasible:
        return [None] * len(best.states)
    proposal = proposal_at(evaluator, best)
    if proposal is None:
        return [None] * len(best.states)
    scale = len(proposal.steps) / proposal.cost_weight
    promised = best.objective - proposal.objective
    stationary = promised <= evaluator.gap_scale.allowed(best.objective) + NOISE * scale
    eased = _eased(proposal)

    found: list[Marginal | None] = []
    for index, state, step in zip(evaluator.indices, best.states, proposal.steps, strict=True):
        problem = state.problem
        corner = _multipliers(problem, step, eased, proposal.cost_weight)
        centre = _multipliers(problem, step, proposal.solution, proposal.cost_weight)
        number = index + 1 if problem.study.settings.horizon else None
        limits = [
            Binding(limit=limit, element=element, phase=phase, multiplier=value, step=number)
            for (limit, element, phase), value in sorted(corner.limits.items(), key=lambda item: -item[1])
        ]
        unique = corner.agree_with(centre, noise=scale * NOISE / _EASED_RATING)
        prices = _by_bus(problem.grid, corner.prices)
        found.append(Marginal(limits=limits, prices=prices, stationary=stationary, unique=unique))
    return found
