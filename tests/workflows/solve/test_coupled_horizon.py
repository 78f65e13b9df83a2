"""Steps that storage joins into one program: their progress, and what happens if they would not fit in memory."""

import tracemalloc

import pytest

import sdpflow
from sdpflow.conic import memory, solvers
from sdpflow.evaluation import ProblemCache
from sdpflow.study.problem import build_problem
from sdpflow.workflows.solve.registry import SDP
from sdpflow.workflows.solve.steps import memory_needed


def with_storage(steps):
    horizon = {"profiles": "synthetic", "step_minutes": 24 * 60 / steps, "load": "load"}
    return sdpflow.load("ieee33-sop", {"horizon": horizon, "ess": [{"name": "e", "bus": "18", "kva": 99, "kwh": 300}]})


class Watcher:
    def __init__(self):
        self.calls = []

    def __call__(self, done, total):
        self.calls.append((done, total, self.text))

    def describe(self, text):
        self.text = text


def test_progress_counts_the_solvers_iterations_and_names_the_stages():
    watcher = Watcher()
    result = sdpflow.solve(with_storage(2), progress=watcher)
    seen = watcher.calls
    done, total, texts = zip(*seen, strict=True)
    assert list(done) == list(range(len(seen)))
    assert [count == whole for count, whole in zip(done, total, strict=True)].index(True) == len(seen) - 1
    assert sum(text.startswith("relaxation, iteration") for text in texts) == result.solver.iterations
    assert {"building", "checking", "proof"} <= set(texts)


def test_too_many_steps_are_refused_with_the_estimate_before_any_solve(monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**9)
    monkeypatch.setattr(solvers, "solve", None)
    with pytest.raises(sdpflow.InputError, match=r"1,440 steps .* about \d\.\d GB of memory, and 1\.0 GB is free"):
        sdpflow.solve(with_storage(1440))


def test_memory_that_runs_out_all_the_same_is_one_message(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(solvers, "solve", exhausted)
    with pytest.raises(sdpflow.InputError, match="more memory than there is; use fewer"):
        sdpflow.solve(with_storage(2))


def test_the_estimate_is_above_what_numpy_takes_and_within_twice_that():
    study = sdpflow.load(with_storage(16), {"options.solver_iterations": 2})
    tracemalloc.start()
    sdpflow.solve(study, solver="native", recover=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < memory_needed(ProblemCache(build_problem(study)), SDP) < 2 * peak


def test_no_more_is_free_than_the_machine_has():
    import psutil

    assert 0 < memory.free_bytes() <= psutil.virtual_memory().total


def test_a_joint_relaxation_that_would_not_fit_is_skipped_with_a_note(monkeypatch):
    monkeypatch.setattr("sdpflow.workflows.solve.prove.factorisation", lambda *given: None)
    study = sdpflow.load("ieee13-var")
    assert sdpflow.solve(study).proof.solves > 0
    monkeypatch.setattr(memory, "_SURELY_FREE", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**6)  # enough for the feeder itself
    result = sdpflow.solve(study)
    assert (result.status, result.proof.solves) == ("solved", 0)
    assert any("moment relaxation was not solved, since it needs about" in note for note in result.notes)
