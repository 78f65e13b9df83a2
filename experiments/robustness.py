"""How often each solver settles the verdict, over seeded studies of which many are inexact."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import sdpflow
from experiments.tools import save_table
from sdpflow.runtime.parallel import workers

_CASES = ("ieee33-sop", "ieee123-sop", "ieee123-sop-pv", "ieee13-tie", "ieee13-var", "ieee13-balance")
_CONVERGED = ("Solved", "AlmostSolved")


def study(seed: int) -> sdpflow.Study:
    random = np.random.default_rng([2019, seed])
    case = _CASES[random.choice(len(_CASES), p=[0.3, 0.2, 0.26, 0.08, 0.08, 0.08])]
    changes: dict[str, Any] = {
        "objective.loss": 10 ** random.uniform(-2.5, 0),
        "scale": {"load": random.uniform(0.4, 1.1), "pv": random.uniform(0.3, 1.6), "load_spread": 0.4, "seed": seed},
        "limits": {"v_min": random.uniform(0.9, 0.97), "v_max": random.uniform(1.01, 1.1)},
    }
    if "sop" in case:
        changes["objective.voltage_unbalance"] = random.uniform(0, 1)
        changes["objective.current_unbalance"] = random.uniform(0, 0.3) * (random.random() < 0.4)
        changes["objective.voltage_spread"] = random.uniform(0, 0.1) * (random.random() < 0.15)
        changes["sop.kva"] = random.uniform(150, 700)
    return sdpflow.load(case, changes)


def _row(seed: int) -> dict[str, Any]:
    chosen = study(seed)
    row: dict[str, Any] = {"seed": seed, "case": chosen.name}
    for solver in ("native", "clarabel"):
        result = sdpflow.solve(chosen, solver=solver, recover=False)
        assert result.solver is not None
        row |= {
            f"{solver}_verdict": result.verdict or result.status,
            f"{solver}_status": result.solver.status,
            f"{solver}_iterations": result.solver.iterations,
            f"{solver}_bound": result.lower_bound,
            f"{solver}_duality_gap": result.solver.duality_gap,
            f"{solver}_ratio": result.max_ratio,
        }
    return row


def run(out: Path, quick: bool) -> dict[str, Any]:
    with workers(2) as pool:
        rows = save_table(pool.map(_row, range(8 if quick else 500), chunksize=2), out / "studies.csv")
    figures: dict[str, Any] = {"studies": len(rows)}
    for solver in ("native", "clarabel"):
        counts = Counter(row[f"{solver}_verdict"] for row in rows)
        figures[solver] = {
            "verdicts": dict(counts.most_common()),
            "decided": 1 - (counts["undecided"] + counts["failed"]) / len(rows),
        }
    both = [row for row in rows if row["clarabel_status"] in _CONVERGED and row["native_bound"] is not None]
    native, clarabel, *gaps = (
        np.array([row[f"{solver}_{key}"] for row in both])
        for key in ("bound", "duality_gap")
        for solver in ("native", "clarabel")
    )
    apart = np.abs(native - clarabel)
    relative = apart / np.maximum(np.abs(native), 1e-4)
    figures["bounds"] = {
        "compared": len(both),
        "median": np.median(relative),
        "worst": relative.max(),
        "within_1e-4": (relative <= 1e-4).sum(),
        "within_duality_gaps": (apart <= np.abs(gaps).sum(axis=0)).sum(),
    }
    return figures
