"""Close what one solve of the joint relaxation leaves open, by tightening ranges and by splitting them.

The search keeps a list of open parts of the domain, each with a bound, and always works on the one with the least.
A dispatch cheaper than the cut-off can only lie in an open part. So whenever the search stops, the least of the open
bounds and of the cut-offs that it has used is a bound on the whole domain.
"""

import heapq
import logging
from dataclasses import dataclass, field, replace
from itertools import count
import os

import numpy as np

from sdpflow.analysis.proof.anchoring import anchor_at
from sdpflow.analysis.proof.bounding import Bounded, Bounder, Loose, Range, ends, narrowed
from sdpflow.analysis.recovery.local import improve
from sdpflow.analysis.replay import Replay
from sdpflow.analysis.sdp.verdict import gap_scale
from sdpflow.models.joint.model import JointSetting
from sdpflow.models.joint.region import Region

logger = logging.getLogger(__name__)
E=lambda k,d: float(os.environ.get(k,d))
_ROUND = int(E("ROUND",4))
_SHARE = E("SHARE",0.2)
_SHRUNK = E("SHRUNK",0.6)
_RETRY = E("RETRY",0.5)
_OWN = E("OWN",1)
_CUTOFF_SHARE = 0.9


@dataclass(frozen=True)
class Part:
    regions: list[Region]
    bound: float
    loose: tuple[Loose, ...]
    replay: Replay | None
    tried: dict[Range, float] = field(default_factory=dict)


class Search:
    def __init__(self, bounder: Bounder, settings: list[JointSetting], best: Replay, budget: int) -> None:
        self.bounder = bounder
        self.evaluator = bounder.evaluator
        self.settings = settings
        self.best = best
        self.budget = budget
        self.failure = None
        self._open: list[tuple[float, int, Part]] = []
        self._order = count()
        self._closed = np.inf
        self._polished_at = 0

    @property
    def bound(self) -> float:
        return min(self._closed, self._open[0][0] if self._open else np.inf)

    @property
    def cutoff(self) -> float:
        if not self.best.feasible:
            return np.inf
        tolerance = self.evaluator.problem.options.gap_tolerance
        return self.best.objective - _CUTOFF_SHARE * tolerance * gap_scale(self.best.objective, self.evaluator.idle.objective)

    @property
    def _left(self) -> int:
        return self.budget - self.bounder.solves

    def _offer(self, replay: Replay) -> None:
        if replay.feasible and (not self.best.feasible or replay.objective < self.best.objective):
            self.best = replay

    def _settings_for(self, regions, near):
        best = self.best
        phases = self.evaluator.problem.demand.device_phases
        out = []
        for k, (setting, region) in enumerate(zip(self.settings, regions)):
            state = best.states[k]
            s = state.dispatch[phases.dispatched] / phases.rating[phases.dispatched]
            far = max(np.abs(np.clip(s.real, *region.p.T) - s.real).max(initial=0), np.abs(np.clip(s.imag, *region.q.T) - s.imag).max(initial=0))
            if _OWN and near is not None and near.converged and (far > 0.02 or not best.feasible):
                state = near.states[k]
            out.append(replace(setting, anchor=anchor_at(state, self.evaluator.cache.flow.flat)))
        return out

    def _solve(self, regions, parent: Part | None) -> None:
        found = self.bounder.bound(self._settings_for(regions, parent and parent.replay), regions)
        self.failure = found.failure
        bound = max(found.bound, parent.bound if parent else -np.inf)
        if found.replay is not None and bound < self.cutoff:
            self._offer(found.replay)
            if found.replay.converged and bound < self.cutoff and self.bounder.solves >= 2 * self._polished_at:
                self._polished_at = self.bounder.solves
                self._offer(improve(self.evaluator, found.replay))
        self._keep(Part(regions, bound, found.loose, found.replay, parent.tried if parent else {}))

    def _keep(self, part: Part) -> None:
        heapq.heappush(self._open, (part.bound, next(self._order), part))

    def _gap(self, part):
        return self.cutoff - part.bound

    def _tighten(self, part: Part, chosen: list[Loose]) -> None:
        regions = part.regions
        tried = dict(part.tried)
        cutoff = self.cutoff
        settings = self._settings_for(regions, part.replay)
        for loose in chosen:
            if self._left < 3:
                break
            low, high = ends(regions, loose.which)
            for sign, room in ((1.0, loose.value - low), (-1.0, high - loose.value)):
                if room < 0.1 * (high - low):
                    continue
                self._closed = min(self._closed, cutoff)
                regions = self.bounder.tighten(settings, regions, loose.which, sign, cutoff)
                if regions is None:
                    return
            a, b = ends(regions, loose.which)
            logger.info("  %s %.4f..%.4f -> %.4f..%.4f gain %.1e", loose.which, low, high, a, b, loose.gain)
            if b - a > _SHRUNK * (high - low):
                tried[loose.which] = self._gap(part)
        self._solve(regions, replace(part, tried=tried))

    def _split(self, part: Part, loose: Loose) -> None:
        low, high = ends(part.regions, loose.which)
        at = float(np.clip(loose.value, low + 0.25 * (high - low), high - 0.25 * (high - low)))
        demand = self.evaluator.problem.demand
        if loose.which.variable == "m":
            curves = demand.volt_var[demand.device_port[demand.volt_var] == loose.which.number]
            kinks = demand.device_phases.curve[curves, :2].ravel()
        else:
            kinks = np.zeros(1) if demand.device_phases.loss[demand.device_phases.dispatched[loose.which.number]] else np.zeros(0)
        margin = (0 if loose.which.variable == "m" else 0.1) * (high - low)
        kinks = kinks[(low + margin < kinks) & (kinks < high - margin)]
        if len(kinks):
            at = float(kinks[np.abs(kinks - loose.value).argmin()])
        logger.info("  split %s %.4f..%.4f at %.4f", loose.which, low, high, at)
        for half in ((low, at), (at, high)):
            self._solve(narrowed(part.regions, loose.which, *half), part)

    def run(self) -> None:
        self._solve([setting.domain.region for setting in self.settings], None)
        while self._open and self._open[0][0] < self.cutoff and self._left >= 2:
            part = self._open[0][2]
            if not part.loose:
                return
            heapq.heappop(self._open)
            logger.info("solves %d open %d gap %.2e", self.bounder.solves, len(self._open), 1 - part.bound / self.best.objective)
            worth = [loose for loose in part.loose if loose.gain >= _SHARE * part.loose[0].gain]
            fresh = [l for l in worth if self._gap(part) < _RETRY * part.tried.get(l.which, np.inf) or l.which not in part.tried]
            if fresh and self._left >= 3:
                self._tighten(part, fresh[:_ROUND])
            else:
                self._split(part, part.loose[0])
