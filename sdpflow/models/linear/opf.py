"""The optimal power flow on a linearisation: Sankur et al.'s (37), and each iteration of Brady and von Meier."""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.models import objective
from sdpflow.models.devices import Devices, add_devices, add_storage
from sdpflow.models.limits import add_limits
from sdpflow.models.linear.linearisation import Linearisation
from sdpflow.models.linear.phasors import PhasorView
from sdpflow.models.view import Context
from sdpflow.network.demand import Step


@dataclass(frozen=True)
class LinearStep:
    y: Affine
    devices: Devices
    cost: Cost


@dataclass(frozen=True)
class LinearModel:
    program: Program
    steps: list[LinearStep]
    cost: Cost


def _add_step(
    program: Program,
    flat: np.ndarray,
    model: Linearisation,
    step: Step,
    segment: np.ndarray,
    loss_direction: np.ndarray,
) -> LinearStep:
    problem, reference = model.net.problem, model.reference
    demand, grid = problem.demand, problem.grid
    y = program.free(model.size)
    devices = add_devices(program, demand.device_phases, step.idle, problem.options.polygon_sides, loss_direction)
    program.equal(y.mapped(model.voltage_law))  # (29), (30)
    power, slope = model.port_law(step, segment)
    drawn = y.mapped(model.port_change) * slope + power - devices.power.mapped(demand.to_ports)  # (27)
    source, balance = (y.mapped(model.balance) + model.offset + drawn.mapped(model.share)).split(model.sources)
    program.equal(balance)  # (28)

    phases = len(reference.head_current)
    head = (source * (1 / grid.emf)).conj().split(phases)[0] + reference.head_current
    around = reference.head_current
    if "current_spread" in problem.weights and not reference.iterations:  # a flat profile has no current to square
        around = (model.dI @ model.power_flow(step, step.idle))[:phases]
    view = PhasorView(reference, y.mapped(model.dV), y.mapped(model.dI), head, around)
    add_limits(program, problem, view)
    context = Context(problem, step, flat, view, devices.power, devices.apparent)
    return LinearStep(y, devices, objective.weighted(problem, objective.terms(context)))


def linear_model(
    models: list[Linearisation],
    flat: np.ndarray,
    steps: list[Step],
    segments: list[np.ndarray],
    loss_direction: np.ndarray,
) -> LinearModel:
    """One linearisation, one choice of volt-var pieces and one row of loss directions for each step."""
    program = Program()
    built = [_add_step(program, flat, *each) for each in zip(models, steps, segments, loss_direction, strict=True)]
    add_storage(program, models[0].net.problem, [step.devices for step in built])
    return LinearModel(program, built, Cost.total([step.cost for step in built]))
