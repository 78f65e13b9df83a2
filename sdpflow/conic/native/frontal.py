"""The normal matrix factorised in dense fronts along the tree, by LAPACK: the faster way for large blocks.

A front's matrix F is the sum of its cones' shares and of what its children pass on. With its pivots first,

    F = [F₁₁ ·; F₂₁ F₂₂],    L Lᵀ = F₁₁,    B = F₂₁ L⁻ᵀ,    and it passes on  F₂₂ − B Bᵀ.

Matrices are in Fortran order, and only their lower triangles are used.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from sdpflow.conic.native.cone_rows import ConeRows
from sdpflow.conic.native.cones import Batch, Members
from sdpflow.conic.native.ordering import Ordering, order_rows
from sdpflow.conic.native.shares import EMPTY_DIAGONAL, REGULARISATION, Scratch, Shares

_TALL = 40
"""A cone with this many rows is multiplied straight into its front. Smaller ones are stacked, and then scattered."""
_SHIFTS = (REGULARISATION, 3e-14, 1e-12, 1e-10, 1e-7, 1e-3)
"""When rounding makes a pivot negative, the front is tried again with its diagonal raised by the next such share."""


@dataclass(slots=True)
class _Front:
    pivots: slice
    boundary: np.ndarray
    rows: np.ndarray
    """The front's rows: its pivots, and then its boundary."""
    entries: slice
    """Its part of the small cones' values, and their flat `places` in F."""
    places: np.ndarray
    tall: list[tuple[Batch, Members, np.ndarray]] = field(default_factory=list)
    """Each tall cone's batch, its place there, and its A over all the front's rows."""
    children: list[tuple[int, np.ndarray]] = field(default_factory=list)
    """Each child's number, and where its boundary lies among the front's rows."""
    L: np.ndarray = field(init=False)
    B: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        pivots = len(self.rows) - len(self.boundary)
        self.L = np.empty((pivots, pivots), order="F")
        self.B = np.empty((len(self.boundary), pivots), order="F")


