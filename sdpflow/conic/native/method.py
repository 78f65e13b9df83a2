"""The loop: when to stop, and what to return."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from sdpflow.conic.duality import DualCheck
from sdpflow.conic.native.compiled import CompiledAlgebra, kernel
from sdpflow.conic.native.iterate import Iterate
from sdpflow.conic.native.layout import arrange
from sdpflow.conic.native.system import largest
from sdpflow.conic.program import StandardForm
from sdpflow.conic.progress import listener
from sdpflow.conic.solution import BOUND_REACHED, UNBOUNDED, USABLE, SolverAnswer, SolverOptions

_log = logging.getLogger("sdpflow.conic.native")

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 150
_ALMOST = 1e-6
"""A run that stalls with its error below this is "almost_solved"."""
_ROUGHEST = 1e-4
"""No roughness widens the tolerance beyond this, since earlier iterates say little of where the solution lies."""
_SMALLEST_COST = 1e-3
"""The gap of a cost below this is absolute, and not relative."""
_SHORTEST_STEP = 1e-6
"""A step shorter than this means that the direction is rounding noise."""
_LIKELY_RAY = 1e-3
"""y is checked as a certificate once its residual is below this share of b·y. A check costs part of an iteration."""
_RAY = 1e-8
"""x is a ray along which the cost falls once A x is below this share of −c·x."""


@dataclass(frozen=True)
class _Candidate:
    """An iterate as a solution of the solver's own program."""

    x: np.ndarray
    y: np.ndarray
    repaired_y: np.ndarray
    """The same as y, until that is worth a solve."""
    residuals: dict[str, float]
    objective: float
    iteration: int

    @property
    def error(self) -> float:
        return max(self.residuals.values())


def _candidate(iterate: Iterate, offset: float, iteration: int) -> _Candidate:
    """Divide an iterate by τ, and measure its residuals and its gap."""
    layout = iterate.layout
    x = iterate.state.x / iterate.state.tau
    y = iterate.state.y / iterate.state.tau
    primal_cost = float(layout.c @ x)
    objective = primal_cost + offset * layout.cost_scale
    gap = max(abs(primal_cost - float(layout.b @ y)), iterate.state.complementarity / iterate.state.tau**2)
    smallest_cost = _SMALLEST_COST * min(layout.cost_scale, 1.0)
    residuals = {
        "primal": largest(iterate.state.primal) / iterate.state.tau,
        "dual": iterate.dual_residual / iterate.state.tau,
        "gap": gap / max(abs(objective), smallest_cost),
    }
    return _Candidate(x, y, y, residuals, objective / layout.cost_scale, iteration)


def _try_step(iterate: Iterate) -> float | None:
    """The length of the step, or None if rounding has broken the method down."""
    try:
        with np.errstate(invalid="raise", divide="raise", over="raise"):
            return iterate.step()
    except (FloatingPointError, np.linalg.LinAlgError, RuntimeError, ValueError):
        return None


def _infeasibility_ray(iterate: Iterate, check: DualCheck) -> np.ndarray | None:
    """The certificate of infeasibility to which y tends as τ → 0 with b·y > 0, once it passes the check."""
    size = iterate.layout.b @ iterate.state.y
    if iterate.state.tau + iterate.dual_residual >= _LIKELY_RAY * size:
        return None
    ray = iterate.layout.original_y(iterate.state.y / size)
    return ray if check.certificate(ray) else None


def _is_unbounded(iterate: Iterate) -> bool:
    return bool(largest(iterate.A_x) < -_RAY * (iterate.layout.c @ iterate.state.x))


def _has_stalled(best: _Candidate, iteration: int) -> bool:
    """Whether the run has stopped improving.

    Near the optimum an iteration that is no better means rounding. Far from it the error may rise for a while.
    """
    patience = 2 if best.error < _ALMOST else 5 if best.error < USABLE else np.inf
    return iteration - best.iteration >= patience


def _log_header(form: StandardForm) -> None:
    cones = sum(group.count for group in form.cones)
    _log.info("%d variables in %d cones, %d equalities", len(form.c), cones, len(form.b))
    _log.info("%4s %15s %8s %8s %8s %9s %5s", "iter", "objective", "primal", "dual", "gap", "kappa/tau", "step")


def _log_iteration(iterate: Iterate, latest: _Candidate, length: float) -> None:
    figures = (latest.objective, *latest.residuals.values(), iterate.state.kappa / iterate.state.tau, length)
    _log.info("%4d %15.8e %8.1e %8.1e %8.1e %9.1e %5.2f", latest.iteration, *figures)


def _iterate_at_identity(form: StandardForm) -> Iterate:
    """An iterate on the compiled kernel if there is one, and otherwise on NumPy."""
    library = kernel()
    layout = arrange(form, pad=library is None)
    if library is not None:
        return Iterate(layout, CompiledAlgebra(layout, library))
    from sdpflow.conic.native.batched import BatchedAlgebra

    return Iterate(layout, BatchedAlgebra(layout))


