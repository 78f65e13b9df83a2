"""Where a device stands on the feeder: the pairs of nodes that it connects to, or why it cannot stand there."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NoReturn

import numpy as np

from sdpflow.errors import InputError, suggestion
from sdpflow.network.feeder import Connection, Generator, node_name
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND

PortsByPhase = dict[str, tuple[int, int]]
"""Pairs of nodes, by a label such as "a" or "ab"."""


def is_named(generator: Generator, pattern: str) -> bool:
    """Whether a generator's name matches a pattern, with or without its class."""
    return fnmatchcase(generator.name, pattern) or fnmatchcase(generator.name.partition(".")[2], pattern)


@dataclass(frozen=True)
class Site:
    """The feeder, as one device of a study sees it."""

    grid: Grid
    where: str
    """The study and the device, as a message names them."""
    connection: Connection | None
    phases: str | None
    """The connection and the phases that the device asks for, if it does."""
    pv_scale: float
    feeder_days: Mapping[str, np.ndarray] | None
    """The study's profiles, if the feeder's own shapes are among them."""
    taken: set[str]
    """The feeder's generators that devices stand for. All the sites of a study share it."""

    def per_unit(self, kilo: float) -> float:
        """Convert kW, kvar, kVA or kWh to per unit."""
        return kilo / self.grid.base_kva

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.where}: {cause}")

    def ports(self, bus: str) -> PortsByPhase:
        """The device's ports at a bus, by its `connection` and `phases`."""
        grid = self.grid
        connection = self.connection
        if bus in grid.dead_buses:
            self.refuse(f'bus "{bus}" is on an island: no closed path joins it to the source')
        if bus not in grid.bus_nodes:
            self.refuse(f'unknown bus "{bus}"{suggestion(bus, grid.bus_nodes)}')
        if grid.is_ungrounded(bus) and connection == "wye":
            self.refuse(f'bus "{bus}" is ungrounded, so a wye device has no return path; use connection = "delta"')
        delta = connection == "delta" or (connection is None and grid.is_measured_between_phases(bus))
        ports = grid.phase_ports(bus, delta=delta, neutral=grid.loads_use_neutrals)
        if self.phases is not None:
            ports = self._on_phases(ports, bus, self.phases)
        if not ports:
            self.refuse(f'bus "{bus}" has no {"pair of phases" if delta else "phase"} to connect to')
        return ports

    def _on_phases(self, ports: PortsByPhase, bus: str, wanted: str) -> PortsByPhase:
        """Keep the ports on the wanted phases. Between phases, "ab" is the one pair, and "a" is the pair that starts at
        a."""
        present = "".join(self.grid.phase_ports(bus, delta=False))
        if missing := set(wanted) - set(present):
            self.refuse(f'bus "{bus}" has only phase {", ".join(present)}, not {", ".join(sorted(missing))}')
        return {label: nodes for label, nodes in ports.items() if set(label) <= set(wanted) or label[0] == wanted}

    def take_over(self, pattern: str) -> list[Generator]:
        """The feeder's generators whose names match, with or without their class. The device now stands for them."""
        generators = self.grid.feeder.generators
        found = [generator for generator in generators if is_named(generator, pattern)]
        if not found:
            hint = suggestion(pattern, (generator.name for generator in generators))
            self.refuse(f'the feeder has no generator, PV system or storage unit "{pattern}"{hint}')
        for element in found:
            if element.name in self.taken:
                self.refuse(f'another device already stands for "{element.name}"')
            self.taken.add(element.name)
        return found

    def element_ports(self, element: Generator) -> PortsByPhase:
        """The ports of one of the feeder's generators."""
        nodes = {0: GROUND} | self.grid.bus_nodes.get(element.bus, {})
        if not all(node in nodes for port in element.ports for node in port):
            self.refuse(f'"{element.name}" is on an island: no closed path joins it to the source')
        phases = self.grid.phase_nodes(element.bus)
        return {node_name(i) + (node_name(j) if j in phases else ""): (nodes[i], nodes[j]) for i, j in element.ports}
