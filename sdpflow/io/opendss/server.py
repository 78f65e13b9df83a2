"""The child process's side of `child.call_in_child`: it answers calls, says where it is, and watches for a hang."""

import mmap
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError

PLACE_BYTES = 16_384
"""Room for a path and a line number, or for Python's own words if the child cannot start."""
STALLED = 75
"""The child's exit status when the engine hangs."""
PATIENCE_S = 10.0
"""Processor time for one call of the engine on a small circuit, where a solve takes a millisecond."""

_TICK_S = 0.2
_IDLE_FACTOR = 10
"""A call that waits and uses no processor time is given up after this many times the patience."""
_LENGTH_BYTES = 8
_ENGINE_MODULES = ("opendssdirect", "dss")

_place: mmap.mmap | None = None
_patience_s = PATIENCE_S


class EngineFailure(InputError):
    """The engine went wrong without crashing. Its memory may be damaged, so the child is replaced."""


def send(pipe: Any, message: Any) -> None:
    """Write one message to an unbuffered pipe. A buffer would be copied by a fork, and written twice."""
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    rest = memoryview(len(data).to_bytes(_LENGTH_BYTES) + data)
    while rest:
        rest = rest[pipe.write(rest) :]


def _read_exactly(pipe: Any, size: int) -> bytearray:
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        count = pipe.readinto(rest)
        if not count:
            raise EOFError
        rest = rest[count:]
    return data


def receive(pipe: Any) -> Any:
    """Read one message, or raise `EOFError` if the other process has gone."""
    size = int.from_bytes(_read_exactly(pipe, _LENGTH_BYTES))
    return pickle.loads(_read_exactly(pipe, size))


def working_on(place: str) -> None:
    """Name the file and line to blame if the engine crashes or hangs from now on."""
    if _place is not None:
        text = place.encode(errors="replace")[: len(_place) - 1] + b"\0"
        _place[: len(text)] = text


def allow(seconds: float) -> None:
    """Set the processor time that one call of the engine may take, until the present request is answered."""
    global _patience_s
    _patience_s = seconds


def _watch(main_thread: int) -> None:
    """End the process if its parent has gone, or if one call of the engine outlasts the patience.

    Each call has a Python frame of its own, so a hang shows as one frame that stays on top of the stack. Processor
    time is counted, and not the clock's, so that a busy computer refuses nothing.
    """
    parent = os.getppid()
    watched = None
    started_s = waited_s = 0.0
    while os.getppid() == parent:
        time.sleep(_TICK_S)
        frame = sys._current_frames()[main_thread]
        if frame is not watched or not frame.f_globals.get("__name__", "").startswith(_ENGINE_MODULES):
            watched = frame
            started_s = time.process_time()
            waited_s = 0.0
        waited_s += _TICK_S
        if time.process_time() - started_s > _patience_s or waited_s > _IDLE_FACTOR * max(_patience_s, PATIENCE_S):
            os._exit(STALLED)
    os._exit(0)


def _answer(function: Callable[..., Any], origin: Path, arguments: tuple[Any, ...]) -> tuple[Any, Exception | None]:
    """Call a function, and return its result and its error, of which one is None."""
    allow(PATIENCE_S)
    working_on(str(origin))
    try:
        return function(origin, *arguments), None
    except InputError as error:
        return None, error
    except Exception as error:  # what a slip leaves in the engine can be anything
        failure = EngineFailure(f"{origin}: the circuit cannot be read from OpenDSS: {type(error).__name__}: {error}")
        failure.add_note(traceback.format_exc())
        return None, failure


def _load_engine() -> None:
    """Import the engine without pandas, which it would load for tables that nothing here uses."""
    sys.modules["pandas"] = None  # type: ignore[assignment]
    import opendssdirect  # noqa: F401

    del sys.modules["pandas"]


def _forbid_core_files() -> None:
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def serve() -> None:
    """Answer calls until the parent closes the pipe."""
    global _place
    requests = os.fdopen(os.dup(0), "rb", buffering=0)
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(nowhere, 1)  # the engine prints some of its complaints
    _forbid_core_files()
    _load_engine()
    _place = mmap.mmap(2, 0)
    os.dup2(nowhere, 2)
    threading.Thread(target=_watch, args=(threading.get_ident(),), daemon=True).start()
    while True:
        try:
            request = receive(requests)
        except EOFError:
            os._exit(0)
        send(answers, _answer(*request))
