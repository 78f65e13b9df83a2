"""Sort a program's cones into batches, and equilibrate its rows and columns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic import hermitian
from sdpflow.conic.program import StandardForm

_MOST_SCALING = 10.0
"""Equilibration changes a cone's scale by at most this factor, since the models have chosen natural sizes already."""
_LARGEST_COST = 3.0
"""The largest cost coefficient is scaled to this.

From a start at the identity, anything from 1 to 10 takes about as many iterations.
"""
_FEW_SECOND_ORDER = 40
_BATCH_WORK = 25_000
"""In NumPy a batch has a fixed cost at every iteration, so a small one is padded to join a larger size. That pays for
up to so many second-order cones, and for blocks while it adds less than this to Σ n⁴."""
_FILLER = -1
_COSTLY_FILLER = -2
"""In `Layout.order`, the entries that pad a cone. Those on a block's diagonal have a cost, which takes them to zero."""


@dataclass(frozen=True)
class Group:
    """The cones of one batch: all of one kind and size, on the variables `span`."""

    kind: str
    size: int
    count: int
    dim: int
    span: slice
    is_2x2: np.ndarray
    """Which of them are 2 × 2 blocks. Those count as second-order cones, from which they differ by a rotation."""

    @property
    def degree(self) -> int:
        """Their share of the barrier's degree: e·e, for the identity element e."""
        return self.count * {"free": 0, "hermitian": self.size}.get(self.kind, 1)

    def first_scaling(self) -> np.ndarray:
        """The K of each second-order cone at the start."""
        K = np.tile(np.eye(self.dim), (self.count, 1, 1))
        if self.is_2x2.any():
            K[self.is_2x2] = hermitian.LORENTZ
        return K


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
    groups: list[Group]
    dims: np.ndarray
    """The number of variables of each cone, batch after batch."""
    is_linking: np.ndarray

    def original_x(self, x: np.ndarray) -> np.ndarray:
        """A point of this program as a point of the standard form."""
        real = self.order >= 0
        unsorted = np.empty(real.sum())
        unsorted[self.order[real]] = (x * self.column_scale)[real]
        return unsorted

    def own_x(self, x: np.ndarray) -> np.ndarray:
        """A point of the standard form as a point of this program."""
        return np.where(self.order >= 0, x[np.maximum(self.order, 0)], 0.0) / self.column_scale

    def own_y(self, y: np.ndarray) -> np.ndarray:
        return y * self.cost_scale / self.row_scale

    def original_y(self, y: np.ndarray) -> np.ndarray:
        return y * self.row_scale / self.cost_scale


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


def _worth_padding(kind: str, count: int, size: int, larger: int) -> bool:
    return count <= _FEW_SECOND_ORDER if kind == "soc" else count * (larger**4 - size**4) <= _BATCH_WORK


def _by_size(form: StandardForm) -> dict[tuple[int, str], list[tuple[np.ndarray, bool]]]:
    """The cones' variables by size and kind, each array marked if it holds 2 × 2 blocks, which count as "soc"."""
    groups: dict[tuple[int, str], list[tuple[np.ndarray, bool]]] = {}
    for cones in form.cones:
        is_2x2 = cones.kind == "hermitian" and cones.size == 2
        kind: str = "nonneg" if cones.kind != "free" and cones.dim == 1 else cones.kind
        groups.setdefault((4, "soc") if is_2x2 else (cones.size, kind), []).append((cones.index, is_2x2))
    return groups


def _groups(form: StandardForm, pad: bool) -> tuple[list[Group], np.ndarray]:
    """The groups, with the cheap ones first, and `Layout.order`."""
    by_size = _by_size(form)
    groups = []
    indices = []
    start = 0
    for size, kind in sorted(by_size):
        members = by_size[size, kind]
        index = np.concatenate([part for part, _ in members])
        is_2x2 = np.concatenate([np.full(len(part), flag) for part, flag in members])
        larger = next((n for n in (size + 1, size + 2) if (n, kind) in by_size), None)
        if pad and larger and _worth_padding(kind, len(index), size, larger) and not is_2x2.any():
            by_size[larger, kind].append((_padded(kind, index, size, larger), False))
            continue
        count, dim = index.shape
        groups.append(Group(kind, size, count, dim, slice(start, start + index.size), is_2x2))
        indices.append(index)
        start += index.size
    return groups, np.concatenate(indices, axis=None)


def _row_norms(squares: sp.csr_array, column_scale: np.ndarray) -> np.ndarray:
    norms = np.sqrt(squares @ column_scale**2)
    return np.where(norms > 0, norms, 1.0)


def _equilibrate(A: sp.csr_array, dims: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scales for the rows and the columns: a pass of Ruiz's method in the 2-norm, with one factor for each cone."""
    squares = sp.csr_array((A.data**2, A.indices, A.indptr), A.shape)
    column_norms = _row_norms(squares, np.ones(A.shape[1])) ** -2 @ squares
    cone_norms = np.add.reduceat(column_norms, np.cumsum(dims) - dims) / np.sqrt(dims)
    cone_scale = 1 / np.clip(np.where(cone_norms > 0, cone_norms, 1.0) ** 0.25, 1 / _MOST_SCALING, _MOST_SCALING)
    column_scale = np.repeat(cone_scale, dims)
    return 1 / _row_norms(squares, column_scale), column_scale


def arrange(form: StandardForm, *, pad: bool) -> Layout:
    """Arrange a program's cones in batches, and scale it.

    With `pad`, a few small cones may join a batch of larger ones.
    """
    groups, order = _groups(form, pad)
    dims = np.concatenate([np.full(group.count, group.dim) for group in groups])

    form.A.sum_duplicates()  # this sorts each row too, so that its entries in one cone lie together
    position = np.empty(len(form.c), form.A.indices.dtype)
    position[order[order >= 0]] = np.flatnonzero(order >= 0)
    columns = position[form.A.indices]
    A = sp.csr_array((form.A.data.astype(float), columns, form.A.indptr.copy()), shape=(len(form.b), len(order)))

    row_scale, column_scale = _equilibrate(A, dims)
    A.data *= np.repeat(row_scale, np.diff(A.indptr))
    A.data *= column_scale[columns]
    c = np.where(order >= 0, form.c[np.maximum(order, 0)], 0.0) * column_scale
    cost_scale = _LARGEST_COST / float(np.abs(c).max()) if c.any() else 1.0
    c = np.where(order == _COSTLY_FILLER, 1.0, c * cost_scale)
    return Layout(A, form.b * row_scale, c, order, row_scale, column_scale, cost_scale, groups, dims, form.is_linking)
