"""The live part of a feeder in per unit, as sparse matrices.

With node voltages V and series currents I, the whole network is

    Cᵀ V = Z I                        one row for each conductor
    C I + Y V + (load currents) = 0   one row for each node, but for the sources' ideal voltages
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.network.feeder import PHASE_NAMES, Feeder, node_name
from sdpflow.network.primitives import Terminal
from sdpflow.network.sparse import GROUND, assemble, differences, scaled
from sdpflow.network.wiring import HIDDEN, BranchKind, live_nodes, ungrounded_sections, wire

_EARTHING = 1e-3
"""A transformer's admittance to ground above this, in per unit, is a neutral impedance and not a stray."""


@dataclass(frozen=True, slots=True)
class Branch:
    kind: BranchKind
    name: str
    nodes: list[int]
    """Those it touches, terminal by terminal; may repeat, and may hold `GROUND`."""
    conductors: range

    @property
    def label(self) -> str:
        """The name in results."""
        return self.name if self.kind == "line" else f"{self.kind}.{self.name}"


@dataclass(frozen=True)
class MonitoredVoltages:
    """The voltages that limits and objective terms see: phase to ground, or line to line over √3 where ungrounded."""

    labels: list[tuple[str, str]]
    """Bus, and phase such as "a" or "ab"."""
    rows: sp.csr_array
    at_bus: dict[str, dict[str, int]]
    """The meters of each bus, by first phase."""

    @cached_property
    def three_phase(self) -> np.ndarray:
        """(count, 3)"""
        return np.array([[m["a"], m["b"], m["c"]] for m in self.at_bus.values() if len(m) == 3], np.intp).reshape(-1, 3)

    @cached_property
    def pairs(self) -> np.ndarray:
        """(count, 2): each pair of meters that share a bus, once."""
        groups = [list(monitored.values()) for monitored in self.at_bus.values()]
        return np.array([(a, b) for g in groups for i, a in enumerate(g) for b in g[i + 1 :]], np.intp).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Grid:
    feeder: Feeder
    base_kva: float
    nodes: dict[Terminal, int]
    volts: np.ndarray
    """The voltage base of each node."""
    emf: np.ndarray
    """The voltages of the first nodes."""
    branches: list[Branch]
    """The first is the head: the impedance of the first source."""
    amps: np.ndarray
    """The current base of each conductor."""
    C: sp.csr_array
    Z: sp.csr_array
    Y: sp.csr_array
    Y_branches: sp.csr_array
    """The part of Y whose power counts as loss."""
    ungrounded_section: np.ndarray
    """For each node, the number of its ungrounded section, or −1."""
    grounded_only_by_shunts: np.ndarray
    """Whether each node has no path to ground but through loads and shunts."""
    dead_buses: list[str]

    @cached_property
    def terminals(self) -> list[Terminal]:
        return list(self.nodes)

    @cached_property
    def Z_lossy(self) -> sp.csr_array:
        """Z without the sources' impedances, which lie outside the feeder."""
        return scaled(self.Z, np.arange(self.Z.shape[0]) >= len(self.emf))

    @cached_property
    def bus_nodes(self) -> dict[str, dict[int, int]]:
        """The index of each live node that a user can name."""
        buses: dict[str, dict[int, int]] = {}
        for (bus, number), index in self.nodes.items():
            if number < HIDDEN:
                buses.setdefault(bus, {})[number] = index
        return buses

    def phase_ports(self, bus: str, *, delta: bool, neutral: bool = False) -> dict[str, tuple[int, int]]:
        """A bus's phases as pairs of nodes, labelled "a", ... or, between phases, "ab", "bc", "ca"."""
        nodes = self.bus_nodes[bus]
        if delta:
            ends = [(i, i % 3 + 1) for i in PHASE_NAMES if i in nodes and i % 3 + 1 in nodes]
            return {PHASE_NAMES[i] + PHASE_NAMES[j]: (nodes[i], nodes[j]) for i, j in ends}
        star = nodes.get(4, GROUND) if neutral else GROUND
        return {name: (nodes[number], star) for number, name in PHASE_NAMES.items() if number in nodes}

    def conductor_label(self, conductor: int) -> tuple[str, str]:
        """Its branch and its phase."""
        branch = next(branch for branch in self.branches if conductor in branch.conductors)
        return branch.label, node_name(self.terminals[self.C[:, [conductor]].nonzero()[0][0]][1])

    def is_ungrounded(self, bus: str) -> bool:
        return any(
            self.ungrounded_section[index] >= 0
            for number, index in self.bus_nodes[bus].items()
            if number in PHASE_NAMES
        )

    def is_measured_between_phases(self, bus: str) -> bool:
        """Its voltages to ground say little, so it is metered between phases, where devices go by default too."""
        phases = [index for number, index in self.bus_nodes[bus].items() if number in PHASE_NAMES]
        return self.is_ungrounded(bus) or (len(phases) > 1 and bool(self.grounded_only_by_shunts[phases].all()))

    @cached_property
    def monitored(self) -> MonitoredVoltages:
        labels: list[tuple[str, str]] = []
        pairs = []
        at_bus: dict[str, dict[str, int]] = {}
        some = bool(self.grounded_only_by_shunts.any())
        for bus in self.bus_nodes:
            for phase, pair in self.phase_ports(bus, delta=some and self.is_measured_between_phases(bus)).items():
                at_bus.setdefault(bus, {})[phase[0]] = len(labels)
                labels.append((bus, phase))
                pairs.append(pair)
        to_phase = np.array([1.0 if len(phase) == 1 else np.exp(-1j * np.pi / 6) / 3**0.5 for _, phase in labels])
        return MonitoredVoltages(labels, scaled(differences(pairs, len(self.nodes)), to_phase), at_bus)


