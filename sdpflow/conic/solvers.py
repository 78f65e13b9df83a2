"""Choosing a back end by name."""

import logging
from dataclasses import replace
from importlib import import_module

from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program, StandardForm
from sdpflow.conic.solution import BOUND_REACHED, UNBOUNDED, UNCONFIRMED, Solution, SolverOptions, assess
from sdpflow.errors import InputError, suggestion

_log = logging.getLogger(__name__)

# name -> the module whose `solve(form, options)` runs it, and whether it takes a quadratic cost as it is
_BACKENDS = {
    "native": ("sdpflow.conic.native", False),
    "clarabel": ("sdpflow.conic.backends.clarabel", True),
    "scs": ("sdpflow.conic.backends.scs", False),
    "picos": ("sdpflow.conic.backends.picos", False),
    "cvxpy": ("sdpflow.conic.backends.cvxpy", False),
}
_TRUSTED_ERROR = 1e-6
"""`auto` tries its second solver when the first one's relative error is above this."""


def check_backend(solver: str, module_name: str, inner: str) -> None:
    """Refuse a back end that does not import, or that lacks the solver `inner`."""
    try:
        module = import_module(module_name)
    except ImportError as error:
        raise InputError(f'solver "{solver}" is not installed ({error}); reinstall sdpflow to get it') from None
    if inner:
        module.check(inner)


def check_solver(solver: str) -> None:
    """Refuse a solver that is unknown or not installed."""
    name, _, inner = solver.lower().partition(":")
    if (name != "auto" and name not in _BACKENDS) or (inner and name != "cvxpy"):
        choices = "auto, native, clarabel, scs, picos and cvxpy:NAME"
        raise InputError(f'unknown solver "{solver}"' + (suggestion(name, _BACKENDS) or f"; the solvers are {choices}"))
    if name != "auto":
        check_backend(solver, _BACKENDS[name][0], inner)


def relative_error(solution: Solution) -> float:
    """The larger of the primal residual and the distance between the two objectives, for a cost above 1e-3."""
    if solution.answer.outcome == "infeasible" or solution.answer.status in (UNBOUNDED, BOUND_REACHED):
        return 0.0
    if solution.answer.outcome == "failed":
        return float("inf")
    gap = abs(solution.objective - solution.bound) / max(abs(solution.objective), 1e-3)
    return max(solution.primal_residual, gap)


def _is_semidefinite(program: Program) -> bool:
    return any(cones.kind == "hermitian" for cones in program.cones)


def _solve_with(solver: str, program: Program, cost: Cost, options: SolverOptions) -> Solution:
    """Solve a program in the form that one back end takes."""
    takes_squares = _BACKENDS[solver.partition(":")[0]][1]
    form = program.standard_form(cost, keep_squares=takes_squares and not _is_semidefinite(program))
    return solve_form(solver, form, options)


def solve_form(solver: str, form: StandardForm, options: SolverOptions) -> Solution:
    """Solve a standard form with one back end, and check its answer."""
    name, _, inner = solver.partition(":")
    answer = import_module(_BACKENDS[name][0]).solve(form, options, *([inner] if inner else []))
    solution = assess(solver, answer, form)
    _log.info(
        "%s: %s after %s iterations, objective %.9g, bound %.9g",
        *(solver, solution.answer.status, answer.iterations, solution.objective, solution.bound),
    )
    return solution


def _with_best_bound(chosen: Solution, other: Solution) -> Solution:
    """The chosen solution, with the other's bound if the chosen one failed and left a lower bound than that."""
    if chosen.answer.outcome == "failed" and other.bound > chosen.bound:
        return replace(chosen, bound=other.bound, rigorous=other.rigorous)
    return chosen


def _solve_automatically(program: Program, cost: Cost, options: SolverOptions) -> Solution:
    """Try the solver that suits the program, and the other one too if the first stops short."""
    semidefinite = _is_semidefinite(program)
    names = ("native", "clarabel") if semidefinite else ("clarabel", "native")
    first = _solve_with(names[0], program, cost, options)
    if relative_error(first) <= _TRUSTED_ERROR or (not semidefinite and first.answer.outcome == "solved"):
        return first
    second = _solve_with(names[1], program, cost, options)
    why = f"The {names[0]} solver stopped short ({first.answer.status})"
    if relative_error(second) < relative_error(first):
        return replace(second, note=f"{why}, so auto fell back to {names[1]}.")
    note = f"{why}; auto also tried {names[1]}, which did no better ({second.answer.status})."
    return replace(_with_best_bound(first, second), note=note)


def solve_quickly(program: Program, cost: Cost, solver: str, options: SolverOptions) -> Solution:
    """Solve with no second opinion, for a search that claims nothing of a program that it fails to solve."""
    suited = "native" if _is_semidefinite(program) else "clarabel"
    return _solve_with(suited if solver.lower() == "auto" else solver.lower(), program, cost, options)


def solve(program: Program, cost: Cost, solver: str = "auto", options: SolverOptions | None = None) -> Solution:
    """Solve with the named back end, and check its answer.

    `auto` is the native solver for a program with Hermitian blocks and Clarabel otherwise, then the other one. When
    any back end calls the program infeasible and cannot show it, the native solver decides.
    """
    options = options or SolverOptions()
    solver = solver.lower()
    if solver == "auto":
        return _solve_automatically(program, cost, options)
    first = _solve_with(solver, program, cost, options)
    if solver == "native" or not first.answer.status.endswith(UNCONFIRMED):
        return first
    second = _solve_with("native", program, cost, options)
    why = f"The {solver} solver called the program infeasible, but gave no certificate that passes the check"
    if second.answer.outcome == "failed":
        return replace(_with_best_bound(first, second), note=f"{why}; native did no better ({second.answer.status}).")
    return replace(second, note=f"{why}, so the native solver was used.")
