"""How the benchmark measures time and memory."""

import gc
import multiprocessing
import os
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from unittest import mock

import sdpflow
from sdpflow.conic.native import compiled, reuse
from sdpflow.formulations.moment.join_tree import join_tree
from sdpflow.study import problem
from sdpflow.workflows.solve import prove


def peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if line.startswith("VmHWM")) / 1024
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def fresh_processes(count: int) -> ProcessPoolExecutor:
    """Each task gets a new process, with a peak memory of its own."""
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with fresh_processes(1) as pool:
        return pool.submit(function, *arguments).result()


def forget() -> None:
    """Drop what one solve leaves for the next, so that the next starts from the feeder's data."""
    problem.STUDY_GRIDS.clear()
    reuse._by_digest.cache_clear()
    join_tree.cache_clear()
    gc.collect()


def without_kernel() -> AbstractContextManager[Any]:
    """As if no compiler had been found. Processes that are started meanwhile inherit it."""
    return mock.patch.dict(os.environ, {compiled.SWITCH: "1"})


def with_one_joint_solve(study: sdpflow.Study) -> sdpflow.SolveResult:
    """Solve the moment relaxation exactly once, even where the paper's has settled the study."""
    once = sdpflow.load(study, {"options.proof_solves": 1})
    with mock.patch.multiple(prove, _claims_of_relaxation=lambda evidence: [], factorisation=lambda *given: None):
        result = sdpflow.solve(once)
    if result.proof.solves != 1:
        raise RuntimeError(f"{study.name}: the moment relaxation was not solved: {result.notes}")
    return result
