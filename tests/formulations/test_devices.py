"""What the replay holds against a dispatch from anywhere, and what converters on a shared link can do."""

import numpy as np
import pytest
from random_feeders import small_study, two_bus

import sdpflow
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.formulations.devices import realise
from sdpflow.study.problem import build_problem

STAR = """New Linecode.c nphases=3 r1=.02 x1=.02 r0=.02 x0=.02 c1=0 c0=0
    New Line.a bus1=s bus2=a linecode=c
    New Line.b bus1=s bus2=b linecode=c
    New Line.c bus1=s bus2=c linecode=c
    New Line.d bus1=s.2 bus2=d.2 phases=1 rmatrix=[.02] xmatrix=[.02] cmatrix=[0]
    New Load.a bus1=a.1 phases=1 kv=1 kw=300 kvar=0"""
SOP = {"name": "x", "buses": ["a", "b"], "phases": "a", "kva": 100, "loss_coefficient": 0.02}
PV = {"name": "x", "bus": "a", "phases": "a", "kw": 80, "kva": 100}


def evaluator_of(study):
    return Evaluator(ProblemCache(build_problem(study)), list(range(study.steps)))


@pytest.mark.parametrize(
    "table, device, kva, expected",
    [
        ("sop", SOP, [49, -51], []),
        ("sop", SOP, [50, -50], [("dc_balance", 2, 0)]),
        ("sop", SOP, [98 * 1.1, -102 * 1.1], [("kva", 112.2, 100), ("kva", 107.8, 100)]),
        ("sop", SOP | {"kva": 0}, [0, 5j], [("kva", 5, 0)]),
        ("dg", PV | {"control": "curtail"}, [60 + 80j], []),
        ("dg", PV | {"control": "curtail"}, [81], [("p_max", 81, 80)]),
        ("dg", PV | {"control": "curtail"}, [-1], [("p_min", -1, 0)]),
        ("dg", PV | {"control": "q"}, [79], [("p_min", 79, 80)]),
        ("dg", PV | {"control": "q"}, [80 + 84j], [("kva", 116, 100)]),
        ("dg", PV | {"control": "q", "q_max_kvar": 10}, [80 + 11j], [("q_max", 11, 10)]),
        ("dg", PV, [80 - 5j], [("q_min", -5, 0)]),
    ],
)
def test_the_replay_checks_a_devices_own_limits(table, device, kva, expected, tmp_path):
    replay = evaluator_of(small_study(tmp_path, STAR, **{table: [device]})).dispatched(np.array([kva], complex) / 1000)
    found = [(each.limit, round(each.value, 6), round(each.bound, 6)) for each in replay.violations[0]]
    assert (found, replay.feasible) == (expected, not expected)


@pytest.mark.parametrize("dc_link", ["per-phase", "shared"])
@pytest.mark.parametrize("buses", [["a"], ["a", "b"], ["a", "b", "c"]])
def test_any_plan_is_realised_as_a_dispatch_that_the_converters_can_follow(buses, dc_link, tmp_path):
    evaluator = evaluator_of(
        small_study(tmp_path, STAR, sop=[SOP | {"buses": buses, "phases": "abc", "dc_link": dc_link}])
    )
    phases = evaluator.problem.demand.device_phases
    rng = np.random.default_rng(0)
    for _ in range(20):
        plan = 0.12 * rng.random(len(phases)) * np.exp(2j * np.pi * rng.random(len(phases)))
        dispatch = realise(phases, evaluator.steps[0].idle, plan, np.abs(plan))
        drain = (dispatch.real + 0.02 * np.abs(dispatch)).reshape(len(buses), 3)
        assert drain.sum(axis=None if dc_link == "shared" else 0) == pytest.approx(0, abs=1e-15)
        assert np.abs(dispatch).max() <= 0.1 + 1e-15


