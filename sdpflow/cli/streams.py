"""Standard output, standard error and the exit status."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout

from sdpflow.errors import InputError
from sdpflow.report.text import encodable

UNSOLVED, BAD_INPUT = 1, 2
INTERRUPTED, PIPE_CLOSED = 130, 141
"""As a shell reports SIGINT and SIGPIPE."""


def emit(text: str) -> None:
    sys.stdout.write(text)
    sys.stdout.flush()


def tell(message: str) -> None:
    """One unwrapped line on standard error."""
    print(encodable(" ".join(message.splitlines()), sys.stderr.encoding), file=sys.stderr, flush=True)


@contextmanager
def exit_status() -> Iterator[None]:
    """End without a traceback on bad input, Ctrl-C or a closed pipe."""
    try:
        yield
    except InputError as error:
        tell(f"sdpflow: {error}")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt as interrupt:
        for note in getattr(interrupt, "__notes__", ()):
            tell(f"sdpflow: {note}")
        sys.exit(INTERRUPTED)
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(PIPE_CLOSED)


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
