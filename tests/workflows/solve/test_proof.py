"""What a solve claims: against closed forms, Ipopt, and searches over OpenDSS."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from lifts import any_dispatch, evaluator_of
from random_feeders import a_short_day, random_four_wire_study, random_study, two_bus, two_bus_flow
from scipy.optimize import minimize_scalar

import sdpflow
from experiments import claims
from experiments.peers import ipopt
from experiments.public_studies import public_study, searched_optima
from sdpflow.certificate.bound import Bound
from sdpflow.cli import main
from sdpflow.optimize import anchoring, node_solver
from sdpflow.optimize.anchoring import anchored, root_box
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.optimize.node_solver import NodeSolver
from sdpflow.optimize.proof_search import ProofSearch
from sdpflow.workflows.solve.prove import _Renewal

INEXACT = {"objective": {"loss": 0.1, "voltage_unbalance": 0.9}}


@pytest.fixture
def no_factorisation(monkeypatch):
    """The moment relaxation then has to prove what one factorisation would."""
    monkeypatch.setattr("sdpflow.workflows.solve.prove.factorisation", lambda *given: None)


def test_an_exact_relaxation_is_its_own_proof():
    result = sdpflow.solve("ieee33-sop")
    assert (result.proof.status, result.proof.method, result.proof.solves) == ("optimal", "relaxation", 0)
    assert result.proof.lower_bound == result.lower_bound


def curtailing(folder, **settings):
    """An upper voltage limit binds, which the paper's relaxation meets by inventing current."""
    pv = {"name": "pv", "bus": "t", "kw": 4000, "kva": 4000, "control": "curtail", "q_min_kvar": 0, "q_max_kvar": 0}
    return two_bus(folder, **{"dg": [pv], "limits": {"v_max": 1.03}, "objective": {"effort": 1}} | settings)


def curtailing_optimum():
    most = minimize_scalar(
        lambda p: (two_bus_flow(0.02, 0.04, 0.5 - p, 0.2)[0] - 1.03) ** 2, bounds=(0, 4), options={"xatol": 1e-10}
    )
    return (4 - most.x) ** 2


@pytest.mark.parametrize("solver", ["native", "clarabel", "scs", "picos", "cvxpy:clarabel"])
def test_every_back_end_proves_a_closed_form(solver, tmp_path, no_factorisation):
    result = sdpflow.solve(curtailing(tmp_path), solver=solver)
    assert (result.verdict, result.proof.status) == ("inexact", "optimal")
    assert result.objective == pytest.approx(curtailing_optimum(), rel=1e-5)
    assert result.proof.lower_bound <= curtailing_optimum() * (1 + 1e-7)
    assert "0.5 and 1.5" in result.proof.domain[0]  # there is no lower limit
    assert result.proof.domain[0] in result.summary


@pytest.mark.parametrize(("base_kva", "weight"), [(10, 1e-4), (1e5, 1e4)])
def test_the_proof_depends_on_neither_the_base_nor_the_scale_of_the_weights(base_kva, weight, tmp_path):
    result = sdpflow.solve(curtailing(tmp_path, base_kva=base_kva, objective={"effort": weight}))
    assert (result.proof.status, result.proof.solves) == ("optimal", 1)
    assert result.proof.lower_bound == pytest.approx(weight * curtailing_optimum() * (1000 / base_kva) ** 2, rel=1e-5)


@pytest.mark.parametrize("flag", ["--no-prove", "--no-recover"])
def test_without_a_proof_nothing_is_called_optimal(flag, capfd):
    with pytest.raises(SystemExit):
        main(["solve", "ieee33-sop", flag, "--json"])
    document = json.loads(capfd.readouterr().out)
    assert (document["verdict"], document["proof"]["status"], document["timing"]["prove_s"]) == ("exact", "none", 0)
    assert "optim" not in document["summary"].lower()


