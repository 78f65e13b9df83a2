"""The folders that release 0.2.0 saved still open and resume. Their feeder has a regulator and a switched capacitor."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import sdpflow

RELEASED = Path(__file__).parents[1] / "formats" / "0.2.0"
PLACES = [("mill", "farm"), ("mill", "head")]


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "released"))


def run_and_count(function, *arguments, **options):
    """The result, and how much of the work was already done when it began."""
    done = []
    return function(*arguments, progress=lambda count, total: done.append(count), **options), done[0]


def journal_keys(folder):
    _, *entries = Path(folder, "siting-journal.jsonl").read_text().splitlines()
    return [json.loads(entry)[0] for entry in entries]


def test_a_script_keeps_its_checksum():
    """If it changed, no journal and no stored steps of an OpenDSS feeder would resume."""
    assert sdpflow.inspect("study.toml").feeder_sha256 == sdpflow.load_result("inspect.json").feeder_sha256


@pytest.mark.parametrize("folder", ["blocks", "steps"])
def test_saved_blocks_give_the_saved_ratios(folder):
    result = sdpflow.load_result(folder)
    for line in result.lines:
        second, first = np.sort(np.abs(np.linalg.eigvalsh(result.block(line.name))))[-2:]
        assert second / first == pytest.approx(line.ratio, rel=1e-3, abs=1e-14)
    assert result.lines


def test_stored_steps_open_with_the_figures_of_a_new_solve():
    saved = sdpflow.load_result("steps")
    for old, new in zip(saved.steps, sdpflow.solve("day.toml").steps, strict=True):
        assert old.loss_kw == pytest.approx(new.loss_kw, rel=1e-5)
        assert old.voltages["mill"]["a"]["pu"] == pytest.approx(new.voltages["mill"]["a"]["pu"], abs=1e-5)
    assert len(saved.tables()["dispatch"]) == 3 * len(saved.dispatch)


@pytest.mark.parametrize(("function", "finished"), [("solve", 2), ("power_flow", 1)])
def test_half_finished_steps_resume(function, finished):
    run = getattr(sdpflow, function)
    resumed, kept = run_and_count(run, "day.toml", summary_only=True, out="half-steps")
    fresh = run("day.toml")
    assert kept == finished
    assert [step.loss_kw for step in resumed.steps] == pytest.approx([step.loss_kw for step in fresh.steps], rel=1e-5)
    assert resumed.summary.split()[0] == fresh.summary.split()[0]


def test_a_half_finished_sweep_resumes():
    resumed, kept = run_and_count(sdpflow.sweep, "study.toml", {"scale.load": [0.5, 1.0]}, out="half-sweep")
    whole = sdpflow.load_result("sweep.json")
    assert kept == 1
    assert [row.objective for row in resumed.rows] == pytest.approx([row.objective for row in whole.rows], rel=1e-5)


@pytest.mark.parametrize("folder", ["half-siting", "siting"])
def test_a_siting_resumes_and_repeats_no_solve(folder):
    whole = journal_keys("siting")
    resumed = sdpflow.site("study.toml", pairs=PLACES, out=folder)
    saved = sdpflow.load_result("site.json")
    assert journal_keys(folder) == whole
    assert [row.buses for row in resumed.rows] == [row.buses for row in saved.rows]
    assert resumed.best.objective == pytest.approx(saved.best.objective, rel=1e-5)
