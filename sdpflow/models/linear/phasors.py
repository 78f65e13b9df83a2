"""The view of every model whose phasors are affine in its variables: linear, tangent, and an exact power flow."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.acflow.solution import FlowSolution
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.models.view import Band
from sdpflow.network.sparse import assemble, diagonal_blocks


def loss_factor(matrix: sp.csr_array) -> sp.csr_array:
    """L with Lᴴ L the Hermitian part of a block-diagonal matrix, less any negative eigenvalues."""
    rows, cols, values = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)]
    part = (matrix + matrix.conj().T) / 2
    part = sp.csr_array(part if part.data.imag.any() else part.real)
    part.eliminate_zeros()
    for index, blocks in diagonal_blocks(part):
        eigenvalues, vectors = np.linalg.eigh(blocks)
        eigenvalues[eigenvalues < 1e-12 * eigenvalues[:, -1:]] = 0.0
        rows.append(np.broadcast_to(index[:, :, None], blocks.shape).ravel())
        cols.append(np.broadcast_to(index[:, None, :], blocks.shape).ravel())
        values.append((np.sqrt(np.abs(eigenvalues))[:, :, None] * vectors.conj().mT).ravel())
    return assemble(np.concatenate(rows), np.concatenate(cols), np.concatenate(values), matrix.shape)


@dataclass(frozen=True)
class PhasorView:
    """Voltages and currents are those of `reference` plus dV and dI."""

    reference: FlowSolution
    dV: Affine
    dI: Affine
    head: Affine
    """The source's currents."""
    head_around: np.ndarray
    """Where their squares are linearised."""

    @staticmethod
    def exact(state: FlowSolution) -> "PhasorView":
        dV, dI = (Affine.constant(np.zeros(len(values))) for values in (state.V, state.I))
        return PhasorView(state, dV, dI, Affine.constant(state.head_current), state.head_current)

    def network_loss(self) -> Cost:
        """`Iᴴ R I` with its mutual terms, and the cores' `Vᴴ G V`: exact only as far as the phasors are."""
        grid, cost = self.reference.problem.grid, Cost(Affine.constant(self.reference.network_loss))
        for matrix, value, change in (
            (grid.Z_lossy, self.reference.I, self.dI),
            (grid.Y_branches, self.reference.V, self.dV),
        ):
            if len(change.vals) and matrix.data.real.any():
                gradient = (matrix @ value + matrix.conj().T @ value).conj()
                cost = cost + Cost((change * gradient).real, change.mapped(loss_factor(matrix)))
        return cost

    def _relative(self, rows: sp.csr_array) -> tuple[np.ndarray, Affine]:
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
        return self.head

    def head_current_squared(self) -> Affine:
        return (self.head * (2 * self.head_around.conj())).real - np.abs(self.head_around) ** 2

    def effort(self, moves: Affine) -> Cost:
        return Cost(squares=moves)

    def add_band(self, program: Program, band: Band) -> int:
        """A magnitude near 1 per unit is held through the tangent of its square, and any other by a cone."""
        quantity = band.quantity
        if quantity.near_one:
            return program.between(self.squared(quantity.rows), band.squared_lower, band.upper**2)
        if quantity.of == "voltage":
            phasors = (self.dV + self.reference.V).mapped(quantity.rows)
        else:
            phasors = (self.dI + self.reference.I).mapped(quantity.rows)
        share = program.modulus(phasors * (1 / band.upper))
        if quantity.over is None:
            return program.between(share, upper=1.0)
        value, xi = self._relative(quantity.over)
        return program.between(share - (xi.real + 1.0) * np.abs(value), upper=0.0)
