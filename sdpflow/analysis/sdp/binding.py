"""The limits that hold the relaxation back, with their prices."""

import numpy as np

from sdpflow.analysis.replay import DispatchEvaluator
from sdpflow.conic.solution import Solution
from sdpflow.models.sdp.model import SdpStep
from sdpflow.results.records import Binding

_BINDING = 1e-5
"""A multiplier below this times the objective is the solver's noise."""


def binding_limits(
    evaluator: DispatchEvaluator, step: SdpStep, solution: Solution, number: int | None
) -> list[Binding]:
    """The limits with a price, the dearest first. Rows hold squares and shares; prices are per unit of the limit."""
    problem, device_phases = evaluator.problem, evaluator.problem.demand.device_phases
    lower, upper = solution.multipliers(step.voltage_rows)
    labels = [problem.grid.monitored.labels[meter] for meter in problem.limited]
    devices = [
        (f"{row.device} at {row.bus}", row.phase)
        for row in map(device_phases.rows.__getitem__, device_phases.dispatched)
    ]
    families = [
        ("v_min", lower, 2 * problem.v_min, labels.__getitem__),
        ("v_max", upper, 2 * problem.v_max if np.isfinite(problem.v_max) else 0.0, labels.__getitem__),
        (
            "i_max",
            solution.multipliers(step.current_rows)[1],
            2 / problem.i_max,
            lambda i: problem.grid.conductor_label(problem.limited_conductors[i]),
        ),
        (
            "kva",
            solution.multipliers(step.devices.rating_rows)[1],
            1 / device_phases.rating[device_phases.dispatched],
            devices.__getitem__,
        ),
    ]
    found = []
    for limit, multipliers, unit, label in families:
        prices = multipliers * unit
        for i in np.flatnonzero(multipliers > _BINDING * max(abs(solution.objective), 1e-3)):
            element, phase = label(i)
            found.append(Binding(limit=limit, element=element, phase=phase, multiplier=prices[i], step=number))
    return sorted(found, key=lambda binding: -binding.multiplier)
