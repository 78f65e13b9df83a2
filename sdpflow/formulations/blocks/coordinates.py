"""The voltages that a model has as its state, and the virtual shunts that make every block solvable.

On an ungrounded section the common mode has no meaning. There each vertex measures its voltages from one of its own
nodes, as in the two-wattmeter method, and the small zero-sequence currents of its charging are taken to keep
their idle ratio to the line-to-line voltages.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.blocks.partition import Partition, Role
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND, assemble, diagonal_blocks, differences, scaled
from sdpflow.study.problem import Problem

_NO_ADMITTANCE = 1e-14
"""A vertex with less admittance to ground than this, in per unit, has none: the rest is rounding."""
_LEAST_VOLTAGE = 0.1
"""A current is not taken in proportion to a voltage smaller than this, in per unit."""
_NULL_EIGENVALUE = 1e-12
_NULL_ENTRY = 1e-9
"""The entries of C are about 1, so an eigenvalue of C Cᵀ or an entry of a projector below these is rounding."""


@dataclass(frozen=True)
class Coordinates:
    """The voltages that join the blocks, called coordinates. The first are the sources' ideal voltages."""

    node: np.ndarray
    """The node of each coordinate."""
    reference: np.ndarray
    """For each node, the node it is measured from: itself, another on an ungrounded section, or `GROUND`."""
    index: np.ndarray
    factor: np.ndarray
    """A node's voltage is `factor × u[index]`; the index is −1 for a reference and for a node inside a block."""

    @property
    def to_nodes(self) -> sp.csr_array:
        """The matrix that gives the node voltages V from the coordinates u."""
        return assemble(np.arange(len(self.index)), self.index, self.factor, (len(self.index), len(self.node)))

    @property
    def from_nodes(self) -> sp.csr_array:
        """The matrix that gives the coordinates u from the node voltages V."""
        return differences(np.stack([self.node, self.reference[self.node]], axis=1), len(self.index))


def _references(grid: Grid, vertex: np.ndarray) -> np.ndarray:
    """Choose the node that each is measured from.

    On an ungrounded section it is the vertex's neutral if it has one, or else phase b.
    """
    groups: dict[tuple[int, int], list[int]] = {}
    for node in np.flatnonzero(grid.ungrounded_section >= 0).tolist():
        groups.setdefault((vertex[node], grid.ungrounded_section[node]), []).append(node)

    def preference(node: int) -> tuple[bool, bool]:
        _, number = grid.terminals[node]
        return number == 4, number == 2

    reference = np.full(len(grid.nodes), GROUND)
    for nodes in groups.values():
        reference[nodes] = max(nodes, key=preference)
    return reference


def _has_conductor(grid: Grid) -> np.ndarray:
    return np.diff(grid.C.indptr) > 0


def _has_role(parts: Partition, role: Role) -> np.ndarray:
    """Whether each node's vertex has this role."""
    return np.array([each == role for each in parts.role])[parts.tree.vertex]


def choose_coordinates(problem: Problem, parts: Partition, *, shunts_inside: bool) -> Coordinates:
    """Give a coordinate to each node between blocks, except references. A merged node follows its near node."""
    grid = problem.grid
    nodes = np.arange(len(grid.nodes))
    reference = _references(grid, parts.tree.vertex)
    wanted = _has_role(parts, Role.STATE) & (reference != nodes)
    if shunts_inside:  # then a node with shunts alone, such as a capacitor's star point, is inside its block too
        wanted &= _has_conductor(grid) | np.isin(nodes, problem.demand.ports)

    index = np.where(wanted, np.cumsum(wanted) - 1, -1)
    factor = np.ones(len(nodes))
    for far, near, ratio in parts.merges:
        index[far] = index[near]
        factor[far] = ratio * factor[near]
    return Coordinates(np.flatnonzero(wanted), reference, index, factor)


def without_common_mode(Y: sp.csr_array, reference: np.ndarray) -> sp.csr_array:
    """Y with each ungrounded vertex's common mode eliminated, as if its currents to ground summed to zero.

    With a column of N that is 1 on each such vertex's nodes, this is the Schur complement  Y − Y N (Nᵀ Y N)⁻¹ Nᵀ Y.
    """
    ungrounded = np.flatnonzero(reference != GROUND)
    if not len(ungrounded):
        return Y
    N = assemble(ungrounded, reference[ungrounded], 1.0, Y.shape)
    to_ground = (N.T @ Y @ N).diagonal()
    inverse = np.divide(1, to_ground, out=np.zeros_like(to_ground), where=np.abs(to_ground) > _NO_ADMITTANCE)
    return sp.csr_array(Y - (Y @ N) @ sp.diags_array(inverse) @ (N.T @ Y))


