"""How far the linear model's taps and topologies are from the proven optimum, beside where the SDP is not rank one."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.certificates import certified
from experiments.tools import Rows, ieee123_with_ties, save_table

_LOADS = (0.6, 1.0)
_LINEAR_MODELS = ("linear", "iterative")


def _least_loss(feeder: str, v_min: float) -> sdpflow.Study:
    return sdpflow.load(
        {
            "feeder": feeder,
            "objective": {"loss": 1},
            "limits": {"v_min": v_min, "v_max": 1.05},
            "controls": {"regulators": "remote", "capacitors": "remote"},
        }
    )


def _optimum(result: sdpflow.SolveResult) -> dict[str, Any]:
    """The verdict and λ2/λ1 are those of the branch-flow SDP at the returned taps and topology."""
    return {
        "proof": result.proof.status,
        "optimum": result.true_objective if result.feasible else None,
        "lower_bound": result.proof.lower_bound,
        "gap": result.proof.gap,
        "verdict": result.verdict,
        "max_ratio": result.max_ratio,
        "assumes": " ".join(result.proof.domain),
    }


def _excess_pct(value: float | None, optimum: float | None) -> float | None:
    return None if value is None or not optimum else 100 * (value / optimum - 1)


def _positions(result: sdpflow.SolveResult) -> str:
    return " ".join(f"{name}={position}" for name, position in (result.taps | result.capacitors).items())


def _tap_rows(name: str, study: sdpflow.Study, load: float) -> Rows:
    """There is a row for each linear model, with its decision replayed in the AC power flow."""
    study = sdpflow.load(study, {"scale.load": load})
    best, certificate = certified(study)
    rows = []
    for model in _LINEAR_MODELS:
        own = sdpflow.solve(study, model)
        row = {
            "model": model,
            "status": own.status,
            "objective": own.true_objective,
            "excess_pct": _excess_pct(own.true_objective, best.true_objective),
            "feasible": own.feasible,
            "worst_breach_pu": max((breach.excess for breach in own.violations), default=None),
            "farthest_tap": max((abs(tap - best.taps[key]) for key, tap in own.taps.items()), default=None),
            "positions": _positions(own),
            "best_positions": _positions(best),
        }
        rows.append({"study": name, "load": load} | _optimum(best) | row | certificate)
    return rows


def _topology_row(name: str, study: sdpflow.Study) -> dict[str, Any]:
    """Set the plan of `reconfigure` beside the proven optimum over the same switches."""
    plan = sdpflow.reconfigure(sdpflow.load(study, {"options.proof_solves": 0}))
    best, certificate = certified(sdpflow.load(study, {"switches.choose": study.settings.reconfiguration.switches}))
    bound = best.proof.lower_bound
    row = {
        "best_loss_kw": best.loss_kw,
        "estimated_loss_kw": plan.periods[0].estimated_loss_kw,
        "loss_kw": plan.loss_kw,
        "above_bound_pct": _excess_pct(plan.loss_kw, bound and bound * study.settings.base_kva),
        "feasible": plan.feasible,
        "chosen_by": plan.periods[0].chosen_by,
        "same_topology": set(plan.open) == set(best.open),
        "open": " ".join(plan.open),
        "best_open": " ".join(best.open),
    }
    return {"study": name} | _optimum(best) | row | certificate


def _topology_studies(quick: bool) -> dict[str, sdpflow.Study]:
    """Each study minimises the loss and has no device to dispatch, so both methods have the same choices."""
    loop = ["28_29", "25_29"] if quick else ["6_26", "26_27", "27_28", "28_29", "25_29"]
    studies = {"Baran and Wu, one loop": sdpflow.load("baran-wu-33", {"reconfiguration.switches": loop})}
    if quick:
        return studies
    unbalanced = {"feeder": "ieee33", "dg": sdpflow.load("ieee33-sop").settings.to_dict()["dg"]}
    baran_wu = sdpflow.load("baran-wu-33")
    switches = [f"sw{number}" for number in range(1, 9)]
    ieee123 = {"feeder": ieee123_with_ties(), "objective": {"loss": 1}, "reconfiguration": {"switches": switches}}
    return studies | {
        "Baran and Wu, every line": baran_wu,
        "Li's 33 nodes with PV, every line": sdpflow.load(baran_wu.settings.to_dict() | unbalanced),
        "IEEE 123, its switches": sdpflow.load(ieee123),
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    """`quick` takes IEEE 13 at full load, and two topologies of Baran and Wu's feeder."""
    studies = {"IEEE 13, loss": _least_loss("ieee13-regulated", 0.95)}
    if not quick:
        studies["ieee13-volt-var"] = sdpflow.load("ieee13-volt-var")
        studies["IEEE 34, loss"] = _least_loss("ieee34-regulated", 0.92)
    loads = _LOADS[-1:] if quick else _LOADS
    topologies = [_topology_row(name, study) for name, study in _topology_studies(quick).items()]
    taps = [row for name, study in studies.items() for load in loads for row in _tap_rows(name, study, load)]
    return {"taps": save_table(taps, out / "taps.csv"), "topologies": save_table(topologies, out / "topologies.csv")}
