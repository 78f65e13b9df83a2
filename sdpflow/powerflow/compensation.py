"""Another position of a tap or a capacitor, as sources on the network as it stands (the compensation theorem).

An element has some sources b, which enter Kirchhoff's laws as

    C I + Y V + drawn · b = 0,        Cᵀ V + series · b = Z I.

It is at a position exactly if b = μ a, where a holds its own quantities and μ is a real number for that position.

    element     a                                               b                           μ
    tap         each coil's voltage e, and its current J        a voltage in series, and    1 − t / t*
                                                                a current at the coil
    capacitor   the voltages across the bank                    a current, over the         share − share*
                                                                bank's admittance

A star marks the position that the network stands at. A series winding's tap t may pass through zero.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.network.per_unit import OPEN_SHARE
from sdpflow.network.sparse import GROUND, assemble
from sdpflow.powerflow.controls import hour_of, local_relays
from sdpflow.powerflow.instruments import branches_by_name
from sdpflow.powerflow.relays import CapacitorRelay
from sdpflow.study.controls import Bank, Discrete, TapChanger, discrete_elements
from sdpflow.study.problem import Problem

_ROUNDING = 1e-12
"""A singular value of a bank's admittance matrix below this share of the largest is zero."""


@dataclass(frozen=True, eq=False)
class Compensation:
    """One element's sources. The matrices are dense, over the element's own nodes and conductors."""

    element: Discrete
    nodes: tuple[int, ...]
    conductors: tuple[int, ...]
    """A tap has those of its whole transformer, and a capacitor has no conductor."""
    drawn: np.ndarray
    series: np.ndarray
    own: np.ndarray
    """This matrix gives a from [V[nodes]; I[conductors]; b]."""
    multiples: np.ndarray
    """The μ of each of the element's positions."""
    coils: int = 0
    """A tap's a and b have so many voltages, and then as many currents."""
    core_conductance: float = 0.0
    """The tapped winding loses this times Σ |e|² in its core, in the place of this times Σ |e − b|²."""

    def __len__(self) -> int:
        return len(self.own)

    def between(self, first: int, last: int) -> np.ndarray:
        """The μ of the positions from `first` to `last`."""
        start = self.element.positions[0]
        return self.multiples[first - start : last - start + 1]


