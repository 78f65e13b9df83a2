"""Calling a function in a child process, so that a crash or a hang of the OpenDSS engine becomes an `InputError`.

Each process has one child, started at the first call and kept for the next. It is a fresh interpreter that runs
`server.serve`, and not a `multiprocessing` process. So it never imports the user's `__main__`, a daemonic worker may
start it, and it starts in the same way on every system.
"""

import atexit
import mmap
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from sdpflow.errors import InputError
from sdpflow.io.opendss.server import PLACE_BYTES, STALLED, EngineFailure, receive, send

T = TypeVar("T")

_START = "import sys; sys.path[:] = sys.argv[1:]; from sdpflow.io.opendss.server import serve; serve()"
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": ""}
"""Buffered, whatever a site's start-up code prints stays out of the pipe."""
MAX_CALLS = 100
"""The engine never frees a context, which is 1.4 MB for each read, so the child is replaced after this many."""
_EXIT_WAIT_S = 5
"""How long a child that has closed its pipe may take to end."""


class _ChildEnded(Exception):
    """The child ended in the middle of a call."""


def _import_paths() -> list[str]:
    """List the paths on which the child finds this very package. The working directory is left out: it may hold
    anybody's files."""
    paths = [str(Path(entry).absolute()) for entry in sys.path if entry]
    home = str(Path(__file__).absolute().parents[3])
    return paths if home in paths else [home, *paths]


class _Child:
    def __init__(self) -> None:
        self.calls = 0
        # The child writes what it is working on into this file, which outlasts a crash. It is handed over as
        # standard error, since every system lets a child inherit that.
        with tempfile.TemporaryFile(buffering=0) as file:
            size = file.write(bytes(PLACE_BYTES))  # a disk that is nearly full takes fewer, which will do
            file.seek(0)
            self._place = mmap.mmap(file.fileno(), size)
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, *_import_paths()],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=file,
                cwd=tempfile.gettempdir(),
                env=os.environ | _ENVIRONMENT,
                start_new_session=True,  # Ctrl-C is for the parent to handle
            )

    def call(self, request: Any) -> tuple[Any, Exception | None]:
        """The function's result, and the error that it raised if any."""
        self.calls += 1
        try:
            send(self.process.stdin, request)
            return receive(self.process.stdout)
        except (EOFError, OSError):
            raise _ChildEnded from None

    def stalled(self) -> bool:
        """Whether the child, which has ended, did so because the engine hung."""
        try:
            return self.process.wait(_EXIT_WAIT_S) == STALLED
        except subprocess.TimeoutExpired:
            return True

    def place(self) -> str:
        return self._place[:].partition(b"\0")[0].decode(errors="replace").strip()

    def let_go(self) -> None:
        """Close this process's ends of the pipes. The child leaves once nobody holds them."""
        for pipe in (self.process.stdin, self.process.stdout):
            if pipe is not None:
                pipe.close()

    def stop(self) -> None:
        self.process.kill()
        self.process.wait()
        self.let_go()


_lock = threading.Lock()
_child: _Child | None = None


def _running_child(origin: Path) -> _Child:
    """Return the engine's process, after starting a new one if there is none or the last is spent."""
    global _child
    if _child is not None and (_child.calls >= MAX_CALLS or _child.process.poll() is not None):
        stop_child()
    if _child is None:
        try:
            _child = _Child()
        except OSError as error:
            raise InputError(f"{origin}: cannot start a process for the OpenDSS engine: {error}") from None
    return _child


@atexit.register
def stop_child() -> None:
    """End the child, if there is one. The next call starts another."""
    global _child
    child, _child = _child, None
    if child is not None:
        child.stop()


def _leave_child_to_parent() -> None:
    """Forget the child after a fork, since it and the lock belong to the process that was copied."""
    global _child, _lock
    _lock = threading.Lock()
    child, _child = _child, None
    if child is not None:
        child.let_go()
        child.process.returncode = 0  # not ours to wait for


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_child_to_parent)


def _last_words(child: _Child, origin: Path) -> InputError:
    """Make the error that says where and why the engine's process ended."""
    place = child.place() or str(origin)
    if "Traceback (most recent call last)" in place:
        return InputError(f"{origin}: the OpenDSS engine did not start: {place.splitlines()[-1]}")
    if child.stalled():
        return InputError(f"{place}: the OpenDSS engine hung, and was stopped; check the counts and limits up to here")
    return InputError(f"{place}: the OpenDSS engine crashed; look for a missing property or a wrong count up to here")


def call_in_child(origin: Path, function: Callable[..., T], *arguments: Any) -> T:
    """Run `function(origin, *arguments)` in the child process.

    Parameters
    ----------
    origin : Path
        The script that the call is about. The function gets it as an absolute path.
    function : callable
        A function at the top level of a module. Its arguments and its result must pickle.

    Raises
    ------
    InputError
        If the function raises one, or the engine crashes or hangs. The message then starts with the place that the
        function last gave to `server.working_on`.
    """
    request = (function, origin.absolute(), arguments)
    with _lock:
        while True:
            child = _running_child(origin)
            try:
                result, error = child.call(request)
            except _ChildEnded:
                # An earlier script may have damaged the engine's memory, so only a fresh child's crash counts.
                may_be_innocent = not child.stalled() and child.calls > 1
                refusal = _last_words(child, origin)
                stop_child()
                if may_be_innocent:
                    continue
                raise refusal from None
            except BaseException:  # Ctrl-C: the answer would be taken for that of the next call
                stop_child()
                raise
            if isinstance(error, EngineFailure):
                stop_child()
            if error is not None:
                raise error
            return result
