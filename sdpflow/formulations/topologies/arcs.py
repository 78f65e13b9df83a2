"""The radial topologies of a study, as arborescences.

Buses that are joined by branches which cannot switch form a *zone*. Zone 0 holds every source. An *arc* is a switch
together with a direction of supply: switch k has the arcs 2k, from its first bus to its second, and 2k + 1. A radial
topology feeds each other zone through exactly one arc. So a set of topologies is given by the arcs that it still
*allows*, and a single topology by a set with one arc into each zone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.reconfiguration.radiality import Radiality, radiality
from sdpflow.network.cache import cached
from sdpflow.network.sparse import GROUND
from sdpflow.network.wiring import HIDDEN
from sdpflow.study.decision import AS_STUDIED, Configuration
from sdpflow.study.problem import Problem, configured
from sdpflow.study.switching import switchable_lines

KEY = "switches.choose"


def reverse(arc: np.ndarray) -> np.ndarray:
    """The arcs of the same switches in the other direction."""
    return arc ^ 1


@dataclass(frozen=True, eq=False)
class Arcs:
    """The switches that a study leaves to `solve`. Every mask below has one entry for each arc."""

    meshed: Problem
    """The study with every line closed that it sets free."""
    radial: Radiality

    def __len__(self) -> int:
        return 2 * len(self.radial.switches)

    @property
    def zones(self) -> int:
        return self.radial.buses.size

    @cached_property
    def tail(self) -> np.ndarray:
        """The zone from which each arc takes its supply."""
        return self.radial.buses.ends.ravel()

    @cached_property
    def head(self) -> np.ndarray:
        """The zone that each arc feeds."""
        return self.radial.buses.ends[:, ::-1].ravel()

    @cached_property
    def zone_of_node(self) -> np.ndarray:
        """The zone of each node of the meshed grid. The loose end of an open conductor goes with its other end."""
        grid = self.meshed.grid
        buses = [bus for bus, _ in grid.terminals]
        number = {bus: k for k, bus in enumerate(dict.fromkeys(buses))}
        zone = self.radial.buses.vertex_of[[number[bus] for bus in buses]]
        for line in (branch for branch in grid.branches if branch.kind == "line"):
            for loose, other in zip(line.nodes, np.roll(line.nodes, len(line.nodes) // 2), strict=True):
                if GROUND not in (loose, other) and grid.terminals[loose][1] >= HIDDEN:
                    zone[loose] = zone[other]
        return zone

    def head_nodes(self, arc: int) -> list[int]:
        """The nodes at which an arc delivers."""
        nodes = self.radial.switches[arc // 2].nodes
        half = len(nodes) // 2
        return [node for node in (nodes[:half] if arc % 2 else nodes[half:]) if node != GROUND]

    @cached_property
    def every_topology(self) -> np.ndarray:
        """The arcs that some topology may use. One with too few phases for the zone at its head is not among them.

        That test is left to `Radiality.allows` if a zone joins two conductors of one switch, since a phase could then
        reach a zone from one that it feeds.
        """
        phase_of = self.radial.phases.vertex_of
        reached = [[phase for phase in phase_of[self.head_nodes(arc)] if phase >= 0] for arc in range(len(self))]
        if any(len(set(phases) - {0}) < np.count_nonzero(phases) for phases in reached):
            return self.narrowed(np.ones(len(self), bool))
        needed = [set(phase_of[self.zone_of_node == zone].tolist()) - {-1, 0} for zone in range(self.zones)]
        return self.narrowed(np.array([needed[zone] <= set(reached[arc]) for arc, zone in enumerate(self.head)], bool))

    def _dominators(self, allowed: np.ndarray) -> list[int]:
        """For each zone, a bit for every zone that lies on all its paths from the sources; −1 if it has no path."""
        graph = sp.csr_array((np.ones(allowed.sum()), (self.tail[allowed], self.head[allowed])), (self.zones,) * 2)
        order = sp.csgraph.breadth_first_order(graph, 0, return_predecessors=False)[1:].tolist()
        parents: list[list[int]] = [[] for _ in range(self.zones)]
        for tail, head in zip(self.tail[allowed].tolist(), self.head[allowed].tolist(), strict=True):
            parents[head].append(tail)
        dominators = [1] + [-1] * (self.zones - 1)
        previous: list[int] = []
        while dominators != previous:
            previous = list(dominators)
            for zone in order:
                common = -1
                for parent in parents[zone]:
                    common &= dominators[parent]
                dominators[zone] = common | 1 << zone
        return dominators

    def narrowed(self, allowed: np.ndarray) -> np.ndarray:
        """The allowed arcs that lie in some arborescence of them. There is none if they cannot reach every zone.

        An arc lies in one exactly if its tail can be reached without passing through its head.
        """
        dominators = self._dominators(allowed)
        if -1 in dominators:
            return np.zeros(len(self), bool)
        ends = zip(self.tail.tolist(), self.head.tolist(), strict=True)
        return allowed & np.array([not dominators[tail] >> head & 1 for tail, head in ends], bool)

    def undecided(self, allowed: np.ndarray) -> np.ndarray:
        """The allowed arcs that have a rival into the same zone."""
        return allowed & (np.bincount(self.head[allowed], minlength=self.zones)[self.head] > 1)

    def is_empty(self, allowed: np.ndarray) -> bool:
        """Whether some narrowed arcs leave no topology that supplies every phase, as far as that is evident."""
        if self.undecided(allowed).any():
            return False
        return not self.radial.allows(self.closed(allowed))

    def using(self, allowed: np.ndarray, arc: int) -> np.ndarray:
        """The part of a set of topologies that uses an arc."""
        return self.narrowed(allowed & ((self.head != self.head[arc]) | (np.arange(len(self)) == arc)))

    def avoiding(self, allowed: np.ndarray, arc: int) -> np.ndarray:
        """The part of a set of topologies that does not use an arc."""
        return self.narrowed(allowed & (np.arange(len(self)) != arc))

    def grown(self, allowed: np.ndarray, score: np.ndarray) -> np.ndarray:
        """One arborescence of some narrowed arcs, grown from the sources along those with the highest scores."""
        chosen = np.zeros(len(self), bool)
        reached = np.arange(self.zones) == 0
        while (leaving := np.flatnonzero(allowed & reached[self.tail] & ~reached[self.head])).size:
            arc = leaving[np.argmax(score[leaving])]
            chosen[arc] = reached[self.head[arc]] = True
        return chosen

    @staticmethod
    def closed(arborescence: np.ndarray) -> np.ndarray:
        """Whether each switch is closed in a topology."""
        return np.asarray(arborescence.reshape(-1, 2).any(axis=1))

    def closed_in(self, configuration: Configuration) -> np.ndarray:
        """Whether each switch is closed in a configuration, which need not be radial."""
        is_open = configuration.opened | (self.meshed.configuration.closed - configuration.closed)
        return np.array([each.name not in is_open for each in self.radial.switches], bool)

    def is_among_choices(self, configuration: Configuration) -> bool:
        """Whether a configuration's topology is radial, supplies all that can be supplied, and moves only switches."""
        closed = self.closed_in(configuration)
        same = self.configuration(closed)
        return (same.opened, same.closed) == (configuration.opened, configuration.closed) and self.radial.allows(closed)

    def nearest_to_own(self) -> np.ndarray:
        """The arborescence of the study's own topology if that is radial, and otherwise of one near it."""
        conductors = np.array([len(switch.conductors) for switch in self.radial.switches])
        closed = next(self.radial.topologies(np.lexsort((conductors, self.closed_in(AS_STUDIED)))))
        return self.narrowed(np.repeat(closed, 2))

    def configuration(self, closed: np.ndarray) -> Configuration:
        """How a topology differs from the study's own network. A line that stays open is left exactly as it is."""
        was_open = self.meshed.configuration.closed
        is_open = frozenset(each.name for each, state in zip(self.radial.switches, closed, strict=True) if not state)
        return Configuration(opened=is_open - was_open, closed=was_open - is_open)


@cached
def arcs_of(problem: Problem) -> Arcs:
    """Find the switches of a study's own problem. Raises `InputError` if they allow no radial topology."""
    study = problem.study
    names = switchable_lines(study, study.settings.switches.choose or (), KEY)
    was_open = frozenset(line.name for line in problem.grid.feeder.lines if line.is_open and line.name in names)
    meshed = configured(problem, Configuration(closed=was_open))
    return Arcs(meshed, radiality(meshed.grid, names, study.name, KEY))
