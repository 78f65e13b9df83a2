"""What is known of each place at one rating, and what follows from it."""

import numpy as np

from sdpflow.exactness.verdict import disproves, gap_scale, relative_gap
from sdpflow.workflows.site.tasks import Solved


class Standings:
    def __init__(self, count: int, tolerance: float, baseline: float | None) -> None:
        """`baseline` is the objective without the soft open point, the scale for an objective near 0."""
        self._tolerance = tolerance
        self._baseline = baseline
        self.solved: dict[int, Solved] = {}
        self.screen = np.full(count, -np.inf)
        """What the screening says of each place."""
        self.screen_bounds = True
        """Whether those figures bound the true objective. Otherwise they only guide the search."""
        self.screen_domain: list[str] = []
        self.screenings = 0

    def record(self, place: int, new: Solved) -> None:
        """Of two solves of one place, keep the one with the better dispatch, or else the later."""
        old = self.solved.get(place)
        if old is None or (new.objective <= old.objective and new.bound >= old.bound) or new.objective < old.objective:
            self.solved[place] = new

    @property
    def disproved(self) -> bool:
        """Whether a feasible dispatch lies under what the screening said of its place."""
        gaps = (relative_gap(self.solved[k].objective, self.screen[k], self._baseline) for k in self.ranked)
        return self.screen_bounds and any(map(disproves, gaps))

    @property
    def bounds(self) -> np.ndarray:
        """For each place, the higher of the screening's bound and its own."""
        trusted = self.screen_bounds and not self.disproved
        bounds = self.screen.copy() if trusted else np.full(len(self.screen), -np.inf)
        for place, solved in self.solved.items():
            bounds[place] = min(max(bounds[place], solved.bound), solved.objective)
        return bounds

    @property
    def ranked(self) -> list[int]:
        """The places with a feasible dispatch, the best first."""
        feasible = [place for place, solved in self.solved.items() if np.isfinite(solved.objective)]
        return sorted(feasible, key=lambda place: (self.solved[place].objective, place))

    def to_beat(self, rank: int) -> float:
        """A place must cost less than this to beat the one at a rank, counted from 1. It is ∞ if there is none."""
        ranked = self.ranked
        if len(ranked) < rank:
            return np.inf
        objective = self.solved[ranked[rank - 1]].objective
        return objective - self._tolerance * gap_scale(objective, self._baseline)

    def rivals(self, rank: int = 1) -> np.ndarray:
        """The places below a rank that no bound keeps from beating it."""
        return np.setdiff1d(np.flatnonzero(self.bounds < self.to_beat(rank)), self.ranked[:rank])

    @property
    def proven_ranks(self) -> int:
        count = len(self.ranked)
        return next((rank for rank in range(count) if len(self.rivals(rank + 1))), count)

    @property
    def domain(self) -> list[str]:
        """The conditions of the bounds that are in use."""
        bounds = self.bounds
        own = np.full(len(bounds), -np.inf)
        sentences = []
        for place, solved in self.solved.items():
            own[place] = solved.bound
            if solved.bound >= bounds[place]:
                sentences += solved.domain
        return list(dict.fromkeys([*(self.screen_domain if (bounds > own).any() else ()), *sentences]))
