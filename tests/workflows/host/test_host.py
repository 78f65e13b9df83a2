"""Hosting capacity against closed forms, against a bisection in OpenDSS, and against enumeration."""

import json

import numpy as np
import pandas as pd
import pytest
from controlled_feeders import GANGED, RELAY, script

import sdpflow
from experiments import hosting
from experiments.peers.bisection import Bisection
from sdpflow.cli import main

VOLTS = 12470 / 3**0.5
LIMITS = {"v_min": 0.95, "v_max": 1.05}


def line(folder, r=6.0, x=4.0, load_kw=0, **tables):
    """A balanced line from a stiff source at 1 pu."""
    (folder / "line.dss").write_text(
        "New Circuit.t basekv=12.47 pu=1 bus1=s r1=0 x1=1e-6 r0=0 x0=1e-6\n"
        f"New Line.l bus1=s bus2=b r1={r} x1={x} r0={r} x0={x} c1=0 c0=0\n"
        f"New Load.b bus1=b kv=12.47 kw={load_kw} kvar=0 vminpu=0\n"
    )
    return sdpflow.load({"feeder": str(folder / "line.dss"), "limits": LIMITS, **tables})


def injections_at(v, r=6.0, x=4.0, kvar=0.0):
    """The two active injections, in kW, that give the voltage v: E² − (1 + 2 (r p + x q)) E + |z s|² = 0."""
    unit = 3 * VOLTS**2 / 1000
    q = kvar / unit
    z2 = r**2 + x**2
    return np.sort(np.roots([z2, -2 * r * v**2, v**4 - v**2 - 2 * x * q * v**2 + z2 * q**2])) * unit


def assert_brackets(row, true_kw, gap=0.005):
    assert row.kw == pytest.approx(true_kw, rel=1e-4)
    assert true_kw * (1 - 1e-6) <= row.bound_kw <= true_kw * (1 + gap)


def test_a_current_limit_closes_the_range_of_sizes(tmp_path):
    (row,) = sdpflow.host(line(tmp_path, limits=LIMITS | {"i_max_a": 400}), "b").rows
    assert_brackets(row, injections_at(1.05)[0])
    assert (row.limit, row.element, row.covers_kw, row.breaks_kw) == ("v_max", "b", None, None)


def test_a_second_solution_that_no_limit_forbids_is_owned_up_to(tmp_path):
    result = sdpflow.host(line(tmp_path, options={"proof_solves": 1}), "b")
    near, collapsed = injections_at(1.05)
    assert_brackets(result.rows[0], near)
    assert 5 * near < result.rows[0].covers_kw < collapsed and "larger ones are not ruled out" in result.summary


def test_a_far_larger_plant_fits_where_the_voltage_falls_again(tmp_path):
    result = sdpflow.host(line(tmp_path, r=4.0, x=9.0), "b")
    (row,) = result.rows
    rising, falling = injections_at(1.05, 4.0, 9.0)
    nose = 3 * VOLTS**2 / 1000 / (2 * (np.hypot(4, 9) - 4))
    assert falling < row.kw <= nose and row.kw == pytest.approx(injections_at(0.95, 4.0, 9.0)[1], rel=1e-4)
    assert row.bound_kw >= row.kw and row.limit == "v_min"
    assert row.breaks_kw == pytest.approx(rising, rel=1e-3) and row.breaks_limit == "v_max"
    assert "Not every smaller plant fits" in result.summary


def test_a_feeder_that_needs_the_plant_says_so(tmp_path):
    result = sdpflow.host(line(tmp_path, load_kw=2500, limits=LIMITS | {"i_max_a": 400}), "b")
    assert_brackets(result.rows[0], 2500 + injections_at(1.05)[0])
    assert (result.rows[0].breaks_kw, result.rows[0].breaks_limit) == (0, "v_min")


def test_no_plant_fits_a_feeder_that_is_already_too_high(tmp_path):
    result = sdpflow.host(line(tmp_path, limits={"v_min": 0.9, "v_max": 0.99, "i_max_a": 400}), "b")
    (row,) = result.rows
    assert (result.status, row.kw, row.limit) == ("infeasible", 0, "v_max") and row.bound_kw < 1e-3


def test_a_bus_is_not_called_infeasible_while_larger_plants_are_not_ruled_out(tmp_path):
    result = sdpflow.host(line(tmp_path, limits={"v_min": 0.9, "v_max": 0.99}, options={"proof_solves": 1}), "b")
    (row,) = result.rows
    assert row.bound_kw < 1e-3 and row.covers_kw < injections_at(0.95)[1]
    assert result.status == "failed"


