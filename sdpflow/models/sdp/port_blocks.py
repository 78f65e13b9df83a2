"""Ports in the SDP that are not simply phase to ground.

A port between two nodes shares its power between them in a way that depends on its current i, so it gets a block
[u; i] of its own. Nothing prices that current, and only a ceiling keeps it from drifting.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sdpflow.acflow.solution import FlowSolution
from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.models.blocks.lifting import Lifted, natural_basis
from sdpflow.models.blocks.twoports import LinearForms, TwoPorts
from sdpflow.network.demand import Step
from sdpflow.network.sparse import rank_in_group

_WIDTH = 4
"""Two nodes, a neutral's lead phase, and the current."""


def needs_block(net: TwoPorts) -> np.ndarray:
    ports = net.ports
    first = np.append(ports.indices, 0)[ports.indptr[:-1]]
    return np.asarray((np.diff(ports.indptr) > 1) | (net.lead[first] != first))


class PortBlocks:
    def __init__(
        self, program: Program, net: TwoPorts, lines: Lifted, operating_point: FlowSolution, step: Step
    ) -> None:
        """`step` holds the loads other than constant impedance, which need no block."""
        self._program, self._net = program, net
        demand = net.problem.demand
        size = np.abs(step.coefficients) * demand.nominal_voltage[:, None] ** demand.exponents
        size = size.sum(axis=1) + demand.to_ports @ demand.device_phases.rating
        self._direct = np.flatnonzero(~needs_block(net))
        self.ports = np.flatnonzero(needs_block(net) & (size > 0))
        if not len(self.ports):
            return
        count, coordinates = len(self.ports), len(net.lead)
        self._ends = ends = sp.coo_array(net.ports[self.ports])
        owner = ends.row.astype(np.intp) * coordinates
        self._keys = np.union1d(owner + ends.col, owner + net.lead[ends.col])
        self._block, self._coordinate = np.divmod(self._keys, coordinates)
        self._position = rank_in_group(self._block)
        self._inputs = np.bincount(self._block)
        self._scale = (size / demand.nominal_voltage)[self.ports]
        T = natural_basis(self._vectors(operating_point), self._inputs, np.tile(self._scale[:, None], _WIDTH))
        self.lifted = Lifted(program, self._inputs + 1, self._inputs, T)
        self.lifted.tie_inputs(program, self._block, self._position, lines, net.voltage[self._coordinate])
        self._current = LinearForms(np.arange(count), np.eye(_WIDTH)[self._inputs])

    def _vectors(self, state: FlowSolution) -> np.ndarray:
        demand = self._net.problem.demand
        x = np.zeros((len(self.ports), _WIDTH), complex)
        x[self._block, self._position] = (self._net.coordinates.from_nodes @ state.V)[self._coordinate]
        impedance = (state.step.coefficients @ (demand.exponents == 2)).conj() * (demand.across @ state.V)
        x[np.arange(len(x)), self._inputs] = (state.port_currents - impedance)[self.ports]
        return x

    def _voltage(self, coordinate: np.ndarray) -> LinearForms:
        row = self._ends.row.astype(np.intp)
        position = self._position[np.searchsorted(self._keys, row * len(self._net.lead) + coordinate)]
        return LinearForms(row, np.eye(_WIDTH)[position])

    @property
    def squared_current(self) -> Affine:
        return self.lifted.product(self._current, self._current).real if len(self.ports) else Affine.constant([])

    def draw(self, power: Affine, ceiling: Callable[[], Affine]) -> Affine:
        """Make the ports draw `power`, and return what that takes from each coordinate."""
        net, size = self._net, len(self._net.lead)
        first = np.append(net.ports.indices, 0)[net.ports.indptr[:-1]]
        drawn = power[self._direct].scattered(first[self._direct], size)
        if not len(self.ports):
            return drawn
        ends, current = self._ends, self._current[self._ends.row]
        at_ends = self.lifted.product(self._voltage(ends.col), current) * ends.data
        self._program.equal(at_ends.scattered(ends.row, len(self.ports)) - power[self.ports])
        self._program.between((self.squared_current - ceiling()[self.ports]) * self._scale**-2, upper=0.0)
        return drawn + (self.lifted.product(self._voltage(net.lead[ends.col]), current) * ends.data).scattered(
            ends.col, size
        )

    def write(self, state: FlowSolution, x: np.ndarray) -> None:
        if len(self.ports):
            self.lifted.write(self._vectors(state), x)