def test_the_budget_is_kept_with_a_valid_bound_and_progress():
    study = sdpflow.load("ieee13-tie")
    calls = []
    few = sdpflow.solve(sdpflow.load(study, {"options.proof_solves": 1}))
    more = sdpflow.solve(sdpflow.load(study, {"options.proof_solves": 15}), progress=lambda *call: calls.append(call))
    assert (few.proof.status, few.proof.method, few.proof.solves) == ("bounded", "joint", 1)
    assert "optimal" not in few.summary.lower()
    assert any("options.proof_solves" in note for note in few.notes)
    assert more.proof.method == "joint"  # ranges were tightened, but none was split
    assert 1 < more.proof.solves <= 15
    assert few.proof.lower_bound < more.proof.lower_bound <= ipopt.solve(study)
    assert more.proof.gap < 0.01  # on true angles and true laws
    shares = [done / total for done, total in calls]
    assert len(calls) > 10
    assert (shares == sorted(shares), shares[-1]) == (True, 1)


def test_with_no_budget_only_a_bound_that_assumes_nothing_is_kept(tmp_path):
    plain = sdpflow.solve(curtailing(tmp_path, options={"proof_solves": 0}))
    assert (plain.proof.status, plain.proof.method, plain.proof.solves) == ("bounded", "relaxation", 0)
    stand_in = sdpflow.solve(sdpflow.load("ieee13-tie", {"options.proof_solves": 0, "objective.loss": 1}))
    assert stand_in.lower_bound > 0
    assert not stand_in.proof.lower_bound


def test_loops_that_make_the_blocks_too_large_leave_the_weaker_bound(monkeypatch, no_factorisation):
    monkeypatch.setattr(anchoring, "LARGEST_BLOCK", 10)
    study = sdpflow.load(
        "baran-wu-33", {"switches.close": ["21_8", "25_29"], "der": [{"name": "d", "bus": "18", "kva": 50}]}
    )
    result = sdpflow.solve(study)
    assert any("loops make its blocks too large" in note for note in result.notes)
    assert (result.proof.status, result.proof.method) == ("bounded", "relaxation")
    assert result.proof.lower_bound == result.lower_bound <= ipopt.solve(study)


def test_a_bound_that_a_feasible_dispatch_disproves_is_withdrawn(tmp_path, monkeypatch, no_factorisation):
    honest = NodeSolver.findings
    monkeypatch.setattr(NodeSolver, "findings", lambda *given: (Bound(10.0), honest(*given)[1]))
    result = sdpflow.solve(curtailing(tmp_path))
    assert (result.proof.status, result.proof.method) == ("bounded", "relaxation")
    assert any("withdrawn" in note for note in result.notes)


def test_an_infeasibility_that_is_only_assumed_is_not_claimed(tmp_path, monkeypatch):
    """The tether on the neutral is a guess, and here no moment relaxation stands behind it."""
    study = random_four_wire_study(1, tmp_path, changes={"limits": {"v_min": 1.3, "v_max": 1.4}})
    assert (sdpflow.solve(study).status, sdpflow.solve(study).proof.status) == ("infeasible", "infeasible")
    monkeypatch.setattr(anchoring, "LARGEST_BLOCK", 0)
    result = sdpflow.solve(study)
    assert result.status == "failed"
    assert "no dispatch can" not in result.summary


def test_the_users_own_constraints_are_proven_with_the_rest(tmp_path):
    """The line may carry back at most 1 pu, which is less than the voltage limit allows."""
    model = sdpflow.relax(curtailing(tmp_path))
    result = model.solve([cp.real(model.S("l")[0, 0]) >= -1.0])
    most = minimize_scalar(
        lambda p: (0.5 - p + two_bus_flow(0.02, 0.04, 0.5 - p, 0.2)[1] + 1) ** 2,
        bounds=(0, 4),
        options={"xatol": 1e-10},
    )
    assert (result.verdict, result.proof.status) == ("inexact", "optimal")
    assert result.proof.lower_bound == pytest.approx((4 - most.x) ** 2, rel=1e-4)


