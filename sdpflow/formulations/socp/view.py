"""What the single-phase relaxations offer to objective terms and limits.

A quantity of one phase is exact. One that combines phases is taken to first order about the no-load voltages.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.formulations.socp.network import SinglePhases
from sdpflow.formulations.view import Band
from sdpflow.network.sparse import assemble, triplets


@dataclass(frozen=True)
class BranchFlows:
    """One step's variables in the branch-flow model."""

    e: Affine
    """|V / V⁰|² at each phase node."""
    theta: Affine
    """Each phase node's angle from V⁰."""
    S: Affine
    """The power sent into each conductor."""
    l: Affine
    """Each conductor's squared current."""


@dataclass(frozen=True, eq=False)
class SocpView:
    """The view of one step of the SOCP."""

    net: SinglePhases
    flows: BranchFlows
    emf: np.ndarray
    source_power: Affine
    """What each of the sources' ideal voltages delivers."""

    @cached_property
    def _change(self) -> Affine:
        """ΔV / V⁰ at each phase node, to first order."""
        return (self.flows.e - 1.0) * 0.5 + 1j * self.flows.theta

    def _relative_change(self, rows: sp.csr_array) -> Affine:
        return self._change.mapped(self.net.shares(rows))

    def _phasors(self, rows: sp.csr_array) -> Affine:
        """The phasors `rows V`, to first order about the no-load voltages."""
        net = self.net
        return ((self._change + 1.0) * net.flat[net.nodes]).mapped(rows[:, net.nodes])

    @cached_property
    def _in_source(self) -> np.ndarray:
        return np.asarray(self.net.conductors < len(self.emf))

    def network_loss(self) -> Cost:
        """The series loss Σ r l, plus that of the transformers' cores."""
        net = self.net
        cores = net.shunt_power(net.problem.grid.Y_branches).real
        return Cost(self.flows.l * (net.z.real * ~self._in_source)) + Cost(self.flows.e * cores)

    def squared(self, rows: sp.csr_array) -> Affine:
        return (self._relative_change(rows).real * 2.0 + 1.0) * np.abs(rows @ self.net.flat) ** 2

    def norm(self, rows: sp.csr_array) -> Cost:
        return Cost(squares=self._phasors(rows))

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        return self._relative_change(rows).imag + np.angle((rows @ self.net.flat) * reference.conj())

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        reference = (second @ self.net.flat) * np.exp(1j * nominal)
        return self.angle(first, reference) - self._relative_change(second).imag

    def _at_head(self, values: Affine) -> Affine:
        return values.split(len(self.net.problem.grid.branches[0].conductors))[0]

    def head_current(self) -> Affine:
        return self._at_head((self.source_power * (1 / self.emf)).conj())

    def head_current_squared(self) -> Affine:
        return self._at_head(self.flows.l)

    def energy_cost(self, price: float) -> Cost:
        lost_inside = self.flows.l * (self.net.z.real * self._in_source)
        return Cost((self.source_power.real.sum() - lost_inside.sum()) * price)

    def effort(self, moves: Affine) -> Cost:
        return Cost(squares=moves)

    def _charging_terms(self, series: sp.csr_array, shunts: sp.csr_array) -> Affine:
        """|I + j|² − |I|² = |j⁰|² e + 2 Re(j conj I), for rows that each hold one series current I.

        The shunts draw j = j⁰ V / V⁰ at one end of that conductor, where V conj(I) is S, or S − z l at the far end.
        """
        net, flows = self.net, self.flows
        row, conductor, gain = triplets(series)
        j0 = (shunts @ net.flat)[row]
        sending_node = assemble(row, net.nodes[net.sending[conductor]], 1.0, shunts.shape)
        at_sending = abs(shunts * sending_node).sum(axis=1)[row] > 0
        e = flows.e[np.where(at_sending, net.sending[conductor], net.receiving[conductor])]
        power = flows.S[conductor] - flows.l[conductor] * (net.z[conductor] * ~at_sending)
        V0 = np.where(at_sending, net.sent[conductor], net.received[conductor])
        terms = e * np.abs(j0) ** 2 + (power * (2 * j0 * gain.conj() / V0)).real
        return terms.scattered(row, series.shape[0])

    def _current_shares(self, program: Program, band: Band) -> Affine:
        """Each current's share of its limit: |I|² / I_max², or for a sum of currents |Σ conj(S / V⁰)| / I_max."""
        rows = sp.csr_array(band.quantity.rows[:, self.net.conductors])
        sums = np.flatnonzero(np.diff(rows.indptr) > 1)
        single = np.flatnonzero(np.diff(rows.indptr) <= 1)
        squared = self.flows.l.mapped(abs(rows[single]).power(2))
        phasors = (self.flows.S * (1 / self.net.sent)).conj().mapped(rows[sums])
        if (shunts := band.quantity.shunts) is not None:
            squared = squared + self._charging_terms(sp.csr_array(rows[single]), sp.csr_array(shunts[single]))
            phasors = phasors + self._phasors(shunts)[sums]
        return Affine.stack([squared * band.upper[single] ** -2, program.modulus(phasors * (1 / band.upper[sums]))])

    def add_band(self, program: Program, band: Band) -> int:
        """Add Li's (17) or (18). A voltage that may be small is held by a cone."""
        quantity = band.quantity
        if quantity.near_one:
            return program.between(self.squared(quantity.rows), band.squared_lower, band.upper**2)
        if quantity.of == "current":
            return program.between(self._current_shares(program, band), upper=1.0)
        share = program.modulus(self._phasors(quantity.rows) * (1 / band.upper))
        if quantity.over is not None:
            size = (self._relative_change(quantity.over).real + 1.0) * np.abs(quantity.over @ self.net.flat)
            return program.between(share - size, upper=0.0)
        return program.between(share, upper=1.0)

    def phasors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The grid's node voltages and series currents at a solution. Those of neutrals are 0."""
        net = self.net
        ratio = np.sqrt(np.maximum(self.flows.e.value(x), 0.0)) * np.exp(1j * self.flows.theta.value(x))
        V = net.flat.copy()
        V[net.nodes] *= ratio
        I = np.zeros(len(net.problem.grid.amps), complex)
        I[net.conductors] = (self.flows.S.value(x) / (net.sent * ratio[net.sending])).conj()
        return V, I

    def fictitious_loss(self, x: np.ndarray) -> float:
        """Σ |z| (l − |S|² / v): the apparent power lost in currents that slack cones invent."""
        I = self.phasors(x)[1][self.net.conductors]
        return float(np.abs(self.net.z) @ (self.flows.l.value(x) - np.abs(I) ** 2))
