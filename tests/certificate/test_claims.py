"""A claim states what it rests on, and "optimal" is relative to the objective at any scale."""

from dataclasses import replace

import numpy as np
import pytest
from random_feeders import small_study, two_bus, two_bus_flow
from scipy.optimize import minimize_scalar

import sdpflow
from experiments.claims import false_claims
from sdpflow.certificate.claims import added_up
from sdpflow.conic import solvers
from sdpflow.evaluation.gap import GapScale
from sdpflow.results.assumption import Assumption, kinds_of
from sdpflow.results.records import Proof
from sdpflow.wording.assumptions import with_domain

INVERTER = [{"name": "d", "bus": "t", "kva": 300, "control": "q"}]
TWO_FEEDERS = """
    New Line.north bus1=s bus2=mill r1=.03 x1=.06 r0=.07 x0=.19 c1=0 c0=0
    New Line.south bus1=s bus2=farm r1=.02 x1=.04 r0=.05 x0=.13 c1=0 c0=0
    New Load.mill bus1=mill kv=1.732 kw=2400 kvar=1100
    New Load.kiln bus1=mill.1 phases=1 kv=1 kw=350 kvar=150
    New Load.farm bus1=farm kv=1.732 kw=300 kvar=100"""


@pytest.fixture
def never_rigorous(monkeypatch):
    honest = solvers.solve_form
    monkeypatch.setattr(solvers, "solve_form", lambda *given: replace(honest(*given), rigorous=False))


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_a_bound_with_no_stated_guess_comes_from_a_rigorous_solve(solver, no_factorisation, monkeypatch):
    honest, solved = solvers.solve, []
    monkeypatch.setattr(solvers, "solve", lambda *given: solved.append(honest(*given)) or solved[-1])
    proof = sdpflow.solve("ieee33-sop", solver=solver).proof
    used = solved[0 if proof.method == "relaxation" else -1]
    assert proof.status == "optimal"
    assert ("guessed_trace" in kinds_of(proof.assumptions)) == (not used.rigorous)


def test_a_guessed_trace_reaches_the_headline(never_rigorous, no_factorisation, tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, der=INVERTER))
    assert "guessed_trace" in kinds_of(result.proof.assumptions)
    assert any("guessed trace" in sentence and sentence in result.summary for sentence in result.proof.domain)


def test_a_siting_states_a_guessed_trace_and_takes_no_guessed_infeasibility(never_rigorous):
    arguments = {"kva": 500, "all_pairs": True, "max_solves": 3, "top": 1, "prove": False}
    assert any("guessed trace" in sentence for sentence in sdpflow.site("baran-wu-33", **arguments).domain)
    hopeless = sdpflow.site(sdpflow.load("baran-wu-33", {"limits.v_min": 1.2, "limits.v_max": 1.3}), **arguments)
    assert hopeless.status == "failed"


@pytest.mark.parametrize(
    ("load", "limits", "stated"),
    [
        ("model=1 vminpu=0.9 vmaxpu=1.1", {"v_min": 0.9, "v_max": 1.1}, False),
        ("model=1 vminpu=0.9 vmaxpu=1.1", {"v_min": 0.89, "v_max": 1.1}, True),
        ("model=1 vminpu=0.9 vmaxpu=1.1", {"v_min": 0.9}, True),
        ("model=1 vminpu=0.9 vmaxpu=1.1", {"v_min": 1.2, "v_max": 1.3}, True),
        ("model=2 vminpu=0.9 vmaxpu=1.1", {"v_min": 0.8, "v_max": 1.2}, False),
    ],
)
def test_bands_are_stated_to_be_off_where_the_limits_reach_outside_them(load, limits, stated, tmp_path):
    lines = f"New Line.l bus1=s bus2=t r1=.02 x1=.04 r0=.02 x0=.04\nNew Load.shop bus1=t kv={3**0.5} kw=900 {load}"
    proof = sdpflow.solve(small_study(tmp_path, lines, der=INVERTER, limits=limits)).proof
    assert proof.status in ("optimal", "infeasible")
    assert any("vminpu" in sentence and '"shop"' in sentence for sentence in proof.domain) == stated


def test_a_heavy_weight_on_a_term_that_vanishes_closes_no_gap(tmp_path):
    sop = [{"name": "link", "buses": ["mill", "farm"], "kva": 1500}]
    objective = {"loss": 1, "current_unbalance": 1e8}
    study = small_study(tmp_path, TWO_FEEDERS, sop=sop, objective=objective, options={"proof_solves": 2})
    result = sdpflow.solve(study)
    assert result.objective < 1e-7 * result.before.objective
    assert result.proof.gap == pytest.approx(1 - result.proof.lower_bound / result.objective)
    assert (result.proof.status == "optimal") == (result.proof.gap <= 1e-4)
    assert result.verdict not in ("exact", "tight") or result.lower_bound >= result.objective * (1 - 1e-4)


@pytest.mark.parametrize("weight", [1e-12, 1e-6, 1e9])
def test_the_scale_of_the_weights_does_not_make_a_poor_dispatch_optimal(weight, tmp_path):
    study = two_bus(tmp_path, der=INVERTER, objective={"loss": weight})
    least = minimize_scalar(lambda q: two_bus_flow(0.02, 0.04, 0.5, 0.2 - q)[1], bounds=(-0.3, 0.3)).fun * weight
    idle = sdpflow.compare(study).rows[0]
    assert idle.proof_status == "bounded"
    assert idle.proof_lower_bound <= least * (1 + 1e-6)
    assert idle.proof_gap == pytest.approx(1 - least / idle.objective, rel=1e-2)


def test_a_horizon_keeps_the_assumptions_of_every_step_even_of_one_saved_as_sentences():
    new = with_domain(Proof(lower_bound=1, method="joint", assumptions=[Assumption(kind="guessed_trace")]))
    old = Proof(lower_bound=2, method="relaxation", domain=["As {an} earlier release put it."])
    whole = with_domain(added_up([new, old, new], 4.0, GapScale(1.0, 1.0, 1e-4)))
    assert (whole.lower_bound, whole.domain) == (4, [*new.domain, *old.domain])


def test_the_experiment_finds_each_kind_of_false_claim(tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, der=INVERTER))
    assert false_claims(result, result.objective) == false_claims(result, np.inf) == []
    assert false_claims(result, 0.999 * result.objective) == ["proof.lower_bound", "lower_bound"]
    refuted = result.model_copy(update={"status": "infeasible", "proof": Proof(status="infeasible")})
    assert false_claims(refuted, result.objective) == ["proof.status", "status"]
