"""A dispatch as OpenDSS scripts, so that anyone can check it without sdpflow."""

import json
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from sdpflow.errors import InputError
from sdpflow.evaluation.positions import configuration_of
from sdpflow.io.opendss.inventory import Inventory, read_inventory
from sdpflow.io.opendss.writer import opendss_script
from sdpflow.io.study_file import script_path
from sdpflow.network.feeder import Feeder, Generator, Load, Source
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND
from sdpflow.report.changes_script import Changes, on_own_curves
from sdpflow.results.evaluation import EvaluateResult
from sdpflow.results.records import Injection, Operation
from sdpflow.results.results import PowerFlowResult, SolveResult
from sdpflow.runtime.stored_steps import outlines
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.problem import Problem, build_problem, configured
from sdpflow.study.study import Study

Operated = PowerFlowResult | SolveResult | EvaluateResult
Writer = Callable[[Problem, int, Operation], str]
"""It makes a script from a study's own problem, a step counted from 0, and the operating point there."""

_MOST_BUS_STEPS = 50_000
"""Beyond so many buses times steps, the scripts of a horizon would take minutes and hundreds of megabytes."""


def _as_generator(grid: Grid, device_phase: DevicePhase, row: Injection) -> Generator:
    start, end = (0 if node == GROUND else grid.terminals[node][1] for node in device_phase.nodes)
    kv_ln = grid.volts[max(device_phase.nodes)] / 1e3
    kv = kv_ln * 3**0.5 if len(device_phase.phase) == 2 else kv_ln
    name = f"{row.device}_{row.bus}_{row.phase}"
    return Generator(name=name, bus=row.bus, ports=((start, end),), kv=kv, kw=row.p_kw, kvar=row.q_kvar)


def _sources(problem: Problem, step: int) -> tuple[Source, ...]:
    """The sources at their voltages in one step."""
    grid, emf = problem.grid, problem.demand.emf
    ratios = np.ones(len(grid.emf)) if emf is None else np.abs(emf[step] / grid.emf)
    firsts = accumulate((len(source.nodes) for source in grid.feeder.sources), initial=0)
    return tuple(
        source.model_copy(update={"kv_ln": source.kv_ln * float(ratios[first])})
        for source, first in zip(grid.feeder.sources, firsts, strict=False)
    )


def dispatched_feeder(
    problem: Problem, step: int, dispatch: Sequence[Injection], without: Collection[str] = ()
) -> Feeder:
    """The feeder in one step, counted from 0, with a constant-power generator for each row of the dispatch.

    The rows of the devices `without` are left out.
    """
    grid = problem.grid
    demand = problem.demand
    elements = [
        element.model_copy(update={"kw": element.kw * p, "kvar": element.kvar * q, "shape": None})
        for element, (p, q) in zip(demand.elements, demand.factors[step].tolist(), strict=True)
    ]
    generators = [each.model_copy(update={"kva": None}) for each in elements if isinstance(each, Generator)]
    for device_phase, row in zip(demand.device_phases.rows, dispatch, strict=True):
        if row.device not in without:
            generators.append(_as_generator(grid, device_phase, row))
    loads = tuple(each for each in elements if isinstance(each, Load))
    parts = {"sources": _sources(problem, step), "loads": loads, "generators": tuple(generators), "shapes": ()}
    return grid.feeder.model_copy(update=parts)


def problem_at(problem: Problem, point: Operation) -> Problem:
    """A study's own problem, with the taps, the capacitors and the open lines of one of its operating points."""
    return configured(problem, configuration_of(problem, point))


def _whole_script(problem: Problem, step: int, point: Operation) -> str:
    return opendss_script(dispatched_feeder(problem_at(problem, point), step, point.dispatch))


def _changes_script(inventory: Inventory, problem: Problem, step: int, point: Operation) -> str:
    problem = problem_at(problem, point)
    on_curves = on_own_curves(problem, step)
    return Changes(inventory, problem, step, dispatched_feeder(problem, step, point.dispatch, on_curves)).script(
        on_curves
    )


def _size_comments(point: Operation) -> str:
    """A script holds only powers, so the ratings that were chosen head it as comments."""
    return "".join(
        f"! {json.dumps(size.device)} is sized at {size.kva:.7g} kVA a phase"
        + ("\n" if size.kwh is None else f" and {size.kwh:.7g} kWh\n")
        for size in point.sizes
    )


def _points(result: Operated, *, each_step: bool) -> Iterator[tuple[str, int, Operation]]:
    """Yield the end of the file's name, the step from 0 and the record of each operating point with a power flow."""

    def numbered(stem: str, number: int, count: int) -> str:
        return f"/{stem}-{number:0{len(str(count))}}.dss"

    if result.voltages:
        yield ".dss", (result.peak_step or 1) - 1, result
    for k, step in enumerate(outlines(result.steps, "dispatch") if each_step else ()):
        if step.loss_kw is not None:
            yield numbered("step", k + 1, len(result.steps)), k, step
    closings = getattr(result, "closings", ())
    for k, closing in enumerate(closings):
        if closing.voltages:
            yield numbered("closing", k + 1, len(closings)), 0, closing


def _writers(result: Operated, study: Study) -> Iterator[tuple[str, Callable[[], Writer]]]:
    """The stem of each kind of script that the result gets, and what prepares its writer."""

    def for_changes() -> Writer:
        from sdpflow.io.opendss.reader import ask_engine  # loading the script reader takes a while

        assert master is not None
        return partial(_changes_script, ask_engine(master, read_inventory))

    if isinstance(result, SolveResult):
        yield "dispatch", lambda: _whole_script
    if (master := script_path(study.settings, study.folder)) is not None:
        yield "changes", for_changes


def scripts(result: Operated, study: Study) -> tuple[dict[str, str], list[str]]:
    """The scripts by file name, and what the user should be told. Whatever has no power flow gets none."""
    problem = build_problem(study, stored=True)
    each_step = len(result.steps) * len(study.feeder.buses) <= _MOST_BUS_STEPS
    points = list(_points(result, each_step=each_step))
    files: dict[str, str] = {}
    remarks = []
    for stem, prepare in _writers(result, study) if points else ():
        try:
            write = prepare()
            files |= {
                stem + ending: _size_comments(point) + write(problem, step, point) for ending, step, point in points
            }
        except InputError as error:
            remarks.append(f"There is no {'OpenDSS script' if stem == 'dispatch' else 'changes.dss'}: {error}")
    if files and not each_step:
        remarks.append(
            f"The {len(result.steps):,} steps are too many for one OpenDSS script each; {' and '.join(files)} "
            f"{'holds' if len(files) == 1 else 'hold'} step {result.peak_step}, which has the greatest loss."
        )
    return files, remarks
