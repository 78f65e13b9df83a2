"""A local search over the positions of a whole horizon, at a fixed dispatch, where a move between steps has a price.

In each round every step offers some positions near its own, and dynamic programming finds the best path through all
the offers. So one round can move an element over any stretch of steps, which no move in a single step would pay for.

A merit is the complex number excess + j cost. NumPy orders these by their real parts first, so the limits come first.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Protocol

import numpy as np

_STRIDES = (1, 4)
_NEARBY_STEPS = 12
"""A step tries the positions of so many steps before it and after it."""
_COMMON_PAIRS = 24
"""So many moves of two elements at once are tried in every step: those that the most steps suggest."""
_NO_GAIN = 1e-9
"""A round must gain this share of the cost, or of the excess."""


class StepJudge(Protocol):
    """One step at a fixed dispatch."""

    positions: np.ndarray
    """Where its free elements stand at first."""

    def merits_at(self, positions: np.ndarray) -> np.ndarray:
        """(batch, 2): the excess and the objective at each row of positions. Both are infinite if it is impossible."""

    def pairs_from(self, positions: np.ndarray) -> np.ndarray:
        """The most promising moves of two elements at once."""


def _merits(excess: np.ndarray, cost: np.ndarray) -> np.ndarray:
    merits = np.empty(cost.shape, complex)
    merits.real, merits.imag = np.where(np.isfinite(cost), excess, np.inf), cost
    return merits


def _of_moves(before: np.ndarray, after: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The merit of going from each row of positions to each of some others. A forbidden move counts as excess."""
    moves = np.abs(before[:, None] - after[None])
    forbidden = np.isinf(prices)
    return _merits(moves @ (1.0 * forbidden), moves @ np.where(forbidden, 0.0, prices))


def shortest_path(nodes: Sequence[np.ndarray], edges: Sequence[np.ndarray]) -> tuple[list[int], complex]:
    """The cheapest choice of one node in each step, and its cost. `edges[k]` leads from step k's nodes to the next."""
    reached = nodes[0]
    came_from = []
    for own, leading_in in zip(nodes[1:], edges, strict=True):
        through = reached[:, None] + leading_in
        came_from.append(through.argmin(axis=0))
        reached = through.min(axis=0) + own
    path = [int(reached.argmin())]
    for choices in reversed(came_from):
        path.append(int(choices[path[-1]]))
    return path[::-1], reached.min()


class _Search:
    def __init__(self, judges: Sequence[StepJudge], prices: np.ndarray) -> None:
        self._judges = judges
        self._prices = prices
        self._known: list[dict[tuple[int, ...], complex]] = [{} for _ in judges]
        self.schedule = np.array([judge.positions for judge in judges])
        one_each = np.eye(self.schedule.shape[1], dtype=int)
        self._singles = np.vstack([sign * stride * one_each for stride in _STRIDES for sign in (1, -1)])
        self._merit = self._best_of(list(self.schedule[:, None]))[1]

    def _judged(self, k: int, offers: np.ndarray) -> np.ndarray:
        known = self._known[k]
        rows = list(map(tuple, offers.tolist()))
        if new := [row for row in dict.fromkeys(rows) if row not in known]:
            known.update(zip(new, _merits(*self._judges[k].merits_at(np.array(new)).T).tolist(), strict=True))
        return np.array([known[row] for row in rows])

    def _best_of(self, offers: list[np.ndarray]) -> tuple[np.ndarray, complex]:
        nodes = [self._judged(k, own) for k, own in enumerate(offers)]
        path, merit = shortest_path(nodes, list(map(_of_moves, offers[:-1], offers[1:], self._prices)))
        return np.array([own[chosen] for own, chosen in zip(offers, path, strict=True)]), merit

    def _take_best(self, offers: list[np.ndarray]) -> bool:
        """Move to the best schedule of these offers and the present positions. Returns whether it is better."""
        schedule, merit = self._best_of([np.vstack(each) for each in zip(self.schedule, offers, strict=True)])
        old = self._merit
        cheaper = merit.real <= old.real and merit.imag < old.imag - _NO_GAIN * abs(old.imag)
        if not (cheaper or merit.real < old.real * (1 - _NO_GAIN)):
            return False
        self.schedule, self._merit = schedule, merit
        return True

    def single_moves(self) -> bool:
        """Each element tries a few strides up and down."""
        return self._take_best([own + self._singles for own in self.schedule])

    def borrowed_positions(self) -> bool:
        """Each step tries the positions of the steps near it: all together, and one element at a time."""
        one_each = np.eye(self.schedule.shape[1], dtype=bool)
        offers = []
        for k, own in enumerate(self.schedule):
            nearby = self.schedule[max(k - _NEARBY_STEPS, 0) : k + _NEARBY_STEPS + 1]
            singly = np.where(one_each[:, None], nearby, own).reshape(-1, len(own))
            offers.append(np.unique(np.vstack([nearby, singly]), axis=0))
        return self._take_best(offers)

    def pairs_of_moves(self) -> bool:
        """Each step tries its own best moves of two elements, and those that the most steps suggest.

        The single moves are offered too, since a move over a stretch of steps may need a partner in only one of them.
        """
        suggested = [judge.pairs_from(own) for judge, own in zip(self._judges, self.schedule, strict=True)]
        votes = Counter(tuple(move) for moves in suggested for move in moves.tolist())
        common = [move for move, _ in votes.most_common(_COMMON_PAIRS)]
        pairs = zip(self.schedule, suggested, strict=True)
        return self._take_best([own + np.vstack([self._singles, moves, *common]) for own, moves in pairs])


def best_schedule(judges: Sequence[StepJudge], prices: np.ndarray) -> np.ndarray:
    """(steps, free elements): positions that no round improves. `prices` are those of `operations.move_prices`."""
    search = _Search(judges, prices)
    while search.single_moves() or search.borrowed_positions() or search.pairs_of_moves():
        pass
    return search.schedule
