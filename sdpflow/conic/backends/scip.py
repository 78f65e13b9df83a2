"""SCIP, with one convex constraint for each square and the perspective's tangents from the start."""

from typing import Any

import numpy as np
import pyscipopt
import scipy.sparse as sp

from sdpflow.conic.mixed_integer import MixedAnswer, MixedForm, SearchLimits, watch

_FINISHED = ("optimal", "gaplimit", "infeasible", "inforunbd")
_SETTINGS = {
    "nlp/disable": True,  # the cost is convex, so cuts suffice; and Ipopt would print
    "misc/catchctrlc": False,
    "timing/clocktype": 2,
    "separating/aggregation/freq": -1,
    "separating/gomory/freq": -1,
    "presolving/maxrestarts": 0,
}
_CUT = {"initial": False, "enforce": False, "check": False, "propagate": False, "removable": True}
"""These flags mark a row that the others imply, which enters the linear program only while it binds."""


def _finite(value: float) -> float | None:
    return value if np.isfinite(value) else None


def _add_rows(
    model: pyscipopt.Model, variables: list, A: sp.csr_array, lower: np.ndarray, upper: np.ndarray, **flags: Any
) -> None:
    terms = [pyscipopt.scip.Term(variable) for variable in variables]
    columns = A.indices.tolist()
    entries = A.data.tolist()
    starts = A.indptr.tolist()
    for start, end, low, high in zip(starts, starts[1:], lower.tolist(), upper.tolist(), strict=False):
        if np.isfinite(low) or np.isfinite(high):
            row = pyscipopt.Expr({terms[columns[i]]: entries[i] for i in range(start, end)})
            model.addCons(pyscipopt.ExprCons(row, _finite(low), _finite(high)), **flags)


def solve(form: MixedForm, limits: SearchLimits) -> MixedAnswer:
    """Solve a mixed-integer program with SCIP."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams(_SETTINGS | {"limits/gap": limits.gap, "limits/time": min(limits.seconds, 1e20)})
    x = [
        model.addVar(vtype="I" if integer else "C", lb=_finite(low), ub=_finite(high))
        for integer, low, high in zip(form.integer, form.lower.tolist(), form.upper.tolist(), strict=True)
    ]
    t = [model.addVar(obj=1.0) for _ in form.squared]
    model.addObjoffset(form.offset)
    _add_rows(model, x, form.A, form.row_lower, form.row_upper)
    tangents, least = form.first_tangents()
    _add_rows(model, x + t, tangents, least, np.full(len(least), np.inf), **_CUT)
    for column, square in zip(form.squared, t, strict=True):
        model.addCons(x[column] * x[column] <= square)
    if np.isfinite(limits.cutoff):
        model.setObjlimit(limits.cutoff)
    try:
        watch(model.optimizeNogil, model.interruptSolve, limits.tick)
    except Exception as error:
        if not str(error).startswith("SCIP"):  # its own errors have no class
            raise
        return MixedAnswer("failed", str(error))
    status = model.getStatus()
    nodes = model.getNTotalNodes()
    if status in ("infeasible", "inforunbd"):
        return MixedAnswer("finished", status, None, limits.cutoff, nodes)
    best = model.getBestSol() if model.getNSols() else None
    point = None if best is None else np.array([model.getSolVal(best, variable) for variable in x])
    bound = min(model.getDualbound(), limits.cutoff)
    if status in _FINISHED:
        return MixedAnswer("finished", status, point, bound, nodes)
    return MixedAnswer("timed out" if status == "timelimit" else "failed", status, point, bound, nodes)