def _first_iterate(form: StandardForm, options: SolverOptions) -> Iterate:
    """The starting iterate. It is the cold one if the solution to start from lies too far outside the cones."""
    iterate = _iterate_at_identity(form)
    if options.start is None and options.dual_size == 1:
        return iterate
    try:
        with np.errstate(invalid="raise", divide="raise"):
            iterate.start_at(options.dual_size, options.start)
    except (FloatingPointError, np.linalg.LinAlgError):
        return _iterate_at_identity(form)
    return iterate


class _Run:
    """One run of the method, and the best that it has seen."""

    def __init__(self, form: StandardForm, options: SolverOptions) -> None:
        self.form = form
        self.tolerance = options.tolerance or _TOLERANCE
        self.limit = options.max_iterations or _MAX_ITERATIONS
        self.enough = options.enough
        self.roughness = options.roughness
        self.check = DualCheck(form)
        self.iterate = _first_iterate(form, options)
        self.best = _candidate(self.iterate, form.offset, 0)
        self.iteration = 0
        self.ray: np.ndarray | None = None

    def _tolerance_at(self, candidate: _Candidate) -> float:
        """The tolerance, widened by the roughness for an objective that is clearly short of `enough`."""
        if self.enough is None:
            return self.tolerance
        shortfall = (self.enough - candidate.objective) / max(abs(self.enough), _SMALLEST_COST)
        return max(self.tolerance, min(self.roughness * shortfall, _ROUGHEST))

    def _repaired(self, latest: _Candidate) -> _Candidate:
        return replace(latest, repaired_y=self.iterate.repaired_y())

    def _keep_if_best(self, latest: _Candidate) -> None:
        if latest.error < self.best.error or self.iteration == 1:
            may_be_last = latest.error <= max(USABLE, self._tolerance_at(latest)) or self.iteration == self.limit
            self.best = self._repaired(latest) if may_be_last else latest

    def _dual_objective(self, y: np.ndarray) -> float:
        layout = self.iterate.layout
        return float(layout.b @ y / layout.cost_scale + self.form.offset)

    def _proves_enough(self, latest: _Candidate) -> bool:
        """Whether the iterate gives a bound that the caller is content with. If so, it becomes the best."""
        if self.enough is None or self._dual_objective(latest.y) < self.enough:
            return False
        repaired = self._repaired(latest)
        if self._dual_objective(repaired.repaired_y) < self.enough:  # the bound is no higher, and costs far more
            return False
        bound = self.check.bound(self.iterate.layout.original_y(repaired.repaired_y), None, np.inf)
        if not (bound.rigorous and bound.value >= self.enough):
            return False
        self.best = repaired
        return True

    def advance(self) -> str | None:
        """Take one step. Returns the status if the run is over."""
        self.iteration += 1
        length = _try_step(self.iterate)
        if length is None:
            return "numerical_error"
        latest = _candidate(self.iterate, self.form.offset, self.iteration)
        _log_iteration(self.iterate, latest, length)
        listener().iteration(self.iteration, latest.error)
        self._keep_if_best(latest)
        if self.best.error <= self._tolerance_at(self.best):
            return "solved"
        self.ray = _infeasibility_ray(self.iterate, self.check)
        if self.ray is not None:
            return "primal_infeasible"
        if self._proves_enough(latest):
            return BOUND_REACHED
        if _is_unbounded(self.iterate):
            return UNBOUNDED
        if not length > _SHORTEST_STEP or _has_stalled(self.best, self.iteration):
            return "stalled"
        return "max_iterations" if self.iteration >= self.limit else None

    def answer(self, status: str) -> SolverAnswer:
        settings = {"tolerance": self.tolerance, "max_iterations": self.limit, "kernel": kernel() is not None}
        if self.ray is not None:
            return SolverAnswer("infeasible", status, None, self.ray, self.iteration, {}, settings)
        if status == UNBOUNDED:
            return SolverAnswer("failed", status, None, None, self.iteration, {}, settings)
        best, layout = self.best, self.iterate.layout
        tolerance = self._tolerance_at(best)
        usable = best.error <= max(USABLE, tolerance) or status == BOUND_REACHED
        if tolerance < best.error < _ALMOST and status != BOUND_REACHED:
            status = "almost_solved"
        return SolverAnswer(
            outcome="solved" if usable else "failed",
            status=status,
            x=layout.original_x(best.x),
            y=layout.original_y(best.repaired_y),
            iterations=self.iteration,
            residuals=best.residuals,
            settings=settings,
            other_y=layout.original_y(best.y),
        )


def solve(form: StandardForm, options: SolverOptions) -> SolverAnswer:
    """Solve a program. If it is infeasible, `y` is a certificate: `b·y > 0` with `−Aᵀ y` in the dual cone."""
    run = _Run(form, options)
    _log_header(form)
    status = None
    while status is None:
        status = run.advance()
    return run.answer(status)
