"""Run numbered tasks here, in local processes or on Dask, and hand back each answer as it comes."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from itertools import islice
from types import FrameType
from typing import Any

from sdpflow.errors import InputError
from sdpflow.runtime.parallel import call_own_function, workers

Task = tuple[int, Any]
Finished = tuple[Task, Any]
"""A finished task comes with its answer, or with None if it killed the worker that ran it."""

_CONNECT_TIMEOUT_S = 10


def _stream(
    executor: Executor, function: Callable[[Any], Any], tasks: Iterator[Task], window: Callable[[], int]
) -> Iterator[tuple[Task, Future]]:
    """Keep only a few tasks in flight, so that a huge sweep costs no memory and stops at once."""
    running: dict[Future, Task] = {}
    while True:
        for task in islice(tasks, max(window() - len(running), 0)):
            try:
                future = executor.submit(function, task[1])
            except BrokenProcessPool as error:
                future = Future()
                future.set_exception(error)
            running[future] = task
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future


@contextmanager
def _interrupt_not_lost() -> Iterator[None]:
    """Raise Ctrl-C again if a library has turned it into an error of its own, which would pass for a failed point."""
    can_listen = threading.current_thread() is threading.main_thread()
    if not can_listen or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def remember(number: int, frame: FrameType | None) -> None:
        pressed.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, remember)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt


def in_this_process(function: Callable[[Any], Any], tasks: Iterator[Task]) -> Iterator[Finished]:
    for task in tasks:
        with _interrupt_not_lost():
            answer = function(task[1])
        yield task, answer


def in_processes(function: Callable[[Any], Any], tasks: Iterator[Task], jobs: int) -> Iterator[Finished]:
    """Run tasks in local processes, and yield each as it finishes. If a process dies, the tasks that were in flight are
    run again one at a time to find the culprit."""
    suspects: list[Task] = []
    while True:
        with workers(jobs, function) as pool:
            for task, future in _stream(pool, call_own_function, tasks, lambda: 0 if suspects else 2 * jobs):
                if isinstance(future.exception(), BrokenProcessPool):
                    suspects.append(task)
                else:
                    yield task, future.result()
        if not suspects:
            return
        while suspects:
            task = suspects.pop()
            with workers(1) as pool:
                future = pool.submit(function, task[1])
                yield task, None if isinstance(future.exception(), BrokenProcessPool) else future.result()


def on_dask(function: Callable[[Any], Any], tasks: Iterator[Task], address: str) -> Iterator[Finished]:
    """Run tasks on a Dask cluster, and yield each as it finishes. Dask itself runs a lost worker's tasks again
    elsewhere."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('--scheduler needs Dask: install sdpflow with its "dask" extra') from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f'scheduler "{address}": cannot connect: {error}') from None
    with client:
        try:
            window = max(4 * sum(client.nthreads().values()), 16)
            for task, future in _stream(client.get_executor(pure=False), function, tasks, lambda: window):
                yield task, None if isinstance(future.exception(), KilledWorker) else future.result()
        except (OSError, CancelledError, ImportError, RuntimeError) as error:
            cause = (
                f"the work was cut off ({type(error).__name__}: {error}); every worker needs this release of sdpflow"
            )
            raise InputError(f'scheduler "{address}": {cause}. Run the same command again to resume') from None


def execute(
    function: Callable[[Any], Any], tasks: Iterator[Task], jobs: int, scheduler: str | None
) -> Iterator[Finished]:
    """Run the tasks on Dask if there is a scheduler, and otherwise in `jobs` processes."""
    if scheduler is not None:
        return on_dask(function, tasks, scheduler)
    return in_processes(function, tasks, jobs) if jobs > 1 else in_this_process(function, tasks)
