"""CVXOPT through PICOS.

CVXOPT factorises a dense matrix with one row for each variable, so it is given the dual program, whose variables
are the far fewer multipliers y: maximise b·y with c − Aᵀ y in the cones. The primal point is that program's dual.
"""

from typing import Any

import cvxopt
import numpy as np
import picos
import scipy.sparse as sp

from sdpflow.conic.backends.real_form import cost_scale, real_cones
from sdpflow.conic.program import StandardForm
from sdpflow.conic.solution import USABLE, SolverAnswer, SolverOptions


def _matrix(rows: sp.csr_array) -> cvxopt.spmatrix:
    entries = rows.tocoo()
    return cvxopt.spmatrix(entries.data, entries.row.tolist(), entries.col.tolist(), entries.shape)


def _dual_program(form: StandardForm, scale: float) -> tuple[picos.Problem, Any, list[tuple[Any, sp.csr_array]]]:
    """The program, its variable y, and each constraint with the map whose transpose takes its multiplier to x."""
    problem = picos.Problem()
    y = picos.RealVariable("y", len(form.b))
    problem.set_objective("max", picos.Constant(form.b) | y)
    At = sp.csr_array(form.A.T)

    def slack(picker: sp.csr_array) -> picos.expressions.AffineExpression:
        return picos.Constant(scale * picker @ form.c) - picos.Constant(_matrix(picker @ At)) * y

    pairs = []
    free = [cones.index.ravel() for cones in form.cones if cones.kind == "free"]
    if free:
        picker = sp.eye_array(len(form.c), format="csr")[np.concatenate(free)]
        pairs.append((problem.add_constraint(slack(picker) == 0), picker))
    for group in real_cones(form):
        if group.kind == "nonneg":
            pairs.append((problem.add_constraint(slack(group.picker) >= 0), group.picker))
            continue
        length = group.picker.shape[0] // group.count
        for start in range(0, group.picker.shape[0], length):
            picker = group.picker[start : start + length]
            if group.kind == "soc":
                constraint = slack(picker) << picos.soc(length)
            else:
                constraint = slack(picker).reshaped((group.size, group.size)) >> 0
            pairs.append((problem.add_constraint(constraint), picker))
    return problem, y, pairs


def solve(form: StandardForm, options: SolverOptions) -> SolverAnswer:
    """Solve through PICOS, which is given the dual program."""
    scale = cost_scale(form)
    problem, y, pairs = _dual_program(form, scale)
    tolerance = options.tolerance or 1e-7
    settings = {"*_tol": tolerance, "max_iterations": options.max_iterations or 100}
    try:
        result = problem.solve(solver="cvxopt", primals=None, duals=None, **settings)
    except (ArithmeticError, ValueError) as error:
        return SolverAnswer("failed", f"CVXOPT stopped: {error}", settings=settings)
    own = result.info.get("cvxopt_sol") or {}
    status = own.get("status", result.claimedStatus)
    if status == "dual infeasible":
        return SolverAnswer("infeasible", status, y=np.array(own["x"]).ravel(), settings=settings)
    if status == "primal infeasible" or y.value is None or any(constraint.dual is None for constraint, _ in pairs):
        return SolverAnswer("failed", status, settings=settings)
    x = np.sum([picker.T @ np.array(constraint.dual).ravel() for constraint, picker in pairs], axis=0)
    keys = ("primal infeasibility", "dual infeasibility", "gap")
    residuals = {key.replace(" ", "_"): own[key] for key in keys if own.get(key) is not None}
    usable = status == "optimal" or max(residuals.values(), default=1.0) < USABLE
    multipliers = np.array(y.value).ravel() / scale
    return SolverAnswer(
        "solved" if usable else "failed", status, x, multipliers, own.get("iterations"), residuals, settings
    )
