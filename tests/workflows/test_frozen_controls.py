"""Whenever a frozen control would have moved, before or after the dispatch, the headline says so."""

import pytest
from controlled_feeders import CAPACITORS, GANGED, LOADS, RELAY, script, settled_in_opendss

import sdpflow

WARNING = 'would have moved: regulator "r". To let them act, set controls.regulators = "local".'
SOP = {"name": "link", "buses": ["a", "c"], "kva": 50}


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    path = tmp_path_factory.mktemp("frozen") / "master.dss"
    path.write_text(script(GANGED, f"{RELAY} vreg=124 r=2 x=4"))
    return path


def test_a_study_that_is_infeasible_only_with_its_taps_frozen_says_so(master):
    changes = {"scale.load": 0.2, "limits.v_min": 0.95, "limits.v_max": 1.05}
    result = sdpflow.solve(sdpflow.load(master, changes))
    assert result.status == "infeasible"
    assert result.summary.endswith(WARNING)
    assert sdpflow.power_flow(sdpflow.load(master, changes | {"controls.regulators": "local"})).feasible


def test_controls_at_rest_are_not_mentioned(master):
    assert "frozen" not in sdpflow.power_flow(master).summary


def test_a_dispatch_that_would_move_a_control_is_told_from_the_idle_feeder(master):
    study = sdpflow.load(master, {"der": [{"name": "big", "bus": "c", "kva": 700}]})
    result = sdpflow.solve(study)
    assert (result.before.would_move, result.would_move) == ([], ["regulator.r"])
    assert result.summary.endswith(WARNING)
    assert sdpflow.evaluate(study, result, prove=False).summary.endswith(WARNING)


@pytest.mark.parametrize(
    "run",
    [
        sdpflow.power_flow,
        lambda study: sdpflow.compare(study, prove=False),
        lambda study: sdpflow.site(study, pairs=[("a", "c")], prove=False),
    ],
    ids=["pf", "compare", "site"],
)
def test_every_command_says_so(run, master):
    assert run(sdpflow.load(master, {"scale.load": 0.2, "sop": [SOP]})).summary.endswith(WARNING)


def test_a_sweep_counts_the_points(master):
    result = sdpflow.sweep(master, {"scale.load": [0.2, 1.0]}, prove=False)
    assert [row.would_move for row in result.rows] == [["regulator.r"], []]
    assert 'would have moved at 1 of the 2 points: regulator "r".' in result.summary


def test_a_stated_tap_is_named_as_what_holds_the_control(master):
    study = sdpflow.load(master, {"regulator": [{"name": "r", "tap": -5}]})
    assert "drop the [[regulator]] tables" in sdpflow.power_flow(study).summary


@pytest.mark.parametrize("name", ["with a regulator", "override"])
def test_a_control_would_move_in_just_the_steps_where_opendss_moves_it(name, tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(CAPACITORS[name])
    loads = LOADS[:6]
    (tmp_path / "day.csv").write_text("load\n" + "\n".join(map(str, loads)))
    day = sdpflow.power_flow(sdpflow.load(master, {"horizon": {"profiles": str(tmp_path / "day.csv"), "load": "load"}}))
    moved = [settled_in_opendss(master, [load])[0][:2] != (day.taps, day.capacitors) for load in loads]
    assert [bool(step.would_move) for step in day.steps] == moved
    assert set(moved) == {True, False}
    assert 'controls.capacitors = "local"' in day.summary
