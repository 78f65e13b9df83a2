"""Brady and von Meier (2020): the iterated linear model converges to the AC power flow."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.tools import save_table
from sdpflow import figures


def run(out: Path, quick: bool) -> dict[str, Any]:
    rows = []
    for case in ("ieee13-match", "ieee13-balance"):
        result = sdpflow.solve(case, "iterative")
        figures.save(figures.convergence(result), out / case)
        rows += [{"case": case, "iteration": k} | step.model_dump() for k, step in enumerate(result.history, start=1)]
    return {"iterations": save_table(rows, out / "iterations.csv")}
