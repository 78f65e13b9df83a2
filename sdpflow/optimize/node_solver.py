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
from sdpflow.conic.restriction import Restriction
from sdpflow.conic.solution import Solution, SolverOptions, Start
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.exactness.assumptions import of_the_solve
from sdpflow.formulations.moment.model import AnchoredStep, MomentModel, MomentStep, moment_model
from sdpflow.formulations.moment.positions import PositionPrices
from sdpflow.formulations.operations import move_prices
from sdpflow.formulations.relaxation import solver_options
from sdpflow.optimize.anchoring import domain_assumptions, regions_of
from sdpflow.optimize.box import Box, Variable
from sdpflow.optimize.built_relaxation import BuiltRelaxation, KeptRelaxations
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
_ROUGHNESS = 0.2
"""A node that will be split is solved to this share of the gap that it leaves, which is enough to branch."""
_DUAL_SIZE = 10.0
"""Positions that break a limit by little have large multipliers. Starting with such ones saves a fifth of the steps."""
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


@dataclass(frozen=True, eq=False)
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
    is_rough: bool = False
    """Whether the solve may have stopped early, or had a larger box's program. It then guides only integer splits."""
    start: Start | None = None
    """The solution itself, if the node's children may inherit its program."""

    @property
    def is_mixed(self) -> bool:
        return any(prices.is_mixed for prices in self.positions.values())


def _scaled(built: BuiltRelaxation, cost: float) -> float:
    """What the scaled program's bound must reach, for the true one to reach `cost`."""
    return cost * built.scale + _ROUNDING * _SCALED_COST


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


@dataclass(frozen=True, eq=False)
class NodeProgram:
    """One node's program, ready to be solved."""

    built: BuiltRelaxation
    box: Box
    enough: float | None
    solve: Callable[[], Solution]
    """It can be pickled and depends on nothing else, so any process gives the same solution."""
    restriction: Restriction | None = None
    """It is there if the relaxation was built for a larger box."""
    is_rough: bool = False


