"""The SDP's stand-in for a voltage angle: the sum of Im diag(S zᴴ) along the path from the source, Sankur's (25).

Across a line that is |V_i| |V_j| sin(θ_j − θ_i), here over the no-load magnitude squared. A transformer mixes the
phases, so the angle of its open-circuit voltage is linearised in the angles and magnitudes before it.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sdpflow.acflow.solution import FlowSolution
from sdpflow.conic.affine import Affine
from sdpflow.models.blocks.lifting import Lifted
from sdpflow.models.blocks.twoports import NEUTRAL, LinearForms, TwoPorts
from sdpflow.network.sparse import scaled


class Angles:
    """Angles are measured from their no-load values."""

    def __init__(self, net: TwoPorts, blocks: Lifted, flat: FlowSolution) -> None:
        self._net, self._flat = net, flat
        self._u = u = net.coordinates.from_nodes @ flat.V
        voltage, sources = net.voltage, len(net.problem.grid.emf)
        is_input = np.arange(voltage.coef.shape[1]) < net.inputs[voltage.block, None]
        open_circuit = LinearForms(voltage.block, voltage.coef * is_input)
        W = open_circuit.at(net.vectors(flat, loaded=False))
        regular = (np.abs(W - u) < 0.5 * np.abs(u)) & (np.abs(u) >= NEUTRAL) & (np.arange(len(u)) >= sources)
        W, square = np.where(regular, W, 1.0), np.where(regular, np.abs(u) ** 2, 1.0)
        mixing = scaled(net.on_inlets(open_circuit), regular / W, u * (np.arange(len(u)) >= sources))
        self._magnitude = (blocks.product(voltage, voltage).real - square) * (regular / (2 * square))
        across = blocks.product(voltage, open_circuit).imag * (1 / square) + np.angle(W * u.conj())
        self._steps = across * regular + self._magnitude.mapped(mixing.imag)
        self._paths = splu(sp.csc_array(sp.eye_array(len(u)) - mixing.real))

    def of(self, rows: sp.csr_array) -> Affine:
        shares = scaled(rows @ self._net.coordinates.to_nodes, 1 / (rows @ self._flat.V), self._u)
        weights = self._paths.solve(shares.real.toarray().T, trans="T").T
        return self._steps.mapped(weights * (np.abs(weights) > 1e-14)) + self._magnitude.mapped(shares.imag)
