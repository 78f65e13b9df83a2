"""Derive a problem's two-ports: partition its links, choose the coordinates, and solve the blocks' circuits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.blocks.circuits import (
    Inlets,
    Outlets,
    SplitGrid,
    find_inlets,
    find_outlets,
    solve_circuits,
    unsupported,
)
from sdpflow.formulations.blocks.coordinates import (
    Coordinates,
    OffsetInsideBlock,
    choose_coordinates,
    virtual_shunts,
    without_common_mode,
    zero_sequence,
)
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.blocks.partition import Partition, partition
from sdpflow.formulations.blocks.twoports import NEUTRAL, BlockTerminals, TwoPorts
from sdpflow.network.cache import Cache, cached
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import assemble
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.problem import Problem

_LEAST_WIDTH = 4
"""Forms are padded to the source's 1 and three currents at least, however small the blocks are."""


def _lead_phases(coordinates: Coordinates, vertex: np.ndarray, flat_V: np.ndarray) -> np.ndarray:
    """For each coordinate, choose the one whose voltage multiplies its current law.

    A neutral takes a phase of its bus, since its own voltage is near 0 and would make the equation say next to nothing.
    """
    magnitude = np.abs(coordinates.from_nodes @ flat_V)
    vertex = vertex[coordinates.node]
    lead = np.arange(len(magnitude))
    for neutral in np.flatnonzero(magnitude < NEUTRAL):
        beside = magnitude * (vertex == vertex[neutral])
        if beside.max() >= NEUTRAL:
            lead[neutral] = beside.argmax()
    return lead


def _shunt_admittance(
    problem: Problem, split: SplitGrid, coordinates: Coordinates, idle: FlowSolution | None
) -> sp.csr_array:
    """The grid's Y as the model sees it: on ungrounded sections, with no common mode but the idle flow's currents."""
    grid = problem.grid
    Y = without_common_mode(grid.Y, coordinates.reference)
    if idle is None:
        return Y
    ends, foreign = split.ends, split.foreign
    to_other_blocks = assemble(
        coordinates.reference[ends.row[foreign]], ends.col[foreign], ends.data[foreign], grid.C.shape
    )
    missing = (grid.Y - Y) @ idle.V + to_other_blocks @ idle.I
    return zero_sequence(Y, coordinates, missing, idle.V)


def _loop_currents(split: SplitGrid, outlets: Outlets, Y_virtual: sp.csr_array, C: sp.csr_array) -> sp.csr_array:
    """The rows over [V; I] that give the currents of loop-closing outlets, J = −(Y_virtual V + C I)."""
    is_copy = outlets.row >= split.node_count
    count = len(outlets.row)
    if not is_copy.any():  # there is no loop
        return sp.csr_array((count, split.node_count + C.shape[1]))
    rows = len(split.row_node)
    from_nodes = assemble(np.arange(rows), split.row_node, 1.0, (rows, split.node_count))
    current_law = sp.hstack([Y_virtual @ from_nodes, C], format="csr")
    return sp.csr_array(assemble(np.arange(count), outlets.row, is_copy / -outlets.weight, (count, rows)) @ current_law)


def _between_coordinates(Y: sp.csr_array, coordinates: Coordinates) -> sp.csr_array:
    """Nᵀ Y N, where N gives the nodes' voltages from the coordinates'."""
    N = coordinates.to_nodes
    return sp.csr_array(N.T @ Y @ N) if Y.nnz else sp.csr_array((N.shape[1], N.shape[1]))


def _given_forms(problem: Problem, inlets: Inlets, outlets: Outlets, width: int) -> tuple[LinearForms, LinearForms]:
    """The inlets' voltages and the outlets' currents. Each is one entry of x, or a source's voltage times the 1."""
    emf = problem.grid.emf
    entries = np.eye(width, dtype=complex)
    voltage = entries[inlets.position]
    at_source = inlets.coordinate < len(emf)
    voltage[at_source] *= emf[inlets.coordinate[at_source], None]
    return LinearForms(inlets.block, voltage), LinearForms(outlets.block, entries[outlets.position])


def _block_forms(
    problem: Problem,
    split: SplitGrid,
    inlets: Inlets,
    outlets: Outlets,
    Y: sp.csr_array,
    C: sp.csr_array,
    width: int,
) -> tuple[BlockTerminals, BlockTerminals, LinearForms, LinearForms]:
    """The forms at the inlets and outlets, of the split grid's rows and of the conductors. Y has the virtual shunts."""
    emf = problem.grid.emf
    u, J = _given_forms(problem, inlets, outlets, width)
    injected = -(outlets.voltage.T @ J.coef)
    injected[: len(emf), 0] = emf  # into their unit virtual shunts, which holds the sources' nodes at V = emf
    V, I = solve_circuits(problem, Y, C, injected, -(inlets.drawn.T @ u.coef))
    return (
        BlockTerminals(inlets.coordinate, inlets.position, u, LinearForms(inlets.block, inlets.drawn @ I)),
        BlockTerminals(outlets.coordinate, outlets.position, LinearForms(outlets.block, outlets.voltage @ V), J),
        LinearForms(split.row_block, V),
        LinearForms(split.conductor_block, I),
    )


