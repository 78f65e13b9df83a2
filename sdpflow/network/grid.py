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
from sdpflow.network.per_unit import PerUnit
from sdpflow.network.primitives import Terminal
from sdpflow.network.sparse import GROUND, differences, scaled
from sdpflow.network.wiring import HIDDEN, BranchKind, Wiring, ungrounded_sections, wire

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


def _port_nodes(wiring: Wiring, elements: tuple) -> np.ndarray:
    """(ports, 2): the two nodes of each port of these loads, generators or shunts. New nodes join the wiring."""
    ends = [wiring.node(element.bus, node) for element in elements for port in element.ports for node in port]
    return np.array(ends, np.intp).reshape(-1, 2)


def _live_branches(wiring: Wiring, per_unit: PerUnit) -> list[Branch]:
    """The branches that have a live conductor, in the grid's numbering."""
    live_before = np.append(0, np.cumsum(per_unit.carrying)).tolist()  # at each of the wiring's conductors
    new_node = per_unit.new_node.tolist()
    branches = []
    start = 0
    for (kind, name), ends, primitive in zip(wiring.names, wiring.ends, wiring.primitives, strict=True):
        stop = start + len(primitive.Z)
        conductors = range(live_before[start], live_before[stop])
        if conductors:
            branches.append(Branch(kind, name, [new_node[end] for end in ends], conductors))
        start = stop
    return branches


def _earthed_star_points(feeder: Feeder, wiring: Wiring, per_unit: PerUnit) -> np.ndarray:
    """(count, 2): each transformer node that is earthed through an impedance, paired with the ground."""
    earthed = []
    for transformer in feeder.transformers:
        if not transformer.enabled:
            continue
        for winding, number, g_us, b_us in transformer.grounding_us:
            node = wiring.node(transformer.windings[winding - 1].bus, number)
            susceptance = 1e-6 * abs(b_us) * per_unit.volts[node] ** 2 / per_unit.watts
            if g_us > 0 or susceptance > _EARTHING:
                earthed.append([node, GROUND])
    return np.array(earthed, np.intp).reshape(-1, 2)


def _grounding(wiring: Wiring, earthing: np.ndarray, ports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each node: the number of its ungrounded section or −1, and whether no branch leads from it to ground."""
    by_branches = ungrounded_sections(wiring, earthing)
    needs_shunts = by_branches >= 0
    if not needs_shunts.any():
        return by_branches, needs_shunts
    return ungrounded_sections(wiring, np.concatenate([earthing, ports])), needs_shunts


def build_grid(feeder: Feeder, base_kva: float) -> Grid:
    """Number the feeder's nodes and conductors, leave out the dead ones, and bring the rest to per unit."""
    wiring = wire(feeder)
    shunt_ports = _port_nodes(wiring, feeder.shunts)
    ports = np.concatenate([shunt_ports, _port_nodes(wiring, feeder.loads + feeder.generators)])
    per_unit = PerUnit(feeder, wiring, ports, base_kva)
    live = per_unit.live

    Y_branches = per_unit.branch_admittance()
    Y = Y_branches
    if feeder.shunts:
        Y = sp.csr_array(Y + per_unit.shunt_admittance(feeder.shunts, shunt_ports))

    earthing = _earthed_star_points(feeder, wiring, per_unit)
    ungrounded_section, grounded_only_by_shunts = _grounding(wiring, earthing, ports)

    new_node = per_unit.new_node.tolist()
    nodes = {terminal: new_node[index] for terminal, index in wiring.nodes.items() if new_node[index] != GROUND}
    live_buses = {bus for bus, number in nodes if number < HIDDEN}
    return Grid(
        feeder=feeder,
        base_kva=base_kva,
        nodes=nodes,
        volts=per_unit.volts[live],
        emf=np.array(wiring.emf) / per_unit.volts[: len(wiring.emf)],
        branches=_live_branches(wiring, per_unit),
        amps=per_unit.amps,
        C=per_unit.incidence,
        Z=per_unit.series_impedance(),
        Y=Y,
        Y_branches=Y_branches,
        ungrounded_section=ungrounded_section[live],
        grounded_only_by_shunts=grounded_only_by_shunts[live],
        dead_buses=[bus.name for bus in feeder.buses if bus.name not in live_buses],
    )
