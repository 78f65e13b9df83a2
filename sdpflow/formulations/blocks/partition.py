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

from sdpflow.formulations.blocks.tree import Link, Tree, span
from sdpflow.formulations.limits import limited_conductors
from sdpflow.network.sparse import GROUND
from sdpflow.study.problem import Problem

_WEAK_DROP = 1e-4
"""A link is weak if its resistance times the feeder's whole current is below this."""
_WEAK_X_OVER_R = 25.0
"""A link is also weak if its X/R is above this."""
_NEGLIGIBLE_DROP = 5e-7
"""A merge changes voltages by less than this, in per unit, which is below the tolerance of the replay's checks."""
_MOST_OUTLETS = 3
"""A weak link is joined to at most this many links beyond it, since each adds its currents to the block."""
_LOOP_SHARE = 0.1
"""Power may go round a loop whatever hangs on it, so there any link may carry this share of the feeder's current."""

Merge = tuple[int, int, float]
"""A far node, the near node that it is taken for, and the ratio of their voltages."""


class Role(Enum):
    """What becomes of a vertex."""

    STATE = auto()
    """Its voltages are coordinates of the model."""
    INTERIOR = auto()
    """It lies inside a block, between links that were joined."""
    STUB = auto()
    """Nothing is drawn at it or beyond it."""
    MERGED = auto()
    """Its voltages are multiples of those before it."""


@dataclass(frozen=True)
class Partition:
    """The block that each link and each vertex of the tree belongs to."""

    tree: Tree
    role: list[Role]
    owner: np.ndarray
    """The block of each vertex. Block 0 is the source."""
    block: np.ndarray
    """The block of each link."""
    merges: list[Merge]
    """The merges, with those nearest the source first."""
    merged_drop: float
    """The voltage drops that those merges leave out, summed."""
    current: np.ndarray
    """The largest current to expect into each vertex."""
    feeder_current: float
    """The largest current to expect at the head of the largest feeder on the source bus."""

    def groups_as(self, other: "Partition") -> bool:
        """Whether two partitions of one tree make the same blocks, whatever currents they expect."""
        same_places = np.array_equal(self.owner, other.owner) and np.array_equal(self.block, other.block)
        return same_places and self.role == other.role and self.merges == other.merges


def _expected_currents(problem: Problem, tree: Tree) -> tuple[np.ndarray, float]:
    """Estimate the largest current into each vertex, and into the largest feeder.

    It is the peak power beyond the vertex, shared among its nodes, at 1 pu.
    """
    demand, grid = problem.demand, problem.grid
    peak = np.abs(demand.factors).max(axis=0)
    loads = np.hypot(abs(demand.p_terms) @ peak[:, 0], abs(demand.q_terms) @ peak[:, 1])
    at_ports = loads.reshape(len(demand.ports), len(demand.exponents)).sum(axis=1)
    at_ports = at_ports + demand.to_ports @ demand.device_phases.rating
    at_nodes = np.abs(grid.Y.diagonal()) + np.bincount(demand.ports[:, 0], at_ports, len(grid.nodes))

    beyond = np.bincount(tree.vertex, at_nodes, tree.count).tolist()
    for link in reversed(tree.links):
        beyond[link.parent] += sum(beyond[child] for child in link.children)
    current = np.array(beyond) / np.bincount(tree.vertex)

    past_the_source = [child for link in tree.links if link.parent != 0 for child in link.children]
    feeder_current = float(current[past_the_source].max(initial=0.0) or current[0])
    if any(link.closes for link in tree.links):
        current = np.maximum(current, _LOOP_SHARE * feeder_current)
    return current, feeder_current


def _busy_vertices(problem: Problem, tree: Tree, keep: np.ndarray | None) -> np.ndarray:
    """Whether each vertex must keep its voltages: it has a port or a node to `keep`, or a loop closes there."""
    ports = problem.demand.ports
    busy = np.zeros(tree.count, bool)
    busy[tree.vertex[ports[ports != GROUND]]] = True
    if keep is not None:
        busy[tree.vertex[keep]] = True
    for link in tree.links:
        if link.closes:
            busy[[link.parent, *link.closes]] = True
    return busy


def _feeding_links(tree: Tree, busy: np.ndarray) -> list[list[int]]:
    """For each vertex, the links from it that lead to a busy vertex or close a loop."""
    feeding: list[list[int]] = [[] for _ in range(tree.count)]
    for number, link in reversed(list(enumerate(tree.links))):
        if link.closes or any(busy[child] or feeding[child] for child in link.children):
            feeding[link.parent].append(number)
    return feeding


def _weak_links(z: np.ndarray, tree: Tree, feeder_current: float) -> list[bool]:
    """Whether each link's loss fails to price its current. A source's impedance is outside the loss altogether."""
    weak = ((z.real * feeder_current < _WEAK_DROP) | (np.abs(z) > _WEAK_X_OVER_R * z.real)).tolist()
    return [link.parent == 0 or any(weak[k] for k in link.conductors) for link in tree.links]


