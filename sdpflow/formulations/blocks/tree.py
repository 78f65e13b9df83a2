"""The grid as a tree of vertices joined by links, with the links that close loops.

A vertex is the nodes of a bus that belong together. A link is all the branches between the same vertices, so a bank
of regulators or two parallel lines are one link.
"""

import heapq
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from sdpflow.network.grid import Branch, Grid
from sdpflow.network.sparse import GROUND, components


@dataclass(slots=True)
class Link:
    """All the branches between the same vertices. `parent` is the vertex nearest the source."""

    branches: list[Branch] = field(default_factory=list)
    conductors: list[int] = field(default_factory=list)
    parent: int = -1
    children: list[int] = field(default_factory=list)
    """The vertices that it is the first to reach."""
    closes: list[int] = field(default_factory=list)
    """The vertices that another link has reached before, so that this one closes a loop there."""


@dataclass(frozen=True)
class Tree:
    vertex: np.ndarray
    """The vertex of each node. Vertex 0 is the sources' ideal voltages."""
    count: int
    links: list[Link]
    """The links, each after the one that feeds it."""
    inner: dict[int, list[int]]
    """The conductors that start and end in the same vertex, such as a neutral's grounding."""


def _vertices(grid: Grid, ports: np.ndarray) -> np.ndarray:
    """Number the vertices: a bus's phases form one, with any node that a line end, a port or a shunt joins to them."""
    groups = [list(range(len(grid.emf)))]
    groups += [[index for number, index in nodes.items() if number < 4] for nodes in grid.bus_nodes.values()]
    if any(number > 3 for _, number in grid.terminals[len(grid.emf) :]):
        for branch in grid.branches:
            if branch.kind != "transformer":
                half = len(branch.nodes) // 2
                groups += [
                    [node for node in end if node != GROUND] for end in (branch.nodes[:half], branch.nodes[half:])
                ]
    pairs = np.array([pair for group in groups for pair in pairwise(group)], np.intp).reshape(-1, 2)
    pairs = np.concatenate([pairs, ports[ports[:, 1] != GROUND], np.stack(grid.Y.nonzero(), axis=1)])
    return components(len(grid.nodes), *pairs.T)


def _group_branches(grid: Grid, vertex_of: list[int]) -> tuple[dict[frozenset[int], Link], dict[int, list[int]]]:
    """The links by the vertices that they join, and the conductors that stay within each vertex."""
    by_ends: dict[frozenset[int], Link] = {}
    inner: dict[int, list[int]] = {}
    for branch in grid.branches:
        ends = frozenset(vertex_of[node] for node in branch.nodes if node != GROUND)
        if len(ends) == 1:
            inner.setdefault(min(ends), []).extend(branch.conductors)
        else:
            link = by_ends.setdefault(ends, Link())
            link.branches.append(branch)
            link.conductors.extend(branch.conductors)
    return by_ends, inner


def _grow(grid: Grid, by_ends: dict[frozenset[int], Link], count: int) -> list[Link]:
    """Give each link its parent and its children, outwards from the sources, and list the links in that order."""
    impedance = np.abs(grid.Z.diagonal()).tolist()
    candidates = list(by_ends.items())
    touching: list[list[int]] = [[] for _ in range(count)]
    for number, (ends, _) in enumerate(candidates):
        for end in ends:
            touching[end].append(number)

    links = []
    reached = [False] * count
    frontier: list[tuple[int, float, int, int]] = []

    def reach(at: int, distance: float) -> None:
        reached[at] = True
        for number in touching[at]:
            link = candidates[number][1]
            if link.parent < 0:
                further = distance + impedance[link.conductors[0]]
                heapq.heappush(frontier, (-min(len(link.conductors), 3) - (at == 0), further, number, at))

    reach(0, 0.0)
    while frontier:
        _, distance, number, parent = heapq.heappop(frontier)
        ends, link = candidates[number]
        if link.parent < 0:
            link.parent = parent
            links.append(link)
            for end in sorted(ends - {parent}):
                (link.closes if reached[end] else link.children).append(end)
            for child in link.children:
                reach(child, distance)
    return links


def span(grid: Grid, ports: np.ndarray) -> Tree:
    """Grow the tree along the links with the most phases and then the least impedance, so that ties close the loops."""
    vertex = _vertices(grid, ports)
    count = int(vertex.max()) + 1
    by_ends, inner = _group_branches(grid, vertex.tolist())
    return Tree(vertex, count, _grow(grid, by_ends, count), inner)
