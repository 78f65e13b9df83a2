"""How far each bus is from the source."""

from collections import defaultdict, deque
from collections.abc import Collection
from dataclasses import dataclass

from sdpflow.results.records import Topology

_LABELS = {
    "km": "Distance from the source (km)",
    "ohm": "Line impedance from the source (Ω)",
    None: "Distance from the source (branches)",
}


@dataclass(frozen=True)
class Distances:
    to: dict[str, float]
    parent: dict[str, str]
    """The next bus towards the source."""
    label: str


def distances(topology: Topology, opened: Collection[str] | None = None) -> Distances:
    """Measure each bus's distance from the source, along the way of fewest closed branches. `opened` names the open
    lines; by default they are the topology's.

    Transformers have no length. A result that records no lengths counts the branches instead.
    """
    opened = {name for name, *_ in topology.open} if opened is None else set(opened)
    neighbours = defaultdict(list)
    for name, first, second in (*topology.branches, *topology.open):
        if name not in opened:
            length = topology.lengths.get(name, 0.0) if topology.length_unit else 1.0
            neighbours[first].append((second, length))
            neighbours[second].append((first, length))
    to: dict[str, float] = {}
    parent: dict[str, str] = {}
    for start in (topology.source, *topology.other_sources, *list(neighbours)):
        waiting = deque([] if start in to else [start])
        to.setdefault(start, 0.0)
        while waiting:
            bus = waiting.popleft()
            for other, length in neighbours[bus]:
                if other not in to:
                    to[other] = to[bus] + length
                    parent[other] = bus
                    waiting.append(other)
    return Distances(to, parent, _LABELS[topology.length_unit])
