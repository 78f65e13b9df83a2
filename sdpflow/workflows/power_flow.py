"""The study with every controllable device idle, and the feeder's local controls settled."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sdpflow.errors import listing
from sdpflow.evaluation import Evaluator, ProblemCache, Replay
from sdpflow.evaluation.describe import Describer, note_on_bands
from sdpflow.evaluation.positions import OwnControls, configuration_of
from sdpflow.evaluation.violations import broken
from sdpflow.evaluation.voltage_bands import outside_their_bands
from sdpflow.formulations.linear.linearisation import flat_model
from sdpflow.formulations.operations import OPERATIONS, count_operations
from sdpflow.powerflow.controls import local_relays
from sdpflow.powerflow.flow import TOLERANCE
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.provenance import header, topology
from sdpflow.results.records import Operation, Prediction, finite
from sdpflow.results.results import FlowStep, PowerFlowResult
from sdpflow.runtime.long_horizon import Piece, Totals, is_stored, on_disk, totals_of
from sdpflow.runtime.parts import Execution, Work, in_memory
from sdpflow.study.controls import discrete_elements
from sdpflow.study.decision import Configuration
from sdpflow.study.device_phases import DevicePhases
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study
from sdpflow.wording.collapse import describe_collapse
from sdpflow.wording.controls import with_frozen_controls, with_hunting
from sdpflow.wording.remarks import remarks
from sdpflow.workflows.solve import horizon


def _awaiting_dispatch(device_phases: DevicePhases) -> np.ndarray:
    """Whether only a dispatch would change what each device phase's element does. Then the element runs as it is."""
    return np.isin(np.arange(len(device_phases)), device_phases.dispatched) & ~device_phases.restated.astype(bool)


def _without_curves(state: FlowSolution) -> np.ndarray:
    """A state's dispatch without what the volt-var curves gave, which a model works out for itself."""
    dispatch = state.dispatch.copy()
    dispatch[state.problem.demand.volt_var] = 0
    return dispatch


def _replayed(cache: ProblemCache, indices: Sequence[int], operations: int = 0) -> tuple[Evaluator, Replay]:
    """So many `operations` of the taps and capacitors lead into the first of the steps."""
    evaluator = Evaluator(cache, list(indices))
    if operations and OPERATIONS in cache.problem.weights:
        evaluator.steps[0] = replace(evaluator.steps[0], operations=operations)
        cache.latest_idle.clear()  # it was judged without them
    return evaluator, evaluator.left_alone(_awaiting_dispatch(cache.problem.demand.device_phases))


def _flow(cache: ProblemCache, index: int) -> FlowSolution:
    return _replayed(cache, [index])[1].states[0]


def _described(evaluator: Evaluator, replay: Replay) -> list[FlowStep]:
    describer = Describer(evaluator)
    return [
        FlowStep(status="solved" if state.converged else "failed", **describer.operation(replay, k))
        for k, state in enumerate(replay.states)
    ]


def _facts(problem: Problem, states: list[FlowSolution]) -> dict[str, Any]:
    """Return what the result needs of some steps beyond their records."""
    return {
        "iterations": int(max(state.iterations for state in states)),
        "mismatch": finite(np.max([state.mismatch for state in states])),
        "outside": outside_their_bands(states),
    }


def _piece(cache: ProblemCache, part: range, told: Callable[[int], None]) -> Piece:
    """Solve some steps in which no control acts."""
    evaluator, replay = _replayed(cache, part)
    piece = Piece(_described(evaluator, replay), [_facts(cache.problem, replay.states)])
    told(len(part))
    return piece


def _settled_piece(controls: OwnControls, cache: ProblemCache, part: range, told: Callable[[int], None]) -> Piece:
    """Solve some steps, in each of which the local controls settle from where the step before left them."""
    steps = []
    states = []
    hunting = []
    for index in part:
        settled = controls.settled(index)
        before, now = Configuration(controls.before_latest), Configuration(settled.positions)
        operations = count_operations(cache.problem, [index - 1, index], [before, now])[1]
        evaluator, replay = _replayed(cache.configured(now), [index], operations)
        steps += _described(evaluator, replay)
        states.append(replace(settled.state, problem=cache.problem))  # so that its own grid can be freed
        hunting += [(index + 1, f"{element.kind}.{element.name}") for element in settled.hunting]
        told(len(steps))
    return Piece(steps, [_facts(cache.problem, states) | {"hunting": hunting}])


