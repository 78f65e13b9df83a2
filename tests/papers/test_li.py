"""Li et al.'s cases, against values confirmed with OpenDSS and Ipopt."""

import pytest

import sdpflow
from experiments.peers import ipopt, line_by_line

LOSS = {"objective": {"loss": 1}}
INEXACT = {"objective": {"loss": 0.1, "voltage_unbalance": 0.9}}
IDLE = {
    "ieee33-sop": (93.8408, [125.70, 130.47, 125.47], 0.00148),
    "ieee123-sop": (125.0169, [725.95, 449.47, 580.72], 0.00864),
    "ieee123-sop-pv": (90.8480, [585.86, 229.31, 313.64], 0.02561),
}
OPTIMA = {
    "ieee33-sop": (63.8510, 0.0559472, 64.081),
    "ieee123-sop": (117.7383, 0.1540031, 120.726),
    "ieee123-sop-pv": (78.7519, 0.2442770, 97.379),
}


@pytest.fixture(params=["built-in", "study file"])
def where(request):
    if request.param == "built-in":
        return lambda case: case
    return lambda case: request.getfixturevalue("shared") / "feeders" / "study" / f"{case}.toml"


@pytest.mark.parametrize("case", IDLE)
def test_power_flow_to_the_printed_digits(case, where):
    result = sdpflow.power_flow(where(case))
    ours = round(result.loss_kw, 4), [round(a, 2) for a in result.head_current_a], round(result.unbalance_index, 5)
    assert ours == IDLE[case]
    assert result.mismatch_pu < 1e-10


@pytest.mark.parametrize("case", OPTIMA)
def test_optima(case, where):
    least, objective, its_loss = OPTIMA[case]
    alone, weighted = sdpflow.solve(sdpflow.load(where(case), LOSS)), sdpflow.solve(where(case))
    assert alone.loss_kw == pytest.approx(least, rel=1e-4)
    assert (weighted.objective, weighted.loss_kw) == pytest.approx((objective, its_loss), rel=1e-4)
    for result in (alone, weighted):
        assert (result.verdict, result.solver.name, result.feasible) == ("exact", "native", True)
        assert result.max_ratio <= 1e-8
        assert result.lower_bound == pytest.approx(result.objective, rel=1e-6)
        assert len(result.lines) == len(result.voltages) - 1


@pytest.mark.parametrize("solver", ["clarabel", "scs", "picos", "cvxpy:clarabel"])
def test_every_back_end_agrees(solver):
    result = sdpflow.solve("ieee33-sop", solver=solver)
    assert result.verdict in ("exact", "tight")
    assert (result.objective, result.lower_bound) == pytest.approx((0.0559472, 0.0559472), rel=1e-4)
    assert result.solver.name == solver


def test_the_raw_inexact_relaxation_breaks_a_named_limit():
    result = sdpflow.solve(sdpflow.load("ieee123-sop-pv", INEXACT), recover=False)
    assert (result.verdict, result.feasible, result.dispatch_from) == ("inexact", False, "relaxation")
    assert result.lower_bound == pytest.approx(0.059091, rel=1e-4)
    assert result.max_ratio == pytest.approx(0.8, abs=0.05)
    assert (result.violations[0].limit, round(result.violations[0].value, 4)) == ("v_min", 0.9486)
    assert "v_min" in result.summary
    diagnosis = result.diagnosis
    assert diagnosis.inexact_lines[0] == max(result.lines, key=lambda line: line.ratio).name
    assert diagnosis.fictitious_loss_kw > 10
    assert "v_min" in {limit.limit for limit in diagnosis.binding}


@pytest.fixture(scope="module")
def inexact():
    return sdpflow.solve(sdpflow.load("ieee123-sop-pv", INEXACT))


def test_recovery_reaches_ipopts_optimum(inexact):
    study = sdpflow.load("ieee123-sop-pv", INEXACT)
    assert (inexact.verdict, inexact.feasible) == ("inexact", True)
    assert inexact.objective == pytest.approx(0.064873, rel=1e-4)
    assert inexact.objective == pytest.approx(ipopt.solve(study), rel=1e-4)
    assert inexact.gap == pytest.approx(1 - 0.059091 / 0.064873, rel=1e-3)


