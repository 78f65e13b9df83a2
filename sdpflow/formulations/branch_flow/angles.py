"""The SDP's stand-in for a voltage angle: the sum of Im diag(S zᴴ) along the path from the source, Sankur's (25).

Let u be the voltage at a block's outlet, and W what it would be with no current drawn: for a line, the sending
voltage. Then Im(u conj(W)) = |u| |W| sin(θ_u − θ_W), which over the no-load |u|² stands for the step in angle. A
transformer mixes the phases, so the angle of its W is linearised in the angles and magnitudes before it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sdpflow.conic.affine import Affine
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.blocks.lifting import Lifted
from sdpflow.formulations.blocks.twoports import NEUTRAL, TwoPorts
from sdpflow.network.sparse import scaled
from sdpflow.powerflow.solution import FlowSolution

_FOLLOWS = 0.5
"""An outlet follows its own block's inlets if W is within this share of u. If not, it is fed from elsewhere."""
_ROUNDING = 1e-14


def _open_circuit_voltages(net: TwoPorts) -> LinearForms:
    """W at each coordinate: its voltage without the terms in the block's currents."""
    voltage = net.voltage
    is_input = np.arange(voltage.coef.shape[1]) < net.inputs[voltage.block, None]
    return LinearForms(voltage.block, voltage.coef * is_input)


class Angles:
    """Angles θ and relative magnitudes m, both measured from their no-load values, so that u ≈ u₀ (1 + m + jθ).

    With `mixing` the matrix from the inlets' m + jθ to that of W,  θ = Re(mixing) θ + Im(mixing) m + step.
    """

    def __init__(self, net: TwoPorts, blocks: Lifted, flat: FlowSolution) -> None:
        self._net = net
        self._flat = flat
        self._u = u = net.coordinates.from_nodes @ flat.V
        open_circuit = _open_circuit_voltages(net)
        W = open_circuit.at(net.vectors(flat, loaded=False))
        beyond_source = np.arange(len(u)) >= len(net.problem.grid.emf)
        has_angle = beyond_source & (np.abs(u) >= NEUTRAL) & (np.abs(W - u) < _FOLLOWS * np.abs(u))
        W = np.where(has_angle, W, 1.0)
        no_load = np.where(has_angle, np.abs(u) ** 2, 1.0)

        E = blocks.product(net.voltage, net.voltage).real
        self._magnitude = (E - no_load) * (has_angle / (2 * no_load))
        step = blocks.product(net.voltage, open_circuit).imag * (1 / no_load) + np.angle(W * u.conj())
        mixing = scaled(net.on_inlets(open_circuit), has_angle / W, u * beyond_source)
        self._steps = step * has_angle + self._magnitude.mapped(mixing.imag)
        self._paths = splu(sp.csc_array(sp.eye_array(len(u)) - mixing.real))

    def of(self, rows: sp.csr_array) -> Affine:
        """The angles of `rows V`: Im(shares (m + jθ)), where `shares` is each coordinate's part in them at no load."""
        shares = scaled(rows @ self._net.coordinates.to_nodes, 1 / (rows @ self._flat.V), self._u)
        on_path = self._paths.solve(shares.real.toarray().T, trans="T").T
        on_path[np.abs(on_path) <= _ROUNDING] = 0.0
        return self._steps.mapped(on_path) + self._magnitude.mapped(shares.imag)
