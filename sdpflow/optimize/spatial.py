"""Close what one solve of the joint relaxation leaves open, by tightening ranges and by splitting them.

The search keeps a list of parts of the domain, each with a bound, and always works on the one with the least. A
dispatch that costs less than the cut-off can only lie in one of them. So whenever the search stops, the least of those
bounds, and of the cut-offs that it has used, is a bound on the whole domain.
"""

import heapq
import logging
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from sdpflow.certificate.gap import proof_scale
from sdpflow.evaluation import Replay
from sdpflow.formulations.moment.model import JointSetting
from sdpflow.formulations.moment.region import Region
from sdpflow.optimize.anchoring import reanchored
from sdpflow.optimize.local_search import improve
from sdpflow.optimize.node_solver import Bounded, Bounder, Loose, Range, ends, narrowed
from sdpflow.study.demand import Demand

logger = logging.getLogger(__name__)

_CUTOFF_SHARE = 0.9
"""The cut-off lies this share of the gap tolerance below the best dispatch, so that a part above it is closed."""
_ROUND = 4
"""So many ranges are tightened before the bound is solved again, and tells which are now the loosest."""
_WORTH = 0.2
"""A range is worth tightening if it promises this share of what the loosest one does."""
_NEAR_END = 0.1
"""An end cannot move past the solution, so one that is within this share of the range from it is left alone."""
_SHRUNK = 0.6
"""A range that keeps more than this share of its width has resisted tightening."""
_RETRY = 0.5
"""It is tried again once the gap has fallen to this share of what it then was."""
_LEAST_HALF = 0.25
"""Neither half of a split range is narrower than this share, unless it is split at a kink."""
_MOST_FAILURES = 2
"""The search ends when the solver fails on so many bounds in a row. Such solves are slow, and rarely recover."""


@dataclass(frozen=True)
class Part:
    """A part of the domain."""

    regions: list[Region]
    """One for each step."""
    found: Bounded
    resisted: dict[Range, float] = field(default_factory=dict)
    """The ranges that have resisted tightening, each with the gap at that time."""


def _split_point(demand: Demand, loose: Loose, low: float, high: float) -> float:
    """At a kink of the true problem if the range has one, and otherwise near the solution.

    The kinks are the corners of a volt-var curve, and zero power in a converter with a loss.
    """
    phases = demand.device_phases
    if loose.which.variable == "m":
        curves = demand.volt_var[demand.device_port[demand.volt_var] == loose.which.number]
        kinks = [corner for corner in phases.curve[curves, :2].ravel().tolist() if low < corner < high]
    else:
        well_inside = min(-low, high) > _NEAR_END * (high - low)
        kinks = [0.0] if well_inside and phases.loss[phases.dispatched[loose.which.number]] else []
    if kinks:
        return float(min(kinks, key=lambda kink: abs(kink - loose.value)))
    margin = _LEAST_HALF * (high - low)
    return float(np.clip(loose.value, low + margin, high - margin))


