"""The devices' variables in a program. The package `devices` declares and constrains them."""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.checks import LimitPrices
from sdpflow.formulations.view import DeviceView, Labeller
from sdpflow.study.device_phases import DevicePhases


def terminal_labels(device_phases: DevicePhases, index: np.ndarray) -> Labeller:
    """Give device phases names such as ("sop at 22", "a"), which tell the ends of a soft open point apart."""

    def label(number: int) -> tuple[str, str]:
        row = device_phases.rows[index[number]]
        return f"{row.device} at {row.bus}", row.phase

    return label


@dataclass(frozen=True)
class Rule:
    """Some rows of a program, one for each of some device phases, that a certificate knows by name."""

    name: str
    phases: np.ndarray
    """The device phases, numbered among the dispatched ones."""
    rows: slice
    is_equation: bool = True
    """Otherwise each row says that some room equals a slack that is not negative."""
    scale: np.ndarray | float = 1.0
    """The certificate's room is this times the row's. With 0, the certificate has a range in the place of the row."""


def add_room(program: Program, name: str, phases: np.ndarray, room: Affine) -> Rule:
    """Require `room ≥ 0`."""
    slack = Affine.variables(program.declare("nonneg", len(room))[:, 0])
    return Rule(name, phases, program.equal(room - slack), is_equation=False)


@dataclass(frozen=True)
class Losses:
    """One step's losses, and the variables that only they need."""

    converter: Affine
    """What each device phase's converter loses."""
    store: Affine
    """Each device phase's equal share of what its store loses in charging or discharging."""
    squares: np.ndarray
    """(converters with a quadratic loss, 3): the indices of the cone ((u + z) / 2, (u − z) / 2, t), or u z ≥ t²."""
    charging: Affine
    discharging: Affine
    """The DC power into and out of each store that has a loss, as shares of the rating of its link."""


@dataclass(frozen=True)
class Devices(DeviceView):
    """One step's device variables. A volt-var curve has no power here, since models treat it as part of the load."""

    variables: np.ndarray
    """The indices of each dispatched device phase's apparent, active and reactive power, each over its rating."""
    rating_rows: int
    """The program's range that holds the ratings."""
    idle: np.ndarray
    """The step's idle dispatch."""
    sizes: Affine
    """The array of sizes that `Decision` describes, row after row. Each entry has one variable at most."""
    losses: Losses
    rules: list[Rule]
    """Whoever adds rows on these variables that a certificate must price lists them here."""

    def write(self, device_phases: DevicePhases, dispatch: np.ndarray, sizes: np.ndarray | None, x: np.ndarray) -> None:
        """Put a dispatch and its sizes into the program's variables x."""
        active = device_phases.dispatched
        share = dispatch[active] / device_phases.rating[active]
        x[self.variables] = np.stack([np.abs(share), share.real, share.imag], axis=1)
        chosen = np.ones(len(self.sizes)) if sizes is None else sizes.ravel()
        x[self.sizes.cols] = (chosen - self.sizes.const)[self.sizes.rows] / self.sizes.vals

        quadratic = device_phases.quadratic_loss[active] > 0
        t = np.abs(share[quadratic])
        z = device_phases.size_shares(sizes)[active[quadratic], 0]
        u = np.divide(t**2, z, out=np.zeros(len(t)), where=z > 0)
        x[self.losses.squares] = np.stack([(u + z) / 2, (u - z) / 2, t], axis=1)

        d = device_phases.to_lossy_stores @ (dispatch.real + device_phases.converter_loss(dispatch, sizes))
        x[self.losses.charging.cols] = np.maximum(-d, 0.0)
        x[self.losses.discharging.cols] = np.maximum(d, 0.0)

    def rating_prices(self, device_phases: DevicePhases, solution: Solution) -> LimitPrices:
        """What each converter's rating costs in a solved program."""
        active = device_phases.dispatched
        multipliers = solution.multipliers(self.rating_rows)[1]
        prices = multipliers / device_phases.rating[active]
        return LimitPrices("kva", multipliers, prices, terminal_labels(device_phases, active))
