"""One step's network in the coordinates of the moment relaxation.

Each load and each dispatched device phase is a *free port*. It draws the current

    i = y u + σ ξ,

where y is its admittance at the anchor and σ its size. With the admittances folded into the network, every voltage and
current is affine in ξ, and is the anchor's own at ξ = 0. Kirchhoff's laws then hold by construction. The sources of
any free taps and capacitors are more entries of ξ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, chain, pairwise

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.moment.blocks import Block
from sdpflow.formulations.moment.free_element import FreeElement, Span, typical_sizes
from sdpflow.formulations.moment.laws import Laws, port_laws
from sdpflow.formulations.moment.pieces import PieceForms, Pieces, place_pieces
from sdpflow.formulations.moment.readings import SharedUnit, injected, shared_units
from sdpflow.formulations.view import Quantity
from sdpflow.network.sparse import assemble, scaled
from sdpflow.powerflow.circuit import Circuit, held_shunts
from sdpflow.powerflow.compensation import Sources
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

_LOAD_SWING = 0.3
"""A load's σ as a share of its current: what a change of 15 % in its voltage does. It only scales the program."""
_ROUNDING = 1e-12
"""This is added to the bound on each source, so that one which is exactly 0 still counts as positive."""


@dataclass(frozen=True)
class Anchor:
    """The point at which the cuts are tight. They hold whatever it is, so it need not be a power flow."""

    V: np.ndarray
    dispatch: np.ndarray


@dataclass(frozen=True)
class FreePorts:
    """The loads come first, and then the dispatched device phases in their order."""

    port: np.ndarray
    """The number of each in the problem's ports. A load and a device may share one."""
    laws: Laws
    """The laws of the loads."""
    admittance: np.ndarray
    size: np.ndarray
    units: list[SharedUnit]
    """The inverters whose phases share a reading. `laws` leaves them out."""

    def load_power(self, m: np.ndarray) -> np.ndarray:
        """What the loads' ports draw at their magnitudes m."""
        return np.asarray(self.laws.power(m) - injected(self.units, m))

    @property
    def loads(self) -> slice:
        return slice(0, len(self.laws.coefficients))

    @property
    def devices(self) -> slice:
        return slice(self.loads.stop, len(self.port))


def free_ports(problem: Problem, step: Step, anchor: Anchor) -> FreePorts:
    demand = problem.demand
    phases = demand.device_phases
    m = np.abs(demand.across @ anchor.V)
    laws = port_laws(demand, step)
    load_size = laws.size(m)
    loads = np.flatnonzero(load_size > 0)
    port = np.concatenate([loads, demand.device_port[phases.dispatched]])
    drawn = np.concatenate([laws.power(m)[loads], -anchor.dispatch[phases.dispatched]])
    size = np.concatenate([_LOAD_SWING * load_size[loads], phases.rating[phases.dispatched]])
    if units := shared_units(step.curves, loads):
        assert step.curves is not None
        laws = port_laws(demand, replace(step, curves=step.curves.scaled(~step.curves.are_coupled)))
    return FreePorts(port, laws[loads], drawn.conj() / m[port] ** 2, size / m[port], units)


@dataclass(frozen=True, eq=False)
class PortNetwork:
    """One step's network, with its free ports."""

    problem: Problem
    step: Step
    ports: FreePorts