class Search:
    def __init__(self, bounder: Bounder, settings: list[JointSetting], best: Replay, budget: int) -> None:
        """`best` is the dispatch in hand, and `budget` the number of solves allowed, at least 1."""
        self.best = best
        self.narrowed = False
        """Whether any range was tightened or split."""
        self.dead_end: str | None = None
        """Why the search had nothing to go on, as a clause; None if it closed or spent its budget."""
        self.solver_failed = False
        """Whether it failed on the whole domain."""
        self._bounder = bounder
        self._evaluator = bounder.evaluator
        self._settings = settings
        self._budget = budget
        self._parts: list[tuple[float, int, Part]] = []
        self._order = count()
        self._least_cutoff = np.inf
        self._polished_at = 0
        self._failures = 0
        self._last_failure: str | None = None

    @property
    def bound(self) -> float:
        """Infinite if no part of the domain holds a power flow that meets the limits."""
        return min(self._least_cutoff, self._parts[0][0] if self._parts else np.inf)

    @property
    def _cutoff(self) -> float:
        if not self.best.feasible:
            return np.inf
        scale = proof_scale(self.best.objective, self._evaluator.idle.objective)
        return self.best.objective - _CUTOFF_SHARE * self._evaluator.problem.options.gap_tolerance * scale

    @property
    def _left(self) -> int:
        return self._budget - self._bounder.solves

    def run(self) -> None:
        """Go on until no part is below the cut-off, or the budget is spent."""
        first_cutoff = self._cutoff
        whole = [setting.domain.region for setting in self._settings]
        self._add(Part(whole, Bounded(-np.inf)))
        self.dead_end = self._parts[0][2].found.failure
        self.solver_failed = self.dead_end is not None
        if self.bound < self._cutoff and self.best.objective < first_cutoff and self.best.feasible and self._left:
            self._add(heapq.heappop(self._parts)[2])  # a better anchor is the cheapest way to a better bound
        while self._parts and self._parts[0][0] < self._cutoff and self._left >= 2:
            part = self._parts[0][2]
            if not part.found.loose or self._failures >= _MOST_FAILURES:
                self.dead_end = self._last_failure or "no range is left that could be narrowed to any gain"
                return
            heapq.heappop(self._parts)
            self.narrowed = True
            self.dead_end = None
            chosen = self._worth_tightening(part)
            if chosen:
                self._tighten(part, chosen)
            else:
                self._split(part, part.found.loose[0])

    def _keep(self, part: Part) -> None:
        heapq.heappush(self._parts, (part.found.bound, next(self._order), part))

    def _add(self, part: Part) -> None:
        """Solve a part for its bound and keep it. It comes with what was found for the part that it was cut from."""
        found = self._bounder.bound(self._anchored_in(part), part.regions, self._cutoff if self.narrowed else None)
        found = replace(found, bound=max(found.bound, part.found.bound))
        self._keep(replace(part, found=found))
        self._failures = self._failures + 1 if found.failure else 0
        self._last_failure = found.failure
        if found.replay is not None and found.bound < self._cutoff:
            self._look_near(found.replay, found.bound)
        logger.info(
            "After %d solves the bound is %.9g, and the best dispatch %s",
            *(self._bounder.solves, found.bound, f"{self.best.objective:.9g}" if self.best.feasible else "infeasible"),
        )

    def _anchored_in(self, part: Part) -> list[JointSetting]:
        return reanchored(self._settings, part.regions, self.best, part.found.replay)

    def _look_near(self, replay: Replay, bound: float) -> None:
        """Take a solution's dispatch if it is better. At solves 1, 4, 16, ... also search locally from it."""
        self._offer(replay)
        if replay.converged and bound < self._cutoff and self._bounder.solves >= 4 * self._polished_at:
            self._polished_at = self._bounder.solves
            self._offer(improve(self._evaluator, replay))

    def _offer(self, replay: Replay) -> None:
        if replay.feasible and (not self.best.feasible or replay.objective < self.best.objective):
            self.best = replay
            self._bounder.cost_size = proof_scale(replay.objective, self._evaluator.idle.objective)

    def _worth_tightening(self, part: Part) -> list[Loose]:
        """Tightening takes two solves, and the bound after it one more."""
        gap = self._cutoff - part.found.bound
        loose = part.found.loose
        worth = [each for each in loose if each.gain >= _WORTH * loose[0].gain]
        fresh = [each for each in worth if each.which not in part.resisted or gap < _RETRY * part.resisted[each.which]]
        return fresh[: min(_ROUND, (self._left - 1) // 2)]

    def _tighten(self, part: Part, chosen: list[Loose]) -> None:
        """Cut each range down to what a dispatch under the cut-off can have."""
        cutoff = self._cutoff
        self._least_cutoff = min(self._least_cutoff, cutoff)
        settings = self._anchored_in(part)
        regions = part.regions
        resisted = dict(part.resisted)
        for loose in chosen:
            low, high = ends(regions, loose.which)
            for sign, room in ((1.0, loose.value - low), (-1.0, high - loose.value)):
                if room < _NEAR_END * (high - low):
                    continue
                tightened = self._bounder.tighten(settings, regions, loose.which, sign, cutoff)
                if tightened is None:
                    return
                regions = tightened
            new_low, new_high = ends(regions, loose.which)
            logger.info("Tightened %s from %.5g..%.5g to %.5g..%.5g", loose.which, low, high, new_low, new_high)
            if new_high - new_low >= _SHRUNK * (high - low):
                resisted[loose.which] = cutoff - part.found.bound
        if any(ends(regions, loose.which) != ends(part.regions, loose.which) for loose in chosen):
            self._add(Part(regions, part.found, resisted))
        else:
            self._keep(replace(part, resisted=resisted))

    def _split(self, part: Part, loose: Loose) -> None:
        low, high = ends(part.regions, loose.which)
        at = _split_point(self._evaluator.problem.demand, loose, low, high)
        logger.info("Splitting %s, %.5g..%.5g, at %.5g", loose.which, low, high, at)
        for half in ((low, at), (at, high)):
            self._add(replace(part, regions=narrowed(part.regions, loose.which, *half)))
