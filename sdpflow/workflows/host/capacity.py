"""The hosting capacity of one bus.

The sizes that fit need not form an interval: past some size the voltage rise turns into a fall, and a far larger plant
may fit again. So the search climbs through *windows* of sizes, from the largest that a power flow has shown to fit, up
to a ceiling that no plant can pass. A window is an ordinary solve with its proof, unless one solve of the moment
relaxation rules it out. One that is settled lets the next be wider, and one that is not is tried again narrower.

Over a horizon whose steps nothing joins, the search takes only the steps that have been seen to stop the plant. A bound
for those steps holds for them all.
"""

from dataclasses import dataclass, field

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.evaluation import Replay
from sdpflow.results.assumption import Assumption
from sdpflow.workflows.host.ceiling import greatest_power
from sdpflow.workflows.host.trials import NOTHING_KW, Steps, Trials, Window

_FIRST_KW = 1.0
_LARGEST_KW = 1e10
"""The search ends here even if no ceiling is known, as at an ideal source."""
_FINE_RATIO = 1.2
"""The scan doubles the size until a plant has fitted and a larger one has not, and then goes on by this ratio."""
_HALVINGS = 6
_FIRST_WIDTH = 1.25
"""The first window ends at this multiple of its start. The narrower a window, the tighter its relaxation."""
_WIDEST = 16.0
_SEARCHED = 1.3
"""A window up to this width that one solve does not rule out is searched for a plant. A wider one is narrowed first."""
_NARROWEST = 1.05
_MOST_SEARCHES = 3
"""The climb stops when so many searches in a row have neither settled their windows nor found a larger plant."""
_NEAR = 1.005
"""A bound within this factor of the capacity settles its window."""
_SAME = 1 - 1e-6
_SMALLER = (*np.arange(15, 0, -1) / 16, 1 / 32, 1 / 64, 1 / 128)
"""These shares of the capacity are tried, as is no plant at all, in the search for a smaller plant that does not
fit."""
_BREAK_HALVINGS = 10


@dataclass
class Capacity:
    """What is known of a bus so far."""

    kw: float = 0.0
    """The largest plant that is known to fit, or 0."""
    bound_kw: float | None = None
    covers_kw: float | None = None
    """No plant between `bound_kw` and this size fits. It is None if that holds for every size."""
    assumptions: list[Assumption] = field(default_factory=list)


def _scan(trials: Trials, steps: Steps, ceiling: float) -> tuple[float | None, float]:
    """With all else idle: the largest plant that is seen to fit, and the one that comes nearest to fitting."""
    excess: dict[float, float] = {}
    fitting = None
    kw = min(_FIRST_KW, ceiling / 1e4)
    while kw < ceiling and (replay := trials.resized(steps, kw)).converged:
        excess[kw] = replay.excess
        fitting = kw if replay.feasible else fitting
        kw *= 2 if fitting in (None, kw) else _FINE_RATIO
    if fitting is None:
        return None, min(excess, key=excess.__getitem__, default=kw)
    too_large = min((size for size in excess if size > fitting), default=kw)
    for _ in range(_HALVINGS):
        middle = (fitting + too_large) / 2
        fitting, too_large = (middle, too_large) if trials.resized(steps, middle).feasible else (fitting, middle)
    return fitting, fitting


