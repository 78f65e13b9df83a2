"""The voltages that a model has as its state, and the anchors that make every block solvable.

On an ungrounded section the common mode has no meaning. There each vertex measures its voltages from one of its own
nodes, as in the two-wattmeter method, and the small zero-sequence currents of its charging are taken to keep
their idle ratio to the line-to-line voltages.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.models.blocks.partition import Partition, Role
from sdpflow.network.problem import Problem
from sdpflow.network.sparse import GROUND, assemble, diagonal_blocks, differences


@dataclass(frozen=True)
class Coordinates:
    """The first are the sources' ideal voltages."""

    node: np.ndarray
    reference: np.ndarray
    """For each node, the node it is measured from: itself, another on an ungrounded section, or `GROUND`."""
    index: np.ndarray
    factor: np.ndarray
    """A node's voltage is `factor × u[index]`; the index is −1 for a reference and for a node inside a block."""

    @property
    def to_nodes(self) -> sp.csr_array:
        return assemble(np.arange(len(self.index)), self.index, self.factor, (len(self.index), len(self.node)))

    @property
    def from_nodes(self) -> sp.csr_array:
        return differences(np.stack([self.node, self.reference[self.node]], axis=1), len(self.index))


def choose_coordinates(problem: Problem, parts: Partition, *, shunts_inside: bool) -> Coordinates:
    grid, vertex = problem.grid, parts.tree.vertex
    n = len(grid.nodes)
    reference = np.full(n, GROUND)
    sections: dict[tuple[int, int], list[int]] = {}
    for node in np.flatnonzero(grid.ungrounded_section >= 0).tolist():
        sections.setdefault((vertex[node], grid.ungrounded_section[node]), []).append(node)
    for nodes in sections.values():  # a neutral if there is one, else phase b
        reference[nodes] = max(nodes, key=lambda node: (grid.terminals[node][1] == 4, grid.terminals[node][1] == 2))
    wanted = np.array([role == Role.STATE for role in parts.role])[vertex] & (reference != np.arange(n))
    if shunts_inside:
        wanted &= (np.diff(grid.C.indptr) > 0) | np.isin(np.arange(n), problem.demand.ports)
    index, factor = np.where(wanted, np.cumsum(wanted) - 1, -1), np.ones(n)
    for far, near, ratio in parts.merges:
        index[far], factor[far] = index[near], ratio * factor[near]
    return Coordinates(np.flatnonzero(wanted), reference, index, factor)


def without_common_mode(Y: sp.csr_array, reference: np.ndarray) -> sp.csr_array:
    """Y with each ungrounded vertex's common mode eliminated, as if its currents to ground summed to zero."""
    floating = np.flatnonzero(reference != GROUND)
    if not len(floating):
        return Y
    modes = assemble(floating, reference[floating], 1.0, Y.shape)
    total = (modes.T @ Y @ modes).diagonal()
    inverse = np.divide(1, total, out=np.zeros_like(total), where=np.abs(total) > 1e-14)
    return sp.csr_array(Y - (Y @ modes) @ sp.diags_array(inverse) @ (modes.T @ Y))


def zero_sequence(Y: sp.csr_array, state: Coordinates, missing: np.ndarray, V: np.ndarray) -> sp.csr_array:
    """Y plus admittances that draw the currents `missing` at voltages V, in proportion to a line-to-line voltage."""
    nodes = np.flatnonzero(state.reference != GROUND)
    across, reference = np.full(len(V), GROUND), state.reference[nodes]
    across[reference[nodes != reference]] = nodes[nodes != reference]
    usable = (across[reference] != GROUND) & (np.abs(V[across[reference]] - V[reference]) > 0.1)
    nodes, reference = nodes[usable], reference[usable]
    y = missing[nodes] / (V[across[reference]] - V[reference])
    return sp.csr_array(Y + assemble(np.tile(nodes, 2), np.r_[across[reference], reference], np.r_[y, -y], Y.shape))


def anchors(
    problem: Problem, parts: Partition, state: Coordinates, C: sp.csr_array, real: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array]:
    """Unit admittances on the voltage modes that a link's conductors leave free, and what must be taken off again.

    `C` holds each conductor's entries at the nodes that it feeds; `real` is the grid's node for each row. A free
    mode of an ungrounded section carries no current, so its anchor changes nothing. Any other (a phase fed from
    elsewhere, a delta winding grounded further on) is offset by the opposite admittance outside the block.
    """
    grid = problem.grid
    counted = (state.index[real] >= 0) | (np.diff(grid.C.indptr) > 0)[real]
    stub = np.array([role == Role.STUB for role in parts.role])[parts.tree.vertex[real]]
    floating = grid.ungrounded_section[real] >= 0
    gram = sp.csr_array(C @ C.T + sp.diags_array(np.where(counted, 1e-30, 1.0)))
    rows, cols, values = [], [], []
    for index, blocks in diagonal_blocks(gram):
        eigenvalues, vectors = np.linalg.eigh(blocks) if index.shape[1] > 1 else (blocks[:, 0], np.ones_like(blocks))
        free = vectors * (eigenvalues < 1e-12)[:, None, :]
        projector = free @ free.mT
        projector[np.abs(projector) < 1e-9] = 0.0
        rows.append(np.broadcast_to(index[:, :, None], blocks.shape).ravel())
        cols.append(np.broadcast_to(index[:, None, :], blocks.shape).ravel())
        values.append(projector.ravel())
    row, col, value = map(np.concatenate, (rows, cols, values))
    value = value * (floating[row] | ~(stub[row] | stub[col]))  # a grounded stub is held by its own shunts
    offset = (value != 0) & ~floating[row] & (row >= len(grid.emf))
    anchor = assemble(row, col, value, gram.shape)
    if (stray := real[row[offset]][state.index[real[row[offset]]] < 0]).size:
        raise Unanchored(stray)
    n = len(grid.nodes)
    return anchor, assemble(real[row[offset]], real[col[offset]], -value[offset], (n, n))


class Unanchored(Exception):
    """These nodes need an offset, so they must stay coordinates."""

    def __init__(self, nodes: np.ndarray) -> None:
        self.nodes = nodes
