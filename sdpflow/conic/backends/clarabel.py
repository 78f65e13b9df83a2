"""Clarabel, called directly."""

import threading
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from sdpflow.conic.backends.real_form import WithoutSlacks, cost_scale, real_cones, stacked
from sdpflow.conic.mixed_integer import watch
from sdpflow.conic.program import StandardForm
from sdpflow.conic.solution import USABLE, SolverAnswer, SolverOptions, SolverOutcome

_OUTCOMES: dict[str, SolverOutcome] = {
    "Solved": "solved",
    "AlmostSolved": "solved",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
}
_STOPPED_EARLY = ("NumericalError", "InsufficientProgress", "MaxIterations")
_QUICK_VARIABLES = 2_000
"""A program with fewer variables is solved in a fraction of a second, so that Ctrl-C can wait for its end."""
_MANY_VARIABLES = 2_000
"""In a smaller program, eliminating the slack variables takes longer than it saves."""


def _run(solver: Any, variables: int) -> Any:
    """Run Clarabel so that Ctrl-C stops it.

    A long solve runs in a thread, and is told to stop at its next iteration.
    """
    if variables < _QUICK_VARIABLES:
        return solver.solve()
    stop = threading.Event()
    solver.set_termination_callback(lambda info: stop.is_set())
    watch(solver.solve, stop.set, lambda: None)
    return solver.get_solution()


def solve(
    form: StandardForm, options: SolverOptions, *, factoriser: str | None = None, lean: bool = False
) -> SolverAnswer:
    """Solve with Clarabel.

    `factoriser` overrules its own choice of a linear solver. A `lean` solve has no iterative refinement, and in a
    large program no slack variables, which about halves its time.
    """
    groups = real_cones(form, np.tril_indices)
    reduced = WithoutSlacks(form, groups) if lean and len(form.c) >= _MANY_VARIABLES else None
    rows, rhs = (reduced.rows, reduced.rhs) if reduced else stacked(form, groups)
    width = rows.shape[1]
    cones = [clarabel.ZeroConeT(reduced.equalities if reduced else len(form.b))]
    for group in groups:
        if group.kind == "nonneg":
            cones.append(clarabel.NonnegativeConeT(group.count))
        else:
            cone = clarabel.SecondOrderConeT if group.kind == "soc" else clarabel.PSDTriangleConeT
            cones += [cone(group.size)] * group.count
    tolerance = options.tolerance or 1e-9
    chosen = {
        "tol_gap_abs": tolerance,
        "tol_gap_rel": tolerance,
        "tol_feas": tolerance,
        "max_iter": options.max_iterations or 200,
        "max_threads": 1,
        "chordal_decomposition_enable": False,
    }
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.iterative_refinement_enable = not lean
    if factoriser is not None:
        settings.direct_solve_method = factoriser
    for key, value in chosen.items():
        setattr(settings, key, value)
    scale = cost_scale(form)
    M = form.squares.matrix(width)  # ‖M x + m‖² = ½ xᵀ (2 MᵀM) x + (2 Mᵀm)·x + a constant
    P = sp.csc_matrix(sp.triu(2 * scale * M.T @ M))
    q = scale * (form.c[:width] + 2 * M.T @ form.squares.const)
    try:
        result = _run(clarabel.DefaultSolver(P, q, rows, rhs, cones, settings), len(form.c))
    except BaseException as error:  # a Rust panic derives from BaseException and has no importable class
        if type(error).__name__ != "PanicException":
            raise
        return SolverAnswer("failed", f"Panic: {error}", settings=chosen)
    status = str(result.status)
    # The last iterate of a run that broke down is often good; the caller measures how good.
    usable = status in _STOPPED_EARLY and max(result.r_prim, result.r_dual) < USABLE
    x, z = np.array(result.x), np.array(result.z)
    x, z = reduced.restored(x, z) if reduced else (x, z[: len(form.b)])
    return SolverAnswer(
        "solved" if usable else _OUTCOMES.get(status, "failed"),
        status,
        x,
        -z / scale,
        result.iterations,
        {"r_prim": result.r_prim, "r_dual": result.r_dual},
        chosen,
    )


def solve_lean_first(form: StandardForm, options: SolverOptions, factoriser: str | None) -> SolverAnswer:
    """Solve a program that has a solution: in the lean way, and in the usual way if that falls short."""
    if form.slacks and (answer := solve(form, options, factoriser=factoriser, lean=True)).status == "Solved":
        return answer
    return solve(form, options, factoriser=factoriser)
