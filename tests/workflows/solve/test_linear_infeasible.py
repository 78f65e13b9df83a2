"""A linear model with no point says so, though its solver stops without a verdict."""

import re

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


@pytest.mark.parametrize("model", ["linear", "iterative", "socp"])
def test_the_headline_names_a_limit(model):
    study = sdpflow.load("ieee33-sop", {"sop.kva": 5, "limits.v_min": 0.99})
    lowest = sdpflow.power_flow(study).v_min_pu
    assert re.search(rf"idle, the feeder breaks v_min = 0.99 pu .*{lowest:.6g}", sdpflow.solve(study, model).summary)


@pytest.mark.parametrize("model", ["linear", "iterative"])
def test_a_shared_tap_is_found_where_the_middle_of_the_steps_choices_breaks_a_limit(model, tmp_path):
    (tmp_path / "weak.dss").write_text(
        "new circuit.weak basekv=12.47 bus1=s r1=1 x1=4 r0=1 x0=4\n"
        "new transformer.t buses=[s a] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1\n"
        "new regcontrol.r transformer=t winding=2 vreg=120 ptratio=60\n"
        "new line.l bus1=a bus2=b r1=1 x1=1 r0=1 x0=1\n"
        "new load.b bus1=b kv=12.47 kw=2000 kvar=1000"
    )
    (tmp_path / "day.csv").write_text("load\n0.1\n1\n")
    horizon = {"profiles": str(tmp_path / "day.csv"), "load": "load", "shared": ["r"]}
    settings = {"controls.regulators": "remote", "horizon": horizon, "limits": {"v_min": 0.9, "v_max": 1.05}}
    result = sdpflow.solve(sdpflow.load(tmp_path / "weak.dss", settings), model)
    # At a tenth of the load the source's bus is at 0.996 pu, so 8 steps of 0.625 % fit under 1.05 and 9 do not.
    assert (result.feasible, [step.taps for step in result.steps]) == (True, [{"r": 8}] * 2)
