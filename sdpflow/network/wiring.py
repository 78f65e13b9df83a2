"""Number a feeder's nodes and conductors, and find which of them are live and which ungrounded."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from sdpflow.network.feeder import Feeder
from sdpflow.network.primitives import Primitive, Terminal, line_primitive, series_incidence, transformer_primitive
from sdpflow.network.sparse import GROUND, block_triplets, components

BranchKind = Literal["source", "line", "transformer"]

HIDDEN = 1000
"""Node numbers from here on are the project's own: a source's ideal voltages, and the loose ends of open conductors."""


@dataclass
class Wiring:
    """Triplets are in SI units and over all nodes, live or not."""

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

    def triplets(self, matrix: Literal["C", "Y", "Z"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows and columns are nodes or conductors, as in `primitives`."""
        terminals = np.cumsum([0, *map(len, self.ends)])
        conductors = np.cumsum([0, *(len(primitive.Z) for primitive in self.primitives)])
        some = [i for i, primitive in enumerate(self.primitives) if getattr(primitive, matrix) is not None]
        rows, cols, values = block_triplets(
            [getattr(self.primitives[i], matrix) for i in some],
            (conductors if matrix == "Z" else terminals)[some],
            (terminals if matrix == "Y" else conductors)[some],
        )
        node = np.array([node for ends in self.ends for node in ends])
        used = values != 0
        rows, cols, values = rows[used], cols[used], values[used]
        return rows if matrix == "Z" else node[rows], node[cols] if matrix == "Y" else cols, values


def wire(feeder: Feeder) -> Wiring:
    wiring = Wiring()
    inner = []
    for source in feeder.sources:
        inner.append([(source.bus, HIDDEN + len(wiring.emf) + i) for i in range(len(source.nodes))])
        for terminal, angle in zip(inner[-1], source.angles_deg, strict=True):
            wiring.node(*terminal)
            wiring.emf.append(1e3 * source.kv_ln * np.exp(1j * np.radians(angle)))
    for source, terminals in zip(feeder.sources, inner, strict=True):
        k = len(terminals)
        Z = np.zeros((k, k)) + np.array(source.r_ohm or 0.0) + 1j * np.array(source.x_ohm or 0.0)
        terminals = terminals + [(source.bus, node) for node in source.nodes]
        wiring.add(
            "source", source.name, Primitive(terminals, series_incidence(k), Z, None, [(i, k + i) for i in range(k)])
        )
    for line in feeder.lines:
        if line.enabled and not (line.is_open and line.b_us is None):
            primitive = line_primitive(line)
            for end, conductor in line.open_at:
                at = (end - 1) * len(line.nodes[0]) + conductor - 1
                primitive.terminals[at] = (line.buses[end - 1], HIDDEN + len(wiring.nodes) + at)
            wiring.add("line", line.name, primitive)
    for transformer in feeder.transformers:
        if transformer.enabled:
            wiring.add("transformer", transformer.name, transformer_primitive(transformer))
    return wiring


def live_nodes(wiring: Wiring, node: np.ndarray, conductor: np.ndarray, ports: np.ndarray) -> np.ndarray:
    """Nodes that conductors link to a source, and the neutrals that serve them. `ports` is (count, 2) nodes."""
    n, real = len(wiring.nodes), node != GROUND
    label = components(n + conductor.max() + 1, node[real], n + conductor[real])
    live = np.isin(label[:n], label[: len(wiring.emf)])
    if live.all():
        return live
    neutral = np.array([3 < number < HIDDEN for _, number in wiring.nodes])
    earthed = np.isin(label[:n], label[n + conductor[~real]])
    wanted = [
        end
        for ends, allowed in [*((ends, neutral & earthed) for ends in wiring.ends), *((p, neutral) for p in ports)]
        if any(live[end] for end in ends if end != GROUND)
        for end in ends
        if end != GROUND and allowed[end]
    ] if neutral.any() else []  # fmt: skip
    return live | np.isin(label[:n], label[np.array(wanted, np.intp)])


def ungrounded_sections(wiring: Wiring, bridges: np.ndarray) -> np.ndarray:
    """For each node, the number of its section that has no path to ground, or −1.

    `bridges` (count, 2) are the pairs of nodes, or a node and the ground, that loads and shunts connect.
    """
    n = len(wiring.nodes)
    pairs = [(ends[i], ends[j]) for ends, p in zip(wiring.ends, wiring.primitives, strict=True) for i, j in p.joined]
    pairs += [(node, GROUND) for node in range(len(wiring.emf))]
    first, second = np.concatenate([pairs, bridges]).T % (n + 1)
    label = components(n + 1, first, second)
    return np.where(label[:n] == label[n], -1, label[:n])
