"""Ratings hold at both ends of a line and in every winding. OpenDSS gives the currents at the terminals."""

import numpy as np
import opendssdirect
import pytest
from lifts import any_dispatch, evaluator_of

import sdpflow
from sdpflow.exactness.assumptions import of_the_model
from sdpflow.exactness.solution import branch_flow_model, port_ranges
from sdpflow.formulations.limits import bands, current_band
from sdpflow.formulations.moment.model import moment_model
from sdpflow.optimize.anchoring import anchored
from sdpflow.results.assumption import kinds_of
from sdpflow.study.problem import build_problem

SOURCE = "New Circuit.c bus1=s basekv=34.5 r1=0.01 x1=0.05 r0=0.01 x0=0.05\n"
CABLE = "r1=0.2 x1=0.13 r0=0.6 x0=0.3 c1=250 c0=170 units=km normamps=100"
LOAD = "kv=34.5 vminpu=0.5 vmaxpu=1.5"
FEEDERS = {
    "radial": f"""New Line.l1 bus1=s bus2=b {CABLE} length=20
        New Line.back bus1=c bus2=b {CABLE} length=8
        New Line.stub bus1=c.2 bus2=d.2 phases=1 {CABLE} length=5
        New Load.b bus1=b kw=500 kvar=1500 {LOAD}
        New Load.c bus1=c.1.2 phases=1 kw=400 kvar=100 {LOAD}""",
    "meshed": f"""New Line.l1 bus1=s bus2=b {CABLE} length=20
        New Line.l2 bus1=s bus2=c {CABLE} length=9
        New Line.l3 bus1=b bus2=c {CABLE} length=12
        New Load.b bus1=b kw=900 kvar=300 {LOAD}
        New Load.c bus1=c kw=500 kvar=900 {LOAD}""",
    "ungrounded": f"""New Transformer.t buses=[s t] conns=[delta delta] kvs=[34.5 34.5] kvas=[6000 6000] xhl=3 %imag=2
        New Line.l1 bus1=t bus2=b {CABLE} c0=250 length=20
        New Line.l2 bus1=b bus2=c {CABLE} length=6
        New Load.b bus1=b conn=delta kw=900 kvar=300 {LOAD}
        New Load.c bus1=c.1.2 phases=1 kw=300 kvar=90 {LOAD}""",
    "core": f"""New Transformer.t buses=[s b] kvs=[34.5 34.5] kvas=[3000 3000] xhl=4 %imag=3 %noloadloss=2 taps=[1.05 1]
        New Load.b bus1=b kw=-2000 kvar=-900 {LOAD}""",
    "three windings": f"""New Transformer.t windings=3 buses=[s b c] kvs=[34.5 34.5 34.5] kvas=[3000 3000 3000]
        ~ xhl=4 xht=4 xlt=3 %imag=2
        New Load.b bus1=b kw=-2400 kvar=0 {LOAD}
        New Load.c bus1=c kw=2600 kvar=500 {LOAD}""",
}
EXPORT = {
    "limits": {"i_max_a": 100},
    "objective": {"curtailment": 1, "loss": 0.1},
    "dg": [{"name": "pv", "bus": "b", "kw": 3000, "control": "curtail", "q_min_kvar": 0, "q_max_kvar": 0}],
}


def study_of(lines, folder, settings=None):
    (folder / "f.dss").write_text(f"{SOURCE}{lines}\nSet VoltageBases=[34.5]\nCalcVoltageBases\n")
    return sdpflow.load(folder / "f.dss", settings or {})


def terminal_amps(folder):
    """The current at each terminal of each line and transformer, by the name that results give it."""
    dss = opendssdirect.NewContext()
    for command in (f'redirect "{folder / "f.dss"}"', "set tolerance=1e-10 maxiterations=200", "solve"):
        dss.Text.Command(command)
    amps = {}
    for name in dss.PDElements.AllNames():
        dss.Circuit.SetActiveElement(name)
        amps[name.lower().removeprefix("line.")] = np.array(dss.CktElement.CurrentsMagAng()[::2])
    return amps


@pytest.mark.parametrize("name", ["radial", "meshed", "core", "three windings"])
def test_a_loading_is_that_of_the_most_loaded_terminal_in_opendss(name, tmp_path):
    loading = sdpflow.power_flow(study_of(FEEDERS[name], tmp_path)).loading
    amps = terminal_amps(tmp_path)
    rated = {branch: 3000 / 34.5 / 3**0.5 if branch == "transformer.t" else 100 for branch in amps}
    assert loading == pytest.approx({branch: amps[branch].max() / rated[branch] for branch in amps}, rel=1e-5)


