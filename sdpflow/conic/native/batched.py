"""The method's algebra in NumPy, batch by batch. It runs wherever the kernel was not compiled."""

from collections.abc import Iterator

import numpy as np

from sdpflow.conic.native.cone_rows import ConeRows
from sdpflow.conic.native.cones import Batch, Free, SecondOrder
from sdpflow.conic.native.entrywise import EntrywiseFactor
from sdpflow.conic.native.frontal import FrontalFactor
from sdpflow.conic.native.layout import Group, Layout
from sdpflow.conic.native.semidefinite import Hermitian

_DENSE_WORK = 4000
"""A cone with h rows takes about h³/3 multiplications to eliminate. Fronts pay above this much h³ for each row."""


def _batch_for(group: Group) -> Batch:
    if group.kind == "soc":
        return SecondOrder(group.first_scaling())
    if group.kind == "hermitian":
        return Hermitian(group.count, group.size)
    return Free(group.count) if group.kind == "free" else Batch(group.count)


def _factor_for(cone_rows: ConeRows) -> EntrywiseFactor | FrontalFactor:
    work = (cone_rows.heights.astype(float) ** 3).sum()
    is_dense = work > _DENSE_WORK * len(cone_rows.layout.b)
    return FrontalFactor(cone_rows) if is_dense else EntrywiseFactor(cone_rows)


class BatchedAlgebra:
    def __init__(self, layout: Layout) -> None:
        self._A = layout.A
        self._At = layout.A.T
        self._groups = layout.groups
        self._batches = [_batch_for(group) for group in layout.groups]
        self._factor = _factor_for(ConeRows(layout, self._batches))

    def _parts(self, *vectors: np.ndarray) -> Iterator[tuple[Batch, list[np.ndarray]]]:
        """Each batch, with views (count, dim) of its part of each vector."""
        for batch, group in zip(self._batches, self._groups, strict=True):
            yield batch, [vector[group.span].reshape(batch.point.shape) for vector in vectors]

    def point(self) -> np.ndarray:
        return np.concatenate([batch.point for batch in self._batches], axis=None)

    def weigh_free(self, K: float) -> np.ndarray:
        for batch in self._batches:
            if isinstance(batch, Free):
                batch.weigh(K)
        return np.concatenate([batch.scaled_x for batch in self._batches], axis=None)

    def times_A(self, x: np.ndarray) -> np.ndarray:
        return self._A @ x

    def times_At(self, y: np.ndarray) -> np.ndarray:
        return self._At @ y

    def times_K(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([batch.times_K(part) for batch, (part,) in self._parts(v)], axis=None)

    def times_Kt(self, v: np.ndarray) -> np.ndarray:
        return np.concatenate([batch.times_Kt(part) for batch, (part,) in self._parts(v)], axis=None)

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        return np.concatenate([batch.centring(target, *parts) for batch, parts in self._parts(dx, dz)], axis=None)

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        for batch, (along_x, along_z) in self._parts(dx, dz):
            known = batch.reach(along_x, along_z, known, sure)
        return known

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        for batch, parts in self._parts(dx, dz):
            batch.move(*parts)

    def factorise(self) -> None:
        self._factor.factorise()

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve(right)
