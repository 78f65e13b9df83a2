"""Every block as a general two-port.

A block's vector is x = [u; J]: the voltages at its inlets and the currents that it delivers at its outlets. Every node
voltage and series current in the block is a linear form in x. For a plain line the outlet voltage is [1, −z] x;
transformers, charging, stubs and series chains only change the coefficients. A block fed by the source has x = [1; J].

`derivation` builds them: `partition` groups the links, `coordinates` joins the blocks, and `circuits` finds the forms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.errors import InputError
from sdpflow.formulations.blocks.circuits import unsupported
from sdpflow.formulations.blocks.coordinates import Coordinates
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.blocks.partition import Partition, Role
from sdpflow.network.cache import Cache
from sdpflow.network.sparse import GROUND, assemble, triplets
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.problem import Problem

_ROUNDING = 1e-10
"""Merged links whose drops sum to less than this, in per unit, are not worth a note."""
NEUTRAL = 0.3
"""A coordinate whose no-load voltage is below this is a neutral."""


@dataclass(frozen=True)
class BlockTerminals:
    """Where blocks meet coordinates, sorted by block."""

    coordinate: np.ndarray
    position: np.ndarray
    """Each terminal's position in its block's vector."""
    voltage: LinearForms
    current: LinearForms
    """The current that is drawn from the coordinate at an inlet, or delivered to it at an outlet."""

    @property
    def block(self) -> np.ndarray:
        return self.voltage.block


@dataclass(frozen=True, eq=False)
class TwoPorts:
    """A problem's network as blocks, with every voltage and current as a linear form in one block's vector."""

    problem: Problem
    parts: Partition
    coordinates: Coordinates
    lead: np.ndarray
    """For each coordinate, the one whose voltage multiplies its current law: itself, or for a neutral a phase."""
    inputs: np.ndarray
    sizes: np.ndarray
    """The lengths of u and of x for each block."""
    inlets: BlockTerminals
    outlets: BlockTerminals
    defining: np.ndarray
    """Whether each outlet defines its coordinate; the others close loops."""
    voltage: LinearForms
    """The form of each coordinate's voltage."""
    nodes: LinearForms
    conductors: LinearForms
    copies: dict[tuple[int, int], np.ndarray]
    """The form of a node's voltage in a block that closes a loop there, by block and node."""
    shunts: sp.csr_array
    offsets: sp.csr_array
    """Admittances between coordinates that no block holds: real ones, and those that offset the virtual shunts."""
    drawn: sp.csr_array
    closing: sp.csr_array
    """`drawn` gives the inlets' currents from I, and `closing` those of the loop-closing outlets from [V; I]."""
    cache: Cache
    """What has been derived from the forms alone. Problems that reuse the forms share it."""

    @cached_property
    def ports(self) -> sp.csr_array:
        """The matrix that gives the ports' voltages from the coordinates."""
        ports = sp.csr_array(self.problem.demand.across @ self.coordinates.to_nodes)
        ports.eliminate_zeros()
        return ports

    @cached_property
    def merged_conductors(self) -> list[int]:
        """The conductors of merged links. Their forms leave out the current that they pass on."""
        role = self.parts.role
        return [
            k
            for link in self.parts.tree.links
            if any(role[c] == Role.MERGED for c in link.children)
            for k in link.conductors
        ]

    @property
    def approximations(self) -> list[str]:
        """A phrase for each way in which these blocks differ from the network."""
        merged = ["links of negligible impedance merged"] if self.parts.merged_drop > _ROUNDING else []
        floating = (self.coordinates.reference[self.coordinates.node] != GROUND).any()
        return merged + ["zero-sequence current on ungrounded sections scaled from the idle flow"] * bool(floating)

    def unsupported(self, coordinate: int, what: str) -> InputError:
        return unsupported(self.problem, self.coordinates.node[coordinate], what)

    def seen_from(self, block: np.ndarray, node: np.ndarray) -> LinearForms:
        """The voltage of each node as a form of a block that holds it, is fed from it, or closes a loop on it."""
        size = len(self.lead)
        coordinate = self.coordinates.index[node]
        keys = np.append(self.inlets.block * size + self.inlets.coordinate, -1)
        wanted = block * size + coordinate
        inlet = np.searchsorted(keys[:-1], wanted)
        is_inlet = (keys[inlet] == wanted) & (coordinate >= 0)  # the reference of an ungrounded bus is at zero
        as_inlet = self.inlets.voltage.coef[inlet * is_inlet] * (self.coordinates.factor[node] * is_inlet)[:, None]
        is_own = self.nodes.block[node] == block
        coef = np.where(is_own[:, None], self.nodes.coef[node], as_inlet)
        for k in np.flatnonzero(~is_own & ~is_inlet) if self.copies else ():
            coef[k] = self.copies.get((block[k], node[k]), coef[k])
        return LinearForms(block, coef)

    def beside(self, block: np.ndarray, rows: sp.csr_array) -> LinearForms:
        """`rows V`, each row as a form of its entry in `block`. See `seen_from` for the nodes that a row may hold."""
        row, node, gain = triplets(rows)
        terms = assemble(row, np.arange(len(row)), gain, (len(block), len(row)))
        return LinearForms(block, terms @ self.seen_from(block[row], node).coef)

    def _on(self, terminals: BlockTerminals, forms: LinearForms, columns: np.ndarray, count: int) -> sp.csr_array:
        """The forms' coefficients on the terminals, as a matrix with each terminal's in its entry of `columns`."""
        width = forms.coef.shape[1]
        column_of = np.full((len(self.sizes), width), GROUND)
        column_of[terminals.block, terminals.position] = columns
        rows = np.repeat(np.arange(len(forms)), width)
        return assemble(rows, column_of[forms.block].ravel(), forms.coef.ravel(), (len(forms), count))

    def on_inlets(self, forms: LinearForms) -> sp.csr_array:
        """The forms' coefficients on the coordinates. The source's never change, and are left out."""
        coordinate = self.inlets.coordinate
        return self._on(
            self.inlets, forms, np.where(coordinate < len(self.problem.grid.emf), GROUND, coordinate), len(self.lead)
        )

    def on_outlets(self, forms: LinearForms) -> sp.csr_array:
        """The forms' coefficients on the outlet currents."""
        return self._on(self.outlets, forms, np.arange(len(self.defining)), len(self.defining))

    def vectors(self, state: FlowSolution, *, loaded: bool = True) -> np.ndarray:
        """Every block's vector x in a power flow. `loaded` is false for the flat one, which has no shunts."""
        inlets = self.inlets
        u = self.coordinates.from_nodes @ state.V
        x = np.zeros((len(self.sizes), self.nodes.coef.shape[1]), complex)
        at_source = inlets.coordinate < len(self.problem.grid.emf)
        x[inlets.block, inlets.position] = np.where(at_source, 1, u[inlets.coordinate])
        x[0, 0] = 1.0
        x[self.outlets.block, self.outlets.position] = self._outlet_currents(state, u, loaded)
        return x

    def _outlet_currents(self, state: FlowSolution, u: np.ndarray, loaded: bool) -> np.ndarray:
        """The outlets' currents in a power flow.

        A defining outlet delivers all that its coordinate draws, less what arrives there round loops.
        """
        round_loops = self.closing @ np.concatenate([state.V, state.I])
        needed = self.ports.T @ state.port_currents + self.offsets @ u + loaded * (self.shunts @ u)
        np.add.at(needed, self.inlets.coordinate, self.drawn @ state.I)
        np.subtract.at(needed, self.outlets.coordinate, round_loops)
        return np.where(self.defining, needed[self.outlets.coordinate], round_loops)
