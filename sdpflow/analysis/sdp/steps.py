"""The records of each step of a checked relaxation."""

import numpy as np

from sdpflow.analysis.describe import Describer
from sdpflow.analysis.run import finite
from sdpflow.analysis.sdp.binding import binding_limits
from sdpflow.analysis.sdp.solution import bounded_objectives
from sdpflow.analysis.sdp.verdict import Evidence
from sdpflow.results.records import Diagnosis, Operation
from sdpflow.results.results import SolveStep


def sdp_steps(evidence: Evidence) -> list[SolveStep]:
    raw, best, evaluator, verdict = evidence.raw, evidence.best, evidence.raw.evaluator, evidence.verdict
    problem, describer, alone = evaluator.problem, Describer(evaluator), len(evaluator.steps) == 1
    device_phases, steps = problem.demand.device_phases, []
    values = bounded_objectives(raw.relaxation, best)
    for k, (step, measure) in enumerate(zip(raw.relaxation.steps, raw.measures, strict=True)):
        cone_slack_loss: dict[str, float] = {}
        for c in np.flatnonzero(device_phases.loss > 0):
            cone_slack_loss[device_phases.rows[c].device] = (
                cone_slack_loss.get(device_phases.rows[c].device, 0.0)
                + raw.cone_slack_loss[k, c] * problem.grid.base_kva
            )
        fields = describer.operation(best, k)
        number = evaluator.indices[k] + 1 if problem.study.settings.horizon else None
        inexact = sorted(
            (line for line in measure.lines if line.ratio > problem.options.ratio_tolerance),
            key=lambda line: -line.ratio,
        )
        diagnosis = Diagnosis(
            inexact_lines=[line.name for line in inexact],
            fictitious_loss_kw=sum(line.fictitious_loss_kw for line in measure.lines),
            loss_cone_slack_kw=cone_slack_loss,
            loop_mismatch_deg=None if measure.loop_mismatch is None else np.degrees(measure.loop_mismatch),
            port_ratio=measure.port_ratio,
            binding=binding_limits(evaluator, step, raw.solution, number),
            replay=Operation(
                **(fields if best is raw.replay else describer.operation(raw.replay, k)) | {"voltages": {}}
            ),
        )
        predicted = raw.solution.objective if alone else step.cost.value(raw.solution.x)
        steps.append(
            SolveStep(
                **fields | {"objective": finite(values[k])},
                status="solved",
                dispatch_from=evidence.origin,
                true_objective=fields.get("objective"),
                verdict=verdict,
                lower_bound=finite(evidence.bound) if alone else None,
                gap=finite(evidence.gap_of(evidence.value)) if alone else None,
                max_ratio=measure.max_ratio,
                lines=measure.lines,
                before=describer.before(k),
                predicted=describer.prediction(predicted, measure.monitored, measure.currents, raw.replay.states[k]),
                diagnosis=diagnosis,
                prices=describer.prices(step.prices(raw.solution.y)),
                stored=describer.stored(best, k),
            )
        )
    return steps
