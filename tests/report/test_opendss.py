"""Plain OpenDSS, given an exported dispatch and nothing else, finds the voltages and the loss that we report."""

from functools import cache

import numpy as np
import opendssdirect
import pytest
from opendss_oracle import solve_in_opendss
from report_samples import awkward_study, sample

import sdpflow
from sdpflow.report.dispatch_scripts import scripts

SITES = {
    "13Bus/IEEE13Nodeckt.dss": (["675", "633"], "680"),
    "34Bus/ieee34Mod1.dss": (["848", "840"], "890"),
    "37Bus/ieee37.dss": (["741", "724"], "735"),
    "123Bus/IEEE123Master.dss": (["54", "93"], "114"),
}


@cache
def engine():
    return opendssdirect.NewContext()


def assert_confirmed(script, answer, ungrounded=frozenset()):
    """The script runs as it is. Where nothing is grounded, only voltages between phases have a meaning."""
    dss = engine()
    dss.Text.Commands(script)
    assert dss.Solution.Converged()
    volts = dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True))
    for bus, phases in answer.voltages.items():
        ours = np.array([v["volts"] * np.exp(1j * np.radians(v["deg"])) for v in phases.values()])
        error = ours - [volts[f"{bus}.{'_abc'.index(phase)}"] for phase in phases]
        assert np.abs(error - error.mean() * (bus in ungrounded)).max() < 1e-6 * np.abs(ours).max(), bus
    assert dss.Circuit.Losses()[0] / 1e3 == pytest.approx(answer.loss_kw - answer.converter_loss_kw, rel=1e-4)


def exported(result):
    return scripts(result, result._source)[0]


@pytest.mark.parametrize("master", SITES)
def test_devices_on_unmodified_feeders(shared, master):
    path, (ends, bus) = shared / "feeders/ieee" / master, SITES[master]
    sop = {"name": "sop", "buses": ends, "kva": 150, "loss_coefficient": 0.01}
    study = sdpflow.load(path, {"sop": [sop], "der": [{"name": "der", "bus": bus, "kva": 60}]})
    ungrounded = solve_in_opendss(path).ungrounded
    for model in ("sdp", "linear", "iterative"):
        result = sdpflow.solve(study, model)
        assert result.loss_kw < result.before.loss_kw
        assert all((len(row.phase) == 2) == (row.bus in ungrounded) for row in result.dispatch)
        assert_confirmed(exported(result)["dispatch.dss"], result, ungrounded)


def test_scaled_loads_and_a_generator_that_a_device_replaces(shared):
    scale = {"load": 1.3, "load_spread": 0.4, "pv": 0.7}
    for devices in ([], [{"name": "roof", "element": "*", "control": "q"}]):
        study = sdpflow.load(shared / "feeders/small/case3_balanced_pv.dss", {"scale": scale, "dg": devices})
        result = sdpflow.solve(study, "linear")
        assert_confirmed(exported(result)["dispatch.dss"], result)


def test_every_step_of_a_day():
    result = sample("day")
    files = exported(result)
    assert files["dispatch.dss"] == files[f"dispatch/step-{result.peak_step}.dss"]
    for number, step in enumerate(result.steps, start=1):
        assert_confirmed(files[f"dispatch/step-{number}.dss"], step)


def test_every_closing_of_a_sequence():
    result = sample("closings")
    for number, closing in enumerate(result.closings, start=1):
        assert_confirmed(exported(result)[f"dispatch/closing-{number}.dss"], closing)


def test_volt_var_curves_are_frozen_where_they_settle():
    result = sample("compare").results["linear"]
    assert_confirmed(exported(result)["dispatch.dss"], result)


def test_awkward_names_change_no_physics(tmp_path):
    result = sdpflow.solve(awkward_study(tmp_path))
    assert_confirmed(exported(result)["dispatch.dss"], result.model_copy(update={"voltages": {}}))