class NodeSolver:
    """Builds and solves the programs of a search. Every bound that it gives carries its assumptions."""

    def __init__(
        self, evaluator: Evaluator, solver: str, cost_size: float, counted: Callable[[], None] = lambda: None
    ) -> None:
        """`cost_size` is the size of the objective, and `counted` is called after every solve."""
        self.evaluator = evaluator
        self.cost_size = cost_size
        self.name = "native" if solver.lower() == "auto" else solver.lower()
        """A bound holds however early the solver stops, so `auto` does not try its slower second solver."""
        self._options = solver_options(evaluator.problem.options)
        self._counted = counted
        self.keeps_multipliers = False
        """Whether each bound carries its multipliers, as a certificate needs."""
        self.kept = KeptRelaxations()

    def _built(self, steps: list[AnchoredStep], box: Box) -> BuiltRelaxation:
        prices = move_prices(self.evaluator.problem, self.evaluator.indices)
        model = moment_model(
            steps, regions_of(box, len(steps)), prices, self.evaluator.is_detached, self.keeps_multipliers
        )
        additions = self.evaluator.additions
        added = Cost() if additions is None else additions.place(model.program, model.steps).cost
        scale = _SCALED_COST / self.cost_size
        return BuiltRelaxation(replace(model, cost=(model.cost + added) * scale), scale)

    def _checked(self, solution: Solution) -> Solution:
        """Count a solve, and withdraw its bound if that rests on nothing."""
        self._counted()
        if solution.rigorous or solution.answer.outcome == "solved":
            return solution
        # With no solution to go by, the size of a user's own variables is a guess, and nothing may rest on it.
        return replace(solution, answer=replace(solution.answer, outcome="failed"), bound=-np.inf)

    def _proven(self, value: float, built: BuiltRelaxation, solution: Solution, **of_tightening: Any) -> Bound:
        model = built.model
        assumptions = domain_assumptions([step.anchored for step in model.steps])
        if any(step.assumes_angle_magnitudes for step in model.steps):
            assumptions.append(Assumption(kind="angle_magnitudes"))
        multipliers = multipliers_of(model, solution, built.scale, **of_tightening) if self.keeps_multipliers else None
        return Bound(value, (*assumptions, *of_the_solve(solution)), multipliers)

    def _options_for(self, built: BuiltRelaxation, enough: float | None, *, rough: bool) -> SolverOptions:
        options = self._options
        if enough is not None:
            tolerance = options.tolerance or _NODE_TOLERANCE * self.evaluator.problem.options.gap_tolerance
            options = replace(options, tolerance=tolerance, enough=finite(_scaled(built, enough)))
        return replace(options, roughness=_ROUGHNESS, dual_size=_DUAL_SIZE) if rough else options

    def program(self, steps: list[AnchoredStep], box: Box, enough: float | None, *, rough: bool = False) -> NodeProgram:
        """Build a box's program. Its solve may stop once its bound is `enough`; with None it runs to the end.

        A `rough` solve also stops once it is clear that the bound will fall short.
        """
        built = self._built(steps, box)
        options = self._options_for(built, enough, rough=rough)
        if self.name == "native":
            solve = partial(solvers.solve_form, self.name, built.form, options)
        else:
            solve = partial(solvers.solve, built.model.program, built.model.cost, self.name, options)
        return NodeProgram(built, box, enough, solve, is_rough=rough)

    def inherited_program(self, built: BuiltRelaxation, parent: NodeSolution, box: Box, enough: float) -> NodeProgram:
        """A parent's program without the positions that a box leaves out, to be solved roughly from a warm start."""
        assert parent.start is not None
        restriction = built.restricted_to(box)
        options = replace(self._options_for(built, enough, rough=True), start=restriction.start_from(parent.start))
        solve = partial(solvers.solve_form, self.name, restriction.form, options)
        return NodeProgram(built, box, enough, solve, restriction, is_rough=True)

    def bound(self, steps: list[AnchoredStep], box: Box) -> tuple[Bound, NodeSolution]:
        """Build a box's program, and solve it to the end."""
        program = self.program(steps, box, None)
        return self.findings(program, program.solve())

    def findings(self, program: NodeProgram, solution: Solution) -> tuple[Bound, NodeSolution]:
        """The bound that a program's solution proves, and what it leaves for the search."""
        built, model = program.built, program.built.model
        solution = self._checked(solution if program.restriction is None else program.restriction.widened(solution))
        bound = self._proven((solution.bound - _ROUNDING * _SCALED_COST) / built.scale, built, solution)
        answer = solution.answer
        if answer.outcome == "infeasible" or (program.enough is not None and bound.value >= program.enough):
            return bound, NodeSolution()
        if program.restriction is None and (ray := self._misses_by_a_hair(model, solution)):
            return self._proven(np.inf, built, ray), NodeSolution()
        failed = answer.outcome == "failed"
        failure = f"the {solution.solver} solver stopped with status {answer.status}" if failed else None
        is_lost = answer.x is None or answer.y is None or not np.isfinite(answer.x).all()
        if is_lost or (failed and program.restriction is not None):
            return bound, NodeSolution(failure=failure, is_rough=program.restriction is not None)
        positions = built.position_prices(solution, program.box)
        rounded = tuple(_rounded(step, k, positions) for k, step in enumerate(model.steps))
        replay = self.evaluator.at(rounded).follow([step.devices for step in model.steps], solution.x)[0]
        found = NodeSolution(replay, _branching_candidates(model, solution), failure, {}, bound, positions)
        of_moves = 0.0 if model.moves is None else model.moves.multipliers(solution, built.scale)
        found = replace(found, coupling=(solution.y[model.coupling] / built.scale, of_moves), is_rough=program.is_rough)
        if found.is_mixed and not failed and self.name == "native":
            found = replace(found, start=self.kept.add(built, Start(solution.x, solution.y)))
        return bound, found

    def _misses_by_a_hair(self, model: MomentModel, solution: Solution) -> Solution | None:
        """A proof of infeasibility, if a solve has stalled because its positions break a limit by too little to tell.

        That is common: tap 8 of a regulator at a source of 1.0001 pu gives 1.050004 pu.
        """
        has_stalled = solution.primal_residual >= _STALLED and solution.answer.status != "solved"
        if not has_stalled or not free_elements(self.evaluator.problem):
            return None
        self._counted()
        return proof_of_infeasibility(model.program, self.name)

    def tighten(
        self, steps: list[AnchoredStep], box: Box, variable: Variable, sign: float, cutoff: float
    ) -> tuple[float, Bound]:
        """The lower end (`sign` 1) or upper end (−1) of a variable's range, among points cheaper than `cutoff`.

        Also returns the bound on the part of the box beyond that end, which is the cut-off.
        """
        built = self._built(steps, box)
        model = built.model
        options = replace(self._options, tolerance=_RANGE_TOLERANCE)

        def solve(program: Program, cost: Cost) -> Solution:
            return self._checked(solvers.solve(program, cost, self.name, options))

        tightener = Tightener(model.program, model.cost, _scaled(built, cutoff), solve)
        quantity = model.steps[variable.step].ranged[variable.name][np.array([variable.number])]
        end, solution = tightener.end(quantity, sign)
        end -= sign * _RANGE_MARGIN
        if variable.name == "m":  # the program has m²
            end = float(np.sqrt(max(end, 0.0)))
        own = {(variable.step, variable.number): sign}
        by_E, by_h = (own if variable.name == name else None for name in ("m", "h"))
        return end, self._proven(cutoff, built, solution, mu=tightener.cost_multiplier(solution), by_E=by_E, by_h=by_h)
