"""The siting's rules for the branch and bound, over a long list of places.

A group of places is screened by one relaxation, which bounds the group and prices all the others. A group that may
still hold one of the leading places is cut in two, and a place that is left on its own is solved. Where the relaxation
is too loose for that to end, the budget goes on solving likely places instead.
"""

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.optimize.box import Box
from sdpflow.optimize.branch_and_bound import BranchAndBound, Budget, Node
from sdpflow.results.assumption import Assumption, each_once
from sdpflow.workflows.site.candidates import Candidate, CandidateGenerator
from sdpflow.workflows.site.pool import NO_CONVERTER, Pool, Screening, pool
from sdpflow.workflows.site.prices import PriceBounds
from sdpflow.workflows.site.search import Effort, Siting
from sdpflow.workflows.site.tasks import Screen, Solve

_ROUND = 4
"""So many tasks are taken at a time, whatever the number of processes, so that the result does not depend on it."""
_BRANCHING_SHARE = 0.8
"""If the bounds have not closed within this share of the budget, the rest is better spent on solves."""
_LOOSE_GAP = 0.03
"""Good places differ by a few per cent. A relaxation that lies further under a place's objective cannot part them."""
_LOOSE_SHARE = 0.1
"""A loose relaxation gets only this share of the budget, to point out likely places."""
_CHEAP_TO_PRICE = 20_000
"""Below so many places × steps, even the places that are ruled out get each new set of prices."""


Group = Node[np.ndarray]
"""A node's box says which places are still in its group. It finds the use of each converter in its relaxation."""


def _box_of(places: np.ndarray, count: int) -> Box:
    """Make the box of a group of places. Each of `count` places has a variable that is 1 if it is chosen. Only those of
    `places` may be."""
    ranges = np.zeros((count, 2), np.int8)
    ranges[places, 1] = 1
    return Box({("place", 0): ranges}, integers=frozenset({"place"}))


def _places_in(group: Group) -> np.ndarray:
    return np.flatnonzero(group.box.of("place")[:, 1])


def _converter_table(generator: CandidateGenerator, candidates: list[Candidate], shared: Pool) -> np.ndarray:
    """Return the numbers in the pool of each candidate's converters, as (candidates, links, converters on a link)."""
    links: dict[str, int] = {}
    entries = []
    for number, candidate in enumerate(candidates):
        on_link: dict[int, int] = {}
        for row in generator.converters(candidate):
            link = links.setdefault(row.link, len(links))
            on_link[link] = on_link.get(link, -1) + 1
            entries.append((number, link, on_link[link], shared.converter[row.bus, row.phase]))
    *index, converters = np.array(entries).T
    table = np.full([axis.max() + 1 for axis in index], NO_CONVERTER)
    table[tuple(index)] = converters
    return table


