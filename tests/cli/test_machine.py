"""A full disk, a second run into the same folder and Ctrl-C each leave one whole result and one clear line."""

import hashlib
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import clarabel
import pytest

import sdpflow
from sdpflow.cli import main
from sdpflow.conic import memory
from sdpflow.conic.backends import clarabel as clarabel_backend
from sdpflow.report import ledger, plots

SCRIPT = Path(__file__).parents[1] / "formats" / "0.2.0" / "feeder.dss"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are set as Linux sets them")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(plots, "FIGURES", {})


def contents(folder):
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def assert_whole(folder):
    """The folder holds the files that its list names, with those checksums, and nothing else."""
    files = contents(folder)
    listed = files.pop(ledger.LEDGER).decode().splitlines()
    assert sorted(listed) == sorted(f"{hashlib.sha256(data).hexdigest()}  {name}" for name, data in files.items())


def limited(limit, command, folder):
    """Run a command under a limit of the shell. Return its status and both streams."""
    script = f'ulimit {limit}; exec "{sys.executable}" -B -m sdpflow {command}'
    done = subprocess.run(["bash", "-c", script], cwd=folder, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout, done.stderr


def test_a_full_disk_keeps_the_earlier_result_and_prints_the_answer(tmp_path):
    sdpflow.power_flow("ieee13-var").save(tmp_path / "out")
    earlier = contents(tmp_path)
    status, out, err = limited("-f 4", f"pf '{SCRIPT}' --json --out out", tmp_path)
    assert (status, err.count("\n")) == (2, 1) and "out/result.json: cannot be written: File too large" in err
    assert json.loads(out)["case"] == SCRIPT.name and contents(tmp_path) == earlier


@pytest.mark.parametrize("stop", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_save_that_stops_at_its_last_file_changes_nothing(tmp_path, monkeypatch, stop):
    def write(path, content):
        if path.name == ledger.REPORT:
            raise stop
        path.write_bytes(content)

    sdpflow.solve("ieee33-sop").save(tmp_path)
    earlier = contents(tmp_path)
    monkeypatch.setattr(ledger, "write_durably", write)
    with pytest.raises((sdpflow.InputError, KeyboardInterrupt)):
        sdpflow.power_flow("ieee13-var").save(tmp_path)
    assert contents(tmp_path) == earlier


def test_ctrl_c_during_the_swap_waits_for_its_end(tmp_path, monkeypatch):
    def replace(path, target):
        os.replace(path, target)  # noqa: PTH105
        if target.name == ledger.RESULT:
            raise KeyboardInterrupt

    sdpflow.solve("ieee33-sop").save(tmp_path)
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(KeyboardInterrupt):
        sdpflow.power_flow("ieee13-var").save(tmp_path)
    assert_whole(tmp_path)
    assert sdpflow.load_result(tmp_path).kind == "pf"


def test_a_second_run_into_a_folder_waits_for_the_first(tmp_path):
    result = sdpflow.power_flow("ieee13-var")
    result.save(tmp_path / "alone")
    second = threading.Thread(target=result.save, args=[tmp_path / "shared"])
    with ledger.new_ledger(tmp_path / "shared") as first:
        first.add({ledger.RESULT: "{}", "voltages.csv": "of the first run"})
        second.start()
        second.join(0.5)
        first.add({"lines.csv": "of the first run"})
        first.commit()
    second.join()
    assert contents(tmp_path / "shared") == contents(tmp_path / "alone")


def test_a_journal_on_a_full_disk_is_one_line_and_resumes(tmp_path):
    status, _, err = limited("-f 4", "sweep ieee33-sop --vary scale.load=0.5:1:8 --model linear --out out", tmp_path)
    assert (status, err.count("\n")) == (2, 1) and "sweep-journal.jsonl: cannot be written" in err
    done = []
    options = {"models": ["linear"], "out": tmp_path / "out", "progress": lambda count, _: done.append(count)}
    resumed = sdpflow.sweep("ieee33-sop", {"scale.load": "0.5:1:8"}, **options)
    assert 0 < done[0] < 8 and [row.status for row in resumed.rows] == ["solved"] * 8


@pytest.mark.parametrize("command", ["pf ieee13-var --json", "--version", "solve --help"])
def test_a_full_standard_output_is_one_line(tmp_path, command):
    status, _, err = limited("-f 4", f"{command} > /dev/full", tmp_path)
    assert (status, err.count("\n")) == (2, 1) and "No space left on device" in err


def test_ctrl_c_stops_clarabel_before_it_converges(monkeypatch):
    solvers = []

    class Interrupted:
        """Clarabel, with Ctrl-C pressed in its first iteration. It goes on only once it has been told to stop."""

        def __init__(self, *program):
            self.solver = real(*program)
            self.solve = self.solver.solve
            solvers.append(self.solver)

        def set_termination_callback(self, told_to_stop):
            def press(info):
                if info.iterations == 1:
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
                    next((None for _ in range(500) if told_to_stop(info) or threading.Event().wait(0.01)), None)
                return told_to_stop(info)

            self.solver.set_termination_callback(press)

    real = clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", Interrupted)
    monkeypatch.setattr(clarabel_backend, "_QUICK_VARIABLES", 0)
    with pytest.raises(KeyboardInterrupt):
        sdpflow.solve("ieee13-var", solver="clarabel")
    assert [str(solver.get_solution().status) for solver in solvers] == ["CallbackTerminated"]


def test_a_feeder_that_cannot_fit_is_refused_before_the_engine_reads_it(tmp_path):
    """The engine would refuse the last line, and would take minutes to get there."""
    lines = "".join(f"New Line.l{k} bus1=b{k} bus2=b{k + 1}\n" for k in range(120_000))
    (tmp_path / "lines.dss").write_text(lines + "Nonsense\n")
    (tmp_path / "big.dss").write_text("New Circuit.big bus1=b0\nRedirect lines.dss\n")
    status, _, err = limited("-v 3000000", "solve big.dss", tmp_path)
    assert (status, err.count("\n")) == (2, 1) and "optimising its 360,000 or so nodes needs about 7.2 GB" in err


def test_memory_that_suffices_for_a_power_flow_may_be_too_little_to_optimise(monkeypatch):
    study = sdpflow.load("ieee33-sop")
    monkeypatch.setattr(memory, "_SURELY_FREE", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**6)
    assert sdpflow.power_flow(study).status == "solved"
    with pytest.raises(sdpflow.InputError, match="ieee33-sop: the feeder is too large"):
        sdpflow.solve(study)


def test_a_feeder_file_that_cannot_fit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    lines = "  { r_ohm = [[0.3], [0.1, 0.3]], x_ohm = [[0.6], [0.2, 0.6]] },\n" * 50
    (tmp_path / "big.toml").write_text(f"lines = [\n{lines}and the rest is not TOML")
    monkeypatch.setattr(memory, "_SURELY_FREE", 0)
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**6)
    with pytest.raises(sdpflow.InputError, match="optimising its 100 or so nodes"):
        sdpflow.solve(tmp_path / "big.toml")


def test_running_out_of_memory_all_the_same_is_one_line(monkeypatch, capfd):
    monkeypatch.setitem(vars(sdpflow), "solve", lambda *_, **__: bytearray(2**62))
    with pytest.raises(SystemExit) as stop:
        main(["solve", "ieee33-sop"])
    err = capfd.readouterr().err
    assert (stop.value.code, err.count("\n")) == (2, 1) and "out of memory" in err
