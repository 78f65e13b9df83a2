"""The records of each step of a checked relaxation."""

from collections import defaultdict
from typing import Any

import numpy as np

from sdpflow.evaluation.describe import Describer
from sdpflow.exactness.binding import binding_limits
from sdpflow.exactness.solution import SdpSolution, bounded_objectives
from sdpflow.exactness.verdict import Evidence
from sdpflow.results.records import Diagnosis, Operation, finite
from sdpflow.results.results import SolveStep


def _burnt_kw(raw: SdpSolution, k: int) -> dict[str, float]:
    """What each device with converter loss burns in its slack cones at step k."""
    problem = raw.evaluator.problem
    device_phases = problem.demand.device_phases
    burnt: dict[str, float] = defaultdict(float)
    for index in np.flatnonzero(device_phases.lossy):
        burnt[device_phases.rows[index].device] += raw.cone_slack_loss[k, index] * problem.grid.base_kva
    return dict(burnt)


def _diagnosis(raw: SdpSolution, k: int, replayed: dict[str, Any]) -> Diagnosis:
    """`replayed` holds the fields of the relaxation's own dispatch."""
    evaluator = raw.evaluator
    measure = raw.measures[k]
    inexact = [line for line in measure.lines if line.ratio > evaluator.problem.options.ratio_tolerance]
    number = evaluator.indices[k] + 1 if evaluator.problem.study.settings.horizon else None
    return Diagnosis(
        inexact_lines=[line.name for line in sorted(inexact, key=lambda line: -line.ratio)],
        fictitious_loss_kw=sum(line.fictitious_loss_kw for line in measure.lines),
        loss_cone_slack_kw=_burnt_kw(raw, k),
        loop_mismatch_deg=None if measure.loop_mismatch is None else np.degrees(measure.loop_mismatch),
        port_ratio=measure.port_ratio,
        binding=binding_limits(raw.relaxation.steps[k], raw.solution, number),
        replay=Operation(**replayed | {"voltages": {}, "loading": {}}),
        cause=raw.cause,
    )


def _relaxation_fields(raw: SdpSolution, describer: Describer, k: int, replayed: dict[str, Any]) -> dict[str, Any]:
    """The fields of a step that describe the raw solution."""
    step = raw.relaxation.steps[k]
    measure = raw.measures[k]
    predicted = raw.solution.objective if len(raw.measures) == 1 else step.cost.value(raw.solution.x)
    return {
        "max_ratio": measure.max_ratio,
        "lines": measure.lines,
        "predicted": describer.prediction(predicted, measure.monitored, measure.currents, raw.replay.states[k]),
        "diagnosis": _diagnosis(raw, k, replayed),
        "prices": describer.prices(step.prices(raw.solution.y)),
    }


def _unsolved_step(evidence: Evidence, describer: Describer, k: int) -> SolveStep:
    """A step with no answer. If the relaxation is infeasible, it has the nearest decision and what that breaks."""
    step = SolveStep(status=evidence.status, before=describer.before(k))
    if evidence.status != "infeasible" or not evidence.best.converged:
        return step
    nearest = Operation(**describer.operation(evidence.best, k) | {"voltages": {}, "loading": {}})
    breaches = {"violations": nearest.violations, "violation_count": nearest.violation_count}
    return step.model_copy(update={"nearest": nearest, **breaches})


def sdp_steps(evidence: Evidence) -> list[SolveStep]:
    """The bound of coupled steps belongs to them all, so each has a bound and a gap only if it stands alone."""
    raw = evidence.raw
    best = evidence.best
    describer = Describer(raw.evaluator)
    count = len(raw.evaluator.steps)
    if evidence.status != "solved":
        return [_unsolved_step(evidence, describer, k) for k in range(count)]
    has_bound = count == 1 and not evidence.is_partial
    steps = []
    for k, value in enumerate(bounded_objectives(raw.relaxation, best)):
        fields = describer.operation(best, k)
        if raw.solved:
            replayed = fields if best is raw.replay else describer.operation(raw.replay, k)
            fields = fields | _relaxation_fields(raw, describer, k, replayed)
        steps.append(
            SolveStep(
                **fields | {"objective": finite(value)},
                status="solved",
                dispatch_from=evidence.origin,
                true_objective=fields.get("objective"),
                verdict=evidence.verdict,
                lower_bound=evidence.lower_bound if has_bound else None,
                gap=finite(evidence.gap) if has_bound else None,
                before=describer.before(k),
                stored=describer.stored(best, k),
            )
        )
    return steps
