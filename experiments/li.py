"""Li et al. (2019): soft open points on the 33- and 123-node feeders, and a day of them against storage."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.tools import LOSS_ONLY, save_table
from sdpflow import figures
from sdpflow.results.records import Operation

# Their Tables III and V: loss in kW, unbalance index and head currents in A, without and with the SOPs.
_PAPER = {
    "ieee33-sop": ((93.84, 0.0015, "125.70 / 130.47 / 125.47"), (31.92, 0.0005, "71.88 / 71.88 / 71.88")),
    "ieee123-sop": ((128.29, 0.0094, "747.74 / 448.87 / 580.82"), (93.84, 0.0008, "625.24 / 625.24 / 625.24")),
    "ieee123-sop-pv": ((90.94, 0.0136, "689.47 / 291.55 / 355.76"), (67.29, 0.0012, "561.59 / 561.59 / 561.59")),
}
# Their Table VI: energy loss in kWh, its reduction in %, unbalance index, its reduction in %.
_PAPER_DAY = {"ieee123-sop-day": (543.10, 45.40, 0.0011, 99.05), "ieee123-ess-day": (610.74, 38.60, 0.0162, 85.84)}
_LOSSLESS = {"sop.loss_coefficient": 0.0}


def _row(case: str, scenario: str, ours: Operation, paper: tuple[Any, ...] = (None, None, None)) -> dict[str, Any]:
    return {
        "case": case,
        "scenario": scenario,
        "loss_kw": ours.loss_kw,
        "unbalance_index": ours.unbalance_index,
        "head_current_a": " / ".join(f"{amps:.2f}" for amps in ours.head_current_a),
        "verdict": getattr(ours, "verdict", None),
        "max_ratio": getattr(ours, "max_ratio", None),
        **dict(zip(("paper_loss_kw", "paper_unbalance_index", "paper_head_current_a"), paper, strict=True)),
    }


def _day(case: str, coefficient: float, out: Path, quick: bool) -> dict[str, Any]:
    changes = {f"{case.split('-')[1]}.loss_coefficient": coefficient, "horizon.step_minutes": 480 if quick else 60}
    result = sdpflow.solve(sdpflow.load(case, changes))
    before = result.before
    assert before and before.loss_kw and before.unbalance_index and result.loss_kw and result.unbalance_index
    if coefficient:
        figures.save(figures.day(result), out / case)
    ours = (
        result.energy_loss_kwh,
        100 * (1 - result.loss_kw / before.loss_kw),
        result.unbalance_index,
        100 * (1 - result.unbalance_index / before.unbalance_index),
    )
    keys = ("energy_loss_kwh", "loss_reduction_pct", "unbalance_index", "unbalance_reduction_pct")
    paper = {f"paper_{key}": value for key, value in zip(keys, _PAPER_DAY[case], strict=True)}
    return {
        "case": case,
        "loss_coefficient": coefficient,
        "verdict": result.verdict,
        "max_ratio": result.max_ratio,
        **dict(zip(keys, ours, strict=True)),
        **paper,
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    rows = []
    for case, (idle, controlled) in _PAPER.items():
        result = sdpflow.solve(case)
        assert result.before is not None
        rows += [
            _row(case, "idle", result.before, idle),
            _row(case, "the paper's weights", result, controlled),
            _row(case, "loss only", sdpflow.solve(sdpflow.load(case, LOSS_ONLY))),
            _row(case, "loss only, lossless converters", sdpflow.solve(sdpflow.load(case, LOSS_ONLY | _LOSSLESS))),
        ]
        if case == "ieee123-sop":
            for name in ("ratios", "voltages", "dispatch"):
                figures.save(getattr(figures, name)(result), out / f"{case}-{name}")
    spread = sdpflow.solve(
        sdpflow.load("ieee33-sop", {"objective": {"loss": 0.68, "current_spread": 0.12}} | _LOSSLESS), recover=False
    )
    rows.insert(4, _row("ieee33-sop", "current_spread, lossless converters", spread))
    inexact = sdpflow.solve(sdpflow.load("ieee123-sop-pv", {"objective": {"loss": 0.1, "voltage_unbalance": 0.9}}))
    figures.save(figures.feeder(inexact), out / "inexact-feeder")
    return {
        "scenarios": save_table(rows, out / "scenarios.csv"),
        "days": save_table(
            (_day(case, loss, out, quick) for loss in (0.02, 0.0) for case in _PAPER_DAY), out / "days.csv"
        ),
        "inexact": inexact.model_dump(
            include={"lower_bound", "objective", "gap", "max_ratio", "feasible", "dispatch_from"}
        ),
    }
