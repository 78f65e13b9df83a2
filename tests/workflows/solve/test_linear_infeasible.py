"""A linear model with no point says so, though its solver stops without a verdict."""

import pytest

import sdpflow

CUT_SHORT = {"options.solver_iterations": 2, "sop.kva": 50}


@pytest.mark.parametrize("solver", ["native", "clarabel", "scs", "picos", "cvxpy:clarabel"])
def test_with_each_solver(solver):
    result = sdpflow.solve(sdpflow.load("ieee33-sop", CUT_SHORT | {"limits.v_min": 0.96}), "linear", solver)
    assert result.status == "infeasible"
    assert result.summary.startswith("Infeasible in the linear model")


def test_one_that_has_a_point_stays_a_failure():
    result = sdpflow.solve(sdpflow.load("ieee33-sop", CUT_SHORT | {"limits.v_min": 0.8}), "linear", "clarabel")
    assert result.status == "failed"
