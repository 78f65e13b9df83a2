"""Ports in the SDP that are not simply phase to ground.

A port between two nodes shares its power between them in a way that depends on its current i, so it gets a block
[V; i] of its own, where V are the voltages of its ends. Nothing prices that current, and only a ceiling keeps it from
drifting.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.blocks.lifting import Lifted, natural_basis
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.network.sparse import rank_in_group
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Demand, Step

_WIDTH = 4
"""A port's block holds at most two nodes, a neutral's lead phase, and the current."""


def _first_coordinates(net: TwoPorts) -> np.ndarray:
    """The first coordinate of each port. For a port to ground it is the only one."""
    return np.append(net.ports.indices, 0)[net.ports.indptr[:-1]]


def needs_block(net: TwoPorts) -> np.ndarray:
    """Whether each port lies between two coordinates, or between a neutral and the ground."""
    first = _first_coordinates(net)
    return np.asarray((np.diff(net.ports.indptr) > 1) | (net.lead[first] != first))


def _largest_power(demand: Demand, step: Step) -> np.ndarray:
    """The most apparent power that each port can take at its nominal voltage, with every device at its rating."""
    loads = np.abs(step.coefficients) * demand.nominal_voltage[:, None] ** demand.exponents
    return np.asarray(loads.sum(axis=1) + demand.to_ports @ demand.device_phases.rating)


class PortBlocks:
    """The blocks [V; i] of one step.

    `ports` lists those that have one, and `lifted` their blocks, in the same order.
    """

    def __init__(
        self, program: Program, net: TwoPorts, lines: Lifted, operating_point: FlowSolution, step: Step
    ) -> None:
        """`step` holds the loads other than constant impedance, which need no block."""
        self._program = program
        self._net = net
        demand = net.problem.demand
        power = _largest_power(demand, step)
        self._to_ground = np.flatnonzero(~needs_block(net))
        self.ports = np.flatnonzero(needs_block(net) & (power > 0))
        if not len(self.ports):
            return
        self._lay_out()
        self._current_size = (power / demand.nominal_voltage)[self.ports]
        T = natural_basis(self._vectors(operating_point), self._inputs, np.tile(self._current_size[:, None], _WIDTH))
        self.lifted = Lifted(program, self._inputs + 1, self._inputs, T)
        # The corner V Vᴴ of each block is part of its bus's v.
        self.lifted.equate_inputs(program, self._block, self._position, lines, net.voltage[self._coordinate])

    def _lay_out(self) -> None:
        """Give each block its voltages, those of the port's ends and of their leads, and after them its current."""
        net = self._net
        ends = sp.coo_array(net.ports[self.ports])
        self._end_block = ends.row.astype(np.intp)
        self._end_coordinate = ends.col
        self._end_sign = ends.data
        self._keys = np.union1d(self._key(self._end_coordinate), self._key(net.lead[self._end_coordinate]))
        self._block, self._coordinate = np.divmod(self._keys, len(net.lead))
        self._position = rank_in_group(self._block)
        self._inputs = np.bincount(self._block)
        self._current = LinearForms(np.arange(len(self.ports)), np.eye(_WIDTH)[self._inputs])

    def _key(self, coordinate: np.ndarray) -> np.ndarray:
        """One number for each end's block and a coordinate in it, which sorts by block."""
        return np.asarray(self._end_block * len(self._net.lead) + coordinate)

    def _vectors(self, state: FlowSolution) -> np.ndarray:
        """Each block's [V; i] in a power flow, without the current of constant impedances."""
        demand = self._net.problem.demand
        x = np.zeros((len(self.ports), _WIDTH), complex)
        x[self._block, self._position] = (self._net.coordinates.from_nodes @ state.V)[self._coordinate]
        admittance = (state.step.coefficients @ (demand.exponents == 2)).conj()
        currents = state.port_currents - admittance * (demand.across @ state.V)
        x[np.arange(len(x)), self._inputs] = currents[self.ports]
        return x

    def _end_power(self, coordinate: np.ndarray) -> Affine:
        """± V conj(i) at each end, where V is the voltage of the given coordinate of that end's block."""
        position = self._position[np.searchsorted(self._keys, self._key(coordinate))]
        voltage = LinearForms(self._end_block, np.eye(_WIDTH)[position])
        return self.lifted.product(voltage, self._current[self._end_block]) * self._end_sign

    @property
    def squared_current(self) -> Affine:
        """|i|² of each block."""
        return self.lifted.product(self._current, self._current).real if len(self.ports) else Affine.constant([])

    def draw(self, power: Affine, ceiling: Callable[[], Affine]) -> Affine:
        """Make every port draw its `power`, and return what that takes from each coordinate.

        For a block: (V_1 − V_2) conj(i) = power, and |i|² ≤ `ceiling()`. A neutral's share is counted at the voltage
        of its lead, as the lines' are.
        """
        net = self._net
        count = len(net.lead)
        drawn = power[self._to_ground].scattered(_first_coordinates(net)[self._to_ground], count)
        if not len(self.ports):
            return drawn
        across = self._end_power(self._end_coordinate).scattered(self._end_block, len(self.ports))
        self._program.equal(across - power[self.ports])
        self._program.between((self.squared_current - ceiling()[self.ports]) * self._current_size**-2, upper=0.0)
        return drawn + self._end_power(net.lead[self._end_coordinate]).scattered(self._end_coordinate, count)

    def write(self, state: FlowSolution, x: np.ndarray) -> None:
        """Put the lift of a power flow into the program's variables x."""
        if len(self.ports):
            self.lifted.write(self._vectors(state), x)
