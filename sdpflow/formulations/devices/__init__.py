"""The devices' constraints, realisation and checks, the same for every model.

`converters.py` has what all converters share, and `kinds.py` what each kind of device adds to that.
"""

from collections.abc import Iterator

import numpy as np

from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check
from sdpflow.formulations.device_variables import Devices
from sdpflow.formulations.devices.converters import add_converters, check_converters, drain
from sdpflow.formulations.devices.equal_powers import add_balance, balanced, check_balance
from sdpflow.formulations.devices.kinds import Kind, Storage, kinds
from sdpflow.study.device_phases import DevicePhases
from sdpflow.study.problem import Problem

__all__ = ["Devices", "add_devices", "add_storage", "check_devices", "couples_steps", "realise", "stored_energy"]


def add_devices(
    program: Program,
    device_phases: DevicePhases,
    idle: np.ndarray,
    polygon_sides: int | None = None,
    loss_direction: np.ndarray | None = None,
) -> Devices:
    """Add one step's device variables, with Li's (1)-(7) and (20)-(22).

    `idle` is the step's idle dispatch. See `add_converters` for the other two arguments.
    """
    devices, shares = add_converters(program, device_phases, idle, polygon_sides, loss_direction)
    for kind in kinds(device_phases):
        places = np.flatnonzero(np.isin(device_phases.dispatched, kind.index))
        if len(places):
            kind.constrain(program, shares[places], idle[kind.index])
    add_balance(program, device_phases, shares, idle)
    return devices


def add_storage(program: Program, problem: Problem, steps: list[Devices]) -> None:
    """Add the constraints that join the steps of a horizon: Li's (34)-(36)."""
    for kind in kinds(problem.demand.device_phases):
        kind.couple(program, steps, problem.study.step_hours)


def couples_steps(device_phases: DevicePhases) -> bool:
    """Whether any device joins the steps of a horizon, so that they must be solved and replayed together."""
    return any(type(kind).couple is not Kind.couple for kind in kinds(device_phases))


def realise(device_phases: DevicePhases, idle: np.ndarray, power: np.ndarray, apparent: np.ndarray) -> np.ndarray:
    """The dispatch that real converters can follow, from a solver's plan for one step.

    A plan may lie outside a limit by the solver's tolerance, and may lose more than a real converter does, since the
    loss equations are relaxed. The dispatch is within the ratings, and loses exactly what the converters lose.
    """
    power = balanced(device_phases, power)
    apparent = balanced(device_phases, apparent)
    p = np.clip(power.real, device_phases.p_min, device_phases.p_max)
    planned = p + 1j * np.clip(power.imag, device_phases.q_min, device_phases.q_max)
    drained = drain(power.real, apparent, device_phases.loss)
    dispatch = idle.copy()
    for kind in kinds(device_phases):
        index = kind.index
        dispatch[index] = kind.realise(planned[index], drained[index], idle[index])
    return dispatch


def check_devices(problem: Problem, idle: np.ndarray, dispatch: np.ndarray) -> Iterator[Check]:
    """Hold any dispatch against the devices' own limits. Both arrays are (steps, device phases)."""
    device_phases = problem.demand.device_phases
    base_kva = problem.grid.base_kva
    yield from check_converters(device_phases, dispatch, base_kva)
    yield from (check.in_unit(base_kva) for check in check_balance(device_phases, dispatch))
    for kind in kinds(device_phases):
        for check in kind.check(dispatch[:, kind.index], idle[:, kind.index], problem.study.step_hours):
            yield check.in_unit(base_kva)


def stored_energy(problem: Problem, dispatch: np.ndarray) -> np.ndarray:
    """The energy in each device phase at the end of each step. Phases on one link hold equal shares of it."""
    device_phases = problem.demand.device_phases
    storage = Storage(device_phases, device_phases.of("ess"))
    energy = storage.energy(dispatch[:, storage.index], problem.study.step_hours)
    stored = np.zeros(dispatch.shape)
    stored[:, storage.index] = (energy / np.bincount(storage.link))[:, storage.link]
    return stored
