"""The live part of a feeder in per unit, as sparse matrices.

With node voltages V and series currents I, the whole network is

    Cᵀ V = Z I                        one row for each conductor
    C I + Y V + (load currents) = 0   one row for each node, but for the sources' ideal voltages

A conductor that is earthed at both ends has an empty column in C: only Z couples it to the others.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.network.cache import Cache
from sdpflow.network.earthing import Reach, find_grounding, number_ports
from sdpflow.network.feeder import PHASE_NAMES, Feeder, node_name
from sdpflow.network.per_unit import PerUnit
from sdpflow.network.primitives import Terminal
from sdpflow.network.sparse import GROUND, differences, scaled
from sdpflow.network.wiring import HIDDEN, BranchKind, Wiring, wire


@dataclass(frozen=True, slots=True)
class Branch:
    """A source's impedance, a line or a transformer, in the grid's numbering."""

    kind: BranchKind
    name: str
    nodes: list[int]
    """The node at each of its terminals. A node may repeat, and an earthed or dead terminal has `GROUND`."""
    conductors: range
    """The grid's numbers for its live conductors."""
    places: list[int]
    """The position of each live conductor among all the element's own."""

    @property
    def label(self) -> str:
        """The name in results."""
        return self.name if self.kind == "line" else f"{self.kind}.{self.name}"


@dataclass(frozen=True)
class MonitoredVoltages:
    """The voltages that limits and objective terms see: phase to ground, or line to line over √3 where ungrounded."""

    labels: list[tuple[str, str]]
    """Each voltage's bus, and its phase such as "a" or "ab"."""
    rows: sp.csr_array
    at_bus: dict[str, dict[str, int]]
    """For each bus, the row of each of its voltages, by the letter of its first phase."""

    @cached_property
    def three_phase(self) -> np.ndarray:
        """The rows of phases a, b and c at each bus that has all three."""
        return np.array([[m["a"], m["b"], m["c"]] for m in self.at_bus.values() if len(m) == 3], np.intp).reshape(-1, 3)

    @cached_property
    def pairs(self) -> np.ndarray:
        """Each pair of rows that share a bus, once."""
        groups = [list(monitored.values()) for monitored in self.at_bus.values()]
        return np.array([(a, b) for g in groups for i, a in enumerate(g) for b in g[i + 1 :]], np.intp).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class Grid:
    """A feeder's live nodes and conductors, with the matrices C, Z and Y in per unit."""

    feeder: Feeder
    base_kva: float
    nodes: dict[Terminal, int]
    volts: np.ndarray
    """The voltage base of each node."""
    emf: np.ndarray
    """The sources' ideal voltages, which are those of the first nodes."""
    branches: list[Branch]
    """The live branches. The first is the head: the impedance of the first source."""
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
    is_phase: np.ndarray
    """Whether each node is a phase: numbered 1 to 3, and neither an earthed star point nor a wire with no source."""
    is_neutral: np.ndarray
    """Whether each node can be a return: node 4 unless it floats, or one of 1 to 3 that is used as a neutral."""
    dead_buses: list[str]
    cache: Cache = field(default_factory=Cache, init=False, repr=False)

    def with_emf(self, emf: np.ndarray) -> "Grid":
        """The same network with other source voltages. It shares the properties below, which do not depend on them."""
        grid = copy.copy(self)
        object.__setattr__(grid, "emf", emf)
        object.__setattr__(grid, "cache", Cache())
        return grid

    @cached_property
    def terminals(self) -> list[Terminal]:
        return list(self.nodes)

    @cached_property
    def branch_of(self) -> list[Branch]:
        """The branch of each conductor."""
        return [branch for branch in self.branches for _ in branch.conductors]

    @cached_property
    def Z_lossy(self) -> sp.csr_array:
        """Z without the sources' impedances, which lie outside the feeder."""
        return scaled(self.Z, np.arange(self.Z.shape[0]) >= len(self.emf))

    @cached_property
    def loads_use_neutrals(self) -> bool:
        """Whether some load returns through a neutral rather than the ground, so that wye devices should too."""
        ends = (self.nodes.get((load.bus, end)) for load in self.feeder.loads for _, end in load.ports)
        return any(node is not None and self.is_neutral[node] for node in ends)

    @cached_property
    def bus_nodes(self) -> dict[str, dict[int, int]]:
        """The index of each live node that a user can name."""
        buses: dict[str, dict[int, int]] = {}
        for (bus, number), index in self.nodes.items():
            if number < HIDDEN:
                buses.setdefault(bus, {})[number] = index
        return buses

    @property
    def buses_with_spare_phases(self) -> list[str]:
        """The buses with a node numbered 1 to 3 that is neither a phase nor a neutral."""
        others = (self.terminals[node] for node in np.flatnonzero(~self.is_phase & ~self.is_neutral))
        return list(dict.fromkeys(bus for bus, number in others if number in PHASE_NAMES))

    def phase_nodes(self, bus: str) -> dict[int, int]:
        """The index of each of a bus's phases, by its number."""
        return {number: index for number, index in self.bus_nodes[bus].items() if self.is_phase[index]}

    def neutral_node(self, bus: str) -> int:
        """The index of a bus's neutral, or `GROUND` if it has none."""
        nodes = self.bus_nodes[bus]
        return next((nodes[n] for n in (4, 3, 2, 1) if n in nodes and self.is_neutral[nodes[n]]), GROUND)

    def phase_ports(self, bus: str, *, delta: bool, neutral: bool = False) -> dict[str, tuple[int, int]]:
        """A bus's phases as pairs of nodes, labelled "a", ... or, between phases, "ab", "bc", "ca"."""
        nodes = self.phase_nodes(bus)
        if delta:
            ends = [(i, i % 3 + 1) for i in PHASE_NAMES if i in nodes and i % 3 + 1 in nodes]
            return {PHASE_NAMES[i] + PHASE_NAMES[j]: (nodes[i], nodes[j]) for i, j in ends}
        star = self.neutral_node(bus) if neutral else GROUND
        return {name: (nodes[number], star) for number, name in PHASE_NAMES.items() if number in nodes}

    def conductor_label(self, conductor: int) -> tuple[str, str]:
        """The names of a conductor's branch and phase, as results give them."""
        branch = self.branch_of[conductor]
        nodes = self.C[:, [conductor]].nonzero()[0]
        return branch.label, node_name(self.terminals[nodes[0]][1] if len(nodes) else 0)

    def is_ungrounded(self, bus: str) -> bool:
        return any(self.ungrounded_section[index] >= 0 for index in self.phase_nodes(bus).values())

    def is_measured_between_phases(self, bus: str) -> bool:
        """Whether a bus has no firm ground, so that its voltages are taken, and devices connected, between phases."""
        phases = list(self.phase_nodes(bus).values())
        return self.is_ungrounded(bus) or (len(phases) > 1 and bool(self.grounded_only_by_shunts[phases].all()))

    @cached_property
    def monitored(self) -> MonitoredVoltages:
        """The phase voltages of every bus, as limits and objective terms see them."""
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
            places = [k - start for k in range(start, stop) if live_before[k + 1] > live_before[k]]
            branches.append(Branch(kind, name, [new_node[end] for end in ends], conductors, places))
        start = stop
    return branches


