"""Seeded studies that push the models: heavy load, much PV, tight limits, odd objectives and odd bases."""

from pathlib import Path
from typing import Any

import numpy as np

import sdpflow
from experiments.random_feeders import a_short_day, random_four_wire_study, random_study

_EXTRA_TERMS = (
    "voltage_unbalance",
    "negative_sequence",
    "current_unbalance",
    "voltage_spread",
    "current_spread",
    "magnitude_balance",
    "angle_balance",
    "angle_match",
    "magnitude_match",
    "effort",
)
STRESSES = ("none", "heavy load", "much PV", "tight limits", "odd objective", "four wires", "storage")
_SHARES = (0.2, 0.17, 0.17, 0.17, 0.12, 0.12, 0.05)


def _odd_objective(rng: np.random.Generator) -> dict[str, Any]:
    weights = {str(term): 10 ** rng.uniform(-2, 0) for term in rng.choice(_EXTRA_TERMS, 2, replace=False)}
    match = {"bus": "b2", "v_pu": rng.uniform(0.98, 1.03), "angle_deg": rng.uniform(-3, 3)}
    return {"objective": weights | {"loss": 10 ** rng.uniform(-2, 0)}, "match": match}


def _much_pv(rng: np.random.Generator) -> dict[str, Any]:
    kw = rng.uniform(1000, 5000)
    return {
        "dg": [{"name": "pv", "bus": "b2", "kw": kw, "kva": 1.05 * kw, "control": "curtail", "q_min_kvar": -0.1 * kw}],
        "limits.v_max": rng.uniform(1.03, 1.06),
        "objective": {"loss": 0.1, str(rng.choice(["effort", "curtailment"])): 1.0},
    }


def _tight_limits(study: sdpflow.Study, rng: np.random.Generator) -> dict[str, Any]:
    """One limit lies just beyond what the idle feeder does, so that some studies have no feasible dispatch."""
    idle = sdpflow.power_flow(study)
    if idle.v_min_pu is None or idle.worst_vuf is None:
        return {}
    choices = [
        {"limits.v_min": idle.v_min_pu + rng.uniform(0, 0.008)},
        {"limits.i_max_a": max(idle.head_current_a) * rng.uniform(0.75, 1)},
        {"limits.vuf_max": idle.worst_vuf * rng.uniform(0.3, 1)},
    ]
    return choices[rng.integers(len(choices))]


def _four_wires(rng: np.random.Generator) -> dict[str, Any]:
    limits = {"v_min": 0.9, "v_max": rng.uniform(1.06, 1.1), "reference": str(rng.choice(["ground", "neutral"]))}
    return {"limits": limits, "objective": {"loss": 1, str(rng.choice(["effort", "curtailment"])): 1}}


def stressed_study(seed: int, folder: Path) -> tuple[str, sdpflow.Study]:
    """One of `STRESSES`, and a study under it. Its files are written to `folder`."""
    rng = np.random.default_rng([2026, seed])
    stress = str(rng.choice(STRESSES, p=_SHARES))
    if stress == "four wires":
        return stress, random_four_wire_study(seed, folder, changes=_four_wires(rng))
    common = {
        "base_kva": float(rng.choice([100, 1000, 1000, 10000])),
        "sop.dc_link": str(rng.choice(["per-phase", "shared"])),
        "options.load_laws": str(rng.choice(["envelope", "tangent"], p=[0.9, 0.1])),
    }
    study = random_study(seed, folder, meshed=rng.random() < 0.15, changes=common)
    changes: dict[str, Any] = {}
    if stress == "heavy load":
        changes = {"scale.load": rng.uniform(3, 12), "limits": {} if rng.random() < 0.5 else {"v_min": 0.8}}
    elif stress == "much PV":
        changes = _much_pv(rng)
    elif stress == "tight limits":
        changes = _tight_limits(study, rng)
    elif stress == "odd objective":
        changes = _odd_objective(rng)
    elif stress == "storage":
        changes = a_short_day(seed, folder, kva=100) | {"objective.energy_cost": rng.uniform(0, 0.3)}
    return stress, sdpflow.load(study, changes)