class _Places:
    """Numbers the entries of all the fronts' matrices, one front after another."""

    def __init__(self, ordering: Ordering) -> None:
        self._rank = ordering.rank
        starts = ordering.starts
        self.rows = [
            np.concatenate([np.arange(start, stop), boundary])
            for start, stop, boundary in zip(starts, starts[1:], ordering.boundaries, strict=False)
        ]
        self.front_of = np.repeat(np.arange(len(self.rows)), np.diff(starts))
        """The front that eliminates each row."""
        self._sizes = np.array([len(rows) for rows in self.rows])
        self.offsets = np.append(0, np.cumsum(self._sizes**2))
        self._starts = starts
        self._first_row = np.cumsum(self._sizes) - self._sizes
        self._row_keys = np.concatenate([k * len(self._rank) + rows for k, rows in enumerate(self.rows)])

    def __call__(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The number of entry (i, j) of the normal matrix, in the front that eliminates the earlier of the two rows."""
        earlier = np.minimum(self._rank[i], self._rank[j])
        later = np.maximum(self._rank[i], self._rank[j])
        front = self.front_of[earlier]
        row = np.searchsorted(self._row_keys, front * len(self._rank) + later) - self._first_row[front]
        column = earlier - self._starts[front]
        return self.offsets[front] + column * self._sizes[front] + row


def _cholesky(F11: np.ndarray, diagonal: np.ndarray, L: np.ndarray) -> None:
    """Write the Cholesky factor L.

    `diagonal` is that of the normal matrix before any elimination, and sets the size of the rounding.
    """
    for shift in _SHIFTS:
        L[:] = F11
        L.ravel("F")[:: len(L) + 1] += shift * diagonal
        _, failed_at = dpotrf(L, lower=1, clean=0, overwrite_a=1)
        if not failed_at:
            return
    raise np.linalg.LinAlgError("the normal matrix is not positive definite")


class FrontalFactor:
    def __init__(self, cone_rows: ConeRows) -> None:
        is_tall = cone_rows.heights >= _TALL
        if cone_rows.cache.ordering is None:
            columns = cone_rows.layout.dims * is_tall
            cone_rows.cache.ordering = order_rows(cone_rows.cone, cone_rows.row, cone_rows.layout.is_linking, columns)
        ordering = cone_rows.cache.ordering
        self._rank = ordering.rank
        self._order = np.argsort(ordering.rank)
        self._is_empty = np.bincount(cone_rows.row, minlength=len(self._rank)) == 0
        places = _Places(ordering)
        self._shares = Shares(cone_rows, ~is_tall, places, "frontal")

        bounds = np.searchsorted(self._shares.keys, places.offsets).tolist()
        starts = ordering.starts.tolist()
        self._fronts = []
        for k, boundary in enumerate(ordering.boundaries):
            entries = slice(bounds[k], bounds[k + 1])
            within = self._shares.keys[entries] - places.offsets[k]
            self._fronts.append(_Front(slice(starts[k], starts[k + 1]), boundary, places.rows[k], entries, within))
        for k, boundary in enumerate(ordering.boundaries):
            if len(boundary):
                parent = self._fronts[places.front_of[boundary[0]]]
                parent.children.append((k, np.searchsorted(parent.rows, boundary)))
        for cone in np.flatnonzero(is_tall).tolist():
            self._add_tall_cone(cone_rows, cone, places.front_of)
        self._F = Scratch()
        self._G = Scratch()

    def _add_tall_cone(self, cone_rows: ConeRows, cone: int, front_of: np.ndarray) -> None:
        cones = np.array([cone])
        A = cone_rows.dense(cones)[0]
        ranks = self._rank[cone_rows.rows(cones)[0]]
        front = self._fronts[front_of[ranks.min()]]
        padded = np.zeros((1, len(front.rows), A.shape[1]))
        padded[0, np.searchsorted(front.rows, ranks)] = A
        batch, member = cone_rows.members(cones)
        front.tall.append((batch, member, batch.prepared(padded)))

    def _assemble(self, front: _Front, small: np.ndarray, diagonal: np.ndarray, passed: dict) -> np.ndarray:
        """Assemble a front's matrix F.

        This adds the tall cones' part to `diagonal`, and takes the children's matrices out of `passed`.
        """
        size = len(front.rows)
        F = self._F.shaped(size, size).T
        F.fill(0.0)
        for batch, member, A in front.tall:
            G = self._G.shaped(*A.shape)
            batch.scale_rows(A, member, out=G)
            dsyrk(1.0, G[0].T, 1.0, F, trans=1, lower=1, overwrite_c=1)
        if front.tall:
            diagonal[front.rows] += F.diagonal()
        flat = F.ravel("F")
        np.add.at(flat, front.places, small[front.entries])
        for child, where in front.children:
            first = where[0]
            stop = where[-1] + 1
            if stop - first == len(where):
                F[first:stop, first:stop] += passed.pop(child)
            else:
                np.add.at(flat, np.add.outer(size * where, where).ravel(), passed.pop(child).ravel("F"))
        return F

    def factorise(self) -> None:
        """Factorise the fronts in order, each after its children."""
        small = self._shares.values()
        small[self._shares.diagonal[self._is_empty]] = EMPTY_DIAGONAL
        diagonal = small[self._shares.diagonal][self._order]
        passed: dict[int, np.ndarray] = {}
        for number, front in enumerate(self._fronts):
            F = self._assemble(front, small, diagonal, passed)
            p = len(front.L)
            _cholesky(F[:p, :p], diagonal[front.pivots], front.L)
            if len(front.boundary):
                front.B[:] = F[p:, :p]
                dtrsm(1.0, front.L, front.B, side=1, lower=1, trans_a=1, overwrite_b=1)
                passed[number] = dsyrk(-1.0, front.B, 1.0, F[p:, p:], lower=1)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Substitute towards the root, and back. `dtrsv` works in place, from an offset in x."""
        x = right[self._order]
        for front in self._fronts:
            dtrsv(front.L, x, offx=front.pivots.start, lower=1, overwrite_x=1)
            x[front.boundary] -= front.B.dot(x[front.pivots])
        for front in reversed(self._fronts):
            x[front.pivots] -= x[front.boundary].dot(front.B)
            dtrsv(front.L, x, offx=front.pivots.start, lower=1, trans=1, overwrite_x=1)
        return x[self._rank]
