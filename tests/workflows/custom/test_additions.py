"""New cuts: auxiliary variables, multipliers, the bound alone, and recovery under a user's own constraints."""

import cvxpy as cp
import numpy as np
import pytest
from random_feeders import small_study, two_bus, two_bus_flow

import sdpflow

KV = 3**0.5


@pytest.fixture
def model(tmp_path):
    return sdpflow.relax(two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 900}]))


@pytest.fixture
def curtailing(tmp_path):
    """The relaxation would rather burn power in the line than curtail it, and so is not exact."""
    generator = {
        "name": "pv",
        "bus": "t",
        "kw": 2000,
        "kva": 2000,
        "control": "curtail",
        "q_min_kvar": 0,
        "q_max_kvar": 0,
    }
    return two_bus(tmp_path, kw=0.001, kvar=0, dg=[generator], objective={"effort": 1})


def test_an_auxiliary_variable_is_the_atom_that_it_spells_out(model):
    power = model.power("d")
    peak = cp.Variable(nonneg=True)
    spelt = model.solve([cp.abs(power) <= peak], 0.01 * peak)
    assert peak.value == pytest.approx(abs(power.value[0]), abs=1e-7)
    assert spelt.verdict == "exact"
    assert spelt.objective == pytest.approx(model.solve(objective=0.01 * cp.abs(power[0])).objective, rel=1e-6)


def test_the_replay_finds_that_no_auxiliary_value_will_do(tmp_path):
    model = sdpflow.relax(two_bus(tmp_path))
    between = cp.Variable()
    result = model.solve({"floor": between >= 1.0, "ceiling": between <= cp.real(model.l("l")[0, 0])})
    assert not result.feasible
    assert {violation.element for violation in result.violations} == {"floor", "ceiling"}


@pytest.mark.parametrize("solver", ["native", "clarabel"])
@pytest.mark.parametrize(
    ("limit", "sign"),
    [
        (lambda s, at: 1e3 * cp.real(s) <= 1e3 * at, -1e3),
        (lambda s, at: cp.real(s) == at, -1),
        (lambda s, at: cp.abs(s) <= at, -1),
        (lambda s, at: cp.bmat([[at - cp.real(s), 0], [0, 1]]) >> 0, -1),
    ],
)
def test_a_multiplier_is_the_slope_of_the_bound(model, limit, sign, solver):
    power = model.power("d")[0]
    slope = (model.bound([limit(power, 0.201)]) - model.bound([limit(power, 0.199)])) / 0.002
    constraint = limit(power, 0.2)
    model.bound([constraint], solver=solver)
    assert sign * np.ravel(constraint.dual_value)[0] == pytest.approx(slope, rel=1e-3)


def test_the_bound_alone(model):
    assert model.bound([model.power("d") == 0]) == pytest.approx(two_bus_flow(0.02, 0.04, 0.5, 0.2)[1], rel=1e-6)
    assert model.bound([cp.real(model.power("d")) >= 1]) == np.inf
    assert model.power("d").value is None


def test_values_are_the_relaxations_own(curtailing):
    model = sdpflow.relax(sdpflow.load(curtailing, {"limits.v_max": 1.01}))
    result = model.solve()
    S = model.S("l").value
    block = np.block([[model.v("s").value[:1, :1], S], [S.conj().T, model.l("l").value]])
    small, large = np.linalg.eigvalsh(block)
    assert result.max_ratio > 0.01
    assert small / large == pytest.approx(result.max_ratio, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e7])
def test_recovery_steers_by_a_constraint_of_any_size(curtailing, scale):
    model = sdpflow.relax(curtailing)
    result = model.solve([scale * cp.real(model.v("t")) <= scale * 1.01**2])
    assert result.feasible and not result.diagnosis.replay.feasible
    assert result.voltages["t"]["a"]["pu"] == pytest.approx(1.01, abs=1e-7)


def test_recovery_steers_by_an_added_term(curtailing):
    """Against a scan of the closed form."""
    model = sdpflow.relax(curtailing)
    result = model.solve(objective=40 * cp.real(model.v("t")[0, 0]))
    p = np.linspace(0, 2, 20001)
    costs = (2 - p) ** 2 + 40 * two_bus_flow(0.02, 0.04, 1e-6 - p, 0)[0] ** 2
    assert result.diagnosis.replay.objective > costs.min() * (1 + 1e-4)
    assert result.objective == pytest.approx(costs.min(), rel=1e-7)


def test_the_source_and_a_transformer(tmp_path):
    lines = f"""Edit Vsource.source r1=0.01 x1=0.02 r0=0.01 x0=0.02
        New Transformer.t buses=[b s] conns=[wye delta] kvs=[0.4 {KV}] kvas=[900 900] xhl=4 %loadloss=1
        New Load.p bus1=b.1 phases=1 kv=0.23 kw=200 kvar=50 vminpu=0.1"""
    model = sdpflow.relax(small_study(tmp_path, lines, der=[{"name": "d", "bus": "b", "kva": 300}]))
    result = model.solve([cp.sum(model.source_power()) == 0.15 + 0.02j])
    assert (result.source_kw, result.source_kvar) == pytest.approx((150, 20), rel=1e-5)
    assert np.trace(model.S(result.lines[0].name).value) == pytest.approx(0.15 + 0.02j, rel=1e-4)
    with pytest.raises(sdpflow.InputError, match=r'did you mean "transformer\.t"'):
        model.l("t")


def test_a_broken_constraint_is_named_by_its_place_and_its_quantities(tmp_path):
    model = sdpflow.relax(two_bus(tmp_path))
    current = cp.real(model.l("l")[0, 0])
    result = model.solve([current <= 5, cp.hstack([current + 1, current]) >= 1.0])
    assert [violation.element for violation in result.violations] == ["constraints[1]: l(l) at entry [1]"]
    assert "constraints[1]" in result.summary
