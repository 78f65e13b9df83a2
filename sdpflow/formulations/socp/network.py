"""A feeder as separate single-phase circuits, each over a perfect ground.

Every phase conductor keeps its self impedance, and joins one node to one other. Whatever else joins two phases is
taken at the voltages with no load, V⁰. A node's state is e = |V / V⁰|², which is 1 at no load, and its angle θ from V⁰.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from sdpflow.errors import InputError, listing
from sdpflow.formulations.blocks.twoports import NEUTRAL
from sdpflow.network.feeder import node_name
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.sparse import assemble, scaled
from sdpflow.study.problem import Problem

_SAME_PHASE = 0.3
"""The two ends of a conductor are on one phase if their no-load voltages differ by less than this share."""


@dataclass(frozen=True, eq=False)
class SinglePhases:
    """The single-phase circuits of one problem."""

    problem: Problem
    flat: np.ndarray
    """V⁰ at each of the grid's nodes, with 0 at a neutral."""
    nodes: np.ndarray
    """The grid's nodes that are phases. The sources' ideal voltages come first."""
    conductors: np.ndarray
    """The grid's conductors that join two phase nodes. The arrays below have an entry for each."""
    sending: np.ndarray
    receiving: np.ndarray
    """Each conductor's sending and receiving node, as positions in `nodes`."""
    sent: np.ndarray
    received: np.ndarray
    """The no-load voltage at each end, on the conductor's own base: a transformer's ratio is in these."""
    z: np.ndarray
    tree: np.ndarray
    """The positions of the conductors that form a spanning tree."""
    Y: sp.csr_array
    """The grid's shunts, and its conductors from a phase to the ground or a neutral."""

    def shares(self, rows: sp.csr_array) -> sp.csr_array:
        """Each phase node's share of the voltage `rows V⁰`, and so of a power drawn across it.

        It is 1 for a voltage to ground or to a neutral, and e^(∓j30°) / √3 for one between phases.
        """
        return sp.csr_array(scaled(rows, 1 / (rows @ self.flat), self.flat)[:, self.nodes])

    def shunt_power(self, Y: sp.csr_array) -> np.ndarray:
        """What admittances draw from each phase node at V⁰."""
        return np.asarray((self.flat * (Y @ self.flat).conj())[self.nodes])


def _refuse(problem: Problem, cause: str) -> NoReturn:
    raise InputError(f"{problem.study.name}: the socp model cannot take this feeder: {cause}; use the sdp model")