def build_grid(feeder: Feeder, base_kva: float) -> Grid:
    """Number the feeder's nodes and conductors, leave out the dead ones, and bring the rest to per unit."""
    wiring = wire(feeder)
    ports = number_ports(feeder, wiring)
    reach = Reach(wiring, ports)
    live = reach.live
    per_unit = PerUnit(feeder, wiring, live, base_kva)
    grounding = find_grounding(feeder, wiring, ports, reach, per_unit.watts / per_unit.volts**2)

    Y_branches = per_unit.branch_admittance()
    Y = Y_branches
    if feeder.shunts:
        Y = sp.csr_array(Y + per_unit.shunt_admittance(feeder.shunts, ports.shunts))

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
        ungrounded_section=grounding.ungrounded_section[live],
        grounded_only_by_shunts=grounding.only_by_shunts[live],
        is_phase=grounding.is_phase[live],
        is_neutral=grounding.is_neutral[live],
        dead_buses=[bus.name for bus in feeder.buses if bus.name not in live_buses],
    )


class GridCache:
    """Holds the last grid that it built, and returns it for any feeder that is equal in every value.

    It compares values, because a worker on Dask receives a fresh copy of the feeder with each task.
    """

    def __init__(self) -> None:
        self._last: Grid | None = None

    def grid(self, feeder: Feeder, base_kva: float) -> Grid:
        grid = self._last
        if grid is None or grid.base_kva != base_kva or not (grid.feeder is feeder or grid.feeder == feeder):
            grid = self._last = build_grid(feeder, base_kva)
        return grid

    def clear(self) -> None:
        self._last = None