@dataclass(frozen=True, eq=False)
class FoldedNetwork(PortNetwork):
    blocks: list[Block]
    voltages: LinearForms
    """The voltages of the nodes. Those of one bus are in one block."""
    currents: LinearForms
    """The currents of the conductors. Those of one branch are in one block."""
    branch_ends: list[tuple[int, ...]]
    end_voltages: LinearForms
    """The nodes of each branch, and their voltages once more, branch after branch, in the blocks of the branches."""
    port_voltages: LinearForms
    free_currents: LinearForms
    """u and ξ of each free port, both in one block."""
    circuit: Circuit
    """The whole network, with the admittances folded in."""
    free: list[FreeElement]
    """The taps and capacitors whose positions are free. All others are part of the network."""
    sources: Sources

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.array([block.size for block in self.blocks])

    @cached_property
    def port_currents(self) -> LinearForms:
        """i = y u + σ ξ."""
        ports = self.ports
        coef = ports.admittance[:, None] * self.port_voltages.coef + ports.size[:, None] * self.free_currents.coef
        return LinearForms(self.port_voltages.block, coef)

    def beside(self, nodes: sp.csr_array, conductors: sp.csr_array) -> LinearForms:
        """`nodes V`, each row in the block of the branch that the same row of `conductors` belongs to."""
        grid = self.problem.grid
        owner = np.repeat(np.arange(len(grid.branches)), [len(branch.conductors) for branch in grid.branches])
        branch_of_row = owner[conductors.indices[conductors.indptr[:-1]]]
        keys = ((branch, node) for branch, ends in enumerate(self.branch_ends) for node in ends)
        place = {key: number for number, key in enumerate(keys)}
        entries = nodes.tocoo()
        unknown = entries.col >= len(grid.emf)
        wanted = zip(branch_of_row[entries.row[unknown]].tolist(), entries.col[unknown].tolist(), strict=True)
        shape = nodes.shape[0], len(place)
        rows = assemble(entries.row[unknown], [place[key] for key in wanted], entries.data[unknown], shape)
        coef = rows @ self.end_voltages.coef
        coef[:, 0] = nodes @ self.voltages.coef[:, 0]
        return LinearForms(self.currents.combine(conductors).block, coef)

    def depends_on_a_tap(self, quantity: Quantity) -> np.ndarray:
        """Whether each row is a current of a transformer with a free tap. Such a row holds only at this grid's tap."""
        tapped = np.zeros(len(self.problem.grid.amps))
        tapped[[conductor for part in self.sources.parts for conductor in part.conductors]] = 1.0
        return np.asarray(
            abs(quantity.rows) @ tapped > 0 if quantity.of == "current" else np.zeros(len(quantity), bool)
        )

    @cached_property
    def _port_columns(self) -> sp.csr_array:
        """The currents that each ξ of the free ports draws, in the circuit's rows."""
        across = self.problem.demand.across[self.ports.port]
        return self.circuit.port_columns(sp.csr_array(scaled(across, self.ports.size)))

    @cached_property
    def _source_sizes(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(element.size for element in self.free)])

    @cached_property
    def _own_quantities(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The a₀, A and B in a = a₀ + A ξ + B b, for the own quantities of all the free elements."""
        sources = self.sources
        seen = self.circuit.solve(sources.on_w.T.toarray() + 0j, trans="T").T
        return seen @ self.circuit.right, -(seen @ self._port_columns), sources.on_b - seen @ sources.columns

    def source_reach(self, port_reach: np.ndarray) -> float:
        """A bound on ‖ξ‖² of the sources, given one on each free port's |ξ|. It is ∞ if none follows.

        It solves |b| ≤ |μ| (|a₀| + |A| |ξ| + |B| |b|), which gives a bound if that has a positive solution.
        """
        if not self.free:
            return 0.0
        a0, A, B = map(np.abs, self._own_quantities)
        mu = np.concatenate([np.full(len(each.size), np.abs(each.multiples).max()) for each in self.free])
        b = np.linalg.solve(np.eye(len(mu)) - mu[:, None] * B, mu * (a0 + A @ port_reach) + _ROUNDING)
        return float(np.sum((b / self._source_sizes) ** 2)) if (b > 0).all() else np.inf

    def coordinates(self, state: FlowSolution) -> np.ndarray:
        """The ξ of the free ports and then of the sources, in a power flow of this step at any positions."""
        demand = self.problem.demand
        u = (demand.across @ state.V)[self.ports.port]
        loads = self.ports.load_power(np.abs(u[self.ports.loads]))
        drawn = np.concatenate([loads, -state.dispatch[demand.device_phases.dispatched]])
        xi = np.asarray(((drawn / u).conj() - self.ports.admittance * u) / self.ports.size)
        if not self.free:
            return xi
        positions = state.problem.configuration.positions
        mu = self.sources.multiples(np.array([positions[part.element] for part in self.sources.parts]))
        a0, A, B = self._own_quantities
        b = np.linalg.solve(np.eye(len(mu)) - mu[:, None] * B, mu * (a0 + A @ xi))
        return np.concatenate([xi, b / self._source_sizes])

    def vectors(self, xi: np.ndarray) -> np.ndarray:
        """(blocks, width): every block's x. The maps are orthonormal, so going up needs only their adjoints."""
        x = np.zeros((len(self.blocks), self.voltages.coef.shape[1]), complex)
        x[:, 0] = 1.0
        of_ports, of_sources = np.split(xi, [len(self.ports.port)])
        np.add.at(x, self.free_currents.block, self.free_currents.coef.conj() * of_ports[:, None])
        for element, own in zip(self.free, self.sources.slices, strict=True):
            x[element.block] += (of_sources[own] / element.size) @ element.sources.conj()
        below = [(number, block) for number, block in enumerate(self.blocks) if block.parent >= 0]
        for number, block in reversed(below):
            inner = slice(1 + block.outer, len(block.shared))
            x[block.parent, : block.shared.shape[1]] += x[number, inner] @ block.shared[inner].conj()
        for number, block in below:
            outer = slice(1, 1 + block.outer)
            x[number, outer] = block.shared[outer] @ x[block.parent, : block.shared.shape[1]]
        return x

    def error(self) -> float:
        """How far the forms are from one solve of the whole circuit, at a ξ with no pattern in it.

        It is the largest difference in a port's or a monitored voltage, or in a current as a share of all the ports'.
        """
        demand = self.problem.demand
        ports = len(self.ports.port)
        xi = np.exp(1j * np.arange(ports + len(self.sources)) ** 2)
        drawn = self._port_columns @ xi[:ports] + self.sources.columns @ (self._source_sizes * xi[ports:])
        V, I = np.split(self.circuit.solve(self.circuit.right - drawn), [self.circuit.nodes])
        x = self.vectors(xi)
        errors = (
            self.port_voltages.at(x) - (demand.across @ V)[self.ports.port],
            self.problem.grid.monitored.rows @ (self.voltages.at(x) - V),
            (self.currents.at(x) - I) / max(self.ports.size.sum(), np.abs(I).max(), np.finfo(float).tiny),
        )
        return float(np.abs(np.concatenate(errors)).max())


def _gather(origin: np.ndarray, forms: PieceForms, owners: list[tuple[int, ...]], width: int) -> LinearForms:
    """Forms whose constants are `origin`. Each piece gives the rows that `owners` lists for it."""
    block = np.zeros(len(origin), np.intp)
    coef = np.zeros((len(origin), width), complex)
    for own, place, values in zip(owners, forms.places, forms.rows, strict=True):
        index = list(own)
        block[index] = place.block
        coef[index, : values.shape[1]] = values
    coef[:, 0] = origin
    return LinearForms(block, coef)


def folded_shunts(problem: Problem, step: Step, ports: FreePorts) -> sp.csr_array:
    """The grid's shunts, with the constant-impedance loads and each free port's admittance at the anchor."""
    demand = problem.demand
    admittance = (step.coefficients @ (demand.exponents == 2)).conj() + 0j
    np.add.at(admittance, ports.port, ports.admittance)
    return sp.csr_array(held_shunts(problem.grid) + demand.across.T @ scaled(demand.across, admittance))


def _runs(lists: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The places of each list's entries once the lists are laid end to end."""
    return [tuple(range(*ends)) for ends in pairwise(accumulate(map(len, lists), initial=0))]


def folded_network(problem: Problem, step: Step, anchor: Anchor, spans: Sequence[Span] = ()) -> FoldedNetwork:
    """Write every voltage and current as its value at ξ = 0, plus a linear form in the vector of one block.

    Time and memory grow linearly with the buses, as long as few loops cross any cut of the network.
    """
    # The constants: one solve of the circuit with every free port at its admittance.
    ports = free_ports(problem, step, anchor)
    Y = folded_shunts(problem, step, ports)
    circuit = Circuit(problem.grid, Y)
    V, I = np.split(circuit.solve(circuit.right), [circuit.nodes])

    # The linear parts, piece by piece.
    across = sp.csr_array(problem.demand.across[ports.port])
    pieces = Pieces(problem, ports.port, ports.loads.stop)
    parts = [part for part, _, _ in spans]
    typical = [typical_sizes(part, V, I, ports.size.sum()) for part in parts]
    sizes = [a * np.abs(part.between(*ends)).max() for a, (part, *ends) in zip(typical, spans, strict=True)]
    placed = place_pieces(problem.grid, pieces, Y, across, ports.size, parts, sizes)

    # Both together, in the order of the nodes, the conductors and the ports.
    width = max(block.size for block in placed.blocks)
    conductors = [tuple(branch.conductors) for branch in problem.grid.branches]
    ends = pieces.branch_nodes
    free = []
    for span, a, size, (block, forms) in zip(spans, typical, sizes, placed.elements, strict=True):
        part = span[0]
        quantities = np.pad(forms, ((0, 0), (0, width - forms.shape[1])))
        quantities[: -len(part), 0] = np.concatenate([V[list(part.nodes)], I[list(part.conductors)]])
        free.append(FreeElement(*span, a, size, block, quantities))
    return FoldedNetwork(
        problem,
        step,
        ports,
        placed.blocks,
        voltages=_gather(V, placed.bus_voltages, pieces.bus_nodes, width),
        currents=_gather(I, placed.branch_currents, conductors, width),
        branch_ends=ends,
        end_voltages=_gather(V[list(chain(*ends))], placed.branch_voltages, _runs(ends), width),
        port_voltages=_gather(across @ V, placed.port_voltages, pieces.groups, width),
        free_currents=_gather(np.zeros(len(ports.port)), placed.free_currents, pieces.groups, width),
        circuit=circuit,
        free=free,
        sources=Sources(problem.grid, parts),
    )
