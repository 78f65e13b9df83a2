"""A nonlinear program for Ipopt, built through CasADi from vectors of complex numbers."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-8,
    "ipopt.bound_relax_factor": 0.0,
    "ipopt.mu_init": 1e-3,
    "ipopt.min_refinement_steps": 0,
    "ipopt.mumps_pivot_order": 0,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
    "ipopt.max_iter": 500,
    "ipopt.constr_viol_tol": 1e-8,
    "ipopt.acceptable_constr_viol_tol": 1e-8,
}
_SMALLEST_MODULUS = 1e-8
_SMALLEST_COST = 1e-4


def times(matrix: Any, vector: Any) -> Any:
    """A real matrix, dense or sparse, times a CasADi vector."""
    matrix = sp.csc_matrix(matrix, dtype=float, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return ca.DM(matrix) @ vector


def pick(vector: Any, index: Any) -> Any:
    """Some entries as a column, also where there are none."""
    return times(sp.eye_array(vector.numel(), format="csr")[np.asarray(index, np.intp)], vector)


@dataclass(frozen=True)
class Complex:
    """A column of complex numbers, as two CasADi vectors."""

    re: Any
    im: Any

    @staticmethod
    def of(values: Any) -> "Complex":
        return Complex(ca.DM(np.real(values)), ca.DM(np.imag(values)))

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __getitem__(self, index: Any) -> "Complex":
        return Complex(pick(self.re, index), pick(self.im, index))

    def mapped(self, matrix: Any) -> "Complex":
        """`matrix @ self`."""
        matrix = sp.csr_array(matrix)
        return Complex(
            times(matrix.real, self.re) - times(matrix.imag, self.im),
            times(matrix.imag, self.re) + times(matrix.real, self.im),
        )

    def times_conjugate(self, other: "Complex") -> "Complex":
        return Complex(self.re * other.re + self.im * other.im, self.im * other.re - self.re * other.im)

    @property
    def squared(self) -> Any:
        return self.re**2 + self.im**2

    @property
    def angle(self) -> Any:
        return ca.atan2(self.im, self.re)


@dataclass(frozen=True)
class Stated:
    """A finished program: minimise `cost` over `x`, with x and `rows` within their bounds."""

    x: Any
    cost: Any
    rows: Any
    start: np.ndarray
    bounds: dict[str, np.ndarray]
    """The keys are CasADi's: lbx, ubx, lbg and ubg."""

    @property
    def problem(self) -> dict[str, Any]:
        return {"x": self.x, "f": self.cost, "g": self.rows}


class Nlp:
    def __init__(self, *, smoothed: bool) -> None:
        self._smoothed = smoothed
        self._variables: list[Any] = []
        self._start: list[np.ndarray] = []
        self._variable_bounds: list[np.ndarray] = []
        self._rows: list[Any] = []
        self._row_bounds: list[np.ndarray] = []

    @staticmethod
    def _bounds(count: int, low: Any, high: Any) -> np.ndarray:
        return np.array([np.broadcast_to(low, count), np.broadcast_to(high, count)], float)

    def variable(self, start: np.ndarray, low: Any = -np.inf, high: Any = np.inf) -> Any:
        self._variables.append(ca.MX.sym(f"x{len(self._variables)}", len(start)))
        self._start.append(start)
        self._variable_bounds.append(self._bounds(len(start), low, high))
        return self._variables[-1]

    def phasors(self, start: np.ndarray) -> Complex:
        return Complex(self.variable(start.real), self.variable(start.imag))

    def between(self, rows: Any, low: Any = -np.inf, high: Any = np.inf) -> None:
        bounds = self._bounds(rows.numel(), low, high)
        bounded = np.flatnonzero(np.isfinite(bounds).any(axis=0))
        if len(bounded):
            self._rows.append(ca.densify(pick(rows, bounded)))
            self._row_bounds.append(bounds[:, bounded])

    def zero(self, rows: Complex) -> None:
        self.between(rows.re, 0.0, 0.0)
        self.between(rows.im, 0.0, 0.0)

    def modulus(self, values: Complex, start: np.ndarray, most: Any = np.inf) -> Any:
        """t ≥ |values|. Written as an equation, it stalls Ipopt at 0."""
        t = self.variable(start, _SMALLEST_MODULUS, most)
        self.between((ca.sqrt(values.squared + 1e-12) if self._smoothed else values.squared / t) - t, high=0.0)
        return t

    def absolute(self, values: Any) -> Any:
        """t ≥ |values|, for real ones."""
        t = self.variable(np.full(values.numel(), 0.01))
        self.between(t - values, low=0.0)
        self.between(t + values, low=0.0)
        return t

    def stated(self, cost: Any) -> Stated:
        limits = (*np.hstack(self._variable_bounds), *np.hstack(self._row_bounds))
        bounds = dict(zip(("lbx", "ubx", "lbg", "ubg"), limits, strict=True))
        x = ca.vertcat(*self._variables)
        return Stated(x, ca.densify(ca.MX(cost)), ca.vertcat(*self._rows), np.concatenate(self._start), bounds)

    def minimise(self, cost: Any, outputs: list[Any]) -> tuple[bool, float, list[np.ndarray]]:
        """Whether Ipopt converged, the cost, and the values of `outputs`."""
        stated = self.stated(cost)
        start = stated.start
        values = ca.Function("values", [stated.x], [ca.MX(cost), *map(ca.MX, outputs)]).call
        # Ipopt's tolerances are absolute, so a small cost is scaled up to about 1.
        scale = 1 / np.clip(abs(float(values([start])[0])), _SMALLEST_COST, 1.0)
        solver = ca.nlpsol("exact", "ipopt", stated.problem, _OPTIONS | {"ipopt.obj_scaling_factor": scale})
        optimum, *found = values([solver(x0=start, **stated.bounds)["x"]])
        return bool(solver.stats()["success"]), float(optimum), [value.full().ravel() for value in found]
