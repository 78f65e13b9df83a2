"""Singh et al. (2020): switches, taps and watt-var curves, on Baran and Wu's feeder and over a day on IEEE 37."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.tools import Rows, save_table
from sdpflow import ReconfigureResult, figures

ONE_PROGRAM = {"reconfiguration.enumerate_up_to": 0}
BEFORE = ("loss_before_kw", "violated_steps_before")
AFTER = ("status", "estimated_loss_kw", "loss_kw", "violated_steps", "v_min_pu", "v_max_pu")


def _rows(result: ReconfigureResult) -> Rows:
    assert result.solver is not None
    return [
        {"solver": result.solver.name, "method": result.solver.settings["method"], "period": period.number}
        | {"start_h": period.start_h, "end_h": period.end_h, "samples": len(period.samples)}
        | {"open": " ".join(period.open)}
        | {f"tap_{tap.regulator}": tap.tap for tap in period.taps}
        | {key: getattr(period, key) for key in (*BEFORE, *AFTER, "mip_gap", "time_s", "cpu_s")}
        for period in result.periods
    ]


def _save_figures(result: ReconfigureResult, out: Path) -> None:
    for name, figure in figures.draw_all(result).items():
        figures.save(figure, out / f"{result.case}-{name}")


def _switching_against_sop(plan: ReconfigureResult) -> Rows:
    """A 300 kVA soft open point between buses 25 and 29, a tie that is open before and after."""
    sop = {"sop": [{"name": "tie", "buses": ["25", "29"], "kva": 300, "loss_coefficient": 0.02}]}
    studies = {"as built": sdpflow.load("baran-wu-33"), "reconfigured": plan.study_for()}
    return [
        {
            "topology": name,
            "loss_kw": sdpflow.power_flow(study).loss_kw,
            "loss_with_sop_kw": sdpflow.solve(sdpflow.load(study, sop)).loss_kw,
        }
        for name, study in studies.items()
    ]


def run(out: Path, quick: bool) -> dict[str, Any]:
    """`quick` takes steps of an hour in place of minutes, and leaves out HiGHS."""
    solvers = ("scip",) if quick else ("scip", "highs")
    plan = sdpflow.reconfigure("baran-wu-33")
    programs = [sdpflow.reconfigure(sdpflow.load("baran-wu-33", ONE_PROGRAM), solver) for solver in solvers]
    day = sdpflow.load("ieee37-reconfigure", {"horizon.step_minutes": 60} if quick else {})
    days = [sdpflow.reconfigure(day, solver) for solver in solvers]
    for result in (plan, days[0]):
        _save_figures(result, out)
    curves = [
        {"period": period.number} | curve.model_dump(include={"device", "kw", "p1_kw", "p2_kw", "kvar"})
        for period in days[0].periods
        for curve in period.curves
    ]
    save_table(curves, out / "curves.csv")
    return {
        "baran_wu": save_table([row for result in (plan, *programs) for row in _rows(result)], out / "baran-wu.csv"),
        "switching_against_sop": save_table(_switching_against_sop(plan), out / "switching-against-sop.csv"),
        "periods": save_table([row for result in days for row in _rows(result)], out / "periods.csv"),
    }
