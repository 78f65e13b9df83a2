"""One semidefinite block for each state of each element, and the quantities that are linear in those blocks.

A state's voltages and series currents are [V; I] = N ξ, where N is an orthonormal basis of the solutions of its voltage
law. Its block is the lift of ξ while the element is in that state, and 0 otherwise.

The relaxation has a *row* for each node. But if every element treats its phases alike and couples none of them, as in
a balanced case, the sum of the phases' blocks obeys the equations of a single phase. It then has one row for each bus,
which holds the *totals* over the phases, and each block is 2 × 2.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from sdpflow.conic.hermitian import bilinear
from sdpflow.formulations.topologies.domain import Domain
from sdpflow.formulations.topologies.elements import Element, State
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND
from sdpflow.study.problem import Problem

_ALIKE = 1e-13
"""Two phases count as alike if their entries differ by less than this share, which is rounding."""


def _groups(grid: Grid) -> np.ndarray:
    """Number the sets of nodes whose voltages are lifted together: each source's ideal voltages, then each bus."""
    sources = [branch for branch in grid.branches if branch.kind == "source"]
    keys: list[object] = [k for k, source in enumerate(sources) for _ in source.conductors]
    keys += [bus for bus, _ in grid.terminals[len(keys) :]]
    number = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    return np.array([number[key] for key in keys])


def _one_phase(state: State, group: np.ndarray, phases: int) -> State | None:
    """A state over its buses' totals, if it is the same on every phase and couples none; and otherwise None."""
    buses, counts = np.unique(group[state.nodes], return_counts=True)
    if (counts != phases).any() or len(state.Z) not in (0, phases):
        return None
    by_bus = np.argsort(group[state.nodes], kind="stable").reshape(len(buses), phases)
    if len(state.Z):  # put each bus's nodes in the order of the conductors
        by_bus = np.take_along_axis(by_bus, np.abs(state.C[by_bus]).argmax(axis=1), axis=1)
    order = by_bus.ravel()
    single = []
    for matrix in (state.C[order], state.Z, state.Y[np.ix_(order, order)]):
        single.append(matrix[::phases, ::phases])
        if np.abs(np.kron(single[-1], np.eye(phases)) - matrix).max(initial=0) > _ALIKE * np.abs(matrix).max(initial=0):
            return None
    return replace(state, nodes=buses, C=single[0], Z=single[1], Y=single[2])


def _totals(problem: Problem, elements: list[Element], domains: list[Domain]) -> list[list[State]] | None:
    """Each element's states over the buses' totals, or None if the phases must be kept apart."""
    for envelope in (each.envelope for each in domains):
        if envelope.slope.any() or (envelope.least != envelope.greatest).any():
            return None
    group = _groups(problem.grid)
    phases = int(np.count_nonzero(group == 0))
    if (np.bincount(group) != phases).any():
        return None
    found = [[_one_phase(state, group, phases) for state in element.states] for element in elements]
    if any(state is None for states in found for state in states):
        return None
    return [[state for state in states if state is not None] for states in found]


def _with_one_emf(state: State, emf: np.ndarray, row_of: np.ndarray) -> State:
    """A state over the rows. A source's ideal voltages are a fixed unit vector times the one number of their row."""
    ideal = state.nodes < len(emf)
    if not ideal.any():
        return replace(state, nodes=row_of[state.nodes])
    unit = emf[state.nodes[ideal]] / np.linalg.norm(emf[state.nodes[ideal]])
    rows = row_of[np.append(state.nodes[0], state.nodes[~ideal])]
    return State(rows, np.vstack([unit @ state.C[ideal], state.C[~ideal]]), state.Z, np.zeros((len(rows),) * 2))


@dataclass(frozen=True)
class Entries:
    """Some quantities, each linear in the block of one state, and each at some place: a row or a pair of rows."""

    matrix: sp.csr_array
    state: np.ndarray
    place: np.ndarray


