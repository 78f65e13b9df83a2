"""An element that a study takes over keeps its limits and its day, and "before" is the feeder as it was."""

from collections import Counter

import numpy as np
import pytest
from opendss_days import distance, run_in_opendss, snapshot_in_opendss

import sdpflow

FEEDER = """new circuit.t basekv=12.47 bus1=s mvasc3=200 mvasc1=210
new line.l bus1=s bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=6 units=km
new loadshape.day npts=4 interval=1 mult=[0.2 0.5 1 0.7]
new loadshape.cycle npts=4 interval=1 mult=[-0.5 -1 1 0.3]
new load.town bus1=b kv=12.47 kw=1500 kvar=600 daily=day
"""
DAY = {"horizon": {"profiles": "feeder", "steps": 4}}
STORAGE = "new storage.x bus1=b kv=12.47 kwrated=100 kva=600 kwhrated=9000 "


@pytest.fixture
def script(tmp_path):
    def write(element):
        (tmp_path / "f.dss").write_text(f"{FEEDER}{element}\nset voltagebases=[12.47]\ncalcv\n")
        return tmp_path / "f.dss"

    return write


def taking(table, **keys):
    return {table: [{"name": "unit", "element": "x", **keys}]}


def total(operation):
    return sum(complex(row.p_kw, row.q_kvar) for row in operation.dispatch)


UNITS = [
    ("new pvsystem.x bus1=b kv=12.47 kva=1000 pmpp=1400 pf=-0.85 daily=day", taking("dg", control="curtail")),
    ("new pvsystem.x bus1=b kv=12.47 kva=900 pmpp=600 kvar=200 daily=day", taking("dg", power_factor=0.9)),
    ("new pvsystem.x bus1=b kv=12.47 kva=900 pmpp=600 pf=0.9 model=2 daily=day", taking("der")),
    ("new generator.x bus1=b kv=12.47 kw=500 pf=0.7 model=4 daily=day", taking("dg")),
    (STORAGE + "%stored=50 dispmode=follow daily=cycle", taking("ess", loss_coefficient=0.05)),
]


@pytest.mark.parametrize(("element", "device"), UNITS)
def test_before_is_the_feeders_own_day(script, element, device):
    master = script(element)
    result = sdpflow.solve(sdpflow.load(master, DAY | device), recover=False, prove=False)
    for step, theirs in zip(result.steps, run_in_opendss(master, 4), strict=True):
        assert distance(step.before, theirs) < 1e-6
        assert (step.before.feasible, step.before.converter_loss_kw) == (True, 0)


def test_a_power_flow_leaves_an_element_alone_that_only_a_dispatch_would_change(script):
    master = script(UNITS[0][0])
    assert distance(sdpflow.power_flow(sdpflow.load(master, UNITS[0][1])), snapshot_in_opendss(master)) < 1e-6


def test_a_fixed_dg_follows_its_elements_active_and_reactive_day(script):
    master = script(UNITS[3][0])
    result = sdpflow.power_flow(sdpflow.load(master, DAY | taking("dg")))
    assert max(map(distance, result.steps, run_in_opendss(master, 4))) < 1e-6
    assert result.feasible
    assert any("above its own kVA" in note for note in result.notes)


def test_effort_is_measured_from_the_available_power(script):
    master = script("new pvsystem.x bus1=b kv=12.47 kva=1000 pmpp=600 pf=-0.85")
    result = sdpflow.solve(sdpflow.load(master, taking("dg", control="curtail") | {"objective": {"effort": 1}}))
    assert total(result) == pytest.approx(600, abs=0.5)


def test_available_power_is_what_the_inverter_lets_through(script):
    master = script("new pvsystem.x bus1=b kv=12.47 kva=1000 pmpp=1400 irradiance=0.5 daily=day")
    result = sdpflow.solve(sdpflow.load(master, DAY | taking("dg", control="q")))
    assert [total(step).real for step in result.steps] == pytest.approx([0, 350, 700, 490])  # 140 is below cut-in


@pytest.mark.parametrize("model", ["sdp", "linear", "iterative"])
@pytest.mark.parametrize(
    "element",
    [
        "new pvsystem.x bus1=b kv=12.47 kva=1000 pmpp=300 kvarmax=90",
        "new generator.x bus1=b kv=12.47 kw=300 pf=1 kva=1000 maxkvar=90",
    ],
)
def test_the_reactive_limit_binds_unless_the_study_gives_another(script, element, model):
    for stated, kvar in (({}, 90), ({"q_max_kvar": 50}, 150)):
        result = sdpflow.solve(sdpflow.load(script(element), taking("dg", control="q", **stated)), model=model)
        assert total(result).imag == pytest.approx(kvar, abs=0.01)


def test_the_limit_on_absorbing_binds(script):
    master = script("new pvsystem.x bus1=b kv=12.47 kva=999 pmpp=300 kvarmaxabs=60\nnew capacitor.c bus1=b kvar=1500")
    assert total(sdpflow.solve(sdpflow.load(master, taking("dg", control="q")))).imag == pytest.approx(-60, abs=0.01)


