"""Every block as a general two-port.

A block's vector is x = [u; J]: the voltages at its inlets and the currents that it delivers at its outlets. Every node
voltage and series current in the block is a linear form in x. For a plain line the outlet voltage is [1, −z] x;
transformers, charging, stubs and series chains only change the coefficients. A block fed by the source has x = [1; J].

The forms of all blocks come from one sparse solve: the blocks do not interact, so they can share right-hand sides.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sdpflow.acflow.solution import FlowSolution
from sdpflow.errors import InputError
from sdpflow.models.blocks.coordinates import (
    Coordinates,
    Unanchored,
    anchors,
    choose_coordinates,
    without_common_mode,
    zero_sequence,
)
from sdpflow.models.blocks.forms import LinearForms
from sdpflow.models.blocks.partition import Partition, Role, partition
from sdpflow.network.problem import Problem
from sdpflow.network.sparse import GROUND, assemble, rank_in_group

_ROUNDING = 1e-10
NEUTRAL = 0.3
"""A coordinate whose no-load voltage is below this is a neutral."""


@dataclass(frozen=True)
class BlockTerminals:
    """Where blocks meet coordinates, sorted by block."""

    coordinate: np.ndarray
    position: np.ndarray
    """In the block's vector."""
    voltage: LinearForms
    current: LinearForms
    """Drawn from the coordinate at an inlet, delivered to it at an outlet."""

    @property
    def block(self) -> np.ndarray:
        return self.voltage.block


@dataclass(frozen=True, eq=False)
class TwoPorts:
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
    """Of each coordinate."""
    nodes: LinearForms
    conductors: LinearForms
    shunts: sp.csr_array
    offsets: sp.csr_array
    """Admittances between coordinates that no block holds: real ones, and those that offset anchors."""
    drawn: sp.csr_array
    closing: sp.csr_array
    """The inlet currents from I, and the currents of loop-closing outlets from [V; I]."""

    @cached_property
    def ports(self) -> sp.csr_array:
        """Coordinates to port voltages."""
        ports = sp.csr_array(self.problem.demand.across @ self.coordinates.to_nodes)
        ports.eliminate_zeros()
        return ports

    @cached_property
    def merged_conductors(self) -> list[int]:
        """Their forms leave out the current that they pass on."""
        role = self.parts.role
        return [
            k
            for link in self.parts.tree.links
            if any(role[c] == Role.MERGED for c in link.children)
            for k in link.conductors
        ]

    @property
    def approximations(self) -> list[str]:
        merged = ["links of negligible impedance merged"] if self.parts.merged_drop > _ROUNDING else []
        floating = (self.coordinates.reference[self.coordinates.node] != GROUND).any()
        return merged + ["zero-sequence current on ungrounded sections scaled from the idle flow"] * bool(floating)

    def unsupported(self, coordinate: int, what: str) -> InputError:
        return _unsupported(self.problem, self.coordinates.node[coordinate], what)

    def seen_from(self, block: np.ndarray, node: np.ndarray) -> LinearForms:
        """The voltage of each node as a form of a block that holds it or is fed from it."""
        state, inlets, size = self.coordinates, self.inlets, len(self.lead)
        keys, wanted = np.append(inlets.block * size + inlets.coordinate, -1), block * size + state.index[node]
        found = np.searchsorted(keys[:-1], wanted)
        fed = (keys[found] == wanted) & (state.index[node] >= 0)  # the reference of an ungrounded bus is at zero
        coef = inlets.voltage.coef[found * fed] * (state.factor[node] * fed)[:, None]
        return LinearForms(block, np.where((self.nodes.block[node] == block)[:, None], self.nodes.coef[node], coef))

    def _on(self, taps: BlockTerminals, forms: LinearForms, columns: np.ndarray, count: int) -> sp.csr_array:
        table = np.full((len(self.sizes), forms.coef.shape[1]), GROUND)
        table[taps.block, taps.position] = columns
        rows = np.repeat(np.arange(len(forms)), table.shape[1])
        return assemble(rows, table[forms.block].ravel(), forms.coef.ravel(), (len(forms), count))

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
        """(blocks, width): every block's x in a power flow; `loaded` is false for the flat one, with no shunts."""
        inlets, outlets = self.inlets, self.outlets
        u = self.coordinates.from_nodes @ state.V
        x = np.zeros((len(self.sizes), self.nodes.coef.shape[1]), complex)
        x[inlets.block, inlets.position] = np.where(
            inlets.coordinate < len(self.problem.grid.emf), 1, u[inlets.coordinate]
        )
        x[0, 0] = 1.0
        closing = self.closing @ np.concatenate([state.V, state.I])
        needed = self.ports.T @ state.port_currents + self.offsets @ u + loaded * (self.shunts @ u)
        np.add.at(needed, inlets.coordinate, self.drawn @ state.I)
        np.subtract.at(needed, outlets.coordinate, closing)
        x[outlets.block, outlets.position] = np.where(self.defining, needed[outlets.coordinate], closing)
        return x


