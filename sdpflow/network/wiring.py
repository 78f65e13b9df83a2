"""Number a feeder's nodes and conductors, live or not."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from sdpflow.network.feeder import Feeder, Line, Source
from sdpflow.network.primitives import (
    Primitive,
    Terminal,
    complex_matrix,
    line_primitive,
    series_incidence,
    transformer_primitive,
)
from sdpflow.network.sparse import GROUND, block_triplets, components

BranchKind = Literal["source", "line", "transformer"]

HIDDEN = 1000
"""Node numbers from here on are the project's own: a source's ideal voltages, and the loose ends of open conductors."""


@dataclass
class Wiring:
    """The numbered nodes of a feeder, live or not, and the branches between them in SI units."""

    nodes: dict[Terminal, int] = field(default_factory=dict)
    names: list[tuple[BranchKind, str]] = field(default_factory=list)
    primitives: list[Primitive] = field(default_factory=list)
    ends: list[list[int]] = field(default_factory=list)
    """The node of each terminal of each branch."""
    emf: list[complex] = field(default_factory=list)
    """The first nodes are the sources' ideal voltages."""

    def node(self, bus: str, number: int) -> int:
        return GROUND if number == 0 else self.nodes.setdefault((bus, number), len(self.nodes))

    def add(self, kind: BranchKind, name: str, primitive: Primitive) -> None:
        self.names.append((kind, name))
        self.primitives.append(primitive)
        self.ends.append([self.node(*terminal) for terminal in primitive.terminals])

    def joined(self, *kinds: BranchKind) -> list[tuple[int, int]]:
        """The pairs of nodes with copper between them in branches of these kinds."""
        return [
            (ends[i], ends[j])
            for (kind, _), ends, primitive in zip(self.names, self.ends, self.primitives, strict=True)
            if kind in kinds
            for i, j in primitive.joined
        ]

    def triplets(self, matrix: Literal["C", "Y", "Z"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of one of the three matrices of `primitives`, for the whole feeder."""
        first_terminal = np.cumsum([0, *map(len, self.ends)])
        first_conductor = np.cumsum([0, *(len(primitive.Z) for primitive in self.primitives)])
        rows_are_nodes = matrix != "Z"
        cols_are_nodes = matrix == "Y"
        present = [i for i, primitive in enumerate(self.primitives) if getattr(primitive, matrix) is not None]
        rows, cols, values = block_triplets(
            [getattr(self.primitives[i], matrix) for i in present],
            (first_terminal if rows_are_nodes else first_conductor)[present],
            (first_terminal if cols_are_nodes else first_conductor)[present],
        )
        node = np.array([node for ends in self.ends for node in ends])
        if rows_are_nodes:
            rows = node[rows]
        if cols_are_nodes:
            cols = node[cols]
        used = values != 0
        return rows[used], cols[used], values[used]


def _add_sources(wiring: Wiring, sources: tuple[Source, ...]) -> None:
    """Each source is a branch, its impedance, from hidden nodes that hold its ideal voltages. Those come first."""
    hidden: dict[str, list[Terminal]] = {source.name: [] for source in sources}
    for source in sources:
        for angle in source.angles_deg:
            terminal = (source.bus, HIDDEN + len(wiring.emf))
            hidden[source.name].append(terminal)
            wiring.node(*terminal)
            wiring.emf.append(1e3 * source.kv_ln * np.exp(1j * np.radians(angle)))
    for source in sources:
        k = len(source.nodes)
        Z = complex_matrix(source.r_ohm, source.x_ohm, k)
        terminals = hidden[source.name] + [(source.bus, node) for node in source.nodes]
        joined = [(i, k + i) for i in range(k)]
        wiring.add("source", source.name, Primitive(terminals, series_incidence(k), Z, None, joined))


def _add_line(wiring: Wiring, line: Line) -> None:
    """An open conductor ends at a hidden node of its own, so that the rest of it keeps its charging."""
    primitive = line_primitive(line)
    for end, conductor in dict.fromkeys(line.open_at):
        at = (end - 1) * len(line.nodes[0]) + conductor - 1
        loose_end = (line.buses[end - 1], HIDDEN + len(wiring.nodes))
        wiring.node(*loose_end)  # numbered at once, so that the next loose end gets another number
        primitive.terminals[at] = loose_end
    wiring.add("line", line.name, primitive)


def wire(feeder: Feeder) -> Wiring:
    """Connect the sources, lines and transformers that are in service."""
    wiring = Wiring()
    _add_sources(wiring, feeder.sources)
    for line in feeder.lines:
        if line.enabled and not (line.is_open and line.b_us is None and line.g_us is None):
            _add_line(wiring, line)
    for transformer in feeder.transformers:
        if transformer.enabled:
            wiring.add("transformer", transformer.name, transformer_primitive(transformer))
    return wiring


def ungrounded_sections(wiring: Wiring, bridges: np.ndarray) -> np.ndarray:
    """For each node, the number of its section that has no path to ground, or −1.

    `bridges` (count, 2) are the pairs of nodes, or a node and the ground, that loads and shunts connect.
    """
    n = len(wiring.nodes)
    pairs = wiring.joined("source", "line", "transformer")
    pairs += [(node, GROUND) for node in range(len(wiring.emf))]
    first, second = np.concatenate([pairs, bridges]).T % (n + 1)
    label = components(n + 1, first, second)
    return np.where(label[:n] == label[n], -1, label[:n])