def _tap_compensation(grid: Grid, changer: TapChanger) -> Compensation:
    """Express a moving tap as sources on the network at its own tap t*. With w = c·V the coil's voltage at t*, the coil
    has e = w + b_e and takes in J = s·I + g e + b_J."""
    branch = branches_by_name(grid)[f"transformer.{changer.transformer.name}"]
    transformer = next(each for each in grid.feeder.transformers if each.name == branch.name)
    number = changer.key[1] - 1
    winding = transformer.windings[number]
    phases = len(winding.coils)
    watts = 1e3 * grid.base_kva
    nodes = tuple(node for node in dict.fromkeys(branch.nodes) if node != GROUND)

    c = np.zeros((phases, len(nodes)))
    for end, node in enumerate(branch.nodes[2 * phases * number : 2 * phases * (number + 1)]):
        if node != GROUND:
            c[end // 2, nodes.index(node)] += (-1) ** end * grid.volts[node] / (1e3 * winding.kv * winding.ratio)
    s = np.zeros((phases, len(branch.conductors)))
    for column, (place, conductor) in enumerate(zip(branch.places, branch.conductors, strict=True)):
        sign = 1 if number == 0 else -int(place // phases + 1 == number)
        s[place % phases, column] = sign * grid.amps[conductor] / watts
    live = c.any(axis=1)
    c, s = c[live], s[live]

    core = (transformer.no_load_loss_pct - 1j * transformer.magnetising_pct) / 100 * 1e3 * transformer.kva / phases
    g = core / watts if number == 1 else 0j
    one = np.eye(len(c))
    return Compensation(
        changer,
        nodes,
        tuple(branch.conductors),
        drawn=np.hstack([g * c.T, c.T]),
        series=np.hstack([s.T, 0 * s.T]),
        own=np.block([[c, 0 * s, one, 0 * one], [g * c, s, g * one, one]]),
        multiples=1 - np.array([changer.value(position) for position in changer.positions]) / winding.ratio,
        coils=len(c),
        core_conductance=g.real,
    )


def _is_private(problem: Problem, bank: Bank, node: int) -> bool:
    """Whether nothing but the bank touches a node, as at a star point that floats."""
    grid = problem.grid
    bus, number = grid.terminals[node]
    others = (shunt for shunt in grid.feeder.shunts if shunt.bus == bus and shunt.name != bank.shunt.name)
    shared = any(number in port for shunt in others for port in shunt.ports)
    return not (shared or node in problem.demand.ports or any(node in branch.nodes for branch in grid.branches))


def _bank_compensation(problem: Problem, bank: Bank) -> Compensation:
    """The bank's admittance matrix, with any floating star point eliminated, is U S Vᴴ. Then a = Vᴴ · voltages."""
    grid = problem.grid
    shunt = next(each for each in grid.feeder.shunts if each.name == bank.shunt.name)
    index = {0: GROUND} | {number: node for (bus, number), node in grid.nodes.items() if bus == shunt.bus}
    nodes = np.array(
        [index[end] for end in sorted({end for port in shunt.ports for end in port} & index.keys()) if end]
    )
    Y = np.zeros((len(nodes), len(nodes)), complex)
    for (start, end), g_us, b_us in zip(shunt.ports, shunt.g_us or [0.0] * len(shunt.b_us), shunt.b_us, strict=True):
        if start in index and end in index:
            across = grid.volts[nodes] * ((nodes == index[start]) * 1.0 - (nodes == index[end]))
            Y += np.outer(across, across) * complex(g_us, b_us) * 1e-6 / (1e3 * grid.base_kva)

    private = np.array([_is_private(problem, bank, node) for node in nodes], bool)
    inner, outer = np.flatnonzero(private), np.flatnonzero(~private)
    Y = Y[np.ix_(outer, outer)] - Y[np.ix_(outer, inner)] @ np.linalg.solve(
        Y[np.ix_(inner, inner)], Y[np.ix_(inner, outer)]
    )
    U, S, Vh = np.linalg.svd(Y)
    rank = int(np.count_nonzero(_ROUNDING * S.max(initial=0.0) < S))
    shares = np.maximum([bank.value(position) for position in bank.positions], OPEN_SHARE)
    return Compensation(
        bank,
        tuple(nodes[outer].tolist()),
        (),
        drawn=U[:, :rank] * S[:rank],
        series=np.zeros((0, rank)),
        own=np.hstack([Vh[:rank], np.zeros((rank, rank))]),
        multiples=shares - shares[shunt.position],
    )


def compensation(problem: Problem, element: Discrete) -> Compensation:
    """The sources of one of `free_elements(problem)`."""
    return (
        _bank_compensation(problem, element) if isinstance(element, Bank) else _tap_compensation(problem.grid, element)
    )


@cached
def controlled_elements(problem: Problem) -> list[Discrete]:
    """The taps and capacitors that are "local" or "remote", and live."""

    def is_live(element: Discrete) -> bool:
        if isinstance(element, TapChanger):
            return f"transformer.{element.transformer.name}" in branches_by_name(problem.grid)
        return element.shunt.bus in problem.grid.bus_nodes and len(_bank_compensation(problem, element)) > 0

    return [element for element in discrete_elements(problem.study) if element.mode != "fixed" and is_live(element)]


def free_elements(problem: Problem) -> list[Discrete]:
    """The taps and capacitors that a search may move."""
    return [] if problem.holds_positions else controlled_elements(problem)


def open_positions(problem: Problem, index: int) -> np.ndarray:
    """(elements, 2): the first and the last position open to each in a step. A clock leaves its bank only one."""
    elements = free_elements(problem)
    ranges = np.array([(each.positions[0], each.positions[-1]) for each in elements], int).reshape(-1, 2)
    for relay in local_relays(problem):
        if isinstance(relay, CapacitorRelay) and relay.control.kind == "time" and relay.element in elements:
            closes, opens = relay.by_clock(hour_of(problem.study, index))
            if closes > 0 or opens > 0:
                ranges[elements.index(relay.element)] = relay.element.positions[-1 if closes > 0 else 0]
    return ranges


class Sources:
    """Several elements' sources side by side, over the circuit's unknowns w = [V; I].

    The circuit is M w = right − columns · b, and a = on_w · w + on_b · b.
    """

    def __init__(self, grid: Grid, parts: list[Compensation]) -> None:
        self.parts = parts
        starts = np.cumsum([0, *map(len, parts)])
        self.slices = [slice(start, stop) for start, stop in pairwise(starts)]
        """These say where each element's sources lie in b."""
        size = len(grid.nodes) + len(grid.amps)
        columns = [sp.csr_array((size, 0))]
        rows = [sp.csr_array((0, size))]
        self.on_b = np.zeros((starts[-1], starts[-1]), complex)
        for part, own in zip(parts, self.slices, strict=True):
            unknowns = np.array([*part.nodes, *(len(grid.nodes) + k for k in part.conductors)])
            spread = assemble(unknowns, np.arange(len(unknowns)), 1.0, (size, len(unknowns)))
            columns.append(spread @ sp.csr_array(np.vstack([part.drawn, part.series])))
            rows.append(sp.csr_array(part.own[:, : len(unknowns)]) @ spread.T)
            self.on_b[own, own] = part.own[:, len(unknowns) :]
        self.columns = sp.hstack(columns, format="csr")
        self.on_w = sp.vstack(rows, format="csr")

    def __len__(self) -> int:
        return len(self.on_b)

    def multiples(self, positions: np.ndarray) -> np.ndarray:
        """The μ of each source, (..., sources), for the elements' positions, (..., elements)."""
        by_element = [
            part.multiples[positions[..., k] - part.element.positions[0]] for k, part in enumerate(self.parts)
        ]
        return np.repeat(np.stack(by_element, axis=-1), list(map(len, self.parts)), axis=-1)
