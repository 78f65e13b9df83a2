"""The loop: when to stop, and what to return."""

import logging
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.duality import DualCheck
from sdpflow.conic.native.iterate import Iterate, largest
from sdpflow.conic.native.layout import arrange
from sdpflow.conic.program import StandardForm
from sdpflow.conic.solution import UNBOUNDED, SolverAnswer, SolverOptions

_log = logging.getLogger("sdpflow.conic.native")

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 150
_ALMOST = 1e-6
"""A run that stalls with its error below this is "almost_solved"."""
_USABLE = 1e-4
"""Above this error a run has failed."""
_SHORTEST_STEP = 1e-6
_LIKELY_RAY = 1e-3
"""y is checked as a certificate once its residual is below this share of b·y. A check costs part of an iteration."""
_RAY = 1e-8
"""x is a ray along which the cost falls once A x is below this share of −c·x."""


@dataclass(frozen=True)
class _Candidate:
    """An iterate as a solution of the solver's own program."""

    x: np.ndarray
    y: np.ndarray
    residuals: dict[str, float]
    objective: float
    iteration: int

    @property
    def error(self) -> float:
        return max(self.residuals.values())


def _candidate(iterate: Iterate, offset: float, iteration: int) -> _Candidate:
    layout = iterate.layout
    x = iterate.state.x / iterate.state.tau
    y = iterate.state.y / iterate.state.tau
    primal_cost = float(layout.c @ x)
    objective = primal_cost + offset * layout.cost_scale
    gap = max(abs(primal_cost - float(layout.b @ y)), iterate.state.complementarity / iterate.state.tau**2)
    smallest_cost = 1e-3 * min(layout.cost_scale, 1.0)  # below this the gap is absolute
    residuals = {
        "primal": largest(iterate.state.primal) / iterate.state.tau,
        "dual": iterate.dual_residual / iterate.state.tau,
        "gap": gap / max(abs(objective), smallest_cost),
    }
    return _Candidate(x, y, residuals, objective / layout.cost_scale, iteration)


def _try_step(iterate: Iterate) -> float | None:
    """The length of the step, or None if rounding has broken the method down."""
    try:
        with np.errstate(invalid="raise", divide="raise", over="raise"):
            return iterate.step()
    except (FloatingPointError, np.linalg.LinAlgError, RuntimeError, ValueError):
        return None


def _infeasibility_ray(iterate: Iterate, check: DualCheck) -> np.ndarray | None:
    """As τ → 0 with b·y > 0, y tends to a certificate. Returns it as soon as it passes the check."""
    size = iterate.layout.b @ iterate.state.y
    if iterate.state.tau + iterate.dual_residual >= _LIKELY_RAY * size:
        return None
    ray = iterate.layout.original(iterate.state.x, iterate.state.y / size)[1]
    return ray if check.certificate(ray) else None


def _is_unbounded(iterate: Iterate) -> bool:
    return bool(largest(iterate.A_x) < -_RAY * (iterate.layout.c @ iterate.state.x))


def _has_stalled(best: _Candidate, iteration: int) -> bool:
    """Near the optimum an iteration that is no better means rounding. Far from it the error may rise for a while."""
    patience = 2 if best.error < _ALMOST else 5 if best.error < _USABLE else np.inf
    return iteration - best.iteration >= patience


def _log_header(form: StandardForm) -> None:
    cones = sum(group.count for group in form.cones)
    _log.info("%d variables in %d cones, %d equalities", len(form.c), cones, len(form.b))
    _log.info("%4s %15s %8s %8s %8s %8s %5s", "iter", "objective", "primal", "dual", "gap", "kappa/tau", "step")


def _log_iteration(iterate: Iterate, latest: _Candidate, length: float) -> None:
    figures = (latest.objective, *latest.residuals.values(), iterate.state.kappa / iterate.state.tau, length)
    _log.info("%4d %15.8e %8.1e %8.1e %8.1e %9.1e %5.2f", latest.iteration, *figures)


def solve(form: StandardForm, options: SolverOptions) -> SolverAnswer:
    """An infeasible program's `y` is a certificate: `b·y > 0` with `−Aᵀ y` in the dual cone."""
    tolerance = options.tolerance or _TOLERANCE
    limit = options.max_iterations or _MAX_ITERATIONS
    settings = {"tolerance": tolerance, "max_iterations": limit}
    check = DualCheck(form)
    iterate = Iterate(arrange(form))
    best = _candidate(iterate, form.offset, 0)
    _log_header(form)

    status = "max_iterations"
    for iteration in range(1, limit + 1):
        length = _try_step(iterate)
        if length is None:
            status = "numerical_error"
            break
        latest = _candidate(iterate, form.offset, iteration)
        _log_iteration(iterate, latest, length)
        if latest.error < best.error or iteration == 1:
            best = latest
        if latest.error <= tolerance:
            status = "solved"
            break
        if (ray := _infeasibility_ray(iterate, check)) is not None:
            return SolverAnswer("infeasible", "primal_infeasible", None, ray, iteration, {}, settings)
        if _is_unbounded(iterate):
            return SolverAnswer("failed", UNBOUNDED, None, None, iteration, {}, settings)
        if not length > _SHORTEST_STEP or _has_stalled(best, iteration):
            status = "stalled"
            break

    if tolerance < best.error < _ALMOST:
        status = "almost_solved"
    usable = best.error <= max(_USABLE, tolerance)
    x, y = iterate.layout.original(best.x, best.y)
    return SolverAnswer("solved" if usable else "failed", status, x, y, iteration, best.residuals, settings)
