"""The view of a relaxation, in which products of phasors are linear in the variables."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.formulations.view import Band, Quantity
from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import assemble, scaled, triplets
from sdpflow.study.problem import Problem

_UsedRows = tuple[np.ndarray, sp.csr_array, sp.csr_array]
"""The numbers of a square matrix's rows that are not zero, those rows, and the same rows of the identity."""


def _used_rows(matrix: sp.csr_array) -> _UsedRows:
    """Pick out the rows of a square matrix that are not zero, so that no product is formed for the others."""
    rows, cols, values = triplets(matrix)
    nonzero = values != 0
    used, place = np.unique(rows[nonzero], return_inverse=True)
    shape = (len(used), matrix.shape[0])
    own_rows = assemble(place, cols[nonzero], values[nonzero], shape)
    return used, own_rows, assemble(np.arange(len(used)), used, 1.0, shape)


@cached
def _lossy_conductors(grid: Grid) -> _UsedRows:
    return _used_rows(grid.Z_lossy)


@cached
def _leaking_nodes(grid: Grid) -> _UsedRows:
    return _used_rows(grid.Y_branches.real)


class LiftedView(ABC):
    """The base of a relaxation's view. From the abstract methods it derives every objective term and limit."""

    problem: Problem

    @abstractmethod
    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        """`(left V) conj(right V)`, row by row: entries of Li's v. Each pair of rows stays within one bus."""

    @abstractmethod
    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        """`(left I) conj(right I)`, row by row: entries of Li's l. Each pair of rows stays within one branch."""

    @abstractmethod
    def terminal_current_squared(self, series: sp.csr_array, shunts: sp.csr_array) -> Affine:
        """|series I + shunts V|², row by row. Each row stays within one branch and the nodes at one of its ends."""

    @abstractmethod
    def source_power(self) -> Affine:
        """`emf conj(I)`: the complex power that each of the sources' ideal voltages delivers."""

    @abstractmethod
    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        """The angles of `rows V` from those of the `reference` phasors."""

    @abstractmethod
    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        """The angles of `first V` less those of `second V`, less `nominal`."""

    @abstractmethod
    def head_current_squared(self) -> Affine:
        """The squared magnitudes of the currents that the first source delivers."""

    def squared(self, rows: sp.csr_array) -> Affine:
        """The squared magnitudes |rows V|², which are diag(rows v rowsᴴ)."""
        return self.voltage_product(rows, rows).real

    def norm(self, rows: sp.csr_array) -> Cost:
        return Cost(self.squared(rows))

    def _series_loss(self, z: _UsedRows) -> Affine:
        """The loss in each conductor, Re diag(z l)."""
        used, drops, currents = z
        conductors = len(self.problem.grid.amps)
        if not len(used):
            return Affine.constant(np.zeros(conductors))
        return self.current_product(drops, currents).real.scattered(used, conductors)

    @cached_property
    def conductor_loss(self) -> Affine:
        """The loss in each conductor of the feeder; 0 for those of the sources."""
        return self._series_loss(_lossy_conductors(self.problem.grid))

    def network_loss(self) -> Cost:
        """The series loss Σ Re diag(z l), plus the transformer cores' Σ diag(G v)."""
        used, leaks, voltages = _leaking_nodes(self.problem.grid)
        if not len(used):
            return Cost(self.conductor_loss)
        return Cost(self.conductor_loss) + Cost(self.voltage_product(leaks, voltages).real)

    def head_current(self) -> Affine:
        """The head's currents I = conj(s / emf), which are linear because the source's voltage is given."""
        grid = self.problem.grid
        currents = (self.source_power() * (1 / grid.emf)).conj()
        return currents.split(len(grid.branches[0].conductors))[0]

    def energy_cost(self, price: float) -> Cost:
        """The price times what the ideal voltages deliver, less what the sources' own impedances lose."""
        grid = self.problem.grid
        lost_inside = self._series_loss(_used_rows(scaled(grid.Z, np.arange(grid.Z.shape[0]) < len(grid.emf))))
        return Cost((self.source_power().real.sum() - lost_inside.sum()) * price)

    def effort(self, moves: Affine) -> Cost:
        """The effort ‖moves‖². A relaxation that lifts the devices' powers overrides this with a tighter form."""
        return Cost(squares=moves)

    def squared_magnitudes(self, quantity: Quantity) -> Affine:
        """As in `ControlView`."""
        if quantity.of == "voltage":
            return self.squared(quantity.rows)
        if quantity.shunts is None:
            return self.current_product(quantity.rows, quantity.rows).real
        return self.terminal_current_squared(quantity.rows, quantity.shunts)

    def add_band(self, program: Program, band: Band) -> int:
        """Add Li's (17), lower² ≤ diag(v) ≤ upper², or his (18), diag(l) ≤ upper².

        A ratio |a| / |b| ≤ k becomes |a|² ≤ k² |b|², which is linear in v as well. Rows for magnitudes that may be
        small are divided by their bound, so that the solver's tolerance is a share of it.
        """
        quantity = band.quantity
        squared = self.squared_magnitudes(quantity)
        if quantity.near_one:
            return program.between(squared, band.squared_lower, band.upper**2)
        share = squared * band.upper**-2
        if quantity.over is None:
            return program.between(share, upper=1.0)
        return program.between(share - self.squared(quantity.over), upper=0.0)

    def band_slopes(self, band: Band, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How fast the rows of `add_band` move with the lower and the upper limit, at the solution x."""
        quantity = band.quantity
        if quantity.near_one:
            return 2 * band.lower, np.where(np.isfinite(band.upper), 2 * band.upper, 0.0)
        size = 1.0 if quantity.over is None else self.squared(quantity.over).value(x)
        return np.zeros(len(quantity)), 2 * size / band.upper
