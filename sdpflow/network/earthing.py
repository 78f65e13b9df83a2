"""Which nodes stay in the network, which of them are phases, and which sections have a path to ground.

A wire that no source reaches still belongs to the network if it runs beside a live one: an earth wire, a floating
neutral, a spare phase. The mutual impedances and capacitances give it a voltage, and a current if it forms a loop.
"""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from sdpflow.network.feeder import Feeder, Transformer
from sdpflow.network.primitives import Terminal
from sdpflow.network.sparse import GROUND, components
from sdpflow.network.wiring import HIDDEN, Wiring, ungrounded_sections

_STRAY_SUSCEPTANCE = 1e-3
"""A winding's susceptance to ground below this, in per unit, only keeps it from floating and does not earth it."""


@dataclass(frozen=True)
class Ports:
    """The pairs of nodes that elements stand between, each of shape (count, 2)."""

    shunts: np.ndarray
    conducting: np.ndarray
    """The ports of the shunts that are not capacitors, and so can be an earthing."""
    loads: np.ndarray
    """The ports of the loads and of the generators."""

    @property
    def all(self) -> np.ndarray:
        return np.concatenate([self.shunts, self.loads])


def number_ports(feeder: Feeder, wiring: Wiring) -> Ports:
    """Number the ports of the shunts, loads and generators. Nodes that no branch touches join the wiring here."""

    def ends(elements: tuple) -> np.ndarray:
        nodes = [wiring.node(element.bus, node) for element in elements for port in element.ports for node in port]
        return np.array(nodes, np.intp).reshape(-1, 2)

    shunts = ends(feeder.shunts)
    conducting = [
        g_us > 0 or b_us < 0
        for shunt in feeder.shunts
        for g_us, b_us in zip(shunt.g_us or [0.0] * len(shunt.b_us), shunt.b_us, strict=True)
    ]
    return Ports(shunts, shunts[np.array(conducting, bool)], ends(feeder.loads + feeder.generators))


class Reach:
    """What the sources reach. A group is a set of nodes that conductors and windings link."""

    def __init__(self, wiring: Wiring, ports: Ports) -> None:
        self._wiring = wiring
        self._ports = ports
        node, conductor, _ = wiring.triplets("C")
        count = len(wiring.nodes)
        real = node != GROUND
        label = components(count + conductor.max() + 1, node[real], count + conductor[real])
        self._group = label[:count]
        self._conductor_group = label[count:]
        self._to_ground = np.isin(self._group, self._conductor_group[conductor[~real]])

        self.energised = self.with_group(np.arange(len(wiring.emf)))
        """Whether each node is linked to a source."""
        self.induced = np.zeros(count, bool)
        """Whether each node is on a wire that is kept only because it runs beside a live one."""
        self.live = self.energised
        """Whether each node is kept."""
        if not self.energised.all():
            self.live = self.energised | self._serving_neutrals()
            self.induced = self._induced_wires()
            self.live = self.live | self.induced

    def with_group(self, nodes: np.ndarray) -> np.ndarray:
        """Whether each node shares its group with one of `nodes`, among which the ground does not count."""
        return np.isin(self._group, self._group[nodes[nodes != GROUND]])

    def _ends(self, kind: str) -> list[list[int]]:
        return [ends for (its, _), ends in zip(self._wiring.names, self._wiring.ends, strict=True) if its == kind]

    def _serving_neutrals(self) -> np.ndarray:
        """The neutrals that an element on a live phase returns through, and the earthed ones of live branches."""
        neutral = numbered_as_neutral(self._wiring)
        if not neutral.any():
            return neutral
        wanted = _beside(self._wiring.ends, self.energised, neutral & self._to_ground)
        wanted += _beside(self._ports.all.tolist(), self.energised, neutral)
        return self.with_group(np.array(wanted, np.intp))

    def _induced_wires(self) -> np.ndarray:
        """Further wires that lie beside live ones and whose voltage or current is determined.

        One that feeds a transformer or a load stays out, since it is a dead phase and its loads are unserved.
        But an earthed wire may be the return of a load on a live phase, whatever its number.
        """
        ports = self._ports
        earthed = self._to_ground | self.with_group(ports.conducting[(ports.conducting == GROUND).any(axis=1)])
        feeds_winding = self.with_group(np.array([end for ends in self._ends("transformer") for end in ends], np.intp))
        on_live_phase = np.append(self.energised, False)[ports.loads].any(axis=1)
        unserved = self.with_group(ports.loads[~on_live_phase]) | (self.with_group(ports.loads) & ~earthed)
        determined = earthed | self.with_group(ports.shunts) | self.charged() | self._looped()
        allowed = determined & ~self.live & ~feeds_winding & ~unserved

        neighbours = self._ends("line") + ports.all.tolist()
        induced = np.zeros_like(allowed)
        while allowed.any() and (found := _beside(neighbours, self.live | induced, allowed)):
            induced |= self.with_group(np.array(found, np.intp))
            allowed &= ~induced
        return induced

    def charged(self) -> np.ndarray:
        """Whether each node's group has a capacitance, or some other admittance in a branch."""
        return self.with_group(self._wiring.triplets("Y")[0])

    def _looped(self) -> np.ndarray:
        """Whether each node's group of wires holds a loop: a tree has fewer conductors than nodes."""
        size = self._group.max() + 1
        conductors = np.bincount(self._conductor_group, minlength=size)[:size]
        return np.asarray((conductors >= np.bincount(self._group))[self._group])


