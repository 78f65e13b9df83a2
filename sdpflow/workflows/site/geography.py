"""How far apart buses are, and how to cut a set of places into two compact halves."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import depth_first_order, dijkstra

from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND

_SHORTEST = 1e-9
"""No branch is shorter than this impedance, in per unit, so that a switch still parts its two buses."""


class Geography:
    """The live buses, numbered depth first from the source, and the closed branches between them."""

    def __init__(self, grid: Grid) -> None:
        names = list(grid.bus_nodes)
        number = {name: k for k, name in enumerate(names)}
        z = np.abs(grid.Z.diagonal())
        lengths = sp.dok_array((len(names), len(names)))
        for branch in grid.branches:
            buses = [grid.terminals[node][0] for node in branch.nodes if node != GROUND]
            ends = list(dict.fromkeys(number[bus] for bus in buses if bus in number))
            for other in ends[1:]:
                lengths[ends[0], other] = z[branch.conductors].mean() + _SHORTEST
        graph = sp.csr_array(lengths)
        reached = depth_first_order(graph, number[grid.feeder.sources[0].bus], directed=False)[0]
        order = np.concatenate([reached, np.setdiff1d(np.arange(len(names)), reached)])
        self.buses = [names[k] for k in order]
        self._graph = sp.csr_array(graph[order][:, order])

    @cached_property
    def number(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self.buses)}

    def within_hops(self, bus: str, hops: int) -> np.ndarray:
        """Whether each bus is at most so many branches from this one."""
        steps = dijkstra(self._graph, directed=False, indices=self.number[bus], unweighted=True, limit=hops)
        return np.asarray(np.isfinite(steps))

    def _impedance_from(self, bus: int) -> np.ndarray:
        """Return the impedance from a bus to each other one, along the shortest path. A bus on another source's feeder
        is further than any on this one."""
        distance = dijkstra(self._graph, directed=False, indices=bus)
        return np.asarray(np.minimum(distance, 2 * self._graph.sum() + 1))

    def distances(self, place: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return how far the ends of one place are from those of each of `places`, which is (count, terminals)."""
        between = np.array([self._impedance_from(bus)[places] for bus in place])  # (its ends, count, their ends)
        return np.asarray(between.min(axis=0).sum(axis=1) + between.min(axis=2).sum(axis=0))

    def _cut(self, buses: np.ndarray) -> tuple[float, np.ndarray]:
        """The distance between the two furthest of some buses, and whether each is nearer the first of those."""
        first = buses[self._impedance_from(buses[0])[buses].argmax()]
        from_first = self._impedance_from(first)[buses]
        from_second = self._impedance_from(buses[from_first.argmax()])[buses]
        return float(from_first.max()), from_first <= from_second

    def halves(self, places: np.ndarray) -> np.ndarray:
        """Whether each of some different places, (count, terminals) bus numbers, is in the first of two halves.

        The cut goes through the middle of the buses of the terminal that has the furthest to roam.
        """
        return max(map(self._cut, places.T), key=lambda cut: cut[0])[1]