def _ends(grid: Grid, branch: Branch, nodes: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of a conductor's column of C are at its sending end, and which at its receiving end."""
    if branch.kind != "transformer":
        return np.flatnonzero(gains > 0), np.flatnonzero(gains < 0)
    first_bus = grid.terminals[next(node for node in branch.nodes if node >= 0)][0]
    on_first = np.array([grid.terminals[node][0] == first_bus for node in nodes], bool)
    return np.flatnonzero(on_first), np.flatnonzero(~on_first)


def _join(problem: Problem, flat: np.ndarray) -> tuple[list[tuple[int, int, int, complex, complex]], np.ndarray]:
    """Each series conductor's number, two nodes and two no-load voltages; and each node's admittance to ground.

    A coil between two phases is put on the phase at its start.
    """
    grid = problem.grid
    C = grid.C.tocsc()
    z = grid.Z.diagonal()
    series = []
    to_ground = np.zeros(len(flat), complex)
    for branch in grid.branches:
        for k in branch.conductors:
            nodes = C.indices[C.indptr[k] : C.indptr[k + 1]]
            gains = C.data[C.indptr[k] : C.indptr[k + 1]]
            is_phase = (flat[nodes] != 0) & (gains != 0)
            nodes = nodes[is_phase]
            gains = gains[is_phase]
            if len(nodes) == 1 and z[k] != 0:
                to_ground[nodes[0]] += gains[0] ** 2 / z[k]
            if len(nodes) < 2:
                continue
            near, far = _ends(grid, branch, nodes, gains)
            sent = gains[near] @ flat[nodes[near]]
            received = -gains[far] @ flat[nodes[far]]
            if not abs(sent - received) < _SAME_PHASE * abs(sent):
                _refuse(problem, f'{branch.kind} "{branch.name}" joins different phases')
            series.append((k, nodes[near[gains[near].argmax()]], nodes[far[gains[far].argmin()]], sent, received))
    return series, to_ground


def _spanning_tree(problem: Problem, nodes: np.ndarray, sending: np.ndarray, receiving: np.ndarray) -> np.ndarray:
    """The conductors of a tree that reaches every node from a source."""
    grid = problem.grid
    root = len(nodes)
    sources = np.arange(len(grid.emf))
    starts = np.concatenate([sending, np.full(len(sources), root)])
    graph = assemble(starts, np.concatenate([receiving, sources]), 1.0, (root + 1, root + 1))
    reached, parent = breadth_first_order(graph, root, directed=False)
    for node in np.delete(nodes, reached[1:]):
        bus, number = grid.terminals[node]
        _refuse(problem, f'only other phases feed phase {node_name(number)} of bus "{bus}"')
    child = np.where(parent[receiving] == sending, receiving, np.where(parent[sending] == receiving, sending, root))
    children, first = np.unique(child, return_index=True)
    return np.asarray(first[children != root])


def single_phases(problem: Problem, no_load: np.ndarray) -> SinglePhases:
    """Take the phases apart, given the node voltages with no load. Raises `InputError` if that cannot be done."""
    grid = problem.grid
    flat = np.where((np.abs(no_load) < NEUTRAL) | grid.is_neutral, 0, no_load)
    flat[: len(grid.emf)] = grid.emf
    for port in np.flatnonzero(np.abs(problem.demand.across @ flat) < NEUTRAL):
        bus = grid.terminals[problem.demand.ports[port, 0]][0]
        _refuse(problem, f'a load or a device at bus "{bus}" has no voltage across it at no load')
    nodes = np.flatnonzero(flat)
    series, to_ground = _join(problem, flat)
    conductors, near, far, sent, received = map(np.array, zip(*series, strict=True))
    sending = np.searchsorted(nodes, near)
    receiving = np.searchsorted(nodes, far)
    return SinglePhases(
        problem=problem,
        flat=flat,
        nodes=nodes,
        conductors=conductors,
        sending=sending,
        receiving=receiving,
        sent=sent,
        received=received,
        z=grid.Z.diagonal()[conductors],
        tree=_spanning_tree(problem, nodes, sending, receiving),
        Y=sp.csr_array(grid.Y + sp.diags_array(to_ground)),
    )


def _coupled_branches(grid: Grid) -> list[str]:
    entries = grid.Z.tocoo()
    coupled = set(entries.row[(entries.row != entries.col) & (entries.data != 0)].tolist())
    return [branch.label for branch in grid.branches if coupled.intersection(branch.conductors)]


def _transformers_between_phases(net: SinglePhases) -> list[str]:
    grid = net.problem.grid
    phase_ends = (grid.C != 0).T @ (net.flat != 0).astype(int)
    return [branch.name for branch in grid.branches if phase_ends[branch.conductors].max() > 2]


def approximations(net: SinglePhases) -> list[str]:
    """One sentence for each way in which these circuits differ from the feeder."""
    grid = net.problem.grid
    notes = []
    if names := _coupled_branches(grid):
        notes.append(f"The SOCP keeps self impedances only, and drops the mutual ones of {listing(names)}.")
    if len(net.nodes) < len(net.flat):
        notes.append("The SOCP takes every neutral for a perfect ground, with no voltage, no loss and no limit.")
    if names := _transformers_between_phases(net):
        notes.append(f"The SOCP puts each coil between two phases on one of them, in transformer {listing(names)}.")
    if (np.diff(net.shares(net.problem.demand.across).indptr) > 1).any():
        notes.append("The SOCP splits the power of a load or device between two phases as at no load.")
    if (grid.Y[net.nodes][:, net.nodes] != 0).sum(axis=1).max() > 1:
        notes.append("The SOCP splits the power of line charging and shunts between phases as at no load.")
    if len(net.tree) < len(net.conductors):
        notes.append("The SOCP does not make the angles add up round a loop, so it chooses how the flow divides.")
    return notes
