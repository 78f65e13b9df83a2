"""Devices, limits and prices on feeders small enough for a closed form."""

import numpy as np
import pytest
from random_feeders import small_study, two_bus, two_bus_flow
from scipy.optimize import minimize_scalar

import sdpflow

every_model = pytest.mark.parametrize("model", ["sdp", "linear", "iterative"])


def injection(result, k=0):
    return result.dispatch[k].p_kw + 1j * result.dispatch[k].q_kvar


@pytest.mark.parametrize("kw", [500, 3000, 6500, 6700])
def test_the_power_flow_equals_the_closed_form_up_to_the_nose(kw, tmp_path):
    result = sdpflow.power_flow(two_bus(tmp_path, kw=kw, kvar=200))
    voltage, loss = two_bus_flow(0.02, 0.04, kw / 1000, 0.2)
    assert (result.voltages["t"]["a"]["pu"], result.loss_kw) == pytest.approx((voltage, 1000 * loss), rel=1e-7)


def test_beyond_the_nose_the_power_flow_fails_and_the_sdp_proves_why(tmp_path):
    study = two_bus(tmp_path, kw=9000)
    result = sdpflow.power_flow(study)
    assert (result.status, result.voltages, result.loss_kw) == ("failed", {}, None)
    assert sdpflow.solve(study).status == "infeasible"


def test_a_device_can_rescue_a_feeder_with_no_idle_solution(tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, kw=9000, kvar=0, der=[{"name": "d", "bus": "t", "kva": 8000}]))
    assert (result.verdict, result.before.loss_kw) == ("exact", None)
    assert result.loss_kw <= 1000 * two_bus_flow(0.02, 0.04, 1.0, 0.0)[1]


@every_model
def test_a_large_der_serves_the_load(model, tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 900}]), model)
    assert injection(result) == pytest.approx(500 + 200j, abs=0.2)


def test_reactive_control_finds_the_scalar_optimum(tmp_path):
    best = minimize_scalar(lambda q: two_bus_flow(0.02, 0.04, 0.5, q)[1], bounds=(-0.2, 0.2), options={"xatol": 1e-9})
    result = sdpflow.solve(two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 900, "control": "q"}]))
    assert injection(result) == pytest.approx(1j * (200 - 1000 * best.x), abs=0.1)
    assert result.objective == pytest.approx(best.fun, rel=1e-7)


@every_model
def test_reactive_limits_and_ratings_hold(model, tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 100, "q_max_kvar": 10}]), model)
    assert injection(result) == pytest.approx(np.sqrt(100**2 - 10**2) + 10j, abs=1e-3)


def test_the_polygon_lies_inside_the_circle(tmp_path):
    study = two_bus(tmp_path, kvar=0, der=[{"name": "d", "bus": "t", "kva": 100}], options={"polygon_sides": 6})
    assert injection(sdpflow.solve(study, "linear")) == pytest.approx(100 * np.cos(np.pi / 6), abs=1e-2)


def test_a_fixed_dg_keeps_its_power_factor(tmp_path):
    result = sdpflow.solve(
        two_bus(tmp_path, dg=[{"name": "g", "bus": "t", "kw": 80, "kva": 100, "power_factor": -0.8}])
    )
    assert injection(result) == pytest.approx(80 - 60j)
    assert result.objective == pytest.approx(two_bus_flow(0.02, 0.04, 0.42, 0.26)[1])


def test_curtailment_stops_at_the_load(tmp_path):
    dg = {"name": "g", "bus": "t", "kw": 900, "kva": 1000, "control": "curtail"}
    assert injection(sdpflow.solve(two_bus(tmp_path, dg=[dg]))) == pytest.approx(500 + 200j, abs=0.2)


def test_a_study_takes_control_of_the_feeders_own_pv(tmp_path):
    lines = """New Line.l phases=1 bus1=s.1 bus2=t.1 rmatrix=[0.02] xmatrix=[0.04] cmatrix=[0]
        New Load.p phases=1 bus1=t.1 kv=1 kw=500 kvar=200
        New PVSystem.roof phases=1 bus1=t.1 kv=1 kva=100 pmpp=80"""
    result = sdpflow.solve(small_study(tmp_path, lines, dg=[{"name": "g", "element": "roof", "control": "q"}]))
    assert injection(result) == pytest.approx(80 + 60j, abs=1e-3)
    assert result.objective == pytest.approx(two_bus_flow(0.02, 0.04, 0.42, 0.14)[1], rel=1e-6)


@every_model
def test_a_current_limit_binds(model, tmp_path):
    der = [{"name": "d", "bus": "t", "kva": 900}]
    result = sdpflow.solve(
        two_bus(tmp_path, der=der, objective={"loss": 1, "effort": 1}, limits={"line_amps": {"l": 300}}), model
    )
    assert result.head_current_a[0] == pytest.approx(300, rel=0.02 if model == "linear" else 1e-6)
    assert [v.limit for v in result.before.violations] == ["i_max"]


def test_line_ratings_come_from_the_feeder_only_when_asked(tmp_path):
    assert sdpflow.power_flow(two_bus(tmp_path)).feasible
    (violation,) = sdpflow.power_flow(two_bus(tmp_path, limits={"line_ratings": True})).violations
    assert (violation.element, violation.bound) == ("l", pytest.approx(400))


