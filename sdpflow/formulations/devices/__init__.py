"""The devices' constraints, realisation and checks, the same for every model.

`converters.py` has what all converters share, and `kinds.py` and `links.py` what each kind of device adds to that.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check
from sdpflow.formulations.device_variables import Devices
from sdpflow.formulations.devices.converters import add_converters, check_converters
from sdpflow.formulations.devices.equal_powers import (
    add_balance,
    add_sharing,
    check_equal_powers,
    phase_means,
    step_means,
)
from sdpflow.formulations.devices.kind import Kind
from sdpflow.formulations.devices.kinds import kinds
from sdpflow.formulations.devices.links import Storage
from sdpflow.formulations.devices.sizes import join_sizes
from sdpflow.study.device_phases import DevicePhases
from sdpflow.study.problem import Problem

__all__ = [
    "Devices",
    "Plan",
    "add_devices",
    "add_storage",
    "check_devices",
    "completed_sizes",
    "couples_steps",
    "realise",
    "stored_energy",
]

_NOT_BUILT = 1e-6
"""A planned rating below this, in per unit, is the solver's noise about 0."""


def add_devices(
    program: Program,
    device_phases: DevicePhases,
    idle: np.ndarray,
    polygon_sides: int | None = None,
    touching: np.ndarray | None = None,
) -> Devices:
    """Add one step's device variables, with Li's (1)-(7) and (20)-(22).

    `idle` is the step's idle dispatch. See `add_converters` for the other two arguments.
    """
    devices, shares = add_converters(program, device_phases, idle, polygon_sides, touching)
    for kind in kinds(device_phases):
        places = np.flatnonzero(np.isin(device_phases.dispatched, kind.index))
        if len(places):
            kind.constrain(program, shares[places], idle[kind.index])
    add_balance(program, device_phases, devices)
    return devices


def add_storage(program: Program, problem: Problem, steps: list[Devices]) -> slice:
    """Add the constraints that join the steps of a horizon: the sizes, the shared settings, and Li's (34)-(36).

    Returns their rows. `optimize/coupling.py` prices them, so all are equations, and their own variables lie in 0..1.
    """
    first = program.row_count
    device_phases = problem.demand.device_phases
    join_sizes(program, steps)
    add_sharing(program, device_phases, steps)
    for kind in kinds(device_phases):
        kind.couple(program, steps, problem.study.step_hours)
    return program.link(slice(first, program.row_count))


def couples_steps(device_phases: DevicePhases) -> bool:
    """Whether any device joins the steps of a horizon, so that they must be solved and replayed together."""
    if len(device_phases.sized) or device_phases.shared.any():
        return True
    return any(type(kind).couple is not Kind.couple for kind in kinds(device_phases))


def realise(
    device_phases: DevicePhases, idle: np.ndarray, power: np.ndarray, lost: np.ndarray, sizes: np.ndarray | None = None
) -> np.ndarray:
    """The dispatch that real converters can follow, from the powers and the losses that a solver planned for one step.

    A plan may lie outside a limit by the solver's tolerance, and may lose more than a real device does, since the
    loss equations are relaxed. The dispatch is within the ratings, and loses exactly what the devices lose.
    """
    power = phase_means(device_phases, power)
    p = np.clip(power.real, device_phases.p_min, device_phases.p_max)
    planned = p + 1j * np.clip(power.imag, device_phases.q_min, device_phases.q_max)
    withdrawn = power.real + phase_means(device_phases, lost)
    dispatch = idle.copy()
    for kind in kinds(device_phases, sizes):
        index = kind.index
        dispatch[index] = kind.realise(planned[index], withdrawn[index], idle[index])
    return dispatch


