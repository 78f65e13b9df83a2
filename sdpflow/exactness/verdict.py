"""The verdict on a relaxation, from its raw solution, its bound and the best dispatch known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.evaluation import Replay
from sdpflow.evaluation.gap import disproves
from sdpflow.exactness.assumptions import MILD
from sdpflow.exactness.solution import SdpSolution, bounded_objectives
from sdpflow.results.assumption import Assumption, AssumptionKind, kinds_of
from sdpflow.results.records import DispatchFrom, Status, Verdict, finite

_ACCURATE_RESIDUAL = 1e-6
"""A solution that misses its constraints by more than this cannot show that the relaxation is inexact."""


@dataclass(frozen=True)
class Evidence:
    """All that is known after a relaxation, solved or not. Values are in the objective that its bound belongs to."""

    raw: SdpSolution
    bound: float
    """−∞ if the relaxation gives none. What is reported is `lower_bound`."""
    best: Replay
    """The dispatch to return: the best feasible one, else the nearest, else the idle one."""
    origin: DispatchFrom
    searched: bool
    assumptions: tuple[Assumption, ...]
    """Whatever the bound, or an infeasibility, rests on that is not proven."""
    others: tuple[Replay, ...] = ()
    """Dispatches that were found and passed over. In the stand-in for angles, one of them may beat `best`."""

    @property
    def status(self) -> Status:
        """Whether the relaxation is solved, infeasible or failed. A relaxation with no solution is overruled by a
        feasible dispatch."""
        if self.raw.solved or (self.searched and self.best.feasible):
            return "solved"
        infeasible = self.raw.solution.answer.outcome == "infeasible"
        return "infeasible" if infeasible and not self.best.feasible else "failed"

    @property
    def guesses(self) -> list[Assumption]:
        """The assumptions that a proof may not take over."""
        return [assumption for assumption in self.assumptions if assumption.kind not in MILD]

    def assumes(self, kind: AssumptionKind) -> bool:
        return kind in kinds_of(self.assumptions)

    @property
    def is_partial(self) -> bool:
        """Whether the relaxation holds a part of the decision still. No result then reports its bound as a bound."""
        return self.assumes("held_positions")

    def value_of(self, replay: Replay) -> float:
        return sum(bounded_objectives(self.raw.relaxation, replay))

    @cached_property
    def value(self) -> float:
        return self.value_of(self.best)

    @cached_property
    def least_value(self) -> float:
        """The least value of any feasible dispatch seen, which is infinite if there is none."""
        seen = [self.best, *self.others, *([self.raw.replay] if self.raw.solved else [])]
        return min((self.value_of(replay) for replay in seen if replay.feasible), default=np.inf)

    def gap_of(self, value: float) -> float:
        return self.raw.evaluator.gap_scale.verdict_gap(value, self.bound)

    def _within_tolerance(self, value: float) -> bool:
        if not np.isfinite(value):
            return False
        gap = self.gap_of(value)
        return gap <= self.raw.evaluator.problem.options.gap_tolerance and not disproves(gap)

    def attains(self, replay: Replay) -> bool:
        return replay.feasible and self._within_tolerance(self.value_of(replay))

    @property
    def undercut(self) -> bool:
        """Whether a feasible dispatch disproves the bound."""
        return bool(np.isfinite(self.least_value)) and disproves(self.gap_of(self.least_value))

    @property
    def lower_bound(self) -> float | None:
        """The bound to report. It is never above a feasible dispatch, and is withdrawn if one disproves it."""
        return None if self.undercut else finite(min(self.bound, self.least_value))

    @property
    def gap(self) -> float | None:
        """The gap of `best`. A dispatch that is not feasible has none."""
        if self.lower_bound is None or not self.best.feasible:
            return None
        return self.raw.evaluator.gap_scale.verdict_gap(self.value, self.lower_bound)

    @property
    def settled(self) -> bool:
        return self.verdict in ("exact", "tight")

    @cached_property
    def verdict(self) -> Verdict | None:
        """The verdict on the relaxation, which is None unless the status is `solved`."""
        raw = self.raw
        options = raw.evaluator.problem.options
        if self.status != "solved":
            return None
        if not np.isfinite(self.bound) or self.undercut:
            return "undecided"
        physical = raw.rank_one and raw.loops_close and raw.cones_tight
        if physical and raw.mismatch <= options.replay_tolerance and self.attains(raw.replay):
            return "exact"
        if self._within_tolerance(self.least_value):
            return "tight"
        # The solver's error must be small beside whatever separates the dispatch from the bound.
        value = self.value if self.best.feasible else raw.solution.objective
        error = abs(self.gap_of(value) - raw.evaluator.gap_scale.verdict_gap(value, raw.solution.objective))
        allowed = max(options.gap_tolerance, 0.1 * (self.gap or 0.0))
        accurate = raw.solution.primal_residual <= _ACCURATE_RESIDUAL and error <= allowed
        return "inexact" if accurate else "undecided"
