"""The multipliers and prices of the true problem, against finite differences of its optimum."""

import cvxpy as cp
import pytest

import sdpflow
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.evaluation.describe import decision_of
from sdpflow.optimize.local_search import improve
from sdpflow.optimize.marginal import marginals
from sdpflow.study.problem import build_problem

LINE = """
New Circuit.t basekv=12.47 pu=1.03 bus1=s
New Line.l bus1=s bus2=b r1=0.6 x1=0.6 r0=1.2 x0=1.9 c1=0 c0=0 length=10 units=km
New Load.b bus1=b kv=12.47 kw=300 kvar=100
"""
STUB = "New Line.stub bus1=b bus2=c r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=0 c0=0 length=1 units=km\n"
PV = {"name": "pv", "bus": "b", "kw": 1000, "control": "curtail", "q_min_kvar": 0, "q_max_kvar": 0}


def curtailed(folder, script=LINE):
    """A plant that must be curtailed, on which the branch-flow relaxation burns the surplus instead."""
    (folder / "line.dss").write_text(script)
    tables = {"limits": {"v_max": 1.05}, "objective": {"curtailment": 1}, "dg": [PV]}
    return sdpflow.load({"feeder": str(folder / "line.dss"), **tables})


def optimum(study, overrides=None):
    result = sdpflow.solve(sdpflow.load(study, overrides), prove=False)
    assert result.feasible
    return result.objective


def worth_of_easing(study, key, value, change):
    return (optimum(study, {key: value - change}) - optimum(study, {key: value + change})) / (2 * change)


def multiplier(result, limit, device=""):
    return sum(each.multiplier for each in result.marginal.limits if each.limit == limit and device in each.element)


def price_of_load(study, bus, phase, power):
    """The optimum's derivative along a small load of `power` kVA, connected as the bus's other loads are."""

    def with_load(kva):
        feeder = study.feeder.model_dump()
        like = next(load for load in feeder["loads"] if load["bus"] == bus)
        ports = [["abc".index(phase) + 1, like["ports"][0][1]]]
        feeder["loads"] = [*feeder["loads"], like | {"name": "probe", "ports": ports, "kw": kva.real, "kvar": kva.imag}]
        return optimum(study.settings.to_dict() | {"feeder": type(study.feeder)(**feeder)})

    return (with_load(power) - with_load(-power)) / (2 * abs(power) / study.settings.base_kva)


def test_a_loose_relaxation_does_not_hide_the_limit_that_binds(tmp_path):
    study = curtailed(tmp_path)
    result = sdpflow.solve(study, prove=False)
    assert result.verdict == "inexact" and result.marginal.stationary and result.marginal.unique
    assert {each.limit for each in result.marginal.limits} == {"v_max"}
    assert multiplier(result, "v_max") == pytest.approx(worth_of_easing(study, "limits.v_max", 1.05, 1e-4), rel=1e-3)
    assert result.marginal.prices["b"]["a"]["p"] == pytest.approx(price_of_load(study, "b", "a", 1 + 0j), rel=1e-3)
    assert result.marginal.prices["b"]["a"]["q"] == pytest.approx(price_of_load(study, "b", "a", 1j), rel=1e-3)


def test_multipliers_and_prices_of_a_four_wire_network():
    study = sdpflow.load("lv-rooftop")
    result = sdpflow.solve(study, prove=False)
    for limit, value in (("v_max", 1.1), ("vuf_max", 0.02)):
        worth = worth_of_easing(study, f"limits.{limit}", value, 1e-5)
        assert multiplier(result, limit) == pytest.approx(worth, rel=1e-3)
    per_kva = worth_of_easing(study, "sop.link.kva", 10, 1e-2)
    assert multiplier(result, "kva", "link") == pytest.approx(per_kva * study.settings.base_kva, rel=1e-3)
    assert multiplier(result, "kva", "pv") == 0  # an inverter at its full output gains nothing from a larger rating
    assert result.marginal.prices["n6"]["a"]["p"] == pytest.approx(price_of_load(study, "n6", "a", 0.01 + 0j), rel=1e-3)
    assert result.marginal.prices["s6"]["c"]["q"] == pytest.approx(price_of_load(study, "s6", "c", 0.01j), rel=1e-3)


