"""Each cone's share of the normal matrix M = G Gᵀ.

A cone touches only a few rows of A. On those rows its columns of G = A K are a small dense matrix Gₖ, and its share of
M is Gₖ Gₖᵀ. Cones with about as many rows are stacked and multiplied together.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise

import numpy as np

from sdpflow.conic.native.cone_rows import PADDING, ConeRows
from sdpflow.conic.native.reuse import FactorKind, SharePlan, Stack

REGULARISATION = 3e-15
"""M's diagonal is raised by this share of itself: about the rounding error that dependent rows leave as pivots."""
EMPTY_DIAGONAL = 1e-12
"""This stands on M's diagonal for a row that has no entries."""

_HEIGHT_RATIO = 1.3
"""Cones are stacked together, and padded with zero rows, if their numbers of rows are within about this factor."""
_SMALL_WORK = 200_000
"""Below this many multiplications, padding cones to one height costs less than a second stack does."""
_PER_ENTRY = 16
"""To handle one entry of a share costs about as much as this many multiplications."""
_STACK_ENTRIES = 60_000
"""A stack has at most about this many entries of G, so that its products stay in the processor's cache."""
_SYMMETRIC_PRODUCT = 24
"""NumPy hands G Gᵀ to BLAS's symmetric product unless Gᵀ is a copy. That pays only above this many rows."""
_LARGE_PROGRAM = 50_000
"""From this many pairs of a cone and a row, memory matters more than a little time."""

EntryKeys = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Gives each entry (i, j) of M, with i ≤ j, a distinct number that is not negative."""


class Scratch:
    """Memory to use again and again. Large new arrays cost more in page faults than the arithmetic on them does."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def shaped(self, *shape: int) -> np.ndarray:
        size = math.prod(shape)
        if size > len(self._memory):
            self._memory = np.empty(size)
        return self._memory[:size].reshape(shape)


def _alike(heights: np.ndarray, dim: int) -> Iterator[np.ndarray]:
    """Split cones of one batch, tallest first, into groups to be padded to one height."""
    order = np.argsort(-heights, kind="stable")
    falling = heights[order]
    start = 0
    while start < len(order):
        height = int(falling[start])
        alike = int(np.count_nonzero(falling[start:] * _HEIGHT_RATIO >= height))
        count = max(alike, _SMALL_WORK // (height * height * max(dim, _PER_ENTRY)))
        count = min(count, max(_STACK_ENTRIES // (height * dim), 1))
        yield order[start : start + count]
        start += count


@cache
def _triangle(height: int) -> tuple[np.ndarray, np.ndarray]:
    """The j and the i of every i ≤ j."""
    return np.tril_indices(height)


def _distinct(keys: np.ndarray) -> np.ndarray:
    """The distinct keys, found by a merge sort in place, since they come in long sorted runs."""
    keys.sort(kind="stable")
    is_first = np.ones(len(keys), bool)
    is_first[1:] = keys[1:] != keys[:-1]
    return keys[is_first]


def _groups(cone_rows: ConeRows, chosen: np.ndarray) -> Iterator[np.ndarray]:
    """The chosen cones that touch any row, stack by stack."""
    for start, stop in pairwise(cone_rows.batch_starts):
        wanted = start + np.flatnonzero(chosen[start:stop] & (cone_rows.heights[start:stop] > 0))
        for group in _alike(cone_rows.heights[wanted], cone_rows.layout.dims[start]):
            yield np.sort(wanted[group])


def _entries(rows: np.ndarray, keys_of: EntryKeys) -> tuple[np.ndarray, np.ndarray]:
    """`Stack.entries` for cones with these rows, (cones, height), and the key of each."""
    count, height = rows.shape
    j, i = _triangle(height)
    real = rows[:, j] != PADDING
    entries = np.arange(count)[:, None] * height**2 + (j * height + i)
    return entries[real], keys_of(rows[:, i][real], rows[:, j][real])


def _plan(cone_rows: ConeRows, chosen: np.ndarray, keys_of: EntryKeys) -> SharePlan:
    """Stack the chosen cones, and find where their shares go in M. That depends on the pattern alone."""
    # NumPy widens a narrow index at every use, so only a large program saves its memory that way.
    index_type = np.int32 if len(cone_rows.row) > _LARGE_PROGRAM else np.intp
    groups = []
    for cones in _groups(cone_rows, chosen):
        entries, keys = _entries(cone_rows.rows(cones), keys_of)
        groups.append((cones, entries.astype(index_type), keys))
    rows = np.arange(len(cone_rows.layout.b))
    diagonal = keys_of(rows, rows)
    distinct = _distinct(np.concatenate([diagonal, *(keys for _, _, keys in groups)]))
    stacks = [Stack(cones, entries, distinct.searchsorted(keys).astype(index_type)) for cones, entries, keys in groups]
    return SharePlan(distinct, distinct.searchsorted(diagonal), stacks)


class Shares:
    """The sum of the `chosen` cones' shares, as the values of a fixed list of M's entries.

    `keys` are those entries', sorted. All of M's diagonal is among them, at the positions `diagonal`. A plan is kept
    for the next program under `kind`, which settles the choice of cones and of keys.
    """

    def __init__(self, cone_rows: ConeRows, chosen: np.ndarray, keys_of: EntryKeys, kind: FactorKind) -> None:
        plans = cone_rows.cache.plans
        if kind not in plans:
            plans[kind] = _plan(cone_rows, chosen, keys_of)
        self.keys = plans[kind].keys
        self.diagonal = plans[kind].diagonal
        self._stacks = []
        for stack in plans[kind].stacks:
            batch, members = cone_rows.members(stack.cones)
            self._stacks.append((stack, batch, members, batch.prepared(cone_rows.dense(stack.cones))))
        self._values = np.empty(len(self.keys))
        self._G = Scratch()
        self._products = Scratch()

    def values(self) -> np.ndarray:
        """The sum's values at the present scaling. The next call overwrites them."""
        self._values.fill(0.0)
        for stack, batch, members, A in self._stacks:
            count, height, dim = A.shape
            G = self._G.shaped(count, height, dim)
            batch.scale_rows(A, members, out=G)
            Gt = G.mT if height > _SYMMETRIC_PRODUCT else G.mT.copy()
            shares = np.matmul(G, Gt, out=self._products.shaped(count, height, height))
            np.add.at(self._values, stack.slots, shares.take(stack.entries))
        return self._values
