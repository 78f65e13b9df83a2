"""Cut the grid into one small circuit for each block, and solve them all at once.

A block's circuit is given its inlet voltages u and the currents J that it delivers at its outlets. Its unknowns are the
voltages V of its own nodes and the currents I of its conductors:

    Y V + C I = −Mᵀ J       Kirchhoff's current law; M V are the outlets' voltages
    Cᵀ V − Z I = −Dᵀ u      Ohm's law; D I are the currents drawn at the inlets

Where a block closes a loop, it ends on a private copy of the node that another block feeds. The circuits then share no
unknown, so one sparse solve with a column for each position in x = [u; J] gives the forms of every block.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sdpflow.errors import InputError
from sdpflow.formulations.blocks.coordinates import Coordinates
from sdpflow.formulations.blocks.partition import Partition
from sdpflow.network.sparse import GROUND, assemble, circuit_triplets, rank_in_group
from sdpflow.study.problem import Problem

_NOISE = 1e-16
"""A coefficient below this is rounding, and would only add entries to the program."""


def unsupported(problem: Problem, node: int, what: str) -> InputError:
    """The error for a feature at a node that the power flow can model, but the blocks cannot."""
    return InputError(f'{problem.study.name}: bus "{problem.grid.terminals[node][0]}": only "pf" can model {what}')


class SplitGrid:
    """The grid with its loops opened. Its rows are the grid's nodes, and then the copies that close loops.

    Each entry of C is a conductor's end. It lies at an inlet, on a node of the conductor's own block, or on a copy.
    """

    def __init__(self, problem: Problem, parts: Partition) -> None:
        grid, tree = problem.grid, parts.tree
        self.node_count, conductor_count = grid.C.shape
        self.node_block = parts.owner[tree.vertex]
        self.conductor_block = np.zeros(conductor_count, np.intp)
        parent = np.full(conductor_count, -1)
        for link, block in zip(tree.links, parts.block.tolist(), strict=True):
            self.conductor_block[link.conductors] = block
            parent[link.conductors] = link.parent
        for vertex, conductors in tree.inner.items():
            self.conductor_block[conductors] = parts.owner[vertex]

        self.ends = grid.C.tocoo()
        node = self.ends.row.astype(np.intp)
        block = self.conductor_block[self.ends.col]
        self.upstream = tree.vertex[node] == parent[self.ends.col]
        """Whether each end is on its link's side nearer the source."""
        self.foreign = (self.node_block[node] != block) | (node < len(grid.emf))
        """Whether each end is on a node that its block does not feed."""
        self.at_inlet = self.foreign & self.upstream

        closes = self.foreign & ~self.upstream
        self._copies, copy = np.unique(block[closes] * self.node_count + node[closes], return_inverse=True)
        self.row_node = np.concatenate([np.arange(self.node_count), self._copies % self.node_count])
        self.row_block = np.concatenate([self.node_block, self._copies // self.node_count])
        self._end_row = node.copy()
        self._end_row[closes] = self.node_count + copy

    def incidence(self, chosen: np.ndarray) -> sp.csr_array:
        """The incidence matrix C of the split grid, with only the chosen ends."""
        shape = (len(self.row_node), len(self.conductor_block))
        return assemble(self._end_row[chosen], self.ends.col[chosen], self.ends.data[chosen], shape)

    def copy_row(self, block: int, node: int) -> int | None:
        """The row of a block's copy of a node, if it has one."""
        found = np.flatnonzero(self._copies == block * self.node_count + node)
        return self.node_count + int(found[0]) if len(found) else None


@dataclass(frozen=True)
class Inlets:
    """The coordinates that feed each block, sorted by block."""

    block: np.ndarray
    coordinate: np.ndarray
    position: np.ndarray
    """Each inlet's position in its block's vector. A source's voltages are all multiples of the 1 at position 0."""
    drawn: sp.csr_array
    """The matrix D, which gives the current drawn at each inlet from the conductors' currents."""
    counts: np.ndarray
    """The length of each block's u."""


@dataclass(frozen=True)
class Outlets:
    """The coordinates that each block feeds, sorted by block."""

    block: np.ndarray
    row: np.ndarray
    coordinate: np.ndarray
    position: np.ndarray
    weight: np.ndarray
    """The coordinate's voltage over the node's, which is not 1 beyond a merged regulator."""
    voltage: sp.csr_array
    """The matrix M, which gives each outlet's voltage from those of the split grid's rows."""


def find_inlets(problem: Problem, split: SplitGrid, coordinates: Coordinates, lead: np.ndarray) -> Inlets:
    """Find each block's inlets.

    A block that draws on a neutral also takes that neutral's `lead` phase, which its power balance needs.
    """
    size = len(coordinates.node)
    used = split.at_inlet & (coordinates.index[split.ends.row] >= 0)
    node = split.ends.row[used]
    conductor = split.ends.col[used]
    touched = coordinates.index[node]

    first_key = split.conductor_block[conductor] * size  # a (block, coordinate) pair as one number, for sorting
    keys = np.union1d(first_key + touched, first_key + lead[touched])
    block, coordinate = np.divmod(keys, size)
    drawn = assemble(
        np.searchsorted(keys, first_key + touched),
        conductor,
        split.ends.data[used] * coordinates.factor[node],
        (len(keys), len(split.conductor_block)),
    )
    position = np.where(coordinate < len(problem.grid.emf), 0, rank_in_group(block))
    counts = np.ones(split.conductor_block.max() + 1, np.intp)
    np.maximum.at(counts, block, position + 1)
    return Inlets(block, coordinate, position, drawn, counts)


def _reference_rows(problem: Problem, split: SplitGrid, coordinates: Coordinates, rows: np.ndarray) -> np.ndarray:
    """The row that each of `rows` is measured from, or `GROUND`. A copy is measured from a copy."""
    reference = coordinates.reference[split.row_node[rows]]
    for i in np.flatnonzero((rows >= split.node_count) & (reference != GROUND)):
        copy = split.copy_row(split.row_block[rows[i]], reference[i])
        if copy is None:
            what = "a loop that closes on some phases of an ungrounded bus"
            raise unsupported(problem, split.row_node[rows[i]], what)
        reference[i] = copy
    return reference


def find_outlets(problem: Problem, split: SplitGrid, coordinates: Coordinates, inlets: Inlets) -> Outlets:
    """Find each block's outlets: the coordinates that it owns, other than the sources', and its copies of any."""
    copies = split.node_count + np.flatnonzero(coordinates.index[split.row_node[split.node_count :]] >= 0)
    row = np.concatenate([coordinates.node[len(problem.grid.emf) :], copies])
    row = row[np.argsort(split.row_block[row], kind="stable")]
    block = split.row_block[row]
    node = split.row_node[row]

    weight = 1 / coordinates.factor[node]
    voltage = assemble(
        np.tile(np.arange(len(row)), 2),
        np.concatenate([row, _reference_rows(problem, split, coordinates, row)]),
        np.concatenate([weight, -weight]),
        (len(row), len(split.row_node)),
    )
    position = inlets.counts[block] + rank_in_group(block)
    return Outlets(block, row, coordinates.index[node], position, weight, voltage)


def solve_circuits(
    problem: Problem, Y: sp.csr_array, C: sp.csr_array, injected: np.ndarray, driving: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve  Y V + C I = injected  and  Cᵀ V − Z I = driving  for V and I, with a column for each position in x."""
    rows, cols, values = circuit_triplets(Y, C, problem.grid.Z)
    size = len(injected) + len(driving)
    system = sp.csc_array((values, (rows, cols)), shape=(size, size))
    try:
        factors = splu(system, panel_size=1, relax=1)  # the circuits are tiny, so supernodes only cost time
    except RuntimeError:
        cause = "a branch has no two-port form; look for parallel branches with no impedance"
        raise InputError(f"{problem.study.name}: {cause}") from None
    forms = factors.solve(np.vstack([injected, driving]))
    forms[np.abs(forms) < _NOISE] = 0.0
    return forms[: len(injected)], forms[len(injected) :]
