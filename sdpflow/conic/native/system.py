"""The normal equations `G Gᵀ dy = r`, where `G = A K` is the constraint matrix in the scaled space.

Each cone touches a few rows, so its columns of G are one small dense matrix and its share of G Gᵀ is another. Cones
with about as many rows are stacked and multiplied together; the shares are summed into a fixed sparse pattern, which
QDLDL orders once and refactorises at each iteration.
"""

from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp

from sdpflow.conic.native.cones import Batch, Free
from sdpflow.conic.native.layout import Layout

_REGULARISATION = 3e-15
_MAX_REFINEMENTS = 8
_SMALL_WORK = 100_000
"""Below this many multiplications, padding a batch to one height costs less than splitting it."""


@dataclass(frozen=True)
class _Stack:
    batch: Batch
    members: np.ndarray | slice
    A: np.ndarray
    """(count, height, dim), padded with zero rows."""
    G: np.ndarray
    shares: np.ndarray


class NormalEquations:
    def __init__(self, layout: Layout) -> None:
        m, n = layout.A.shape
        entries = layout.A.tocoo()
        plans = []
        for batch, span in zip(layout.batches, layout.spans, strict=True):
            inside = (entries.col >= span.start) & (entries.col < span.stop)
            count, dim = batch.point.shape
            cone, column = np.divmod(entries.col[inside] - span.start, dim)
            for members, rows, A in _dense_blocks(
                cone, entries.row[inside], column, entries.data[inside], count, dim, m
            ):
                plans.append((batch, members, rows, A, span.start + members[:, None] * dim + np.arange(dim)))

        # G is kept as one sparse matrix whose data are the dense blocks; padding rows (−1) point at row 0 with zeros.
        self._local_rows = np.maximum(np.concatenate([rows.ravel() for _, _, rows, _, _ in plans]), 0)
        columns = [np.broadcast_to(cols[:, None, :], A.shape).ravel() for _, _, _, A, cols in plans]
        lengths = np.concatenate([np.full(rows.size, A.shape[2]) for _, _, rows, A, _ in plans])
        starts = np.concatenate([[0], np.cumsum(lengths)])
        self._G = sp.csr_array(
            (np.zeros(starts[-1]), np.concatenate(columns).astype(np.int32), starts.astype(np.int32)), (len(lengths), n)
        )
        self._Gt = self._G.T
        self._shares = np.zeros(sum(rows.size * rows.shape[1] for _, _, rows, _, _ in plans))
        self._stacks = []
        keys, sources = [np.arange(m) * (m + 1)], []
        g_at = share_at = 0
        for batch, members, rows, A, _ in plans:
            count, height = rows.shape
            G = self._G.data[g_at : g_at + A.size].reshape(A.shape)
            shares = self._shares[share_at : share_at + count * height**2].reshape(count, height, height)
            self._stacks.append(_Stack(batch, members if count < len(batch.point) else slice(None), A, G, shares))
            j, i = np.nonzero(np.tri(height, dtype=bool))
            real = rows[:, j] >= 0
            keys.append((rows[:, j] * m + rows[:, i])[real])
            sources.append((share_at + np.arange(count)[:, None] * height**2 + i * height + j)[real])
            g_at, share_at = g_at + A.size, share_at + shares.size
        pattern, slots = _unique(np.concatenate(keys))
        self._diagonal, self._slots, self._sources = slots[:m], slots[m:], np.concatenate(sources)
        pointers = np.searchsorted(pattern, np.arange(m + 1) * m)
        self._matrix = sp.csc_matrix((np.zeros(len(pattern)), pattern % m, pointers), shape=(m, m))
        self._factor: qdldl.Solver | None = None
        self._m = m
        pairs = zip(layout.batches, layout.spans, strict=True)
        self._free = next((span for batch, span in pairs if isinstance(batch, Free)), None)

    def factorise(self) -> None:
        for stack in self._stacks:
            np.matmul(stack.A, stack.batch.K[stack.members], out=stack.G)
            np.matmul(stack.G, stack.G.mT.copy(), out=stack.shares)  # the copy takes a faster BLAS path
        data = np.bincount(self._slots, self._shares[self._sources], len(self._matrix.data)).astype(float, copy=False)
        diagonal = data[self._diagonal]
        data[self._diagonal] = np.where(diagonal > 0, diagonal * (1 + _REGULARISATION), 1e-12)
        self._matrix.data = data
        if self._factor is None:
            self._factor = qdldl.Solver(self._matrix, upper=True)
        else:
            self._factor.update(self._matrix, upper=True)

    def times(self, dx: np.ndarray) -> np.ndarray:
        return np.bincount(self._local_rows, self._G @ dx, self._m)

    def transposed(self, dy: np.ndarray) -> np.ndarray:
        return self._Gt @ dy[self._local_rows]

    def solve(self, right: np.ndarray) -> np.ndarray:
        assert self._factor is not None
        return np.asarray(self._factor.solve(right))

    def refine(self, p: np.ndarray, h: np.ndarray, dy: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """From a rough dy, find `dx = h + Gᵀ dy` with `G dx = p`; for free variables, `0 = h + Gᵀ dy`.

        The residual is measured with G itself, which is far better conditioned than G Gᵀ.
        """
        dx = h + self.transposed(dy)
        drift, size = np.zeros_like(h), np.inf
        if self._free:
            drift[self._free] = dx[self._free]
        for _ in range(_MAX_REFINEMENTS if np.isfinite(accuracy) else 0):
            residual = p - self.times(dx + drift if self._free else dx)
            previous, size = size, float(np.abs(residual).max(initial=0.0))
            if size <= accuracy or size > 0.5 * previous:
                break
            correction = self.solve(residual)
            change = self.transposed(correction)
            if self._free:
                change += drift
                drift[self._free] = change[self._free]
            dx, dy = dx + change, dy + correction
        return dx, dy


def _unique(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, by a merge sort: these keys come in long sorted runs."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    first = np.ones(len(keys), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(first) - 1
    return ordered[first], inverse


def _dense_blocks(
    cone: np.ndarray, row: np.ndarray, column: np.ndarray, data: np.ndarray, count: int, dim: int, m: int
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Group a batch by how many rows each cone touches: (cones, their rows, their entries of A) for each group."""
    keys = cone.astype(np.int64) * m + row
    new_run = np.ones(len(keys), bool)
    new_run[1:] = keys[1:] != keys[:-1]
    touched, run = _unique(keys[new_run])
    owner, rows = np.divmod(touched, m)
    heights = np.bincount(owner, minlength=count)
    table = np.zeros((len(touched) + 1, dim))
    table[run[np.cumsum(new_run) - 1], column] = data
    first, rows = np.cumsum(heights) - heights, np.append(rows, -1)
    sizes = np.floor(np.log(np.maximum(heights, 4)) / np.log(1.5))
    if count * heights.max() ** 2 * dim < _SMALL_WORK:
        sizes[:] = 0
    blocks = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        local = np.arange(max(heights[members].max(), 1))
        index = np.where(local < heights[members, None], first[members, None] + local, -1)
        blocks.append((members, rows[index], table[index]))
    return blocks
