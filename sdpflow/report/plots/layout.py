"""Where to draw each bus: at its coordinates if the feeder has enough of them, and otherwise in a tidy tree."""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from sdpflow.results.records import Topology

Point = tuple[float, float]

_LEAST_KNOWN = 1 / 3
"""The share of buses that need coordinates of their own for the others to be set beside them."""


@dataclass(frozen=True)
class Layout:
    places: dict[str, Point]
    geographic: bool


def _neighbours(branches: Iterable[tuple[str, str, str]]) -> dict[str, list[str]]:
    neighbours = defaultdict(list)
    for _, first, second in branches:
        neighbours[first].append(second)
        neighbours[second].append(first)
    return neighbours


def _children(topology: Topology, opened: Collection[str] | None) -> dict[str, list[str]]:
    """A tree over all buses, parents first. It takes an open line only to reach a bus that no closed path reaches."""
    every = [*topology.branches, *topology.open]
    opened = {name for name, *_ in topology.open} if opened is None else opened
    closed = _neighbours(branch for branch in every if branch[0] not in opened)
    spare = _neighbours(branch for branch in every if branch[0] in opened)
    children: dict[str, list[str]] = {topology.source: []}
    near = deque((topology.source, bus) for bus in closed[topology.source])
    far = deque((topology.source, bus) for bus in spare[topology.source])
    islands = deque((topology.source, bus) for _, bus, _ in every)
    while queue := near or far or islands:
        parent, bus = queue.popleft()
        if bus not in children:
            children[parent].append(bus)
            children[bus] = []
            near.extend((bus, other) for other in closed[bus])
            far.extend((bus, other) for other in spare[bus])
    return _deepest_first(children)


def _deepest_first(children: dict[str, list[str]]) -> dict[str, list[str]]:
    """Sort each bus's children, so that the first leads to the longest path."""
    height: dict[str, int] = {}
    for bus in reversed(children):
        children[bus].sort(key=lambda child: -height[child])
        height[bus] = 1 + max((height[child] for child in children[bus]), default=0)
    return children


def _chain(children: dict[str, list[str]], bus: str) -> list[str]:
    """The longest path down from a bus."""
    chain = [bus]
    while children[chain[-1]]:
        chain.append(children[chain[-1]][0])
    return chain


def bus_order(topology: Topology) -> dict[str, int]:
    """The rank of each bus: the trunk from the source outwards, and then each lateral in the same way."""
    children = _children(topology, None)
    order = []
    waiting = [topology.source]
    while waiting:
        chain = _chain(children, waiting.pop())
        order += chain
        waiting += [child for bus in reversed(chain) for child in children[bus][1:]]
    return {bus: rank for rank, bus in enumerate(order)}


def _tidy(children: dict[str, list[str]], source: str) -> dict[str, Point]:
    """Lay a feeder out as a tidy tree. Depth runs to the right, and each path takes the nearest free row. Far laterals
    go first, so that none cross."""
    places: dict[str, Point] = {}
    taken = {side: np.zeros(len(children) + 1, int) for side in (1, -1)}
    waiting = [(source, 0, 0)]
    while waiting:
        start, depth, side = waiting.pop()
        chain = _chain(children, start)
        row = 0
        if start != source:
            span = slice(depth, depth + len(chain))
            side = side or min(taken, key=lambda each: taken[each][span].max())
            row = taken[side][span] = int(taken[side][span].max()) + 1
        for x, bus in enumerate(chain, start=depth):
            places[bus] = (x, side * row)
            waiting += [(child, x + 1, side) for child in children[bus][1:]]
    return places


def _completed(topology: Topology, known: dict[str, Point], count: int) -> dict[str, Point]:
    """Place each bus with no coordinates a short step from the nearest that has some."""
    neighbours = _neighbours([*topology.branches, *topology.open])
    places = dict(known)
    waiting = deque(known)
    step = float(np.ptp(list(known.values()), axis=0).max()) * min(0.04, 2 / count)
    while waiting:
        bus = waiting.popleft()
        for k, other in enumerate(other for other in neighbours[bus] if other not in places):
            angle = 0.8 + 2.4 * k
            places[other] = (places[bus][0] + step * np.cos(angle), places[bus][1] + step * np.sin(angle))
            waiting.append(other)
    return places


def arrange(topology: Topology, opened: Collection[str] | None = None) -> Layout:
    """Place the buses, by their coordinates or else as a tidy tree. `opened` names the lines that a tidy tree should do
    without; by default those that are open."""
    children = _children(topology, opened)
    known = {bus: xy for bus, xy in topology.xy.items() if bus in children}
    if len(set(known.values())) >= max(_LEAST_KNOWN * len(children), 2):
        places = _completed(topology, known, len(children))
        if topology.source in places:
            return Layout(places, geographic=True)
    return Layout(_tidy(children, topology.source), geographic=False)