def test_a_users_term_in_large_units_is_not_taken_for_infeasibility():
    """Its epigraph variable is far larger than any that a certificate with no known sizes allows for."""
    model = sdpflow.relax(sdpflow.load("ieee33-sop", {"options.proof_solves": 1}))
    result = model.solve([], cp.sum_squares(1e3 * cp.real(cp.diag(model.S("1_2")))))
    assert "infeasible" not in (result.status, result.proof.status)


@pytest.mark.parametrize("rigorous", [True, False])
def test_a_certificate_of_infeasibility_counts_only_if_it_assumes_no_size(rigorous, tmp_path, monkeypatch):
    evaluator = evaluator_of(curtailing(tmp_path))
    settings = anchored(evaluator, evaluator.idle)
    honest = node_solver.solvers.solve_form

    def certify_infeasible(*given):
        solution = honest(*given)
        answer = replace(solution.answer, outcome="infeasible")
        return replace(solution, answer=answer, bound=np.inf, rigorous=rigorous)

    monkeypatch.setattr(node_solver.solvers, "solve_form", certify_infeasible)
    bound, _ = NodeSolver(evaluator, "auto", 1.0).bound(settings, root_box(settings))
    assert bound.value == (np.inf if rigorous else -np.inf)


def test_a_heavy_weight_does_not_make_the_other_terms_count_as_nothing():
    """The heavy term can be brought to 0, so the dispatch for a weight of 1,000 is a rival."""

    def study(weight):
        return sdpflow.load("ieee33-sop", {"objective": INEXACT["objective"] | {"current_unbalance": weight}})

    terms = sdpflow.solve(study(1e3), prove=False).terms
    rival = 0.1 * terms["loss"] + 0.9 * terms["voltage_unbalance"] + 1e5 * terms["current_unbalance"]
    result = sdpflow.solve(sdpflow.load(study(1e5), {"options.proof_solves": 2}))
    assert result.proof.gap == pytest.approx(1 - result.proof.lower_bound / result.objective)
    assert result.proof.status != "optimal" or result.objective <= rival * (1 + 1e-4)


def test_curtailing_nothing_is_optimal_when_reactive_power_is_enough(tmp_path):
    pv = {"name": "pv", "bus": "t", "kw": 3000, "kva": 4000, "control": "curtail"}
    result = sdpflow.solve(curtailing(tmp_path, dg=[pv], objective={"curtailment": 1}))
    assert not result.before.feasible
    assert (result.proof.status, result.curtailed_kw) == ("optimal", pytest.approx(0, abs=1e-4)), result.summary


def test_the_proofs_of_separate_steps_add_up(tmp_path):
    (tmp_path / "day.csv").write_text("hour,load\n0,1\n1,0.5\n")
    result = sdpflow.solve(curtailing(tmp_path, horizon={"profiles": str(tmp_path / "day.csv"), "load": "load"}))
    assert (result.proof.status, result.proof.solves) == ("optimal", 2)
    assert result.steps[0].proof.lower_bound == pytest.approx(curtailing_optimum(), rel=1e-5)
    assert result.proof.lower_bound == pytest.approx(sum(step.proof.lower_bound for step in result.steps))
    assert result.summary.startswith("Optimal: ")


def test_rows_are_measured_against_the_proven_bound(tmp_path):
    study = curtailing(tmp_path)
    rows = {row.model: row for row in sdpflow.compare(study).rows}
    assert (rows["no control"].proof_status, rows["no control"].proof_gap) == ("bounded", None)
    assert rows["sdp recovered"].proof_status == "optimal"
    assert rows["linear"].proof_gap == pytest.approx(1 - curtailing_optimum() / rows["linear"].objective, rel=1e-3)
    swept = sdpflow.sweep(study, {"limits.v_max": [1.03, 0.5]}).rows
    assert [row.proof_status for row in swept] == ["optimal", "infeasible"]
    assert swept[0].gap > 0.1 > 1e-6 > swept[0].proof_gap


