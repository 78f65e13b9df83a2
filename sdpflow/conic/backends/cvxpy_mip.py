"""Any mixed-integer quadratic solver that CVXPY can reach."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow.conic.backends.cvxpy import check as check_installed
from sdpflow.conic.mixed_integer import MixedAnswer, MixedForm, SearchLimits
from sdpflow.errors import InputError

# solver -> its options for a gap and a time limit
_OPTIONS: dict[str, Callable[[float, float], dict[str, Any]]] = {
    "GUROBI": lambda gap, seconds: {"MIPGap": gap, "TimeLimit": seconds},
    "COPT": lambda gap, seconds: {"RelGap": gap, "TimeLimit": seconds},
    "CPLEX": lambda gap, seconds: {"cplex_params": {"mip.tolerances.mipgap": gap, "timelimit": seconds}},
    "MOSEK": lambda gap, seconds: {
        "mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": gap, "MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}
    },
    "SCIP": lambda gap, seconds: {"scip_params": {"limits/gap": gap, "limits/time": seconds, "nlp/disable": True}},
}


def check(name: str) -> None:
    if name.upper() not in _OPTIONS:
        raise InputError(f'solver "cvxpy:{name}": reconfigure reaches only {", ".join(_OPTIONS)} through CVXPY')
    check_installed(name)


def _proven_gap(stats: Any) -> float | None:
    """The solver's best point less its bound, where CVXPY passes its model on."""
    model: Any = stats.get("model") if isinstance(stats, dict) else None
    if hasattr(model, "getDualbound"):
        return float(model.getPrimalbound() - model.getDualbound())
    return float(stats.ObjVal - stats.ObjBound) if hasattr(stats, "ObjBound") else None


def _between(values: Any, lower: np.ndarray, upper: np.ndarray) -> list[Any]:
    low = np.flatnonzero(np.isfinite(lower))
    high = np.flatnonzero(np.isfinite(upper))
    from_below = [values[low] >= lower[low]] if len(low) else []
    from_above = [values[high] <= upper[high]] if len(high) else []
    return from_below + from_above


def _problem(form: MixedForm) -> tuple[cp.Problem, cp.Variable]:
    """Minimise Σ t with t at least the squares and their first tangents. Returns x too."""
    integers = np.flatnonzero(form.integer)
    x = cp.Variable(len(form.lower), integer=(integers,) if len(integers) else False)
    constraints = _between(x, form.lower, form.upper) + _between(form.A @ x, form.row_lower, form.row_upper)
    if not len(form.squared):
        return cp.Problem(cp.Minimize(0.0), constraints), x
    t = cp.Variable(len(form.squared))
    constraints.append(cp.square(x[form.squared]) <= t)
    tangents, least = form.first_tangents()
    if len(least):
        constraints.append(tangents @ cp.hstack([x, t]) >= least)
    return cp.Problem(cp.Minimize(cp.sum(t)), constraints), x


def solve(form: MixedForm, limits: SearchLimits, name: str) -> MixedAnswer:
    """Solve with a mixed-integer solver of CVXPY's. The cutoff goes unused, since CVXPY has no common name for it."""
    problem, x = _problem(form)
    started = time.monotonic()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a stop at a limit shows in the status
            problem.solve(name.upper(), **_OPTIONS[name.upper()](limits.gap, limits.seconds))
    except cp.SolverError as error:  # also raised for a time limit that leaves no point
        return MixedAnswer("timed out" if time.monotonic() - started >= limits.seconds else "failed", str(error))
    if problem.status in (cp.INFEASIBLE, cp.settings.INFEASIBLE_OR_UNBOUNDED):
        return MixedAnswer("finished", problem.status, None, np.inf)
    if x.value is None:
        return MixedAnswer("timed out" if problem.status == cp.USER_LIMIT else "failed", problem.status)
    gap = _proven_gap(problem.solver_stats.extra_stats)
    cost = form.offset + problem.value
    if gap is None:
        gap = limits.gap * cost if problem.status == cp.OPTIMAL else cost
    finished = problem.status == cp.OPTIMAL or gap <= limits.gap * cost
    return MixedAnswer("finished" if finished else "timed out", problem.status, np.asarray(x.value), cost - gap)