def test_a_device_helps_and_the_hour_with_the_least_room_decides(tmp_path):
    day = pd.DataFrame({"load": [0.2, 0.3, 1.0, 0.1], "sun": [0.0, 0.9, 1.0, 0.5]})
    tables = {
        "limits": LIMITS | {"i_max_a": 400},
        "horizon": {"profiles": day, "load": "load"},
        "der": [{"name": "var", "bus": "b", "kva": 100, "control": "q"}],
    }
    (row,) = sdpflow.host(line(tmp_path, load_kw=1000, **tables), "b", profile="sun").rows
    assert_brackets(row, (300 + injections_at(1.05, kvar=-300)[0]) / 0.9)
    assert row.step == 2 and [each.q_kvar for each in row.dispatch if each.device == "var"] == pytest.approx([-100] * 3)


def test_storage_takes_the_peak_and_the_size_holds_in_every_step(tmp_path):
    store = {"name": "store", "bus": "b", "kva": 200, "kwh": 600, "q_min_kvar": 0, "q_max_kvar": 0}
    tables = {"limits": LIMITS | {"i_max_a": 400}, "horizon": {"profiles": pd.DataFrame({"sun": [1.0, 0.5, 0.0]})}}
    (row,) = sdpflow.host(line(tmp_path, ess=[store], **tables), "b", profile="sun").rows
    assert_brackets(row, 300 + injections_at(1.05)[0], gap=0.02)


def test_a_plant_with_a_power_factor_on_an_unbalanced_feeder_matches_opendss(tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(script(GANGED, f"{RELAY} vreg=122"))
    study = sdpflow.load(master, {"limits": {"v_min": 0.9, "v_max": 1.06, "i_max_a": 2000}})
    (row,) = sdpflow.host(study, "c", power_factor=0.95).rows
    assert_brackets(row, Bisection(master, 0.9, 1.06).capacity("c", np.tan(np.arccos(0.95))))
    assert sdpflow.host(study, "c", power_factor=0.95, balanced=False, prove=False).rows[0].kw > 1.01 * row.kw


def test_a_remote_tap_is_chosen_as_enumeration_would(tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(script(GANGED, f"{RELAY} vreg=122"))
    limits = {"limits": {"v_min": 0.95, "v_max": 1.05, "i_max_a": 2000}, "options": {"proof_solves": 8}}
    (free,) = sdpflow.host(sdpflow.load(master, limits | {"controls.regulators": "remote"}), "c").rows
    near = [free.taps["r"] + move for move in (-1, 0, 1)]
    held = [sdpflow.load(master, limits | {"regulator": [{"name": "r", "tap": tap}]}) for tap in near]
    assert_brackets(free, max(sdpflow.host(study, "c", prove=False).rows[0].kw for study in held), gap=0.02)


def test_ieee_34_matches_a_bisection_in_opendss(shared):
    (row,) = hosting.compared("IEEE 34", shared / "feeders", ["840"])[1]
    assert row["kw"] == pytest.approx(row["opendss_kw"], rel=2e-3)
    assert row["opendss_kw"] <= row["bound_kw"] <= 1.02 * row["kw"] and row["covers_kw"] is None


def test_a_map_is_saved_loaded_and_resumed(tmp_path, capsys):
    master = tmp_path / "master.dss"
    master.write_text(script(GANGED, f"{RELAY} vreg=122"))
    out = tmp_path / "out"
    command = ["host", str(master), "--set", "limits.i_max_a=300", "--no-prove", "--out", str(out), "--json"]
    with pytest.raises(SystemExit) as stop:
        main([*command, "--jobs", "2"])
    assert not stop.value.code
    loaded = sdpflow.load_result(out)
    assert loaded.to_dict() == json.loads(capsys.readouterr().out) and (out / "hosting.png").exists()
    assert {row.limit for row in loaded.rows} == {"i_max"} and len(loaded.rows) > 1

    journal = out / "host-journal.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:2]))
    progress = []
    study = sdpflow.load(master, {"limits.i_max_a": 300})
    again = sdpflow.host(study, prove=False, out=out, progress=lambda done, total: progress.append(done))
    assert progress[0] == 1 and again.rows == loaded.rows
    with pytest.raises(sdpflow.InputError, match="the plant has changed"):
        sdpflow.host(study, prove=False, out=out, power_factor=0.9)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({}, {"buses": "nowhere"}, 'unknown bus "nowhere"'),
        ({}, {"buses": []}, "buses is empty"),
        ({}, {"power_factor": 0}, "power_factor should lie between"),
        ({}, {"phases": "x"}, "should be some of the phases"),
        ({}, {"profile": "sun"}, r"needs a \[horizon\]"),
        ({"limits": {}}, {}, "sets no limits"),
    ],
)
def test_bad_input_is_named(tmp_path, changes, arguments, message):
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.host(line(tmp_path, **changes), **arguments)
