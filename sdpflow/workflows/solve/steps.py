"""A study through one model: its steps, its sequence of closings, and the result."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from sdpflow.conic import memory
from sdpflow.conic.progress import heard_by
from sdpflow.errors import InputError
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.evaluation.describe import each_note_once
from sdpflow.evaluation.positions import configuration_of, settings_of
from sdpflow.formulations.branch_flow.network import sdp_network
from sdpflow.formulations.topologies.arcs import arcs_of
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.results.blocks import stacked
from sdpflow.results.provenance import header, topology
from sdpflow.results.records import Operation, Timing
from sdpflow.results.results import Closing, SolveResult
from sdpflow.runtime.highlights import Highlights
from sdpflow.runtime.parallel import Progress
from sdpflow.runtime.parts import Execution, in_memory
from sdpflow.runtime.stages import StageCounter
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem, build_problem, configured
from sdpflow.study.study import Study, Switches
from sdpflow.wording.collapse import describe_collapse
from sdpflow.wording.controls import with_frozen_controls, with_scope
from sdpflow.wording.remarks import Customer, remarks
from sdpflow.workflows.solve import horizon
from sdpflow.workflows.solve.certify import with_certificate
from sdpflow.workflows.solve.registry import ModelEntry
from sdpflow.workflows.solve.run import Run, RunSettings, joins_steps

logger = logging.getLogger(__name__)


def is_coupled(problem: Problem) -> bool:
    """Whether all the steps are solved in one run, as they are if they share a topology that is to be chosen."""
    return problem.study.steps == 1 or joins_steps(problem) or problem.study.settings.switches.choose is not None


def groups(problem: Problem) -> list[list[int]]:
    """The steps that must be solved together."""
    steps = range(problem.study.steps)
    return [list(steps)] if is_coupled(problem) else [[step] for step in steps]


def _run(cache: ProblemCache, indices: list[int], model: ModelEntry, settings: RunSettings) -> Run:
    steps = f"step {indices[0] + 1}" if len(indices) == 1 else f"{len(indices)} coupled steps"
    logger.info("Running %s on %s", model.title, steps)
    return model.run(Evaluator(cache, indices), settings)


def separate_runs(
    model: ModelEntry, settings: RunSettings, cache: ProblemCache, part: range, told: Callable[[int], None]
) -> list[Run]:
    """Run the model on each step of a part by itself."""
    runs = []
    for index in part:
        runs.append(_run(cache, [index], model, settings))
        told(len(runs))
    return runs


def memory_needed(cache: ProblemCache, model: ModelEntry) -> float:
    """In bytes, roughly, to solve all the steps as one program."""
    steps = cache.problem.study.steps
    work = (sdp_network(cache.flow).sizes.astype(float) ** 4).sum() if model.gives_bound else 0.0
    return memory.program_bytes(steps * len(cache.problem.grid.nodes), steps * work)


def _too_many_steps(study: Study, needs: str) -> InputError:
    joiner = "switches.choose" if study.settings.switches.choose else "storage, sizing, sharing or objective.operations"
    cause = f"{joiner} joins its {study.steps:,} steps into one program, which needs {needs}"
    return InputError(f"{study.name}: horizon: {cause}; use fewer horizon.steps, or a longer horizon.step_minutes")


def _coupled_run(cache: ProblemCache, model: ModelEntry, settings: RunSettings, report: Progress) -> Run:
    """Progress counts its stages and its iterations."""
    study = cache.problem.study
    if needs := memory.shortage(memory_needed(cache, model)):
        raise _too_many_steps(study, needs)
    counter = StageCounter(report)
    try:
        with heard_by(counter):
            run = _run(
                cache,
                list(range(study.steps)),
                model,
                replace(settings, progress=counter.solves, describe=counter.status),
            )
    except MemoryError:
        raise _too_many_steps(study, "more memory than there is") from None
    counter.finish()
    return run


def only_run(cache: ProblemCache, model: ModelEntry, settings: RunSettings, progress: Progress | None) -> Run:
    """With a single step, progress counts the solves of its proof."""
    report = progress or (lambda done, total: None)
    if cache.problem.study.steps > 1:
        return _coupled_run(cache, model, settings, report)
    most = 1

    def counted(done: int, total: int) -> None:
        nonlocal most
        most = total
        report(done, total)

    report(0, 1)
    run = _run(cache, [0], model, replace(settings, progress=counted, describe=getattr(progress, "describe", None)))
    report(most, most)
    return run


def run_all(
    cache: ProblemCache,
    model: ModelEntry,
    settings: RunSettings,
    jobs: int = 1,
    progress: Progress | None = None,
    scheduler: str | None = None,
) -> list[Run]:
    """One run for each group of steps, in order."""
    how = Execution(jobs, scheduler, progress=progress)
    if is_coupled(cache.problem):
        return [only_run(cache, model, replace(settings, jobs=jobs), progress)]
    return [run for runs in in_memory(cache, partial(separate_runs, model, settings), how) for run in runs]


def blocks_of(runs: list[Run]) -> list[dict[str, Any]]:
    """Return each step's raw blocks by line. A step with no solved relaxation has none."""
    return [step for run in runs for step in run.blocks or [{}] * len(run.steps)]