def test_coupled_steps_take_their_multipliers_from_the_local_search(tmp_path, monkeypatch):
    """A search that ends at a stationary point leaves its last model, so the marginals need make none."""
    store = {"name": "e", "bus": "b", "kva": 50, "kwh": 100, "q_min_kvar": 0, "q_max_kvar": 0}
    horizon = {"profiles": {"pv": [0.0, 1.0, 0.9, 0.0]}, "step_minutes": 60}
    tables = {"objective.loss": 1, "dg": [PV | {"profile": "pv"}], "ess": [store], "horizon": horizon}
    study = sdpflow.load(curtailed(tmp_path), tables)
    worth = worth_of_easing(study, "limits.v_max", 1.05, 1e-4)
    evaluator = Evaluator(ProblemCache(build_problem(study)), [0, 1, 2, 3])
    best = improve(evaluator, improve(evaluator, improve(evaluator, evaluator.idle)), for_proof=True)
    monkeypatch.setattr("sdpflow.optimize.marginal.Proposer", None)
    limits = [limit for step in marginals(evaluator, best) for limit in step.limits if limit.limit == "v_max"]
    assert {limit.step for limit in limits} == {2, 3}
    assert sum(limit.multiplier for limit in limits) == pytest.approx(worth, rel=1e-3)


def test_an_exact_relaxation_has_the_same_multipliers_on_voltages_and_currents():
    study = sdpflow.load("ieee33-sop", {"limits.v_min": 0.995, "limits.i_max_a": 90})
    result = sdpflow.solve(study)
    assert result.verdict == "exact"
    evaluator = Evaluator(ProblemCache(build_problem(study)), [0])
    (marginal,) = marginals(evaluator, evaluator.replay(decision_of(evaluator.problem, [result])))
    relaxed = {(each.limit, each.element, each.phase): each.multiplier for each in result.diagnosis.binding}
    true = {(each.limit, each.element, each.phase): each.multiplier for each in marginal.limits}
    assert true == pytest.approx(relaxed, rel=1e-2) and ("i_max", "1_2", "b") in true


def test_two_buses_at_one_voltage_share_their_multipliers_and_say_so(tmp_path):
    alone = sdpflow.solve(curtailed(tmp_path), prove=False)
    shared = sdpflow.solve(curtailed(tmp_path, LINE + STUB), prove=False)
    assert not shared.marginal.unique and "not unique" in shared._repr_html_()
    assert multiplier(shared, "v_max") == pytest.approx(multiplier(alone, "v_max"), rel=1e-3)


def test_a_dispatch_that_is_no_local_optimum_is_marked():
    study = sdpflow.load("ieee33-sop", {"limits.v_min": 0.9})
    evaluator = Evaluator(ProblemCache(build_problem(study)), [0])
    assert evaluator.idle.feasible and evaluator.idle.objective > 1.01 * optimum(study)
    assert not marginals(evaluator, evaluator.idle)[0].stationary


def test_with_no_device_a_price_is_the_marginal_loss(tmp_path):
    study = sdpflow.load(curtailed(tmp_path), {"dg": None, "objective": {"loss": 1}})
    price = sdpflow.solve(study).marginal.prices["b"]["c"]["p"]
    assert price == pytest.approx(price_of_load(study, "b", "c", 1 + 0j), rel=1e-3)


def test_a_variable_of_the_users_has_its_value_at_the_returned_decision(tmp_path):
    model = sdpflow.relax(curtailed(tmp_path))
    size = cp.Variable()
    result = model.solve([cp.real(model.power("pv")) == size], prove=False)
    assert size.value * 1000 == pytest.approx(result.dispatch[0].p_kw, rel=1e-5) == pytest.approx(317.94, abs=0.01)
