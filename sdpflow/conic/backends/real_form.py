"""The standard form as solvers with real cones want it: `rows · x + s = rhs`, with s in a product of cones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.hermitian import LORENTZ, ROOT2, real_embedding
from sdpflow.conic.program import StandardForm

Triangle = Callable[[int], tuple[np.ndarray, np.ndarray]]
"""The order in which a solver lists the entries of one triangle of a symmetric matrix."""


@dataclass(frozen=True)
class RealCones:
    """Cones of one kind and size; `picker @ x` is their entries, cone after cone."""

    kind: str
    size: int
    count: int
    picker: sp.csr_array


def real_cones(form: StandardForm, triangle: Triangle | None = None) -> list[RealCones]:
    """Non-negative, second-order, then real PSD cones: scaled triangles, or whole matrices if no order is given."""
    groups: dict[tuple[str, int], list[tuple[int, sp.csr_array]]] = {}
    identity = sp.eye_array(len(form.c), format="csr")
    for cones in form.cones:
        kind, size, local = str(cones.kind), cones.size, sp.eye_array(cones.dim)
        if kind == "free":
            continue
        if size == 1:
            kind = "nonneg"
        elif kind == "hermitian" and size == 2:
            kind, size, local = "soc", 4, sp.csr_array(LORENTZ)
        elif kind == "hermitian":
            kind, size, local = "psd", 2 * size, real_embedding(size)
            if triangle is not None:
                row, col = triangle(size)
                local = sp.diags_array(np.where(row == col, 1.0, ROOT2)) @ local[row * size + col]
        picker = sp.kron(sp.eye_array(cones.count), local, format="csr") @ identity[cones.index.ravel()]
        groups.setdefault((kind, size), []).append((cones.count, picker))
    order = sorted(groups, key=lambda key: (("nonneg", "soc", "psd").index(key[0]), key[1]))
    return [
        RealCones(*key, sum(count for count, _ in groups[key]), sp.vstack([p for _, p in groups[key]], format="csr"))
        for key in order
    ]


def stacked(form: StandardForm, cones: list[RealCones]) -> tuple[sp.csc_matrix, np.ndarray]:
    """The equalities, then the cones."""
    rows = sp.csc_matrix(sp.vstack([form.A, *(-group.picker for group in cones)]))
    return rows, np.concatenate([form.b, np.zeros(rows.shape[0] - len(form.b))])


def cost_scale(form: StandardForm) -> float:
    """Brings the largest cost coefficient to 1; losses in per unit are far too small for absolute tolerances."""
    largest = max(np.abs(form.c).max(initial=0.0), np.abs(form.squares.vals).max(initial=0.0) ** 2)
    return float(1 / largest) if largest > 0 else 1.0