def varied_study(seed, folder):
    if seed % 4 == 0:
        return random_four_wire_study(seed, folder, changes={"limits": {"v_max": 1.08, "reference": "neutral"}})
    changes = a_short_day(seed, folder, kva=50) if seed % 5 == 0 else {"objective.angle_balance": seed % 2}
    return random_study(seed, folder, meshed=seed % 3 == 0, changes=changes)


@pytest.mark.parametrize("seed", range(1, 11))
def test_a_bound_anchored_at_a_poor_dispatch_is_never_above_ipopt(seed, tmp_path):
    study = varied_study(seed, tmp_path)
    evaluator = evaluator_of(study)
    poor = evaluator.dispatched(any_dispatch(evaluator, np.random.default_rng(seed)))
    optimum = ipopt.solve(study)
    settings = anchored(evaluator, poor)
    bound, _ = NodeSolver(evaluator, "auto", abs(optimum)).bound(settings, root_box(settings))
    assert poor.objective > optimum * 1.001 or not poor.feasible
    assert 0.3 * optimum < bound.value <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("seed", [2, 4, 7])
def test_a_search_that_never_finds_the_optimum_does_not_cut_it_off(seed, tmp_path, monkeypatch):
    """With no better dispatch taken, tightening and splitting must leave the optimum in some part."""
    study = varied_study(seed, tmp_path)
    evaluator = evaluator_of(study)
    poor = evaluator.dispatched(any_dispatch(evaluator, np.random.default_rng(seed)))
    optimum = ipopt.solve(study)
    monkeypatch.setattr(ProofSearch, "_look_near", lambda *given: None)
    search = ProofSearch(evaluator, anchored(evaluator, poor), poor, "auto", Budget(12), abs(optimum))
    search.run()
    assert search.tree.root.children
    assert search.tree.bound.value <= optimum * (1 + 1e-6)


def test_one_solve_bounds_balanced_angles_within_two_percent():
    study = sdpflow.load("ieee13-balance", {"options.proof_solves": 1})
    proof, optimum = sdpflow.solve(study).proof, ipopt.solve(study)
    assert 0.98 * optimum < proof.lower_bound <= optimum
    assert "angle_magnitudes" in [each.kind for each in proof.assumptions]  # the source's bus has no limits


def test_ranges_on_the_heads_currents_close_a_study_of_their_spread():
    row = claims.checked(92)
    assert (row["proof_status"], row["false_claims"], row["verified"]) == ("optimal", "", True)


@pytest.mark.parametrize(("last_gap", "solves"), [(0.3, 40), (0.5, 20)])
def test_the_default_budget_is_renewed_only_if_the_search_is_closing_in(last_gap, solves):
    budget = Budget(20)
    renewal = _Renewal(budget)
    for budget.spent, gap in enumerate([np.inf, 1.0, *[last_gap] * 38], start=1):
        renewal.consider(gap)
    assert budget.solves == solves


@pytest.mark.parametrize("seed", [1, 4, 6, 14, 16, 20, 24])
def test_a_stressed_study_closes_with_no_false_claim(seed):
    row = claims.checked(seed)
    assert row["proof_status"] in ("optimal", "infeasible")
    assert not row["false_claims"]


@pytest.mark.parametrize(
    "name",
    ["aulv-curtail-unity-pf", "ieee123-amps", "ieee13-curtail", "ieee34-curtail", "ieee34-voltvar", "ieee37-sop-li"],
)
def test_public_feeders_close_at_the_optimum_found_over_opendss(name, shared):
    best = searched_optima()[name]
    proof = sdpflow.solve(public_study(name, shared / "feeders")).proof
    assert proof.status == ("optimal" if best else "infeasible")
    assert not best or float(best) * (1 - 2e-4) < proof.lower_bound <= float(best)
