"""A dispatch as OpenDSS scripts, so that anyone can check it without sdpflow."""

from collections.abc import Iterator, Sequence

from sdpflow.io.opendss.writer import opendss_script
from sdpflow.network.feeder import Feeder, Generator, Load
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND
from sdpflow.results.records import Injection
from sdpflow.results.results import SolveResult
from sdpflow.runtime.stored_steps import outlines
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study
from sdpflow.study.switching import find_line, with_switches

SCRIPT = "dispatch.dss"
_MOST_BUS_STEPS = 50_000
"""Beyond so many buses times steps, the scripts of a horizon would take minutes and hundreds of megabytes."""


def _as_generator(grid: Grid, device_phase: DevicePhase, row: Injection) -> Generator:
    start, end = (0 if node == GROUND else grid.terminals[node][1] for node in device_phase.nodes)
    kv_ln = grid.volts[max(device_phase.nodes)] / 1e3
    kv = kv_ln * 3**0.5 if len(device_phase.phase) == 2 else kv_ln
    name = f"{row.device}_{row.bus}_{row.phase}"
    return Generator(name=name, bus=row.bus, ports=((start, end),), kv=kv, kw=row.p_kw, kvar=row.q_kvar)


def dispatched_feeder(problem: Problem, step: int, dispatch: Sequence[Injection]) -> Feeder:
    """The feeder in one step, counted from 0, with a constant-power generator for each row of the dispatch."""
    grid = problem.grid
    demand = problem.demand
    elements = [
        element.model_copy(update={"kw": element.kw * p, "kvar": element.kvar * q, "shape": None})
        for element, (p, q) in zip(demand.elements, demand.factors[step].tolist(), strict=True)
    ]
    generators = [each.model_copy(update={"kva": None}) for each in elements if isinstance(each, Generator)]
    for device_phase, row in zip(demand.device_phases.rows, dispatch, strict=True):
        generators.append(_as_generator(grid, device_phase, row))
    loads = tuple(each for each in elements if isinstance(each, Load))
    return grid.feeder.model_copy(update={"loads": loads, "generators": tuple(generators), "shapes": ()})


def _numbered(stem: str, number: int, count: int) -> str:
    return f"dispatch/{stem}-{number:0{len(str(count))}}.dss"


def _step_scripts(result: SolveResult, problem: Problem) -> Iterator[tuple[str, str]]:
    for k, step in enumerate(outlines(result.steps, "dispatch")):
        if step.loss_kw is not None:
            feeder = dispatched_feeder(problem, k, step.dispatch)
            yield _numbered("step", k + 1, len(result.steps)), opendss_script(feeder)


def _closing_scripts(result: SolveResult, problem: Problem) -> Iterator[tuple[str, str]]:
    """Each has the earlier ties of the sequence closed."""
    study = problem.study
    for k, closing in enumerate(result.closings):
        if closing.voltages:
            closed = [find_line(study, earlier.name, "switches.sequence").name for earlier in result.closings[:k]]
            stage = build_problem(study, with_switches(problem.grid.feeder, (), closed))
            feeder = dispatched_feeder(stage, 0, closing.dispatch)
            yield _numbered("closing", k + 1, len(result.closings)), opendss_script(feeder)


def scripts(result: SolveResult, study: Study) -> tuple[dict[str, str], list[str]]:
    """The scripts by file name, and what the user should be told. Whatever has no power flow gets none."""
    problem = build_problem(study, stored=True)
    files = {}
    remarks = []
    if result.voltages:
        files[SCRIPT] = opendss_script(dispatched_feeder(problem, (result.peak_step or 1) - 1, result.dispatch))
    if len(result.steps) * len(study.feeder.buses) > _MOST_BUS_STEPS:
        remarks.append(
            f"The {len(result.steps):,} steps are too many for one OpenDSS script each; "
            f"{SCRIPT} holds step {result.peak_step}, which has the greatest loss."
        )
    else:
        files.update(_step_scripts(result, problem))
    files.update(_closing_scripts(result, problem))
    return files, remarks