def _beside(elements: list[list[int]], live: np.ndarray, allowed: np.ndarray) -> list[int]:
    """The allowed nodes of those elements, each a list of nodes, that also touch a live node."""
    is_live = [*live.tolist(), False]  # the last entry answers for the ground
    is_allowed = [*allowed.tolist(), False]
    return [node for nodes in elements for node in nodes if is_allowed[node] and any(is_live[n] for n in nodes)]


def numbered_as_neutral(wiring: Wiring) -> np.ndarray:
    return np.array([3 < number < HIDDEN for _, number in wiring.nodes])


def _star_points(transformer: Transformer) -> set[Terminal]:
    """The common ends of a transformer's wye windings, and the centre taps between two one-phase windings."""
    points = set()
    for winding in transformer.windings:
        ends = {end for _, end in winding.coils}
        if len(winding.coils) > 1 and len(ends) == 1:
            points.add((winding.bus, ends.pop()))
    for first, second in permutations(transformer.windings[1:], 2):
        if len(first.coils) == 1 and first.bus == second.bus and first.coils[0][1] == second.coils[0][0]:
            points.add((first.bus, first.coils[0][1]))
    return {point for point in points if point[1] != 0}


def _joined_to_star_points(feeder: Feeder, wiring: Wiring) -> np.ndarray:
    """Whether lines join each node to a star point or a centre tap, and to no other end of a coil."""
    count = len(wiring.nodes)
    in_service = [transformer for transformer in feeder.transformers if transformer.enabled]
    stars = {point for transformer in in_service for point in _star_points(transformer)}
    if not stars:
        return np.zeros(count, bool)
    coil_ends = {(w.bus, node) for each in in_service for w in each.windings for coil in w.coils for node in coil}
    phases = [wiring.nodes[end] for end in coil_ends - stars if 0 < end[1] <= 3]
    wires = np.array(wiring.joined("line", "source"), np.intp)
    label = components(count, *wires[(wires != GROUND).all(axis=1)].T)
    tied = np.isin(label, label[[wiring.nodes[point] for point in stars]])
    return np.asarray(tied & ~np.isin(label, label[[*phases, *range(len(wiring.emf))]]))


def _neutral_impedances(feeder: Feeder, wiring: Wiring, admittance_base: np.ndarray) -> np.ndarray:
    """Each node that its transformer earths through an impedance, paired with the ground."""
    earthed = []
    for transformer in feeder.transformers:
        if not transformer.enabled:
            continue
        for winding, number, g_us, b_us in transformer.grounding_us:
            node = wiring.node(transformer.windings[winding - 1].bus, number)
            if g_us > 0 or 1e-6 * abs(b_us) > _STRAY_SUSCEPTANCE * admittance_base[node]:
                earthed.append([node, GROUND])
    return np.array(earthed, np.intp).reshape(-1, 2)


@dataclass(frozen=True)
class Grounding:
    """How each of the wiring's nodes is grounded, and whether it is a phase or a neutral."""

    ungrounded_section: np.ndarray
    only_by_shunts: np.ndarray
    is_phase: np.ndarray
    is_neutral: np.ndarray


def find_grounding(
    feeder: Feeder, wiring: Wiring, ports: Ports, reach: Reach, admittance_base: np.ndarray
) -> Grounding:
    """Find how each node is grounded.

    A section is grounded by a source, by a conductor, or by an impedance from one of its neutrals to the ground.

    That impedance may be a transformer's own or a shunt. `admittance_base` is in siemens, for each node.
    """
    star = _joined_to_star_points(feeder, wiring)
    neutral_or_ground = np.append(star | numbered_as_neutral(wiring) | ~reach.energised, True)
    earth_rods = ports.conducting[neutral_or_ground[ports.conducting].all(axis=1)]
    earthing = np.concatenate([_neutral_impedances(feeder, wiring, admittance_base), earth_rods])

    section = ungrounded_sections(wiring, earthing)
    unearthed = section >= 0
    if unearthed.any():
        section = ungrounded_sections(wiring, np.concatenate([earthing, ports.all]))
    if reach.induced.any():  # capacitance is all that holds a floating wire, so there it counts as a path
        section[reach.induced & reach.charged()] = -1

    number = np.array([number for _, number in wiring.nodes])
    earthed_star = star & ~unearthed
    is_phase = (number <= 3) & ~reach.induced & ~earthed_star
    floating = reach.induced & unearthed
    load_return = reach.induced & reach.with_group(ports.loads)
    is_neutral = ((number == 4) & ~floating) | ((number <= 3) & (earthed_star | load_return))
    return Grounding(section, unearthed & ~reach.induced, is_phase, is_neutral)
