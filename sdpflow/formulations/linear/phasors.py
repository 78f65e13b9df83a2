"""The view of every model whose phasors are affine in its variables: linear, tangent, and an exact power flow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.formulations.view import Band, Quantity
from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import assemble, diagonal_blocks
from sdpflow.powerflow.solution import FlowSolution

_ROUNDING = 1e-12
"""An eigenvalue below this share of its block's largest is zero, or a fault in the data."""


def loss_factor(matrix: sp.csr_array) -> sp.csr_array:
    """Factorise the Hermitian part of a block-diagonal matrix as Lᴴ L, without any negative eigenvalues."""
    rows = [np.zeros(0, np.intp)]
    cols = [np.zeros(0, np.intp)]
    values = [np.zeros(0)]
    part = (matrix + matrix.conj().T) / 2
    part = sp.csr_array(part if part.data.imag.any() else part.real)
    part.eliminate_zeros()
    for index, blocks in diagonal_blocks(part):
        eigenvalues, vectors = np.linalg.eigh(blocks)
        eigenvalues[eigenvalues < _ROUNDING * eigenvalues[:, -1:]] = 0.0
        rows.append(np.broadcast_to(index[:, :, None], blocks.shape).ravel())
        cols.append(np.broadcast_to(index[:, None, :], blocks.shape).ravel())
        values.append((np.sqrt(np.abs(eigenvalues))[:, :, None] * vectors.conj().mT).ravel())
    return assemble(np.concatenate(rows), np.concatenate(cols), np.concatenate(values), matrix.shape)


@cached
def _series_factor(grid: Grid) -> sp.csr_array:
    """Return the factor L of the series loss ‖L I‖², which every step of a horizon shares."""
    return loss_factor(grid.Z_lossy)


def _loss_change(
    matrix: sp.csr_array, value: np.ndarray, change: Affine, factor: Callable[[], sp.csr_array] | None = None
) -> Cost:
    """Return the rise in Re(xᴴ M x) as x goes from `value` to `value + change`: a linear part, and ‖L change‖².

    `factor` gives L, if that is known already.
    """
    if not len(change.vals) or not matrix.data.real.any():
        return Cost()
    gradient = (matrix @ value + matrix.conj().T @ value).conj()
    return Cost((change * gradient).real, change.mapped(factor() if factor else loss_factor(matrix)))


@dataclass(frozen=True)
class PhasorView:
    """Voltages and currents are those of `reference` plus dV and dI."""

    reference: FlowSolution
    dV: Affine
    dI: Affine
    source_currents: Affine
    """These flow out of the sources' ideal voltages."""
    typical_head: np.ndarray
    """The first source's currents at which their squares are linearised."""
    lossless: bool = False
    """`source_currents` leave out any change in the loss, as LinDist3Flow's do."""

    @staticmethod
    def exact(state: FlowSolution) -> "PhasorView":
        """Return a view with no variables, in which each term has its true value."""
        dV = Affine.constant(np.zeros(len(state.V)))
        dI = Affine.constant(np.zeros(len(state.I)))
        source_currents = Affine.constant(state.I[: len(state.problem.grid.emf)])
        return PhasorView(state, dV, dI, source_currents, state.head_current)

    def network_loss(self) -> Cost:
        """Return the series loss `Iᴴ R I`, mutual terms included, plus the cores' `Vᴴ G V`."""
        reference = self.reference
        grid = reference.problem.grid
        series = _loss_change(grid.Z_lossy, reference.I, self.dI, partial(_series_factor, grid))
        cores = _loss_change(grid.Y_branches, reference.V, self.dV)
        return Cost(Affine.constant(reference.network_loss)) + series + cores

    def energy_cost(self, price: float) -> Cost:
        """Price the sources' power. Its curvature is the loss's, which a negative price makes concave and drops."""
        reference = self.reference
        grid = reference.problem.grid
        count = len(grid.emf)
        I = reference.I[:count]
        Z = grid.Z[:count, :count]
        delivered = (self.source_currents.conj() * grid.emf).real
        lost_inside = Affine.constant((I.conj() @ (Z @ I)).real)
        power = delivered.sum() - lost_inside
        loss = _loss_change(grid.Z_lossy, reference.I, self.dI, partial(_series_factor, grid))
        if self.lossless:
            power = power + loss.linear.sum()
        else:
            power = power - _loss_change(Z, I, self.source_currents - I).linear.sum()
        return Cost(power * price, loss.squares * max(price, 0.0) ** 0.5)

    def _relative(self, rows: sp.csr_array) -> tuple[np.ndarray, Affine]:
        """Return the reference's `rows V`, and its relative change ξ: Re ξ in magnitude, and Im ξ in angle."""
        value = rows @ self.reference.V
        return value, self.dV.mapped(rows) * (1 / value)

    def squared(self, rows: sp.csr_array) -> Affine:
        value, xi = self._relative(rows)
        return (xi.real * 2.0 + 1.0) * np.abs(value) ** 2

    def norm(self, rows: sp.csr_array) -> Cost:
        return Cost(squares=self.dV.mapped(rows) + rows @ self.reference.V)

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        value, xi = self._relative(rows)
        return xi.imag + np.angle(value * reference.conj())

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        value, xi = self._relative(second)
        return self.angle(first, value * np.exp(1j * nominal)) - xi.imag

    def head_current(self) -> Affine:
        return self.source_currents.split(len(self.typical_head))[0]

    def head_current_squared(self) -> Affine:
        """Return the tangent 2 Re(I conj(I₀)) − |I₀|²."""
        return (self.head_current() * (2 * self.typical_head.conj())).real - np.abs(self.typical_head) ** 2

    def effort(self, moves: Affine) -> Cost:
        return Cost(squares=moves)

    def squared_magnitudes(self, quantity: Quantity) -> Affine:
        """Return the tangent 2 Re(f conj(f₀)) − |f₀|² of each row's |f|²."""
        phasors = quantity.affine_phasors(self.dV + self.reference.V, self.dI + self.reference.I)
        at_reference = quantity.phasors(self.reference.V, self.reference.I)
        return (phasors * (2 * at_reference.conj())).real - np.abs(at_reference) ** 2

    def add_band(self, program: Program, band: Band) -> int:
        """A magnitude near 1 per unit is held through the tangent of its square, and any other by a cone."""
        quantity = band.quantity
        if quantity.near_one:
            return program.between(self.squared(quantity.rows), band.squared_lower, band.upper**2)
        phasors = quantity.affine_phasors(self.dV + self.reference.V, self.dI + self.reference.I)
        share = program.modulus(phasors * (1 / band.upper))
        if quantity.over is None:
            return program.between(share, upper=1.0)
        value, xi = self._relative(quantity.over)
        return program.between(share - (xi.real + 1.0) * np.abs(value), upper=0.0)
