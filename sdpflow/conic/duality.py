"""What a vector of multipliers y proves, whoever computed it.

For every x in the cones with A x = b,

    c·x = b·y + z·x,    where z = c − Aᵀ y.

If z falls short of the dual cone by δₖ in cone k, then z·x ≥ −Σ δₖ trace(xₖ). So bounds Tₖ on the traces give

    a lower bound:     c·x ≥ b·y − Σ δₖ Tₖ
    a certificate:     with c = 0, no such x exists if b·y − Σ δₖ Tₖ > 0.

Tₖ is known where the caller promised it or the constraints imply it. Elsewhere it is assumed, and the result is
called rigorous only if no assumed trace counts, that is if δₖ = 0 wherever Tₖ is not known.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.hermitian import to_matrices
from sdpflow.conic.program import Cones, StandardForm
from sdpflow.conic.traces import known_traces

_FAR = 1e4
"""With no better knowledge, a trace is assumed to be at most this many times the program's natural size. The models
scale their variables to about 1, so this leaves room for voltages and currents a hundred times the expected ones."""
_NEAR = 2.0
"""The optimum is assumed to be at most this many times as large as an accurate solution, cone by cone."""
_ACCURATE = 1e-6
"""Each such amount of relative error in a solution adds 1 to that factor, up to `_FAR`."""
_UNBALANCED = 1e-2
"""A variable's cost counts as unbalanced if δ is above this share of it. A converged solve leaves about 1e-8."""
_ROUNDING = 4 * np.finfo(float).eps
"""The error allowed for a computed sum or eigenvalue, as a share of the size of its terms."""


@dataclass(frozen=True)
class DualBound:
    value: float
    rigorous: bool
    """Whether it holds without an assumed trace."""
    shortfall: float
    """The largest δ."""


def least_eigenvalues(cones: Cones, vector: np.ndarray) -> np.ndarray:
    """For each cone, the largest multiple of its identity element that can be taken from `vector` within it."""
    values = cones.of(vector)
    if cones.kind == "hermitian":
        return np.linalg.eigvalsh(to_matrices(values, cones.size))[:, 0]
    return np.asarray(values[:, 0] - np.linalg.norm(values[:, 1:], axis=1))


def primal_residual(form: StandardForm, x: np.ndarray) -> float:
    """The largest amount by which x misses the equalities or the cones."""
    outside = [-least_eigenvalues(cones, x).min() for cones in form.cones if cones.kind != "free"]
    return float(max([np.abs(form.A @ x - form.b).max(initial=0.0), *outside]))


class DualCheck:
    """Bounds and certificates for one program. It keeps what several checks share."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form

    @property
    def _magnitudes(self) -> sp.csr_array:
        A = self.form.A
        return sp.csr_array((np.abs(A.data), A.indices, A.indptr), A.shape)

    @cached_property
    def _known(self) -> np.ndarray:
        return known_traces(self.form)

    @cached_property
    def _natural_size(self) -> float:
        """The largest size of variable that any one row calls for, and at least 1."""
        row_sums = self._magnitudes.sum(axis=1)
        used = row_sums > 0
        return float((np.abs(self.form.b[used]) / row_sums[used]).max(initial=1.0))

    def _least_assumed(self, c: np.ndarray, shortfalls: np.ndarray) -> np.ndarray:
        """The least trace to assume for each cone: 1, or the reach of a variable whose scale we did not choose.

        If the multipliers leave such a variable's cost unbalanced, then that cost was too small for the solver to see,
        and the variable may be as large as makes it count.
        """
        least = np.ones(len(shortfalls))
        first = 0
        for cones in self.form.cones:
            own = slice(first, first + cones.count)
            first = own.stop
            if cones.reach is not None:
                cost = np.abs(cones.of(c)[:, 0])
                unseen = (cost > 0) & (shortfalls[own] > _UNBALANCED * cost)
                least[own] = np.maximum(cones.reach, np.divide(_FAR, cost, out=np.zeros(len(cost)), where=unseen))
        return least

    def _shortfalls(self, c: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The amount δ by which z misses each dual cone, rounded up. The dual cone of a free variable is {0}."""
        z = c - self.form.A.T @ y
        noise = _ROUNDING * (np.abs(c) + self._magnitudes.T @ np.abs(y))
        shortfalls = [np.zeros(0)]
        for cones in self.form.cones:
            least = -np.abs(cones.of(z)[:, 0]) if cones.kind == "free" else least_eigenvalues(cones, z)
            shortfalls.append(np.maximum(np.linalg.norm(cones.of(noise), axis=1) - least, 0.0))
        return np.concatenate(shortfalls)

    def _traces_of(self, x: np.ndarray) -> np.ndarray:
        traces = [np.abs(cones.of(x)[:, : cones.diagonal]).sum(axis=1) for cones in self.form.cones]
        return np.concatenate([np.zeros(0), *traces])

    def _discounted(self, y: np.ndarray, shortfalls: np.ndarray, assumed: np.ndarray) -> DualBound:
        """The bound b·y − Σ δ T, with the known T where there is one."""
        short = shortfalls > 0
        if not short.any():
            loss, rigorous = 0.0, True
        else:
            known = np.isfinite(self._known)
            loss = shortfalls @ np.where(known, self._known, assumed)
            rigorous = bool(known[short].all())
        noise = _ROUNDING * np.abs(self.form.b) @ np.abs(y)
        return DualBound(float(self.form.b @ y - loss - noise), rigorous, float(shortfalls.max(initial=0.0)))

    def certificate(self, y: np.ndarray | None) -> DualBound | None:
        """The margin by which the ray y shows that the program is infeasible, or None if it does not."""
        if y is None or not np.isfinite(y).all() or not self.form.b @ y > 0:
            return None
        no_cost = np.zeros(len(self.form.c))
        shortfalls = self._shortfalls(no_cost, y)
        assumed = _FAR * np.maximum(self._natural_size, self._least_assumed(no_cost, shortfalls))
        margin = self._discounted(y, shortfalls, assumed)
        return margin if margin.value > 0 else None

    def bound(self, y: np.ndarray, x: np.ndarray | None, infeasibility: float) -> DualBound:
        """A lower bound on the optimum. x is the solver's point if it has one, and misses by `infeasibility`.

        The size of x says little unless x is nearly optimal, so the assumed traces grow with the error of (x, y).
        """
        form = self.form
        c, offset = _tangent(form, np.zeros(len(form.c)) if x is None else x)
        shortfalls = self._shortfalls(c, y)
        least = self._least_assumed(c, shortfalls)
        assumed = _FAR * np.maximum(self._natural_size, least)
        if x is not None:
            cost_size = max(np.abs(c).max(initial=0.0), abs(c @ x)) or 1.0
            gap = abs(c @ x - form.b @ y)
            error = max(infeasibility, gap / cost_size, shortfalls.max(initial=0.0) / cost_size)
            traces = np.maximum(self._traces_of(x), least)
            assumed = np.minimum((_NEAR + error / _ACCURATE) * traces, np.maximum(assumed, _FAR * traces))
        found = self._discounted(y, shortfalls, assumed)
        return DualBound(found.value + offset, found.rigorous, found.shortfall)


def _tangent(form: StandardForm, x: np.ndarray) -> tuple[np.ndarray, float]:
    """The slope and the constant of the cost's tangent at x. The cost is convex, so it lies above that."""
    squares = form.squares
    residuals = squares.value(x)
    gradient = 2 * np.bincount(squares.cols, squares.vals * residuals[squares.rows], len(x))
    return form.c + gradient, float(form.offset + residuals @ residuals - gradient @ x)