def _derive(
    problem: Problem, flat: FlowSolution, parts: Partition, shunts_inside: bool, idle: FlowSolution | None
) -> Callable[..., TwoPorts]:
    """Choose the coordinates, cut the grid into the blocks' circuits, and solve those for their linear forms.

    The result still awaits its problem and partition, so that the grid can keep it without keeping the problem.
    """
    coordinates = choose_coordinates(problem, parts, shunts_inside=shunts_inside)
    lead = _lead_phases(coordinates, parts.tree.vertex, flat.V)
    split = SplitGrid(problem, parts)
    Y_virtual, offsets = virtual_shunts(problem, parts, coordinates, split.incidence(~split.upstream), split.row_node)
    inlets = find_inlets(problem, split, coordinates, lead)
    outlets = find_outlets(problem, split, coordinates, inlets)
    sizes = inlets.counts + np.bincount(outlets.block, minlength=len(inlets.counts))

    Y = _shunt_admittance(problem, split, coordinates, idle)
    inside = Y * float(shunts_inside)
    inside.resize(Y_virtual.shape)
    C = split.incidence(~split.at_inlet)
    at_inlets, at_outlets, voltages, conductors = _block_forms(
        problem, split, inlets, outlets, inside + Y_virtual, C, max(sizes.max(), _LEAST_WIDTH)
    )
    nodes = voltages[: split.node_count]
    copies = range(split.node_count, len(voltages))
    return partial(
        TwoPorts,
        coordinates=coordinates,
        lead=lead,
        inputs=inlets.counts,
        sizes=sizes,
        inlets=at_inlets,
        outlets=at_outlets,
        defining=outlets.row < split.node_count,
        voltage=nodes.combine(coordinates.from_nodes),
        nodes=nodes,
        conductors=conductors,
        copies={(split.row_block[row], split.row_node[row]): voltages.coef[row] for row in copies},
        shunts=sp.csr_array((len(lead), len(lead))) if shunts_inside else _between_coordinates(Y, coordinates),
        offsets=_between_coordinates(offsets, coordinates),
        drawn=inlets.drawn,
        closing=_loop_currents(split, outlets, Y_virtual, C),
        cache=Cache(),
    )


@dataclass(frozen=True)
class _Derivation:
    """Forms that serve any problem on one grid that has these ports and groups its links in the same way."""

    ports: np.ndarray
    parts: Partition
    two_ports: Callable[..., TwoPorts]


@cached
def _last_derivations(grid: Grid) -> dict[bool, _Derivation]:
    """The latest derivation on a grid with `simplify`, and the latest without."""
    return {}


def _derive_or_reuse(
    problem: Problem, flat: FlowSolution, simplify: bool, keep: np.ndarray, idle: FlowSolution | None
) -> TwoPorts:
    """Derive the two-ports, or reuse the grid's last ones.

    The forms depend on the grid, the ports and the partition, and on the loads' powers only through `idle`.
    """
    derivations = _last_derivations(problem.grid)
    last = derivations.get(simplify)
    if last is not None and not np.array_equal(last.ports, problem.demand.ports):
        last = None
    parts = partition(problem, simplify=simplify, keep=keep, tree=last.parts.tree if last else None)
    if idle is not None:
        return _derive(problem, flat, parts, simplify, idle)(problem, parts)
    if last is None or not parts.groups_as(last.parts):
        last = _Derivation(problem.demand.ports, parts, _derive(problem, flat, parts, simplify, None))
        derivations[simplify] = last
    return last.two_ports(problem, parts)


def two_ports(
    problem: Problem,
    flat: FlowSolution,
    *,
    simplify: bool,
    keep: np.ndarray | None = None,
    idle: FlowSolution | None = None,
) -> TwoPorts:
    """Write a problem's network as two-ports.

    With `simplify`, as the SDP wants, shunts lie inside the blocks, and weak links and stubs are folded away.

    `idle` gives the zero-sequence currents of ungrounded sections; without it they are left out.
    """
    keep = np.zeros(0, np.intp) if keep is None else keep
    while True:
        try:
            return _derive_or_reuse(problem, flat, simplify, keep, idle)
        except OffsetInsideBlock as error:
            if np.isin(error.nodes, keep).all():
                raise unsupported(problem, error.nodes[0], "how it is grounded") from None
            keep = np.union1d(keep, error.nodes)
