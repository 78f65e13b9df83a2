"""The network's limits: their prices, their wording, and the ranges that they put on ports."""

import numpy as np
import pytest
from feature_studies import phasors, to_ground, to_neutral
from random_feeders import random_four_wire_study, small_study, two_bus

import sdpflow
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.study.problem import build_problem

BEHIND_A_TRANSFORMER = """New Transformer.t buses=[s t] conns=[wye wye] kvs=[1.7320508 1.7320508]
    ~ kvas=[1500 1500] xhl=2 %loadloss=2
    New Line.l bus1=t bus2=u r1=.02 x1=.03 r0=.05 x0=.09 c1=0 c0=0
    New Load.a bus1=u.1 phases=1 kv=1 kw=600 kvar=100 vminpu=0.5
    New Load.b bus1=u.2 phases=1 kv=1 kw=200 kvar=50 vminpu=0.5"""


def with_a_der(folder, limits):
    der = {"name": "der", "bus": "u", "kva": 400}
    return small_study(folder, BEHIND_A_TRANSFORMER, der=[der], objective={"loss": 1, "effort": 1}, limits=limits)


def test_the_price_of_the_unbalance_limit_is_the_slope_of_the_optimum(tmp_path):
    below, at, above = (sdpflow.solve(with_a_der(tmp_path, {"vuf_max": 0.0085 + step})) for step in (-1e-5, 0, 1e-5))
    assert at.verdict == "exact"
    assert at.worst_vuf == pytest.approx(0.0085, rel=1e-5)
    (binding,) = at.diagnosis.binding
    assert (binding.limit, binding.element) == ("vuf_max", "u")
    assert binding.multiplier == pytest.approx((below.objective - above.objective) / 2e-5, rel=1e-3)


def test_an_overloaded_transformer_is_named_and_relieved(tmp_path):
    result = sdpflow.solve(with_a_der(tmp_path, {"transformer_ratings": True}))
    (overload,) = result.before.violations
    assert (overload.limit, overload.element, overload.phase) == ("transformer_ratings", "transformer.t", "a")
    assert overload.value == pytest.approx(100 * result.before.head_current_a[0] / 500)  # 500 kVA a phase, at 1 kV
    assert result.head_current_a[0] == pytest.approx(500, rel=1e-6)
    assert [binding.limit for binding in result.diagnosis.binding] == ["transformer_ratings"]


def test_the_first_of_three_windings_carries_both_others(tmp_path):
    lines = """New Transformer.t phases=1 windings=3 buses=[s.1 t.1.0 t.0.2] kvs=[1 .12 .12] kvas=[50 50 50]
        ~ xhl=2 xht=2 xlt=1.3
        New Load.a bus1=t.1 phases=1 kv=.12 kw=35 pf=0.9 vminpu=0.5
        New Load.b bus1=t.2 phases=1 kv=.12 kw=20 pf=1 vminpu=0.5"""
    flow = sdpflow.power_flow(small_study(tmp_path, lines, limits={"transformer_ratings": True}))
    assert flow.violations[0].value == pytest.approx(100 * flow.head_current_a[0] / 50, rel=1e-4)
    assert 'breaks transformer_ratings = 100 % at "transformer.t" phase a' in flow.summary


@pytest.mark.parametrize("reference", ["ground", "neutral"])
def test_the_reported_voltages_and_the_ports_ranges_follow_the_reference(reference, tmp_path):
    study = random_four_wire_study(
        1, tmp_path, changes={"limits": {"v_min": 0.9, "v_max": 1.2, "reference": reference}}
    )
    flow = sdpflow.power_flow(study)
    assert flow.v_max_pu == pytest.approx((to_neutral if reference == "neutral" else to_ground)(phasors(flow)))
    low, high = port_voltage_limits(build_problem(study))  # every port here lies between a phase and the neutral
    assert (set(low), set(high)) == (({0.9}, {1.2}) if reference == "neutral" else ({0.0}, {np.inf}))


def test_a_note_says_when_a_customer_is_outside_limits_that_are_to_ground(tmp_path):
    buses = phasors(sdpflow.power_flow(random_four_wire_study(1, tmp_path)))
    assert to_neutral(buses) > to_ground(buses) + 1e-3
    for v_max, noted in ((to_ground(buses) + 1e-4, True), (to_neutral(buses) + 1e-4, False)):
        flow = sdpflow.power_flow(random_four_wire_study(1, tmp_path, changes={"limits.v_max": float(v_max)}))
        assert flow.feasible
        assert any(f"they see {to_neutral(buses):.4f} pu" in note for note in flow.notes) == noted


@pytest.mark.parametrize(
    "key, value",
    [
        ("limits.vuf_max", 0.02),
        ("limits.neutral_v_max", 0.02),
        ("limits.reference", "neutral"),
        ("limits.transformer_ratings", True),
        ("objective.curtailment", 1),
    ],
)
def test_a_key_with_nothing_to_act_on_gets_a_note_and_changes_nothing(key, value, tmp_path):
    lines = """New Line.l phases=1 bus1=s.1 bus2=t.1 rmatrix=[.02] xmatrix=[.04] cmatrix=[0]
        Edit Vsource.source phases=1 bus1=s.1 basekv=1
        New Load.p phases=1 bus1=t.1 kv=1 kw=500 kvar=200 vminpu=0.1"""
    settings = {"der": [{"name": "der", "bus": "t", "kva": 100}], "objective": {"loss": 1}}
    plain = sdpflow.solve(small_study(tmp_path, lines, **settings))
    result = sdpflow.solve(small_study(tmp_path, lines, **settings, **{key: value}))
    assert any(note.startswith(key) and "has no effect" in note for note in result.notes)
    assert result.objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize(
    "key, value, words",
    [
        ("vuf_max", 2, "for 2 % write 0.02"),
        ("vuf_max", 0, "greater than 0"),
        ("neutral_v_max", 10, "per unit"),
        ("reference", "earth", "'ground' or 'neutral'"),
    ],
)
def test_bad_limits_are_refused(key, value, words, tmp_path):
    with pytest.raises(sdpflow.InputError, match=f"limits: {key}: .*{words}"):
        two_bus(tmp_path, limits={key: value})


def test_reconfiguration_follows_the_reference_and_replays_the_other_limits(tmp_path):
    buses = phasors(sdpflow.power_flow(random_four_wire_study(1, tmp_path)))
    limits = {"v_max": float(to_ground(buses) + to_neutral(buses)) / 2, "neutral_v_max": 1e-3}
    plan = sdpflow.reconfigure(random_four_wire_study(1, tmp_path, changes={"limits": limits}))
    assert {violation.limit for violation in plan.periods[0].violations} == {"neutral_v_max"}
    assert any('leaves out the limits "neutral_v_max"' in note for note in plan.notes)
    for v_max, feasible in ((to_ground(buses), False), (to_neutral(buses) + 0.01, True)):
        limits = {"v_max": float(v_max), "reference": "neutral"}
        plan = sdpflow.reconfigure(random_four_wire_study(1, tmp_path, changes={"limits": limits}))
        assert plan.feasible == feasible
    assert plan.periods[0].v_max_pu == pytest.approx(to_neutral(buses))
