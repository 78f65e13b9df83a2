"""Whenever a frozen control would have moved, before or after the dispatch, the headline says so."""

import opendssdirect
import pytest
from controlled_feeders import CAPACITORS, GANGED, LOADS, RELAY, script, settled_in_opendss

import sdpflow

WARNING = 'would have moved: regulator "r". To let them act, set controls.regulators = "local".'
SOP = {"name": "link", "buses": ["a", "c"], "kva": 50}


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    path = tmp_path_factory.mktemp("frozen") / "master.dss"
    path.write_text(script(GANGED, f"{RELAY} vreg=124 r=2 x=4"))
    return path


def test_a_study_that_is_infeasible_only_with_its_taps_frozen_says_so(master):
    changes = {"scale.load": 0.2, "limits.v_min": 0.95, "limits.v_max": 1.05}
    result = sdpflow.solve(sdpflow.load(master, changes))
    assert result.status == "infeasible"
    assert result.summary.endswith(WARNING)
    assert sdpflow.power_flow(sdpflow.load(master, changes | {"controls.regulators": "local"})).feasible


def test_controls_at_rest_are_not_mentioned(master):
    assert "frozen" not in sdpflow.power_flow(master).summary


def test_a_dispatch_that_would_move_a_control_is_told_from_the_idle_feeder(master):
    study = sdpflow.load(master, {"der": [{"name": "big", "bus": "c", "kva": 700}]})
    result = sdpflow.solve(study)
    assert (result.before.would_move, result.would_move) == ([], ["regulator.r"])
    assert result.summary.endswith(WARNING)
    assert sdpflow.evaluate(study, result, prove=False).summary.endswith(WARNING)


@pytest.mark.parametrize(
    "run",
    [
        sdpflow.power_flow,
        lambda study: sdpflow.compare(study, prove=False),
        lambda study: sdpflow.site(study, pairs=[("a", "c")], prove=False),
    ],
    ids=["pf", "compare", "site"],
)
def test_every_command_says_so(run, master):
    assert run(sdpflow.load(master, {"scale.load": 0.2, "sop": [SOP]})).summary.endswith(WARNING)


def test_a_sweep_counts_the_points(master):
    result = sdpflow.sweep(master, {"scale.load": [0.2, 1.0]}, prove=False)
    assert [row.would_move for row in result.rows] == [["regulator.r"], []]
    assert 'would have moved at 1 of the 2 points: regulator "r".' in result.summary


def test_a_stated_tap_is_named_as_what_holds_the_control(master):
    study = sdpflow.load(master, {"regulator": [{"name": "r", "tap": -5}]})
    assert "drop the [[regulator]] tables" in sdpflow.power_flow(study).summary


@pytest.mark.parametrize("name", ["with a regulator", "override"])
def test_a_control_would_move_in_just_the_steps_where_opendss_moves_it(name, tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(CAPACITORS[name])
    loads = LOADS[:6]
    (tmp_path / "day.csv").write_text("load\n" + "\n".join(map(str, loads)))
    day = sdpflow.power_flow(sdpflow.load(master, {"horizon": {"profiles": str(tmp_path / "day.csv"), "load": "load"}}))
    moved = [settled_in_opendss(master, [load])[0][:2] != (day.taps, day.capacitors) for load in loads]
    assert [bool(step.would_move) for step in day.steps] == moved
    assert set(moved) == {True, False}
    assert 'controls.capacitors = "local"' in day.summary


SOLAR = """new circuit.t basekv=12.47 pu=1.02 bus1=s
new line.l bus1=s bus2=b r1=0.4 x1=0.6 r0=1.2 x0=1.9 c1=0 c0=0 length=10 units=km
new load.b bus1=b kv=12.47 kw=1500 kvar=600 vminpu=0.1 vmaxpu=2
new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
new xycurve.vw npts=4 xarray=[0.5 1.04 1.2 1.5] yarray=[1 1 0 0]
{}
set voltagebases=[12.47] maxcontroliter=500 maxiterations=200
calcv
"""
PV = "new pvsystem.pv bus1=b kv=12.47 kva=4400 pmpp={} kvarmax=1936 kvarmaxabs=1500 vminpu=0.1 vmaxpu=2"
CURVES = "\nnew invcontrol.c vvc_curve1=vv voltwatt_curve=vw deltaq_factor=0.2 deltap_factor=0.2 "
CURVES += "varchangetolerance=1e-4 activepchangetolerance=1e-4 voltagechangetolerance=1e-6 "


@pytest.mark.parametrize(
    ("units", "name"),
    [
        (PV.format(4000) + CURVES + "mode=voltvar refreactivepower=varmax", "inverter.pvsystem.pv"),
        (PV.format(4000) + CURVES + "mode=voltvar", "inverter.pvsystem.pv"),
        (PV.format(2000) + CURVES + "mode=voltvar", "inverter.pvsystem.pv"),
        (PV.format(4000) + " conn=delta" + CURVES + "combimode=vv_vw", "inverter.pvsystem.pv"),
        (PV.format(2500) + CURVES + "mode=voltwatt", "inverter.pvsystem.pv"),
        ("new generator.g bus1=b kv=12.47 kw=900 model=3 vpu=1.01 maxkvar=3000 minkvar=-3000", "generator.g"),
    ],
    ids=["varmax", "varaval", "dead band", "delta", "volt-watt", "held voltage"],
)
def test_a_generators_control_would_move_at_just_the_loads_where_opendss_moves_it(units, name, tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(SOLAR.format(units))
    dss = opendssdirect.NewContext()
    dss.Text.Commands(f"{master.read_text()}\nsolve")
    powers = {}
    for load in (1.0, 0.1):
        dss.Text.Commands(f"set loadmult={load}\nsolve")
        dss.Circuit.SetActiveElement(name.removeprefix("inverter."))
        powers[load] = complex(*dss.CktElement.TotalPowers())
    assert abs(powers[0.1] - powers[1.0]) > 100
    results = [sdpflow.power_flow(sdpflow.load(master, {"scale.load": load})) for load in (1.0, 0.1)]
    assert [result.would_move for result in results] == [[], [name]]
    assert f'"{name.partition(".")[2]}"' in results[1].summary


def test_an_inverter_control_with_no_model_is_noted_by_name(tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(SOLAR.format(PV.format(4000) + CURVES + "mode=voltvar hysteresis_offset=-0.02"))
    assert "invcontrol.c (hysteresis_offset)" in " ".join(sdpflow.power_flow(master).notes)
