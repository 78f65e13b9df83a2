"""Random scripts against OpenDSS's own snapshot and run. `SDPFLOW_SCRIPTS=3000` takes more than the quick sample."""

import os

import pytest
from opendss_days import NoAnswer, distance, run_in_opendss, snapshot_in_opendss
from random_scripts import random_script

import sdpflow
from sdpflow.report.conversion import convert

SEEDS = range(int(os.environ.get("SDPFLOW_SCRIPTS", 24)))
TOLERANCE = 2e-6
"""Per unit of voltage, and MVA at the source."""


def horizon(script):
    keys = {"steps": script.steps, "step_minutes": script.step_minutes, "start_hour": script.start_hour}
    return {"profiles": "feeder", **keys}


def their_run(script, master):
    return run_in_opendss(master, script.steps, script.step_minutes, script.start_hour, script.mode)


def worst_step(study, instants):
    steps = sdpflow.power_flow(study).steps
    return max(distance(step, instant) for step, instant in zip(steps, instants, strict=True))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_script_agrees_with_opendss(seed, tmp_path):
    script = random_script(seed)
    master = script.write(tmp_path)
    try:
        snapshot = snapshot_in_opendss(master)
        instants = their_run(script, master)
    except NoAnswer:
        pytest.skip("OpenDSS has no answer")
    study = sdpflow.load(master)
    assert distance(sdpflow.power_flow(study), snapshot) < TOLERANCE
    assert worst_step(sdpflow.load(study, {"horizon": horizon(script) | {"mode": script.mode}}), instants) < TOLERANCE


@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
def test_a_day_survives_conversion_to_our_format_and_back(seed, tmp_path):
    script = random_script(seed)
    script.step_minutes = 60
    script.start_hour = 0
    master = script.write(tmp_path)
    try:
        instants = their_run(script, master)
    except NoAnswer:
        pytest.skip("OpenDSS has no answer")
    study = sdpflow.load(master, {"horizon": horizon(script) | {"mode": script.mode}})
    notes = convert(study, tmp_path / "ours.toml", force=False)["notes"]
    ours = sdpflow.load(tmp_path / "ours.toml", {"horizon": horizon(script)})
    recorded_at_other_steps = any("repeats the first" in note and "steps of 60 min" not in note for note in notes)
    if not recorded_at_other_steps:
        assert worst_step(ours, instants) < TOLERANCE

    convert(ours, tmp_path / "back.dss", force=False)
    assert worst_step(ours, run_in_opendss(tmp_path / "back.dss", script.steps)) < TOLERANCE
    assert distance(sdpflow.power_flow(master), snapshot_in_opendss(tmp_path / "back.dss")) < TOLERANCE
