"""Standard output, standard error and the exit status."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import NoReturn, TextIO

from sdpflow.errors import InputError
from sdpflow.report.text import encodable

UNSOLVED, BAD_INPUT = 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141
"""These are the statuses by which a shell reports SIGINT and SIGPIPE."""


def _discard(stream: TextIO) -> None:
    """Send a stream that has failed to the null device, since Python flushes it once more as it exits."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def emit(text: str) -> None:
    """Write to standard output at once, so that a failure to write is reported."""
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        _discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise
        raise InputError(f"standard output: cannot be written: {error.strerror}") from None


def tell(message: str) -> None:
    """Print one unwrapped line on standard error, if that can be written."""
    try:
        print(encodable(" ".join(message.splitlines()), sys.stderr.encoding), file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def _refuse(cause: object) -> NoReturn:
    tell(f"sdpflow: {cause}")
    sys.exit(BAD_INPUT)


@contextmanager
def exit_status() -> Iterator[None]:
    """Make a command end without a traceback on bad input, Ctrl-C, a closed pipe, or a machine that is out of memory or
    space."""
    try:
        yield
    except InputError as error:
        _refuse(error)
    except KeyboardInterrupt as interrupt:
        for note in getattr(interrupt, "__notes__", ()):
            tell(f"sdpflow: {note}")
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        sys.exit(PIPE_CLOSED)
    except MemoryError:
        _refuse("out of memory: the study is too large for what this machine, its container or ulimit -v leaves")
    except OSError as error:
        _refuse(f"{error.filename or 'the system refuses'}: {error.strerror or error}")


@contextmanager
def output_reserved() -> Iterator[None]:
    """Send whatever a library prints, from Python or from C, to standard error."""
    with ExitStack() as stack:
        sys.stdout.flush()
        saved = os.dup(1)
        stack.callback(os.close, saved)
        stack.callback(os.dup2, saved, 1)
        if os.name == "posix":
            stack.callback(ctypes.CDLL(None).fflush, None)
        os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield
