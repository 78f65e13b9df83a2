"""Which lines can switch, and which of their states leave the feeder radial with every phase supplied.

Everything that cannot switch is contracted, so the graphs here have one edge for each switch or switch conductor.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.errors import InputError
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.sparse import GROUND, components, differences
from sdpflow.network.wiring import HIDDEN
from sdpflow.study.problem import listing


@dataclass(frozen=True)
class Graph:
    """A graph whose edges belong to switches. Vertex 0 holds the sources."""

    size: int
    ends: np.ndarray
    switch: np.ndarray
    """Each edge has two vertices in `ends`, and the number of its switch here."""
    vertex_of: np.ndarray
    """This is the vertex into which each bus or node was contracted, or −1 if the sources cannot reach it."""

    def pieces(self, closed: np.ndarray) -> int:
        """Count the connected components that the closed switches leave."""
        return int(components(self.size, *self.ends[closed[self.switch]].T).max()) + 1

    def loops(self) -> list[int]:
        """Return for each edge an integer with one bit set for each fundamental loop through it.

        Edges can be removed together without cutting the graph exactly if these are independent modulo 2.
        """
        around: list[list[tuple[int, int]]] = [[] for _ in range(self.size)]
        for edge, (i, j) in enumerate(self.ends.tolist()):
            around[i].append((edge, j))
            around[j].append((edge, i))
        reached = [0]
        tree = {0: (-1, 0)}
        for vertex in reached:
            for edge, other in around[vertex]:
                if other not in tree:
                    tree[other] = edge, vertex
                    reached.append(other)
        bits = [0] * len(self.ends)
        crossing = [0] * self.size
        for number, edge in enumerate(sorted(set(range(len(bits))) - {edge for edge, _ in tree.values()})):
            bits[edge] = 1 << number
            for end in self.ends[edge]:
                crossing[end] ^= bits[edge]
        for vertex in reversed(reached[1:]):
            edge, parent = tree[vertex]
            bits[edge] = crossing[vertex]
            crossing[parent] ^= crossing[vertex]
        return bits

    def trees(self) -> float:
        """Count the spanning trees, by Kirchhoff's theorem."""
        incidence = differences(self.ends, self.size)[:, 1:]
        return float(np.rint(np.exp(min(np.linalg.slogdet((incidence.T @ incidence).toarray())[1], 700.0))))

    def add_connectivity(self, program: Program, y: Affine) -> None:
        """Add Singh et al.'s (19): every vertex sends one virtual unit to the source, over closed switches."""
        flow = program.free(len(self.ends))
        most = y[self.switch] * (self.size - 1.0)
        program.equal(flow.mapped(differences(self.ends, self.size).T.tocsr()[1:]) - 1.0)
        program.between(most - flow, lower=0.0)
        program.between(most + flow, lower=0.0)


def _extended(basis: list[int], vectors: list[int]) -> list[int] | None:
    """Extend a basis by these vectors of bits. Return None unless they are all independent modulo 2."""
    for vector in vectors:
        for other in basis:
            vector = min(vector, vector ^ other)
        if not vector:
            return None
        basis = [*basis, vector]
    return basis


