"""Any solver that CVXPY can reach, with one batched constraint for each size of cone."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow.conic.backends.real_form import cost_scale, real_cones
from sdpflow.conic.backends.scs import pass_on_interrupt
from sdpflow.conic.program import StandardForm
from sdpflow.conic.solution import SolverAnswer, SolverOptions, SolverOutcome
from sdpflow.errors import InputError

_OUTCOMES: dict[str, SolverOutcome] = {
    cp.OPTIMAL: "solved",
    cp.OPTIMAL_INACCURATE: "solved",
    cp.INFEASIBLE: "infeasible",
    cp.INFEASIBLE_INACCURATE: "infeasible",
}
# solver -> its names for the tolerances, the default tolerance, and its name for the iteration limit
_SETTINGS = {
    "CLARABEL": (("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-9, "max_iter"),
    "SCS": (("eps_abs", "eps_rel"), 1e-8, "max_iters"),
    "CVXOPT": (("abstol", "reltol", "feastol"), 1e-7, "max_iters"),
    "MOSEK": (("eps",), 1e-9, None),
}


def check(name: str) -> None:
    if name.upper() not in cp.installed_solvers():
        raise InputError(f'solver "cvxpy:{name}" is not installed; CVXPY has {", ".join(cp.installed_solvers())}')


def _left_behind_on_interrupt(run: Callable[[], Any]) -> Any:
    """Clarabel ignores Ctrl-C, and CVXPY has no way to stop it. So it runs in a thread that nobody need wait for."""
    answer: Future[Any] = Future()

    def work() -> None:
        try:
            answer.set_result(run())
        except BaseException as error:  # a Rust panic is no Exception
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer.result()


def solve(form: StandardForm, options: SolverOptions, name: str = "CLARABEL") -> SolverAnswer:
    """Solve with one of the solvers that are installed for CVXPY."""
    name = name.upper()
    x = cp.Variable(len(form.c))
    constraints: list[Any] = [form.A @ x == form.b]
    for group in real_cones(form):
        entries = group.picker @ x
        if group.kind == "nonneg":
            constraints.append(entries >= 0)
        elif group.kind == "soc":
            table = cp.reshape(entries, (group.count, group.size), order="C")
            constraints.append(cp.SOC(table[:, 0], table[:, 1:], axis=1))
        else:
            constraints.append(cp.PSD(cp.reshape(entries, (group.count, group.size, group.size), order="C")))
    tolerances, default, limit = _SETTINGS.get(name, ((), 0.0, None))
    settings: dict[str, Any] = dict.fromkeys(tolerances, options.tolerance or default)
    if limit and options.max_iterations:
        settings[limit] = options.max_iterations
    scale = cost_scale(form)
    problem = cp.Problem(cp.Minimize(scale * form.c @ x), constraints)
    try:
        data, chain, inverse = problem.get_problem_data(
            name, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts=settings
        )
    except cp.SolverError:
        raise InputError(f'solver "cvxpy:{name}" does not take the cones of this model') from None
    raw = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate solution shows in the status and the residuals
            run = partial(chain.solve_via_data, problem, data, solver_opts=dict(settings))
            raw = _left_behind_on_interrupt(run) if name == "CLARABEL" else run()
            if name == "SCS":
                pass_on_interrupt(raw["info"])
            problem.unpack_results(raw, chain, inverse)
    except (cp.SolverError, ArithmeticError, RuntimeError) as error:  # the last is ARPACK's, in CVXOPT's presolve
        return SolverAnswer("failed", _own_status(raw) or str(error), settings=settings)
    dual = constraints[0].dual_value
    return SolverAnswer(
        _OUTCOMES.get(problem.status, "failed"),
        _own_status(raw) or problem.status,
        x.value,
        None if dual is None else -np.asarray(dual) / scale,
        problem.solver_stats.num_iters,
        settings=settings,
    )


def _own_status(raw: Any) -> str | None:
    """The solver's own status. CVXPY folds several into one, but Clarabel and SCS leave theirs in the raw result."""
    status = raw.get("info", {}).get("status") if isinstance(raw, dict) else getattr(raw, "status", None)
    return None if status is None else str(status)
