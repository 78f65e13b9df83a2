"""Choosing a back end by name."""

from dataclasses import replace
from importlib import import_module

from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import UNBOUNDED, Solution, SolverOptions, assess
from sdpflow.errors import InputError, suggestion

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
    if solution.answer.outcome != "solved":
        return 0.0 if solution.answer.outcome == "infeasible" or solution.answer.status == UNBOUNDED else float("inf")
    gap = abs(solution.objective - solution.bound) / max(abs(solution.objective), 1e-3)
    return max(solution.primal_residual, gap)


def solve(program: Program, cost: Cost, solver: str = "auto", options: SolverOptions | None = None) -> Solution:
    """`auto` is the native solver for a program with Hermitian blocks and Clarabel otherwise, then the other one."""
    options = options or SolverOptions()
    semidefinite = any(cones.kind == "hermitian" for cones in program.cones)
    name, _, inner = solver.lower().partition(":")
    if name != "auto":
        module, quadratic = _BACKENDS[name]
        form = program.standard_form(cost, keep_squares=quadratic and not semidefinite)
        return assess(solver.lower(), import_module(module).solve(form, options, *([inner] if inner else [])), form)
    names = ("native", "clarabel") if semidefinite else ("clarabel", "native")
    first = solve(program, cost, names[0], options)
    if relative_error(first) <= _TRUSTED_ERROR or (not semidefinite and first.answer.outcome == "solved"):
        return first
    second = solve(program, cost, names[1], options)
    why = f"The {names[0]} solver stopped short ({first.answer.status})"
    if relative_error(second) < relative_error(first):
        return replace(second, note=f"{why}, so auto fell back to {names[1]}.")
    return replace(first, note=f"{why}; auto also tried {names[1]}, which did no better ({second.answer.status}).")
