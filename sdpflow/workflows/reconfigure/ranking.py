"""Rank topologies again in the AC power flow, where the switches are the only decision.

The linear model errs a little in every loss and voltage. So it may put two topologies in the wrong order, admit one
that breaks a limit, or rule out one that meets them all. Each replay shows its error, and the next topology to be
replayed is the cheapest that could still win once that error is allowed for.
"""

from itertools import islice

import numpy as np

from sdpflow.formulations.reconfiguration.dnr import Plan
from sdpflow.formulations.reconfiguration.screening import Estimates, Screen
from sdpflow.workflows.reconfigure.replays import Replays
from sdpflow.workflows.reconfigure.search import TopologyRules

_LOSS_MARGIN = 0.02
"""The ratio of AC to linear loss may fall below the least that has been seen by this share."""
_SCOUTS = 3
"""So many topologies are replayed whatever the errors so far say: the cheapest, and the furthest within limits."""
_MOST_EXCHANGES = 12
"""Each round of branch exchange moves one open point, and a feeder's best plans lie fewer than so many moves apart."""


class _Ranking:
    """Topologies that the linear model has estimated, and the errors that their replays have shown."""

    def __init__(self, replays: Replays, estimates: Estimates) -> None:
        self.replays = replays
        self.estimates = estimates
        self._replayed: list[int] = []
        self._errors: list[np.ndarray] = []
        """Each is a replay's AC excess over the limits, less the linear one."""

    def _likely_excess(self) -> np.ndarray:
        """Predict each topology's worst AC excess, if the linear model errs as it usually does."""
        usual = np.median(self._errors, axis=0) if self._errors else 0.0
        return np.asarray((self.estimates.excess + usual).max(axis=1))

    def _least_excess(self) -> np.ndarray:
        """Predict each topology's worst AC excess, if the model errs in its favour by half as much again as ever."""
        errors = np.array(self._errors or [np.zeros(3)])
        kindest = errors.min(axis=0) - 0.5 * np.abs(errors).max(axis=0)
        return np.asarray((self.estimates.excess + kindest).max(axis=1))

    def _replay_least(self, order: np.ndarray, allowed: np.ndarray) -> bool:
        """Replay the allowed topology that is least in `order` and still waits. Return whether there was one."""
        rows = np.setdiff1d(np.flatnonzero(allowed), self._replayed, assume_unique=True)
        if not len(rows) or not self.replays.budget.left:
            return False
        row = rows[order[rows].argmin()]
        self._replayed.append(row)
        known = self.estimates
        flow = self.replays.run(Plan(known.closed[row], [], [], float(known.loss[row]))).flow
        if np.isfinite(flow.loss):
            self._errors.append(flow.excess - known.excess[row])
        return True

    def rank(self) -> None:
        """Replay topologies until none that is left seems able to win."""
        loss = self.estimates.loss
        self._replay_least(loss, self.estimates.within_limits)
        for _ in range(_SCOUTS):
            self._replay_least(loss, loss < self.replays.loss_to_beat(_LOSS_MARGIN))
            if not self.replays.feasible:
                self._replay_least(self._likely_excess(), np.isfinite(loss))
        for excess in (self._likely_excess, self._least_excess):
            while self._replay_least(loss, (excess() <= 0) & (loss < self.replays.loss_to_beat(_LOSS_MARGIN))):
                pass

    def exchange(self, screen: Screen) -> None:
        """Add the neighbours of the best plan and of the most promising unexplored topology, and rank again."""
        network = self.replays.network
        known = {closed.tobytes() for closed in self.estimates.closed}
        explored: set[bytes] = set()
        for _ in range(_MOST_EXCHANGES):
            best = network.start if self.replays.best is None else self.replays.best.plan.closed
            order = np.argsort(self.estimates.loss if self.replays.feasible else self._likely_excess())
            unexplored = (closed for closed in self.estimates.closed[order] if closed.tobytes() not in explored)
            centres = [closed for closed in (best, *islice(unexplored, 1)) if closed.tobytes() not in explored]
            if not centres or not self.replays.budget.left:
                return
            explored |= {closed.tobytes() for closed in centres}
            around = {other.tobytes(): other for closed in centres for other in network.radial.neighbours(closed)}
            for estimates in screen.batches(closed for key, closed in around.items() if key not in known):
                self.estimates += estimates
            known |= set(around)
            self.rank()


def rank_topologies(replays: Replays, rules: TopologyRules, screen: Screen) -> None:
    """Replay the topologies that could be the best in the AC power flow. The best is left in `replays`."""
    if rules.shortlist is not None:
        return _Ranking(replays, rules.shortlist).rank()
    incumbent = rules.tree.pool.incumbent
    found = [rules.network.start if incumbent is None else incumbent.closed, *(closed for _, closed in rules.rivals())]
    ranking = _Ranking(replays, screen.estimates(np.array(found)))
    ranking.rank()
    ranking.exchange(screen)
