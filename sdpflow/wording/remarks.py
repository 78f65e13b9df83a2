"""Notes on what an answer does that its objective and its limits do not show."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sdpflow.network.feeder import node_name
from sdpflow.network.sparse import GROUND
from sdpflow.results.records import Operation
from sdpflow.study.problem import Problem
from sdpflow.study.voltage_limits import limits_at

_MUCH_CURTAILED = 0.01
"""Curtailment gets a remark above this share of what the curtailable generators have available."""
_WORSE = 1.01
"""An unbalance factor must grow by this factor to be worth a note."""
_LEAST_UNBALANCE = 1e-5
"""Below this an unbalance factor is the solver's noise."""


@dataclass(frozen=True)
class Customer:
    """The one whose voltage to neutral lies furthest outside limits that are measured to ground."""

    excess: float
    note: str


def _curtailment(problem: Problem, steps: Sequence[Operation]) -> Iterator[str]:
    """Remark on curtailment, if there is much of it."""
    demand = problem.demand
    curtailable = demand.device_phases.of("curtail")
    known = [k for k, step in enumerate(steps) if step.curtailed_kw is not None]
    if not len(curtailable) or not known:
        return
    available = demand.idle[known].real[:, curtailable].clip(min=0.0).sum() * problem.grid.base_kva
    curtailed = sum(steps[k].curtailed_kw or 0.0 for k in known)
    if available <= 0 or curtailed <= _MUCH_CURTAILED * available:
        return
    hours, unit = (problem.study.step_hours, "kWh") if problem.study.settings.horizon else (1.0, "kW")
    note = (
        f"The dispatch curtails {curtailed * hours:,.1f} of the {available * hours:,.1f} {unit} that the curtailable "
        f"generators have available ({100 * curtailed / available:.0f} %)."
    )
    if not {"curtailment", "energy_cost"} & problem.weights.keys():
        note += " The objective puts no price on that power; objective.curtailment does."
    yield note


def _worse_unbalance(problem: Problem, steps: Sequence[Operation], before: Sequence[Operation]) -> Iterator[str]:
    """Remark if the dispatch has made the negative-sequence unbalance worse."""
    if "voltage_unbalance" not in problem.weights:
        return
    known = [
        (old.worst_vuf, new.worst_vuf)
        for old, new in zip(before, steps, strict=True)
        if old.worst_vuf is not None and new.worst_vuf is not None
    ]
    if not known:
        return
    old, new = np.max(known, axis=0)
    if new > max(_WORSE * old, _LEAST_UNBALANCE):
        yield (
            f"The worst voltage unbalance factor rose from {100 * old:.3g} % to {100 * new:.3g} %. The term "
            "voltage_unbalance counts the zero sequence too; negative_sequence and limits.vuf_max go by the negative "
            "sequence alone."
        )


def _customer_ports(problem: Problem) -> list[tuple[str, str, str]]:
    """The bus, the phase and the neutral of each load or device that returns through a neutral."""
    grid = problem.grid
    found = []
    for ends in problem.demand.ports.tolist():
        for phase, neutral in (ends, ends[::-1]):
            if GROUND not in ends and grid.is_phase[phase] and grid.is_neutral[neutral]:
                bus, number = grid.terminals[phase]
                found.append((bus, node_name(number), node_name(grid.terminals[neutral][1])))
    return found


def _phasor(step: Operation, bus: str, node: str) -> complex:
    voltage = step.voltages[bus][node]
    return complex(voltage["pu"] * np.exp(1j * np.radians(voltage["deg"])))


def worst_customer(problem: Problem, steps: Sequence[Operation], first: int = 0) -> Customer | None:
    """Find the customer furthest outside the limits in consecutive steps, the first of which has the index `first`."""
    limits = problem.study.settings.limits
    if limits.reference == "neutral" or not (limits.v_min or limits.v_max or limits.voltage):
        return None
    customers = _customer_ports(problem)
    solved = [k for k, step in enumerate(steps) if step.voltages]
    if not customers or not solved:
        return None
    voltages = np.array(
        [
            [abs(_phasor(steps[k], bus, phase) - _phasor(steps[k], bus, neutral)) for bus, phase, neutral in customers]
            for k in solved
        ]
    )
    bases = {bus.name: bus.kv_ln for bus in problem.grid.feeder.buses}
    v_min, v_max = np.array([limits_at(limits, bases[bus], bus) for bus, _, _ in customers]).T
    excess = np.maximum(v_min - voltages, voltages - v_max)
    k, customer = np.unravel_index(excess.argmax(), excess.shape)
    if excess[k, customer] <= problem.options.limit_tolerance:
        return None
    bus, phase, _ = customers[customer]
    when = f" in step {first + solved[k] + 1}" if problem.study.settings.horizon else ""
    return Customer(
        float(excess[k, customer]),
        f'The voltage limits are to ground, but customers are connected to the neutral: at bus "{bus}" phase '
        f"{phase}{when} they see {voltages[k, customer]:.4f} pu, which is outside the limits. "
        'Set limits.reference = "neutral" to limit that voltage instead.',
    )


def remarks(
    problem: Problem,
    steps: Sequence[Operation],
    before: Sequence[Operation] | None = None,
    customer: Customer | None = None,
) -> list[str]:
    """Write the notes on an operating point for each of the study's steps. `before` has the same steps with no
    dispatch.

    The outlines of stored steps have no voltages, so their worst `customer` must be given.
    """
    customer = customer or worst_customer(problem, steps)
    return [
        *_curtailment(problem, steps),
        *_worse_unbalance(problem, steps, steps if before is None else before),
        *([customer.note] if customer else []),
    ]
