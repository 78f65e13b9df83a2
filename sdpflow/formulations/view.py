"""What objective terms and limits are written against.

A term or a limit never sees a model's variables. It asks the model's `View` for a quantity, such as the squared
magnitude of a voltage, and gets it back as a function of those variables. That is why each is written only once.
`LiftedView` is the view of the relaxations, and `PhasorView` that of the linear models and of an exact power flow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

Labeller = Callable[[int], tuple[str, str]]
"""A function from the number of a row to the element and the phase that results name."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """Magnitudes that a study can limit: `|rows V|` or `|rows I|`, or with `over` the ratio `|rows V| / |over V|`."""

    of: Literal["voltage", "current"]
    rows: sp.csr_array
    """The rows are over the nodes or over the conductors. Each stays within one bus, or within one branch."""
    label: Labeller
    over: sp.csr_array | None = None
    """The denominators of a ratio, which are voltages near 1 per unit. There is one for each row."""
    unit_size: np.ndarray | float = 1.0
    """The value of one per unit, in the unit that results show."""
    near_one: bool = False
    """The magnitudes stay near 1 per unit, so a linear model may take their tangent. A lower limit needs this."""
    shunts: sp.csr_array | None = None
    """With these rows a current is `rows I + shunts V`. Each stays within one end of its row's branch."""
    subject: np.ndarray | None = None
    """For each row, the first row that measures the same thing, such as the same conductor at its other end.

    Those first rows come before all others. They share one limit with the rest, and results give only the largest.
    """

    def __len__(self) -> int:
        return int(self.rows.shape[0])

    @property
    def subject_count(self) -> int:
        return len(self) if self.subject is None else int(self.subject.max(initial=-1)) + 1

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The largest of each subject's values, given a value for each row."""
        if self.subject is None:
            return values
        largest = values[: self.subject_count].copy()
        np.maximum.at(largest, self.subject, values)
        return largest

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of each subject's values, given a value for each row."""
        return values if self.subject is None else np.bincount(self.subject, values)

    def phasors(self, V: np.ndarray, I: np.ndarray) -> np.ndarray:
        """The complex value of each row at node voltages V and series currents I, in per unit."""
        phasors = self.rows @ (V if self.of == "voltage" else I)
        return np.asarray(phasors if self.shunts is None else phasors + self.shunts @ V)

    def affine_phasors(self, V: Affine, I: Affine) -> Affine:
        """The same as `phasors`, where V and I are affine in a model's variables."""
        phasors = (V if self.of == "voltage" else I).mapped(self.rows)
        return phasors if self.shunts is None else phasors + V.mapped(self.shunts)

    def measure(self, V: np.ndarray, I: np.ndarray) -> np.ndarray:
        """The magnitude of each row at node voltages V and series currents I, in per unit."""
        magnitudes = np.abs(self.phasors(V, I))
        return np.asarray(magnitudes if self.over is None else magnitudes / np.abs(self.over @ V))

    def __getitem__(self, index: np.ndarray) -> "Quantity":
        """Some of the rows, each as a subject of its own."""
        return replace(
            self,
            rows=sp.csr_array(self.rows[index]),
            label=lambda row: self.label(index[row]),
            over=None if self.over is None else sp.csr_array(self.over[index]),
            unit_size=np.broadcast_to(self.unit_size, len(self))[index],
            shunts=None if self.shunts is None else sp.csr_array(self.shunts[index]),
            subject=None,
        )


@dataclass(frozen=True, eq=False)
class Band:
    """`lower ≤ quantity ≤ upper` in per unit, row by row. A side with no limit is 0 or infinite."""

    quantity: Quantity
    lower: np.ndarray
    upper: np.ndarray
    lower_name: str | None = None
    upper_name: str | None = None
    """A side that limits no row has no name."""
    index: np.ndarray | None = None
    """If this is a part of a band, these are the numbers that its rows have in the whole."""

    def __getitem__(self, index: np.ndarray) -> "Band":
        ends = self.lower[index], self.upper[index]
        whole = index if self.index is None else self.index[index]
        return replace(self, quantity=self.quantity[index], lower=ends[0], upper=ends[1], index=whole)

    @property
    def squared_lower(self) -> np.ndarray:
        """The bound on the squared magnitude, with −∞ for none so that the program gets no row for it."""
        return np.where(self.lower > 0, self.lower**2, -np.inf)


class View(Protocol):
    """What a model offers for one step. Each of `rows` combines the node voltages V of one bus."""

    def network_loss(self) -> Cost:
        """The active power lost in lines and transformers."""

    def squared(self, rows: sp.csr_array) -> Affine:
        """|rows V|², one entry for each row."""

    def norm(self, rows: sp.csr_array) -> Cost:
        """‖rows V‖². Unlike `squared`, it holds for voltages near zero too."""

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        """The angles of `rows V` from those of the `reference` phasors."""

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        """The angles of `first V` less those of `second V`, less `nominal`."""

    def head_current(self) -> Affine:
        """The phasors of the currents that the first source delivers."""

    def head_current_squared(self) -> Affine:
        """The squared magnitudes of the currents that the first source delivers."""

    def energy_cost(self, price: float) -> Cost:
        """`price` × the active power that the sources deliver to their buses. The price may be negative."""

    def effort(self, moves: Affine) -> Cost:
        """‖moves‖², where `moves` is each dispatched device phase's injection less its idle one."""

    def add_band(self, program: Program, band: Band) -> int:
        """Keep a quantity within its limits. Returns the number of the program's range."""


class ControlView(Protocol):
    """What a model offers if it can keep the local controls at rest."""

    def squared_magnitudes(self, quantity: Quantity) -> Affine:
        """The squared magnitude of each of a quantity's rows, or in a linear model its tangent."""


@dataclass(frozen=True)
class DeviceView:
    """One step's devices, as an objective term sees them."""

    power: Affine
    """Each device phase's complex injection."""
    loss: Affine
    """What each device phase's converter loses."""
    capital: Affine
    """One entry: what the sizes cost."""


@dataclass(frozen=True)
class Context:
    """One step of one model, as an objective term sees it."""

    problem: Problem
    step: Step
    flat: np.ndarray
    """Node voltages with no load."""
    view: View
    devices: DeviceView

    def monitored(self, index: np.ndarray) -> sp.csr_array:
        """The rows that give some of the monitored voltages."""
        return sp.csr_array(self.problem.grid.monitored.rows[index])
