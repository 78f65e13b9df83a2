"""Sort a program's cones into batches, and equilibrate its rows and columns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic import hermitian
from sdpflow.conic.native.cones import Batch, Free, Hermitian, SecondOrder
from sdpflow.conic.program import StandardForm

_EQUILIBRATION_PASSES = 1
_LARGEST_COST = 3.0
"""Against a start at the identity. Anything from 1 to 10 takes about as many iterations."""
_FEW = {"soc": 40, "hermitian": 6}
"""A batch has a fixed cost at every iteration, so one with no more cones than this joins the next larger size."""
_FILLER, _COSTLY_FILLER = -1, -2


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
        real = self.order >= 0
        unsorted = np.empty(real.sum())
        unsorted[self.order[real]] = (x * self.column_scale)[real]
        return unsorted, y * self.row_scale / self.cost_scale


def _padded(kind: str, index: np.ndarray, size: int, larger: int) -> np.ndarray:
    """Cones as the corners of larger ones. The other entries are in no constraint, and end at zero."""
    padded = np.full((len(index), larger**2 if kind == "hermitian" else larger), _FILLER)
    if kind == "hermitian":
        padded[:, :larger] = _COSTLY_FILLER
        column = hermitian.entries(larger)[1]
        padded[:, np.concatenate([column, column[larger:]]) < size] = index
    else:
        padded[:, :size] = index
    return padded


def _batches(form: StandardForm) -> tuple[list[Batch], list[np.ndarray]]:
    """Each batch with the variables of its cones, the cheap ones first."""
    groups: dict[tuple[int, str], list[tuple[np.ndarray, bool]]] = {}
    for cones in form.cones:
        rotated = cones.kind == "hermitian" and cones.size == 2
        kind: str = "nonneg" if cones.kind != "free" and cones.dim == 1 else cones.kind
        groups.setdefault((4, "soc") if rotated else (cones.size, kind), []).append((cones.index, rotated))
    batches: list[Batch] = []
    indices = []
    for size, kind in sorted(groups):
        members = groups[size, kind]
        index = np.concatenate([index for index, _ in members])
        larger = next((n for n in (size + 1, size + 2) if (n, kind) in groups), None)
        if larger and len(index) <= _FEW[kind] and not any(rotated for _, rotated in members):
            groups[larger, kind].append((_padded(kind, index, size, larger), False))
            continue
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
    position = np.empty(len(form.c), np.intp)
    position[order[order >= 0]] = np.flatnonzero(order >= 0)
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
    c = np.where(order >= 0, form.c[np.maximum(order, 0)], 0.0) * column_scale
    cost_scale = _LARGEST_COST / float(np.abs(c).max()) if c.any() else 1.0
    A = sp.csr_array((data, cols, form.A.indptr), shape=(m, len(order)))
    c = np.where(order == _COSTLY_FILLER, 1.0, c * cost_scale)
    return Layout(A, form.b * row_scale, c, order, row_scale, column_scale, cost_scale, batches, spans)
