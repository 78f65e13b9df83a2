"""The proof by one factorisation: against the ports' laws, dense algebra, Ipopt and the checker."""

from pathlib import Path

import numpy as np
import pytest
from lifts import any_dispatch, evaluator_of
from random_feeders import a_short_day, random_four_wire_study, random_study

import sdpflow
from experiments.peers import ipopt
from sdpflow.conic import convex_form
from sdpflow.formulations.moment import modes
from sdpflow.formulations.moment.port_terms import CutWeights, PortTerms
from sdpflow.optimize import all_ports
from sdpflow.optimize.anchoring import anchored
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.optimize.factorisation import factorisation
from sdpflow.optimize.local_search import improve
from sdpflow.optimize.proof_search import ProofSearch

MESH = Path(__file__).parents[1] / "cases" / "faults" / "claim-mesh-ungrounded-primary" / "s.toml"
TERMS = {"loss": 1, "voltage_unbalance": 0.5, "current_unbalance": 0.1, "effort": 0.05, "magnitude_balance": 0.3}


def seeded(seed, folder):
    changes = {"limits": {}, "objective": TERMS} | (a_short_day(seed, folder, kva=50) if seed % 3 == 0 else {})
    if seed % 4 == 0:
        return random_four_wire_study(seed, folder, changes=changes)
    return random_study(seed, folder, meshed=seed % 2 == 1, changes=changes)


def at_optimum(study):
    evaluator = evaluator_of(study)
    return factorisation(evaluator, improve(evaluator, evaluator.idle, for_proof=True))


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_no_port_adds_to_the_lagrangian_anywhere_on_its_law(seed, tmp_path):
    proof = at_optimum(seeded(seed, tmp_path))
    proof.bound()
    step, rng = proof.steps[0], np.random.default_rng(seed)
    ports = step.network.ports
    terms = PortTerms(step, step.domain.region.m)
    low, high = step.domain.region.m[ports.port].T
    m = rng.uniform(low, high, (2000, len(low)))
    u = m * np.exp(1j * (np.angle(terms.u_star) + 0.05 * rng.normal(size=m.shape)))
    s = rng.random((len(m), len(terms.rating))) * np.exp(2j * np.pi * rng.random((len(m), len(terms.rating))))
    drawn = np.hstack([ports.laws.power(m[:, ports.loads]), -s * terms.rating])
    drift = np.abs((drawn / u).conj() - terms.y_star * u) ** 2
    shared = {"P": drawn.real, "Q": drawn.imag, "E": m**2, "D": np.abs(u - terms.u_star) ** 2, "drift": drift}
    own = {"p": s.real, "q": s.imag, "M": np.abs(s) ** 2}
    for weights in (CutWeights(0.3), CutWeights(1.0, 10.0, 0.5), CutWeights(2.0, 10.0, 1.0)):
        forms = terms.of_loads(proof.multipliers[0], weights), terms.of_devices(proof.multipliers[0], weights, 1.0)
        for form, which in zip(forms, (ports.loads, ports.devices), strict=True):
            values = {name: value[:, which] for name, value in shared.items()} | own
            assert (form.constant + sum(w * values[name] for name, w in form.weights.items())).max() <= 1e-12


@pytest.mark.parametrize("seed", range(1, 7))
def test_the_bound_meets_ipopt_and_stays_under_it_from_a_poor_dispatch(seed, tmp_path):
    study = seeded(seed, tmp_path)
    optimum = ipopt.solve(study)
    assert at_optimum(study).bound().value == pytest.approx(optimum, rel=2e-5)

    evaluator = evaluator_of(study)
    poor = evaluator.idle if seed % 3 == 0 else evaluator.dispatched(any_dispatch(evaluator, np.random.default_rng(0)))
    proof = factorisation(evaluator, poor)
    assert poor.objective > 1.001 * optimum
    assert -np.inf < proof.bound().value <= optimum * (1 + 1e-6)
    assert -np.inf < proof.tightened(np.inf).value <= optimum * (1 + 1e-6)


def test_the_sparse_factorisation_agrees_with_the_dense_one(monkeypatch):
    evaluator = evaluator_of(sdpflow.load("ieee123-sop", {"objective": {"loss": 1}, "limits": {}}))
    proof = factorisation(evaluator, evaluator.idle)
    proof.bound()
    dense = proof.over(proof.multipliers, [CutWeights(0.5, 0.01, 0.1)], True)
    monkeypatch.setattr(convex_form, "_DENSE_ENTRIES", 0)  # the ports stay their own modes
    sparse = proof.over(proof.multipliers, [CutWeights(0.5, 0.01, 0.1)], True)
    assert dense.value - 1e-3 * evaluator.idle.objective < sparse.value <= dense.value
    assert sparse.ellipsoids[0][0] == pytest.approx(dense.ellipsoids[0][0], abs=1e-4)
    assert sparse.ellipsoids[0][1] == pytest.approx(dense.ellipsoids[0][1], rel=0.05, abs=1e-4)
    assert proof.over(proof.multipliers, [CutWeights(-1.0)], False) is None  # concave in each load's current