def test_the_inexact_example_keeps_its_verdict_and_gains_a_proof(inexact):
    assert (inexact.verdict, inexact.lower_bound) == ("inexact", pytest.approx(0.059091, abs=1e-6))
    proof = inexact.proof
    assert (proof.status, proof.method, proof.solves, proof.domain) == ("optimal", "joint", 1, [])
    assert proof.lower_bound == pytest.approx(0.064873, abs=1e-6)  # Ipopt's optimum
    assert 0 <= proof.gap < 1e-6
    assert inexact.summary.startswith("Optimal: ")
    assert inexact.gap == pytest.approx(0.089, abs=5e-4)
    assert inexact.summary.count("%") == 1  # the proven gap, and not the relaxation's
    assert inexact.timing.prove_s > 0


def test_current_spread_is_gamed_on_the_head_line():
    lossless = {"sop.loss_coefficient": 0}
    assert sdpflow.solve(sdpflow.load("ieee33-sop", LOSS | lossless)).loss_kw == pytest.approx(30.92, abs=0.005)
    study = sdpflow.load("ieee33-sop", {"objective": {"loss": 0.68, "current_spread": 0.12}} | lossless)
    result = sdpflow.solve(study, recover=False)
    assert (result.verdict, result.diagnosis.inexact_lines[0]) == ("inexact", "1_2")
    assert result.max_ratio == pytest.approx(1.5e-2, abs=1e-3)
    assert result.head_current_a == pytest.approx([71.6, 71.6, 63.0], abs=0.06)


def test_the_bound_equals_that_of_an_independent_script():
    study = sdpflow.load("ieee33-sop", {"objective": {"loss": 1, "voltage_unbalance": 0.2}, "limits.v_min": 0.98})
    result = sdpflow.solve(study, recover=False)
    assert result.lower_bound == pytest.approx(line_by_line.solve(study)[0], rel=1e-4)


def test_infeasible_limits_are_proven():
    study = sdpflow.load("baran-wu-33", {"limits.v_min": 0.95, "der": [{"name": "small", "bus": 18, "kva": 20}]})
    result = sdpflow.solve(study)
    assert (result.status, result.feasible, result.dispatch) == ("infeasible", False, [])


def test_a_limit_that_the_relaxation_meets_only_by_burning_power_is_proven_infeasible():
    result = sdpflow.solve(sdpflow.load("ieee123-sop", {"limits.v_min": 1.04}))
    assert (result.status, result.verdict, result.feasible) == ("solved", "inexact", False)
    assert (result.proof.status, result.proof.gap, result.gap) == ("infeasible", None, None)
    assert result.summary.startswith("Infeasible:")
    assert "no dispatch can" in result.summary
    assert result.diagnosis.fictitious_loss_kw > 5000


def test_the_pairwise_matrix_gives_the_papers_weights():
    ahp = {
        "terms": ["current_unbalance", "voltage_unbalance", "loss"],
        "matrix": [[1, "1/2", "1/5"], [2, 1, "1/4"], [5, 4, 1]],
    }
    weights = sdpflow.load("ieee33-sop", {"objective": {"ahp": ahp}}).settings.objective.weights
    assert weights == pytest.approx({"loss": 0.68, "voltage_unbalance": 0.20, "current_unbalance": 0.12}, abs=0.005)


def test_a_solver_stopped_early_leaves_the_verdict_undecided():
    study = sdpflow.load("ieee33-sop", {"options.solver_tolerance": 1e-2})
    result = sdpflow.solve(study, solver="native")
    assert result.verdict == "undecided"
    assert "options.solver_tolerance" in result.summary
    assert result.lower_bound <= 0.0559472


def test_auto_falls_back_to_clarabel_and_says_so(monkeypatch):
    from sdpflow.conic import native
    from sdpflow.conic.solution import SolverAnswer

    monkeypatch.setattr(native, "solve", lambda form, options: SolverAnswer("failed", "numerical_error"))
    result = sdpflow.solve("ieee33-sop")
    assert (result.solver.name, result.objective) == ("clarabel", pytest.approx(0.0559472, rel=1e-5))
    assert any("fell back to clarabel" in note for note in result.notes)
