"""A run of one model on one group of steps: its settings, what it leaves behind, and a stopwatch for it."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sdpflow.conic.progress import listener
from sdpflow.conic.solution import Solution
from sdpflow.results.records import Proof, SolverReport, Status, Verdict, finite
from sdpflow.results.results import SolveStep
from sdpflow.runtime.parallel import Progress
from sdpflow.study.decision import Decision


@dataclass(frozen=True)
class RunSettings:
    """How to run a model, as distinct from what the study asks of it."""

    solver: str = "auto"
    recover: bool = True
    """Whether to search for a better dispatch than an inexact relaxation's own."""
    prove: bool = True
    """Whether to follow recovery with a proof."""
    progress: Progress | None = None
    """It is told of the proof's solves, and is set only where a single run makes up the whole of the work."""
    describe: Callable[[str], None] | None = None
    """It is told in words, along with `progress`, how far the search is."""
    certificate: Path | None = None
    """Where to write a certificate, if one is wanted."""

    @property
    def proving(self) -> bool:
        return self.recover and self.prove


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, key: str) -> Iterator[None]:
        listener().stage(key)
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[key] = self.seconds.get(key, 0.0) + time.perf_counter() - start


@dataclass
class Share:
    """What one run adds to a certificate, in the certificate's own format."""

    part: Any = None
    bound: float = -np.inf
    """What the checker finds that the part proves."""
    assumed: dict[int, Any] = field(default_factory=dict)
    points: list[Any] = field(default_factory=list)
    """The steps of the point, if the run's decision is feasible."""
    failure: str | None = None
    """Why the run has nothing to add, as a clause."""


@dataclass
class Run:
    """Plain data, so that it can come back from another process."""

    status: Status
    summary: str
    steps: list[SolveStep]
    solver: SolverReport
    seconds: dict[str, float]
    notes: list[str] = field(default_factory=list)
    verdict: Verdict | None = None
    lower_bound: float | None = None
    predicted_objective: float | None = None
    decision: Decision | None = None
    proof: Proof = field(default_factory=Proof)
    blocks: list[dict[str, np.ndarray]] = field(default_factory=list)
    """For each step of a solved relaxation, the raw blocks by line."""
    share: Share | None = None


def solver_report(solution: Solution) -> SolverReport:
    """Record how the solver did."""
    answer = solution.answer
    return SolverReport(
        name=solution.solver,
        status=answer.status,
        iterations=answer.iterations,
        primal_residual=finite(solution.primal_residual),
        dual_residual=finite(solution.dual_residual),
        duality_gap=finite(solution.objective - solution.bound),
        reported={key: value for key, value in answer.residuals.items() if np.isfinite(value)},
        settings=answer.settings,
    )
