"""The minimum of a Hermitian form over a subspace, by one Cholesky factorisation.

The form is  2 Re(gᴴ z) + zᴴ Q z.  In the subspace z = [x; u; ξ], where ξ is free,  M x + B ξ = 0  and  u = C x.  If the
form is convex there, with the matrix H and the gradient h in ξ, then its minimum is −hᴴ H⁻¹ h.

Before it is factorised, the matrix loses a share of its diagonal that is larger than any error of rounding. So rounding
can hide a convex form, but cannot make one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import zpotrf
from scipy.sparse.linalg import splu

_DENSE_ENTRIES = 4e6
"""A basis of the subspace is stored if it has at most so many entries, which take 64 MB."""
_DENSE_SHIFT = 1e-9
"""This share of the diagonal covers the error of the basis, which is about 1e-12, and of a dense factorisation."""
_SPARSE_SHIFT = 3e-12
"""This share covers the error of a sparse factorisation, which is measured afterwards. If not, it is raised."""
_PENALTY = 1e6
"""A residual of its natural size costs so many times the form's own size. More would drown the form in rounding."""
_EPSILON = np.finfo(float).eps


@dataclass(frozen=True)
class Minimum:
    """The form is at least  value + (z − at)ᴴ S⁻¹ (z − at)  on the subspace."""

    value: float
    at: np.ndarray
    spread: Callable[[np.ndarray], np.ndarray]
    """For some columns U it gives Uᴴ S U, with the block of S that belongs to u."""


@dataclass(frozen=True, eq=False)
class Subspace:
    """The vectors z = [x; u; ξ] with M x + B ξ = 0 and u = C x."""

    solve: Callable[..., np.ndarray]
    """It applies M⁻¹, or M⁻ᴴ with `trans="H"`."""
    M: sp.csc_array
    B: sp.csr_array
    C: sp.csr_array
    """It may be narrower than x, and then reads only the first entries."""
    row_sizes: np.ndarray
    """The natural size of the terms in each row of M."""

    @cached_property
    def _basis(self) -> np.ndarray:
        x = np.ascontiguousarray(self.solve(-self.B.toarray(order="F") + 0j))
        return np.vstack([x, self.C @ x[: self.C.shape[1]], np.eye(self.B.shape[1])])

    @cached_property
    def _whole_C(self) -> sp.csr_array:
        return sp.csr_array((self.C.data, self.C.indices, self.C.indptr), (self.C.shape[0], self.M.shape[0]))

    @cached_property
    def _squared_residual(self) -> sp.csc_array:
        scale = sp.diags_array(1 / self.row_sizes)
        blocks = [[scale @ self.M, None, scale @ self.B], [self._whole_C, -sp.eye_array(self.C.shape[0]), None]]
        A = sp.block_array(blocks, format="csr")
        return sp.csc_array(A.conj().T @ A)

    @property
    def _u(self) -> slice:
        """The place of u in z."""
        return slice(self.M.shape[0], self.M.shape[0] + self.C.shape[0])

    def response(self, xi: np.ndarray) -> np.ndarray:
        """The u that belongs to each column of `xi`, which is −C M⁻¹ B ξ."""
        return np.asarray(self._whole_C @ self.solve(-(self.B @ xi) + 0j))

    def adjoint_response(self, u: np.ndarray) -> np.ndarray:
        """The conjugate transpose of `response`, applied to each column of `u`."""
        return np.asarray(-self.B.conj().T @ self.solve(self._whole_C.T.conj() @ u + 0j, trans="H"))

    @property
    def is_small(self) -> bool:
        return bool(sum(self.B.shape) * self.B.shape[1] <= _DENSE_ENTRIES)

    def minimum(self, Q: sp.csr_array, g: np.ndarray, size: float) -> Minimum | None:
        """The minimum, or None if the form is not shown to be convex. `size` is about how much the form varies."""
        if not (np.isfinite(Q.data).all() and np.isfinite(g).all()):
            return None
        return self._by_basis(Q, g) if self.is_small else self._by_penalty(Q, g, size, _SPARSE_SHIFT)

    def _by_basis(self, Q: sp.csr_array, g: np.ndarray) -> Minimum | None:
        """With the basis Z, the matrix is H = Zᴴ Q Z."""
        Z = self._basis
        used = np.flatnonzero(np.diff(Q.indptr))
        own = Z[used]
        H = own.conj().T @ (Q @ Z)[used]
        row_sums = np.add.reduceat(np.abs(Q.data), Q.indptr[used])
        H[np.diag_indices(len(H))] -= _DENSE_SHIFT * (row_sums @ (own.real**2 + own.imag**2))
        L, failed = zpotrf(H, lower=True, overwrite_a=True)
        if failed:
            return None
        half = solve_triangular(L, (g.conj() @ Z).conj(), lower=True, check_finite=False)
        at = -Z @ solve_triangular(L, half, lower=True, trans="C", check_finite=False)

        def spread(columns: np.ndarray) -> np.ndarray:
            root = solve_triangular(L, Z[self._u].conj().T @ columns, lower=True)
            return np.asarray(root.conj().T @ root)

        return Minimum(-float(np.vdot(half, half).real), at, spread)

    def _by_penalty(self, Q: sp.csr_array, g: np.ndarray, size: float, shift: float) -> Minimum | None:
        """Add a multiple of the squared residual of the subspace's equations, and minimise over all z.

        That residual is 0 on the subspace, so the result is a lower bound there, and the matrix stays sparse.
        """
        by_x, by_u, by_xi = np.split(g, [self.M.shape[0], len(g) - self.B.shape[1]])
        adjoint = self.solve(by_x + self._whole_C.conj().T @ by_u, trans="H")
        h = np.concatenate([np.zeros(len(g) - len(by_xi)), by_xi - self.B.conj().T @ adjoint])
        penalty = self._squared_residual * (_PENALTY * size)
        diagonal = penalty.diagonal().real + abs(Q).sum(axis=1)
        scale = sp.diags_array(diagonal**-0.5)
        H = sp.csc_array(scale @ (Q + penalty) @ scale - shift * sp.eye_array(len(g)))
        try:
            lu = splu(H, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}, panel_size=1, relax=1)
        except RuntimeError:
            return None
        pivots = lu.U.diagonal().real
        if not (pivots > 0).all() or (lu.perm_r != lu.perm_c).any():
            return None
        order = np.argsort(lu.perm_c)
        L = sp.csc_array(lu.L)
        if not (error := _factorisation_error(H[order][:, order], L, pivots)) < shift:
            return self._by_penalty(Q, g, size, 2 * error) if np.isfinite(error) else None
        at = -(scale @ lu.solve(scale @ h))

        def spread(columns: np.ndarray) -> np.ndarray:
            right = np.zeros((len(g), columns.shape[1]), complex)
            right[self._u] = columns
            return np.asarray(columns.conj().T @ (scale @ lu.solve(scale @ right))[self._u])

        return Minimum(float(np.vdot(h, at).real), at, spread)


def _factorisation_error(H: sp.csc_array, L: sp.csc_array, pivots: np.ndarray) -> float:
    """A bound on ‖H − L D Lᴴ‖: the largest row sum of that residual, and of the rounding in computing it."""
    residual = abs(H - L @ sp.diags_array(pivots) @ L.conj().T).sum(axis=1)
    sizes = abs(L)
    terms = np.bincount(L.indices, minlength=len(pivots)) + 4
    return float((residual + _EPSILON * np.sqrt(terms) * (sizes @ (pivots * sizes.sum(axis=0)))).max())
