"""The network cut into small pieces, and the place of each piece among the blocks.

A piece is a group of free ports, a free capacitor, a branch, or a bus with its shunts. The join tree puts the pieces
together two at a time, and so writes each one's feed a and free currents η as linear forms in the vector of one block.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.moment.blocks import Block, Place, find_blocks
from sdpflow.formulations.moment.join_tree import join_tree
from sdpflow.formulations.moment.responses import (
    Response,
    branch_responses,
    bus_responses,
    dense_pieces,
    response_with_sources,
)
from sdpflow.network.grid import Grid
from sdpflow.powerflow.compensation import Compensation
from sdpflow.study.problem import Problem

_MATCHING_DROP = 0.1
"""The drop across z₀ at the current of all the ports together. Any z₀ gives the same blocks; this one keeps digits."""
_PORTS_IN_A_PIECE = 3


class Pieces:
    """The pieces that the join tree starts from: groups of free ports, then branches, then buses with their shunts."""

    def __init__(self, problem: Problem, ports: np.ndarray, loads: int) -> None:
        """`ports` numbers the free ports among the problem's, and the first `loads` of them are loads."""
        grid = problem.grid
        sources = len(grid.emf)
        numbers: dict[str, int] = {}
        self.bus_of = [numbers.setdefault(bus, len(numbers)) for bus, _ in grid.terminals]
        ends = problem.demand.ports[ports].tolist()
        at_bus: dict[tuple[int, bool], list[int]] = {}
        for number, nodes in enumerate(ends):
            at_bus.setdefault((self.bus_of[max(nodes)], number >= loads), []).append(number)
        self.groups = [
            tuple(members[start : start + _PORTS_IN_A_PIECE])
            for members in at_bus.values()
            for start in range(0, len(members), _PORTS_IN_A_PIECE)
        ]
        """The free ports in each group."""

        def unknown(nodes: list[int]) -> tuple[int, ...]:
            return tuple(node for node in dict.fromkeys(nodes) if node >= sources)

        self.group_nodes = [unknown([node for port in group for node in ends[port]]) for group in self.groups]
        self.branch_nodes = [unknown(branch.nodes) for branch in grid.branches]
        buses: dict[int, list[int]] = {}
        for node in range(sources, len(grid.nodes)):
            buses.setdefault(self.bus_of[node], []).append(node)
        self.bus_nodes = [tuple(nodes) for nodes in buses.values()]


@dataclass(frozen=True)
class PieceForms:
    """One quantity of every piece of one kind, as linear forms in the vector of the piece's block."""

    places: list[Place]
    rows: list[np.ndarray]
    """For each piece, (entries of the quantity, size of its block)."""

    def times(self, matrices: list[np.ndarray]) -> "PieceForms":
        """Each piece's forms, multiplied from the left by its own matrix."""
        return PieceForms(self.places, [matrix @ rows for matrix, rows in zip(matrices, self.rows, strict=True)])


@dataclass(frozen=True)
class PlacedPieces:
    """The blocks, and how far each piece's voltages and currents are from the anchor's."""

    blocks: list[Block]
    bus_voltages: PieceForms
    branch_voltages: PieceForms
    branch_currents: PieceForms
    port_voltages: PieceForms
    free_currents: PieceForms
    elements: list[tuple[int, np.ndarray]]
    """For each free tap or capacitor, its block and the forms of its [V; I; b]."""


def _port_groups(
    across: sp.csr_array, pieces: Pieces, size: np.ndarray, z0: float
) -> tuple[list[Response], list[np.ndarray]]:
    """A group of ports draws J = Pᵀ σ ξ, so V = a − z₀ Pᵀ σ ξ. Also returns each P, which takes nodes to ports."""
    if not pieces.groups:
        return [], []
    responses = []
    incidences = []
    padded = dense_pieces(across, pieces.groups, pieces.group_nodes)
    for number, (group, nodes) in enumerate(zip(pieces.groups, pieces.group_nodes, strict=True)):
        P = padded[number, : len(group), : len(nodes)]
        responses.append(Response(np.eye(len(nodes)), -z0 * P.T * size[list(group)]))
        incidences.append(P)
    return responses, incidences


def _terminal_voltages(responses: list[Response], places: list[Place]) -> PieceForms:
    """V = T a + G η of each piece."""
    rows = [piece.T @ place.feed + piece.G @ place.free for piece, place in zip(responses, places, strict=True)]
    return PieceForms(places, rows)


