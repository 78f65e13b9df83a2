"""A researcher's own constraints and terms, against the same thing said in a study."""

import cvxpy as cp
import numpy as np
import pytest
from random_feeders import two_bus

import sdpflow


@pytest.fixture(scope="module")
def model():
    return sdpflow.relax("ieee33-sop")


def same(result, overrides):
    expected = sdpflow.solve(sdpflow.load("ieee33-sop", overrides))
    assert result.verdict in ("exact", "tight")
    assert (result.objective, result.lower_bound) == pytest.approx((expected.objective, expected.lower_bound), rel=1e-5)


def test_with_nothing_added_it_is_solve(model):
    same(model.solve(), {})


@pytest.mark.parametrize("solver", ["native", "cvxpy:clarabel"])
def test_a_constraint_on_power_is_a_rating(model, solver):
    same(
        model.solve([cp.abs(model.power(name)) <= 0.1 for name in ("sop-12-22", "sop-25-29")], solver=solver),
        {"sop.kva": 100},
    )


def test_a_constraint_on_v_is_a_voltage_limit(model):
    same(model.solve([cp.real(cp.diag(model.v(bus))) >= 0.985**2 for bus in range(2, 34)]), {"limits.v_min": 0.985})


def test_a_constraint_on_l_is_a_current_limit(model):
    same(
        model.solve([cp.real(cp.diag(model.l("2_3"))) <= (50 * 12.66 / 3**0.5 / 1000) ** 2]),
        {"limits.line_amps": {"2_3": 50}},
    )


def test_an_objective_term_is_effort(model):
    effort = sum(cp.sum_squares(model.power(name)) for name in ("sop-12-22", "sop-25-29"))
    same(model.solve(objective=0.05 * effort), {"objective.effort": 0.05})


def test_s_is_the_power_that_enters_and_a_matrix_inequality_holds(tmp_path):
    model = sdpflow.relax(two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 900}]))
    S = model.S("l")[0, 0]
    result = model.solve([cp.bmat([[cp.real(S), 0.1, 0], [0.1, 0.05, 0], [0, 0, 1]]) >> 0, cp.imag(S) == 0.05])
    assert (result.verdict, result.source_kw, result.source_kvar) == ("exact", pytest.approx(200), pytest.approx(50))


def test_the_replay_checks_a_constraint_that_the_relaxation_games(tmp_path):
    model = sdpflow.relax(two_bus(tmp_path))
    result = model.solve([cp.real(model.l("l")) >= 1.0])
    assert (result.verdict, result.feasible, result.violations[0].limit) == ("inexact", False, "constraint")
    assert result.violations[0].excess == pytest.approx(1 - np.square(result.head_current_a[0] / 1000))


def test_mistakes_are_named(model):
    for attempt, message in (
        (lambda: model.v("99"), 'bus "99"'),
        (lambda: model.l("1-2"), 'did you mean "1_2"'),
        (lambda: model.power("sop"), 'named "sop"'),
        (lambda: model.solve([cp.abs(model.power("sop-12-22")) >= 0.1]), "convex"),
        (lambda: model.solve([cp.Variable(boolean=True) >= 0]), "integer"),
        (lambda: model.solve([True]), r"constraints\[0\] is not"),
        (lambda: model.solve([sdpflow.relax("ieee33-sop").power("sop-12-22") == 0]), "another relaxation"),
        (lambda: model.v("2", step=2), "no step 2"),
    ):
        with pytest.raises(sdpflow.InputError, match=message):
            attempt()
