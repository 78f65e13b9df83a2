"""Solve, in other processes, the nodes that a search is likely to want next.

The search itself stays serial. It takes a solution from here only if that belongs to the very program which it would
have solved, so its result depends neither on the number of workers nor on their timing.
"""

import logging
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdpflow.conic.progress import Listener, heard_by
from sdpflow.conic.solution import Solution
from sdpflow.optimize.anchoring import NoMomentRelaxation
from sdpflow.optimize.node_solver import NodeProgram

_KEPT_FOR_EACH_WORKER = 3
"""So many solves are kept for each worker, since a node that was next may fall behind for a while."""


@dataclass(frozen=True)
class Workers:
    executor: Executor
    count: int


class Task(NamedTuple):
    key: Hashable
    """Tasks with equal keys have the same program."""
    program: Callable[[], NodeProgram]


def _unheard(solve: Callable[[], Solution]) -> Solution:
    """A forked worker has inherited the listener, but must not write into its parent's progress bar or log."""
    logging.disable(logging.INFO)
    with heard_by(Listener()):
        return solve()


class Lookahead:
    """The solves that have been handed to the workers. With no workers, each is made when it is asked for."""

    def __init__(self, workers: Workers | None = None) -> None:
        self.workers = workers
        self._started: dict[Hashable, tuple[NodeProgram, Future[Solution]]] = {}

    def start(self, tasks: Iterable[Task]) -> None:
        """Hand out the first of some tasks, until every worker has one and one more is waiting."""
        if self.workers is None:
            return
        executor, count = self.workers.executor, self.workers.count
        for task in tasks:
            if sum(not future.done() for _, future in self._started.values()) > count:
                break
            if task.key not in self._started:
                with suppress(NoMomentRelaxation, np.linalg.LinAlgError, BrokenExecutor):  # `solved` meets it again
                    program = task.program()
                    self._started[task.key] = program, executor.submit(_unheard, program.solve)
        for key in list(self._started)[: -_KEPT_FOR_EACH_WORKER * count]:
            self._started.pop(key)[1].cancel()

    def solved(self, task: Task) -> tuple[NodeProgram, Solution]:
        """A task's program with its solution. It is solved here if no worker has it, or if its worker has died."""
        if task.key in self._started:
            program, future = self._started.pop(task.key)
            with suppress(BrokenExecutor):
                return program, future.result()
        program = task.program()
        return program, program.solve()
