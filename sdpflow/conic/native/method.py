"""The loop: when to stop, and what to return."""

import numpy as np

from sdpflow.conic.native.layout import arrange
from sdpflow.conic.native.newton import Iterate
from sdpflow.conic.program import StandardForm
from sdpflow.conic.solution import UNBOUNDED, SolverAnswer, SolverOptions

_TOLERANCE = 1e-8
_ALMOST = 1e-6
_USABLE = 1e-4
_CERTIFICATE = 1e-8


def _residuals(point: Iterate, offset: float) -> dict[str, float]:
    layout, tau = point.layout, point.tau
    primal, dual = float(layout.c @ point.x) / tau, float(layout.b @ point.y) / tau
    size = max(abs(primal + offset * layout.cost_scale), 1e-3 * min(layout.cost_scale, 1.0))
    return {
        "primal": float(np.abs(point.primal).max(initial=0.0)) / tau,
        "dual": point.dual_residual / tau,
        "gap": max(abs(primal - dual), point.complementarity / tau**2) / size,
    }


def solve(form: StandardForm, options: SolverOptions) -> SolverAnswer:
    """An infeasible program's `y` is a certificate: `b·y > 0` with `−Aᵀ y` in the dual cone."""
    tolerance, limit = options.tolerance or _TOLERANCE, options.max_iterations or 150
    settings = {"tolerance": tolerance, "max_iterations": limit}
    layout = arrange(form)
    point = Iterate(layout)
    best, best_error, best_at = (point.x, point.y, _residuals(point, form.offset)), np.inf, 0
    status, iteration = "max_iterations", 0
    for iteration in range(1, limit + 1):
        try:
            with np.errstate(invalid="raise", divide="raise", over="raise"):
                alpha = point.step()
        except (FloatingPointError, np.linalg.LinAlgError, RuntimeError, ValueError):
            status = "numerical_error"
            break
        residuals = _residuals(point, form.offset)
        if (error := max(residuals.values())) < best_error:
            best, best_error, best_at = (point.x / point.tau, point.y / point.tau, residuals), error, iteration
        if error <= tolerance:
            status = "solved"
            break
        if point.tau + point.dual_residual < _CERTIFICATE * (layout.b @ point.y):
            ray = layout.original(point.x, point.y / (layout.b @ point.y))[1]
            return SolverAnswer("infeasible", "primal_infeasible", None, ray, iteration, {}, settings)
        if np.abs(layout.b * point.tau - point.primal).max(initial=0.0) < -_CERTIFICATE * (layout.c @ point.x):
            return SolverAnswer("failed", UNBOUNDED, None, None, iteration, {}, settings)
        if not alpha > 1e-6 or iteration - best_at >= (
            2 if best_error < _ALMOST else 5 if best_error < _USABLE else limit
        ):
            status = "stalled"
            break
    x, y = layout.original(best[0], best[1])
    status = "almost_solved" if tolerance < best_error < _ALMOST else status
    usable = best_error <= max(_USABLE, tolerance)
    return SolverAnswer("solved" if usable else "failed", status, x, y, iteration, best[2], settings)
