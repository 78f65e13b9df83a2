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
from sdpflow.errors import counted
from sdpflow.formulations.devices import couples_steps
from sdpflow.formulations.operations import couples_positions
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.results.records import Proof, SolverReport, Status, Verdict, finite
from sdpflow.results.results import SolveStep
from sdpflow.runtime.parallel import Progress
from sdpflow.study.decision import Decision
from sdpflow.study.problem import Problem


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
    survives_interrupt: bool = False
    """Whether Ctrl-C only ends the proof, so that the run returns its best decision and the gap that is left."""
    marginals: bool = True
    """Whether recovery is followed by the true problem's multipliers and prices."""
    jobs: int = 1
    """So many processes solve the nodes of the proof. It is more than 1 only where a single run is all the work."""
    cutoff: float = np.inf
    budget: Budget | None = None
    """A run that is part of a larger search need not prove a bound above its cut-off, nor spend more than its
    budget."""

    @property
    def proving(self) -> bool:
        return self.recover and self.prove


def joins_steps(problem: Problem) -> bool:
    """Whether the steps make one program even in a given topology."""
    return couples_steps(problem.demand.device_phases) or couples_positions(problem)


def stopped_short(budget: Budget, cause: str | None) -> str:
    """The note on a proof that did not close. With no other cause, its budget is spent."""
    if cause is None and budget.seconds_left <= 0:
        cause = f"its {budget.seconds:g} s are up; options.proof_seconds sets them"
    spent = f"its budget of {counted(int(budget.solves), 'solve')} is spent; options.proof_solves sets it"
    return f"The proof stopped short: {cause or spent}."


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

    parts: list[Any] = field(default_factory=list)
    bound: float = -np.inf
    """What the checker finds that the parts prove."""
    assumed: dict[int, Any] = field(default_factory=dict)
    points: list[Any] = field(default_factory=list)
    opened: list[int] = field(default_factory=list)
    """These two are the steps of the point, if the run's decision is feasible, and the switches that it opens."""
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