def _all_steps(cache: ProblemCache, how: Execution) -> tuple[Sequence[FlowStep], list[FlowStep], Totals]:
    """The steps, their outlines and their totals."""
    work: Work = _piece
    if local_relays(cache.problem):  # each step waits for the one before, so there is nothing to share out
        work = partial(_settled_piece, OwnControls(cache, _flow))
        how = replace(how, jobs=1, scheduler=None)
    if is_stored(cache.problem, how):
        return on_disk(cache, work, FlowStep, "pf", how)
    pieces = in_memory(cache, work, how)
    whole = Piece([step for piece in pieces for step in piece.steps], [piece.facts[0] for piece in pieces])
    return whole.steps, whole.steps, totals_of(cache.problem, whole, 0)


def _summary(study: Study, steps: list[FlowStep], fields: dict[str, Any]) -> str:
    """Word the headline of a power flow."""
    failed = [str(k + 1) for k, step in enumerate(steps) if step.status == "failed"]
    if failed:
        where = f" in step {', '.join(failed[:10])}" if study.settings.horizon else ""
        summary = f"Failed: the power flow did not converge to {TOLERANCE:g} pu{where}."
        return f"{summary} The load is probably more than the feeder can carry."
    summary = f"The power flow converged. Loss is {fields['loss_kw']:.6g} kW{' on average' * (len(steps) > 1)}"
    summary += f", and voltages lie between {fields['v_min_pu']:.4f} and {fields['v_max_pu']:.4f} pu."
    return summary if fields["feasible"] else f"{summary} It {broken(fields['violations'][0])}."


def _linear_prediction(cache: ProblemCache, index: int, step: Operation) -> Prediction:
    """The linear power flow of one step, at the positions that the step has."""
    evaluator, replay = _replayed(cache.configured(configuration_of(cache.problem, step)), [index])
    state = replay.states[0]
    model = flat_model(evaluator.cache.flow)
    y = model.power_flow(evaluator.steps[0], _without_curves(state))
    return Describer(evaluator).prediction(None, model.monitored(y), model.reference.I + model.dI @ y, state)


def _note_on_decisions(study: Study) -> list[str]:
    names = [element.name for element in discrete_elements(study) if element.mode == "remote"]
    return [f'A power flow makes no decisions, so these "remote" ones stay put: {listing(names)}.'] if names else []


def _notes(problem: Problem, steps: list[FlowStep], totals: Totals) -> list[str]:
    outside = {name for facts in totals.facts for name in facts["outside"]}
    in_order = [element.name for element in problem.demand.elements if element.name in outside]
    notes = problem.notes + _note_on_decisions(problem.study) + note_on_bands(list(dict.fromkeys(in_order)))
    return notes + remarks(problem, steps, None, totals.customer)


def power_flow(study: Study, how: Execution | None = None, *, linear: bool = False) -> PowerFlowResult:
    """Run the AC power flow in each of a study's steps, with its devices idle."""
    how = how or Execution()
    cache = ProblemCache(build_problem(study, stored=how.plans_for_length))
    steps, outlines, totals = _all_steps(cache, how)
    highlights = totals.highlights
    fields = horizon.combined(outlines, highlights.peak, highlights.violations)
    status = horizon.worst_status([step.status for step in outlines])
    summary = _summary(study, outlines, fields)
    notes = _notes(cache.problem, outlines, totals)
    if status == "failed":
        index = [step.status for step in outlines].index("failed")
        collapse = describe_collapse(cache.flow, _flow(cache, index), index)
        summary = f"{summary} {collapse.headline}".rstrip()
        notes[:0] = collapse.notes
    if linear:
        fields["predicted"] = predicted = _linear_prediction(cache, highlights.peak_index, highlights.peak)
        if status == "solved":
            errors = f"{predicted.magnitude_error_pu:.2g} pu and {predicted.angle_error_deg:.2g}°"
            summary += f" The linear power flow is within {errors} of it."
    if study.settings.horizon is not None:
        fields["peak_step"] = highlights.peak_index + 1
        fields["energy_loss_kwh"] = horizon.energy_loss(outlines, study.step_hours)
    hunting = [each for facts in totals.facts for each in facts.get("hunting", ())]
    summary = with_hunting(summary, hunting, in_steps=study.settings.horizon is not None)
    summary = with_frozen_controls(summary, study, fields["would_move"])
    mismatches = [facts["mismatch"] for facts in totals.facts]
    result = PowerFlowResult(
        **header(study) | fields,
        status=status,
        summary=summary,
        notes=notes,
        topology=topology(cache.problem.grid.feeder, cache.problem.grid),
        iterations=max(facts["iterations"] for facts in totals.facts),
        mismatch_pu=None if None in mismatches else max(mismatches),
    )
    result._source = study
    return result if study.settings.horizon is None else result.model_copy(update={"steps": steps})