def _collapse_notes(problem: Problem, statuses: list[str]) -> list[str]:
    """If the first step that has no answer has no power flow either, say where the feeder gives way."""
    index = next((k for k, status in enumerate(statuses) if status != "solved"), None)
    if index is None:
        return []
    flow = PowerFlow(problem)
    state = flow.solve(problem.demand.step(index))
    return describe_collapse(flow, state, index, "With the devices idle, the power flow").notes


def solve_result(
    problem: Problem,
    model: ModelEntry,
    runs: list[Run],
    setup_s: float = 0.0,
    highlights: Highlights | None = None,
    customer: Customer | None = None,
    **changes: Any,
) -> SolveResult:
    """Sum the runs up. Given the horizon's `highlights` and worst `customer`, their steps need hold no details."""
    study = problem.study
    fields = horizon.answer(runs, study.settings, highlights)
    steps = [step for run in runs for step in run.steps]
    if study.settings.switches.choose:
        fields["switches"] = [switch.name for switch in arcs_of(problem).radial.switches]
        fields["open_before"] = settings_of(problem)["open"]
        chosen = configuration_of(problem, steps[0])
        problem = configured(problem, Configuration(opened=chosen.opened, closed=chosen.closed))
    if study.settings.horizon is not None:
        fields |= {
            "steps": steps,
            "peak_step": horizon.peak_step(steps) + 1,
            "energy_loss_kwh": horizon.energy_loss(steps, study.step_hours),
        }
    seconds = {key: sum(run.seconds.get(key, 0.0) for run in runs) for key in Timing.model_fields}
    notes = [*problem.notes, *(note for run in runs for note in run.notes)]
    before = [step.before or Operation() for step in steps]
    notes += remarks(problem, steps, before, customer)
    notes += _collapse_notes(problem, [step.status for step in steps])
    fields |= header(study) | {
        "model": model.name,
        "summary": horizon.summary(runs, fields, study.settings),
        "notes": each_note_once(notes),
        "topology": topology(problem.grid.feeder, problem.grid),
        "solver": max(runs, key=lambda run: (run.status != "solved", run.solver.primal_residual or 0.0)).solver,
        "timing": Timing(**seconds | {"build_s": seconds["build_s"] + setup_s}),
    }
    fields |= changes
    if model.proves:
        fields["summary"] = with_scope(fields["summary"], problem, fields["proof"])
    moving = horizon.would_move([*steps, *fields.get("closings", ())])
    result = SolveResult(**fields | {"summary": with_frozen_controls(fields["summary"], study, moving)})
    result._source = study
    blocks = blocks_of(runs)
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


def solve_steps(
    cache: ProblemCache, model: ModelEntry, settings: RunSettings, how: Execution, setup_s: float
) -> SolveResult:
    """Solve every step of a study, and every stage of its sequence of closings, in memory."""
    runs = run_all(cache, model, settings, how.jobs, how.progress, how.scheduler)
    result = _with_closings(cache, model, replace(settings, certificate=None), runs, setup_s)
    if settings.certificate is None:
        return result
    return with_certificate(cache.problem, result, runs, settings.certificate)


def _with_closings(
    cache: ProblemCache, model: ModelEntry, settings: RunSettings, runs: list[Run], setup_s: float
) -> SolveResult:
    """The result of the runs, with the later stages of any sequence of closings."""
    study = cache.problem.study
    names = study.settings.switches.sequence
    if not names or study.settings.switches.choose:
        return solve_result(cache.problem, model, runs, setup_s)
    stages = [
        runs,
        *(run_all(ProblemCache(build_problem(stage)), model, settings) for stage in list(_stages(study))[1:]),
    ]
    return solve_result(
        cache.problem,
        model,
        runs,
        setup_s,
        closings=[
            Closing(name=name, **horizon.answer(stage, study.settings))
            for name, stage in zip(names, stages, strict=True)
        ],
        status=horizon.worst_status([stage[0].status for stage in stages]),
        summary=" ".join(
            f'Before closing "{name}": {stage[0].summary}' for name, stage in zip(names, stages, strict=True)
        ),
    )
