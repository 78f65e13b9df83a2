"""Run after the user's own master file, `changes.dss` gives the result's power flow, and no control then moves."""

import opendssdirect as dss
import pytest
from controlled_feeders import CAPACITORS, REGULATORS
from inverter_feeders import UNITS, feeder_with

import sdpflow
from sdpflow.report.dispatch_scripts import scripts

LOCAL = {"controls.regulators": "local", "controls.capacitors": "local"}
DAY = {"horizon": {"profiles": "feeder", "step_minutes": 360}}

MIXED = """new circuit.c basekv=12.47 bus1=s
new loadshape.up npts=4 interval=6 mult=[1.0 1.02 0.99 1.01]
new loadshape.day npts=4 interval=6 mult=[0.3 1.2 0.7 0] qmult=[0.5 1 0.7 0.1]
edit vsource.source daily=up
new transformer.t buses=[s r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.5
new "regcontrol.r!1" transformer=t winding=2 vreg=122 band=2 ptratio=60
new line.a bus1=r bus2="b=1" length=3 units=km
new line.b bus1="b=1" bus2=c length=2 units=km
new "line.tie//1" bus1=r bus2=c length=4 units=km
open "line.tie//1" 2
new "load.x,y" bus1="b=1" kv=12.47 kw=900 pf=0.9 daily=day
new load.plain bus1=c kv=12.47 kw=500 kvar=100 model=5
new load.also bus1=c.2 phases=1 kv=7.2 kw=200 kvar=50 model=3
new load.fixed bus1=c.1 phases=1 kv=7.2 kw=300 kvar=100 status=fixed
new load.exempt bus1=c kv=12.47 kw=100 kvar=30 status=exempt
new capacitor.k bus1=c kv=12.47 numsteps=3 kvar=[100 200 300] states=[0 1 0]
new generator.sdpflow_der_c_a bus1=c kv=12.47 kw=200 pf=0.95 daily=day
new pvsystem.roof bus1="b=1" kv=12.47 kva=300 pmpp=250 daily=day
set voltagebases=[12.47] loadmult=0.9 genmult=0.8
calcvoltagebases
"""


def written(folder, text):
    (folder / "master.dss").write_text(text)
    return folder / "master.dss"


def run(*texts):
    dss.Text.Command("clear")
    for text in texts:
        for line in text.splitlines():
            dss.Text.Command(line)
    assert dss.Solution.Converged()


def assert_reproduced(point, *texts, kw=2e-3):
    run(*texts)
    assert -complex(*dss.Circuit.TotalPower()) == pytest.approx(complex(point.source_kw, point.source_kvar), abs=kw)


def assert_all_reproduced(result, master, kw=2e-3):
    """Whether or not the master file has been solved, and in the whole script too."""
    files, remarks = scripts(result, result._source)
    assert not remarks
    points = {f"/step-{k}.dss": step for k, step in enumerate(result.steps, start=1)} or {".dss": result}
    for ending, point in points.items():
        for solved in ("", "solve"):
            assert_reproduced(point, master.read_text(), solved, files["changes" + ending], kw=kw)
        if result.kind == "solve":
            assert_reproduced(point, files["dispatch" + ending], kw=kw)
    return files


@pytest.mark.parametrize(
    "name", ["locked", "two relays", "tap on the primary", "unequal steps", "clock", "with a regulator"]
)
def test_opendss_started_at_the_settled_positions_moves_nothing(name, tmp_path):
    master = written(tmp_path, (REGULATORS | CAPACITORS)[name])
    (tmp_path / "day.csv").write_text("load\n0.2\n1.3\n0.6\n")
    horizon = {"profiles": str(tmp_path / "day.csv"), "load": "load", "step_minutes": 360}
    result = sdpflow.power_flow(sdpflow.load(master, LOCAL | {"horizon": horizon}))
    files = assert_all_reproduced(result, master)
    assert dss.Solution.ControlIterations() == 1
    assert ("enabled=no" in files["changes.dss"]) == (name == "locked")


@pytest.mark.parametrize(
    "changes",
    [
        {"scale.load": 0.4},
        DAY | {"scale": {"load": 1.2, "pv": 0.5, "load_spread": 0.1}},
        {"switches": {"open": ["b"], "close": ["tie//1"]}, "regulator": [{"name": "t", "tap": -3}]},
        {"capacitor": [{"name": "k", "steps_on": 2}], "dg": [{"name": "pv", "element": "roof", "control": "q"}]},
        {"capacitor": [{"name": "k", "steps_on": 0}], "der": [{"name": "d", "bus": "b=1", "kva": 50}]},
    ],
)
def test_the_script_gives_the_scale_the_day_the_switches_and_the_dispatch(changes, tmp_path):
    master = written(tmp_path, MIXED)
    study = sdpflow.load(master, {"der": [{"name": "der", "bus": "c", "kva": 100}]} | changes)
    files = assert_all_reproduced(sdpflow.solve(study, "linear"), master)
    assert 'Edit "regcontrol.r!1" enabled=no' in files["changes.dss"]


def test_one_scale_for_all_loads_takes_one_line_and_a_set_point_of_the_study_is_kept(tmp_path):
    master = written(tmp_path, MIXED)
    changes = {"scale.load": 0.5, "regulator": [{"name": "r!1", "control": "local", "v_ref": 0.97}]}
    result = sdpflow.power_flow(sdpflow.load(master, changes))
    text = assert_all_reproduced(result, master)["changes.dss"]
    assert result.taps["r!1"] < 0
    assert "Set loadmult=0.45\n" in text
    assert "Load.plain" not in text


@pytest.mark.parametrize("mode", ["fixed", "local"])
@pytest.mark.parametrize("changes", [{}, DAY | {"scale.pv": 0.8}])
def test_inverters_stay_on_their_curves_only_if_the_study_lets_them(mode, changes, tmp_path):
    more = "new pvsystem.other bus1=b kv=12.47 kva=200 pmpp=150"
    master = feeder_with(tmp_path, *UNITS["both curves"], more=more)
    taken = {"dg": [{"name": "dg", "element": "other"}], "controls.inverters": mode}
    files = assert_all_reproduced(sdpflow.power_flow(sdpflow.load(master, taken | changes)), master, kw=0.1)
    assert ("invcontrol.ic enabled=no" in files["changes.dss"]) == (mode == "fixed")


def test_a_saved_result_has_the_script_and_says_so_if_the_master_file_has_changed(tmp_path):
    master = written(tmp_path, MIXED)
    result = sdpflow.power_flow(sdpflow.load(master, LOCAL))
    result.save(tmp_path / "out")
    assert_reproduced(result, MIXED, (tmp_path / "out" / "changes.dss").read_text())
    master.write_text(MIXED.replace("load.plain", "load.renamed"))
    files, (remark,) = scripts(result, result._source)
    assert not files
    assert 'has changed since it was read, and has no load "plain"' in remark
