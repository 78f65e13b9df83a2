"""The entry to `solve`. It wraps the solving of steps, and keeps those of a long horizon on disk."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError
from sdpflow.evaluation import ProblemCache
from sdpflow.results.records import Proof, SolverReport
from sdpflow.results.results import SolveResult, SolveStep
from sdpflow.runtime.long_horizon import LONG, Piece, is_stored, on_disk
from sdpflow.runtime.parts import Execution
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study
from sdpflow.workflows.solve.certify import check_request
from sdpflow.workflows.solve.registry import ModelEntry, find_model
from sdpflow.workflows.solve.run import Run, RunSettings
from sdpflow.workflows.solve.steps import blocks_of, is_coupled, only_run, separate_runs, solve_result, solve_steps

_RUN_FACTS = ("status", "summary", "seconds", "notes", "verdict", "lower_bound", "predicted_objective")
"""These fields of a `Run` are JSON as they stand."""


def _as_piece(runs: list[Run]) -> Piece:
    """Pack some runs into the piece of a horizon that is stored."""
    facts = [
        {key: getattr(run, key) for key in _RUN_FACTS}
        | {"steps": len(run.steps), "solver": run.solver.model_dump(), "proof": run.proof.model_dump()}
        for run in runs
    ]
    return Piece([step for run in runs for step in run.steps], facts, blocks_of(runs))


def _as_runs(outlines: list[SolveStep], facts: list[dict[str, Any]]) -> list[Run]:
    """Undo `_as_piece`, as far as the result needs it."""
    remaining = iter(outlines)
    return [
        Run(
            **{key: run[key] for key in _RUN_FACTS},
            steps=list(islice(remaining, run["steps"])),
            solver=SolverReport(**run["solver"]),
            proof=Proof(**run["proof"]),
        )
        for run in facts
    ]


def _separate_piece(
    model: ModelEntry, settings: RunSettings, cache: ProblemCache, part: range, told: Callable[[int], None]
) -> Piece:
    return _as_piece(separate_runs(model, settings, cache, part, told))


def _solve_on_disk(
    cache: ProblemCache, model: ModelEntry, settings: RunSettings, how: Execution, setup_s: float
) -> SolveResult:
    """Solve a horizon part by part, with its steps kept on disk."""
    identity = [model.name, settings.solver, settings.recover, settings.proving]
    if is_coupled(cache.problem):
        steps, outlines, totals = on_disk(
            cache,
            lambda *_: _as_piece([only_run(cache, model, replace(settings, jobs=how.jobs), how.progress)]),
            SolveStep,
            identity,
            Execution(out=how.out, summary_only=how.summary_only),
            coupled=True,
        )
    else:
        steps, outlines, totals = on_disk(cache, partial(_separate_piece, model, settings), SolveStep, identity, how)
    runs = _as_runs(outlines, totals.facts)
    result = solve_result(cache.problem, model, runs, setup_s, totals.highlights, totals.customer)
    return result.model_copy(update={"steps": steps})


def _refuse_without_proof(cache: ProblemCache, model: ModelEntry, settings: RunSettings, how: Execution) -> None:
    """A certificate needs a proof, with all of its steps in memory."""
    name = cache.problem.study.name
    if not model.proves:
        raise InputError(f"{name}: a certificate needs a proof, which {model.title} does not give")
    if not settings.proving:
        raise InputError(f"{name}: a certificate needs a proof, so it cannot go with --no-prove or --no-recover")
    if is_stored(cache.problem, how):
        cause = "go with --summary-only" if how.summary_only else f"hold more than {LONG:,} nodes times steps"
        raise InputError(f"{name}: horizon: a certificate cannot {cause}")


def solve(study: Study, model: str, settings: RunSettings, how: Execution | None = None) -> SolveResult:
    """Solve a study with the model of this name, in memory or on disk as its length requires."""
    how = how or Execution()
    entry = find_model(model)
    entry.load()
    check_solver(settings.solver)
    start = time.perf_counter()
    cache = ProblemCache(build_problem(study, stored=how.plans_for_length))
    setup_s = time.perf_counter() - start
    if settings.certificate is not None:
        _refuse_without_proof(cache, entry, settings, how)
        check_request(cache.problem, settings.certificate)
    if is_stored(cache.problem, how):
        return _solve_on_disk(cache, entry, settings, how, setup_s)
    is_one_run = is_coupled(cache.problem) and not study.settings.switches.sequence
    settings = replace(settings, survives_interrupt=is_one_run or study.settings.switches.choose is not None)
    return solve_steps(cache, entry, settings, how, setup_s)
