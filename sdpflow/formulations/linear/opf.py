"""The optimal power flow on a linearisation: Sankur et al.'s (37), and each iteration of Brady and von Meier."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.formulations import objective
from sdpflow.formulations.devices import Devices, add_devices, add_storage
from sdpflow.formulations.limits import add_limits
from sdpflow.formulations.linear.linearisation import Linearisation
from sdpflow.formulations.linear.phasors import PhasorView
from sdpflow.formulations.view import Context
from sdpflow.study.demand import Step


@dataclass(frozen=True)
class LinearStep:
    """One step's part of the program: the changes y from the reference, the devices' variables, and the cost."""

    y: Affine
    devices: Devices
    view: PhasorView
    cost: Cost


@dataclass(frozen=True)
class LinearModel:
    """The linear optimal power flow over a run of steps."""

    program: Program
    steps: list[LinearStep]
    cost: Cost


def _add_power_flow(
    program: Program, model: Linearisation, y: Affine, devices: Devices, step: Step, segment: np.ndarray
) -> Affine:
    """Add Sankur's (27)-(30), and return the change in the power that each ideal source voltage delivers."""
    program.equal(y.mapped(model.voltage_law))  # (29), (30)
    power, slope = model.port_law(step, segment)
    loads = y.mapped(model.port_change) * slope + power  # (27)
    drawn = loads - devices.power.mapped(model.net.problem.demand.to_ports)
    source_power, balance = (y.mapped(model.balance) + model.offset + drawn.mapped(model.share)).split(model.sources)
    program.equal(balance)  # (28)
    return source_power


def _view(model: Linearisation, y: Affine, source_power: Affine, step: Step) -> PhasorView:
    """Express the voltages and currents in y, for the limits and the objective's terms."""
    problem = model.net.problem
    reference = model.reference
    source_currents = (source_power * (1 / problem.grid.emf)).conj() + reference.I[: model.sources]
    typical_head = reference.head_current
    if "current_spread" in problem.weights and not reference.iterations:  # a flat profile has no current to square
        typical_head = (model.dI @ model.power_flow(step, step.idle))[: len(typical_head)]
    return PhasorView(reference, y.mapped(model.dV), y.mapped(model.dI), source_currents, typical_head, lossless=True)


def add_step(
    program: Program,
    flat: np.ndarray,
    model: Linearisation,
    step: Step,
    segment: np.ndarray,
    touching: np.ndarray,
    moved: Callable[[PhasorView], PhasorView] = lambda view: view,
) -> LinearStep:
    """Add one step's devices, power flow and limits to the program. `moved` adds what the taps and capacitors do."""
    problem = model.net.problem
    y = program.free(model.size)
    sides = problem.options.polygon_sides
    devices = add_devices(program, problem.demand.device_phases, step.idle, sides, touching)
    source_power = _add_power_flow(program, model, y, devices, step, segment)
    view = moved(_view(model, y, source_power, step))
    add_limits(program, problem, view)
    terms = objective.terms(Context(problem, step, flat, view, devices))
    return LinearStep(y, devices, view, objective.weighted(problem, terms))


def linear_model(
    models: list[Linearisation],
    flat: np.ndarray,
    steps: list[Step],
    segments: list[np.ndarray],
    touching: np.ndarray,
) -> LinearModel:
    """Build the program. Each step has its own linearisation, pieces of volt-var curves, and points at which its losses
    touch."""
    program = Program()
    built = [add_step(program, flat, *each) for each in zip(models, steps, segments, touching, strict=True)]
    add_storage(program, models[0].net.problem, [step.devices for step in built])
    return LinearModel(program, built, Cost.total([step.cost for step in built]))