def _straight_through(link: Link, tree: Tree, C: sp.csc_array) -> list[Merge] | None:
    """The link's merges, if every conductor joins one near node to a far node of its own."""
    merges = []
    for k in link.conductors:
        column = slice(C.indptr[k], C.indptr[k + 1])
        nodes, values = C.indices[column], C.data[column]
        if len(nodes) != 2:
            return None
        near = int(tree.vertex[nodes[1]] == link.parent)
        far = 1 - near
        merges.append((int(nodes[far]), int(nodes[near]), float(-values[near] / values[far])))
    far_nodes = np.flatnonzero(np.isin(tree.vertex, link.children))
    return merges if sorted(node for node, _, _ in merges) == far_nodes.tolist() else None


class _Partitioner:
    """Puts the links into blocks one by one, outwards from the source."""

    def __init__(self, problem: Problem, simplify: bool, keep: np.ndarray | None, tree: Tree) -> None:
        self._grid = problem.grid
        self._tree = tree
        self._simplify = simplify
        self._z = problem.grid.Z.diagonal()
        self._C = problem.grid.C.tocsc()
        self._current, self._feeder_current = _expected_currents(problem, tree)
        self._busy = _busy_vertices(problem, tree, keep) | (not simplify)
        self._feeding = _feeding_links(tree, self._busy)
        self._weak = _weak_links(self._z, tree, self._feeder_current)
        self._limited = set(limited_conductors(problem).tolist())
        self._needs_whole_head = "current_spread" in problem.weights  # that term needs the head's current in one block

        self._role = [Role.STATE] * tree.count
        self._owner = [0] * tree.count
        self._merged_into = list(range(tree.count))
        self._block_count = 1
        self._merges: list[Merge] = []
        self._merged_drop = 0.0

    def _drop(self, link: Link) -> float:
        """The largest voltage drop to expect across a link."""
        return float(np.abs(self._z[link.conductors]).max() * self._current[link.children].max())

    def _possible_merges(self, number: int, link: Link) -> list[Merge] | None:
        """How the link could be merged, if it is weak and nothing would be lost but a negligible drop."""
        if not (self._simplify and self._weak[number]) or link.closes or self._limited.intersection(link.conductors):
            return None
        nodes = [node for branch in link.branches for node in branch.nodes if node != GROUND]
        if self._drop(link) >= _NEGLIGIBLE_DROP or (self._grid.ungrounded_section[nodes] >= 0).any():
            return None
        return _straight_through(link, self._tree, self._C)

    def _role_beyond(self, number: int, link: Link, child: int, can_merge: bool) -> Role:
        """What becomes of a vertex that the link feeds, if the link is not merged."""
        if self._busy[child]:
            return Role.STATE
        onward = self._feeding[child]
        if not onward:
            return Role.STUB
        weak_in_series = len(onward) == 1 and (self._weak[number] or self._weak[onward[0]])
        whole_head = self._needs_whole_head and link.parent == 0
        weak_before_fork = (
            self._weak[number]
            and not can_merge
            and len(onward) <= _MOST_OUTLETS
            and self._role[link.parent] != Role.INTERIOR
        )
        return Role.INTERIOR if weak_in_series or whole_head or weak_before_fork else Role.STATE

    def _joins_its_parent(self, number: int, link: Link) -> bool:
        """Whether a link joins the block before it: it feeds nothing, starts inside that block, or merges short it."""
        start = self._merged_into[link.parent]
        shorted = not link.children and all(self._merged_into[end] == start for end in link.closes)
        return number not in self._feeding[link.parent] or self._role[link.parent] == Role.INTERIOR or shorted

    def _merge(self, link: Link, merges: list[Merge]) -> None:
        self._merges += merges
        self._merged_drop += self._drop(link)
        for child in link.children:
            self._role[child] = Role.MERGED
            self._merged_into[child] = self._merged_into[link.parent]

    def _place(self, number: int, link: Link) -> int:
        """Give the link's far vertices their roles, and return its block."""
        merges = self._possible_merges(number, link)
        for child in link.children:
            self._role[child] = self._role_beyond(number, link, child, merges is not None)

        if self._joins_its_parent(number, link):
            block = self._owner[link.parent]
        elif merges is not None and all(self._role[child] == Role.STATE for child in link.children):
            self._merge(link, merges)
            block = self._owner[link.parent]
        else:
            block = self._block_count
            self._block_count += 1

        for child in link.children:
            self._owner[child] = block
        return block

    def run(self) -> Partition:
        blocks = [self._place(number, link) for number, link in enumerate(self._tree.links)]
        return Partition(
            tree=self._tree,
            role=self._role,
            owner=np.array(self._owner),
            block=np.array(blocks),
            merges=self._merges,
            merged_drop=self._merged_drop,
            current=self._current,
            feeder_current=self._feeder_current,
        )


def partition(
    problem: Problem, *, simplify: bool, keep: np.ndarray | None = None, tree: Tree | None = None
) -> Partition:
    """Group a problem's links into blocks.

    Without `simplify`, each link is a block. Nodes in `keep` stay coordinates or are merged; none is folded away.

    `tree` is the problem's, if that is known.
    """
    return _Partitioner(problem, simplify, keep, tree or span(problem.grid, problem.demand.ports)).run()
