"""A horizon that is kept on disk gives what the same horizon gives in memory."""

import gc
import json
import pickle

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from random_feeders import a_short_day, random_four_wire_study
from typer.testing import CliRunner

import sdpflow
from sdpflow.cli.commands import app
from sdpflow.report.saved import whole_text
from sdpflow.runtime import long_horizon, parts

LOADS = [0.6, 1.0, 30.0, 1.3, 0.8]
"""The third is more than the feeder can carry."""


def study(loads=LOADS):
    horizon = {"profiles": {"load": loads}, "load": "load"}
    return sdpflow.load("ieee33-sop", {"horizon": horizon, "limits.v_min": 0.93})


def solve(case, **how):
    return sdpflow.solve(case, recover=False, **how)


def untimed(result):
    return {key: value for key, value in result.to_dict().items() if key != "timing"}


@pytest.fixture(scope="module")
def in_memory():
    return solve(study())


@pytest.fixture
def long(monkeypatch):
    """Every horizon counts as long, and five steps make parts of two, two and one."""
    monkeypatch.setattr(long_horizon, "LONG", 0)
    monkeypatch.setattr(parts, "_FEWEST_PARTS", 3)


def stop_after(steps):
    def progress(done, total):
        if done >= steps:
            raise KeyboardInterrupt

    return progress


def test_a_stored_solve_is_the_one_in_memory_and_can_be_saved_and_read(in_memory, long, tmp_path):
    stored = solve(study())
    assert isinstance(in_memory.steps, list) and not isinstance(stored.steps, list)
    assert {step.status for step in stored.steps} == {"solved", "infeasible"}
    assert untimed(stored) == untimed(in_memory)
    assert json.loads("".join(whole_text(stored))) == stored.to_dict()
    assert stored.steps[-1] == in_memory.steps[-1] and stored.steps[1:4] == in_memory.steps[1:4]
    assert pickle.loads(pickle.dumps(stored)) == stored

    names = {path.name for path in stored.save(tmp_path)}
    assert {"day.png", "report.html", "steps.csv", "dispatch.csv", "dispatch.dss"} <= names
    assert "voltages.csv" not in names and json.loads((tmp_path / "result.json").read_text())["steps"] == []
    temporary = stored.steps.folder.path
    del stored
    gc.collect()
    assert not temporary.exists()

    loaded = sdpflow.load_result(tmp_path)
    assert untimed(loaded) == untimed(in_memory)
    line = loaded.lines[3].name
    np.testing.assert_allclose(loaded.block(line), in_memory.block(line), rtol=1e-14, atol=1e-16)
    expected = in_memory.tables()
    for name, table in loaded.tables().items():
        pd.testing.assert_frame_equal(table, expected.pop(name))
    assert not expected
    voltages = pd.read_parquet(next(tmp_path.glob("steps-*")) / "voltages").set_index(["step", "bus", "phase"])
    assert voltages.loc[(5, "18", "b"), "pu"] == in_memory.steps[4].voltages["18"]["b"]["pu"]


@pytest.mark.parametrize("loads", [LOADS, [0.6, 1.3, 1.0, 1.3, 0.8]])
def test_a_stored_power_flow_is_the_one_in_memory(loads, request):
    expected = sdpflow.power_flow(study(loads), linear=True)
    request.getfixturevalue("long")
    assert sdpflow.power_flow(study(loads), linear=True, jobs=2) == expected


def test_an_interrupted_horizon_says_how_to_resume_and_does_only_what_is_left(in_memory, long, tmp_path):
    with pytest.raises(KeyboardInterrupt) as stop:
        solve(study(), out=tmp_path, progress=stop_after(3))
    assert "after 2 of 5 steps" in stop.value.__notes__[0] and "again to resume" in stop.value.__notes__[0]
    seen = []
    resumed = solve(study(), out=tmp_path, progress=lambda done, total: seen.append(done))
    assert seen == [2, 3, 4, 5]
    assert untimed(resumed) == untimed(in_memory)


@pytest.mark.parametrize("table", ["voltages", "steps"])
@pytest.mark.parametrize("damage", ["missing", "cut", "changed"])
def test_a_damaged_file_is_named_and_made_anew(long, tmp_path, table, damage):
    result = sdpflow.power_flow(study(), out=tmp_path)
    expected = result.to_dict()
    path = next(tmp_path.glob(f"steps-*/{table}/000001.parquet"))
    content = bytearray(path.read_bytes())
    column = pq.read_metadata(path).row_group(0).column(1)
    content[column.dictionary_page_offset + column.total_compressed_size - 1] ^= 1
    path.unlink()
    if damage != "missing":
        path.write_bytes(content[:100] if damage == "cut" else content)
    with pytest.raises(sdpflow.InputError, match=r"000001\.parquet: is (missing|damaged)"):
        result.steps[0]
    assert sdpflow.power_flow(study(), out=tmp_path).to_dict() == expected


def test_another_study_in_the_same_folder_takes_none_of_its_steps_and_leaves_the_users_files(long, tmp_path):
    first = sdpflow.power_flow(study([0.5, 0.6]), out=tmp_path)
    first.save(tmp_path)
    mine = first.steps.folder.path / "voltages" / "mine.txt"
    mine.write_text("notes")
    second = sdpflow.power_flow(study([0.5, 0.7]), out=tmp_path)
    assert second.steps[1].loss_kw > first.steps[1].loss_kw
    second.save(tmp_path)
    assert [path for path in first.steps.folder.path.rglob("*") if path.is_file()] == [mine]
    assert sdpflow.load_result(tmp_path) == second


def test_the_summary_alone_has_the_same_totals_and_each_steps_dispatch(in_memory):
    brief = solve(study(), summary_only=True)
    assert untimed(brief) | {"steps": None} == untimed(in_memory) | {"steps": None}
    assert [(step.loss_kw, step.dispatch, step.voltages) for step in brief.steps] == [
        (step.loss_kw, step.dispatch, {}) for step in in_memory.steps
    ]
    assert sdpflow.figures.voltages(brief).axes
    with pytest.raises(sdpflow.InputError, match="only the summary"):
        brief.block(brief.lines[0].name)


def test_coupled_steps_on_a_four_wire_feeder_are_stored_too(tmp_path, request):
    case = random_four_wire_study(1, tmp_path, changes=a_short_day(1, tmp_path, kva=10))
    expected = solve(case)
    request.getfixturevalue("long")
    assert untimed(solve(case)) == untimed(expected)


def test_the_command_prints_every_step_and_saves_none_in_its_json(long, tmp_path):
    arguments = ["pf", "ieee123-sop-day", "--set", "horizon.steps=2", "--json", "--out", str(tmp_path)]
    printed = json.loads(CliRunner().invoke(app, arguments).stdout)
    assert len(printed["steps"]) == 2
    assert sdpflow.load_result(tmp_path).to_dict() == printed


def test_dask_gives_the_same_steps(in_memory, request):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(processes=False, protocol="tcp", **options) as cluster:
        assert untimed(solve(study(), scheduler=cluster.scheduler_address)) == untimed(in_memory)
        request.getfixturevalue("long")
        assert untimed(solve(study(), scheduler=cluster.scheduler_address)) == untimed(in_memory)