@dataclass(frozen=True)
class _Holder:
    """The piece that holds the sources of some free elements: a capacitor's own, or a transformer's branch."""

    members: list[int]
    """The elements, by their number among the free ones. A transformer may have two tapped windings."""
    nodes: tuple[int, ...]
    response: Response
    to_currents: np.ndarray

    def quantities(self, place: Place, sizes: list[np.ndarray]) -> dict[int, np.ndarray]:
        """For each member, the forms of [V; I; b] at the piece's place."""
        inputs = np.vstack([place.feed, place.free])
        shared = np.vstack([np.hstack([self.response.T, self.response.G]), self.to_currents]) @ inputs
        own = np.split(place.free, np.cumsum([len(sizes[k]) for k in self.members])[:-1])
        return {k: np.vstack([shared, sizes[k][:, None] * xi]) for k, xi in zip(self.members, own, strict=True)}


def _holders(grid: Grid, free: list[Compensation], sizes: list[np.ndarray], z0: float) -> list[_Holder]:
    by_piece: dict[tuple[int, ...] | int, list[int]] = {}
    for number, part in enumerate(free):
        by_piece.setdefault(part.conductors or number, []).append(number)
    holders = []
    for members in by_piece.values():
        part = free[members[0]]
        drawn = np.hstack([free[k].drawn * sizes[k] for k in members])
        series = np.hstack([free[k].series * sizes[k] for k in members])
        response, to_currents = response_with_sources(grid, part.nodes, part.conductors, drawn, series, z0)
        holders.append(_Holder(members, part.nodes, response, to_currents))
    return holders


def place_pieces(
    grid: Grid,
    pieces: Pieces,
    Y: sp.csr_array,
    across: sp.csr_array,
    size: np.ndarray,
    free: list[Compensation],
    source_sizes: list[np.ndarray],
) -> PlacedPieces:
    """Find each piece's response, join the pieces into blocks, and write their quantities in the blocks' vectors.

    `Y` holds the shunts, `across` takes the nodes' voltages to the free ports', and `size` is each free port's σ.
    `source_sizes` are the σ of the sources of each of the `free` taps and capacitors.
    """
    z0 = _MATCHING_DROP / (size.sum() or 1.0)
    groups, incidences = _port_groups(across, pieces, size, z0)
    branches, to_currents = branch_responses(grid, pieces.branch_nodes, z0)
    buses = bus_responses(Y, pieces.bus_nodes, z0)

    # A free capacitor is one more piece with ports. A free tap gives its branch sources.
    holders = _holders(grid, free, source_sizes, z0)
    banks = [holder for holder in holders if not len(holder.to_currents)]
    with_ports = len(groups) + len(banks)
    holder_at = dict(enumerate(banks, start=len(groups)))
    branch_from = {branch.conductors.start: number for number, branch in enumerate(grid.branches)}
    for holder in holders:
        if conductors := free[holder.members[0]].conductors:
            number = branch_from[conductors[0]]
            branches[number], to_currents[number] = holder.response, holder.to_currents
            holder_at[with_ports + number] = holder

    nodes = pieces.group_nodes + [bank.nodes for bank in banks] + pieces.branch_nodes + pieces.bus_nodes
    tapped = frozenset(piece for piece in holder_at if piece >= with_ports)
    tree = join_tree(tuple(nodes), tuple(pieces.bus_of), with_ports, tapped)
    blocks, places = find_blocks(tree, groups + [bank.response for bank in banks] + branches + buses)
    at_groups = places[: len(groups)]
    at_branches = places[with_ports : with_ports + len(branches)]
    at_buses = places[with_ports + len(branches) :]

    elements: dict[int, tuple[int, np.ndarray]] = {}
    for piece, holder in holder_at.items():
        place = places[piece]
        elements |= {k: (place.block, forms) for k, forms in holder.quantities(place, source_sizes).items()}
    inputs = [np.vstack([place.feed, place.free]) if len(place.free) else place.feed for place in at_branches]
    return PlacedPieces(
        blocks,
        bus_voltages=_terminal_voltages(buses, at_buses),
        branch_voltages=_terminal_voltages(branches, at_branches),
        branch_currents=PieceForms(at_branches, inputs).times(to_currents),
        port_voltages=_terminal_voltages(groups, at_groups).times(incidences),
        free_currents=PieceForms(at_groups, [place.free for place in at_groups]),
        elements=[elements[k] for k in range(len(free))],
    )
