"""Solves of the joint relaxation over a part of the domain: for its bound, and for the range of one variable."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution, SolverOptions
from sdpflow.evaluation import DispatchEvaluator, Replay
from sdpflow.formulations.moment.cuts import Prices
from sdpflow.formulations.moment.model import JointModel, JointSetting, joint_model
from sdpflow.formulations.moment.region import Region, Variable
from sdpflow.workflows.solve.run import finite, solver_options

_SCALED_COST = 0.1
"""The cost is scaled to about this, so that the solves depend neither on the power base nor on the weights' scale."""
_ROUNDING = 1e-8
"""The share of the cost's size by which a bound is lowered, for rounding in the model's coefficients."""
_RANGE_TOLERANCE = 1e-4
"""A range needs fewer digits than a bound. Its ends come from the dual side, so they hold at any tolerance."""
_PART_TOLERANCE = 1e-2
"""The bound of a part is solved to this share of the gap tolerance."""
_AWAY_FROM_ZERO = 2.5
"""Added to a range's variable, so that the solver's relative tolerance acts as an absolute one."""
_RANGE_MARGIN = 1e-6
"""Keeps a range from closing to nothing, which would leave the next program no interior."""
_MOST_RANGES = 200
"""Of the loosest ranges, a solve reports so many for each step."""


class Range(NamedTuple):
    """One range of a region."""

    step: int
    variable: Variable
    number: int

    def __str__(self) -> str:
        owner = "port" if self.variable == "m" else "device phase"
        return f"{self.variable} of {owner} {self.number + 1} in step {self.step + 1}"


@dataclass(frozen=True)
class Loose:
    """A range that a solution takes advantage of."""

    which: Range
    gain: float
    """An estimate of what narrowing it could add to the bound."""
    value: float
    """Where the solution lies in it."""


@dataclass(frozen=True)
class Bounded:
    bound: float
    """Infinite if the regions hold no power flow that meets the limits."""
    replay: Replay | None = None
    """Of the solution's dispatch."""
    loose: tuple[Loose, ...] = ()
    """The loosest first."""
    failure: str | None = None


def narrowed(regions: list[Region], which: Range, low: float, high: float) -> list[Region]:
    changed = regions[which.step].narrowed(which.variable, which.number, low, high)
    return [changed if step == which.step else region for step, region in enumerate(regions)]


def ends(regions: list[Region], which: Range) -> tuple[float, float]:
    low, high = regions[which.step].of(which.variable)[which.number]
    return float(low), float(high)


def _loose_ranges(model: JointModel, solution: Solution) -> tuple[Loose, ...]:
    prices = Prices(solution)
    found = []
    for number, step in enumerate(model.steps):
        for variable, gains in step.looseness(solution.x, prices).items():
            values = step.ranged[variable].value(solution.x)
            values = np.sqrt(np.abs(values)) if variable == "m" else values
            for index in np.argsort(-gains, kind="stable")[:_MOST_RANGES].tolist():
                if gains[index] > 0:
                    found.append(Loose(Range(number, variable, index), float(gains[index]), float(values[index])))
    return tuple(sorted(found, key=lambda loose: -loose.gain))


class Bounder:
    """Builds and solves the programs, and counts them."""

    def __init__(
        self, evaluator: DispatchEvaluator, solver: str, cost_size: float, counted: Callable[[], None]
    ) -> None:
        """`cost_size` is the size of the objective, and `counted` is called after every solve."""
        self.evaluator = evaluator
        self.cost_size = cost_size
        self.solves = 0
        self.assumes_angle_magnitudes = False
        self._solver = solver
        self._counted = counted

    def _model(self, settings: list[JointSetting], regions: list[Region]) -> JointModel:
        model = joint_model(settings, regions)
        self.assumes_angle_magnitudes |= any(step.assumes_angle_magnitudes for step in model.steps)
        additions = getattr(self.evaluator, "additions", None)
        added = additions.add_to(model.program, model.steps) if additions else Cost()
        return replace(model, cost=(model.cost + added) * (_SCALED_COST / self.cost_size))

    def _solve(self, program: Program, cost: Cost, options: SolverOptions) -> Solution:
        """A bound holds however early the solver stops, so `auto` does not try its slower second solver."""
        solution = solvers.solve(program, cost, "native" if self._solver == "auto" else self._solver, options)
        self.solves += 1
        self._counted()
        if solution.rigorous or solution.answer.outcome == "solved":
            return solution
        # With no solution to go by, the size of a user's own variables is a guess, and nothing may rest on it.
        return replace(solution, answer=replace(solution.answer, outcome="failed"), bound=-np.inf)

    def _scaled(self, cost: float) -> float:
        """What the scaled program's bound must reach, for the true one to reach `cost`."""
        return (cost / self.cost_size + _ROUNDING) * _SCALED_COST

    def bound(self, settings: list[JointSetting], regions: list[Region], enough: float | None) -> Bounded:
        """The solve may stop once its bound is `enough`, and is less exact. With None it runs to the end."""
        model = self._model(settings, regions)
        study_options = self.evaluator.problem.options
        options = solver_options(study_options)
        if enough is not None:
            tolerance = options.tolerance or _PART_TOLERANCE * study_options.gap_tolerance
            options = replace(options, tolerance=tolerance, enough=finite(self._scaled(enough)))
        solution = self._solve(model.program, model.cost, options)
        bound = (solution.bound / _SCALED_COST - _ROUNDING) * self.cost_size
        if solution.answer.outcome == "infeasible" or (enough is not None and bound >= enough):
            return Bounded(bound)
        failed = solution.answer.outcome == "failed"
        failure = f"the {solution.solver} solver stopped with status {solution.answer.status}" if failed else None
        if solution.answer.x is None or solution.answer.y is None or not np.isfinite(solution.x).all():
            return Bounded(bound, failure=failure)
        replay = self.evaluator.follow([step.devices for step in model.steps], solution.x)[0]
        return Bounded(bound, replay, _loose_ranges(model, solution), failure)

    def tighten(
        self, settings: list[JointSetting], regions: list[Region], which: Range, sign: float, cutoff: float
    ) -> list[Region] | None:
        """Move a range's lower end (`sign` 1) or upper end (−1) inwards, keeping every point cheaper than `cutoff`.

        Returns None if there is no such point.
        """
        model = self._model(settings, regions)
        if np.isfinite(cutoff):
            excess = model.program.epigraph(model.cost) - self._scaled(cutoff)
            model.program.between(excess * (1 / _SCALED_COST), upper=0.0)
        value = model.steps[which.step].ranged[which.variable][np.array([which.number])]
        options = replace(solver_options(self.evaluator.problem.options), tolerance=_RANGE_TOLERANCE)
        least = self._solve(model.program, Cost(value * sign + _AWAY_FROM_ZERO), options).bound - _AWAY_FROM_ZERO
        if least == np.inf:
            return None
        end = sign * (least - _RANGE_MARGIN)
        end = np.sqrt(max(end, 0.0)) if which.variable == "m" else end
        return narrowed(regions, which, end, np.inf) if sign > 0 else narrowed(regions, which, -np.inf, end)
