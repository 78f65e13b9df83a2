"""The standard form as solvers with real cones want it: `rows · x + s = rhs`, with s in a product of cones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.hermitian import LORENTZ, ROOT2, real_embedding
from sdpflow.conic.program import Cones, StandardForm

Triangle = Callable[[int], tuple[np.ndarray, np.ndarray]]
"""The order in which a solver lists the entries of one triangle of a symmetric matrix."""


@dataclass(frozen=True)
class RealCones:
    """Cones of one kind and size; `picker @ x` is their entries, cone after cone."""

    kind: str
    size: int
    count: int
    picker: sp.csr_array


@cache
def _as_real(kind: str, size: int, triangle: Triangle | None) -> tuple[str, int, sp.coo_array]:
    """The kind and size of the real cone that stands for a cone of ours, and the map from our variables to it."""
    if size == 1:
        return "nonneg", 1, sp.eye_array(1, format="coo")
    if kind == "soc":
        return "soc", size, sp.eye_array(size, format="coo")
    if size == 2:
        return "soc", 4, sp.coo_array(LORENTZ)
    embedding = real_embedding(size)
    if triangle is not None:
        row, col = triangle(2 * size)
        embedding = sp.diags_array(np.where(row == col, 1.0, ROOT2)) @ embedding[row * 2 * size + col]
    return "psd", 2 * size, sp.coo_array(embedding)


def _picker(members: list[tuple[Cones, sp.coo_array]], width: int) -> sp.csr_array:
    """Applies each group's map to each of its cones, one below another."""
    rows, cols, values = [], [], []
    first = 0
    for cones, local in members:
        numbers = np.arange(cones.count)[:, None]
        rows.append(first + numbers * local.shape[0] + local.row)
        cols.append(cones.start + numbers * cones.dim + local.col)
        values.append(np.tile(local.data, cones.count))
        first += cones.count * local.shape[0]
    places = (np.concatenate(rows, axis=None), np.concatenate(cols, axis=None))
    return sp.csr_array((np.concatenate(values), places), shape=(first, width))


def real_cones(form: StandardForm, triangle: Triangle | None = None) -> list[RealCones]:
    """The program's cones as real ones: non-negative, second-order, then PSD.

    A PSD cone is a scaled triangle, or a whole matrix if no order is given.
    """
    groups: dict[tuple[str, int], list[tuple[Cones, sp.coo_array]]] = {}
    for cones in form.cones:
        if cones.kind != "free":
            kind, size, local = _as_real(cones.kind, cones.size, triangle)
            groups.setdefault((kind, size), []).append((cones, local))
    order = sorted(groups, key=lambda key: (("nonneg", "soc", "psd").index(key[0]), key[1]))
    return [
        RealCones(*key, sum(cones.count for cones, _ in groups[key]), _picker(groups[key], len(form.c)))
        for key in order
    ]


def stacked(form: StandardForm, cones: list[RealCones]) -> tuple[sp.csc_matrix, np.ndarray]:
    """The rows of the equalities, followed by those of the cones."""
    rows = sp.csc_matrix(sp.vstack([form.A, *(-group.picker for group in cones)]))
    return rows, np.concatenate([form.b, np.zeros(rows.shape[0] - len(form.b))])


class WithoutSlacks:
    """A standard form with its ranges' slack variables eliminated, which such a solver has no need of.

    They are the form's last variables, and its last rows define them:  R x + S s = r,  so  s = S⁻¹ (r − R x).
    """

    def __init__(self, form: StandardForm, cones: list[RealCones]) -> None:
        count = sum(np.count_nonzero(side >= 0) for sides in form.slacks for side in sides)
        self.equalities, self.width = (size - count for size in form.A.shape)
        defining = form.A[self.equalities :]
        S = defining[:, self.width :].sorted_indices()
        # A row defines its last slack. In that order S has the blocks ±1 and [[−1, 0], [1, 1]], each its own inverse.
        order = sp.csc_array((np.ones(count), S.indices[S.indptr[1:] - 1], np.arange(count + 1)), shape=S.shape)
        self._inverse = order @ S @ order
        slopes = -self._inverse @ defining[:, : self.width]
        self._slopes = sp.vstack([sp.eye_array(self.width, format="csr"), slopes], format="csr")
        self._at_zero = np.concatenate([np.zeros(self.width), self._inverse @ form.b[self.equalities :]])
        self._picker = sp.vstack([group.picker for group in cones], format="csr")
        kept = form.A[: self.equalities, : self.width]
        self.rows = sp.csc_matrix(sp.vstack([kept, -self._picker @ self._slopes], format="csr"))
        self.rhs = np.concatenate([form.b[: self.equalities], self._picker @ self._at_zero])

    def restored(self, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the form's own x, and its rows' multipliers, from those of these rows."""
        of_equalities, of_cones = np.split(z, [self.equalities])
        of_slacks = (self._picker.T @ of_cones)[self.width :]
        return self._slopes @ x + self._at_zero, np.concatenate([of_equalities, self._inverse.T @ of_slacks])


def cost_scale(form: StandardForm) -> float:
    """The scale that brings the largest cost coefficient to 1.

    Losses in per unit are far too small for absolute tolerances.
    """
    largest = max(np.abs(form.c).max(initial=0.0), np.abs(form.squares.vals).max(initial=0.0) ** 2)
    return float(1 / largest) if largest > 0 else 1.0
