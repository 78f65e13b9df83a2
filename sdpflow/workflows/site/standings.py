"""What is known of each place at one rating, and what follows from it."""

from dataclasses import replace

import numpy as np

from sdpflow.certificate.bound import stronger
from sdpflow.evaluation.gap import GapScale, disproves
from sdpflow.optimize.branch_and_bound import SolutionPool
from sdpflow.results.assumption import Assumption, each_once
from sdpflow.workflows.site.tasks import Solved


class Standings:
    """Places are known by their number in the list of candidates."""

    def __init__(self, count: int, scale: GapScale, top: int) -> None:
        """The search is to find the `top` best of `count` places."""
        self._scale = scale
        self.top = top
        self.pool = SolutionPool[Solved](scale.allowed, top)
        self.solved: dict[int, Solved] = {}
        self.screen = np.full(count, -np.inf)
        """What the screening says of each place."""
        self.screen_bounds = True
        """Whether those figures bound the true objective. Otherwise they only guide the search."""
        self.screen_assumptions: tuple[Assumption, ...] = ()
        self.screenings = 0

    def record(self, place: int, new: Solved) -> None:
        """Of two solves of one place, keep the better dispatch and the better bound."""
        old = self.solved.get(place, new)
        better = new if (new.objective, -new.bound.value) <= (old.objective, -old.bound.value) else old
        self.solved[place] = replace(better, bound=stronger(new.bound, old.bound))
        self.pool.offer(better.objective, better, place)

    @property
    def ranked(self) -> list[int]:
        """The places with a feasible dispatch, the best first."""
        return [place for place in self.pool.ranked if isinstance(place, int)]

    @property
    def disproved(self) -> bool:
        """Whether a feasible dispatch lies under what the screening said of its place."""
        gaps = (self._scale.gap(self.solved[place].objective, self.screen[place]) for place in self.ranked)
        return self.screen_bounds and any(map(disproves, gaps))

    @property
    def bounds(self) -> np.ndarray:
        """Each place's bound, which is the higher of the screening's and its own."""
        trusted = self.screen_bounds and not self.disproved
        bounds = self.screen.copy() if trusted else np.full(len(self.screen), -np.inf)
        for place, solved in self.solved.items():
            bounds[place] = min(max(bounds[place], solved.bound.value), solved.objective)
        return bounds

    def rivals(self, rank: int = 1) -> np.ndarray:
        """The places below a rank that no bound keeps from beating it."""
        return np.setdiff1d(np.flatnonzero(self.bounds < self.pool.to_beat(rank)), self.ranked[:rank])

    @property
    def proven_ranks(self) -> int:
        count = len(self.ranked)
        return next((rank for rank in range(count) if len(self.rivals(rank + 1))), count)

    @property
    def assumptions(self) -> tuple[Assumption, ...]:
        """The assumptions that the bounds in use rest on."""
        bounds = self.bounds
        own = np.full(len(bounds), -np.inf)
        own[list(self.solved)] = [solved.bound.value for solved in self.solved.values()]
        in_use = [solved.bound.assumptions for place, solved in self.solved.items() if own[place] >= bounds[place]]
        return each_once(self.screen_assumptions if (bounds > own).any() else (), *in_use)
