"""The order in which to eliminate the rows of the normal matrix, in dense groups called fronts.

Each cone makes a clique of the rows that it touches. To eliminate a row, all its cliques are joined into a front; the
rows that lie in no other clique are its pivots, and the rest stay as a new clique. Joins that add least are made first.
On a feeder that works inwards from the leaves, with one front for each block and no fill.
"""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain, count, pairwise

import numpy as np
import scipy.sparse as sp

_MINOR = 8
"""A cone with at most this many rows, such as a slack, is counted as part of a larger neighbour."""
_CROWDED = 12
"""A row in more cliques than this, such as a ceiling on the whole cost, waits until most of them have been joined."""

# The time that a front takes, in units of one multiplication in a large matrix product.
_PER_FRONT = 1_000_000
_PER_ENTRY = 30
_PER_ENTRY_PASSED_ON = 100
_PER_FACTOR_MULTIPLICATION = 2


@dataclass(frozen=True)
class Ordering:
    rank: np.ndarray
    """When each row is eliminated. Below, rows are named by their ranks."""
    starts: np.ndarray
    """Front k has the pivots from `starts[k]` to `starts[k + 1]`. It comes after the fronts that pass rows to it."""
    boundaries: list[np.ndarray]
    """The other rows of each front, sorted. It passes them on to the front that eliminates the first of them."""


@dataclass
class _Front:
    """One front of the factorisation. Its rows are named by their bundles."""

    pivots: list[int]
    boundary: set[int]
    pivot_rows: int
    boundary_rows: int
    columns: int
    """The number of columns of G from the cones that are multiplied out over the whole front."""
    children: list["_Front"] = field(default_factory=list)

    def time(self, more_pivots: int = 0, more_columns: int = 0) -> float:
        """Estimate the time to factorise this front, if it had more pivots and columns."""
        passed_on = self.boundary_rows
        size = self.pivot_rows + more_pivots + passed_on
        return (
            _PER_FRONT
            + (self.columns + more_columns + _PER_ENTRY) * size**2
            + _PER_FACTOR_MULTIPLICATION * (size**3 - passed_on**3) / 3
            + _PER_ENTRY_PASSED_ON * passed_on**2
        )

    def adopt(self, child: "_Front") -> None:
        """Take over the child's pivots if one larger front is quicker than two."""
        if self.time(child.pivot_rows, child.columns) > self.time() + child.time():
            self.children.append(child)
            return
        self.pivots = child.pivots + self.pivots
        self.pivot_rows += child.pivot_rows
        self.columns += child.columns
        self.children += child.children


def _hosts(cone: np.ndarray, row: np.ndarray, heights: np.ndarray, row_count: int) -> np.ndarray:
    """For each cone, the one whose clique it counts in: itself, or for a minor cone its tallest neighbour."""
    numbers = np.arange(len(heights))
    by_height = heights * len(heights) + numbers  # the largest of these numbers names the tallest cone
    tallest_in_row = np.zeros(row_count, np.intp)
    np.maximum.at(tallest_in_row, row, by_height[cone])
    tallest_in_row[np.bincount(row, minlength=row_count) > _CROWDED] = 0
    tallest = by_height.copy()
    np.maximum.at(tallest, cone, tallest_in_row[row])
    return np.where(heights <= _MINOR, tallest % len(heights), numbers)


def _bundles(incidence: sp.csr_array) -> tuple[np.ndarray, list[set[int]]]:
    """Rows that lie in the same cliques are eliminated together. Returns each row's bundle, and each one's cliques."""
    indices = incidence.indices.tolist()
    bounds = incidence.indptr.tolist()
    numbers: dict[tuple[int, ...], int] = {}
    bundle = [
        numbers.setdefault(tuple(indices[start:stop]) or (-1 - row,), len(numbers))  # an empty row is on its own
        for row, (start, stop) in enumerate(pairwise(bounds))
    ]
    return np.array(bundle, np.intp), [set(cliques) for cliques in numbers]


