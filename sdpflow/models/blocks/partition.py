"""Group the links into blocks, each of which becomes one two-port.

Plainly, each link is a block. But a link with almost no resistance, or one that feeds nothing, puts no price on its
lifted current, which then drifts and spoils the rank of a solution that is physically right. So for the SDP:

- an unloaded stub is folded, exactly, into the block that feeds it;
- a weak link is joined, exactly, to its neighbours across a vertex where nothing is drawn;
- failing that, a link whose voltage drop is negligible is merged: its far end is taken for its near end.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from sdpflow.models.blocks.tree import Link, Tree, span
from sdpflow.network.problem import Problem
from sdpflow.network.sparse import GROUND

_WEAK = 1e-4
"""A link is weak if its resistance times the feeder's whole current is below this."""
_REACTIVE = 25.0
"""Or if its X/R is above this."""
_NEGLIGIBLE_DROP = 5e-7
_MOST_OUTLETS = 3


class Role(Enum):
    STATE = auto()
    """Its voltages are coordinates of the model."""
    INTERIOR = auto()
    STUB = auto()
    MERGED = auto()


@dataclass(frozen=True)
class Partition:
    tree: Tree
    role: list[Role]
    owner: np.ndarray
    """The block of each vertex. Block 0 is the source."""
    block: np.ndarray
    """The block of each link."""
    merges: list[tuple[int, int, float]]
    """(far node, near node, voltage ratio), nearest the source first."""
    merged_drop: float
    """The voltage drops that those merges leave out, summed."""
    current: np.ndarray
    """The largest current to expect into each vertex."""
    feeder_current: float
    """The same for the head of the largest feeder on the source bus."""


def _currents(problem: Problem, tree: Tree) -> tuple[np.ndarray, float]:
    demand, grid = problem.demand, problem.grid
    peak = np.abs(demand.factors).max(axis=0)
    loads = np.hypot(abs(demand.p_terms) @ peak[:, 0], abs(demand.q_terms) @ peak[:, 1])
    drawn = (
        loads.reshape(len(demand.ports), len(demand.exponents)).sum(axis=1)
        + demand.to_ports @ demand.device_phases.rating
    )
    at_nodes = np.abs(grid.Y.diagonal()) + np.bincount(demand.ports[:, 0], drawn, len(grid.nodes))
    total = np.bincount(tree.vertex, at_nodes, tree.count).tolist()
    for link in reversed(tree.links):
        total[link.parent] += sum(total[child] for child in link.children)
    current = np.array(total) / np.bincount(tree.vertex)
    heads = [child for link in tree.links if link.parent != 0 for child in link.children]
    whole = float(current[heads].max(initial=0.0) or current[0])
    meshed = any(link.closes for link in tree.links)  # power may go round a loop, whatever hangs on it
    return np.maximum(current, 0.1 * whole * meshed), whole


def _straight_through(link: Link, tree: Tree, columns: sp.csc_array) -> list[tuple[int, int, float]] | None:
    """If every conductor joins one near node to its own far node: those, and the ratio of their voltages."""
    pairs = []
    for k in link.conductors:
        nodes, values = (data[columns.indptr[k] : columns.indptr[k + 1]] for data in (columns.indices, columns.data))
        if len(nodes) != 2:
            return None
        near = int(tree.vertex[nodes[1]] == link.parent)
        pairs.append((int(nodes[1 - near]), int(nodes[near]), float(-values[near] / values[1 - near])))
    far = np.flatnonzero(np.isin(tree.vertex, link.children))
    return pairs if sorted(node for node, _, _ in pairs) == far.tolist() else None


def partition(problem: Problem, *, simplify: bool, keep: np.ndarray | None = None) -> Partition:
    """Nodes in `keep` stay coordinates or are merged; none is folded away."""
    grid, ports = problem.grid, problem.demand.ports
    tree = span(grid, ports)
    current, whole = _currents(problem, tree)
    busy = np.full(tree.count, not simplify)
    busy[tree.vertex[ports[ports != GROUND]]] = True
    busy[tree.vertex[keep if keep is not None else []]] = True
    for link in tree.links:
        if link.closes:
            busy[[link.parent, *link.closes]] = True
    feeds: list[list[int]] = [[] for _ in range(tree.count)]  # the links from each vertex that feed something
    for number, link in reversed(list(enumerate(tree.links))):
        if link.closes or any(busy[child] or feeds[child] for child in link.children):
            feeds[link.parent].append(number)

    z, rated = grid.Z.diagonal(), set(problem.limited_conductors.tolist())
    weak_conductor = ((z.real * whole < _WEAK) | (np.abs(z) > _REACTIVE * z.real)).tolist()
    weak = [link.parent == 0 or any(weak_conductor[k] for k in link.conductors) for link in tree.links]
    one_head = "current_spread" in problem.weights
    columns = grid.C.tocsc()
    role, owner, block = [Role.STATE] * tree.count, [0] * tree.count, []
    merges: list[tuple[int, int, float]] = []
    root = list(range(tree.count))  # the vertex that each is merged into
    blocks, merged_drop = 1, 0.0
    for number, link in enumerate(tree.links):
        through, drop = None, 0.0
        if simplify and weak[number] and not link.closes and not rated.intersection(link.conductors):
            drop = np.abs(z[link.conductors]).max() * current[link.children].max()
            grounded = all(
                grid.ungrounded_section[node] < 0 for branch in link.branches for node in branch.nodes if node != GROUND
            )
            through = _straight_through(link, tree, columns) if drop < _NEGLIGIBLE_DROP and grounded else None
        for child in link.children:
            onward = feeds[child]
            if busy[child]:
                continue
            if not onward:
                role[child] = Role.STUB
            elif (
                (len(onward) == 1 and (weak[number] or weak[onward[0]]))
                or (one_head and link.parent == 0)
                or (
                    weak[number]
                    and through is None
                    and len(onward) <= _MOST_OUTLETS
                    and role[link.parent] != Role.INTERIOR
                )
            ):
                role[child] = Role.INTERIOR
        shorted = not link.children and all(root[end] == root[link.parent] for end in link.closes)
        if number not in feeds[link.parent] or role[link.parent] == Role.INTERIOR or shorted:
            block.append(owner[link.parent])
        elif through is not None and all(role[child] == Role.STATE for child in link.children):
            merges += through
            merged_drop += drop
            block.append(owner[link.parent])
            for child in link.children:
                role[child], root[child] = Role.MERGED, root[link.parent]
        else:
            block.append(blocks)
            blocks += 1
        for child in link.children:
            owner[child] = block[-1]
    return Partition(tree, role, np.array(owner), np.array(block), merges, merged_drop, current, whole)
