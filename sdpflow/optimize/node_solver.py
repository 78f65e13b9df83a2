"""Solves of the moment relaxation over one box: for the box's bound, and for the range of one variable."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.certificate.multipliers import multipliers_of
from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.feasibility import proof_of_infeasibility
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution, SolverOptions
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.exactness.assumptions import of_the_solve
from sdpflow.formulations.moment.model import AnchoredStep, MomentModel, MomentStep, moment_model
from sdpflow.formulations.moment.positions import PositionPrices
from sdpflow.formulations.operations import move_prices
from sdpflow.formulations.relaxation import solver_options
from sdpflow.optimize.anchoring import POSITION, domain_assumptions, regions_of
from sdpflow.optimize.box import Box, Variable
from sdpflow.optimize.obbt import Tightener
from sdpflow.optimize.positions import moved_to, positions_in
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.assumption import Assumption
from sdpflow.results.records import finite
from sdpflow.study.decision import Configuration

_SCALED_COST = 0.1
"""The cost is scaled to about this, so that the solves depend neither on the power base nor on the weights' scale."""
_ROUNDING = 1e-8
"""A bound is lowered by this share of the cost's size, for rounding in the model's coefficients."""
_RANGE_TOLERANCE = 1e-4
"""A range is solved to this tolerance, since it needs fewer digits than a bound."""
_NODE_TOLERANCE = 1e-2
"""The bound of a node under the root is solved to this share of the gap tolerance."""
_STALLED = 2e-5
"""A solve that ends with a primal residual above this has found no point."""
_RANGE_MARGIN = 1e-6
"""This margin keeps a range from closing to nothing, which would leave the next program no interior."""
_MOST_CANDIDATES = 200
"""A solve reports at most so many branching candidates for each step and kind of variable."""


@dataclass(frozen=True)
class BranchingCandidate:
    """A variable whose range is so wide that the relaxation's solution is no power flow."""

    variable: Variable
    gain: float
    """An estimate of what narrowing its range could add to the bound."""
    value: float
    """Its value in the solution."""


@dataclass(frozen=True)
class NodeSolution:
    """What a node's solve leaves for the search. It is empty if the node is closed."""

    replay: Replay | None = None
    """The AC power flow of the solution's decision."""
    candidates: tuple[BranchingCandidate, ...] = ()
    """The one with the greatest gain comes first."""
    failure: str | None = None
    """How the solver failed, as a clause."""
    resisted: Mapping[Variable, float] = field(default_factory=dict)
    """The variables whose ranges have resisted tightening above this node, each with the gap at that time."""
    bound: Bound = field(default_factory=Bound)
    """The bound of this solve alone, to which the positions' penalties add."""
    positions: Mapping[Variable, PositionPrices] = field(default_factory=dict)
    polished: frozenset[tuple[Configuration, ...]] = frozenset()
    """The configurations at whose local optimum this node, or one above it with the same box, has been anchored."""
    coupling: tuple[np.ndarray, np.ndarray | float] | None = None
    """The multipliers of what joins the steps: y for the devices, and λ for the moves of the taps and capacitors."""


def _branching_candidates(model: MomentModel, solution: Solution) -> tuple[BranchingCandidate, ...]:
    found = []
    for number, step in enumerate(model.steps):
        for name, gains in step.looseness(solution).items():
            values = step.ranged[name].value(solution.x)
            values = np.sqrt(np.abs(values)) if name == "m" else values
            for k in np.argsort(-gains, kind="stable")[:_MOST_CANDIDATES].tolist():
                if gains[k] > 0:
                    found.append(BranchingCandidate(Variable(name, k, number), float(gains[k]), float(values[k])))
    return tuple(sorted(found, key=lambda candidate: -candidate.gain))


def _rounded(step: MomentStep, k: int, prices: Mapping[Variable, PositionPrices]) -> Configuration:
    """The configuration of step k in which each free element stands nearest to its mean position."""
    positions = positions_in(step.problem)
    for variable, own in prices.items():
        if variable.step == k:
            positions[variable.number] = round(own.mean)
    return moved_to(step.problem, positions) if len(positions) else step.problem.configuration


