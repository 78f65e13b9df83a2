"""Li et al.'s feeders: per-phase against shared DC links, and the dispatch of their Remark 1 against the SDP's."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import sdpflow
from experiments.tools import LOSS_ONLY, Rows, save_table
from sdpflow import figures
from sdpflow.report.plots import style

_CASES = ("ieee33-sop", "ieee123-sop", "ieee123-sop-pv")
_OBJECTIVES: dict[str, dict[str, Any]] = {"the paper's weights": {}, "loss only": LOSS_ONLY}
_BAR = 0.26


def _percent_above(value: float | None, reference: float | None) -> float | None:
    return None if value is None or not reference else 100 * (value / reference - 1)


def _link_row(result: sdpflow.SolveResult, per_phase: sdpflow.SolveResult) -> dict[str, Any]:
    return {
        "objective": result.objective,
        "change_pct": _percent_above(result.objective, per_phase.objective),
        "loss_kw": result.loss_kw,
        "worst_vuf_pct": 100 * (result.worst_vuf or 0.0),
        "head_current_a": " / ".join(f"{amps:.0f}" for amps in result.head_current_a),
        "verdict": result.verdict,
        "proof": result.proof.status,
    }


def _socp_row(socp: sdpflow.SolveResult, sdp: sdpflow.SolveResult) -> dict[str, Any]:
    assert socp.predicted is not None
    return {
        "sdp_objective": sdp.objective,
        "socp_predicted": socp.predicted.objective,
        "socp_objective": socp.objective,
        "excess_pct": _percent_above(socp.objective, sdp.objective),
        "magnitude_error_pu": socp.predicted.magnitude_error_pu,
        "v_min_pu": socp.v_min_pu,
        "feasible": "yes" if socp.feasible else "no",
    }


@style.styled
def _bars(links: Rows, models: Rows) -> Figure:
    """Each objective against the optimum with per-phase links."""
    figure, panels = style.panels(2.7, columns=2, sharey=True)
    for axes, weights in zip(panels, _OBJECTIVES, strict=True):
        shared = [row for row in links if row["weights"] == weights and row["dc_link"] == "shared"]
        socp = [row for row in models if row["weights"] == weights and row["dc_link"] == "per-phase"]
        at = np.arange(len(shared))
        first = axes.bar(at - _BAR / 2, [row["change_pct"] for row in shared], _BAR, color=style.BLUE)
        second = axes.bar(at + _BAR / 2, [row["excess_pct"] for row in socp], _BAR, color=style.ORANGE)
        first.set_label("Shared links")
        second.set_label("The SOCP's dispatch, in replay (* breaks a limit)")
        axes.bar_label(first, fmt="%.1f", fontsize=7, padding=2)
        labels = [f"{row['excess_pct']:.1f}{'*' * (row['feasible'] == 'no')}" for row in socp]
        axes.bar_label(second, labels, fontsize=7, padding=2)
        axes.axhline(0, color=style.INK, linewidth=0.6)
        axes.set_xticks(at, [row["case"] for row in shared])
        axes.set_title(weights.capitalize())
        axes.margins(y=0.12)
    panels[0].set_ylabel("Objective, against the optimum\nwith per-phase links (%)")
    style.legend(figure, *panels)
    return figure


def run(out: Path, quick: bool) -> dict[str, Any]:
    links = []
    models = []
    for case in _CASES[:1] if quick else _CASES:
        for weights, changes in _OBJECTIVES.items():
            studies = {link: sdpflow.load(case, changes | {"sop.dc_link": link}) for link in ("per-phase", "shared")}
            optima = {link: sdpflow.solve(study) for link, study in studies.items()}
            for link, study in studies.items():
                names = {"case": case, "weights": weights, "dc_link": link}
                links.append(names | _link_row(optima[link], optima["per-phase"]))
                models.append(names | _socp_row(sdpflow.solve(study, "socp"), optima[link]))
    figures.save(_bars(links, models), out / "objectives")
    return {"links": save_table(links, out / "links.csv"), "socp": save_table(models, out / "socp.csv")}
