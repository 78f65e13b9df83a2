"""What a kind of device must say of itself. A kind holds all the device phases that have one `control`.

Powers are in per unit, and injection is positive.
"""

from collections.abc import Iterator

import numpy as np

from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check, at_least, at_most
from sdpflow.formulations.device_variables import Devices
from sdpflow.formulations.devices.converters import Shares
from sdpflow.study.device_phases import DevicePhases


class Kind:
    """A four-quadrant converter with a source behind it: it has its rating and its reactive limits, and no more.

    Other kinds override what they need. Every array has one entry for each of the kind's own device phases.
    """

    def __init__(self, device_phases: DevicePhases, index: np.ndarray, sizes: np.ndarray | None = None) -> None:
        """`sizes` are those at which a dispatch is realised and checked; by default the largest."""
        self.device_phases = device_phases
        self.sizes = sizes
        self.index = index
        self.rating = device_phases.rating[index]
        self.installed = device_phases.installed(sizes)[index]
        self.label = device_phases.labels(index)

    def constrain(self, program: Program, shares: Shares, idle: np.ndarray) -> None:
        """Add the constraints of one step."""

    def couple(self, program: Program, steps: list[Devices], hours: float) -> None:
        """Add the constraints that join the steps."""

    def active_range(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most active power that `constrain` allows. A narrower range makes the proof stronger."""
        return -self.rating, self.rating

    def is_free(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether `constrain` leaves each active power, and each reactive power, free to choose."""
        least, most = self.active_range(idle)
        return np.broadcast_to(least < most, idle.shape), np.ones(idle.shape, bool)

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """The powers that the real devices can inject, given the planned powers, and p plus the planned losses."""
        return np.asarray(planned / np.maximum(np.abs(planned) / self.rating, 1.0))

    def check(self, dispatch: np.ndarray, idle: np.ndarray, hours: float) -> Iterator[Check]:
        """The checks that match `constrain` and `couple`, in per unit. Both arrays have a row for each step."""
        yield from ()

    def _with_room_for(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The power p + jq, with q cut to what the rating leaves."""
        room = np.sqrt(np.maximum(self.installed**2 - p**2, 0.0))
        return np.asarray(p + 1j * np.clip(q, -room, room))

    def _check_active_power(self, dispatch: np.ndarray, least: np.ndarray, most: np.ndarray) -> Iterator[Check]:
        yield at_least("p_min", dispatch.real, least, self.label, self.rating)
        yield at_most("p_max", dispatch.real, most, self.label, self.rating)
