"""The public feeders with devices to dispatch: the branch-flow SDP's gap, and the proven one."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import sdpflow
from experiments.public_studies import public_study, searched_optima
from experiments.tools import save_table, timed
from sdpflow.runtime.parallel import workers

_LONG_BUDGET = 400


def _row(feeders: Path, name: str, searched: str) -> dict[str, Any]:
    study = public_study(name, feeders)
    seconds, result = timed(lambda: sdpflow.solve(study))
    proof = longer = result.proof
    if proof.status == "bounded":
        longer = sdpflow.solve(sdpflow.load(study, {"options.proof_solves": _LONG_BUDGET})).proof
    return {
        "study": name,
        "buses": len(study.feeder.buses),
        "searched": float(searched) if searched else None,
        "objective": result.true_objective if result.feasible else None,
        "verdict": result.verdict,
        "gap": result.gap,
        **{f"proof_{key}": getattr(proof, key) for key in ("status", "lower_bound", "gap", "solves")},
        **{f"longer_{key}": getattr(longer, key) for key in ("status", "lower_bound", "gap", "solves")},
        "seconds": seconds,
    }


def run(out: Path, quick: bool, feeders: Path) -> dict[str, Any]:
    optima = searched_optima()
    names = [name for name in optima if not quick or name.startswith("ieee13-")]
    with workers(2) as pool:
        rows = save_table(pool.map(partial(_row, feeders), names, map(optima.get, names)), out / "studies.csv")
    closed = {key: Counter(row[f"{key}_status"] for row in rows) for key in ("proof", "longer")}
    return {
        "studies": rows,
        "inexact": sum(row["verdict"] == "inexact" for row in rows),
        "closed": {key: counts["optimal"] + counts["infeasible"] for key, counts in closed.items()},
        "most_above_search": max(row["longer_lower_bound"] / row["searched"] - 1 for row in rows if row["searched"]),
    }
