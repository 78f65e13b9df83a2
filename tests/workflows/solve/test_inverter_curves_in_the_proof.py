"""With inverters on their curves, a grid search over the dispatch contradicts no claim."""

import numpy as np
import pytest
from inverter_feeders import LOCAL, UNITS, feeder_with

import sdpflow


@pytest.mark.parametrize(
    ("name", "v_max"),
    [("vars available", 1.09), ("both curves", 1.085), ("highest phase", 1.055), ("lowest phase", 1.09)],
)
def test_the_best_point_of_a_grid_is_no_better_than_the_bound(name, v_max, tmp_path):
    device = {"der": [{"name": "der", "bus": "b", "phases": "a", "kva": 600}], "limits.v_max": v_max}
    study = sdpflow.load(feeder_with(tmp_path, *UNITS[name]), LOCAL | device)
    result = sdpflow.solve(study)
    assert result.proof.gap < (0.01 if name == "lowest phase" else 1e-4)  # there two phases tie for the lowest
    assert "shared_reading" not in {assumption.kind for assumption in result.proof.assumptions}

    disc = np.linspace(20, 600, 30)[:, None] * np.exp(2j * np.pi * np.arange(40) / 40)
    batch = np.pad(disc.reshape(-1, 1), [(0, 0), (0, 3)])
    best = min(row.objective for row in sdpflow.evaluate(study, batch, prove=False, rounding_kw=0).rows if row.feasible)
    assert result.proof.lower_bound <= best
    assert result.true_objective == pytest.approx(best, rel=0.02)
