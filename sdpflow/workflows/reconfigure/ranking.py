"""Rank topologies again in the AC power flow, where the switches are the only decision.

The linear model errs a little in every loss and voltage. So it may put two topologies in the wrong order, admit one
that breaks a limit, or rule out one that meets them all. Each replay shows its error, and the next topology to be
replayed is the cheapest that could still win once that error is allowed for.
"""

from itertools import islice

import numpy as np

from sdpflow.formulations.reconfiguration.dnr import Configuration
from sdpflow.formulations.reconfiguration.screening import Estimates, Screen
from sdpflow.workflows.reconfigure.search import Search
from sdpflow.workflows.reconfigure.trials import Trials

_LOSS_MARGIN = 0.02
"""By this share the ratio of AC to linear loss may fall below the least that has been seen."""
_SCOUTS = 3
"""So many topologies are replayed whatever the errors so far say: the cheapest, and the furthest within limits."""
_MOST_EXCHANGES = 12
"""Rounds of branch exchange. Each moves one open point, and a feeder's best plans lie a few such moves apart."""


class _Ranking:
    def __init__(self, trials: Trials, screen: Screen, estimates: Estimates) -> None:
        self.trials = trials
        self.screen = screen
        self.pool = estimates
        self._waiting = np.ones(len(estimates), bool)
        self._errors: list[np.ndarray] = []
        """For each replay, its AC excess less the linear one."""

    def _replay(self, row: int) -> None:
        self._waiting[row] = False
        pool = self.pool
        plan = Configuration(pool.closed[row], [], [], np.zeros(0), float(pool.loss[row]), pool.excess[row])
        trial = self.trials.run(plan)
        if np.isfinite(trial.loss):
            self._errors.append(trial.excess - plan.excess)

    def _likely_excess(self) -> np.ndarray:
        """Each topology's worst AC excess, if the linear model errs as it usually does."""
        usual = np.median(self._errors, axis=0) if self._errors else 0.0
        return np.asarray((self.pool.excess + usual).max(axis=1))

    def _least_excess(self) -> np.ndarray:
        """The same, if it errs in the topology's favour by half as much again as it ever has."""
        errors = np.array(self._errors or [np.zeros(3)])
        kindest = errors.min(axis=0) - 0.5 * np.abs(errors).max(axis=0)
        return np.asarray((self.pool.excess + kindest).max(axis=1))

    def _replay_first(self, order: np.ndarray, allowed: np.ndarray | bool = True) -> bool:
        """Replay the waiting topology that is least in `order`. Returns whether there was one."""
        rows = np.flatnonzero(self._waiting & allowed)
        if not len(rows) or self.trials.spent:
            return False
        self._replay(rows[order[rows].argmin()])
        return True

    def rank(self) -> None:
        loss = self.pool.loss
        self._replay_first(loss, self.pool.within_limits)
        for _ in range(_SCOUTS):
            self._replay_first(loss, loss < self.trials.loss_to_beat(_LOSS_MARGIN))
            if not self.trials.feasible:
                self._replay_first(self._likely_excess())
        for excess in (self._likely_excess, self._least_excess):
            while self._replay_first(loss, (excess() <= 0) & (loss < self.trials.loss_to_beat(_LOSS_MARGIN))):
                pass

    def _centres(self, visited: set[bytes]) -> dict[bytes, np.ndarray]:
        """Where to look next: round the best plan, and round the most promising topology that is still unexplored."""
        best = self.trials.network.start if self.trials.best is None else self.trials.best.plan.closed
        order = np.argsort(self.pool.loss if self.trials.feasible else self._likely_excess())
        unexplored = (closed for closed in self.pool.closed[order] if closed.tobytes() not in visited)
        centres = {closed.tobytes(): closed for closed in (best, *islice(unexplored, 1))}
        return {key: closed for key, closed in centres.items() if key not in visited}

    def exchange(self) -> None:
        """Where the pool does not hold every topology, add neighbours to it and rank again."""
        radial = self.trials.network.radial
        known = {closed.tobytes() for closed in self.pool.closed}
        visited: set[bytes] = set()
        for _ in range(_MOST_EXCHANGES):
            fresh = self._centres(visited)
            if not fresh or self.trials.spent:
                return
            visited |= set(fresh)
            around = {other.tobytes(): other for closed in fresh.values() for other in radial.neighbours(closed)}
            if new := [closed for key, closed in around.items() if key not in known]:
                known |= set(around)
                self._add(np.array(new))
            self.rank()

    def _add(self, closed: np.ndarray) -> None:
        for first in range(0, len(closed), self.screen.batch):
            estimates = self.screen.estimates(closed[first : first + self.screen.batch])
            self.pool += estimates
            self._waiting = np.append(self._waiting, np.ones(len(estimates), bool))


def rank_topologies(trials: Trials, search: Search) -> None:
    """The best of those replayed is left in `trials`."""
    if search.shortlist is not None and not search.timed_out:
        return _Ranking(trials, search.screen, search.shortlist).rank()
    found = [trials.network.start] if search.best is None else [search.best.closed]
    found += [closed for _, closed in search.rivals()]
    ranking = _Ranking(trials, search.screen, search.screen.estimates(np.array(found)))
    ranking.rank()
    ranking.exchange()
