"""Quantities near a power flow, kept sparse for as long as possible.

A quantity is first written as a sparse `Affine` in

    z = [Re dw; Im dw; δ; t; r]

where w = [V; I], δ holds the changes of the devices' powers over their ratings, t stands for their losses and then
their capital, and r holds the products that a tangent leaves out. Only the few rows that enter a program are then made
dense in δ, through dw = (dw/dδ) δ. The products count for nothing there, but they make the second derivatives exact.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.formulations.view import DeviceView
from sdpflow.network.sparse import assemble
from sdpflow.powerflow.derivatives import FlowDerivatives
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution


def _complex_variables(real: int, imaginary: int, count: int) -> Affine:
    return Affine.variables(real + np.arange(count)) + 1j * Affine.variables(imaginary + np.arange(count))


def _columns(quantity: Affine, first: int, count: int) -> Affine:
    """The quantity's terms in `count` consecutive variables, which are numbered anew from 0."""
    inside = (quantity.cols >= first) & (quantity.cols < first + count)
    return Affine(quantity.rows[inside], quantity.cols[inside] - first, quantity.vals[inside], quantity.const)


class Expansion:
    """The variables z about one power flow, with the derivatives that take any quantity in z to δ."""

    def __init__(self, flow: PowerFlow, state: FlowSolution) -> None:
        self.state = state
        device_phases = state.problem.demand.device_phases
        active = device_phases.dispatched
        control = device_phases.control[active]
        is_dark = (control == "curtail") & (state.step.idle.real[active] <= 0)  # so it has nothing to curtail
        has_p = np.flatnonzero((control != "q") & ~is_dark)
        self.converter = np.concatenate([has_p, np.arange(len(active))])
        """For each change, which of the dispatched device phases it moves."""
        self.reactive = np.arange(len(self.converter)) >= len(has_p)
        """For each change, whether it is of reactive power."""
        moved = active[self.converter]
        directions = np.where(self.reactive, 1j, 1.0) * device_phases.rating[moved]
        self._derivatives = FlowDerivatives(flow, state, moved, directions)

        nodes = len(state.V)
        size = nodes + len(state.I)
        changes = 2 * size + np.arange(len(moved))
        self._spent = 2 * size + len(moved) + np.arange(len(device_phases) + 1)
        self._width = int(self._spent[-1]) + 1
        self._products: list[tuple[int, Affine, Affine]] = []

        self.dV = _complex_variables(0, size, nodes)
        self.dI = _complex_variables(nodes, size + nodes, len(state.I))
        moves = Affine.variables(changes) * directions
        self.power = moves.scattered(moved, len(device_phases)) + state.dispatch
        self.devices = DeviceView(self.power, Affine.variables(self._spent[:-1]), Affine.variables(self._spent[-1:]))

    def product(self, left: Affine, right: Affine) -> Affine:
        """Make variables r that stand for `left × right`, entry by entry. Both must vanish at the power flow."""
        first = self._width
        self._products.append((first, left, right))
        self._width += 2 * len(left)
        return _complex_variables(first, first + len(left), len(left))

    def slopes(self, quantity: Affine) -> np.ndarray:
        """The derivatives of a quantity's entries by δ, with a column for each change."""
        if np.iscomplexobj(quantity.vals):  # so that dw/dδ, which is large, is not copied to complex numbers
            return np.asarray(self.slopes(quantity.real) + 1j * self.slopes(quantity.imag))
        by_state = self._derivatives.first
        moved = _columns(quantity, 0, len(by_state))
        slopes = assemble(moved.rows, moved.cols, moved.vals, (len(moved), len(by_state))) @ by_state
        direct = _columns(quantity, len(by_state), len(self.converter))
        np.add.at(slopes, (direct.rows, direct.cols), direct.vals)
        return np.asarray(slopes)

    def on_spending(self, quantity: Affine) -> Affine:
        """The terms of a quantity in t, which has a variable for each device phase and one for capital."""
        return _columns(quantity, len(self._derivatives.first) + len(self.converter), len(self._spent))

    def at(self, change: np.ndarray) -> np.ndarray:
        """The vector z after a change δ, with t and r at 0."""
        if not change.any():
            return np.zeros(self._width)
        z = np.concatenate([self._derivatives.first @ change, change])
        return np.pad(z, (0, self._width - len(z)))

    def by_load(self, quantity: Affine, ports: sp.csr_array) -> np.ndarray:
        """The derivatives ∂/∂p + j ∂/∂q of the sum of a real quantity's entries, by a load at each of some ports."""
        gradient = np.bincount(quantity.cols, quantity.vals, self._width)
        return self._derivatives.by_load(gradient[: len(self._derivatives.first)], ports)

    def curvature(self, quantity: Affine) -> np.ndarray:
        """The Hessian by δ of the sum of a real quantity's entries, along the exact power flow."""
        gradient = np.bincount(quantity.cols, quantity.vals, self._width)
        hessian = self._derivatives.curvature(gradient[: len(self._derivatives.first)])
        for first, left, right in self._products:
            real, imaginary = np.split(gradient[first : first + 2 * len(left)], 2)
            weights = real - 1j * imaginary
            used = np.flatnonzero(weights)
            if len(used):
                form = (self.slopes(left[used] * weights[used]).T @ self.slopes(right[used])).real
                hessian += form + form.T
        return hessian
