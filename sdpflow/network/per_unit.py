"""From a wiring in volts, ohms and siemens over all nodes to per-unit matrices over the live ones.

A node's voltage base is its bus's. A conductor's voltage base makes its largest entry of C equal to 1: for a
line that is the base of its buses, and for a transformer's winding it takes in the turns ratio. Its current base is
the power base over that.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.network.feeder import Feeder, Shunt
from sdpflow.network.sparse import GROUND, assemble, differences, scaled
from sdpflow.network.wiring import Wiring

OPEN_SHARE = 1e-10
"""A bank that is switched off keeps this share of its admittance, so that its star point still has a voltage."""


def _held_admittances(shunt: Shunt) -> np.ndarray:
    share = max(shunt.share_at(shunt.position), OPEN_SHARE)
    return np.asarray(share * np.add(shunt.g_us or 0.0, 1j * np.array(shunt.b_us)))


def _renumbered(kept: np.ndarray) -> np.ndarray:
    """Consecutive numbers for what is kept, and `GROUND` for the rest, whose entries `assemble` leaves out."""
    return np.where(kept, np.cumsum(kept) - 1, GROUND)


class PerUnit:
    """The bases and the new numbers of a wiring's nodes and conductors."""

    def __init__(self, feeder: Feeder, wiring: Wiring, live: np.ndarray, base_kva: float) -> None:
        self._wiring = wiring
        kv = {bus.name: bus.kv_ln for bus in feeder.buses}
        self.watts = 1e3 * base_kva
        self.volts = np.array([1e3 * kv[bus] for bus, _ in wiring.nodes])
        """The voltage base of each of the wiring's nodes."""

        node, conductor, entries = wiring.triplets("C")
        self.live = live
        """Whether each of the wiring's nodes is kept."""
        self.new_node = np.append(_renumbered(self.live), GROUND)
        """The last entry makes `GROUND`, which is −1, map to itself."""
        self._node_count = int(self.live.sum())

        entries = entries * np.append(self.volts * self.live, 0.0)[node]
        largest = np.zeros(conductor.max() + 1)
        np.maximum.at(largest, conductor, np.abs(entries))
        self._ohms = wiring.triplets("Z")
        earthed_at_both_ends = ~np.isin(np.arange(len(largest)), conductor[node != GROUND])
        if earthed_at_both_ends.any():  # it has no node, so it takes the base of the conductors that induce its current
            row, col, _ = self._ohms
            coupled = earthed_at_both_ends[row]
            np.maximum.at(largest, row[coupled], largest[col[coupled]])
        self.carrying = largest > 0
        """Whether each of the wiring's conductors is kept."""
        self._conductor_volts = np.where(self.carrying, largest, 1.0)
        self._new_conductor = _renumbered(self.carrying)
        self.amps = self.watts / largest[self.carrying]
        """The current base of each live conductor."""

        entries = entries / self._conductor_volts[conductor]
        shape = (self._node_count, len(self.amps))
        self.incidence = assemble(self.new_node[node], self._new_conductor[conductor], entries, shape)
        """The incidence matrix C, with a row for each node and a column for each conductor."""

    def series_impedance(self) -> sp.csr_array:
        """The conductors' impedance matrix Z, with  z_kl = ohms × S_base / (V_k V_l)."""
        row, col, ohms = self._ohms
        z = ohms * self.watts / (self._conductor_volts[row] * self._conductor_volts[col]) + 0j
        count = len(self.amps)
        return assemble(self._new_conductor[row], self._new_conductor[col], z, (count, count))

    def branch_admittance(self) -> sp.csr_array:
        """The lines' charging and the transformers' cores, (nodes, nodes):  y_ij = siemens × V_i V_j / S_base."""
        row, col, siemens = self._wiring.triplets("Y")
        y = siemens * self.volts[row] * self.volts[col] / self.watts + 0j
        return assemble(self.new_node[row], self.new_node[col], y, (self._node_count, self._node_count))

    def shunt_admittance(self, shunts: tuple[Shunt, ...], ports: np.ndarray) -> sp.csr_array:
        """The shunts' admittance Dᵀ diag(y) D, where D gives the volts across `ports`. A dead port draws nothing."""
        microsiemens = np.concatenate([_held_admittances(shunt) for shunt in shunts])
        connected = np.append(self.live, True)[ports].all(axis=1)
        across = scaled(differences(self.new_node[ports], self._node_count), cols=self.volts[self.live])
        return across.T @ scaled(across, connected * microsiemens * 1e-6 / self.watts)