class _Elimination:
    """Joins cliques until none is left. `columns` is each first clique's part of `_Front.columns`."""

    def __init__(self, cliques_of: list[set[int]], weights: list[int], columns: list[int], waits: list[bool]) -> None:
        self._waits = waits
        self._cliques_of = cliques_of
        self._weights = weights
        self._columns = dict(enumerate(columns))
        self._members: dict[int, set[int]] = {}
        for bundle, cliques in enumerate(cliques_of):
            for clique in cliques:
                self._members.setdefault(clique, set()).add(bundle)
        self._sizes = {clique: self._rows(members) for clique, members in self._members.items()}
        self._left_by: dict[int, _Front] = {}
        self._new_numbers = count(len(columns))

    def _rows(self, bundles: Iterable[int]) -> int:
        return sum(map(self._weights.__getitem__, bundles))

    def _joined(self, cliques: set[int]) -> set[int]:
        return set().union(*(self._members[clique] for clique in cliques))

    def _fill(self, bundle: int) -> float:
        """About how many entries the bundle's front has beyond those of its largest clique."""
        cliques = self._cliques_of[bundle]
        if len(cliques) > _CROWDED:
            return np.inf
        return self._rows(self._joined(cliques)) ** 2 - max(self._sizes[clique] for clique in cliques) ** 2

    def _eliminate(self, bundle: int) -> _Front:
        cliques = set(self._cliques_of[bundle])
        joined = self._joined(cliques)
        for member in joined:
            self._cliques_of[member] -= cliques
        pivots = sorted(member for member in joined if not self._cliques_of[member])
        boundary = joined.difference(pivots)
        columns = sum(self._columns.get(clique, 0) for clique in cliques)
        front = _Front(pivots, boundary, self._rows(pivots), self._rows(boundary), columns)
        children = [self._left_by.pop(clique) for clique in sorted(cliques) if clique in self._left_by]
        for child in sorted(children, key=lambda child: -child.boundary_rows):
            front.adopt(child)

        left = next(self._new_numbers)
        self._members[left] = boundary
        self._sizes[left] = front.boundary_rows
        self._left_by[left] = front
        for member in boundary:
            self._cliques_of[member].add(left)
        return front

    def roots(self) -> list[_Front]:
        """Eliminate everything, and return the fronts that pass nothing on."""
        fills = [self._fill(bundle) for bundle in range(len(self._weights))]
        queue = [(self._waits[bundle], fill, bundle) for bundle, fill in enumerate(fills)]
        heapq.heapify(queue)
        while queue:
            _, fill, bundle = heapq.heappop(queue)
            if fill != fills[bundle] or not self._cliques_of[bundle]:  # outdated, or already eliminated
                continue
            for member in self._eliminate(bundle).boundary:
                fills[member] = self._fill(member)
                heapq.heappush(queue, (self._waits[member], fills[member], member))
        return list(self._left_by.values())


def _children_first(roots: list[_Front]) -> list[_Front]:
    """List the fronts depth first, so that few wait for their parent at any time."""
    fronts = []
    waiting = list(roots)
    while waiting:
        fronts.append(waiting.pop())
        waiting += fronts[-1].children
    return fronts[::-1]


def order_rows(cone: np.ndarray, row: np.ndarray, is_linking: np.ndarray, columns: np.ndarray) -> Ordering:
    """Order the rows for elimination, given that cone `cone[i]` touches row `row[i]`.

    `columns` is each cone's dimension if its front multiplies it out, or 0. The rows that are linking wait for
    the others.
    """
    row_count = len(is_linking)
    heights = np.bincount(cone, minlength=len(columns))
    host = _hosts(cone, row, heights, row_count)
    linking = heights[cone] > 1  # a cone with one row adds only to the diagonal
    incidence = sp.csr_array((np.ones(linking.sum()), (row[linking], host[cone[linking]])), (row_count, len(columns)))
    bundle, cliques_of = _bundles(incidence)
    weights = np.bincount(bundle)
    waits = np.bincount(bundle, is_linking) == weights
    fronts = _children_first(_Elimination(cliques_of, weights.tolist(), columns.tolist(), waits.tolist()).roots())

    sequence = np.array([pivot for front in fronts for pivot in front.pivots], np.intp)
    first_rank = np.empty_like(sequence)
    first_rank[sequence] = np.cumsum(weights[sequence]) - weights[sequence]
    rank = np.empty(row_count, np.intp)
    rank[np.argsort(first_rank[bundle], kind="stable")] = np.arange(row_count)

    ranks = [range(first, first + weight) for first, weight in zip(first_rank.tolist(), weights.tolist(), strict=True)]
    boundaries = [np.array(sorted(chain.from_iterable(ranks[b] for b in front.boundary)), np.intp) for front in fronts]
    return Ordering(rank, np.cumsum([0, *(front.pivot_rows for front in fronts)]), boundaries)