def _unsupported(problem: Problem, node: int, what: str) -> InputError:
    return InputError(f'{problem.study.name}: bus "{problem.grid.terminals[node][0]}": only "pf" can model {what}')


def _leads(state: Coordinates, vertex: np.ndarray, flat: np.ndarray) -> np.ndarray:
    size, vertex = np.abs(state.from_nodes @ flat), vertex[state.node]
    lead = np.arange(len(size))
    for neutral in np.flatnonzero(size < NEUTRAL):
        best = np.argmax(size * (vertex == vertex[neutral]))
        lead[neutral] = best if size[best] >= NEUTRAL and vertex[best] == vertex[neutral] else neutral
    return lead


def two_ports(
    problem: Problem,
    flat: FlowSolution,
    *,
    simplify: bool,
    keep: np.ndarray | None = None,
    idle: FlowSolution | None = None,
) -> TwoPorts:
    """With `simplify`, as the SDP wants: shunts lie inside the blocks, and weak links and stubs are folded away.

    `idle` gives the zero-sequence currents of ungrounded sections; without it they are left out.
    """
    keep = np.zeros(0, np.intp) if keep is None else keep
    while True:
        try:
            return _derive(problem, flat, partition(problem, simplify=simplify, keep=keep), simplify, idle)
        except Unanchored as error:
            if np.isin(error.nodes, keep).all():
                raise _unsupported(problem, error.nodes[0], "how it is grounded") from None
            keep = np.union1d(keep, error.nodes)


