"""Each bus's phases, and its way to the source."""

from collections import defaultdict, deque
from typing import NamedTuple

from sdpflow.network.feeder import Feeder
from sdpflow.results.inspection import BusEntry
from sdpflow.workflows.inspection.entries import phase_letters, series_ohms

_LINK_OHMS = 2e-3
"""A line of no known length that has less impedance is a jumper. OpenDSS gives its switches 1.4e-3."""


class _Way(NamedTuple):
    """The way from the source to a bus."""

    parent: str | None
    depth: int
    km: float | None
    z: float
    """Σ |z| in per unit of 1 MVA per phase, which passes through transformers unchanged."""


def _links(feeder: Feeder, bases: dict[str, float]) -> dict[str, list[tuple[str, float | None, float]]]:
    """Map each bus to its neighbours over closed branches, each with the length and the per-unit |z| between."""
    links = defaultdict(list)

    def join(one: str, other: str, km: float | None, z: float) -> None:
        links[one].append((other, km, z))
        links[other].append((one, km, z))

    for line in feeder.lines:
        if not line.is_open:
            ohms = abs(series_ohms(line))
            is_link = line.length_km is None and (line.switch or ohms < _LINK_OHMS)
            join(*line.buses, 0.0 if is_link else line.length_km, ohms / bases[line.buses[0]] ** 2)
    for transformer in (each for each in feeder.transformers if each.enabled):
        first, *others = transformer.windings
        coil_mva = transformer.kva / 1e3 / len(first.coils)
        for winding, x_pct in zip(others, transformer.x_pct, strict=False):
            join(first.bus, winding.bus, 0.0, abs(complex(first.r_pct + winding.r_pct, x_pct)) / 100 / coil_mva)
    return links


def _ways(feeder: Feeder, bases: dict[str, float]) -> dict[str, _Way]:
    """Find each bus's way from the source, breadth first, so that in a mesh it has the fewest branches."""
    links = _links(feeder, bases)
    ways = {source.bus: _Way(None, 0, 0.0, 0.0) for source in feeder.sources}
    waiting = deque(ways)
    while waiting:
        bus = waiting.popleft()
        way = ways[bus]
        for other, km, z in links[bus]:
            if other not in ways:
                total_km = None if km is None or way.km is None else way.km + km
                ways[other] = _Way(bus, way.depth + 1, total_km, way.z + z)
                waiting.append(other)
    return ways


def _supplied_nodes(feeder: Feeder) -> dict[str, set[int]]:
    """The nodes that some source or branch reaches. An open line counts only at a bus that has nothing else."""
    nodes: dict[str, set[int]] = defaultdict(set)
    spare: dict[str, set[int]] = defaultdict(set)
    for source in feeder.sources:
        nodes[source.bus].update(source.nodes)
    for line in feeder.lines:
        for bus, ends in zip(line.buses, line.nodes, strict=True):
            (spare if line.is_open else nodes)[bus].update(ends)
    for transformer in feeder.transformers:
        for winding in transformer.windings:
            (nodes if transformer.enabled else spare)[winding.bus].update(*winding.coils)
    for element in (*feeder.loads, *feeder.generators):
        spare[element.bus].update(*element.ports)
    return {**spare, **nodes}


def bus_entries(feeder: Feeder, bases: dict[str, float]) -> list[BusEntry]:
    """Describe each bus, with its way from the source and the power connected to it."""
    ways = _ways(feeder, bases)
    nodes = _supplied_nodes(feeder)
    kw: dict[tuple[str, str], float] = defaultdict(float)
    for kind in ("loads", "generators"):
        for element in getattr(feeder, kind):
            kw[kind, element.bus] += element.kw
    entries = []
    for bus in feeder.buses:
        way = ways.get(bus.name)
        entries.append(
            BusEntry(
                name=bus.name,
                phases=phase_letters(nodes.get(bus.name, ())),
                kv_ln=bus.kv_ln,
                live=way is not None,
                parent=way.parent if way else None,
                depth=way.depth if way else None,
                distance_km=way.km if way else None,
                distance_ohm=way.z * bus.kv_ln**2 if way else None,
                load_kw=kw["loads", bus.name],
                generation_kw=kw["generators", bus.name],
            )
        )
    return entries
