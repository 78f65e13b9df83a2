"""A study through one model: its steps, its sequence of closings, and the result."""

import logging
import math
from collections.abc import Iterator
from concurrent.futures import as_completed
from dataclasses import replace
from typing import Any

from sdpflow.analysis import horizon
from sdpflow.analysis.parallel import Progress, check_jobs, workers
from sdpflow.analysis.registry import ModelEntry, find_model
from sdpflow.analysis.remarks import remarks
from sdpflow.analysis.replay import DispatchEvaluator, ModelCache
from sdpflow.analysis.run import Run, RunSettings, Stopwatch
from sdpflow.conic.solvers import check_solver
from sdpflow.network.problem import Problem, build_problem
from sdpflow.network.study import Study, Switches
from sdpflow.results.blocks import stacked
from sdpflow.results.provenance import header, topology
from sdpflow.results.records import Operation, Timing
from sdpflow.results.results import Closing, SolveResult

logger = logging.getLogger(__name__)

_CHUNKS_PER_JOB = 4
"""Steps differ in cost, so each process takes several chunks of them."""


def groups(problem: Problem) -> list[list[int]]:
    """The steps that must be solved together."""
    steps = range(problem.study.steps)
    return [list(steps)] if len(problem.demand.device_phases.of("ess")) else [[step] for step in steps]


def _runs(cache: ModelCache, chosen: list[list[int]], model: ModelEntry, settings: RunSettings) -> Iterator[Run]:
    for indices in chosen:
        steps = f"step {indices[0] + 1}" if len(indices) == 1 else f"{len(indices)} coupled steps"
        logger.info("Running %s on %s", model.title, steps)
        yield model.run(DispatchEvaluator(cache, indices), settings)


def _chunk(study: Study, chosen: list[list[int]], model: ModelEntry, settings: RunSettings) -> list[Run]:
    return list(_runs(ModelCache(build_problem(study)), chosen, model, settings))


def _only_run(
    cache: ModelCache, chosen: list[list[int]], model: ModelEntry, settings: RunSettings, report: Progress
) -> Run:
    """With a single run, progress counts the solves of its proof."""
    most = 1

    def counted(done: int, total: int) -> None:
        nonlocal most
        most = total
        report(done, total)

    run = next(_runs(cache, chosen, model, replace(settings, progress=counted)))
    report(most, most)
    return run


def run_all(
    cache: ModelCache, model: ModelEntry, settings: RunSettings, jobs: int = 1, progress: Progress | None = None
) -> list[Run]:
    """One run for each group of steps, in order."""
    chosen = groups(cache.problem)
    report = progress or (lambda done, count: None)
    report(0, len(chosen))
    if len(chosen) == 1:
        return [_only_run(cache, chosen, model, settings, report)]
    if jobs == 1:
        runs = []
        for run in _runs(cache, chosen, model, settings):
            runs.append(run)
            report(len(runs), len(chosen))
        return runs
    size = math.ceil(len(chosen) / (jobs * _CHUNKS_PER_JOB))
    chunks = [chosen[at : at + size] for at in range(0, len(chosen), size)]
    with workers(min(jobs, len(chosen))) as pool:
        futures = [pool.submit(_chunk, cache.problem.study, chunk, model, settings) for chunk in chunks]
        done = 0
        for future in as_completed(futures):
            done += len(future.result())
            report(done, len(chosen))
    return [run for future in futures for run in future.result()]


def solve_result(
    problem: Problem, model: ModelEntry, runs: list[Run], setup_s: float = 0.0, **changes: Any
) -> SolveResult:
    study = problem.study
    fields = horizon.answer(runs, problem.options.gap_tolerance)
    steps = [step for run in runs for step in run.steps]
    if study.settings.horizon is not None:
        fields |= {
            "steps": steps,
            "peak_step": horizon.peak_step(steps) + 1,
            "energy_loss_kwh": horizon.energy_loss(steps, study.step_hours),
        }
    seconds = {key: sum(run.seconds.get(key, 0.0) for run in runs) for key in Timing.model_fields}
    notes = [*problem.notes, *(note for run in runs for note in run.notes)]
    notes += remarks(problem, steps, [step.before or Operation() for step in steps])
    fields |= header(study) | {
        "model": model.name,
        "summary": horizon.summary(runs, fields),
        "notes": list(dict.fromkeys(notes)),
        "topology": topology(problem.grid.feeder),
        "solver": max(runs, key=lambda run: (run.status != "solved", run.solver.primal_residual or 0.0)).solver,
        "timing": Timing(**seconds | {"build_s": seconds["build_s"] + setup_s}),
    }
    result = SolveResult(**fields | changes)
    result._source = study
    blocks = [step for run in runs for step in run.blocks or [{}] * len(run.steps)]
    result._blocks = stacked(blocks) if result.steps else blocks[0]
    return result


def _stages(study: Study) -> Iterator[Study]:
    """The study before each closing of its sequence."""
    switches = study.settings.switches
    for count in range(len(switches.sequence)):
        closed = switches.sequence[:count]
        later = Switches(
            open=tuple(name for name in switches.open if name not in closed),
            close=switches.close + closed,
            sequence=switches.sequence[count:],
        )
        yield replace(study, settings=study.settings.model_copy(update={"switches": later}))


def solve(
    study: Study, model: str, settings: RunSettings, jobs: int = 1, progress: Progress | None = None
) -> SolveResult:
    known = find_model(model)
    check_solver(settings.solver)
    check_jobs(jobs)
    watch = Stopwatch()
    with watch("setup"):
        cache = ModelCache(build_problem(study))
    runs = run_all(cache, known, settings, jobs, progress)
    names = study.settings.switches.sequence
    if not names:
        return solve_result(cache.problem, known, runs, watch.seconds["setup"])
    tolerance = study.settings.options.gap_tolerance
    stages = [
        runs,
        *(run_all(ModelCache(build_problem(stage)), known, settings) for stage in list(_stages(study))[1:]),
    ]
    return solve_result(
        cache.problem,
        known,
        runs,
        watch.seconds["setup"],
        closings=[
            Closing(name=name, **horizon.answer(stage, tolerance)) for name, stage in zip(names, stages, strict=True)
        ],
        status=horizon.worst_status([stage[0].status for stage in stages]),
        summary=" ".join(
            f'Before closing "{name}": {stage[0].summary}' for name, stage in zip(names, stages, strict=True)
        ),
    )
