"""Powers that a study holds equal: across the phases of a `balanced` device, and across the steps for a `shared` one.

Only a power that is free to choose takes part. An inverter with `control = "q"` shares its reactive power, say, while
its active power follows the weather.
"""

from collections.abc import Iterator

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check, equal_to
from sdpflow.formulations.device_variables import Devices, Rule, terminal_labels
from sdpflow.formulations.devices.kinds import kinds
from sdpflow.study.device_phases import DevicePhases


def free_powers(device_phases: DevicePhases, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each active power, and each reactive power, is free to choose. Both have the shape of `idle`."""
    p_free = np.zeros(idle.shape, bool)
    q_free = np.zeros(idle.shape, bool)
    for kind in kinds(device_phases):
        p_free[..., kind.index], q_free[..., kind.index] = kind.is_free(idle[..., kind.index])
    return p_free & (device_phases.p_min < device_phases.p_max), q_free & (device_phases.q_min < device_phases.q_max)


def add_balance(program: Program, device_phases: DevicePhases, devices: Devices) -> None:
    """Require that each phase of a balanced converter injects what its first phase does."""
    active = device_phases.dispatched
    first = np.searchsorted(active, device_phases.first_phase[active])
    follows = first != np.arange(len(active))
    if not follows.any():
        return
    for name, own, free in zip("pq", devices.variables.T[1:], free_powers(device_phases, devices.idle), strict=True):
        others = np.flatnonzero(follows & free[active])
        rows = program.equal(Affine.variables(own[others]) - Affine.variables(own[first[others]]))
        devices.rules.append(Rule(f"balanced {name}", others, rows))


def earlier_steps(device_phases: DevicePhases, idle: np.ndarray) -> np.ndarray:
    """(steps, dispatched device phases, 2): the step whose p, and whose q, a shared device repeats; or −1.

    That is the last one in which the power was free. A balanced converter needs this only of its first phase.
    """
    active = device_phases.dispatched
    shared = device_phases.shared[active] & (device_phases.first_phase[active] == active)
    free = np.stack(free_powers(device_phases, idle), axis=-1)[:, active] & shared[:, None]
    last_free = np.maximum.accumulate(np.where(free, np.arange(len(idle))[:, None, None], -1))
    earlier = np.full(free.shape, -1)
    earlier[1:] = np.where(free[1:], last_free[:-1], -1)
    return earlier


def add_sharing(program: Program, device_phases: DevicePhases, steps: list[Devices]) -> None:
    """Require that each free power of a shared device is what it was when it was last free."""
    if not device_phases.shared.any():
        return
    powers = np.array([step.variables[:, 1:] for step in steps])
    earlier = earlier_steps(device_phases, np.array([step.idle for step in steps]))
    for k, step in enumerate(steps):
        for part, name in enumerate("pq"):
            held = np.flatnonzero(earlier[k, :, part] >= 0)
            now, then = powers[k, held, part], powers[earlier[k, held, part], held, part]
            rows = program.equal(Affine.variables(now) - Affine.variables(then))
            step.rules.append(Rule(f"shared {name}", held, rows))


def phase_means(device_phases: DevicePhases, values: np.ndarray) -> np.ndarray:
    """Values (..., device phases), with those of each balanced converter's phases replaced by their mean."""
    first = device_phases.first_phase
    sums = np.zeros(values.T.shape, values.dtype)
    np.add.at(sums, first, values.T)
    return np.asarray(sums[first].T / np.bincount(first)[first])


def step_means(device_phases: DevicePhases, powers: np.ndarray, idle: np.ndarray) -> np.ndarray:
    """Powers (steps, device phases), with the free ones of each shared device replaced by their mean over the steps."""
    if not device_phases.shared.any():
        return powers
    parts = []
    for part, free in zip((powers.real, powers.imag), free_powers(device_phases, idle), strict=True):
        mean = (part * free).sum(axis=0) / np.maximum(free.sum(axis=0), 1)
        parts.append(np.where(free & device_phases.shared, mean, part))
    return parts[0] + 1j * parts[1] if np.iscomplexobj(powers) else parts[0]


def check_equal_powers(device_phases: DevicePhases, dispatch: np.ndarray, idle: np.ndarray) -> Iterator[Check]:
    """Check how far each power that should equal others is from their mean."""
    if len(index := np.flatnonzero(device_phases.balanced)):
        apart = np.abs(dispatch - phase_means(device_phases, dispatch))[:, index]
        yield equal_to("balanced", apart, 0.0, terminal_labels(device_phases, index), device_phases.rating[index])
    if len(index := np.flatnonzero(device_phases.shared)):
        apart = np.abs(dispatch - step_means(device_phases, dispatch, idle))[:, index]
        yield equal_to("shared", apart, 0.0, terminal_labels(device_phases, index), device_phases.rating[index])
