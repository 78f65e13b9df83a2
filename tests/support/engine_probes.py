"""Functions for the engine's child process to run. It cannot import a test module, so they are here."""

import os
import signal
import time

import opendss_oracle

from sdpflow.io.opendss import server


def untouched_loss_kw(master):
    """The loss when OpenDSS reads the script and its files by itself."""
    return opendss_oracle.solve_in_opendss(master, as_written=True).loss_kw


def process_id(master):
    return os.getpid()


def crash(master):
    server.working_on(f"{master}, line 3")
    os.kill(os.getpid(), signal.SIGSEGV)


def crash_if_process_is(master, process):
    if os.getpid() == process:
        crash(master)
    return "survived"


def divide_by_zero(master):
    return 1 / 0


def interrupt_parent(master):
    os.kill(os.getppid(), signal.SIGINT)
    time.sleep(60)


def announce_and_wait(master):
    master.write_text(str(os.getpid()))
    time.sleep(60)


def solve_for_ever(engine, script):
    server.allow(0.3)
    engine.Text.Command("solve mode=yearly number=2000000000")


def solve_many_times(engine, script):
    """Far longer than the patience in all, though each call is short."""
    server.allow(0.1)
    end = time.process_time() + 0.7
    while time.process_time() < end:
        engine.Solution.Solve()
    return "finished"