class Blocks:
    """The states of all the elements, numbered together. A port between two nodes is an element with one state."""

    def __init__(self, problem: Problem, elements: list[Element], domains: list[Domain]) -> None:
        grid = problem.grid
        group = _groups(grid)
        totals = _totals(problem, elements, domains)
        self.has_totals = totals is not None
        self.sources = int(group[len(grid.emf) - 1]) + 1
        """The first so many rows are the sources' ideal voltages."""
        node = np.arange(len(group))
        self.row_of = (
            group if self.has_totals else np.where(node < len(grid.emf), group, node - len(grid.emf) + self.sources)
        )
        """The row of each node."""
        self.group_of = np.zeros(self.row_of.max() + 1, np.intp)
        """The bus, or the source, of each row."""
        self.group_of[self.row_of] = group
        ports = problem.demand.ports
        self.floating_ports = np.flatnonzero((ports[:, 1] != GROUND) & (not self.has_totals))
        """The ports that have a block. Their elements follow those of the network."""

        by_element = totals or [[_with_one_emf(s, grid.emf, self.row_of) for s in each.states] for each in elements]
        nothing = np.zeros((2, 2))
        for rows in self.row_of[ports[self.floating_ports]]:
            by_element.append([State(rows, np.array([[1.0], [-1.0]]), np.zeros((0, 1)), nothing)])
        self.states = [state for states in by_element for state in states]
        self.element = np.repeat(np.arange(len(by_element)), [len(states) for states in by_element])
        self.kind = np.array([each.kind for each in elements] + ["port"] * len(self.floating_ports))[self.element]
        self.arc = np.array([-1 if state.arc is None else state.arc for state in self.states])
        self.open_switch = np.array([-1 if state.open_switch is None else state.open_switch for state in self.states])
        self._bases = [self._basis(state) for state in self.states]
        self.size = np.array([V.shape[1] for V, _ in self._bases])

    @property
    def rows(self) -> int:
        return len(self.group_of)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The sum over each row's nodes."""
        return np.bincount(self.row_of, values, self.rows)

    @staticmethod
    def _basis(state: State) -> tuple[np.ndarray, np.ndarray]:
        """The rows of N that give V, and those that give I. A port has no voltage law."""
        nodes, conductors = state.C.shape
        N = null_space(np.hstack([state.C.T, -state.Z])) if len(state.Z) else np.eye(nodes + conductors)
        return N[:nodes] + 0j, N[nodes:] + 0j

    @cached_property
    def pairs(self) -> np.ndarray:
        """(count, 2): the rows i ≤ j of each entry of the buses' matrices v = V Vᴴ. The diagonal comes first."""
        first, second = np.nonzero(sp.triu(self._same_group, 1))
        return np.stack([np.append(np.arange(self.rows), first), np.append(np.arange(self.rows), second)], axis=1)

    @property
    def _same_group(self) -> sp.csr_array:
        member = sp.csr_array((np.ones(self.rows), (np.arange(self.rows), self.group_of)))
        return sp.csr_array(member @ member.T)

    @cached_property
    def pair_number(self) -> dict[tuple[int, int], int]:
        return {(i, j): k for k, (i, j) in enumerate(self.pairs.tolist())}

    def _entries(self, coefficients: list[np.ndarray], places: list[np.ndarray]) -> Entries:
        state = np.repeat(np.arange(len(places)), [len(each) for each in places])
        return Entries(sp.csr_array(sp.block_diag(coefficients)), state, np.concatenate(places).astype(np.intp))

    def _drawn(self) -> list[np.ndarray]:
        return [state.C @ I + state.Y @ V for state, (V, I) in zip(self.states, self._bases, strict=True)]

    @cached_property
    def voltages(self) -> Entries:
        """Vᵢ conj(Vⱼ), at each pair of a state's rows that share a bus."""
        coefficients, places = [], []
        for state, (V, _) in zip(self.states, self._bases, strict=True):
            rows = state.nodes
            i, j = np.nonzero((self.group_of[rows, None] == self.group_of[rows]) & (rows[:, None] <= rows))
            coefficients.append(bilinear(V[i], V[j]))
            places.append(np.array([self.pair_number[pair] for pair in zip(rows[i], rows[j], strict=True)]))
        return self._entries(coefficients, places)

    @cached_property
    def powers(self) -> Entries:
        """V conj(J): the power that a state draws at each of its rows."""
        coefficients = [bilinear(V, J) for (V, _), J in zip(self._bases, self._drawn(), strict=True)]
        return self._entries(coefficients, [state.nodes for state in self.states])

    @cached_property
    def currents(self) -> Entries:
        """|J|², at the same places as `powers`."""
        return self._entries([bilinear(J, J).real for J in self._drawn()], [state.nodes for state in self.states])

    @cached_property
    def series(self) -> Entries:
        """‖I‖², once for each state."""
        coefficients = [bilinear(I, I).real.sum(axis=0, keepdims=True) for _, I in self._bases]
        return self._entries(coefficients, [np.zeros(1)] * len(self.states))
