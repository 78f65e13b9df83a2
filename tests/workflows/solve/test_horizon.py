"""Time series and storage."""

import sys

import numpy as np
import pytest
from random_feeders import two_bus, two_bus_flow
from scipy.optimize import minimize_scalar

import sdpflow

every_model = pytest.mark.parametrize("model", ["sdp", "linear", "iterative"])
ESS = {"name": "e", "bus": "t", "kva": 500, "kwh": 2000, "loss_coefficient": 0.002, "q_min_kvar": 0, "q_max_kvar": 0}


def day(folder, *load, minutes=60):
    (folder / "day.csv").write_text("load\n" + "".join(f"{value}\n" for value in load))
    return {"profiles": str(folder / "day.csv"), "load": "load", "step_minutes": minutes}


@every_model
def test_a_horizon_of_one_step_is_the_snapshot(model, tmp_path):
    snapshot, one = (
        sdpflow.solve("ieee33-sop", model),
        sdpflow.solve(sdpflow.load("ieee33-sop", {"horizon": day(tmp_path, 1, minutes=30)}), model),
    )
    assert (one.steps[0].dispatch, one.steps[0].voltages) == (snapshot.dispatch, snapshot.voltages)
    assert (one.objective, one.lower_bound, one.energy_loss_kwh) == (
        snapshot.objective,
        snapshot.lower_bound,
        snapshot.loss_kw / 2,
    )


def test_uncoupled_steps_are_snapshots_with_any_number_of_jobs(tmp_path):
    study, seen = sdpflow.load("ieee33-sop", {"horizon": day(tmp_path, 0.4, 1.1, 0.7)}), []
    result = sdpflow.solve(study, jobs=2, progress=lambda *both: seen.append(both))
    alone = [sdpflow.solve(sdpflow.load("ieee33-sop", {"scale.load": scale})) for scale in (0.4, 1.1, 0.7)]
    assert [step.loss_kw for step in result.steps] == pytest.approx([each.loss_kw for each in alone], rel=1e-5)
    assert result.lower_bound == pytest.approx(sum(each.lower_bound for each in alone))
    assert result.steps == sdpflow.solve(study).steps
    assert (result.verdict, result.peak_step, seen[-1]) == ("exact", 2, (3, 3))


@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
def test_workers_inherit_the_problem_and_end_on_single_steps(tmp_path, monkeypatch):
    study, seen = sdpflow.load("ieee33-sop", {"horizon": day(tmp_path, *np.linspace(0.4, 1.1, 50))}), []
    monkeypatch.setattr("sdpflow.runtime.parts.build_problem", None)
    assert sdpflow.power_flow(study, jobs=2, progress=lambda done, total: seen.append(done)).steps == (
        sdpflow.power_flow(study).steps
    )
    sizes = np.diff(seen).tolist()
    assert sum(sizes) == 50 and max(sizes) > 1 and sizes.count(1) >= 4


def test_an_infeasible_step_keeps_the_others(tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, horizon=day(tmp_path, 1, 8), limits={"v_min": 0.95}))
    assert (result.status, [step.status for step in result.steps]) == ("infeasible", ["solved", "infeasible"])
    assert result.summary.startswith("Infeasible") and "Step 2" in result.summary


@every_model
def test_two_steps_of_storage_match_a_scalar_search(model, tmp_path):
    def loss(charge):
        discharge = charge * 0.998 / 1.002
        lines = two_bus_flow(0.02, 0.04, 0.1 + charge, 0)[1] + two_bus_flow(0.02, 0.04, 0.8 - discharge, 0)[1]
        return lines + 0.002 * (charge + discharge)

    best = minimize_scalar(loss, bounds=(0, 0.5), options={"xatol": 1e-10})
    result = sdpflow.solve(two_bus(tmp_path, kvar=0, horizon=day(tmp_path, 0.2, 1.6), ess=[ESS]), model)
    assert result.objective == pytest.approx(best.fun, rel=1e-7 if model == "sdp" else 1e-3)
    assert result.steps[0].dispatch[0].p_kw == pytest.approx(-1000 * best.x, abs=0.1 if model == "sdp" else 10)


