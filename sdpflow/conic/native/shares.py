"""Each cone's share of the normal matrix M = G Gᵀ.

A cone touches only a few rows of A. On those rows its columns of G = A K are a small dense matrix Gₖ, and its share of
M is Gₖ Gₖᵀ. Cones with about as many rows are stacked and multiplied together.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from sdpflow.conic.native.cones import Batch, Members
from sdpflow.conic.native.layout import Layout

REGULARISATION = 3e-15
"""M's diagonal is raised by this share of itself: about the rounding error that dependent rows leave as pivots."""
EMPTY_DIAGONAL = 1e-12
"""Stands in M for a row that has no entries."""

_HEIGHT_RATIO = 1.3
"""Cones are stacked together, and padded with zero rows, if their numbers of rows are within about this factor."""
_SMALL_WORK = 200_000
"""Below this many multiplications, padding cones to one height costs less than a second stack does."""
_STACK_ENTRIES = 60_000
"""A stack has at most about this many entries of G, so that its products stay in the processor's cache."""
_SYMMETRIC_PRODUCT = 24
"""NumPy hands G Gᵀ to BLAS's symmetric product unless Gᵀ is a copy. That pays only above this many rows."""
_PADDING = -1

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


class ConeRows:
    """A, cut into the dense part of each cone. Cones are numbered batch after batch."""

    def __init__(self, layout: Layout) -> None:
        A, dims = layout.A, layout.dims
        self.layout = layout
        self.batch_starts = np.cumsum([0, *(len(batch.point) for batch in layout.batches)])

        # A run is the entries of one row in one cone.
        entry_cone = np.repeat(np.arange(len(dims), dtype=np.int32), dims)[A.indices]
        starts_run = np.ones(A.nnz + 1, bool)
        starts_run[1:-1] = entry_cone[1:] != entry_cone[:-1]
        starts_run[A.indptr] = True
        bounds = np.flatnonzero(starts_run)
        run_cone = entry_cone[bounds[:-1]]
        by_cone = np.argsort(run_cone, kind="stable")

        self.cone = run_cone[by_cone].astype(np.intp)
        self.row = np.searchsorted(A.indptr, bounds[:-1], side="right")[by_cone] - 1
        """With `cone`, each pair of a cone and a row that it touches, sorted."""
        self.heights = np.bincount(self.cone, minlength=len(dims))
        """How many rows each cone touches."""
        self._first_pair = np.cumsum(self.heights) - self.heights

        self._offsets = np.append(0, np.cumsum(dims[self.cone]))
        run_offset = np.empty_like(by_cone)
        run_offset[by_cone] = self._offsets[:-1]
        run_offset -= (np.cumsum(dims) - dims)[run_cone]
        self._entries = np.zeros(self._offsets[-1])
        self._entries[np.repeat(run_offset, np.diff(bounds)) + A.indices] = A.data

    def dense(self, cones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For cones of one batch: their rows (cones, height), padded with −1, and A there (cones, height, dim)."""
        dim = self.layout.dims[cones[0]]
        local = np.arange(self.heights[cones].max())
        real = local < self.heights[cones, None]
        pairs = self._first_pair[cones, None] + local * real
        first = pairs.min()
        table = self._entries[self._offsets[first] : self._offsets[pairs.max() + 1]].reshape(-1, dim)
        A = table[pairs - first]
        A[~real] = 0.0
        return np.where(real, self.row[pairs], _PADDING), A

    def member(self, cone: int) -> tuple[Batch, slice]:
        """A cone's batch, and its place in it."""
        number = int(np.searchsorted(self.batch_starts, cone, side="right")) - 1
        place = cone - int(self.batch_starts[number])
        return self.layout.batches[number], slice(place, place + 1)


def _stacks_of(heights: np.ndarray, dim: int) -> Iterator[np.ndarray]:
    """Split cones of one batch, tallest first, into groups to be padded to one height."""
    order = np.argsort(-heights, kind="stable")
    falling = heights[order]
    start = 0
    while start < len(order):
        height = int(falling[start])
        alike = np.count_nonzero(falling[start:] * _HEIGHT_RATIO >= height)
        count = max(alike, _SMALL_WORK // (height * height * max(dim, 16)))
        count = min(count, max(_STACK_ENTRIES // (height * dim), 1))
        yield order[start : start + count]
        start += count


def _as_slice(members: np.ndarray) -> Members:
    """A slice, if the sorted members make one: it picks without a copy."""
    return slice(members[0], members[-1] + 1) if members[-1] - members[0] < len(members) else members


@cache
def _triangle(height: int) -> tuple[np.ndarray, np.ndarray]:
    """The j and the i of every i ≤ j."""
    return np.tril_indices(height)


def _unique(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, by a merge sort: these keys come in long sorted runs."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    is_first = np.ones(len(keys), bool)
    is_first[1:] = ordered[1:] != ordered[:-1]
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(is_first) - 1
    return ordered[is_first], inverse


@dataclass(frozen=True)
class _Stack:
    batch: Batch
    members: Members
    A: np.ndarray
    """(cones, height, dim)"""
    entries: np.ndarray
    """Which entries of all the stack's shares, flattened, count: one triangle, without the padding."""


class Shares:
    """The sum of the `chosen` cones' shares, as the values of a fixed list of M's entries."""

    def __init__(self, cone_rows: ConeRows, chosen: np.ndarray, keys_of: EntryKeys) -> None:
        rows = np.arange(len(cone_rows.layout.b))
        keys = [keys_of(rows, rows)]
        self._stacks = []
        starts = cone_rows.batch_starts
        for batch, start, stop in zip(cone_rows.layout.batches, starts, starts[1:], strict=False):
            heights = cone_rows.heights[start:stop]
            wanted = np.flatnonzero(chosen[start:stop] & (heights > 0))
            for group in _stacks_of(heights[wanted], batch.point.shape[1]):
                members = np.sort(wanted[group])
                touched, A = cone_rows.dense(start + members)
                count, height = touched.shape
                j, i = _triangle(height)
                later = touched[:, j]
                real = later != _PADDING
                keys.append(keys_of(touched[:, i][real], later[real]))
                entries = (np.arange(count)[:, None] * height**2 + (j * height + i))[real]
                self._stacks.append(_Stack(batch, _as_slice(members), batch.prepared(A), entries))

        self.keys, slots = _unique(np.concatenate(keys))
        """Of the entries, sorted. The whole diagonal is among them."""
        self.diagonal, *self._slots = np.split(slots, np.cumsum([len(part) for part in keys[:-1]]))
        self._values = np.empty(len(self.keys))
        self._G = Scratch()
        self._products = Scratch()

    def values(self) -> np.ndarray:
        """At the present scaling. The next call overwrites them."""
        values = self._values
        values.fill(0.0)
        for stack, slots in zip(self._stacks, self._slots, strict=True):
            count, height, dim = stack.A.shape
            G = self._G.shaped(count, height, dim)
            stack.batch.scale_rows(stack.A, stack.members, out=G)
            Gt = G.mT if height > _SYMMETRIC_PRODUCT else G.mT.copy()
            shares = np.matmul(G, Gt, out=self._products.shaped(count, height, height))
            np.add.at(values, slots, shares.take(stack.entries))
        return values
