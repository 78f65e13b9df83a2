"""The linear and iterative models, against the papers of Sankur, Arnold and Brady."""

import numpy as np
import pytest
from random_feeders import two_bus

import sdpflow
from experiments.sankur import monte_carlo
from sdpflow.workflows.solve import linearised

# Sankur's Table II, consumption positive.
TABLE_II = {
    "1632": [0.0324 + 0.0171j, 0.0302 + 0.0195j, 0.0385 + 0.0258j],
    "1675": [0.0448 + 0.0222j, 0.0428 + 0.0259j, 0.0418 + 0.0274j],
    "1684": [0.0448 + 0.0222j, None, 0.0418 + 0.0274j],
    "2632": [-0.0323 - 0.0169j, -0.0302 - 0.0193j, -0.0384 - 0.0252j],
    "2671": [-0.0449 - 0.0220j, -0.0428 - 0.0258j, -0.0422 - 0.0269j],
}


def test_the_linear_power_flow_is_sankurs_equations():
    """(27)-(31) by a backward and a forward sweep, for constant-power loads."""
    study = sdpflow.load("ieee123-sop")
    feeder, ohms = study.feeder, study.feeder.buses[0].kv_ln ** 2
    turn = np.exp(-2j * np.pi / 3 * np.arange(3))
    below = {bus.name: np.zeros(3, complex) for bus in feeder.buses}
    for load in feeder.loads:
        below[load.bus][load.ports[0][0] - 1] += (load.kw + 1j * load.kvar) / 1000
    for line in reversed(feeder.lines):
        below[line.buses[0]] += below[line.buses[1]]
    E, theta = {"150": np.ones(3)}, {"150": np.angle(turn)}
    predicted = sdpflow.power_flow(study, linear=True).predicted.voltages
    for line in feeder.lines:
        (m, n), phases = line.buses, np.array(line.nodes[0]) - 1
        Z = (np.array(line.r_ohm) + 1j * np.array(line.x_ohm)) / ohms
        drop = (np.outer(turn[phases], 1 / turn[phases]) * Z.conj()) @ below[n][phases]
        E[n], theta[n] = E[m].copy(), theta[m].copy()
        E[n][phases] -= 2 * drop.real
        theta[n][phases] += drop.imag
        for k in phases:
            assert predicted[n]["abc"[k]] == pytest.approx(
                {"pu": E[n][k] ** 0.5, "deg": np.degrees(theta[n][k])}, abs=1e-6
            )


def test_phasor_control_gives_table_ii_and_closes_the_gap():
    result = sdpflow.solve("ieee13-tie", "linear")
    rows = [row for row in result.dispatch if row.device.startswith("der")]
    assert len(rows) == 14
    for row in rows:
        assert -(row.p_kw + 1j * row.q_kvar) / 5000 == pytest.approx(
            TABLE_II[row.bus]["abc".index(row.phase)], abs=0.002
        )
    assert np.abs(result.tie.angle_gap_deg).max() < 0.03
    assert np.abs(result.tie.magnitude_gap_pu).max() < 5e-4


def test_magnitude_control_leaves_the_angle_gap():
    tie = sdpflow.solve(sdpflow.load("ieee13-tie", {"objective.angle_match": 0}), "linear").tie
    assert np.abs(tie.magnitude_gap_pu).max() < 0.002
    assert tie.angle_gap_deg == pytest.approx([1.3160, 0.6144, 1.5391], abs=0.1)


def test_power_across_the_tie_open_and_closed():
    tie = sdpflow.power_flow("ieee13-tie").tie
    table_i = [1.6476 + 0.6027j, 1.1643 + 0.5862j, 1.6205 + 0.6595j]
    assert (np.array(tie.open_kw) + 1j * np.array(tie.open_kvar)) / 5000 == pytest.approx(table_i, abs=2e-3)
    study = sdpflow.load("ieee13-tie", {"switches.close": ["tie"]})
    closed, line = sdpflow.power_flow(study).voltages, next(line for line in study.feeder.lines if line.name == "tie")
    V1, V2 = (
        np.array([v["volts"] * np.exp(1j * np.radians(v["deg"])) for v in closed[bus].values()]) for bus in line.buses
    )
    flow = V1 * np.linalg.solve(np.array(line.r_ohm) + 1j * np.array(line.x_ohm), V1 - V2).conj() / 1e3
    assert tie.closed_kw == pytest.approx(flow.real, rel=1e-6)


@pytest.mark.parametrize("model", ["linear", "iterative", "sdp"])
def test_both_closings_of_the_37_node_pair(model):
    closings = sdpflow.solve("ieee37-ties", model).closings
    assert [closing.name for closing in closings] == ["tie-731", "tie-725"]
    for closing in closings:
        assert np.abs(closing.tie.angle_gap_deg).max() < 0.1 * np.abs(closing.before.tie.angle_gap_deg).max() < 0.03
    if model == "sdp":
        assert [closing.diagnosis.loop_mismatch_deg is not None for closing in closings] == [False, True]


def test_compare_shows_the_sdp_failing_where_the_linear_model_works():
    result = sdpflow.compare(sdpflow.load("ieee13-tie", {"options.proof_solves": 1}))
    rows = {row.model: row for row in result.rows}
    assert list(rows) == ["no control", "sdp", "sdp recovered", "linear", "iterative"]
    assert rows["sdp"].verdict == "inexact"
    assert rows["sdp"].max_ratio > 0.1
    assert rows["sdp"].tie_angle_gap_deg > 1 > 0.03 > rows["linear"].tie_angle_gap_deg
    assert rows[result.trusted].objective == min(row.objective for row in result.rows)
    assert result.summary.startswith("Trust")