def test_a_conductor_that_is_overloaded_at_both_ends_is_listed_once_with_the_larger_current(tmp_path):
    flow = sdpflow.power_flow(study_of(FEEDERS["radial"], tmp_path, {"limits.line_amps": {"l1": 1}}))
    expected = terminal_amps(tmp_path)["l1"].reshape(2, 3).max(axis=0)
    assert {each.phase: each.value for each in flow.violations} == pytest.approx(
        dict(zip("abc", expected, strict=True))
    )
    assert len(flow.violations) == 3


@pytest.mark.parametrize("name", FEEDERS)
def test_both_relaxations_see_the_terminal_currents_of_a_lifted_power_flow(name, tmp_path):
    limits = {"i_max_a": 1000, "transformer_ratings": True}
    evaluator = evaluator_of(
        study_of(FEEDERS[name], tmp_path, {"limits": limits, "der": [{"name": "d", "bus": "b", "kva": 300}]})
    )
    replay = evaluator.dispatched(any_dispatch(evaluator, np.random.default_rng(0)))
    (state,) = replay.states
    settings = anchored(evaluator, evaluator.idle)
    moment = moment_model(settings, [setting.domain.region for setting in settings])
    branch_flow = branch_flow_model(evaluator, port_ranges(evaluator)[0])
    # On an ungrounded section, the branch-flow SDP scales the common mode from the idle flow.
    for model, tolerance in ((moment, 1e-8), (branch_flow, 5e-3 if name == "ungrounded" else 1e-8)):
        x = model.lift(replay.states)
        for quantity in (band.quantity for band in bands(evaluator.problem)):
            squared = model.steps[0].terminal_current_squared(quantity.rows, quantity.shunts).value(x)
            assert squared == pytest.approx(
                quantity.measure(state.V, state.I) ** 2, rel=tolerance, abs=tolerance * 1e-4
            )


@pytest.mark.parametrize(("model", "accuracy"), [("sdp", 1e-5), ("socp", 1e-4), ("iterative", 1e-5), ("linear", 0.03)])
@pytest.mark.parametrize("ends", ["bus1=s bus2=b", "bus1=b bus2=s"])
def test_every_model_curtails_until_the_charged_end_carries_its_limit(model, accuracy, ends, tmp_path):
    uncoupled = "r0=0.2 x0=0.13"  # the SOCP drops mutual impedances
    lines = f"New Line.l1 {ends} {CABLE} {uncoupled} length=20\nNew Load.b bus1=b kw=500 kvar=100 {LOAD}"
    result = sdpflow.solve(study_of(lines, tmp_path, EXPORT), model)
    assert result.head_current_a == pytest.approx([100] * 3, rel=accuracy)


def test_a_limit_on_an_ungrounded_cable_is_proven_without_the_scaled_common_mode(tmp_path):
    settings = {"limits.i_max_a": 45, "objective": {"effort": 1}, "der": [{"name": "d", "bus": "b", "kva": 600}]}
    study = study_of(FEEDERS["ungrounded"], tmp_path, settings)
    assert "scaled_common_mode" in kinds_of(of_the_model(evaluator_of(study), enclosed=True))
    result = sdpflow.solve(study)
    assert result.loading["l1"] == pytest.approx(1, rel=1e-5)
    assert result.proof.status == "optimal"
    assert "scaled_common_mode" not in kinds_of(result.proof.assumptions)


def test_the_price_of_a_current_limit_is_the_slope_of_the_optimum(tmp_path):
    def solved(amps):
        lines = f"New Line.l1 bus1=s bus2=b {CABLE} length=20"
        return sdpflow.solve(study_of(lines, tmp_path, EXPORT | {"limits": {"i_max_a": amps}}), prove=False)

    below, at, above = map(solved, (99.9, 100, 100.1))
    amps_per_unit = 1000 / (34.5 / 3**0.5)
    prices = [binding.multiplier for binding in at.diagnosis.binding if binding.limit == "i_max"]
    assert len(prices) == 3
    assert sum(prices) == pytest.approx((below.objective - above.objective) / 0.2 * amps_per_unit, rel=1e-3)


def test_a_line_with_no_shunt_admittance_has_one_row_for_each_conductor(tmp_path):
    lines = f"New Line.l1 bus1=s bus2=b {CABLE} length=20\nNew Line.l2 bus1=b bus2=c {CABLE} c1=0 c0=0"
    assert len(current_band(build_problem(study_of(lines, tmp_path, EXPORT))).quantity) == 2 * 3 + 3


def test_reconfiguration_avoids_a_cable_whose_charging_alone_overloads_it(tmp_path):
    lines = f"""New Line.cable bus1=s bus2=b {CABLE} length=20
        New Line.overhead bus1=s bus2=b r1=20 x1=9 r0=20 x0=9 c1=0 c0=0 enabled=no
        New Load.b bus1=b kw=300 kvar=0 {LOAD}"""
    settings = {"limits.i_max_a": 30, "reconfiguration": {"switches": "all", "refine": False}}
    assert sdpflow.reconfigure(study_of(lines, tmp_path, settings)).periods[0].open == ["cable"]
