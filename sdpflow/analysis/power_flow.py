"""The study with every controllable device idle."""

import numpy as np

from sdpflow.acflow.flow import TOLERANCE
from sdpflow.acflow.solution import FlowSolution
from sdpflow.analysis import horizon
from sdpflow.analysis.describe import Describer, band_note
from sdpflow.analysis.remarks import remarks
from sdpflow.analysis.replay import DispatchEvaluator, ModelCache
from sdpflow.analysis.run import finite
from sdpflow.analysis.sdp.sentences import fault
from sdpflow.network.device_phases import DevicePhases
from sdpflow.network.problem import build_problem
from sdpflow.network.study import Study
from sdpflow.results.provenance import header, topology
from sdpflow.results.results import FlowStep, PowerFlowResult


def _awaiting_dispatch(device_phases: DevicePhases) -> np.ndarray:
    """Whether only a dispatch would change what each device phase's element does. Then the element runs as it is."""
    return np.isin(np.arange(len(device_phases)), device_phases.dispatched) & ~device_phases.restated.astype(bool)


def _without_curves(state: FlowSolution) -> np.ndarray:
    """Its dispatch without what the volt-var curves gave, which a model works out for itself."""
    dispatch = state.dispatch.copy()
    dispatch[state.problem.demand.volt_var] = 0
    return dispatch


def power_flow(study: Study, *, linear: bool = False) -> PowerFlowResult:
    problem = build_problem(study)
    evaluator = DispatchEvaluator(ModelCache(problem), list(range(study.steps)))
    replay = evaluator.left_alone(_awaiting_dispatch(problem.demand.device_phases))
    describer = Describer(evaluator)
    steps = [
        FlowStep(status="solved" if state.converged else "failed", **describer.operation(replay, k))
        for k, state in enumerate(replay.states)
    ]
    fields, peak = horizon.over_steps(steps), horizon.peak_step(steps)
    mismatch = finite(max(state.mismatch for state in replay.states))
    if replay.converged:
        summary = f"The power flow converged. Loss is {fields['loss_kw']:.6g} kW{' on average' * (len(steps) > 1)}"
        summary += f", and voltages lie between {fields['v_min_pu']:.4f} and {fields['v_max_pu']:.4f} pu."
        summary += "" if replay.feasible else f" It {fault(replay)}."
    else:
        failed = [str(k + 1) for k, step in enumerate(steps) if step.status == "failed"]
        where = f" in step {', '.join(failed[:10])}" if study.settings.horizon else ""
        summary = f"Failed: the power flow did not converge to {TOLERANCE:g} pu{where}."
        summary += " The load is probably more than the feeder can carry."
    if linear:
        model, step = evaluator.caches[peak].flat_model, evaluator.steps[peak]
        y = model.power_flow(step, _without_curves(replay.states[peak]))
        fields["predicted"] = predicted = describer.prediction(
            None, model.monitored(y), model.reference.I + model.dI @ y, replay.states[peak]
        )
        if replay.converged:
            magnitude, angle = predicted.magnitude_error_pu, predicted.angle_error_deg
            summary += f" The linear power flow is within {magnitude:.2g} pu and {angle:.2g}° of it."
    if study.settings.horizon is not None:
        fields |= {
            "steps": steps,
            "peak_step": peak + 1,
            "energy_loss_kwh": horizon.energy_loss(steps, study.step_hours),
        }
    result = PowerFlowResult(
        **header(study) | fields,
        status="solved" if replay.converged else "failed",
        summary=summary,
        notes=problem.notes + band_note(problem, replay.states) + remarks(problem, steps),
        topology=topology(problem.grid.feeder),
        iterations=max(state.iterations for state in replay.states),
        mismatch_pu=mismatch,
    )
    result._source = study
    return result