class NodeSolver:
    """Builds and solves the programs of a search. Every bound that it gives carries its assumptions."""

    def __init__(
        self, evaluator: Evaluator, solver: str, cost_size: float, counted: Callable[[], None] = lambda: None
    ) -> None:
        """`cost_size` is the size of the objective, and `counted` is called after every solve."""
        self.evaluator = evaluator
        self.cost_size = cost_size
        self.name = "native" if solver.lower() == "auto" else solver
        """A bound holds however early the solver stops, so `auto` does not try its slower second solver."""
        self._options = solver_options(evaluator.problem.options)
        self._counted = counted
        self.keeps_multipliers = False
        """Whether each bound carries its multipliers, as a certificate needs."""

    def _model(self, steps: list[AnchoredStep], box: Box) -> MomentModel:
        prices = move_prices(self.evaluator.problem, self.evaluator.indices)
        model = moment_model(
            steps, regions_of(box, len(steps)), prices, self.evaluator.is_detached, self.keeps_multipliers
        )
        additions = self.evaluator.additions
        added = Cost() if additions is None else additions.place(model.program, model.steps).cost
        return replace(model, cost=(model.cost + added) * (_SCALED_COST / self.cost_size))

    def _solve(self, program: Program, cost: Cost, options: SolverOptions) -> Solution:
        solution = solvers.solve(program, cost, self.name, options)
        self._counted()
        if solution.rigorous or solution.answer.outcome == "solved":
            return solution
        # With no solution to go by, the size of a user's own variables is a guess, and nothing may rest on it.
        return replace(solution, answer=replace(solution.answer, outcome="failed"), bound=-np.inf)

    def _scaled(self, cost: float) -> float:
        """What the scaled program's bound must reach, for the true one to reach `cost`."""
        return (cost / self.cost_size + _ROUNDING) * _SCALED_COST

    def _proven(self, value: float, model: MomentModel, solution: Solution, **of_tightening: Any) -> Bound:
        steps = [step.anchored for step in model.steps]
        assumptions = domain_assumptions(steps)
        if any(step.assumes_angle_magnitudes for step in model.steps):
            assumptions.append(Assumption(kind="angle_magnitudes"))
        scale = _SCALED_COST / self.cost_size
        multipliers = multipliers_of(model, solution, scale, **of_tightening) if self.keeps_multipliers else None
        return Bound(value, (*assumptions, *of_the_solve(solution)), multipliers)

    def bound(self, steps: list[AnchoredStep], box: Box, enough: float | None = None) -> tuple[Bound, NodeSolution]:
        """The solve may stop once its bound is `enough`, and is then less exact. With None it runs to the end."""
        model = self._model(steps, box)
        options = self._options
        if enough is not None:
            tolerance = options.tolerance or _NODE_TOLERANCE * self.evaluator.problem.options.gap_tolerance
            options = replace(options, tolerance=tolerance, enough=finite(self._scaled(enough)))
        solution = self._solve(model.program, model.cost, options)
        bound = self._proven((solution.bound / _SCALED_COST - _ROUNDING) * self.cost_size, model, solution)
        answer = solution.answer
        if answer.outcome == "infeasible" or (enough is not None and bound.value >= enough):
            return bound, NodeSolution()
        if ray := self._misses_by_a_hair(model, solution):
            return self._proven(np.inf, model, ray), NodeSolution()
        failed = answer.outcome == "failed"
        failure = f"the {solution.solver} solver stopped with status {answer.status}" if failed else None
        if answer.x is None or answer.y is None or not np.isfinite(answer.x).all():
            return bound, NodeSolution(failure=failure)
        positions = self._position_prices(model, solution)
        rounded = tuple(_rounded(step, k, positions) for k, step in enumerate(model.steps))
        replay = self.evaluator.at(rounded).follow([step.devices for step in model.steps], solution.x)[0]
        found = NodeSolution(replay, _branching_candidates(model, solution), failure, {}, bound, positions)
        scale = _SCALED_COST / self.cost_size
        of_moves = 0.0 if model.moves is None else model.moves.multipliers(solution, scale)
        return bound, replace(found, coupling=(solution.y[model.coupling] / scale, of_moves))

    def _misses_by_a_hair(self, model: MomentModel, solution: Solution) -> Solution | None:
        """A proof of infeasibility, if a solve has stalled because its positions break a limit by too little to tell.

        That is common: tap 8 of a regulator at a source of 1.0001 pu gives 1.050004 pu.
        """
        if solution.primal_residual < _STALLED or not free_elements(self.evaluator.problem):
            return None
        self._counted()
        return proof_of_infeasibility(model.program, self.name)

    def _position_prices(self, model: MomentModel, solution: Solution) -> dict[Variable, PositionPrices]:
        """The weights of the free elements' positions, and their penalties in the objective's own unit."""
        found = {}
        for k, step in enumerate(model.steps):
            elements = free_elements(step.problem)
            for hull in step.hulls:
                prices = hull.prices(solution)
                variable = Variable(POSITION, elements.index(hull.free.compensation.element), k)
                found[variable] = replace(prices, penalties=prices.penalties * (self.cost_size / _SCALED_COST))
        return found

    def tighten(
        self, steps: list[AnchoredStep], box: Box, variable: Variable, sign: float, cutoff: float
    ) -> tuple[float, Bound]:
        """The lower end (`sign` 1) or upper end (−1) of a variable's range, among points cheaper than `cutoff`.

        Also returns the bound on the part of the box beyond that end, which is the cut-off.
        """
        model = self._model(steps, box)
        options = replace(self._options, tolerance=_RANGE_TOLERANCE)
        tightener = Tightener(model.program, model.cost, self._scaled(cutoff), partial(self._solve, options=options))
        quantity = model.steps[variable.step].ranged[variable.name][np.array([variable.number])]
        end, solution = tightener.end(quantity, sign)
        end -= sign * _RANGE_MARGIN
        if variable.name == "m":  # the program has m²
            end = float(np.sqrt(max(end, 0.0)))
        own = {(variable.step, variable.number): sign}
        by_E, by_h = (own if variable.name == name else None for name in ("m", "h"))
        return end, self._proven(cutoff, model, solution, mu=tightener.cost_multiplier(solution), by_E=by_E, by_h=by_h)
