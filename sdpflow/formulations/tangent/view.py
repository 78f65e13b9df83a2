"""The view of the tangent model: a `PhasorView` that also keeps the second-order part of what it linearises."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.formulations.linear.phasors import PhasorView
from sdpflow.formulations.tangent.expansion import Expansion
from sdpflow.formulations.view import Quantity


@dataclass(frozen=True, kw_only=True)
class TangentView(PhasorView):
    """The view about one power flow. Below, a phasor is u (1 + ξ), with u its value in that power flow."""

    expansion: Expansion

    @staticmethod
    def of(expansion: Expansion) -> "TangentView":
        state = expansion.state
        source_currents = (expansion.dI + state.I).split(len(state.problem.grid.emf))[0]
        return TangentView(state, expansion.dV, expansion.dI, source_currents, state.head_current, expansion=expansion)

    def voltage(self, rows: sp.csr_array) -> Affine:
        return self.dV.mapped(rows) + rows @ self.reference.V

    def current(self, rows: sp.csr_array) -> Affine:
        return self.dI.mapped(rows) + rows @ self.reference.I

    def product(self, left: Affine, right: Affine) -> Affine:
        """The product left × conj(right), for phasors a + da and b + db."""
        a = left.const
        b = right.const
        da = left - a
        db = right - b
        return da * b.conj() + db.conj() * a + self.expansion.product(da, db.conj()) + a * b.conj()

    def magnitude(self, rows: sp.csr_array) -> Affine:
        """The magnitudes of `rows V`, which to second order are |u| (1 + Re ξ + (Im ξ)² / 2)."""
        u, xi = self._relative(rows)
        return (xi.real + self.expansion.product(xi.imag, xi.imag).real * 0.5 + 1.0) * np.abs(u)

    def squared(self, rows: sp.csr_array) -> Affine:
        voltage = self.voltage(rows)
        return self.product(voltage, voltage).real

    def squared_magnitudes(self, quantity: Quantity) -> Affine:
        phasors = quantity.affine_phasors(self.dV + self.reference.V, self.dI + self.reference.I)
        return self.product(phasors, phasors).real

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        """The angles of `rows V` from `reference`, which move by Im log(1 + ξ) = Im(ξ − ξ² / 2) to second order."""
        u, xi = self._relative(rows)
        return (xi - self.expansion.product(xi, xi) * 0.5).imag + np.angle(u * reference.conj())

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        u = second @ self.reference.V
        return self.angle(first, u * np.exp(1j * nominal)) - self.angle(second, u)

    def head_current_squared(self) -> Affine:
        head = self.head_current()
        return self.product(head, head).real

    def energy_cost(self, price: float) -> Cost:
        """The cost price × Σ Re (emf − z I) conj(I). The curvature of the loss is in that of the power flow."""
        grid = self.reference.problem.grid
        count = len(grid.emf)
        at_buses = grid.emf - self.source_currents.mapped(grid.Z[:count, :count])
        return Cost(self.product(at_buses, self.source_currents).real * price)
