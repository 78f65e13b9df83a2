"""The devices' variables in a program. The package `devices` declares and constrains them."""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.solution import Solution
from sdpflow.formulations.checks import LimitPrices
from sdpflow.formulations.view import Labeller
from sdpflow.study.device_phases import DevicePhases


def terminal_labels(device_phases: DevicePhases, index: np.ndarray) -> Labeller:
    """Give device phases names such as ("sop at 22", "a"), which tell the ends of a soft open point apart."""

    def label(number: int) -> tuple[str, str]:
        row = device_phases.rows[index[number]]
        return f"{row.device} at {row.bus}", row.phase

    return label


@dataclass(frozen=True)
class Devices:
    """One step's device variables, as the rest of a model sees them."""

    power: Affine
    """The complex injection of every device phase; 0 for volt-var curves, which models treat as part of the load."""
    apparent: Affine
    """What stands for |power| in the loss of a dispatched device phase; 0 on the others."""
    variables: np.ndarray
    """The indices of each dispatched device phase's apparent, active and reactive power, each over its rating."""
    rating_rows: int
    """The program's range that holds the ratings."""
    idle: np.ndarray
    """The step's idle dispatch."""

    def write(self, device_phases: DevicePhases, dispatch: np.ndarray, x: np.ndarray) -> None:
        """Put a dispatch into the program's variables x."""
        share = dispatch[device_phases.dispatched] / device_phases.rating[device_phases.dispatched]
        x[self.variables] = np.stack([np.abs(share), share.real, share.imag], axis=1)

    def rating_prices(self, device_phases: DevicePhases, solution: Solution) -> LimitPrices:
        """What each converter's rating costs in a solved program."""
        active = device_phases.dispatched
        multipliers = solution.multipliers(self.rating_rows)[1]
        prices = multipliers / device_phases.rating[active]
        return LimitPrices("kva", multipliers, prices, terminal_labels(device_phases, active))
