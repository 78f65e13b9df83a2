"""Branch and bound over a long list of places.

A group of places is screened by one relaxation, which bounds the group and prices all the others. A group that may
still hold one of the leading places is cut in two, and a place that is left on its own is solved. Where the relaxation
is too loose for that to end, the budget goes on solving likely places instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.workflows.site.candidates import Candidate, Surveyor
from sdpflow.workflows.site.pool import NO_CONVERTER, Pool, Screening, pool
from sdpflow.workflows.site.prices import PriceBounds
from sdpflow.workflows.site.search import Effort, Search
from sdpflow.workflows.site.tasks import Screen, Solve

_ROUND = 4
"""Tasks taken at a time. It does not follow the number of processes, so that neither does the result."""
_BRANCHING_SHARE = 0.8
"""Of the budget. If the bounds have not closed by then, the rest is better spent on solves."""
_LOOSE_GAP = 0.03
"""Good places differ by a few per cent. A relaxation that lies further under a place's objective cannot part them."""
_LOOSE_SHARE = 0.1
"""Of the budget: what a loose relaxation gets, to point out likely places."""
_CHEAP_TO_PRICE = 20_000
"""With fewer places × steps than this, even those that are ruled out get each new set of prices."""


@dataclass(frozen=True)
class _Group:
    places: np.ndarray
    use: np.ndarray | None = None
    """Of each converter, in the last relaxation that covered these places."""


def _converter_table(surveyor: Surveyor, candidates: list[Candidate], shared: Pool) -> np.ndarray:
    """(candidates, links, converters on a link): the numbers of each candidate's converters in the pool."""
    links: dict[str, int] = {}
    entries = []
    for number, candidate in enumerate(candidates):
        on_link: dict[int, int] = {}
        for row in surveyor.converters(candidate):
            link = links.setdefault(row.link, len(links))
            on_link[link] = on_link.get(link, -1) + 1
            entries.append((number, link, on_link[link], shared.converter[row.bus, row.phase]))
    *index, converters = np.array(entries).T
    table = np.full([axis.max() + 1 for axis in index], NO_CONVERTER)
    table[tuple(index)] = converters
    return table


class Screener:
    def __init__(self, search: Search, effort: Effort) -> None:
        surveyor = search.surveyor
        candidates = search.candidates
        self._search = search
        self._effort = effort
        self._geography = surveyor.geography
        self._standings = search.standings
        self._buses = tuple(dict.fromkeys(bus for candidate in candidates for bus in candidate.buses))
        self._numbers = np.sort([[self._geography.number[bus] for bus in each.buses] for each in candidates])
        shared = pool(surveyor.study, search.sop, self._buses)
        self._converters = _converter_table(surveyor, candidates, shared)
        self._prices = PriceBounds(shared, self._converters)
        self._standings.screen_bounds = shared.gives_bounds
        self._standings.screen_domain = shared.assumptions
        self._groups = [_Group(np.arange(len(candidates)))]

    @property
    def _spent(self) -> int:
        return self._standings.screenings + len(self._standings.solved)

    @property
    def _open(self) -> np.ndarray:
        """Whether each place is unsolved, and may be among the leading ones."""
        is_open = self._standings.screen < self._standings.to_beat(self._effort.top)
        is_open[list(self._standings.solved)] = False
        return np.asarray(is_open)

    def _prune(self) -> None:
        """Keep the open places of each group, and put the group with the lowest bound first."""
        is_open = self._open
        groups = [replace(group, places=group.places[is_open[group.places]]) for group in self._groups]
        self._groups = [group for group in groups if len(group.places)]
        self._groups.sort(key=lambda group: self._standings.screen[group.places].min())

    def _learn(self, group: _Group, screening: Screening) -> None:
        standings = self._standings
        standings.screenings += 1
        everything = np.arange(len(standings.screen))
        cheap = len(everything) * self._search.surveyor.study.steps < _CHEAP_TO_PRICE
        self._prices.learn(screening, everything if cheap else everything[self._open])
        standings.screen = np.maximum(standings.screen, self._prices.bounds)
        standings.screen[group.places] = np.maximum(standings.screen[group.places], screening.bound)
        first = self._geography.halves(self._numbers[group.places])
        self._groups += [_Group(group.places[half], screening.use) for half in (first, ~first)]

    def _favourite(self, group: _Group) -> int:
        """The place whose converters the divided soft open point used most."""
        if group.use is None:
            return int(group.places[0])
        use = np.append(group.use, 0.0)[self._converters[group.places]]  # the last is for `NO_CONVERTER`
        return int(group.places[np.sqrt(np.abs(use)).sum(axis=(1, 2)).argmax()])

    def _task(self, group: _Group) -> Solve | Screen:
        search = self._search
        if len(group.places) == 1:
            return search.solve_task(int(group.places[0]))
        members = self._converters[group.places]
        return Screen(search.surveyor.study, search.sop, self._buses, members, search.settings.solver)

    def _branch(self, budget: float) -> None:
        while self._groups and (left := int(budget) - self._spent) > 0:
            taken = self._groups[: min(_ROUND, left)]
            del self._groups[: len(taken)]
            expected = min(len(self._groups) + 2 * len(taken), self._effort.max_solves - self._spent)
            answers = self._search.work.run([self._task(group) for group in taken], expected)
            for group, answer in zip(taken, answers, strict=True):
                if isinstance(answer, Screening):
                    self._learn(group, answer)
                else:
                    self._standings.record(int(group.places[0]), answer)
            self._prune()

    def _solve(self, places: list[int]) -> None:
        """As many of them as the budget allows."""
        left = self._effort.max_solves - self._spent
        chosen = list(dict.fromkeys(places))[:left]
        self._search.solve(chosen, expected_after=min(left, int(self._open.sum())) - len(chosen) + 1)
        self._prune()

    def _nearest_the_best(self) -> list[int]:
        """The open places, from the nearest to the best one so far."""
        places = np.flatnonzero(self._open)
        for best in self._standings.ranked[:1]:
            distances = self._geography.distances(self._numbers[best], self._numbers[places])
            return places[np.argsort(distances, kind="stable")].tolist()
        return []

    def _solve_likely_places(self) -> None:
        """Each round has the favourite of one group, each group in turn, and the places nearest the best."""
        turn = 0
        while self._groups and self._spent < self._effort.max_solves:
            self._solve([self._favourite(self._groups[turn % len(self._groups)]), *self._nearest_the_best()][:_ROUND])
            turn += 1

    def run(self) -> None:
        """A favourite from each half of the first screening is solved at once, to see how tight the relaxation is."""
        standings = self._standings
        self._branch(min(1, self._effort.max_solves - 1))
        self._solve([self._favourite(group) for group in self._groups])
        tight = standings.screen_bounds and any(each.relaxation_gap < _LOOSE_GAP for each in standings.solved.values())
        self._branch((_BRANCHING_SHARE if tight else _LOOSE_SHARE) * self._effort.max_solves)
        self._solve_likely_places()
