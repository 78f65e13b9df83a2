"""What CVXPY implies but does not spell out counts in the replay, and a variable's units change no claim."""

import cvxpy as cp
import numpy as np
import pytest
from random_feeders import two_bus

import sdpflow


def relaxation(folder, kva):
    """The load takes 500 kW, so the feeder can export only with a converter that is larger than that."""
    model = sdpflow.relax(two_bus(folder, der=[{"name": "d", "bus": "t", "kva": kva}]))
    return model, -cp.sum(cp.real(model.source_power()))


def with_attribute(export, **attribute):
    return [cp.Variable(**attribute) == export], 0.0


NEED_AN_EXPORT = {
    "inv_pos": lambda export: ([cp.inv_pos(export) <= 5], 0.0),
    "odd power": lambda export: ([cp.power(export, 3) <= 5], 0.0),
    "quad_over_lin": lambda export: ([cp.quad_over_lin(1, export) <= 5], 0.0),
    "inside another atom": lambda export: ([cp.maximum(cp.inv_pos(export), 0) <= 5], 0.0),
    "objective": lambda export: ([], 0.001 * cp.inv_pos(export)),
    "matrix objective": lambda export: ([], 0.001 * cp.matrix_frac(np.ones(2), cp.bmat([[export, 0], [0, 1]]))),
    "sign": lambda export: with_attribute(export, nonneg=True),
    "bounds": lambda export: with_attribute(export, bounds=[0.1, 0.3]),
}


@pytest.mark.parametrize("name", NEED_AN_EXPORT)
def test_a_point_outside_a_domain_is_never_feasible(name, tmp_path):
    model, export = relaxation(tmp_path, 300)
    result = model.solve(*NEED_AN_EXPORT[name](export))
    assert not result.feasible
    assert not result.before.feasible

    model, export = relaxation(tmp_path, 1000)
    result = model.solve(*NEED_AN_EXPORT[name](export))
    assert result.proof.status == "optimal"
    assert result.source_kw < 0.01


def test_a_broken_domain_is_named_with_its_constraint(tmp_path):
    model, export = relaxation(tmp_path, 1000)
    result = model.solve({"floor": cp.inv_pos(export) <= 5})
    assert result.source_kw == pytest.approx(-200, rel=1e-5)
    (broken,) = result.before.violations
    assert broken.element == "the domain of floor"
    assert broken.value == pytest.approx(result.before.source_kw / 1000)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_a_variable_do_not_change_the_answer(scale, tmp_path):
    model, export = relaxation(tmp_path, 1000)
    direct = model.solve(objective=-export)
    t = cp.Variable()
    scaled = model.solve([t / scale <= export], -t / scale)
    assert scaled.proof.status == "optimal"
    assert scaled.objective == pytest.approx(direct.objective, rel=1e-6)
    assert t.value == pytest.approx(-scale * direct.source_kw / 1000, rel=1e-4)


BADLY_SCALED = {
    "two rows": lambda t, u, export: ([t <= export, t * 1e12 >= -1 - export], -t),
    "a chain": lambda t, u, export: ([t <= u, u <= export, t * 1e12 >= -1 - export], -t),
    "a constant": lambda t, u, export: ([t <= 0.3, t * 1e12 >= export], -t),
    "the cost alone": lambda t, u, export: ([t * 1e12 >= export], 1e-24 * cp.square(t * 1e12) - t),
}


@pytest.mark.parametrize("name", BADLY_SCALED)
def test_a_variable_that_no_scaling_can_mend_gets_no_false_bound(name, tmp_path):
    """Exporting 300 kW with t = 0.3 keeps every constraint. It loses under 0.01, and adds at most 0.3² − 0.3."""
    model, export = relaxation(tmp_path, 1000)
    assert model.bound(*BADLY_SCALED[name](cp.Variable() / 1e12, cp.Variable(), export)) < -0.2


def test_an_equation_that_holds_but_for_rounding_constrains_nothing():
    """CVXPY asks `lambda_max` of a matrix for v = vᴴ, which the lift meets by construction."""
    model = sdpflow.relax("ieee33-sop")
    v = model.v("18")
    free = model.bound()
    assert model.bound([v == v.H, cp.imag(v[0, 0]) == 0]) == pytest.approx(free, rel=1e-5)
    assert model.bound([cp.lambda_max(v) <= 4]) == pytest.approx(free, rel=1e-5)
