"""The built-in four-wire case shows what it is meant to."""

import pytest

import sdpflow
from experiments.peers import ipopt


def test_its_limits_bind_and_its_curtailment_is_proven_least():
    study = sdpflow.load("lv-rooftop")
    result = sdpflow.solve(study)
    assert study.settings.description.startswith("Synthetic") and study.feeder.credit.startswith("Synthetic")
    assert {"v_max", "vuf_max", "neutral_v_max", "transformer_ratings"} <= {v.limit for v in result.before.violations}
    assert (result.proof.status, result.proof.domain) == ("optimal", [])
    assert (result.v_max_pu, result.worst_vuf) == pytest.approx((1.1, 0.02), abs=1e-6)
    assert result.curtailed_kw > 1
    assert result.objective == pytest.approx(ipopt.solve(study), rel=1e-4)
