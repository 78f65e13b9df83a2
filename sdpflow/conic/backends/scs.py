"""SCS, a first-order solver: cheap iterations, modest accuracy."""

import numpy as np
import scs

from sdpflow.conic.backends.real_form import cost_scale, real_cones, stacked
from sdpflow.conic.program import StandardForm
from sdpflow.conic.solution import SolverAnswer, SolverOptions, SolverOutcome

_OUTCOMES: dict[int, SolverOutcome] = {1: "solved", 2: "solved", -2: "infeasible", -7: "infeasible"}
_INTERRUPTED = -5


def pass_on_interrupt(info: dict) -> None:
    """Raise the Ctrl-C that SCS has caught, since it returns as if it had failed."""
    if info.get("status_val") == _INTERRUPTED:
        raise KeyboardInterrupt


def solve(form: StandardForm, options: SolverOptions) -> SolverAnswer:
    """Solve with SCS."""
    groups = real_cones(form, np.triu_indices)
    sizes = {kind: [g.size for g in groups if g.kind == kind for _ in range(g.count)] for kind in ("soc", "psd")}
    cones = {
        "z": len(form.b),
        "l": sum(group.count for group in groups if group.kind == "nonneg"),
        "q": sizes["soc"],
        "s": sizes["psd"],
    }
    tolerance = options.tolerance or 1e-8
    settings = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": options.max_iterations or 50_000}
    A, b = stacked(form, groups)
    scale = cost_scale(form)
    result = scs.SCS({"A": A, "b": b, "c": scale * form.c}, cones, verbose=False, **settings).solve()
    info = result["info"]
    pass_on_interrupt(info)
    return SolverAnswer(
        _OUTCOMES.get(info["status_val"], "failed"),
        info["status"],
        result["x"],
        -result["y"][: len(form.b)] / scale,
        info["iter"],
        {key: info[key] for key in ("res_pri", "res_dual", "gap")},
        settings,
    )
