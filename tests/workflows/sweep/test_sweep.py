"""Sweeps: their points, their journal, and where they run."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from random_feeders import two_bus, two_bus_flow

import sdpflow
from sdpflow.cli.streams import exit_status
from sdpflow.workflows.sweep import run as sweep

DER = [{"name": "d", "bus": "t", "kva": 100}]


def untimed(result):
    return [row.model_dump(exclude={"time_s"}) for row in result.rows]


@pytest.mark.parametrize(
    ("spec", "values"), [("1,2,5", [1, 2, 5]), ("0:1:3", [0, 0.5, 1]), ("log:1e-2:1:3", [0.01, 0.1, 1])]
)
def test_each_spec_gives_its_points(spec, values, tmp_path):
    rows = sdpflow.sweep(two_bus(tmp_path), {"scale.load": spec}).rows
    assert [row.values["scale.load"] for row in rows] == values
    assert [row.objective for row in rows] == pytest.approx(
        [two_bus_flow(0.02, 0.04, 0.5 * k, 0.2 * k)[1] for k in values], abs=1e-9
    )


def test_a_grid_has_one_row_for_each_point_and_model_and_a_failure_is_a_row(tmp_path):
    result = sdpflow.sweep(
        two_bus(tmp_path, der=DER), {"der.d.kva": [-1, 50], "limits.v_min": [0.9, 0.999]}, models=["sdp", "linear"]
    )
    assert [(row.point, row.model) for row in result.rows] == [(k, m) for k in range(4) for m in ("sdp", "linear")]
    assert [row.status for row in result.rows[::2]] == ["failed", "failed", "solved", "infeasible"]
    assert "kva" in result.rows[0].message


def test_random_scenarios_follow_their_seed(tmp_path):
    study = two_bus(tmp_path, scale={"load_spread": 0.5})
    first, again, other = (sdpflow.sweep(study, random={"scale.load": (0.5, 1)}, samples=4, seed=s) for s in (1, 1, 2))
    assert untimed(first) == untimed(again) != untimed(other)
    assert len({row.objective for row in first.rows}) == 4
    assert sdpflow.solve(sdpflow.load(study, first.rows[2].values)).objective == first.rows[2].objective


def test_bisection_finds_where_the_tie_becomes_exact():
    (boundary,) = sdpflow.sweep("ieee13-tie", bisect={"objective.loss": "log:0.01:10"}, recover=False).boundaries
    assert boundary.exact_at == pytest.approx(boundary.inexact_at, rel=0.01)
    either_side = [0.8 * boundary.exact_at, 1.2 * boundary.exact_at]
    near = sdpflow.sweep("ieee13-tie", {"objective.loss": either_side}, prove=False)
    assert [row.verdict for row in near.rows] == ["inexact", "exact"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"objective.los": "1,2"}}, 'did you mean "loss"'),
        ({"vary": {"scale.load": "0:1"}}, "FROM:TO:COUNT"),
        ({"vary": {"scale.load": "log:0:1:3"}}, "above 0"),
        ({"vary": {"scale.load": "0:1:1e12"}}, "the limit is"),
        ({"vary": {"scale.load": "0:1:2000", "scale.pv": "0:1:2000"}}, "the limit is"),
        ({"samples": 3}, "load_spread"),
        ({}, "nothing to sweep"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.sweep("ieee33-sop", out=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()


def test_a_killed_sweep_resumes_with_nothing_lost_or_repeated(tmp_path):
    vary, journal = {"scale.load": "0.5:1:12"}, tmp_path / "sweep-journal.jsonl"
    code = f"import sdpflow; sdpflow.sweep('ieee33-sop', {vary!r}, jobs=2, out={str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while process.poll() is None and (not journal.exists() or journal.read_text().count("\n") < 4):
            time.sleep(0.01)
        process.kill()
    kept = journal.read_text().rpartition("\n")[0]
    journal.write_text(kept + '\n[11, [{"values": {"scale.lo')
    seen = []
    resumed = sdpflow.sweep("ieee33-sop", vary, out=tmp_path, progress=lambda done, _: seen.append(done))
    assert seen == list(range(kept.count("\n"), 13))
    assert journal.read_text().startswith(kept)
    assert journal.read_text().count("\n") == 13
    assert untimed(resumed) == untimed(sdpflow.sweep("ieee33-sop", vary, jobs=2))


def test_a_changed_study_or_feeder_is_noticed(tmp_path):
    out, vary = tmp_path / "out", {"scale.load": "1,2"}
    sdpflow.sweep(two_bus(tmp_path), vary, out=out)
    before = (out / "sweep-journal.jsonl").read_bytes()
    for study, what in ((two_bus(tmp_path, limits={"v_min": 0.5}), "study"), (two_bus(tmp_path, kw=501), "feeder")):
        with pytest.raises(sdpflow.InputError, match=f"the {what} has changed"):
            sdpflow.sweep(study, vary, out=out)
    assert (out / "sweep-journal.jsonl").read_bytes() == before


@pytest.mark.skipif(sys.platform != "linux", reason="the patch reaches only forked workers")
def test_a_point_that_kills_its_process_is_a_row(tmp_path, monkeypatch):
    visit = sweep.Job._visit
    monkeypatch.setattr(
        sweep.Job, "_visit", lambda job, values: os._exit(1) if values["scale.load"] == 3 else visit(job, values)
    )
    rows = sdpflow.sweep(two_bus(tmp_path), {"scale.load": "1:8:8"}, jobs=2).rows
    assert [row.status for row in rows] == ["solved"] * 2 + ["failed"] + ["solved"] * 5


def test_a_bisection_spends_one_solve_on_each_proof(monkeypatch):
    from sdpflow.workflows.sweep import job

    monkeypatch.setattr(job, "_HALVINGS", 0)
    rows = sdpflow.sweep("ieee13-tie", bisect={"objective.loss": "log:1e-4:1e-3"}).rows
    assert [(row.proof_status, list(row.values)) for row in rows] == [("bounded", ["objective.loss"])] * 2
    assert all(row.proof_gap > 0.05 for row in rows)  # a search would close it


def test_dask_gives_the_same_rows_though_a_worker_is_killed(tmp_path):
    """At the kill 4 points are done, up to 16 are in flight, and the rest have yet to be sent."""
    distributed = pytest.importorskip("distributed")
    study, vary, killed = two_bus(tmp_path, der=DER), {"scale.load": "0.1:2:24"}, []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(local_directory=str(tmp_path), **options) as cluster:

        def kill_one(done, _):
            if done == 4:
                killed.append(cluster.workers[0].pid)
                os.kill(killed[0], 9)

        on_dask = sdpflow.sweep(study, vary, scheduler=cluster.scheduler_address, progress=kill_one)
    assert len(killed) == 1
    assert untimed(on_dask) == untimed(sdpflow.sweep(study, vary)) == untimed(sdpflow.sweep(study, vary, jobs=2))


@pytest.mark.parametrize("spec", ["[12,22],[18,33]", "[[12, 22], [18, 33]]", [(12, 22), (18, 33)]])
def test_a_value_may_be_a_list(spec, tmp_path):
    study = sdpflow.load("baran-wu-33", {"sop": [{"name": "s", "buses": [8, 21], "kva": 300}]})
    result = sdpflow.sweep(study, {"sop.buses": spec}, models=["linear"], out=tmp_path)
    assert [row.values["sop.buses"] for row in result.rows] == [[12, 22], [18, 33]]
    assert result.rows[1].objective == sdpflow.solve(sdpflow.load(study, {"sop.buses": [18, 33]}), "linear").objective


def test_ctrl_c_journals_no_failure_even_if_a_library_swallows_it(tmp_path, monkeypatch, capsys):
    visit = sweep.Job._visit

    def swallowing(job, values):
        try:
            if values["scale.load"] == 0.7:
                signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            return job.failed(values, "SolverError")
        return visit(job, values)

    monkeypatch.setattr(sweep.Job, "_visit", swallowing)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.raises(SystemExit, match="130"), exit_status():
            sdpflow.sweep(two_bus(tmp_path), {"scale.load": "0.5,0.7,0.9"}, out=tmp_path / "out")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert re.search("1 of 3 points.*same command again to resume", capsys.readouterr().err)
    assert "SolverError" not in (tmp_path / "out" / "sweep-journal.jsonl").read_text()


def test_a_journal_of_the_first_release_resumes(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "formats" / "1" / "sweep-journal.jsonl", tmp_path)
    seen = []
    vary = {"scale.load": "0.5,1"}
    result = sdpflow.sweep("ieee33-sop", vary, out=tmp_path, progress=lambda done, _: seen.append(done))
    assert seen == [1, 2]
    assert [row.status for row in result.rows] == ["solved", "solved"]