def stored_kwh(result):
    return [sum(row.kwh for row in step.stored) for step in result.steps]


def test_storage_keeps_its_kw_rating(script):
    result = sdpflow.solve(sdpflow.load(script(STORAGE + "%stored=60"), DAY | taking("ess")))
    assert max(abs(total(step).real) for step in result.steps) == pytest.approx(100, abs=0.01)
    assert stored_kwh(result)[-1] == pytest.approx(5400, abs=0.01)


def test_storage_keeps_its_reserve_unless_the_study_gives_another(script):
    master = script(STORAGE + "kwhrated=200 %stored=50 %reserve=40")
    evening = {"horizon": DAY["horizon"] | {"start_hour": 2}}
    for stated, least in (({}, 80), ({"soc_min": 0.1}, 20)):
        study = sdpflow.load(sdpflow.load(master, evening | taking("ess", **stated)), {"limits.v_max": 1.1})
        assert min(stored_kwh(sdpflow.solve(study))) == pytest.approx(least, abs=0.01)


@pytest.mark.parametrize("kva", [1000 / 3, 2000 / 7, 123.456789012345])
def test_rounding_does_not_refuse_a_clipped_inverter(script, kva):
    master = script(f"new pvsystem.x bus1=b kv=12.47 kva={kva!r} pmpp=900 pf=0.9 daily=day")
    for horizon in ({}, DAY):
        result = sdpflow.power_flow(sdpflow.load(master, horizon | taking("dg")))
        assert result.feasible
        assert not any("above its own kVA" in note for note in result.notes)


def test_an_output_that_the_study_puts_above_the_rating_is_refused(script):
    with pytest.raises(sdpflow.InputError, match="above its rating"):
        sdpflow.power_flow(sdpflow.load(script(UNITS[0][0]), taking("dg", kw=400)))


def test_a_der_that_drops_active_power_says_so(script):
    result = sdpflow.power_flow(sdpflow.load(script(UNITS[0][0]), taking("der", control="q")))
    assert any("drops the active power" in note for note in result.notes)


def test_the_random_scenario_does_not_depend_on_other_devices(script):
    master = script("new pvsystem.x bus1=b kv=12.47 pmpp=300\nnew pvsystem.y bus1=b kv=12.47 pmpp=400")
    roofs = [{"name": name, "bus": "b", "kw": 50} for name in ("m", "n")]
    scenario = {"scale": {"pv_spread": 0.9, "load_spread": 0.5, "seed": 3}, "dg": roofs}

    def outcome(changes):
        result = sdpflow.power_flow(sdpflow.load(master, scenario | changes))
        kw = Counter()
        for row in result.dispatch:
            kw[row.device] += row.p_kw
        return kw["m"], kw["n"], result.source_kw

    plain = outcome({})
    assert plain[0] != plain[1]
    for changes in (
        {"sop": [{"name": "a", "buses": ["s", "b"], "kva": 100}]},
        {"dg": [{"name": "a", "bus": "b", "kw": 0}, *roofs]},
        {"dg": [*roofs, {"name": "a", "element": "x", "control": "q"}]},
    ):
        assert outcome(changes) == pytest.approx(plain)


def test_the_feeders_own_elements_keep_the_draws_of_format_1(script):
    master = script("new pvsystem.x bus1=b kv=12.47 pmpp=300")
    result = sdpflow.power_flow(sdpflow.load(master, {"scale": {"pv_spread": 0.9, "load_spread": 0.5, "seed": 3}}))
    load, pv = np.random.default_rng(3).uniform(-1, 1, 2)
    assert result.source_kw - result.loss_kw == pytest.approx(1500 * (1 + 0.5 * load) - 300 * (1 - 0.9 * abs(pv)))


@pytest.mark.parametrize("control", ["q", "curtail"])
@pytest.mark.parametrize("rule", ["varfollowinverter=yes %cutin=30 %cutout=30", "%pminnovars=30 %cutin=0 %cutout=0"])
def test_an_inverter_gives_reactive_power_only_in_the_steps_in_which_opendss_lets_it(script, rule, control):
    master = script(f"new pvsystem.x bus1=b kv=12.47 kva=1100 pmpp=1000 kvar=100 daily=day {rule}")
    study = sdpflow.load(master, DAY | taking("dg", control=control))
    gives_in_opendss = [bool(kvar) for kvar in study.profiles["pvsystem.x:kvar"]]
    assert gives_in_opendss == [False, True, True, True]
    result = sdpflow.solve(study, prove=False)
    assert [abs(total(step).imag) > 1 for step in result.steps] == gives_in_opendss

    dispatch = result.tables()["dispatch"]
    dispatch.loc[dispatch.step == 1, "q_kvar"] = 10.0
    assert sdpflow.evaluate(study, dispatch, prove=False).violations[0].limit == "q_max"
