"""Inverters follow their volt-var and volt-watt curves as they do in OpenDSS, with its controls settled tightly."""

import numpy as np
import opendssdirect as dss
import pytest
from inverter_feeders import LOCAL, ON_CURVES, UNITS, feeder_with

import sdpflow
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.powerflow.derivatives import FlowDerivatives
from sdpflow.study.problem import build_problem

DAY = {"horizon": {"profiles": "feeder", "step_minutes": 360}}


def in_opendss(master, steps=0):
    """The unit's kW + j kvar in the snapshot, or in each step of the day."""
    dss.Text.Command(f'redirect "{master}"')
    dss.Text.Command("set mode=daily number=1 stepsize=6h" if steps else "set mode=snapshot")
    powers = []
    for _ in range(steps or 1):
        dss.Solution.Solve()
        dss.Circuit.SetActiveElement(next(name for name in dss.Circuit.AllElementNames() if name.endswith(".unit")))
        powers.append(-np.array(dss.CktElement.Powers()).view(complex).sum())
    return powers


def injected(point):
    return sum(complex(row.p_kw, row.q_kvar) for row in point.dispatch)


@pytest.mark.parametrize("name", UNITS)
def test_a_unit_on_an_unbalanced_bus_injects_what_it_does_in_opendss(name, tmp_path):
    master = feeder_with(tmp_path, *UNITS[name])
    result = sdpflow.power_flow(sdpflow.load(master, LOCAL))
    (theirs,) = in_opendss(master)
    has_chords = any("chords" in note for note in result.notes)
    assert injected(result) == pytest.approx(theirs, abs=0.1 if has_chords else 0.005)
    assert abs(theirs - 900) > 20
    assert not result.would_move


@pytest.mark.parametrize(
    "name", ["vars available", "var priority", "both curves", "share of available", "power factor"]
)
def test_over_a_day_the_curves_act_on_the_power_available_in_each_step(name, tmp_path):
    master = feeder_with(tmp_path, *UNITS[name])
    result = sdpflow.power_flow(sdpflow.load(master, LOCAL | DAY))
    assert [injected(step) for step in result.steps] == pytest.approx(in_opendss(master, 4), abs=0.1)


def test_frozen_curves_are_named_with_the_key_that_frees_them(tmp_path):
    study = sdpflow.load(feeder_with(tmp_path, *UNITS["both curves"]), DAY)
    assert 'controls.inverters = "local"' in sdpflow.power_flow(study).summary
    fresh = sdpflow.power_flow(sdpflow.load(tmp_path / "master.dss", DAY | LOCAL))
    assert sdpflow.power_flow(sdpflow.load(study, LOCAL)).energy_loss_kwh == fresh.energy_loss_kwh


def test_ieee_1547_on_an_element_is_the_same_invcontrol(tmp_path):
    curves = "new xycurve.b npts=6 xarray=[.5 .92 .98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]\n"
    curves += "new xycurve.w npts=4 xarray=[.5 1.06 1.1 1.5] yarray=[1 1 0 0]"
    control = "combimode=vv_vw refreactivepower=varmax vvc_curve1=b voltwatt_curve=w voltwattyaxis=kvaratingpu"
    (theirs,) = in_opendss(feeder_with(tmp_path, "kvarmax=440 kvarmaxabs=440", control, pu=1.1, more=curves))
    table = {"name": "pv", "element": "unit", "curve": "ieee1547-b", "volt_watt": [1.06, 1.1]}
    ours = sdpflow.power_flow(sdpflow.load(feeder_with(tmp_path, "", None, pu=1.1), {"volt_var": [table]}))
    assert theirs.real < 800
    assert injected(ours) == pytest.approx(theirs, abs=0.1)


def test_each_phase_of_a_table_follows_its_own_voltage_round_a_dead_band(tmp_path):
    table = {"name": "v", "bus": "b", "kvar": 50, "v_low": 0.9, "dead_band": [1.01, 1.05], "v_high": 1.1}
    result = sdpflow.power_flow(sdpflow.load(feeder_with(tmp_path, "", None, pu=1.05), {"volt_var": [table]}))
    voltages = [result.voltages["b"][phase]["pu"] for phase in "abc"]
    expected = np.interp(voltages, [0.9, 1.01, 1.05, 1.1], [50, 0, 0, -50])
    assert sorted(np.sign(expected)) == [-1, 0, 1]
    assert [row.q_kvar for row in result.dispatch] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", ["both curves", "highest phase"])
def test_the_derivatives_follow_a_shared_reading(name, tmp_path):
    study = sdpflow.load(feeder_with(tmp_path, *UNITS[name]), ON_CURVES)
    evaluator = Evaluator(ProblemCache(build_problem(study)), [0])
    flow, (state,) = evaluator.cache.flow, evaluator.idle.states
    phases, directions = np.array([0, 1]), np.array([1, 1j])
    derivatives = FlowDerivatives(flow, state, phases, directions)
    weights = np.random.default_rng(0).normal(size=len(derivatives.first))

    def value(move):
        dispatch = state.step.idle.copy()
        dispatch[phases] += move * directions
        moved = flow.solve(state.step, dispatch)
        w = np.concatenate([moved.V, moved.I])
        return weights @ np.concatenate([w.real, w.imag])

    move = 1e-4 * np.array([1.0, 0.6])
    assert (value(move) - value(-move)) / 2 == pytest.approx(weights @ derivatives.first @ move, rel=1e-6)
    bend = value(move) + value(-move) - 2 * value(0 * move)
    assert bend == pytest.approx(move @ derivatives.curvature(weights) @ move, rel=2e-3)


@pytest.mark.parametrize(
    ("unit", "control", "cause"),
    [
        ("", "mode=voltvar hysteresis_offset=-0.02", "hysteresis_offset"),
        ("", "mode=voltvar rateofchangemode=lpf lpftau=5", "rateofchangemode"),
        ("", "mode=dynamicreaccurr", "mode=dynamicreaccurr"),
        ("%pminkvarmax=50", "mode=voltvar", "%pminkvarmax"),
        ("model=2", "mode=voltvar", "constant power"),
    ],
)
def test_what_no_law_of_the_present_voltage_expresses_is_refused_by_name(unit, control, cause, tmp_path):
    with pytest.raises(sdpflow.InputError, match=f"controls.inverters: .*pvsystem.unit.*{cause}"):
        sdpflow.power_flow(sdpflow.load(feeder_with(tmp_path, unit, control), LOCAL))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"bus": "b"}, '"kvar" is required'),
        ({"bus": "b", "element": "unit", "kvar": 1}, 'either "bus" or "element"'),
        ({"element": "unit", "dead_band": [0.9, 1.0]}, "dead_band needs"),
        ({"element": "unit", "curve": "ieee1547-a", "v_low": 0.9}, "takes the place of"),
        ({"bus": "b", "kvar": 1, "volt_watt": [1.06, 1.1]}, "volt_watt needs"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(table, cause, tmp_path):
    with pytest.raises(sdpflow.InputError, match=cause):
        sdpflow.load(feeder_with(tmp_path, "", None), {"volt_var": [{"name": "v"} | table]})


def test_the_linear_model_follows_the_shared_reading_too(tmp_path):
    study = sdpflow.load(feeder_with(tmp_path, *UNITS["both curves"]), LOCAL)
    frozen = sdpflow.load(study, {"controls.inverters": "fixed"})
    errors = [sdpflow.power_flow(each, linear=True).predicted.magnitude_error_pu for each in (study, frozen)]
    assert errors[0] < 1.5 * errors[1]
