"""What Li's soft open points are still worth when the regulators act, and when taps and switches are optimised too."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.certificates import certified
from experiments.tools import ieee123_with_ties, save_table

_SOLVES = 25
"""A proof on IEEE 123 gets so many solves, since each is slow. A gap that is left widens the proven range."""
_REMOTE = {"controls.regulators": "remote", "controls.capacitors": "remote"}
_CONTROLS: dict[str, dict[str, Any]] = {
    "frozen": {},
    "local": {"controls.regulators": "local"},
    "remote": _REMOTE,
    "remote, switches chosen": _REMOTE | {"switches.choose": "switches"},
}


def _li_on_ieee123() -> sdpflow.Study:
    """Return the limits, weights and soft open points of `ieee123-sop`, on the feeder with its regulators and ties."""
    settings = sdpflow.load("ieee123-sop", {"options.proof_solves": _SOLVES}).settings.to_dict()
    return sdpflow.load(settings | {"feeder": ieee123_with_ties()})


def _solved(study: sdpflow.Study) -> dict[str, Any]:
    result, certificate = certified(study)
    return {
        "proof": result.proof.status,
        "objective": result.true_objective if result.feasible else None,
        "lower_bound": result.proof.lower_bound,
        "gap": result.proof.gap,
        "solves": result.proof.solves,
        "loss_kw": result.loss_kw,
        "unbalance_index": result.unbalance_index,
        "taps": " ".join(f"{name}={tap}" for name, tap in result.taps.items()),
        "capacitors": " ".join(f"{name}={steps}" for name, steps in result.capacitors.items()),
        "open": " ".join(result.open),
        "assumes": " ".join(result.proof.domain),
    } | certificate


def _saving_pct(without: float | None, with_sops: float | None) -> float | None:
    return None if not without or with_sops is None else 100 * (1 - with_sops / without)


def _worth(without: dict[str, Any], with_sops: dict[str, Any]) -> dict[str, Any]:
    """Each optimum lies between its bound and its objective, so the two proofs enclose the true saving."""
    return {
        "without": without["objective"],
        "gap_without": without["gap"],
        "with_sops": with_sops["objective"],
        "gap_with_sops": with_sops["gap"],
        "saving_pct": _saving_pct(without["objective"], with_sops["objective"]),
        "least_saving_pct": _saving_pct(without["lower_bound"], with_sops["objective"]),
        "most_saving_pct": _saving_pct(without["objective"], with_sops["lower_bound"]),
        "loss_without_kw": without["loss_kw"],
        "loss_with_sops_kw": with_sops["loss_kw"],
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    """`quick` takes only Baran and Wu's feeder as it is built."""
    baran_wu = sdpflow.load("baran-wu-33", {"sop": sdpflow.load("ieee33-sop").settings.to_dict()["sop"]})
    studies = {("Baran and Wu", "frozen"): baran_wu}
    if not quick:
        studies["Baran and Wu", "switches chosen"] = sdpflow.load(baran_wu, {"switches.choose": "all"})
        ieee123 = _li_on_ieee123()
        studies |= {("IEEE 123", name): sdpflow.load(ieee123, changes) for name, changes in _CONTROLS.items()}
    solves, savings = [], []
    for (feeder, controls), study in studies.items():
        label = {"feeder": feeder, "controls": controls}
        without, with_sops = _solved(sdpflow.load(study, {"sop": []})), _solved(study)
        solves += [label | {"sops": "without"} | without, label | {"sops": "with"} | with_sops]
        savings.append(label | _worth(without, with_sops))
    return {
        "budget": _SOLVES,
        "savings": save_table(savings, out / "savings.csv"),
        "solves": save_table(solves, out / "solves.csv"),
    }
