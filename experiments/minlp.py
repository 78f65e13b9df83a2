"""Remote taps and capacitors: sdpflow's time and gap beside those of SCIP and Bonmin, and on IEEE 8500."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np

import sdpflow
from experiments.measuring import in_fresh_process
from experiments.peers import minlp
from experiments.tools import save_table
from sdpflow.powerflow.compensation import free_elements
from sdpflow.runtime.parallel import one_thread
from sdpflow.study.problem import build_problem

_LIMIT_S = 20
_QUICK_LIMIT_S = 1
"""SCIP and Bonmin each get so many seconds of CPU for a study."""
_LARGE_PROOF_S = 90
"""The proof of IEEE 8500 stops after so many seconds, since its default budget of solves takes many minutes."""
_TOLERANCE = 1e-6
_PEERS = {"SCIP": minlp.scip, "Bonmin": minlp.bonmin}


def _least_loss(feeder: str, v_min: float, v_max: float = 1.05) -> dict[str, Any]:
    return {
        "feeder": feeder,
        "objective": {"loss": 1},
        "limits": {"v_min": v_min, "v_max": v_max},
        "controls": {"regulators": "remote", "capacitors": "remote"},
    }


_STUDIES: dict[str, Any] = {
    "IEEE 13, loss": _least_loss("ieee13-regulated", 0.95),
    "ieee13-volt-var": "ieee13-volt-var",
    "IEEE 34, loss": _least_loss("ieee34-regulated", 0.92),
    "IEEE 123, loss": _least_loss("ieee123-regulated", 0.95),
}


def _ours(source: Any) -> dict[str, Any]:
    """Solve a study. The time includes building every model, but not reading the feeder."""
    study = sdpflow.load(source)
    start = time.process_time()
    result = sdpflow.solve(study)
    seconds = time.process_time() - start
    elements = free_elements(build_problem(study))
    return {
        "solver": "sdpflow",
        "outcome": result.proof.status,
        "objective": result.true_objective if result.feasible else None,
        "lower_bound": result.proof.lower_bound,
        "gap": result.proof.gap,
        "cpu_s": seconds,
        "solves": result.proof.solves,
        "buses": len(study.feeder.buses),
        "elements": len(elements),
        "settings": float(math.prod(len(element.positions) for element in elements)),
    }


def _at_positions(study: sdpflow.Study, positions: np.ndarray) -> float | None:
    """Return the objective that sdpflow finds with the elements held at some positions, or None if it finds none."""
    pairs = list(zip(free_elements(build_problem(study)), np.rint(positions).astype(int).tolist(), strict=True))
    held = {
        "regulator": [{"name": each.name, "tap": at} for each, at in pairs if each.kind == "regulator"],
        "capacitor": [{"name": each.name, "steps_on": at} for each, at in pairs if each.kind == "capacitor"],
    }
    result = sdpflow.solve(sdpflow.load(study, held), prove=False)
    return result.true_objective if result.feasible else None


def _peer(name: str, source: Any, limit_s: float) -> dict[str, Any]:
    """The time includes handing the problem to the solver, but not writing it."""
    study = sdpflow.load(source)
    problem = minlp.exact_problem(study)
    start = time.process_time()
    with one_thread():
        found = _PEERS[name](problem, limit_s)
    seconds = time.process_time() - start
    lower, upper = problem.box
    if found.point is not None and (np.maximum(lower - found.point, found.point - upper) > _TOLERANCE).any():
        raise RuntimeError(f"{study.name}: the bounds that SCIP is given cut off the solution of {name}")
    objective, bound = found.objective, found.lower_bound
    return {
        "solver": name,
        "outcome": "time limit" if not found.finished else "gave up" if objective is None else "finished",
        "objective": objective,
        "lower_bound": bound,
        "gap": None if objective is None or bound is None else (objective - bound) / abs(objective),
        "cpu_s": seconds,
        "replayed": None if found.point is None else _at_positions(study, found.point[: problem.integers]),
    }


def run(out: Path, quick: bool, feeders: Path | None) -> dict[str, Any]:
    limit_s = _QUICK_LIMIT_S if quick else _LIMIT_S
    rows = []
    for name, source in list(_STUDIES.items())[: 1 if quick else None]:
        rows.append({"study": name} | in_fresh_process(_ours, source))
        rows += [{"study": name} | in_fresh_process(_peer, peer, source, limit_s) for peer in _PEERS]
    large = None
    if feeders is not None and not quick:
        study = _least_loss(str(feeders / "ieee/8500-Node/Master.dss"), 0.92, 1.06)
        study["options"] = {"proof_seconds": _LARGE_PROOF_S}
        large = study["limits"] | study["options"] | in_fresh_process(_ours, study)
    return {"limit_s": limit_s, "studies": save_table(rows, out / "studies.csv"), "large": large}