@pytest.mark.parametrize(("seed", "by_modes"), [(1, False), (2, True), (4, True), (5, True)])
def test_tightening_all_ports_keeps_every_power_flow_that_costs_less(seed, by_modes, tmp_path, monkeypatch):
    if by_modes:
        monkeypatch.setattr(convex_form, "_DENSE_ENTRIES", 0)
        monkeypatch.setattr(modes, "_MODES", 2)
    monkeypatch.setattr(all_ports, "_NARROW", 0.0)
    evaluator, rng = evaluator_of(seeded(seed, tmp_path)), np.random.default_rng(seed)
    replays = sorted((evaluator.dispatched(any_dispatch(evaluator, rng)) for _ in range(40)), key=lambda r: r.objective)
    *cheaper, incumbent = [each for each in replays if each.feasible]
    proof = factorisation(evaluator, incumbent)
    width = proof.mean_width
    bound = all_ports.tighten_all_ports(proof, anchored(evaluator, incumbent), "native", lambda: True)
    assert proof.mean_width < width / 2
    assert -np.inf < bound.value <= improve(evaluator, cheaper[0]).objective
    low, high = proof.ranges[0].T
    for replay in cheaper:
        m = np.abs(evaluator.problem.demand.across @ replay.states[0].V)
        assert (low <= m).all()
        assert (m <= high).all()


def searched_on_all_ports(load, folder, monkeypatch):
    """A search that is anchored at a poor dispatch and tightens all ports at a fair one, and a dispatch under both.

    The load lies between a neutral and the ground, so the range that is assumed of its voltage follows the anchor.
    """
    settings = random_four_wire_study(4, folder).settings.to_dict()
    script = folder / "random.dss"
    lamp = f"New Load.lamp phases=1 bus1=b3.4.0 kv=0.23 vminpu=0 vlowpu=0 {load}\n"
    script.write_text(script.read_text().replace("Set VoltageBases", f"{lamp}Set VoltageBases"))
    evaluator, rng = evaluator_of(sdpflow.load(settings | {"feeder": str(script)})), np.random.default_rng(0)
    replays = sorted((evaluator.dispatched(any_dispatch(evaluator, rng)) for _ in range(8)), key=lambda r: r.objective)
    monkeypatch.setattr(ProofSearch, "blames_the_domain", True)
    monkeypatch.setattr(ProofSearch, "_look_near", lambda search, *_: search._offer(replays[0]))
    search = ProofSearch(evaluator, anchored(evaluator, replays[1]), replays[1], "native", Budget(5), 1.0)
    search.run()
    assert search.best is replays[0]
    return search, improve(evaluator, evaluator.idle)


def test_tightening_all_ports_lays_no_range_on_a_constant_impedance(tmp_path, monkeypatch):
    search, optimum = searched_on_all_ports("kw=1 model=2", tmp_path, monkeypatch)
    assert len(list(search.tree.root.leaves())) > 1
    assert optimum.feasible
    assert search.tree.bound.value <= optimum.objective < search.best.objective / 2


def test_tightening_all_ports_gives_up_none_of_a_domain_that_it_does_not_cover(tmp_path, monkeypatch):
    monkeypatch.setattr("sdpflow.optimize.proof_search.tighten_all_ports", lambda *_: pytest.fail("it was tried"))
    search, _ = searched_on_all_ports("kw=0.01 model=5", tmp_path, monkeypatch)
    assert search._has_tried_all_ports


def test_a_mesh_is_proven_with_a_certificate(tmp_path):
    result = sdpflow.solve(MESH, model="local", certificate=tmp_path / "c.json")
    assert (result.proof.status, result.proof.method, result.proof.by_factorisation) == ("optimal", "joint", True)
    assert result.proof.lower_bound == pytest.approx(ipopt.solve(sdpflow.load(MESH)), rel=1e-6)
    assert sdpflow.verify(tmp_path / "c.json").status == "optimal"


def test_the_local_model_gives_the_default_models_answer_with_no_verdict():
    study = sdpflow.load("ieee33-sop", {"objective": {"loss": 0.1, "voltage_unbalance": 0.9}})
    local, usual = sdpflow.solve(study, model="local"), sdpflow.solve(study)
    assert (local.status, local.verdict, local.lower_bound, local.proof.status) == ("solved", None, None, "optimal")
    assert local.objective == pytest.approx(usual.objective, rel=1e-6)
    assert local.summary.startswith("Optimal: ")
    assert "optimal" not in sdpflow.solve(study, model="local", prove=False).summary.lower()
    rows = {row.model: row for row in sdpflow.compare(study, models=["local"]).rows}
    assert rows["local"].proof_status == "optimal"
    assert "linear" in rows
    assert sdpflow.sweep(study, {"scale.load": [0.9]}, models=["local"]).rows[0].proof_status == "optimal"


def test_the_local_model_calls_a_study_infeasible_only_if_that_is_proven():
    study = sdpflow.load("ieee33-sop", {"limits": {"v_min": 1.04, "v_max": 1.1}})
    proven = sdpflow.solve(study, model="local")
    assert (proven.status, proven.proof.status) == ("infeasible", "infeasible")
    assert proven.nearest.violations
    assert sdpflow.solve(study, model="local", prove=False).status == "failed"
