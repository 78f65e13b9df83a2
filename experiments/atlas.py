"""Where the relaxation is exact on `ieee123-sop-pv`, what the proof closes, and what the linear model costs."""

import statistics
from pathlib import Path
from typing import Any

import sdpflow
from experiments.tools import Rows, save_table
from sdpflow import figures
from sdpflow.results.results import SweepRow
from sdpflow.runtime.parallel import workers

_SETTINGS = {"objective": {"loss": 0.68, "voltage_unbalance": 0.9}}
_LONG_BUDGET = 400
"""For the feasible points that the default budget leaves open."""
_AXES = {
    "pv": ("scale.pv", 0.0, 2.0, "PV, as a multiple of the case's"),
    "load": ("scale.load", 0.3, 1.3, "Load, as a multiple of the case's"),
    "v-min": ("limits.v_min", 0.92, 1.0, "Lower voltage limit (pu)"),
    "v-max": ("limits.v_max", 0.99, 1.05, "Upper voltage limit (pu)"),
}


def _verdict_row(name: str, points: list[dict[str, Any]]) -> dict[str, Any]:
    excess = [
        100 * (p["linear_objective"] / p["sdp_objective"] - 1)
        for p in points
        if p["sdp_feasible"] and p["linear_feasible"]
    ]
    return {
        "verdict": name,
        "points": len(points),
        "sdp_feasible": sum(bool(p["sdp_feasible"]) for p in points),
        "linear_feasible": sum(bool(p["linear_feasible"]) for p in points),
        "median_gap_pct": statistics.median([100 * p["gap"] for p in points if p["sdp_feasible"]] or [0.0]),
        "median_linear_excess_pct": statistics.median(excess) if excess else None,
        "worst_linear_excess_pct": max(excess, default=None),
    }


def _point(key: str, sdp: SweepRow, linear: SweepRow) -> dict[str, Any]:
    point = {
        "loss_weight": sdp.values["objective.loss"],
        "key": key,
        "value": sdp.values[key],
        "verdict": sdp.verdict or sdp.status,
    }
    point |= sdp.model_dump(
        include={"max_ratio", "lower_bound", "gap", "proof_status", "proof_lower_bound", "proof_gap"}
    )
    for row in (sdp, linear):
        point |= {f"{row.model}_{field}": getattr(row, field) for field in ("objective", "feasible", "worst_violation")}
    return point


def _gap_with_long_budget(point: dict[str, Any]) -> float | None:
    if point["proof_status"] != "bounded" or not point["sdp_feasible"]:
        return point["proof_gap"]
    changes = {"objective.loss": point["loss_weight"], point["key"]: point["value"]}
    study = sdpflow.load("ieee123-sop-pv", _SETTINGS | changes | {"options.proof_solves": _LONG_BUDGET})
    return sdpflow.solve(study).proof.gap


def _proofs(points: Rows) -> dict[str, Any]:
    """What the proof made of the points at which the relaxation is inexact."""
    inexact = [point for point in points if point["verdict"] == "inexact"]
    feasible = [point for point in inexact if point["sdp_feasible"]]
    return {
        "feasible": len(feasible),
        "closed": sum(point["proof_status"] == "optimal" for point in feasible),
        "median_gap": statistics.median(point["gap"] for point in feasible),
        "median_proof_gap": statistics.median(point["proof_gap"] for point in feasible),
        "worst_proof_gap": max(point["proof_gap"] for point in feasible),
        "long_budget": _LONG_BUDGET,
        "closed_long": sum(point["long_proof_gap"] <= 1e-4 for point in feasible),
        "worst_long_proof_gap": max(point["long_proof_gap"] for point in feasible),
        "not_feasible": len(inexact) - len(feasible),
        "proven_infeasible": sum(point["proof_status"] == "infeasible" for point in inexact),
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    """The weight of loss against that of voltage unbalance, crossed with each of the other keys."""
    study = sdpflow.load("ieee123-sop-pv", _SETTINGS | ({"options.proof_solves": 1} if quick else {}))
    count = 2 if quick else 9
    points = []
    for name, (key, low, high, label) in list(_AXES.items())[: 1 if quick else None]:
        vary = {"objective.loss": f"log:0.03:3:{count}", key: f"{low}:{high}:{count}"}
        result = sdpflow.sweep(study, vary, models=["sdp", "linear"], jobs=2)
        figure = figures.exactness(result)
        figure.axes[0].set(xlabel="Weight of loss, beside 0.9 for voltage unbalance", ylabel=label)
        figures.save(figure, out / name)
        figures.save(figures.gaps(result), out / f"{name}-gaps")
        points += [_point(key, *rows) for rows in zip(result.rows[::2], result.rows[1::2], strict=True)]
    with workers(2) as pool:
        gaps = [point["proof_gap"] for point in points] if quick else list(pool.map(_gap_with_long_budget, points))
    points = [point | {"long_proof_gap": gap} for point, gap in zip(points, gaps, strict=True)]
    save_table(points, out / "points.csv")
    verdicts = sorted({point["verdict"] for point in points})
    rows = [_verdict_row(name, [point for point in points if point["verdict"] == name]) for name in verdicts]
    return {"points": len(points), "verdicts": save_table(rows, out / "verdicts.csv"), "proofs": _proofs(points)}
