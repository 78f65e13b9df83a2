"""Sort a program's cones into batches, and equilibrate its rows and columns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.native.cones import Batch, Free, Hermitian, SecondOrder
from sdpflow.conic.program import StandardForm

_EQUILIBRATION_PASSES = 2


@dataclass(frozen=True)
class Layout:
    """The solver's own program. Its variable j is variable `order[j]` of the original, over `column_scale[j]`."""

    A: sp.csr_array
    b: np.ndarray
    c: np.ndarray
    order: np.ndarray
    row_scale: np.ndarray
    column_scale: np.ndarray
    cost_scale: float
    batches: list[Batch]
    spans: list[slice]
    """The variables of each batch."""

    def original(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        unsorted = np.empty_like(x)
        unsorted[self.order] = x * self.column_scale
        return unsorted, y * self.row_scale / self.cost_scale


def _batches(form: StandardForm) -> tuple[list[Batch], list[np.ndarray]]:
    """Each batch with the variables of its cones."""
    groups: dict[tuple[str, int], list[tuple[np.ndarray, bool]]] = {}
    for cones in form.cones:
        rotated = cones.kind == "hermitian" and cones.size == 2
        key = ("soc", 4) if rotated else (str(cones.kind), cones.size)
        groups.setdefault(("nonneg", 1) if cones.kind != "free" and cones.dim == 1 else key, []).append(
            (cones.index, rotated)
        )
    batches: list[Batch] = []
    indices = []
    for (kind, size), members in groups.items():
        index = np.concatenate([index for index, _ in members])
        indices.append(index)
        if kind == "soc":
            batches.append(SecondOrder(np.concatenate([np.full(len(i), flag) for i, flag in members]), size))
        elif kind == "hermitian":
            batches.append(Hermitian(len(index), size))
        else:
            batches.append(Free(len(index)) if kind == "free" else Batch(len(index)))
    return batches, indices


def arrange(form: StandardForm) -> Layout:
    batches, indices = _batches(form)
    order = np.concatenate([index.ravel() for index in indices])
    ends = np.cumsum([index.size for index in indices])
    spans = [slice(end - index.size, end) for end, index in zip(ends, indices, strict=True)]
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    m = len(form.b)
    rows, cols = np.repeat(np.arange(m), np.diff(form.A.indptr)), position[form.A.indices]

    # Ruiz's equilibration in the 2-norm, with one factor for all the variables of a cone.
    dims = np.concatenate([np.full(len(index), index.shape[1]) for index in indices])
    cone_of = np.repeat(np.arange(len(dims)), dims)
    cones, squares = cone_of[cols], form.A.data**2
    row_scale, cone_scale = np.ones(m), np.ones(len(dims))
    for remaining in range(_EQUILIBRATION_PASSES, -1, -1):
        norms = np.bincount(rows, squares * cone_scale[cones] ** 2, m)
        row_scale = 1 / np.sqrt(np.where(norms > 0, norms, 1.0))
        if remaining:
            norms = np.bincount(cones, squares * row_scale[rows] ** 2, len(dims)) * cone_scale**2 / np.sqrt(dims)
            cone_scale /= np.clip(np.where(norms > 0, norms, 1.0) ** 0.25, 1e-1, 1e1)
    column_scale = cone_scale[cone_of]
    data = form.A.data * row_scale[rows] * column_scale[cols]
    c = form.c[order] * column_scale
    cost_scale = 1 / float(np.abs(c).max()) if c.any() else 1.0
    A = sp.csr_array((data, cols, form.A.indptr), shape=form.A.shape)
    return Layout(A, form.b * row_scale, c * cost_scale, order, row_scale, column_scale, cost_scale, batches, spans)