class _Climb:
    """The windows of some steps, in rising order. No plant between `bound` and `low` fits."""

    def __init__(self, trials: Trials, steps: Steps, ceiling: float, prove: bool) -> None:
        self._trials = trials
        self._steps = steps
        self._ceiling = ceiling
        self._prove = prove
        fitting, nearest = _scan(trials, steps, ceiling)
        self.found = Capacity(fitting or 0.0)
        self.bound = self.low = fitting or NOTHING_KW
        self.high = min(nearest * _FIRST_WIDTH, ceiling)
        self._fruitless = 0

    @property
    def width(self) -> float:
        return self.high / self.low if self.low > NOTHING_KW else _FIRST_WIDTH

    def _pass(self, proven: Bound) -> None:
        """Go on to the next window, which is wider."""
        self.found.assumptions += proven.assumptions
        self._fruitless = 0
        self.low, self.high = self.high, min(self.high * min(self.width**2, _WIDEST), self._ceiling)

    def _narrow(self) -> None:
        self.low = max(self.low, self.found.kw)
        self.high = self.low * self.width**0.5 if self.low > NOTHING_KW else self.high / 2

    def _search(self) -> Window:
        window = self._trials.largest(self._steps, self.low, self.high, self._prove)
        self._fruitless += 1
        if window.kw is not None and window.decision is not None and window.kw > self.found.kw:
            self._fruitless = 0 if window.kw > self.found.kw * _NEAR else self._fruitless
            self.found.kw = window.kw
            self.bound = max(self.bound, window.kw)
            self._trials.remember(self._steps, window.decision)
        return window

    def without_proof(self) -> Capacity:
        """Climb for as long as the top of each window fits, or until some plant has."""
        while self.low < self._ceiling * _SAME:
            self._search()
            if self.found.kw < self.high * _SAME and (self.found.kw or self.low >= self._trials.collapse_kw):
                break
            self._pass(Bound())
        return self.found

    def _settle(self) -> None:
        """Work on one window. One that adjoins the bound may raise it; any other must be ruled out whole."""
        adjoins = self.low <= self.bound * _NEAR
        if not adjoins and not self._trials.chooses_topology:
            proven = self._trials.rule_out(self._steps, self.low, self.high)
            if proven.value == np.inf:
                return self._pass(proven)
        if not adjoins and self.width > _SEARCHED and not self._trials.chooses_topology:
            return self._narrow()
        window = self._search()
        reach = min(-window.bound.value, self.high)
        is_last_try = self.width < _NARROWEST or self._fruitless >= _MOST_SEARCHES
        if reach < self.low:
            return self._pass(window.bound)
        if reach <= self.found.kw * _NEAR or (adjoins and is_last_try and reach < self.high * _SAME):
            self.bound = max(self.bound, reach)
            return self._pass(window.bound)
        return self._narrow()

    def with_proof(self) -> Capacity:
        """Climb to the ceiling, or to a window that stays open."""
        while self.low < self._ceiling * _SAME and self._fruitless < _MOST_SEARCHES:
            self._settle()
        if self.low > self.bound:
            self.found.bound_kw = self.bound
            self.found.covers_kw = None if self.low >= self._ceiling * _SAME else self.low
        return self.found


def _worst(trials: Trials, groups: list[Steps], kw: float) -> tuple[Steps, Replay] | None:
    """The steps in which a plant of some size is furthest from fitting, or None if it fits in them all."""
    replays = ((steps, trials.best_at(steps, kw)) for steps in groups)
    return max((each for each in replays if not each[1].feasible), key=lambda each: each[1].excess, default=None)


def largest_plant(trials: Trials, groups: list[Steps], prove: bool) -> tuple[Capacity, Steps]:
    """The capacity over all the groups of steps, and the steps that decide it."""
    demand = trials.cache.problem.demand
    load = demand.factors[..., 0].sum(axis=1)
    brightest = int(np.lexsort((load, -trials.output))[0])
    power, assumed = greatest_power(trials.cache, demand.step(brightest))
    ceiling = power * trials.cache.problem.grid.base_kva / trials.output[brightest]
    steps = next(group for group in groups if brightest in group)
    proving = prove and len(groups) == 1
    while True:
        climb = _Climb(trials, steps, min(ceiling, _LARGEST_KW), proving)
        found = climb.with_proof() if proving else climb.without_proof()
        others = [group for group in groups if not set(group) <= set(steps)]
        if found.kw and (worst := _worst(trials, others, found.kw)):
            steps = tuple(sorted(steps + worst[0]))
        elif proving == prove:
            break
        else:
            proving = prove
    if found.bound_kw is not None and found.covers_kw is None:
        is_proven = ceiling <= _LARGEST_KW and not trials.network_varies
        found.assumptions += assumed if is_proven else []
        found.covers_kw = None if is_proven else min(ceiling, _LARGEST_KW)
    return found, steps


def first_break(trials: Trials, groups: list[Steps], capacity_kw: float) -> tuple[float, Replay] | None:
    """The least size under the capacity at which a plant was seen not to fit, with its power flow."""
    sizes = [*(share * capacity_kw for share in _SMALLER), NOTHING_KW]
    faults = {kw: worst for kw in sizes if (worst := _worst(trials, groups, kw))}
    if not faults:
        return None
    breaking = min(faults)
    _, replay = faults[breaking]
    if breaking == NOTHING_KW:
        return 0.0, replay
    fitting = max(kw for kw in sizes if kw < breaking)
    for _ in range(_BREAK_HALVINGS):
        middle = (fitting + breaking) / 2
        if worst := _worst(trials, groups, middle):
            breaking, replay = middle, worst[1]
        else:
            fitting = middle
    return breaking, replay
