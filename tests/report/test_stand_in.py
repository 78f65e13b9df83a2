"""The SDP's stand-in for the angles is no figure of the AC power flow."""

import sys

from random_feeders import two_bus

import sdpflow
from sdpflow.report import content, terminal


def test_a_stand_in_is_not_shown_as_the_objective(tmp_path):
    match = {"bus": "t", "v_pu": 1, "angle_deg": 5}
    result = sdpflow.solve(two_bus(tmp_path, match=match, objective={"angle_match": 1, "loss": 1}))
    lines = terminal.render(content.page(result), sys.stdout).splitlines()
    shown = [line for line in lines if f"{result.objective:.7g}" in line and "pu" in line]
    assert f"{result.objective:.7g}" != f"{result.true_objective:.7g}"
    assert all(line.strip().startswith(("Stand-in", "Lower bound", "Predicted")) for line in shown)
    assert any(line.strip().startswith("Objective") and f"{result.true_objective:.7g}" in line for line in lines)
