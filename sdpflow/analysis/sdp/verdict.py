"""The verdict on a relaxation, and the sentence that states it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.analysis.replay import DispatchEvaluator, Replay
from sdpflow.analysis.run import finite
from sdpflow.analysis.sdp.solution import SdpSolution, bounded_objectives
from sdpflow.conic.solution import UNBOUNDED, Solution
from sdpflow.results.records import DispatchFrom, Status, Verdict, Violation, limit_unit

_NOTHING = 1e-5
"""An objective below this share of the idle one counts as 0."""
_LEAST_IDLE = 1e-7
_ACCURATE_RESIDUAL = 1e-6


def relative_gap(objective: float, bound: float, idle: float | None) -> float:
    """Relative to the objective; or, where that is as good as 0, to the idle feeder's."""
    scale = max(abs(idle) if idle is not None and np.isfinite(idle) else 0.0, _LEAST_IDLE)
    return (objective - bound) / (abs(objective) if abs(objective) > _NOTHING * scale else scale)


def broken(violation: Violation) -> str:
    place = f'bus "{violation.element}"' if violation.limit.startswith("v_") else f'"{violation.element}"'
    place += f" phase {violation.phase}" if violation.phase else ""
    when = f" in step {violation.step}" if violation.step else ""
    unit = f" {name}" if (name := limit_unit(violation.limit)) else ""
    return f"breaks {violation.limit} = {violation.bound:g}{unit} at {place}{when} ({violation.value:.6g}{unit})"


def fault(replay: Replay) -> str:
    """What is wrong with a dispatch that is not feasible."""
    if not replay.converged:
        return "has no AC power flow solution"
    return broken(max((v for step in replay.violations for v in step), key=lambda violation: violation.excess))


def without_solution(evaluator: DispatchEvaluator, solution: Solution, assumptions: list[str]) -> tuple[Status, str]:
    """The status and the sentence for a relaxation that is infeasible, or on which the solver failed."""
    answer = solution.answer
    if answer.outcome == "infeasible" and evaluator.idle.feasible:
        return "failed", "Failed: the relaxation is infeasible though the idle feeder is not; see the notes."
    if answer.outcome == "infeasible":
        return "infeasible", "Infeasible: not even the relaxation can meet the limits, so no dispatch can."
    if answer.status == UNBOUNDED:
        advice = "Look for a line whose resistance matrix is not positive semidefinite."
        return "failed", f"Failed: the relaxation is unbounded. {advice}"
    return "failed", f"Failed: the {solution.solver} solver stopped with status {answer.status}. Try another solver."


@dataclass(frozen=True)
class Evidence:
    raw: SdpSolution
    bound: float
    best: Replay
    """The dispatch to return."""
    origin: DispatchFrom
    searched: bool
    assumptions: list[str]
    """One sentence for each unproven thing that the bound rests on; empty if there is none."""

    @property
    def lower_bound(self) -> float | None:
        """The bound as it is reported."""
        return finite(self.bound)

    def value_of(self, replay: Replay) -> float:
        return sum(bounded_objectives(self.raw.relaxation, replay))

    @cached_property
    def value(self) -> float:
        return self.value_of(self.best)

    def gap_of(self, value: float) -> float:
        return relative_gap(value, self.bound, self.raw.evaluator.idle.objective)

    def attains(self, replay: Replay) -> bool:
        tolerance = self.raw.evaluator.problem.options.gap_tolerance
        return replay.feasible and abs(self.gap_of(self.value_of(replay))) <= tolerance

    @property
    def settled(self) -> bool:
        return self.verdict in ("exact", "tight")

    @property
    def undercut(self) -> bool:
        """A feasible dispatch well below the bound: the bound is not to be trusted."""
        return self.best.feasible and self.value < self.bound and not self.attains(self.best)

    @cached_property
    def verdict(self) -> Verdict:
        raw, options = self.raw, self.raw.evaluator.problem.options
        physical = raw.rank_one and raw.loops_close and raw.cones_tight
        if physical and raw.mismatch <= options.replay_tolerance and self.attains(raw.replay):
            return "exact"
        if self.attains(self.best):
            return "tight"
        # The solver's error must be small beside whatever separates the dispatch from the bound.
        error = abs(self.gap_of(raw.solution.objective))
        gap = self.gap_of(self.value) if self.best.feasible else 0.0
        accurate = raw.solution.primal_residual <= _ACCURATE_RESIDUAL and error <= max(options.gap_tolerance, 0.1 * gap)
        return "inexact" if accurate and not self.undercut else "undecided"

    def _cause(self) -> str:
        raw = self.raw
        if not raw.rank_one:
            worst = max((line for step in raw.measures for line in step.lines), key=lambda line: line.ratio)
            return f'the relaxation is not rank one (λ2/λ1 = {worst.ratio:.2g} on "{worst.name}")'
        if not raw.loops_close:
            angle = np.degrees(max(step.loop_mismatch or 0.0 for step in raw.measures))
            return f"the angles miss closing a loop by {angle:.2g}°, with every line rank one"
        if not raw.cones_tight:
            problem = raw.evaluator.problem
            device = problem.demand.device_phases.rows[int(raw.cone_slack_loss.max(axis=0).argmax())].device
            burnt_kw = raw.cone_slack_loss.max() * problem.grid.base_kva
            return f'"{device}" burns up to {burnt_kw:.3g} kW a phase in a slack loss cone'
        slack = " (the envelopes of voltage-dependent loads are slack)" * bool(
            raw.evaluator.problem.demand.curved_ports.any()
        )
        return f"the replay differs by {raw.mismatch:.2g} pu, with every line rank one{slack}"

    def sentence(self) -> str:
        verdict, raw, bound = self.verdict, self.raw, f"{self.bound:.7g}"
        gap = self.gap_of(self.value) if self.best.feasible else np.nan
        if verdict == "exact":
            return (
                f"Exact: every line is rank one (worst λ2/λ1 = {raw.max_ratio:.1e}) and the AC power flow confirms the "
                f"dispatch, so {self.value:.7g} is the global optimum."
            )
        if verdict == "tight":
            return (
                f"Tight: a feasible dispatch is within {abs(gap):.1e} of the bound {bound}, so it is optimal, though "
                f"{self._cause()}."
            )
        if self.best.feasible:
            found = f"The dispatch returned is feasible, with objective {self.value:.7g}; the bound is {bound}"
            found += f", a gap of {100 * gap:.3g} %."
        elif self.searched:
            found = f"No feasible dispatch was found; the nearest {fault(self.best)}."
            found += f" If one exists, it costs at least {bound}."
        else:
            found = f"Its dispatch is not feasible: it {fault(self.best)}. The bound is {bound}."
        if verdict == "inexact":
            return f"Inexact: {self._cause()}. {found}"
        if self.undercut:
            return (
                f"Undecided: a feasible dispatch with objective {self.value:.7g} lies below the bound {bound}, so an "
                "assumption in the notes does not hold here. Try a smaller options.limit_tolerance, or voltage limits."
            )
        solution = raw.solution
        advice = "another solver" if solution.solver == "native" else "--solver native"
        return (
            f"Undecided: the solver's own error (status {solution.answer.status}, residual "
            f"{solution.primal_residual:.1e}, duality gap {solution.objective - solution.bound:.1e}) is too large to "
            f"tell. Try {advice}, a smaller options.solver_tolerance or more options.solver_iterations. {found}"
        )
