"""The engine's process: a crash or a hang is a refusal, and reading works wherever Python runs."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import engine_probes
import psutil
import pytest
from io_scripts import write_script

from sdpflow.errors import InputError
from sdpflow.io.feeders import read_feeder
from sdpflow.io.opendss import child
from sdpflow.io.opendss.child import call_in_child
from sdpflow.io.opendss.reader import ask_engine

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.fixture
def master(tmp_path, monkeypatch):
    monkeypatch.setattr(child, "MAX_CALLS", 10**9)  # the tests follow one child, however many calls it has had
    return write_script(tmp_path, "")


def python(code, *arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return subprocess.Popen([sys.executable, "-c", code, *arguments], env=environment, stdout=subprocess.PIPE)


def ends(process_id):
    for _ in range(600):
        try:
            if psutil.Process(process_id).status() == psutil.STATUS_ZOMBIE:
                return True
        except psutil.NoSuchProcess:
            return True
        time.sleep(0.05)
    return False


def test_one_child_serves_every_call_and_outlives_a_refusal(master):
    first = call_in_child(master, engine_probes.process_id)
    with pytest.raises(InputError, match="no such file"):
        read_feeder(master.with_name("absent.dss"))
    assert call_in_child(master, engine_probes.process_id) == first != os.getpid()


def test_a_much_used_child_is_replaced(master, monkeypatch):
    used = call_in_child(master, engine_probes.process_id)
    monkeypatch.setattr(child, "MAX_CALLS", 1)
    assert call_in_child(master, engine_probes.process_id) != used
    assert ends(used)


def test_a_crash_names_the_place_and_the_next_read_works(master):
    with pytest.raises(InputError, match=r"small\.dss, line 3: the OpenDSS engine crashed"):
        call_in_child(master, engine_probes.crash)
    assert read_feeder(master).loads[0].kw == 300


def test_a_script_is_not_blamed_for_damage_from_an_earlier_one(master):
    used = call_in_child(master, engine_probes.process_id)
    assert call_in_child(master, engine_probes.crash_if_process_is, used) == "survived"


def test_a_hang_is_stopped_but_long_work_is_not(master):
    assert ask_engine(master, engine_probes.solve_many_times) == "finished"
    with pytest.raises(InputError, match=r"small\.dss, line 8.*engine hung"):
        ask_engine(master, engine_probes.solve_for_ever)


def test_an_unforeseen_error_is_a_refusal_that_keeps_its_traceback(master):
    with pytest.raises(InputError, match=r"small\.dss.*ZeroDivisionError") as refusal:
        call_in_child(master, engine_probes.divide_by_zero)
    assert "divide_by_zero" in refusal.value.__notes__[0]


def test_threads_get_their_own_answers(tmp_path):
    def load_kw(kw):
        folder = tmp_path / str(kw)
        folder.mkdir()
        return read_feeder(write_script(folder, f"Edit Load.base kw={kw}\n")).loads[0].kw

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(load_kw, range(1, 9))) == list(range(1, 9))


@pytest.mark.parametrize("method", [pytest.param("fork", marks=posix_only), "spawn"])
def test_a_daemonic_worker_has_a_child_of_its_own(master, method):
    ours = call_in_child(master, engine_probes.process_id)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply(read_feeder, (master,)) == read_feeder(master)
        theirs = pool.apply(call_in_child, (master, engine_probes.process_id))
    assert theirs != ours
    assert ends(theirs)
    assert call_in_child(master, engine_probes.process_id) == ours


def test_a_script_needs_no_main_guard_and_never_loads_the_engine(master):
    code = """import multiprocessing, sys, sdpflow
multiprocessing.set_start_method("spawn")
print(sdpflow.load(sys.argv[1]).feeder.name, "opendssdirect" in sys.modules)"""
    assert python(code, master).communicate()[0].split() == [b"small", b"False"]


@posix_only
def test_a_busy_child_leaves_when_its_parent_is_killed(master):
    code = """import pathlib, sys, engine_probes
from sdpflow.io.opendss import child
from sdpflow.io.opendss.child import call_in_child
call_in_child(pathlib.Path(sys.argv[1]), engine_probes.announce_and_wait)"""
    with python(code, master) as parent:
        while not master.read_text().isdecimal():
            assert parent.poll() is None
            time.sleep(0.05)
        parent.kill()
    assert ends(int(master.read_text()))


@posix_only
def test_ctrl_c_stops_the_child_and_the_next_read_works(master, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    interrupted = call_in_child(master, engine_probes.process_id)
    with pytest.raises(KeyboardInterrupt):
        call_in_child(master, engine_probes.interrupt_parent)
    assert ends(interrupted)
    assert read_feeder(master).loads[0].kw == 300
