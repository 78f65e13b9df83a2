"""The network's elements, each with the states that a decision can put it in.

A switch feeds either way or is open, a transformer has its tap positions, and a bank is off or fully on. In any one
state an element is linear: its node voltages V and series currents I obey Cᵀ V = Z I, and it draws J = C I + Y V.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.topologies.arcs import Arcs
from sdpflow.network.feeder import Line
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.primitives import Primitive, line_primitive, transformer_primitive
from sdpflow.network.sparse import GROUND, components
from sdpflow.network.wiring import HIDDEN
from sdpflow.study.controls import Bank, Positions, TapChanger, discrete_elements, with_taps
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem, configured


class NoTopologyRelaxation(Exception):
    """The message says why, as a clause."""


@dataclass(frozen=True)
class State:
    """One state of an element, in per unit over some of its nodes."""

    nodes: np.ndarray
    C: np.ndarray
    Z: np.ndarray
    Y: np.ndarray
    arc: int | None = None
    """A closed switch is in this state if the topology uses this arc."""
    open_switch: int | None = None
    """This is the state of one end of this switch while it is open."""


@dataclass(frozen=True)
class Element:
    kind: Literal["source", "line", "transformer", "shunt"]
    name: str
    states: list[State]
    amps: dict[int, float] = field(default_factory=dict)
    """The limit on the current that it draws at each of its limited nodes, in per unit."""


def _admittance(nodes: np.ndarray, Y: np.ndarray) -> State:
    """A state with no series current."""
    return State(nodes, np.zeros((len(nodes), 0)), np.zeros((0, 0)), Y)


def _in_per_unit(grid: Grid, branch: Branch, primitive: Primitive) -> State:
    """A branch over its live nodes and conductors, with the bases that the grid gives them."""
    terminals = np.array(branch.nodes)
    nodes = np.unique(terminals[terminals != GROUND])
    to_nodes = (nodes[:, None] == terminals) * grid.volts[nodes, None]
    watts = 1e3 * grid.base_kva
    amps = grid.amps[branch.conductors]
    C = to_nodes @ primitive.C[:, branch.places] * amps / watts
    Z = primitive.Z[np.ix_(branch.places, branch.places)] * np.outer(amps, amps) / watts
    Y = np.zeros((len(nodes),) * 2) if primitive.Y is None else to_nodes @ primitive.Y @ to_nodes.T / watts
    return State(nodes, C, Z, Y)


def _source(grid: Grid, branch: Branch) -> Element:
    nodes = np.unique([node for node in branch.nodes if node != GROUND])
    conductors = np.array(branch.conductors)
    C = grid.C[nodes][:, conductors].toarray()
    Z = grid.Z[conductors][:, conductors].toarray()
    return Element("source", branch.name, [State(nodes, C, Z, np.zeros((len(nodes),) * 2))])


def _open_ends(arcs: Arcs, number: int, closed: State, own: Line) -> Iterator[State]:
    """The two ends of an open switch. Where the feeder has it open at one end only, the other keeps its charging."""
    open_ends = {end for end, _ in own.open_at}
    is_dangling = own.enabled and own.is_open and closed.Y.any() and len(own.open_at) < 2 * len(own.nodes[0])
    if is_dangling and len(open_ends) > 1:
        raise NoTopologyRelaxation(f'line "{own.name}" is open at different ends on different phases')
    for end, arc in ((1, 2 * number + 1), (2, 2 * number)):
        here = np.isin(closed.nodes, arcs.head_nodes(arc))
        Y = np.zeros((here.sum(),) * 2, complex)
        if is_dangling and end not in open_ends:  # Kron's reduction of the far end and the series currents
            whole = np.block([[closed.Y, closed.C], [closed.C.T, -closed.Z]])
            kept = np.append(here, np.zeros(len(closed.Z), bool))
            inner = np.linalg.solve(whole[np.ix_(~kept, ~kept)], whole[np.ix_(~kept, kept)])
            Y = whole[np.ix_(kept, kept)] - whole[np.ix_(kept, ~kept)] @ inner
        yield replace(_admittance(closed.nodes[here], Y), open_switch=number)


def _line_limits(problem: Problem, branch: Branch, i_max: dict[int, float]) -> dict[int, float]:
    """The current limit at each node of a line. A node that joins several of its conductors gets none."""
    wires = len(branch.nodes) // 2
    limits = {}
    for place, conductor in zip(branch.places, branch.conductors, strict=True):
        for node in (branch.nodes[place], branch.nodes[wires + place]):
            if conductor in i_max and node != GROUND and branch.nodes.count(node) == 1:
                to_node_base = problem.grid.amps[conductor] * problem.grid.volts[node] / (1e3 * problem.grid.base_kva)
                limits[node] = i_max[conductor] * to_node_base
    return limits


def _lines(arcs: Arcs, own: Problem) -> Iterator[Element]:
    problem = arcs.meshed
    grid = problem.grid
    lines = {line.name: line for line in grid.feeder.lines}
    own_lines = {line.name: line for line in own.grid.feeder.lines}
    switches = {switch.name: number for number, switch in enumerate(arcs.radial.switches)}
    i_max = dict(zip(problem.limited_conductors.tolist(), problem.i_max.tolist(), strict=True))
    for branch in (branch for branch in grid.branches if branch.kind == "line"):
        closed = _in_per_unit(grid, branch, line_primitive(lines[branch.name]))
        states = [closed]
        if (number := switches.get(branch.name)) is not None:
            states = [replace(closed, arc=2 * number), replace(closed, arc=2 * number + 1)]
            states += _open_ends(arcs, number, closed, own_lines[branch.name])
        yield Element("line", branch.name, states, _line_limits(problem, branch, i_max))


def _transformers(grid: Grid, changers: list[TapChanger]) -> Iterator[Element]:
    transformers = {transformer.name: transformer for transformer in grid.feeder.transformers}
    for branch in (branch for branch in grid.branches if branch.kind == "transformer"):
        variants = [transformers[branch.name]]
        moving = [changer for changer in changers if changer.key[0] == branch.name]
        if len(moving) > 1:
            raise NoTopologyRelaxation(f'two taps of transformer "{branch.name}" can move')
        for changer in moving:
            alone = grid.feeder.model_copy(update={"transformers": tuple(variants)})
            ratios = map(changer.winding.tap_at, changer.positions)
            variants = [with_taps(alone, {changer.key: ratio}).transformers[0] for ratio in ratios]
        states = [_in_per_unit(grid, branch, transformer_primitive(variant)) for variant in variants]
        yield Element("transformer", branch.name, states)


def _shunts(problem: Problem, banks: list[Bank]) -> Iterator[Element]:
    """Each bank that can switch, and then all the other shunts of each bus as one element."""

    def admittance(on: Bank | None) -> sp.csr_array:
        positions = Positions({}, {bank.name: max(bank.positions, key=bank.value) * (bank is on) for bank in banks})
        grid = configured(problem, Configuration(positions)).grid
        return sp.csr_array(grid.Y - grid.Y_branches)

    def state(Y: sp.csr_array, bus: str) -> State:
        nodes = np.array(sorted(problem.grid.bus_nodes.get(bus, {}).values()), np.intp)
        return _admittance(nodes, Y[nodes][:, nodes].toarray())

    fixed = admittance(None)
    for bank in banks:
        on = state(admittance(bank) - fixed, bank.shunt.bus)
        if on.Y.any():
            yield Element("shunt", bank.shunt.name, [replace(on, Y=0 * on.Y), on])
    for bus in dict.fromkeys(shunt.bus for shunt in problem.grid.feeder.shunts):
        if (always := state(fixed, bus)).Y.any():
            yield Element("shunt", bus, [always])


def _check_grounding(arcs: Arcs) -> None:
    """Limits and devices are connected by how a bus is grounded, so that must be the same in every topology."""
    grid = arcs.meshed.grid
    for switch in arcs.radial.switches:
        nodes = [node for node in switch.nodes if node != GROUND]
        numbers = [grid.terminals[node][1] for node in nodes]
        if not grid.is_phase[nodes].all() or max(numbers) >= HIDDEN:
            raise NoTopologyRelaxation(f'line "{switch.name}" has a neutral or a loose wire')
        if (grid.ungrounded_section[nodes] >= 0).any() or grid.grounded_only_by_shunts[nodes].any():
            raise NoTopologyRelaxation(f'line "{switch.name}" lies on an ungrounded section')

    # A zone that is fed through an ungrounded winding would pass no ground on to the switches beyond it.
    switches = {switch.name for switch in arcs.radial.switches}
    number = {bus.name: k for k, bus in enumerate(grid.feeder.buses)}
    wires = [line.buses for line in grid.feeder.lines if not line.is_open and line.name not in switches]
    section = components(
        len(number), *np.array([[number[bus] for bus in ends] for ends in wires], int).reshape(-1, 2).T
    )
    entries = [grid.terminals[arcs.head_nodes(arc)[0]][0] for arc in range(len(arcs))]
    switched = {section[number[bus]] for bus in entries} - {section[number[each.bus]] for each in grid.feeder.sources}
    for transformer in (each for each in grid.feeder.transformers if each.enabled):
        for winding in transformer.windings:
            others = [other.bus for other in transformer.windings if other is not winding]
            is_grounded = all(0 in coil for coil in winding.coils)
            if (
                not is_grounded
                and section[number[winding.bus]] in switched
                and not _is_dead_end(arcs, transformer.name, others)
            ):
                raise NoTopologyRelaxation(f'transformer "{transformer.name}" could feed switches with no ground')


def _is_dead_end(arcs: Arcs, transformer: str, buses: list[str]) -> bool:
    """Whether no source reaches these buses but through a transformer, even with every switch closed."""
    grid = arcs.meshed.grid
    number = {bus.name: k for k, bus in enumerate(grid.feeder.buses)}
    pairs = []
    for branch in grid.branches:
        if (branch.kind, branch.name) != ("transformer", transformer):
            ends = [number[grid.terminals[node][0]] for node in branch.nodes if node != GROUND]
            pairs += [(ends[0], end) for end in ends]
    piece = components(len(number), *np.array(pairs).T)
    return not {piece[number[bus]] for bus in buses} & {piece[number[source.bus]] for source in grid.feeder.sources}


def elements(arcs: Arcs, own: Problem) -> list[Element]:
    """Every element of the meshed network. `own` is the study's own problem. Raises `NoTopologyRelaxation`."""
    _check_grounding(arcs)
    grid = arcs.meshed.grid
    moving = [element for element in discrete_elements(own.study) if element.mode != "fixed"]
    return [
        *(_source(grid, branch) for branch in grid.branches if branch.kind == "source"),
        *_lines(arcs, own),
        *_transformers(grid, [element for element in moving if isinstance(element, TapChanger)]),
        *_shunts(arcs.meshed, [element for element in moving if isinstance(element, Bank)]),
    ]
