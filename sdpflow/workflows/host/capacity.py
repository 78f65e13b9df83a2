"""The hosting capacity of one bus.

The sizes that fit need not form an interval: past some size the voltage rise turns into a fall, and a far larger plant
may fit again. So the search climbs through *windows* of sizes, from the largest that a power flow has shown to fit, up
to a ceiling that no plant can pass. Each window is an ordinary solve with its proof. One that is settled lets the next
be wider, and one that is not is tried again narrower.

Over a horizon whose steps nothing joins, the search takes only the steps that have been seen to stop the plant. A bound
for those steps holds for them all.
"""

from dataclasses import dataclass, field

import numpy as np

from sdpflow.evaluation import Replay
from sdpflow.results.assumption import Assumption
from sdpflow.workflows.host.ceiling import greatest_power
from sdpflow.workflows.host.trials import NOTHING_KW, Steps, Trials

_FIRST_KW = 1.0
_LARGEST_KW = 1e7
"""The search ends here even if no ceiling is known, as at an ideal source."""
_FINE_RATIO = 1.2
"""The scan doubles the size until a plant has fitted and a larger one has not, and then goes on by this ratio."""
_HALVINGS = 6
_FIRST_WIDTH = 1.25
"""The first window ends at this multiple of its start. The narrower a window, the tighter its relaxation."""
_WIDEST = 16.0
_NARROWEST = 1.05
_MOST_OPEN = 6
"""The search stops when it has had to narrow so many windows."""
_FAR_SOLVES = 1
"""The proof of a window that lies well above the best plant gets so many solves. Narrowing it gains more than
others."""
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


def _climb(trials: Trials, steps: Steps, ceiling: float, prove: bool) -> Capacity:
    """Work through the windows. Without a proof, the climb ends at the first whose largest plant does not fit."""
    fitting, nearest = _scan(trials, steps, ceiling)
    found = Capacity(fitting or 0.0)
    bound = low = fitting or NOTHING_KW
    width = _FIRST_WIDTH
    high = nearest * width
    narrowed = 0
    while low < ceiling * _SAME and narrowed < _MOST_OPEN:
        high = min(high, ceiling)
        is_near = low <= bound * _NEAR
        window = trials.largest(steps, low, high, (None if is_near else _FAR_SOLVES) if prove else 0)
        if window.kw is not None and window.decision is not None and window.kw > found.kw:
            found.kw = window.kw
            trials.remember(steps, window.decision)
        reach = min(-window.bound.value, high)
        if not prove and found.kw < high * _SAME and (found.kw or low > NOTHING_KW):
            return found
        is_settled = not prove or reach < low or reach <= found.kw * _NEAR
        if is_settled or (is_near and width < _NARROWEST):
            bound = max(bound, reach, found.kw) if reach >= low else bound
            found.assumptions += window.bound.assumptions
            low = high
            width = min(width**2, _WIDEST)
        else:
            narrowed += 1
            low = max(low, found.kw)
            bound = max(bound, found.kw)
            width = (high / low) ** 0.5 if low > NOTHING_KW else _FIRST_WIDTH
        high = low * width if low > NOTHING_KW else high / 2
    if prove and low > bound:
        found.bound_kw = max(bound, found.kw)
        found.covers_kw = None if low >= ceiling * _SAME else low
    return found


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
        found = _climb(trials, steps, min(ceiling, _LARGEST_KW), proving)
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
