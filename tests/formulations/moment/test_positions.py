"""With taps and capacitors free, the moment relaxation holds the power flow at every position, at its true cost."""

import numpy as np
import pytest
from controlled_feeders import CAPACITORS, GANGED, REGULATORS, RELAY, script
from lifts import any_dispatch, assert_holds, evaluator_of

import sdpflow
from sdpflow.formulations.moment.model import moment_model
from sdpflow.formulations.rest import requirements
from sdpflow.optimize.anchoring import CASE, POSITION, anchored, reanchored, regions_of, root_box
from sdpflow.optimize.position_search import settled
from sdpflow.optimize.positions import moved_to, positions_in
from sdpflow.powerflow.compensation import open_positions
from sdpflow.study.decision import Decision

THREE_WINDINGS = (
    "new transformer.r windings=3 buses=[a b d] conns=[wye wye delta] kvs=[12.47 12.47 12.47] kvas=[5000 5000 5000] "
    "xhl=2 xht=3 xlt=2 %noloadloss=0.4\nnew load.third bus1=d conn=delta kv=12.47 kw=400"
)
SCRIPTS = {name: text for name, text in (REGULATORS | CAPACITORS).items() if name != "locked"} | {
    "core loss": script(f"{GANGED} %noloadloss=0.5", f"{RELAY} r=2 x=4"),
    "two tapped windings": script(
        THREE_WINDINGS, f"{RELAY}\nnew regcontrol.q transformer=r winding=3 vreg=121 band=2 ptratio=104"
    ),
}


def evaluator_for(name, mode, folder):
    (folder / "master.dss").write_text(SCRIPTS[name])
    settings = {
        "controls": {"regulators": mode, "capacitors": mode},
        "der": [{"name": "d", "bus": "c", "kva": 150}],
        "objective": {"loss": 1, "energy_cost": 0.1, "voltage_unbalance": 1},
        "limits": {"v_min": 0.6, "v_max": 1.4, "transformer_ratings": "series" not in name},
    }
    return evaluator_of(sdpflow.load(folder / "master.dss", settings))


def any_decision(evaluator, rng):
    first, last = open_positions(evaluator.problem, 0).T
    configuration = moved_to(evaluator.problem, rng.integers(first, last + 1))
    return evaluator.replay(Decision(any_dispatch(evaluator, rng), (configuration,)))


def box_about(box, state, rng):
    """Random ranges of positions that hold a power flow, with each control in the case that it rests in."""
    positions = positions_in(state.problem)[:, None]
    ranges = np.clip(positions + rng.choice([0, 1, 40], (len(positions), 2)) * [-1, 1], *box.of(POSITION).T[..., None])
    cases = np.array([np.argmin(each.excesses(state)) for each in requirements(state.problem)], int)
    return box.with_ranges(POSITION, ranges).with_ranges(CASE, np.stack([cases, cases], axis=1))


REMOTE = ["core loss", "two tapped windings", "series windings", "open delta", "floating star", "unequal steps"]


@pytest.mark.parametrize(
    ("name", "mode"), [*((name, "local") for name in SCRIPTS), *((name, "remote") for name in REMOTE)]
)
def test_the_lift_at_any_position_satisfies_a_relaxation_anchored_at_any_other(name, mode, tmp_path):
    evaluator, rng = evaluator_for(name, mode, tmp_path), np.random.default_rng(len(name))
    anchor = any_decision(evaluator, rng)
    steps = anchored(evaluator, anchor)
    replay = settled(evaluator, any_decision(evaluator, rng))
    assert replay.feasible
    for box in (root_box(steps), box_about(root_box(steps), replay.states[0], rng)):
        assert_holds(moment_model(reanchored(evaluator, steps, box, anchor, None), regions_of(box, 1)), replay)


@pytest.mark.parametrize("name", ["ganged", "phase 2", "highest phase", "remote bus", "voltage", "steps"])
def test_a_control_that_would_move_breaks_a_requirement(name, tmp_path):
    evaluator, rng = evaluator_for(name, "local", tmp_path), np.random.default_rng(0)
    replays = [any_decision(evaluator, rng) for _ in range(12)]
    replays += [settled(evaluator, replay) for replay in replays[:3]]
    for replay in replays:
        (state,) = replay.states
        met = all(min(each.excesses(state)) <= 0 for each in requirements(state.problem))
        assert met == replay.feasible
    assert not all(replay.feasible for replay in replays)


def test_a_relay_reads_the_true_current_of_a_winding_that_another_relay_taps(tmp_path):
    relays = f"{RELAY} r=10 x=15 vreg=104 band=1\nnew regcontrol.q like=r tapwinding=1 delay=30"
    (tmp_path / "master.dss").write_text(script(GANGED, relays))
    evaluator = evaluator_of(sdpflow.load(tmp_path / "master.dss", {"controls.regulators": "local"}))
    anchor = evaluator.at((moved_to(evaluator.problem, np.array([16, -16])),)).idle
    steps = anchored(evaluator, anchor)
    replay = settled(evaluator, evaluator.idle)
    assert replay.feasible
    box = root_box(steps)
    assert_holds(moment_model(reanchored(evaluator, steps, box, anchor, None), regions_of(box, 1)), replay)