@pytest.mark.parametrize(
    "buses, dc_link, paths",
    [(["a"], "per-phase", 1), (["a"], "shared", 3), (["a", "b", "c"], "per-phase", 3), (["a", "d"], "shared", 4)],
)
def test_a_lossless_sop_shares_a_load_equally_among_the_conductors_that_it_joins(buses, dc_link, paths, tmp_path):
    sop = {"name": "sop", "buses": buses, "kva": 300, "dc_link": dc_link}
    result = sdpflow.solve(small_study(tmp_path, STAR, sop=[sop]))
    assert result.verdict == "exact"
    assert result.dispatch[0].p_kw == pytest.approx(300 - 300 / paths, abs=0.01)


def test_ends_with_different_phases_need_a_shared_link(tmp_path):
    with pytest.raises(sdpflow.InputError, match=r'bus "d" has only phase b.*dc_link = "shared"'):
        sdpflow.solve(small_study(tmp_path, STAR, sop=[{"name": "sop", "buses": ["a", "d"], "kva": 300}]))


@pytest.mark.parametrize("dc_link, given", [("per-phase", 10), ("shared", 30)])
def test_a_shared_link_lets_one_phase_use_the_whole_store(dc_link, given, tmp_path):

    (tmp_path / "day.csv").write_text("hour,load\n0,1\n1,0\n")
    ess = {"name": "ess", "bus": "a", "kva": 500, "kwh": 60, "dc_link": dc_link}
    horizon = {"profiles": str(tmp_path / "day.csv"), "load": "load"}
    result = sdpflow.solve(small_study(tmp_path, STAR, ess=[ess], horizon=horizon))
    assert result.feasible
    assert sum(row.p_kw for row in result.steps[0].dispatch) == pytest.approx(given, abs=0.01)
    assert [sum(each.kwh for each in step.stored) for step in result.steps] == pytest.approx([30 - given, 30], abs=0.01)


@pytest.mark.parametrize(
    "kva, absorbed, noted", [(100, 0, True), (104, 28.566, True), (110, 44, False), (None, 44, False)]
)
def test_a_watt_var_inverter_stays_within_its_rating(kva, absorbed, noted, tmp_path):
    pv = {"name": "pv", "bus": "t", "kw": 100, "kva": kva, "kvar": 44, "control": "watt-var", "watt_var": [0.5, 0.9]}
    flow = sdpflow.power_flow(two_bus(tmp_path, dg=[pv]))
    assert flow.feasible
    assert (flow.dispatch[0].p_kw, flow.dispatch[0].q_kvar) == pytest.approx((100, -absorbed), abs=1e-3)
    assert any("watt-var" in note for note in flow.notes) == noted


@pytest.mark.parametrize("model", ["sdp", "socp", "iterative"])
def test_a_balanced_inverter_gives_a_third_of_a_load_on_one_phase(model, tmp_path):
    """The loss goes as (300 − p)² + 2 p², which is least at p = 100, to within the drop in voltage."""
    result = sdpflow.solve(
        small_study(tmp_path, STAR, der=[{"name": "x", "bus": "a", "kva": 400, "balanced": True}]), model=model
    )
    assert result.feasible
    assert len({(row.p_kw, row.q_kvar) for row in result.dispatch}) == 1
    assert result.dispatch[0].p_kw == pytest.approx(100, rel=0.015)
    assert model != "sdp" or result.proof.status == "optimal"


def test_a_balanced_sop_is_balanced_at_each_end_and_an_unbalanced_dispatch_is_a_violation(tmp_path):
    study = small_study(tmp_path, STAR, sop=[SOP | {"phases": "abc", "balanced": True, "loss_coefficient": 1e-4}])
    result = sdpflow.solve(study)
    assert (result.feasible, result.proof.status) == (True, "optimal")
    assert [row.p_kw for row in result.dispatch] == pytest.approx([48] * 3 + [-48] * 3, rel=0.02)
    assert len({(row.p_kw, row.q_kvar) for row in result.dispatch}) == 2
    replay = evaluator_of(study).dispatched(np.array([[3j, 0, 0, 0, 0, 0]]) / 1000)
    assert (replay.violations[0][0].limit, replay.violations[0][0].value) == ("balanced", pytest.approx(2))
