"""How a power flow moves with the dispatch, to first and to second order.

The equations are F(w, s) = M w + Pᵀ (i(u, s) − y u) − b = 0, as in `flow.py`, and J is their Jacobian by w. Only the
port currents i are not linear, so the second derivatives need no more than one solve with Jᵀ.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.many_solves import solve_many
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution


class FlowDerivatives:
    """The derivatives of a power flow by n real changes δ. Change j adds `directions[j] δ_j` to `device_phases[j]`."""

    def __init__(self, flow: PowerFlow, state: FlowSolution, device_phases: np.ndarray, directions: np.ndarray) -> None:
        demand = state.problem.demand
        self._state = state
        self._directions = directions
        self._ports = demand.device_port[device_phases]
        self._u = demand.across @ state.V
        self._jacobian = flow.jacobian(state)

        size = len(state.V) + len(state.I)
        injected = demand.across[self._ports].tocoo()
        currents = injected.data * (directions / self._u[self._ports]).conj()[injected.row]
        currents[injected.col < len(state.problem.grid.emf)] = 0.0  # a source's voltage is given
        rows = np.concatenate([injected.col, size + injected.col])
        entries = np.concatenate([currents.real, currents.imag]), (rows, np.tile(injected.row, 2))
        right = sp.csc_array(entries, shape=(2 * size, len(directions)))
        self.first = solve_many(self._jacobian, right)
        """These (2 × size of w, n) values are the derivatives of [Re w; Im w]."""

    def _at_ports(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The real and the imaginary parts of P w, from [Re w; Im w]."""
        across = self._state.problem.demand.across
        real, imaginary = np.split(w, 2)
        return across @ real[: across.shape[1]], across @ imaginary[: across.shape[1]]

    def by_load(self, gradient: np.ndarray, ports: sp.csr_array) -> np.ndarray:
        """The derivatives ∂/∂p + j ∂/∂q of `gradient · [Re w; Im w]`, by a load p + jq across each row of `ports`.

        Such a load adds conj(s / u) to F, so the change is −Re(μ s / u), where μ is J⁻ᵀ gradient across the port.
        """
        V = self._state.V
        real, imaginary = np.split(self._jacobian.solve(gradient, trans="T"), 2)
        adjoint = (real + 1j * imaginary)[: len(V)]
        adjoint[: len(self._state.problem.grid.emf)] = 0.0  # a source's row holds its voltage, and no current
        return np.asarray(-(ports @ adjoint) / (ports @ V)).conj()

    def curvature(self, gradient: np.ndarray) -> np.ndarray:
        """Return the (n, n) Hessian of `gradient · [Re w; Im w]`.

        A port draws the power N = f(m) − s at the magnitude m. With du / u = a + jb, the second-order part of
        u conj(i) is

            (f″m²/2 − f′m + N) a² + (f′m/2 − N) b² + j (2N − f′m) a b + ds (a + jb).

        Each port's enters with the weight κ = −μ / u, where μ = P J⁻ᵀ gradient.
        """
        state = self._state
        demand = state.problem.demand
        u = self._u
        m = np.abs(u)
        real, imaginary = self._at_ports(self._jacobian.solve(gradient, trans="T"))
        kappa = -(real + 1j * imaginary) / u
        real, imaginary = self._at_ports(self.first)
        relative = (real + 1j * imaginary) / u[:, None]
        a = np.ascontiguousarray(relative.real)
        b = np.ascontiguousarray(relative.imag)

        drawn = u * state.port_currents.conj()  # N
        slope = demand.slope(state.step, m) * m  # f′m
        powers = demand.exponents * (demand.exponents - 1) * m[:, None] ** demand.exponents
        bend = (state.step.coefficients * powers).sum(axis=1)  # f″m²
        aa = (kappa * (bend / 2 - slope + drawn)).real[:, None]
        bb = (kappa * (slope / 2 - drawn)).real[:, None]
        ab = (kappa * 1j * (2 * drawn - slope)).real[:, None]
        form = a.T @ (aa * a + ab * b) + b.T @ (bb * b)
        form += ((kappa[self._ports] * self._directions)[:, None] * relative[self._ports]).real
        curves = state.step.curves
        if curves is not None and curves.readings.are_shared:  # they inject ds = coupling dm, with dm = m (a + b²/2)
            coupling = curves.coupling(m)
            form += ((kappa[:, None] * (coupling @ (m[:, None] * a))).T @ relative).real
            form -= b.T @ (((coupling.T @ kappa).real * m / 2)[:, None] * b)
        return np.asarray(form + form.T)
