"""The constraint matrix A, cut into the small dense part of each cone."""

import numpy as np

from sdpflow.conic.native.cones import Batch, Members
from sdpflow.conic.native.layout import Layout
from sdpflow.conic.native.reuse import pattern_cache

PADDING = -1


def _runs(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The bounds in A's data of each run of entries of one row in one cone, and each run's cone."""
    A, dims = layout.A, layout.dims
    entry_cone = np.repeat(np.arange(len(dims), dtype=np.int32), dims)[A.indices]
    starts_run = np.ones(A.nnz + 1, bool)
    starts_run[1:-1] = entry_cone[1:] != entry_cone[:-1]
    starts_run[A.indptr] = True
    bounds = np.flatnonzero(starts_run)
    return bounds, entry_cone[bounds[:-1]]


class ConeRows:
    """The rows of A that each cone touches.

    Cones are numbered batch after batch. Methods take sorted cones of one batch, and pad them to one height.
    """

    def __init__(self, layout: Layout, batches: list[Batch]) -> None:
        A, dims = layout.A, layout.dims
        self.layout = layout
        self._batches = batches
        self.batch_starts = np.cumsum([0, *(group.count for group in layout.groups)])

        bounds, run_cone = _runs(layout)
        by_cone = np.argsort(run_cone, kind="stable")
        self.cone = run_cone[by_cone].astype(np.intp)
        self.row = np.searchsorted(A.indptr, bounds[:-1], side="right")[by_cone] - 1
        """With `cone`, each pair of a cone and a row that it touches, sorted."""
        self.heights = np.bincount(self.cone, minlength=len(dims))
        """How many rows each cone touches."""
        self._first_pair = np.cumsum(self.heights) - self.heights
        self.cache = pattern_cache(self.cone, self.row, dims, self.batch_starts, np.array(A.shape), layout.is_linking)

        # Each pair's dense row of A, one after another.
        self._offsets = np.append(0, np.cumsum(dims[self.cone]))
        run_offset = np.empty_like(by_cone)
        run_offset[by_cone] = self._offsets[:-1]
        first_column = np.cumsum(dims) - dims
        self._entries = np.zeros(self._offsets[-1])
        self._entries[np.repeat(run_offset - first_column[run_cone], np.diff(bounds)) + A.indices] = A.data

    def _pairs(self, cones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cone's pairs with a row, padded with its first, and which of them are real."""
        local = np.arange(self.heights[cones].max())
        real = local < self.heights[cones, None]
        return self._first_pair[cones, None] + local * real, real

    def rows(self, cones: np.ndarray) -> np.ndarray:
        """The rows that each cone touches, rising, and then `PADDING`."""
        pairs, real = self._pairs(cones)
        return np.where(real, self.row[pairs], PADDING)

    def dense(self, cones: np.ndarray) -> np.ndarray:
        """Each cone's dense part of A, on the rows that it touches and then zeros."""
        pairs, real = self._pairs(cones)
        first = pairs[0, 0]
        entries = self._entries[self._offsets[first] : self._offsets[pairs[-1].max() + 1]]
        A = entries.reshape(-1, self.layout.dims[cones[0]])[pairs - first]
        A[~real] = 0.0
        return A

    def members(self, cones: np.ndarray) -> tuple[Batch, Members]:
        """The cones' batch, and their places in it: as a slice if they make one, which picks without a copy."""
        number = int(np.searchsorted(self.batch_starts, cones[0], side="right")) - 1
        places = cones - self.batch_starts[number]
        consecutive = places[-1] - places[0] < len(places)
        return self._batches[number], slice(places[0], places[-1] + 1) if consecutive else places