def _derive(
    problem: Problem, flat: FlowSolution, parts: Partition, shunts_inside: bool, idle: FlowSolution | None
) -> TwoPorts:
    grid, tree = problem.grid, parts.tree
    (n, k), sources = grid.C.shape, len(grid.emf)
    state = choose_coordinates(problem, parts, shunts_inside=shunts_inside)
    size, to_nodes = len(state.node), state.to_nodes
    lead = _leads(state, tree.vertex, flat.V)
    block, parent = np.zeros(k, np.intp), np.full(k, -1)
    for link, number in zip(tree.links, parts.block.tolist(), strict=True):
        block[link.conductors], parent[link.conductors] = number, link.parent
    for at, conductors in tree.inner.items():
        block[conductors] = parts.owner[at]
    owner = parts.owner[tree.vertex]

    # Each entry of C is at an inlet, at a node of its own block, or at a block's private copy of a node fed elsewhere.
    C = grid.C.tocoo()
    node, conductor = C.row.astype(np.intp), C.col
    near, foreign = tree.vertex[node] == parent[conductor], (owner[node] != block[conductor]) | (node < sources)
    inlet, closes = foreign & near, foreign & ~near
    copies, copy = np.unique(block[conductor[closes]] * n + node[closes], return_inverse=True)
    real = np.concatenate([np.arange(n), copies % n])
    row = node.copy()
    row[closes] = n + copy
    own = assemble(row[~inlet], conductor[~inlet], C.data[~inlet], (len(real), k))
    fed = assemble(row[~near], conductor[~near], C.data[~near], (len(real), k))
    anchor, offsets = anchors(problem, parts, state, fed, real)
    Y = without_common_mode(grid.Y, state.reference)
    if idle is not None:
        onward = assemble(state.reference[node[foreign]], conductor[foreign], C.data[foreign], (n, k)) @ idle.I
        Y = zero_sequence(Y, state, (grid.Y - Y) @ idle.V + onward, idle.V)

    inlet &= state.index[node] >= 0
    touched = block[conductor[inlet]] * size + state.index[node[inlet]]
    inlet_keys = np.union1d(touched, touched - touched % size + lead[touched % size])
    drawn = assemble(
        np.searchsorted(inlet_keys, touched),
        conductor[inlet],
        (C.data * state.factor[node])[inlet],
        (len(inlet_keys), k),
    )
    inlet_block, inlet_coordinate = np.divmod(inlet_keys, size)
    at_source = inlet_coordinate < sources
    inlet_position = np.where(at_source, 0, rank_in_group(inlet_block))
    inputs = np.ones(parts.block.max() + 1, np.intp)
    np.maximum.at(inputs, inlet_block, inlet_position + 1)

    outlet_row = np.concatenate([state.node[sources:], n + np.flatnonzero(state.index[real[n:]] >= 0)])
    row_block = np.concatenate([owner, copies // n])
    outlet_row = outlet_row[np.argsort(row_block[outlet_row], kind="stable")]
    outlet_block, outlet_node = row_block[outlet_row], real[outlet_row]
    outlet_position = inputs[outlet_block] + rank_in_group(outlet_block)
    reference = state.reference[outlet_node]
    for i in np.flatnonzero((outlet_row >= n) & (reference != GROUND)):
        found = np.flatnonzero(copies == outlet_block[i] * n + reference[i])
        if not len(found):
            raise _unsupported(problem, outlet_node[i], "a loop that closes on some phases of an ungrounded bus")
        reference[i] = n + found[0]
    count, weight = len(outlet_row), 1 / state.factor[outlet_node]
    measure = assemble(
        np.tile(np.arange(count), 2), np.r_[outlet_row, reference], np.r_[weight, -weight], (count, len(real))
    )
    sizes = inputs + np.bincount(outlet_block, minlength=len(inputs))

    identity = np.eye(max(sizes.max(), 4), dtype=complex)
    inlet_voltage = identity[inlet_position]
    inlet_voltage[at_source] *= grid.emf[inlet_coordinate[at_source], None]
    inside = sp.csr_array((Y.data * shunts_inside, Y.indices, Y.indptr), Y.shape)
    inside.resize(anchor.shape)
    system = sp.block_array([[inside + anchor, own], [own.T, -grid.Z]], format="csc")
    right = -np.vstack([measure.T @ identity[outlet_position], drawn.T @ inlet_voltage])
    right[:sources, 0] = anchor.diagonal()[:sources] * grid.emf
    try:
        forms = splu(system, panel_size=1, relax=1).solve(right)
    except RuntimeError:
        raise InputError(
            f"{problem.study.name}: a branch has no two-port form; look for parallel branches with no impedance"
        ) from None
    forms[np.abs(forms) < 1e-16] = 0.0
    voltages, currents = forms[: len(real)], forms[len(real) :]

    outlets = BlockTerminals(
        state.index[outlet_node],
        outlet_position,
        LinearForms(outlet_block, measure @ voltages),
        LinearForms(outlet_block, identity[outlet_position]),
    )
    nodes = LinearForms(owner, voltages[:n])
    copy_law = sp.hstack([anchor @ assemble(np.arange(len(real)), real, 1.0, (len(real), n)), own], format="csr")
    closing = (
        assemble(np.arange(count), outlet_row, -(outlet_row >= n).astype(float) / weight, (count, len(real))) @ copy_law
    )
    return TwoPorts(
        problem=problem,
        parts=parts,
        coordinates=state,
        lead=lead,
        inputs=inputs,
        sizes=sizes,
        inlets=BlockTerminals(
            inlet_coordinate,
            inlet_position,
            LinearForms(inlet_block, inlet_voltage),
            LinearForms(inlet_block, drawn @ currents),
        ),
        outlets=outlets,
        defining=outlet_row < n,
        voltage=nodes.combine(state.from_nodes),
        nodes=nodes,
        conductors=LinearForms(block, currents),
        shunts=sp.csr_array((size, size)) if shunts_inside else sp.csr_array(to_nodes.T @ Y @ to_nodes),
        offsets=sp.csr_array(to_nodes.T @ offsets @ to_nodes),
        drawn=drawn,
        closing=sp.csr_array(closing),
    )
