"""Branch and bound over the places at one rating.

A group of places is screened by one relaxation, which bounds the group and prices all the others. A group that may
still hold one of the leading places is cut in two, and a place that is left on its own is solved.
"""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.analysis.run import RunSettings
from sdpflow.analysis.site.candidates import Candidate, Surveyor, placed
from sdpflow.analysis.site.pool import NO_CONVERTER, Pool, Screening, pool
from sdpflow.analysis.site.prices import PriceBounds
from sdpflow.analysis.site.standings import Standings
from sdpflow.analysis.site.tasks import Screen, Solve, Worklist
from sdpflow.network.device_specs import Sop

SHORT_LIST = 20
"""So many places are all solved: screening them would take about as long."""
_ROUND = 4
"""Groups taken at a time. It does not follow the number of processes, so that neither does the result."""
_SCREENING_SHARE = 2 / 3
"""Of the budget. If the bounds have not closed by then they are weak, and the rest is better spent on solves."""
_CHEAP_TO_PRICE = 20_000
"""With fewer places × steps than this, even those that are ruled out get each new set of prices."""


@dataclass(frozen=True)
class Effort:
    top: int
    """How many leading places to find."""
    max_solves: int
    exhaustive: bool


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


class Search:
    def __init__(
        self,
        surveyor: Surveyor,
        sop: Sop,
        candidates: list[Candidate],
        settings: RunSettings,
        work: Worklist,
        baseline: float | None,
    ) -> None:
        """`sop` has the rating of this search."""
        self.sop = sop
        self.candidates = candidates
        self.standings = Standings(len(candidates), surveyor.study.settings.options.gap_tolerance, baseline)
        self._surveyor = surveyor
        self._settings = settings
        self._work = work

    def solve_task(self, place: int, proof_solves: int | None) -> Solve:
        """Reading a bound from the relaxation is free, so it is done even where no proof is wanted."""
        settings = replace(self._settings, prove=True) if proof_solves == 0 else self._settings
        return Solve(self._surveyor.study, placed(self.sop, self.candidates[place]), settings, proof_solves)

    def solve(self, places: list[int], proof_solves: int = 0) -> None:
        answers = self._work.run([self.solve_task(place, proof_solves) for place in places])
        for place, solved in zip(places, answers, strict=True):
            self.standings.record(place, solved)

    def run(self, effort: Effort) -> None:
        count = len(self.candidates)
        if effort.exhaustive or count <= max(SHORT_LIST, effort.top):
            self.solve(list(range(count)))
        else:
            _Screened(self, self._surveyor, self._settings.solver, effort).run(self._work)
        if self._settings.prove and self._surveyor.study.settings.options.proof_solves != 0:
            self._prove_rivals_worse(effort.max_solves)

    def _prove_rivals_worse(self, most: int) -> None:
        """One solve of the joint relaxation for each rival to the first place, if that could settle the matter."""
        tried: set[int] = set()
        while rivals := sorted(set(self.standings.rivals().tolist()) - tried):
            if len(tried) + len(rivals) > most or not self.standings.solved.keys() >= set(rivals):
                return
            self.solve(rivals, proof_solves=1)
            tried.update(rivals)


class _Screened:
    """The search of a long list."""

    def __init__(self, search: Search, surveyor: Surveyor, solver: str, effort: Effort) -> None:
        self._search = search
        self._surveyor = surveyor
        self._solver = solver
        self._effort = effort
        self._standings = search.standings
        candidates = search.candidates
        self._buses = tuple(dict.fromkeys(bus for candidate in candidates for bus in candidate.buses))
        self._numbers = np.sort([[surveyor.geography.number[bus] for bus in each.buses] for each in candidates])
        shared = pool(surveyor.study, search.sop, self._buses)
        self._converters = _converter_table(surveyor, candidates, shared)
        self._prices = PriceBounds(shared, self._converters)
        self._standings.screen_bounds = shared.gives_bounds
        self._standings.screen_domain = shared.assumptions
        self._groups = [_Group(np.arange(len(candidates)))]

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
        cheap = len(everything) * self._surveyor.study.steps < _CHEAP_TO_PRICE
        self._prices.learn(screening, everything if cheap else everything[self._open])
        standings.screen = np.maximum(standings.screen, self._prices.bounds)
        standings.screen[group.places] = np.maximum(standings.screen[group.places], screening.bound)
        first = self._surveyor.geography.halves(self._numbers[group.places])
        self._groups += [_Group(group.places[half], screening.use) for half in (first, ~first)]

    def _favourite(self, group: _Group) -> int:
        """The place whose converters the divided soft open point used most."""
        if group.use is None:
            return int(group.places[0])
        use = np.append(group.use, 0.0)[self._converters[group.places]]  # the last is for `NO_CONVERTER`
        return int(group.places[np.sqrt(np.abs(use)).sum(axis=(1, 2)).argmax()])

    def _task(self, group: _Group) -> Solve | Screen:
        if len(group.places) == 1:
            return self._search.solve_task(int(group.places[0]), 0)
        return Screen(self._surveyor.study, self._search.sop, self._buses, self._converters[group.places], self._solver)

    def _branch(self, work: Worklist, budget: int) -> None:
        standings = self._standings
        while self._groups and (left := budget - standings.screenings - len(standings.solved)) > 0:
            taken = self._groups[: min(_ROUND, left)]
            del self._groups[: len(taken)]
            expected = min(len(self._groups) + 2 * len(taken), self._effort.max_solves)
            for group, answer in zip(taken, work.run([self._task(group) for group in taken], expected), strict=True):
                if isinstance(answer, Screening):
                    self._learn(group, answer)
                else:
                    standings.record(int(group.places[0]), answer)
            self._prune()

    def _solve_favourites(self) -> None:
        """One from each group in turn, the most promising group first."""
        standings = self._standings
        while self._groups and (left := self._effort.max_solves - standings.screenings - len(standings.solved)) > 0:
            self._search.solve([self._favourite(group) for group in self._groups[:left]])
            self._prune()

    def run(self, work: Worklist) -> None:
        self._branch(work, int(_SCREENING_SHARE * self._effort.max_solves))
        self._solve_favourites()