class Screener:
    """Finds the leading places of one siting, and records all that it learns in the standings."""

    def __init__(self, search: Siting, effort: Effort) -> None:
        generator = search.generator
        candidates = search.candidates
        self._search = search
        self._effort = effort
        self._geography = generator.geography
        self._standings = search.standings
        self._buses = tuple(dict.fromkeys(bus for candidate in candidates for bus in candidate.buses))
        self._numbers = np.sort([[self._geography.number[bus] for bus in each.buses] for each in candidates])
        shared = pool(generator.study, search.sop, self._buses)
        self._converters = _converter_table(generator, candidates, shared)
        self._prices = PriceBounds(shared, self._converters)
        self._standings.screen_bounds = shared.gives_bounds
        self._standings.screen_assumptions = shared.assumptions
        root = Group(_box_of(np.arange(len(candidates)), len(candidates)))
        self._tree = BranchAndBound(root, self, self._standings.pool, Budget(), batch=_ROUND)

    @property
    def _spent(self) -> int:
        return self._standings.screenings + len(self._standings.solved)

    @property
    def _open(self) -> np.ndarray:
        """Whether each place is unsolved, and may be among the leading ones."""
        is_open = self._standings.screen < self._standings.pool.cutoff
        is_open[list(self._standings.solved)] = False
        return np.asarray(is_open)

    def _propagate(self) -> None:
        """Take the places that are solved or ruled out from each open group, which raises its bound.

        The standings keep the bound of each place that leaves.
        """
        is_open = self._open
        for group in self._tree.open_nodes:
            places = _places_in(group)
            places = places[is_open[places]]
            group.box = _box_of(places, len(is_open))
            group.raise_bound(Bound(self._standings.screen[places].min(initial=np.inf)))
        self._tree.budget.spent = self._spent

    def _learn(self, group: Group, screening: Screening) -> None:
        """Raise the bounds of the places by what a group's screening has shown."""
        standings = self._standings
        standings.screenings += 1
        if not screening.rigorous:
            standings.screen_assumptions = each_once(standings.screen_assumptions, [Assumption(kind="guessed_trace")])
        everything = np.arange(len(standings.screen))
        cheap = len(everything) * self._search.generator.study.steps < _CHEAP_TO_PRICE
        self._prices.learn(screening, everything if cheap else everything[self._open])
        standings.screen = np.maximum(standings.screen, self._prices.bounds)
        places = _places_in(group)
        standings.screen[places] = np.maximum(standings.screen[places], screening.bound)
        group.found = screening.use

    def _task(self, places: np.ndarray) -> Solve | Screen:
        search = self._search
        if len(places) == 1:
            return search.solve_task(int(places[0]))
        return Screen(search.generator.study, search.sop, self._buses, self._converters[places], search.settings.solver)

    def solve(self, nodes: list[Group]) -> None:
        """Screen each group with one relaxation, and solve each place that is on its own."""
        expected = min(len(self._tree.open_nodes) + len(nodes), self._effort.max_solves - self._spent)
        answers = self._search.work.run([self._task(_places_in(group)) for group in nodes], expected)
        for group, answer in zip(nodes, answers, strict=True):
            if isinstance(answer, Screening):
                self._learn(group, answer)
            else:
                self._standings.record(int(_places_in(group)[0]), answer)
        self._propagate()

    def branch(self, node: Group) -> list[Group]:
        """Cut a group into two halves whose places lie near each other."""
        places = _places_in(node)
        first = self._geography.halves(self._numbers[places]) if len(places) > 1 else np.ones(1, bool)
        halves = [places[half] for half in (first, ~first) if half.any()]
        screen = self._standings.screen
        return [Group(_box_of(half, len(screen)), Bound(screen[half].min()), node.found) for half in halves]

    def _search_within(self, solves: float) -> list[Group]:
        """Run the branch and bound until so many solves are spent in all. Returns the open groups, the best first."""
        self._tree.budget.solves = int(solves)
        self._tree.run()
        for group in [group for group in self._tree.open_nodes if group.is_solved]:
            self._tree.branch(group)
        return self._open_groups()

    def _open_groups(self) -> list[Group]:
        return sorted(self._tree.open_nodes, key=lambda group: group.bound.value)

    def _favourite(self, group: Group) -> int:
        """The place whose converters the divided soft open point used most."""
        places = _places_in(group)
        if group.found is None:
            return int(places[0])
        use = np.append(group.found, 0.0)[self._converters[places]]  # the last is for `NO_CONVERTER`
        return int(places[np.sqrt(np.abs(use)).sum(axis=(1, 2)).argmax()])

    def _solve_places(self, places: list[int]) -> None:
        """Solve as many of them as the budget allows."""
        left = self._effort.max_solves - self._spent
        chosen = list(dict.fromkeys(places))[:left]
        self._search.solve(chosen, expected_after=min(left, int(self._open.sum())) - len(chosen) + 1)
        self._propagate()

    def _nearest_the_best(self, places: np.ndarray) -> list[int]:
        """Sort some places by their distance from the best one so far."""
        for best in self._standings.ranked[:1]:
            distances = self._geography.distances(self._numbers[best], self._numbers[places])
            return places[np.argsort(distances, kind="stable")].tolist()
        return []

    def _solve_likely_places(self) -> None:
        """Solve the places that are likely to lead. Each round has the favourite of one group, each group in turn, and
        the places nearest the best."""
        turn = 0
        while (groups := self._open_groups()) and self._spent < self._effort.max_solves:
            near = self._nearest_the_best(np.flatnonzero(self._open))
            self._solve_places([self._favourite(groups[turn % len(groups)]), *near][:_ROUND])
            turn += 1

    def _solve_the_rest(self) -> None:
        """Spend what is left on the places that the screening passed over, since other positions may suit them.

        Half of each round has the best estimates, and the other half lies nearest the best place.
        """
        standings = self._standings
        while self._spent < self._effort.max_solves and len(standings.solved) < len(standings.screen):
            unsolved = np.setdiff1d(np.arange(len(standings.screen)), list(standings.solved))
            by_estimate = unsolved[np.argsort(standings.screen[unsolved], kind="stable")].tolist()
            likely = [*by_estimate[: _ROUND // 2], *self._nearest_the_best(unsolved), *by_estimate]
            self._solve_places(list(dict.fromkeys(likely))[:_ROUND])

    def run(self) -> None:
        """Search the places by branch and bound. A favourite from each half of the first screening is solved at once,
        to see how tight the relaxation is."""
        standings = self._standings
        halves = self._search_within(min(1, self._effort.max_solves - 1))
        self._solve_places([self._favourite(group) for group in halves])
        tight = standings.screen_bounds and any(each.relaxation_gap < _LOOSE_GAP for each in standings.solved.values())
        self._search_within((_BRANCHING_SHARE if tight else _LOOSE_SHARE) * self._effort.max_solves)
        self._solve_likely_places()
        if self._search.has_free_positions:
            self._solve_the_rest()