@every_model
def test_stored_energy_from_the_dispatch_stays_in_its_limits(model):
    result = sdpflow.solve(sdpflow.load("ieee123-ess-day", {"horizon.step_minutes": 180, "limits.v_min": 0.9}), model)
    s = np.array(
        [[row.p_kw + 1j * row.q_kvar for row in step.dispatch if row.device.startswith("ess")] for step in result.steps]
    )
    charge = 0.5 - 3 * np.cumsum(s.real + 0.02 * np.abs(s), axis=0) / (1000 / 3)
    assert charge[-1] == pytest.approx(0.5, abs=1e-6)
    assert 0.2 - 1e-6 <= charge.min() < 0.45 < 0.55 < charge.max() <= 1 + 1e-6
    assert np.array([[row.kwh for row in step.stored] for step in result.steps]) == pytest.approx(charge * 1000 / 3)
    assert model != "sdp" or result.verdict == "exact"


def test_storage_that_burns_energy_is_caught(tmp_path):
    """A voltage above its target is lowered by any load, and a slack loss cone is one."""
    settings = {
        "horizon": day(tmp_path, 1, 1),
        "ess": [ESS | {"loss_coefficient": 0.1}],
        "match": {"bus": "t", "v_pu": 0.97},
    }
    study = two_bus(tmp_path, x=0.001, objective={"magnitude_match": 200, "loss": 0.3}, **settings)
    raw, recovered = sdpflow.solve(study, recover=False), sdpflow.solve(study)
    assert (raw.verdict, raw.diagnosis.loss_cone_slack_kw["e"] > 10) == ("inexact", True)
    assert recovered.feasible
    assert recovered.steps[-1].stored[0].kwh == pytest.approx(1000, abs=1e-3)
    assert recovered.objective > raw.lower_bound


def test_the_feeders_own_shapes_drive_its_loads(tmp_path):
    two_bus(tmp_path)
    with (tmp_path / "small.dss").open("a") as script:
        script.write("\nNew Loadshape.d npts=2 interval=12 mult=[0.5 1.5]\nEdit Load.p daily=d\n")
    result = sdpflow.power_flow(
        sdpflow.load(tmp_path / "small.dss", {"horizon": {"profiles": "feeder", "step_minutes": 720}})
    )
    losses = [1000 * two_bus_flow(0.02, 0.04, 0.5 * k, 0.2 * k)[1] for k in (0.5, 1.5)]
    assert [step.loss_kw for step in result.steps] == pytest.approx(losses)
    assert result.energy_loss_kwh == pytest.approx(12 * sum(losses))


def test_compare_and_sweep_work_on_a_horizon(tmp_path):
    study = two_bus(tmp_path, horizon=day(tmp_path, 0.2, 1.6), ess=[ESS])
    rows = sdpflow.compare(study).rows
    assert rows[0].energy_loss_kwh > rows[1].energy_loss_kwh == pytest.approx(1000 * rows[1].objective)
    none, some = sdpflow.sweep(study, {"ess.e.kwh": [0, 2000]}).rows
    assert (none.objective, some.objective) == pytest.approx((rows[0].objective, rows[1].objective), rel=1e-6)


def test_a_day_from_published_tables(shared):
    tables = [str(shared / "profiles" / name) for name in ("res_load_15min_smartds.csv", "pv_1min_opendss.csv")]
    horizon = {"profiles": [{"file": tables[0], "minutes": 15}, tables[1]], "load": "res_kw_10264", "step_minutes": 120}
    result = sdpflow.solve(sdpflow.load("ieee33-sop", {"horizon": horizon, "dg.profile": "clear"}))
    output = [next(row.p_kw for row in step.dispatch if row.device == "pv-4") for step in result.steps]
    assert (result.status, result.feasible, len(output), output[0]) == ("solved", True, 12, 0)
    assert max(output) > 100
