"""Local worker processes, each with one BLAS thread."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from multiprocessing.connection import wait
from typing import Any

from threadpoolctl import ThreadpoolController

from sdpflow.errors import InputError

Progress = Callable[[int, int], None]
"""A progress function is called with how much is done, and how much there is."""


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. More only slow these tiny matrices down, and change the last digits of results.

    A limit that holds already is left alone: in a forked worker, OpenBLAS would start its threads again, and they spin.
    """
    is_limited = all(library.num_threads == 1 for library in _libraries().lib_controllers)
    return nullcontext() if is_limited else _libraries().limit(limits=1)


def check_jobs(jobs: int) -> None:
    if not isinstance(jobs, int) or not 1 <= jobs <= 1024:
        raise InputError(f"jobs: should be a whole number from 1 to 1024, but is {jobs!r}")


_own_function: list[Callable[[Any], Any]] = []
"""In a worker, this holds the function that its pool was started with."""


def call_own_function(argument: Any) -> Any:
    """Call, in a worker, the function that its pool was started with."""
    return _own_function[-1](argument)


def _start_worker(function: Callable[[Any], Any] | None) -> None:
    """Make a worker ignore Ctrl-C, use one thread, and end when its parent does."""

    def leave_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            wait([parent.sentinel])
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    one_thread()
    gc.freeze()  # a collection would write to every inherited object, and so copy all the parent's memory
    if function is not None:
        _own_function.append(function)


@contextmanager
def workers(jobs: int, function: Callable[[Any], Any] | None = None) -> Iterator[ProcessPoolExecutor]:
    """Start a pool of worker processes. On Linux workers are forked: they start at once, and a script needs no
    `__main__` guard.

    Each worker gets `function` once, for `call_own_function`. So its study is not pickled again with every task, and
    what it has derived for one task is there for the next.
    """
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(jobs, context, _start_worker, (function,))
    try:
        yield pool
    except BaseException:  # nobody waits for their answers, which could take minutes
        # A worker may end in the middle of a long message. The pool would wait for the rest for ever, unless this
        # process too has let go of the workers' ends of the pipes.
        pool._result_queue._writer.close()  # type: ignore[attr-defined]
        pool._call_queue._reader.close()  # type: ignore[attr-defined]
        for process in list(pool._processes.values()):
            process.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
