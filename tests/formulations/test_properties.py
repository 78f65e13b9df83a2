"""Facts that hold on any feeder, over seeded random ones."""

import numpy as np
import pytest
from opendss_oracle import solve_in_opendss
from random_feeders import random_study, small_study

import sdpflow
from experiments.peers import ipopt, line_by_line
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.study.problem import build_problem


@pytest.mark.parametrize("seed", range(100, 130))
def test_no_feasible_replay_is_below_the_bound(seed, tmp_path):
    study = random_study(
        seed, tmp_path, meshed=seed % 4 == 0, changes={"objective.angle_balance": float(seed % 5 == 0)}
    )
    result = sdpflow.compare(sdpflow.load(study, {"options.proof_solves": 4}))
    assert [row.status for row in result.rows] == ["solved"] * len(result.rows), [row.message for row in result.rows]
    assert result.results["sdp"].verdict != "undecided"
    assert result.results["sdp"].feasible
    for row in result.rows:
        assert not row.feasible or row.gap > -1e-6
        assert not row.feasible or row.proof_gap > -1e-6
        assert not row.feasible or seed % 5 == 0 or row.objective >= result.lower_bound * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(200, 210))
def test_a_replayed_dispatch_matches_opendss(seed, tmp_path):
    study = random_study(seed, tmp_path, meshed=seed % 2 == 0)
    result = sdpflow.solve(study, ("sdp", "linear", "iterative")[seed % 3])
    injections = [
        f"New Load.d{k} phases=1 bus1={row.bus}.{'abc'.index(row.phase) + 1} kw={-row.p_kw} kvar={-row.q_kvar} "
        f"kv={result.voltages[row.bus][row.phase]['volts'] / 1e3} vminpu=0.5 vmaxpu=1.5"
        for k, row in enumerate(result.dispatch)
    ]
    truth = solve_in_opendss(tmp_path / "random.dss", injections)
    for (bus, node), volts in truth.volts.items():
        ours = result.voltages[bus]["abc"[node - 1]]
        assert ours["volts"] * np.exp(1j * np.radians(ours["deg"])) == pytest.approx(volts, rel=1e-6)
    assert result.loss_kw - result.converter_loss_kw == pytest.approx(truth.loss_kw, rel=1e-4)


@pytest.mark.parametrize("seed", range(300, 310))
def test_ipopt_lies_between_the_bound_and_the_dispatch(seed, tmp_path):
    study = random_study(seed, tmp_path, plain=True, meshed=seed % 3 == 0)
    result, local = sdpflow.solve(study), ipopt.solve(study)
    assert result.lower_bound <= local * (1 + 1e-6)
    assert result.objective == pytest.approx(local, rel=1e-3)


@pytest.mark.parametrize("seed", range(400, 405))
def test_sensitivities_equal_finite_differences(seed, tmp_path):
    evaluator = Evaluator(ProblemCache(build_problem(random_study(seed, tmp_path))), [0])
    flow, state, active = (
        evaluator.cache.flow,
        evaluator.idle.states[0],
        evaluator.problem.demand.device_phases.dispatched,
    )
    dV = flow.sensitivity(state, active)[0]
    for column, unit in ((0, 1), (2 * len(active) - 1, 1j)):
        nudge = np.zeros(len(state.dispatch), complex)
        nudge[active[column % len(active)]] = 1e-5 * unit
        up, down = (flow.solve(state.step, state.dispatch + sign * nudge).V for sign in (1, -1))
        assert (up - down) / 2e-5 == pytest.approx(dV[:, column], abs=1e-6)


FORK = """New Linecode.c nphases=3 rmatrix=[.02|.008 .021|.007 .008 .02] xmatrix=[.04|.02 .04|.015 .02 .04]
    ~ cmatrix=[0|0 0|0 0 0]
    New Line.a bus1=s bus2=a linecode=c length=0.5
    New Line.b bus1=a bus2=b linecode=c length=1.5
    New Line.c bus1=a bus2=c linecode=c length=1
    New Line.d bus1=c.2 bus2=d.2 phases=1 rmatrix=[.03] xmatrix=[.03] cmatrix=[0]
    New Load.b1 bus1=b.1 phases=1 kv=1 kw=500 kvar=200
    New Load.c3 bus1=c.3 phases=1 kv=1 kw=200 kvar=90
    New Load.d2 bus1=d.2 phases=1 kv=1 kw=150 kvar=40"""


@pytest.mark.parametrize(
    "settings",
    [
        {"objective": {"loss": 0.001, "voltage_unbalance": 1}},
        {"limits": {"v_max": 1.005}, "dg": [{"name": "pv", "bus": "c", "phases": "a", "kw": 900}]},
    ],
)
def test_an_inexact_bound_equals_that_of_the_line_by_line_model(settings, tmp_path):
    """An exact bound shows only that the optimum is kept. An inexact one depends on every row of the relaxation."""
    sop = {"name": "sop", "buses": ["b", "c"], "kva": 60, "loss_coefficient": 0.02}
    study = small_study(tmp_path, FORK, sop=[sop], **settings)
    result = sdpflow.solve(study, recover=False)
    bound, ratio = line_by_line.solve(study)
    assert min(result.max_ratio, ratio) > 1e-2
    assert result.lower_bound == pytest.approx(bound, rel=1e-5)