@dataclass(frozen=True)
class Radiality:
    """The radial topologies of a feeder. A topology is an array that says whether each of `switches` is closed."""

    switches: list[Branch]
    """Each of these is open in at least one radial topology."""
    buses: Graph
    phases: Graph
    same_phases: bool
    """If every branch has the same phases, supplying a bus supplies them all."""
    has_fixed_loop: bool

    def allows(self, closed: np.ndarray) -> bool:
        """Say whether a topology is radial and supplies every phase."""
        tree = closed.sum() == self.buses.size - 1 and self.buses.pieces(closed) == 1
        return bool(tree and self.phases.pieces(closed) == 1)

    def topologies(self, first_to_open: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Enumerate every radial topology. `first_to_open` is an order of the switches."""
        order = np.arange(len(self.switches)) if first_to_open is None else first_to_open
        loops = len(order) - self.buses.size + 1
        on_buses = self.buses.loops()
        on_phases = self.phases.loops()
        whole = [[on_buses[switch]] for switch in order]
        each = [[on_phases[edge] for edge in np.flatnonzero(self.phases.switch == switch)] for switch in order]

        def opening(opened: list[int], buses: list[int], phases: list[int]) -> Iterator[np.ndarray]:
            if len(opened) == loops:
                closed = np.ones(len(order), bool)
                closed[order[opened]] = False
                yield closed
                return
            first = opened[-1] + 1 if opened else 0
            last = len(order)
            reach = buses
            while len(reach) < loops and last > first:  # beyond `last`, the switches left cannot open every loop
                last -= 1
                reach = _extended(reach, whole[last]) or reach
            for position in range(first, last + 1) if len(reach) == loops else ():
                more = _extended(buses, whole[position])
                if more and (supplied := [] if self.same_phases else _extended(phases, each[position])) is not None:
                    yield from opening([*opened, position], more, supplied)

        return opening([], [], [])

    def exchanges(self, closed: np.ndarray, switch: int) -> Iterator[np.ndarray]:
        """Yield the radial topologies that close the open `switch` and open one other."""
        for other in np.flatnonzero(closed):
            changed = closed.copy()
            changed[switch] = True
            changed[other] = False
            if self.allows(changed):
                yield changed

    def neighbours(self, closed: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the radial topologies that are one branch exchange away."""
        for switch in np.flatnonzero(~closed).tolist():
            yield from self.exchanges(closed, switch)

    def add(self, program: Program) -> Affine:
        """Add and return binaries y, which are 1 where a switch is closed and meet (19) and (20)."""
        buses = self.buses
        y = program.binary(len(self.switches))
        buses.add_connectivity(program, y)
        program.equal(y.sum() - (buses.size - 1.0))  # (20)
        if not self.same_phases:
            self.phases.add_connectivity(program, y)
        # Each vertex has one parent. That alone would allow islands, but it tightens the relaxation.
        forward = program.free(len(y))
        program.between(forward, lower=0.0)
        program.between(y - forward, lower=0.0)
        parents = forward.scattered(buses.ends[:, 1], buses.size) + (y - forward).scattered(
            buses.ends[:, 0], buses.size
        )
        program.equal(parents - 1.0 * (np.arange(buses.size) > 0))
        return y


def _phase_pairs(grid: Grid, branch: Branch) -> list[tuple[int, int]]:
    """Pair the nodes between which a branch carries supply: along each conductor, or from coil to coil."""
    if branch.kind == "transformer":
        windings = next(t for t in grid.feeder.transformers if t.name == branch.name).windings
        starts = [[grid.nodes.get((w.bus, i or j), GROUND) for i, j in w.coils] for w in windings]
        pairs = [pair for others in starts[1:] for pair in zip(starts[0], others, strict=True)]
    else:
        half = len(branch.nodes) // 2
        pairs = list(zip(branch.nodes[:half], branch.nodes[half:], strict=True))
    if branch.kind == "line":  # a conductor that is open at one end supplies nothing
        pairs = [pair for pair in pairs if all(grid.terminals[node][1] < HIDDEN for node in pair)]
    return [pair for pair in pairs if GROUND not in pair]


@dataclass(frozen=True)
class _Wiring:
    """The whole feeder as a graph over its buses or its nodes. `pairs` holds the edges of each branch."""

    size: int
    roots: list[int]
    pairs: list[list[tuple[int, int]]]

    def _fixed(self, switches: list[int]) -> list[tuple[int, int]]:
        chosen = set(switches)
        return [pair for i, some in enumerate(self.pairs) if i not in chosen for pair in some]

    def contracted(self, switches: list[int]) -> Graph:
        """Contract every branch but `switches`, and leave out the vertices that the sources cannot reach at all."""
        fixed = [(self.roots[0], root) for root in self.roots] + self._fixed(switches)
        label = components(self.size, *np.array(fixed).T)
        ends = label[np.array([pair for i in switches for pair in self.pairs[i]], np.intp).reshape(-1, 2)]
        owner = np.repeat(np.arange(len(switches)), [len(self.pairs[i]) for i in switches])
        reach = components(label.max() + 1, *ends.T)
        root = label[self.roots[0]]
        live = reach == reach[root]
        number = np.cumsum(live & (np.arange(len(live)) != root))
        number[root] = 0
        kept = live[ends[:, 0]]
        return Graph(int(live.sum()), number[ends[kept]], owner[kept], np.where(live, number, -1)[label])

    def has_fixed_loop(self, switches: list[int]) -> bool:
        """Say whether the other branches have more edges than a forest with the same components."""
        fixed = set(map(frozenset, self._fixed(switches)))
        return len(fixed) > self.size - len(set(self.roots)) - (self.contracted(switches).size - 1)


def _over_buses(grid: Grid) -> _Wiring:
    """Return the graph over the buses, which must be a tree."""
    number = {bus: i for i, bus in enumerate(dict.fromkeys(bus for bus, _ in grid.terminals))}
    bus_of = [number[bus] for bus, _ in grid.terminals]
    pairs = [
        sorted({(bus_of[i], bus_of[j]) for i, j in _phase_pairs(grid, branch) if bus_of[i] != bus_of[j]})
        for branch in grid.branches
    ]
    return _Wiring(len(number), bus_of[: len(grid.emf)], pairs)


def _over_phases(grid: Grid) -> _Wiring:
    """Return the graph over the nodes, which must stay connected. Neutrals supply nothing, so they are left out."""
    pairs = [
        [pair for pair in _phase_pairs(grid, branch) if branch.kind == "source" or grid.terminals[pair[0]][1] < 4]
        for branch in grid.branches
    ]
    return _Wiring(len(grid.terminals), list(range(len(grid.emf))), pairs)


def _switchable(grid: Grid, names: set[str], buses: _Wiring, phases: _Wiring) -> list[int]:
    """Find the branches among `names` that can open without cutting off some phase."""
    named = [i for i, b in enumerate(grid.branches) if b.kind == "line" and b.name in names and buses.pairs[i]]
    graph = phases.contracted(named)
    return [branch for k, branch in enumerate(named) if graph.pieces(np.arange(len(named)) != k) == 1]


def radiality(grid: Grid, names: set[str], origin: str, key: str = "reconfiguration.switches") -> Radiality:
    """Find the radial topologies that the lines in `names` allow. They are all closed in `grid`."""
    buses = _over_buses(grid)
    phases = _over_phases(grid)
    chosen = _switchable(grid, names, buses, phases)
    phase_sets = {frozenset(grid.terminals[node][1] for _, node in some) for some in phases.pairs}
    found = Radiality(
        switches=[grid.branches[i] for i in chosen],
        buses=buses.contracted(chosen),
        phases=phases.contracted(chosen),
        same_phases=len(phase_sets) == 1,
        has_fixed_loop=buses.has_fixed_loop(chosen),
    )
    if next(found.topologies(np.argsort([len(switch.conductors) for switch in found.switches])), None) is None:
        names_shown = listing([switch.name for switch in found.switches])
        raise InputError(f"{origin}: {key}: no radial state of {names_shown} supplies every phase")
    return found
