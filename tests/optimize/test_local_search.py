"""The local method, against Ipopt, finite differences and closed forms."""

import numpy as np
import pytest
from random_feeders import random_study, two_bus, two_bus_flow

import sdpflow
from experiments.peers import ipopt
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.formulations.tangent.model import Tangent
from sdpflow.optimize.local_search import improve
from sdpflow.study.problem import build_problem

SMOOTH_TERMS = ["loss", "voltage_unbalance", "angle_balance", "magnitude_balance", "energy_cost"]


def evaluator_of(study):
    return Evaluator(ProblemCache(build_problem(study)), list(range(study.steps)))


def improved(study):
    evaluator = evaluator_of(study)
    return improve(evaluator, evaluator.idle)


def stressed(seed, folder, objective):
    """A random study whose idle feeder breaks its lower voltage limit."""
    study = random_study(seed, folder, meshed=seed % 2 == 0, changes={"objective": objective})
    voltages = sdpflow.power_flow(study).voltages
    lowest = min(phase["pu"] for bus in voltages.values() for phase in bus.values())
    return sdpflow.load(study, {"limits.v_min": lowest + 0.001})


@pytest.mark.parametrize(("seed", "term"), list(enumerate(SMOOTH_TERMS)))
def test_the_hessian_equals_finite_differences(seed, term, tmp_path):
    evaluator = evaluator_of(random_study(seed, tmp_path, changes={"objective": {term: 1}, "sop.loss_coefficient": 0}))
    state = evaluator.idle.states[0]
    tangent = Tangent(evaluator.cache.flow, state, [])
    expansion = tangent.expansion
    change = np.random.default_rng(seed).uniform(-1e-2, 1e-2, len(expansion.converter))
    move = expansion.power.value(expansion.at(change)) - state.dispatch
    up, down = (evaluator.dispatched((state.dispatch + sign * move)[None]).objective for sign in (1, -1))
    hessian = tangent.gauss_newton + expansion.curvature(tangent.linear)
    assert up + down - 2 * evaluator.idle.objective == pytest.approx(change @ hessian @ change, rel=1e-3)


@pytest.mark.parametrize(
    ("seed", "objective"),
    [
        (0, {"loss": 1, "angle_balance": 1}),
        (3, {"energy_cost": 1}),
        (5, {"loss": 0.1, "magnitude_balance": 1}),
        (8, {"loss": 0.5, "current_unbalance": 0.1}),
    ],
)
def test_it_ends_at_ipopts_optimum(seed, objective, tmp_path):
    study = stressed(seed, tmp_path, objective)
    found = improved(study)
    peer = ipopt.optimise(study, found.dispatch)
    assert found.feasible and peer.success
    assert found.objective == pytest.approx(peer.objective, rel=1e-6)


@pytest.mark.parametrize(("seed", "term"), [(3, "effort"), (8, "effort"), (10, "loss"), (13, "voltage_unbalance")])
def test_neither_the_power_base_nor_the_weights_matter(seed, term, tmp_path):
    study = stressed(seed, tmp_path, {term: 1})
    expected = improved(study)
    assert expected.feasible
    for base_kva, weight in ((10, 1e6), (1e5, 1e-6)):
        found = improved(sdpflow.load(study, {"base_kva": base_kva, f"objective.{term}": weight}))
        assert found.feasible
        assert found.dispatch * base_kva == pytest.approx(expected.dispatch * 1000, abs=0.05)


def test_with_no_feasible_dispatch_it_returns_the_nearest(tmp_path):
    """The highest voltage comes from all of the inverter's reactive power."""
    study = two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 100, "control": "q"}], limits={"v_min": 0.999})
    found = improved(study)
    assert not found.feasible
    assert found.excess == pytest.approx(0.999 - two_bus_flow(0.02, 0.04, 0.5, 0.1)[0], rel=1e-5)


def test_it_starts_from_a_dispatch_that_the_devices_cannot_follow(tmp_path):
    study = two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 400, "control": "q", "q_min_kvar": 300}])
    assert improved(study).dispatch[0] == pytest.approx([0.3j], abs=1e-7)


def test_the_dispatch_returned_is_the_best_with_true_angles(tmp_path):
    study = two_bus(
        tmp_path,
        r=0.1,
        x=0.2,
        der=[{"name": "d", "bus": "t", "kva": 500}],
        match={"bus": "t", "v_pu": 1, "angle_deg": 5},
        objective={"angle_match": 1, "loss": 0.1},
    )
    result = sdpflow.solve(study)
    assert result.true_objective == pytest.approx(ipopt.solve(study), rel=1e-6)
    assert result.true_objective < result.diagnosis.replay.objective * (1 - 1e-4)
    assert f"{result.objective:.7g}" not in result.summary
