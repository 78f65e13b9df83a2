"""A report counts every violation, and blames the test of exactness that really fails."""

import io

import pytest

import sdpflow
from sdpflow.report import content, terminal


def shown(result):
    return " ".join(terminal.render(content.page(result), io.TextIOWrapper(io.BytesIO(), "utf-8")).split())


def below(operation, v_min):
    return sum(phase["pu"] < v_min for bus in operation.voltages.values() for phase in bus.values())


def test_the_count_of_violations_includes_those_that_are_not_listed():
    study = sdpflow.load("ieee33-sop", {"limits": {"v_min": 0.998}})
    flow = sdpflow.power_flow(study)
    count = below(flow, 0.998)
    assert len(flow.violations) == 50 < count == flow.violation_count
    assert f"The first 8 of {count} rows; the first 50 are in the JSON." in shown(flow)
    assert sdpflow.evaluate(study, flow, prove=False).violation_count == count


@pytest.mark.parametrize("summary_only", [False, True])
def test_a_horizon_counts_the_violations_of_all_its_steps(summary_only):
    horizon = {"profiles": "synthetic", "step_minutes": 480, "load": "load"}
    study = sdpflow.load("ieee33-sop", {"limits": {"v_min": 0.998}, "horizon": horizon})
    count = sum(below(step, 0.998) for step in sdpflow.power_flow(study).steps)
    assert sdpflow.power_flow(study, summary_only=summary_only).violation_count == count > 150


def test_compare_blames_the_envelopes_and_not_a_ratio_below_its_tolerance():
    study = sdpflow.load("ieee13-balance", {"objective": {"loss": 1}})
    result = sdpflow.compare(study, models=["linear"], prove=False)
    relaxed = result.results["sdp"]
    assert relaxed.max_ratio < 1e-6 and relaxed.diagnosis.cause == "envelope"
    assert "envelopes" in result.summary and "λ2/λ1" not in result.summary
