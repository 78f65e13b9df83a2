"""Where the relaxation rests on an assumption, its bound is below the true optimum or is withheld."""

from dataclasses import replace

import numpy as np
import pytest
from random_feeders import small_study, two_bus

import sdpflow
from experiments.peers import ipopt
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.exactness.steps import sdp_steps
from sdpflow.formulations.branch_flow import tethers
from sdpflow.study.problem import build_problem
from sdpflow.wording.verdict import sentence
from sdpflow.workflows.solve.relax import RelaxationStages

LINE = "New Line.l bus1=s bus2=b r1=0.1 x1=0.2 r0=0.2 x0=0.6 c1=0 c0=0\n"
KV = 3**0.5


def evidence_of(study, recovering=True):
    evaluator = Evaluator(ProblemCache(build_problem(study)), [0])
    stages = RelaxationStages(evaluator, "auto")
    evidence = stages.check(stages.relax())
    return stages.tighten(stages.recover(evidence) if recovering else evidence)


def inverter(kva, bus="b"):
    return [{"name": "d", "bus": bus, "kva": kva, "control": "q"}]


def behind_a_lossless_transformer(folder):
    """The curve is saturated while the inverter is idle, and leaves its corner once the limit is met."""
    lines = f"""{LINE}New Load.p bus1=b kv={KV} kw=500 pf=0.9 vminpu=0.1
        New Transformer.t buses=[b h] kvs=[{KV} {KV}] kvas=[300 300] xhl=6 %loadloss=0"""
    curve = [{"name": "vv", "bus": "h", "kvar": 30, "v_low": 0.995, "v_high": 1.02}]
    return small_study(folder, lines, der=inverter(200), volt_var=curve, limits={"v_min": 1.002})


def test_a_plain_feeder_needs_no_assumption(tmp_path):
    evidence = evidence_of(two_bus(tmp_path, der=inverter(100, "t")))
    assert (evidence.verdict, evidence.assumptions) == ("exact", ())
    assert "optim" not in sentence(evidence)


@pytest.mark.parametrize(("model", "conn"), [(5, "delta"), (4, "delta"), (5, "wye")])
def test_tangent_laws_give_no_bound_above_the_optimum(model, conn, tmp_path):
    lines = f"{LINE}New Load.p bus1=b conn={conn} kv={KV} kw=600 pf=0.9 model={model} cvrwatts=0.6 vminpu=0.1"
    study = small_study(tmp_path, lines, der=inverter(150), options={"load_laws": "tangent"})
    evidence = evidence_of(study)
    assert evidence.assumes("tangent_laws")
    assert evidence.bound == pytest.approx(ipopt.solve(study), rel=1e-6)


def test_a_range_reaches_back_from_a_depressed_idle_voltage(tmp_path):
    lines = f"{LINE}New Load.p bus1=b conn=delta kv={KV} kw=2700 pf=0.9 vminpu=0.1"
    study = small_study(tmp_path, lines, der=inverter(1500), limits={"v_min": 0.99})
    evidence = evidence_of(study)
    assert np.abs(evidence.raw.evaluator.idle.states[0].monitored).min() < 0.99 / 1.3
    assert evidence.assumes("wide_ranges")
    assert evidence.bound == pytest.approx(ipopt.solve(study), rel=1e-6)


def test_a_tether_allows_for_a_curve_that_leaves_saturation(tmp_path):
    study = behind_a_lossless_transformer(tmp_path)
    evidence = evidence_of(study)
    assert evidence.assumes("tethered_voltages")
    assert evidence.best.objective == pytest.approx(ipopt.solve(study), rel=1e-5)
    assert evidence.bound <= evidence.best.objective


def test_a_feasible_dispatch_overrules_an_infeasible_relaxation(tmp_path, monkeypatch):
    monkeypatch.setattr(tethers, "_SAFETY", 0.0)
    study = behind_a_lossless_transformer(tmp_path)
    doubted = evidence_of(study, recovering=False)
    assert doubted.status == "infeasible"
    assert "on its assumptions" in sentence(doubted)
    (step,) = sdp_steps(evidence_of(study))
    assert (step.status, step.verdict, step.feasible, step.lower_bound) == ("solved", "undecided", True, None)


def test_a_disproved_bound_is_withdrawn(tmp_path):
    evidence = evidence_of(two_bus(tmp_path, der=inverter(100, "t")))
    wrong = replace(evidence, bound=1.01 * evidence.bound)
    assert (wrong.verdict, wrong.lower_bound, wrong.gap) == ("undecided", None, None)
    assert f"{wrong.bound:.7g}" not in sentence(wrong)


def test_a_dispatch_that_is_not_feasible_has_no_gap():
    study = sdpflow.load("ieee33-sop", {"limits.v_min": 0.985})
    idle = sdpflow.compare(study).rows[0]
    assert (idle.feasible, idle.gap) == (False, None)
    burning = evidence_of(sdpflow.load("ieee33-sop", {"limits.v_max": 0.99}), recovering=False)
    (step,) = sdp_steps(burning)
    assert (step.status, step.feasible, step.gap) == ("solved", False, None)


def test_slack_envelopes_are_told_from_a_loss_of_rank(tmp_path):
    lines = f"{LINE}New Load.p bus1=b.1.2 phases=1 kv={KV} kw=300 pf=0.9 model=5 vminpu=0.1"
    study = small_study(tmp_path, lines, der=inverter(100))
    assert "envelopes" in sentence(evidence_of(study))
    gamed = sdpflow.load(study, {"objective": {"current_spread": 1, "loss": 0.01}})
    assert "not rank one" in sentence(evidence_of(gamed))
