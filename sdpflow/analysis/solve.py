"""A study through one model: its steps, its sequence of closings, and the result."""

from collections.abc import Iterator
from concurrent.futures import as_completed
from dataclasses import replace
from typing import Any, get_args

from sdpflow.analysis import horizon
from sdpflow.analysis.linearised import solve_iterative, solve_linear
from sdpflow.analysis.parallel import Progress, check_jobs, workers
from sdpflow.analysis.replay import DispatchEvaluator, ModelCache
from sdpflow.analysis.run import Run, Stopwatch
from sdpflow.analysis.sdp.certify import certify
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError, suggestion
from sdpflow.network.problem import Problem, build_problem
from sdpflow.network.study import Study, Switches
from sdpflow.results.provenance import header, topology
from sdpflow.results.records import ModelName, Timing
from sdpflow.results.results import Closing, SolveResult

MODELS: tuple[ModelName, ...] = get_args(ModelName)
_CHUNKS_PER_JOB = 4


def check_model(model: str) -> ModelName:
    for known in MODELS:
        if known == model:
            return known
    raise InputError(
        f'unknown model "{model}"' + (suggestion(str(model), MODELS) or f"; the models are {', '.join(MODELS)}")
    )


def groups(problem: Problem) -> list[list[int]]:
    """The steps that must be solved together."""
    steps = range(problem.study.steps)
    return [list(steps)] if len(problem.demand.device_phases.of("ess")) else [[step] for step in steps]


def _runs(cache: ModelCache, chosen: list[list[int]], model: ModelName, solver: str, recover: bool) -> Iterator[Run]:
    for indices in chosen:
        evaluator = DispatchEvaluator(cache, indices)
        if model == "sdp":
            yield certify(evaluator, solver, recovering=recover)
        else:
            yield solve_linear(evaluator, solver) if model == "linear" else solve_iterative(evaluator, solver)


def _chunk(study: Study, chosen: list[list[int]], model: ModelName, solver: str, recover: bool) -> list[Run]:
    return list(_runs(ModelCache(build_problem(study)), chosen, model, solver, recover))


def run_all(
    cache: ModelCache, model: ModelName, solver: str, recover: bool, jobs: int = 1, progress: Progress | None = None
) -> list[Run]:
    chosen, report = groups(cache.problem), progress or (lambda done, count: None)
    report(0, len(chosen))
    runs: list[Run] = []
    if jobs == 1 or len(chosen) == 1:
        for run in _runs(cache, chosen, model, solver, recover):
            runs.append(run)
            report(len(runs), len(chosen))
        return runs
    size, done = -(-len(chosen) // (jobs * _CHUNKS_PER_JOB)), 0
    with workers(min(jobs, len(chosen))) as pool:
        study = cache.problem.study
        futures = [
            pool.submit(_chunk, study, chosen[at : at + size], model, solver, recover)
            for at in range(0, len(chosen), size)
        ]
        for future in as_completed(futures):
            done += len(future.result())
            report(done, len(chosen))
    return [run for future in futures for run in future.result()]


def solve_result(
    problem: Problem, model: ModelName, runs: list[Run], setup_s: float = 0.0, **changes: Any
) -> SolveResult:
    study, fields = problem.study, horizon.answer(runs)
    steps = [step for run in runs for step in run.steps]
    if study.settings.horizon is not None:
        fields |= {
            "steps": steps,
            "peak_step": horizon.peak_step(steps) + 1,
            "energy_loss_kwh": horizon.energy_loss(steps, study.step_hours),
        }
    seconds = {key: sum(run.seconds.get(key, 0.0) for run in runs) for key in Timing.model_fields}
    fields |= header(study) | {
        "model": model,
        "summary": horizon.summary(runs, fields),
        "notes": list(dict.fromkeys([*problem.notes, *(note for run in runs for note in run.notes)])),
        "topology": topology(problem.grid.feeder),
        "solver": max(runs, key=lambda run: (run.status != "solved", run.solver.primal_residual or 0.0)).solver,
        "timing": Timing(**seconds | {"build_s": seconds["build_s"] + setup_s}),
    }
    result = SolveResult(**fields | changes)
    result._source = study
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
    study: Study, model: str, solver: str, recover: bool, jobs: int = 1, progress: Progress | None = None
) -> SolveResult:
    known = check_model(model)
    check_solver(solver)
    check_jobs(jobs)
    watch = Stopwatch()
    with watch("setup"):
        cache = ModelCache(build_problem(study))
    runs = run_all(cache, known, solver, recover, jobs, progress)
    names = study.settings.switches.sequence
    if not names:
        return solve_result(cache.problem, known, runs, watch.seconds["setup"])
    stages = [
        runs,
        *(run_all(ModelCache(build_problem(stage)), known, solver, recover) for stage in list(_stages(study))[1:]),
    ]
    return solve_result(
        cache.problem,
        known,
        runs,
        watch.seconds["setup"],
        closings=[Closing(name=name, **horizon.answer(stage)) for name, stage in zip(names, stages, strict=True)],
        status=horizon.worst_status([stage[0].status for stage in stages]),
        summary=" ".join(
            f'Before closing "{name}": {stage[0].summary}' for name, stage in zip(names, stages, strict=True)
        ),
    )