def test_a_weight_on_loss_makes_the_tie_exact():
    result = sdpflow.solve(sdpflow.load("ieee13-tie", {"objective.loss": 1}))
    assert result.verdict == "exact"
    own = result.diagnosis.replay
    assert np.abs(own.tie.angle_gap_deg).max() == pytest.approx(0.023, abs=0.003)
    assert result.true_objective < own.objective  # the dispatch returned is the best with true angles
    assert result.true_objective == pytest.approx(result.objective, rel=0.01)
    assert any("linearised" in note for note in result.notes)


def test_one_model_failing_keeps_the_others(monkeypatch):
    monkeypatch.setattr(linearised, "solve_linear", lambda *_: 1 / 0)
    rows = {row.model: row for row in sdpflow.compare("ieee33-sop").rows}
    assert (rows["linear"].status, rows["sdp"].verdict, rows["iterative"].status) == ("failed", "exact", "solved")
    assert "ZeroDivisionError" in rows["linear"].message


@pytest.mark.parametrize("case", ["ieee13-match", "ieee13-balance"])
def test_bradys_iteration_agrees_within_eight_iterations(case):
    result = sdpflow.solve(case, "iterative")
    assert result.history[0].mismatch_pu > 1e-4
    assert min(step.mismatch_pu for step in result.history[:8]) < 1e-6
    if case == "ieee13-match":
        for k, voltage in enumerate(result.voltages["632"].values()):
            assert (voltage["pu"], voltage["deg"]) == pytest.approx((0.975, (0, -120, 120)[k]), abs=1e-4)


def test_an_iteration_that_runs_out_says_so():
    result = sdpflow.solve(sdpflow.load("ieee13-balance", {"options.max_iterations": 1}), "iterative")
    assert (result.status, len(result.history)) == ("failed", 1)


def test_damping_settles_an_oscillation():
    study = sdpflow.load("ieee123-sop-pv", {"objective": {"current_spread": 1, "loss": 0.01}})
    result = sdpflow.solve(study, "iterative")
    assert result.status == "solved"
    assert result.history[0].damping == 0 < result.history[-1].damping


def test_arnolds_case_comes_within_limits():
    result = sdpflow.solve("ieee13-var", "linear")
    assert {(v.limit, v.phase) for v in result.before.violations} == {("v_min", "c")}
    assert result.feasible
    assert result.terms["magnitude_balance"] < 0.5 * result.before.terms["magnitude_balance"]
    assert {row.p_kw for row in result.dispatch} == {0}


def test_the_linear_loss_is_labelled_an_estimate(tmp_path):
    result = sdpflow.solve(two_bus(tmp_path), "linear")
    assert result.predicted.objective == pytest.approx(0.02 * (0.5**2 + 0.2**2))
    assert any("estimate" in note for note in result.notes)


def test_monte_carlo_errors_are_of_the_papers_size():
    samples = monte_carlo(4)
    rated = np.median(samples[np.abs(samples[:, 0] - 1) < 0.05, 1:], axis=0)
    assert len(samples) == 16 * 16 * 4
    assert (rated < [0.005, 0.25, 0.04]).all()
    assert (rated > [0.0005, 0.025, 0.002]).all()


@pytest.mark.parametrize("model", ["sdp", "linear", "iterative"])
def test_every_term_is_what_its_definition_says(model):
    names = (
        "loss voltage_unbalance current_unbalance voltage_spread current_spread magnitude_balance angle_balance effort"
    )
    weights = dict.fromkeys([*names.split(), "magnitude_match", "angle_match"], 0.1)
    result = sdpflow.solve(sdpflow.load("ieee13-match", {"objective": weights}), model, prove=False)
    V = {
        bus: {"abc".index(p): v["pu"] * np.exp(1j * np.radians(v["deg"] + 120 * "abc".index(p))) for p, v in at.items()}
        for bus, at in result.voltages.items()
    }
    whole = np.array([list(at.values()) for at in V.values() if len(at) == 3])
    pairs = np.array([(at[i], at[j]) for at in V.values() for i in at for j in at if i < j])
    target, head = np.array(list(V["632"].values())), np.square(np.array(result.head_current_a) * 4.16 / 5000)
    expected = {
        "loss": result.loss_kw / 5000,
        "voltage_unbalance": np.sum(np.abs(whole - whole.mean(axis=1, keepdims=True)) ** 2),
        "voltage_spread": np.abs(np.abs(whole) ** 2 - (np.abs(whole) ** 2).mean(axis=1, keepdims=True)).sum(),
        "current_spread": np.abs(head - head.mean()).sum(),
        "magnitude_balance": np.sum(np.diff(np.abs(pairs) ** 2) ** 2),
        "angle_balance": np.sum(np.diff(np.angle(pairs)) ** 2),
        "magnitude_match": np.sum((np.abs(target) ** 2 - 0.975**2) ** 2),
        "angle_match": np.sum(np.angle(target) ** 2),
        "effort": sum(row.p_kw**2 + row.q_kvar**2 for row in result.dispatch) / 5000**2,
    }
    assert {name: result.terms[name] for name in expected} == pytest.approx(expected, rel=1e-6, abs=1e-12)
    assert result.true_objective == pytest.approx(0.1 * sum(result.terms.values()))
    assert result.true_objective < 0.5 * result.before.objective