def build_grid(feeder: Feeder, base_kva: float) -> Grid:
    wiring = wire(feeder)

    def pairs(elements: tuple) -> np.ndarray:
        ends = [wiring.node(element.bus, node) for element in elements for port in element.ports for node in port]
        return np.array(ends, np.intp).reshape(-1, 2)

    shunts = pairs(feeder.shunts)
    ports = np.concatenate([shunts, pairs(feeder.loads + feeder.generators)])
    node, conductor, incidence = wiring.triplets("C")
    live = live_nodes(wiring, node, conductor, ports)
    kv = {bus.name: bus.kv_ln for bus in feeder.buses}
    volts, watts = np.array([1e3 * kv[bus] for bus, _ in wiring.nodes]), 1e3 * base_kva

    # Each conductor's current base makes its largest entry of C equal to 1. Dead things are mapped to the ground.
    incidence = incidence * np.append(volts * live, 0.0)[node]
    turns = np.zeros(conductor.max() + 1)
    np.maximum.at(turns, conductor, np.abs(incidence))
    carrying = turns > 0
    turns[~carrying] = 1.0
    new_node = np.append(np.where(live, np.cumsum(live) - 1, GROUND), GROUND)
    new_conductor = np.where(carrying, np.cumsum(carrying) - 1, GROUND)
    n, k = int(live.sum()), int(carrying.sum())
    C = assemble(new_node[node], new_conductor[conductor], incidence / turns[conductor], (n, k))
    row, col, ohms = wiring.triplets("Z")
    Z = assemble(new_conductor[row], new_conductor[col], ohms * watts / (turns[row] * turns[col]) + 0j, (k, k))
    row, col, siemens = wiring.triplets("Y")
    admittance = siemens * volts[row] * volts[col] / watts + 0j
    Y = Y_branches = assemble(new_node[row], new_node[col], admittance, (n, n))
    if feeder.shunts:
        y = np.concatenate([np.add(shunt.g_us or 0.0, 1j * np.array(shunt.b_us)) for shunt in feeder.shunts])
        whole = np.append(live, True)[shunts].all(axis=1)
        across = scaled(differences(new_node[shunts], n), cols=volts[live])
        Y = sp.csr_array(Y + across.T @ scaled(across, whole * y * 1e-6 / watts))

    earthed = []
    for transformer in feeder.transformers:
        for winding, number, g, b in transformer.grounding_us if transformer.enabled else ():
            at = wiring.node(transformer.windings[winding - 1].bus, number)
            if g > 0 or 1e-6 * abs(b) * volts[at] ** 2 / watts > _EARTHING:
                earthed.append([at, GROUND])
    branches, start, first = [], 0, np.append(0, np.cumsum(carrying)).tolist()
    renumber = new_node.tolist()
    for (kind, name), ends, primitive in zip(wiring.names, wiring.ends, wiring.primitives, strict=True):
        conductors = range(first[start], first[start + len(primitive.Z)])
        start += len(primitive.Z)
        if conductors:
            branches.append(Branch(kind, name, [renumber[end] for end in ends], conductors))
    nodes = {terminal: renumber[index] for terminal, index in wiring.nodes.items() if renumber[index] != GROUND}
    earthing = np.array(earthed, np.intp).reshape(-1, 2)
    grounded_only_by_shunts = ungrounded_sections(wiring, earthing)
    floating = (
        ungrounded_sections(wiring, np.concatenate([earthing, ports]))
        if grounded_only_by_shunts.max() >= 0
        else grounded_only_by_shunts
    )
    live_buses = {bus for bus, number in nodes if number < HIDDEN}
    return Grid(
        feeder=feeder,
        base_kva=base_kva,
        nodes=nodes,
        volts=volts[live],
        emf=np.array(wiring.emf) / volts[: len(wiring.emf)],
        branches=branches,
        amps=watts / turns[carrying],
        C=C,
        Z=Z,
        Y=Y,
        Y_branches=Y_branches,
        ungrounded_section=floating[live],
        grounded_only_by_shunts=grounded_only_by_shunts[live] >= 0,
        dead_buses=[bus for bus in kv if bus not in live_buses],
    )
