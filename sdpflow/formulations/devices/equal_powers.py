"""Powers that a study holds equal: those of the phases of a `balanced` device.

Only a power that is free to choose takes part. An inverter's available power, say, is alike on its phases anyway.
"""

from collections.abc import Iterator

import numpy as np

from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check, equal_to
from sdpflow.formulations.device_variables import terminal_labels
from sdpflow.formulations.devices.converters import Shares
from sdpflow.formulations.devices.kinds import kinds
from sdpflow.study.device_phases import DevicePhases


def free_powers(device_phases: DevicePhases, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each active power, and each reactive power, is free to choose. Both have the shape of `idle`."""
    p_free = np.zeros(idle.shape, bool)
    q_free = np.zeros(idle.shape, bool)
    for kind in kinds(device_phases):
        p_free[..., kind.index], q_free[..., kind.index] = kind.is_free(idle[..., kind.index])
    return p_free & (device_phases.p_min < device_phases.p_max), q_free & (device_phases.q_min < device_phases.q_max)


def add_balance(program: Program, device_phases: DevicePhases, shares: Shares, idle: np.ndarray) -> None:
    """Require that each phase of a balanced converter injects what its first phase does."""
    active = device_phases.dispatched
    first = np.searchsorted(active, device_phases.first_phase[active])
    follows = first != np.arange(len(active))
    if not follows.any():
        return
    for share, free in zip((shares.p, shares.q), free_powers(device_phases, idle), strict=True):
        others = np.flatnonzero(follows & free[active])
        program.equal(share[others] - share[first[others]])


def balanced(device_phases: DevicePhases, values: np.ndarray) -> np.ndarray:
    """Values (..., device phases), with those of each balanced converter's phases replaced by their mean."""
    first = device_phases.first_phase
    sums = np.zeros(values.T.shape, values.dtype)
    np.add.at(sums, first, values.T)
    return np.asarray(sums[first].T / np.bincount(first)[first])


def check_balance(device_phases: DevicePhases, dispatch: np.ndarray) -> Iterator[Check]:
    """Check how far each phase of a balanced converter is from their mean."""
    index = np.flatnonzero(device_phases.balanced)
    if len(index):
        apart = np.abs(dispatch - balanced(device_phases, dispatch))[:, index]
        yield equal_to("balanced", apart, 0.0, terminal_labels(device_phases, index), device_phases.rating[index])
