"""The standard form as solvers with real cones want it: `rows · x + s = rhs`, with s in a product of cones."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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


def _as_real(cones: Cones, triangle: Triangle | None) -> tuple[str, int, Any]:
    """The kind and size of the real cone that stands for one of these, and the map from its variables to that."""
    if cones.size == 1:
        return "nonneg", 1, sp.eye_array(1)
    if cones.kind == "soc":
        return "soc", cones.size, sp.eye_array(cones.size)
    if cones.size == 2:
        return "soc", 4, sp.csr_array(LORENTZ)
    size = 2 * cones.size
    embedding = real_embedding(cones.size)
    if triangle is None:
        return "psd", size, embedding
    row, col = triangle(size)
    return "psd", size, sp.diags_array(np.where(row == col, 1.0, ROOT2)) @ embedding[row * size + col]


def real_cones(form: StandardForm, triangle: Triangle | None = None) -> list[RealCones]:
    """Non-negative, second-order, then real PSD cones: scaled triangles, or whole matrices if no order is given."""
    counts: Counter[tuple[str, int]] = Counter()
    pickers: dict[tuple[str, int], list[sp.csr_array]] = {}
    identity = sp.eye_array(len(form.c), format="csr")
    for cones in form.cones:
        if cones.kind != "free":
            kind, size, local = _as_real(cones, triangle)
            picker = sp.kron(sp.eye_array(cones.count), local, format="csr") @ identity[cones.index.ravel()]
            pickers.setdefault((kind, size), []).append(picker)
            counts[kind, size] += cones.count
    order = sorted(pickers, key=lambda key: (("nonneg", "soc", "psd").index(key[0]), key[1]))
    return [RealCones(*key, counts[key], sp.vstack(pickers[key], format="csr")) for key in order]


def stacked(form: StandardForm, cones: list[RealCones]) -> tuple[sp.csc_matrix, np.ndarray]:
    """The equalities, then the cones."""
    rows = sp.csc_matrix(sp.vstack([form.A, *(-group.picker for group in cones)]))
    return rows, np.concatenate([form.b, np.zeros(rows.shape[0] - len(form.b))])


def cost_scale(form: StandardForm) -> float:
    """Brings the largest cost coefficient to 1; losses in per unit are far too small for absolute tolerances."""
    largest = max(np.abs(form.c).max(initial=0.0), np.abs(form.squares.vals).max(initial=0.0) ** 2)
    return float(1 / largest) if largest > 0 else 1.0
