"""Local controls settle where OpenDSS settles them, each step from the one before."""

from pathlib import Path

import opendssdirect
import pytest
from controlled_feeders import (
    BANK,
    CAPACITORS,
    GANGED,
    JUMPER,
    LOADS,
    REGULATORS,
    RELAY,
    SWITCH,
    script,
    settled_in_opendss,
)

import sdpflow
from experiments.public_studies import public_study

LOCAL = {"controls.regulators": "local", "controls.capacitors": "local"}


def day_of(master, folder, loads=LOADS, changes=LOCAL):
    (folder / "day.csv").write_text("load\n" + "\n".join(map(str, loads)))
    horizon = {"profiles": str(folder / "day.csv"), "load": "load", "step_minutes": 120}
    return sdpflow.load(master, {"horizon": horizon} | changes)


def written(folder, text):
    (folder / "master.dss").write_text(text)
    return folder / "master.dss"


def assert_as_in_opendss(master, folder, loads):
    result = sdpflow.power_flow(day_of(master, folder, loads))
    theirs = settled_in_opendss(master, loads)
    assert [(step.taps, step.capacitors) for step in result.steps] == [each[:2] for each in theirs]
    # At a tap of zero OpenDSS gives a series winding 1e9 S, and its round-off is then worth 0.03 kW.
    tolerance = {"abs": 0.05} if "mintap=-1" in Path(master).read_text() else {"rel": 2e-6}
    assert [step.source_kw for step in result.steps] == pytest.approx([each[2] for each in theirs], **tolerance)
    assert "hunt" not in result.summary
    assert not result.would_move
    return result


@pytest.mark.parametrize("name", [*REGULATORS, *CAPACITORS])
def test_each_kind_of_control_settles_as_in_opendss(name, tmp_path):
    result = assert_as_in_opendss(written(tmp_path, (REGULATORS | CAPACITORS)[name]), tmp_path, LOADS)
    moves = len({str((step.taps, step.capacitors)) for step in result.steps}) > 1
    assert moves == (name != "locked")


@pytest.mark.parametrize(
    "master", ["13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod1.dss", "37Bus/ieee37.dss", "123Bus/IEEE123Master.dss"]
)
def test_the_ieee_feeders_settle_as_in_opendss(master, shared, tmp_path):
    assert_as_in_opendss(shared / "feeders" / "ieee" / master, tmp_path, [1.0, 0.3, 0.6, 1.25, 0.5])


def test_a_sunny_day_on_ieee_123_is_within_limits_once_its_regulators_act(shared):
    day = public_study("ieee123-day", shared / "feeders")
    acting = sdpflow.power_flow(sdpflow.load(day, LOCAL))
    assert acting.energy_loss_kwh == pytest.approx(837, abs=0.5)  # as in OpenDSS
    assert acting.feasible
    assert not sdpflow.power_flow(day).feasible


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (script(JUMPER, f"{BANK}\n{SWITCH} type=kvar on=1000 off=900"), 'capacitor "k"'),
        (script(GANGED, f"{RELAY} r=3 x=5 band=1 vlimit=123"), 'regulator "r"'),
    ],
    ids=["capacitor", "regulator"],
)
def test_controls_that_hunt_in_opendss_are_said_to_hunt(text, name, tmp_path):
    master = written(tmp_path, text)
    with pytest.raises(opendssdirect.DSSException, match="Max Control Iterations"):
        settled_in_opendss(master, [1.0])
    summary = sdpflow.power_flow(sdpflow.load(master, LOCAL)).summary
    assert f"Controls hunt and never come to rest: {name}." in summary


def test_a_horizon_in_parts_carries_its_positions_across_parts_and_an_interruption(tmp_path):
    master = written(tmp_path, CAPACITORS["with a regulator"])
    study = day_of(master, tmp_path)

    def interrupt(done, total):
        if done == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sdpflow.power_flow(study, summary_only=True, out=tmp_path / "out", progress=interrupt)
    done = []
    options = {"summary_only": True, "out": tmp_path / "out", "jobs": 2}
    resumed = sdpflow.power_flow(study, **options, progress=lambda count, total: done.append(count))
    assert done[0] == 6
    theirs = settled_in_opendss(master, LOADS)
    assert [(step.taps, step.capacitors) for step in resumed.steps] == [each[:2] for each in theirs]