def test_prices_are_the_derivatives_of_the_optimum(tmp_path):
    price = sdpflow.solve(two_bus(tmp_path)).prices["t"]["a"]
    slopes = [
        (two_bus_flow(0.02, 0.04, 0.5 + p, 0.2 + q)[1] - two_bus_flow(0.02, 0.04, 0.5 - p, 0.2 - q)[1]) / 2e-6
        for p, q in 1e-6 * np.eye(2)
    ]
    assert [price["p"], price["q"]] == pytest.approx(slopes, rel=1e-4)


def test_a_multiplier_is_the_derivative_by_its_limit():
    def solved(v_min):
        return sdpflow.solve(sdpflow.load("ieee123-sop", {"objective": {"loss": 1}, "limits.v_min": v_min}))

    total = sum(limit.multiplier for limit in solved(0.95).diagnosis.binding if limit.limit == "v_min")
    assert total == pytest.approx((solved(0.9501).objective - solved(0.9499).objective) / 2e-4, rel=1e-2)


def test_a_soft_open_point_loses_what_li_says():
    rows = sdpflow.solve("ieee33-sop").dispatch
    ends = np.array([r.p_kw + 1j * r.q_kvar for r in rows if r.device == "sop-25-29"]).reshape(2, 3)
    assert (ends.real + 0.02 * np.abs(ends)).sum(axis=0) == pytest.approx(0, abs=1e-9)
    assert 1 < np.abs(ends).max() <= 500


@every_model
def test_a_volt_var_curve_saturates(model, tmp_path):
    curve = {"name": "v", "bus": "t", "kvar": 50, "v_low": 0.99, "v_high": 1.01}
    result = sdpflow.solve(two_bus(tmp_path, volt_var=[curve]), model)
    assert injection(result) == pytest.approx(50j)
    assert result.voltages["t"]["a"]["pu"] == pytest.approx(two_bus_flow(0.02, 0.04, 0.5, 0.15)[0])
    assert result.predicted.magnitude_error_pu < 4e-4


_LOOP = """New Line.a phases=1 bus1=s.1 bus2=t.1 rmatrix=[0.05] xmatrix=[0.01] cmatrix=[0]
    New Line.b phases=1 bus1=s.1 bus2=m.1 rmatrix=[0.01] xmatrix=[0.05] cmatrix=[0]
    New Line.c phases=1 bus1=m.1 bus2=t.1 rmatrix=[0.01] xmatrix=[0.05] cmatrix=[0]
    New Load.p phases=1 bus1=t.1 kv=1 kw=500 kvar=200"""


def test_rank_one_on_every_line_is_not_enough_round_a_loop(tmp_path):
    result = sdpflow.solve(small_study(tmp_path, _LOOP))
    z = 1 / (1 / (0.05 + 0.01j) + 1 / (0.02 + 0.1j))
    assert result.objective == pytest.approx(two_bus_flow(z.real, z.imag, 0.5, 0.2)[1])
    assert result.max_ratio < 1e-6
    assert (result.verdict, result.diagnosis.loop_mismatch_deg > 0.1) == ("inexact", True)
    assert "loop" in result.summary


def test_opening_a_switch_makes_the_loop_exact(tmp_path):
    result = sdpflow.solve(small_study(tmp_path, _LOOP, switches={"open": ["c"]}))
    assert (result.verdict, result.objective) == ("exact", pytest.approx(two_bus_flow(0.05, 0.01, 0.5, 0.2)[1]))


def test_a_study_sets_a_tap(tmp_path):
    lines = "New Transformer.reg phases=1 buses=[s.1 t.1] kvs=[1 1] kvas=[1000 1000] xhl=0.1 ppm=0"
    result = sdpflow.power_flow(small_study(tmp_path, lines, regulator=[{"name": "reg", "tap": 8}]))
    assert result.voltages["t"]["a"]["volts"] == pytest.approx(1050)


def test_tightening_closes_the_envelope_of_a_constant_current_load(tmp_path):
    lines = """New Line.l phases=1 bus1=s.1 bus2=t.1 rmatrix=[0.05] xmatrix=[0.1] cmatrix=[0]
        New Load.p phases=1 bus1=t.1 kv=1 kw=900 kvar=200 model=5 vminpu=0.5"""
    study = small_study(tmp_path, lines, der=[{"name": "d", "bus": "t", "kva": 500, "control": "q"}])
    loose, tight = sdpflow.solve(study), sdpflow.solve(sdpflow.load(study, {"options.tighten": 4}))
    assert (loose.verdict, tight.verdict) == ("inexact", "exact")
    assert loose.lower_bound < tight.lower_bound <= loose.objective
    assert tight.objective == pytest.approx(loose.objective, rel=1e-5)


@pytest.mark.parametrize("model", ["sdp", "linear"])
def test_a_reactive_limit_can_rule_out_the_idle_state(model, tmp_path):
    der = {"name": "d", "bus": "t", "kva": 200, "control": "q", "q_max_kvar": -100}
    result = sdpflow.solve(small_study(tmp_path, _LOOP, der=[der]), model)
    assert (result.feasible, injection(result)) == (True, pytest.approx(-100j, abs=1e-3))
    assert [violation.limit for violation in result.before.violations] == ["q_max"]


def test_the_gap_does_not_depend_on_the_base(tmp_path):
    results = [
        sdpflow.solve(small_study(tmp_path, _LOOP, base_kva=base, scale={"load": 0.02})) for base in (10, 1e3, 1e5)
    ]
    assert [result.gap for result in results] == pytest.approx(
        [1 - results[0].lower_bound / results[0].objective] * 3, rel=1e-3
    )
    assert {result.verdict for result in results} == {"inexact"}