@dataclass(frozen=True)
class Plan:
    """What a model's solution asks of the devices. The powers and the losses are (steps, device phases)."""

    device_phases: DevicePhases
    power: np.ndarray
    converter_loss: np.ndarray
    store_loss: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, device_phases: DevicePhases, steps: list[Devices], x: np.ndarray) -> "Plan":
        """The plan in the solution x of a program with these steps."""
        power = np.array([step.power.value(x) for step in steps])
        converter_loss = np.array([step.loss.value(x) for step in steps])
        store_loss = np.array([step.losses.store.value(x) for step in steps])
        sizes = np.max([step.sizes.value(x) for step in steps], axis=0).reshape(-1, 2)
        return cls(
            device_phases,
            power,
            converter_loss,
            store_loss,
            np.clip(sizes, device_phases.least_size[device_phases.sized], 1.0),
        )

    @property
    def burnt(self) -> np.ndarray:
        """(2, steps, device phases): what the converters, and what the stores, lose beyond what real ones would."""
        in_converters = self.converter_loss - self.device_phases.converter_loss(self.power, self.sizes)
        in_stores = self.store_loss - self.device_phases.store_loss(self.power.real + self.converter_loss)
        return np.asarray(np.maximum([in_converters, in_stores], 0.0))

    def realised(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A dispatch that real devices can follow, and its sizes.

        A size on which a loss depends stays as planned. The others are NaN, which stands for the least that will do.
        """
        phases = self.device_phases
        sizes = np.full(self.sizes.shape, np.nan)
        sizes[:, 0] = np.where(phases.loss_depends_on_size[phases.sized], self.sizes[:, 0], np.nan)
        sizes[self.sizes[:, 0] * phases.rating[phases.sized] < _NOT_BUILT, 0] = 0.0
        room = np.nan_to_num(sizes, nan=1.0)
        plans = zip(
            idle,
            step_means(phases, self.power, idle),
            step_means(phases, self.converter_loss + self.store_loss, idle),
            strict=True,
        )
        dispatch = np.array([realise(phases, *plan, room) for plan in plans])
        return np.where(phases.size_shares(room)[:, 0] > 0, dispatch, 0.0), sizes


def completed_sizes(problem: Problem, dispatch: np.ndarray, given: np.ndarray | None = None) -> np.ndarray | None:
    """The sizes that are `given`, with the least that the dispatch needs in the place of NaN or of none at all.

    It is None if the study sizes nothing.
    """
    phases = problem.demand.device_phases
    if not len(phases.sized):
        return None
    given = np.full((len(phases.sized), 2), np.nan) if given is None else given
    sizes = given.copy()

    def complete(column: int, needed: np.ndarray) -> None:
        least = phases.least_size[phases.sized, column]
        chosen = phases.size_number >= 0
        np.maximum.at(least, phases.size_number[chosen], np.minimum(needed[chosen], 1.0))
        sizes[:, column] = np.where(np.isnan(given[:, column]), least, given[:, column])

    complete(0, np.abs(dispatch).max(axis=0) / np.where(phases.rating > 0, phases.rating, np.inf))
    storage = Storage(phases, phases.of("ess"), sizes)
    capacities = np.zeros(len(phases))
    capacities[storage.index] = storage.least_capacity(dispatch[:, storage.index], problem.study.step_hours)
    complete(1, capacities)
    return sizes


def check_devices(
    problem: Problem, idle: np.ndarray, dispatch: np.ndarray, sizes: np.ndarray | None = None
) -> Iterator[Check]:
    """Hold any dispatch against the devices' own limits. `idle` and `dispatch` are (steps, device phases)."""
    device_phases = problem.demand.device_phases
    checks = [*check_converters(device_phases, dispatch, sizes), *check_equal_powers(device_phases, dispatch, idle)]
    for kind in kinds(device_phases, sizes):
        checks += kind.check(dispatch[:, kind.index], idle[:, kind.index], problem.study.step_hours)
    return (check.in_unit(problem.grid.base_kva) for check in checks)


def stored_energy(problem: Problem, dispatch: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """The energy in each device phase at the end of each step. Phases on one link hold equal shares of it."""
    device_phases = problem.demand.device_phases
    storage = Storage(device_phases, device_phases.of("ess"), sizes)
    energy = storage.energy(dispatch[:, storage.index], problem.study.step_hours)
    stored = np.zeros(dispatch.shape)
    stored[:, storage.index] = (energy / np.bincount(storage.link))[:, storage.link]
    return stored