def zero_sequence(Y: sp.csr_array, coordinates: Coordinates, missing: np.ndarray, V: np.ndarray) -> sp.csr_array:
    """Y plus admittances that draw the currents `missing` at voltages V, in proportion to a line-to-line voltage.

    Node i draws  y (V_p − V_r)  with  y = missing_i / (V_p − V_r),  where r is its reference and p another node there.
    """
    nodes = np.flatnonzero(coordinates.reference != GROUND)
    reference = coordinates.reference[nodes]
    other_node = np.full(len(V), GROUND)
    other_node[reference[nodes != reference]] = nodes[nodes != reference]
    other = other_node[reference]

    across = V[other] - V[reference]
    usable = (other != GROUND) & (np.abs(across) > _LEAST_VOLTAGE)
    y = missing[nodes[usable]] / across[usable]
    columns = np.concatenate([other[usable], reference[usable]])
    return sp.csr_array(Y + assemble(np.tile(nodes[usable], 2), columns, np.concatenate([y, -y]), Y.shape))


def with_common_mode_scaled(rows: sp.csr_array, conductors: np.ndarray, grid: Grid, V: np.ndarray) -> sp.csr_array:
    """Rows that have the same values at the voltages V, but that see no common mode of an ungrounded section.

    Each row holds nodes at one end of the branch of its entry in `conductors`. As in `zero_sequence`, the common mode
    is taken in proportion to a line-to-line voltage there: V_i becomes κ (V_i − V_j), with κ as at the given voltages.
    A row is cleared if its branch has no second phase.
    """
    common = scaled(rows, cols=grid.ungrounded_section >= 0).sum(axis=1)
    affected = np.flatnonzero(common)
    if not len(affected):
        return rows

    def furthest_from(node: int, conductor: int) -> int:
        bus, _ = grid.terminals[node]
        beside = [
            other for other in grid.branch_of[conductor].nodes if other != GROUND and grid.terminals[other][0] == bus
        ]
        return max(beside, key=lambda other: abs(V[other] - V[node]))

    i = rows.indices[rows.indptr[affected]]
    j = np.array(list(map(furthest_from, i, conductors[affected])))
    usable = np.abs(V[i] - V[j]) > _LEAST_VOLTAGE
    gain = common[affected] / np.where(usable, V[i] - V[j], 1.0)
    correction = assemble(np.tile(affected, 2), np.append(i, j), np.append(gain * V[j], -gain * V[i]), rows.shape)
    return scaled(rows + correction, ~np.isin(np.arange(rows.shape[0]), affected[~usable]))


def _free_modes(C: sp.csr_array, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the projector onto the voltages V with Cᵀ V = 0, among the `counted` rows."""
    # A trace on the diagonal keeps a row with no conductor in the matrix; a 1 takes a row out of the null space.
    gram = sp.csr_array(C @ C.T + sp.diags_array(np.where(counted, 1e-30, 1.0)))
    rows, cols, values = [], [], []
    for index, blocks in diagonal_blocks(gram):
        eigenvalues, vectors = np.linalg.eigh(blocks) if index.shape[1] > 1 else (blocks[:, 0], np.ones_like(blocks))
        free = vectors * (eigenvalues < _NULL_EIGENVALUE)[:, None, :]
        projector = free @ free.mT
        projector[np.abs(projector) < _NULL_ENTRY] = 0.0
        rows.append(np.broadcast_to(index[:, :, None], blocks.shape).ravel())
        cols.append(np.broadcast_to(index[:, None, :], blocks.shape).ravel())
        values.append(projector.ravel())
    return np.concatenate(rows), np.concatenate(cols), np.concatenate(values)


def virtual_shunts(
    problem: Problem, parts: Partition, coordinates: Coordinates, C: sp.csr_array, row_node: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array]:
    """Unit admittances on the voltage modes that a link's conductors leave free, and what must be taken off again.

    `C` holds each conductor's entries at the rows that it feeds; `row_node` is the grid's node for each row. A free
    mode of an ungrounded section carries no current, so its shunt changes nothing. Any other (a phase fed from
    elsewhere, a delta winding grounded further on) is offset by the opposite admittance outside the block.
    Returns the virtual shunts, (rows, rows), and the offsets, (nodes, nodes).
    """
    grid = problem.grid
    is_coordinate = coordinates.index[row_node] >= 0
    in_stub = _has_role(parts, Role.STUB)[row_node]
    ungrounded = grid.ungrounded_section[row_node] >= 0

    row, col, value = _free_modes(C, is_coordinate | _has_conductor(grid)[row_node])
    value = value * (ungrounded[row] | ~(in_stub[row] | in_stub[col]))  # a grounded stub is held by its own shunts
    shunts = assemble(row, col, value, (len(row_node), len(row_node)))

    offset = (value != 0) & ~ungrounded[row] & (row >= len(grid.emf))
    inside_a_block = row[offset & ~is_coordinate[row]]
    if len(inside_a_block):
        raise OffsetInsideBlock(row_node[inside_a_block])
    return shunts, assemble(row_node[row[offset]], row_node[col[offset]], -value[offset], grid.Y.shape)


class OffsetInsideBlock(Exception):
    """Raised for nodes inside a block whose virtual shunt needs an offset, so that they must stay coordinates."""

    def __init__(self, nodes: np.ndarray) -> None:
        self.nodes = nodes
