"""A relaxation of every radial topology that some arcs allow, with every dispatch, tap and capacitor setting.

Each bus has a matrix v for V Vᴴ, each arc a weight y, and each state s of an element a block (see `blocks.py`). With
v_s and S_s the voltage matrix and the power that a block gives at a bus, and y_s the weight of a switch's state:

    Σ y = 1 over the arcs into a zone                     one parent
    Σ v_s = v over an element's states, at each end       the hull of its states
    Σ v_s = v over the arcs into a zone                   where they all arrive at one bus
    y_s floor² ≤ diag v_s ≤ y_s ceiling²                  a state that is not in use has no voltage
    Σ S_s + loads − devices = 0 at each node              the balance of power

The study's limits and objective are added as far as they can be written in these, and then `_add_feeding_cuts`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.hermitian import basis
from sdpflow.conic.program import Program
from sdpflow.formulations import objective
from sdpflow.formulations.devices import Devices, add_devices, add_storage
from sdpflow.formulations.limits import bands
from sdpflow.formulations.topologies.arcs import Arcs, reverse
from sdpflow.formulations.topologies.blocks import Blocks, Entries
from sdpflow.formulations.topologies.domain import Domain, assumptions, domain
from sdpflow.formulations.topologies.elements import NoTopologyRelaxation, elements
from sdpflow.formulations.topologies.view import TopologyView
from sdpflow.formulations.view import Context
from sdpflow.network.sparse import GROUND, assemble
from sdpflow.powerflow.circuit import no_load
from sdpflow.study.curve_notes import units_with_one_reading
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

_LOSSY = 1.0
"""A branch needs no row to hold its current down if the greatest current would lose this much, in per unit."""
_ON_ANGLES_AND_CURRENTS = {*objective.ANGLE_TERMS, "current_unbalance", "current_spread"}
_ON_PHASES = {"voltage_unbalance", "negative_sequence", "voltage_spread", "magnitude_balance", "magnitude_match"}
"""These terms are at least 0. The first are always left out, and the second where the blocks hold totals."""


@dataclass(frozen=True)
class TopologyModel:
    """The program for one set of topologies."""

    program: Program
    cost: Cost
    weights: Affine
    """Each arc's y."""
    flows: list[Affine]
    """For each step, the complex power that each arc delivers."""
    devices: list[Devices]
    equations: dict[tuple[str, int], tuple[slice, np.ndarray]]
    ranges: dict[tuple[str, int], tuple[int, np.ndarray]]
    """For each family of constraints and each step: where the program has it, and what each of its rows is about."""


class TopologyRelaxation:
    """Holds what the programs of a search share. Raises `NoTopologyRelaxation` where it would not be valid."""

    def __init__(self, arcs: Arcs, own: Problem, radial: Problem, indices: list[int]) -> None:
        """`own` is the study's own problem, and `radial` that of one topology, whose no-load voltages set the
        domain."""
        self.arcs = arcs
        self.problem = problem = arcs.meshed
        if units := units_with_one_reading(problem.demand):
            raise NoTopologyRelaxation(f'the phases of "{units[0]}" follow one reading of their voltages')
        self.elements = elements(arcs, own)
        self.steps = [problem.demand.step(index) for index in indices]
        self.domains = [domain(arcs, self.elements, step, self._flat(radial, step)) for step in self.steps]
        self.blocks = Blocks(problem, self.elements, self.domains)
        if self.blocks.has_totals:
            self.domains = [self._with_falling_voltages(*each) for each in zip(self.domains, self.steps, strict=True)]
        self.assumptions = assumptions(problem, self.domains)
        left_out = _ON_ANGLES_AND_CURRENTS | (_ON_PHASES if self.blocks.has_totals else set())
        self.priced = replace(problem, weights={name: w for name, w in problem.weights.items() if name not in left_out})

    def _flat(self, radial: Problem, step: Step) -> np.ndarray:
        V = no_load(radial.at(step).grid)[0]
        return np.append(V, 0.0)[[radial.grid.nodes.get(terminal, GROUND) for terminal in self.problem.grid.terminals]]

    def _with_falling_voltages(self, domain: Domain, step: Step) -> Domain:
        """If no bus of a plain tree can export, then Σ|V|² falls along every line, from at most a source's."""
        if domain.least_draw is None or domain.assumes_currents:
            return domain
        if min(self.blocks.summed(part).min() for part in domain.least_draw) < 0:
            return domain
        squared = self.blocks.summed(domain.ceiling**2)
        share = np.minimum(squared[: self.blocks.sources].max() / squared, 1.0)
        ceiling = domain.ceiling * np.sqrt(share)[self.blocks.row_of]
        if any(state.Y.any() for state in self.blocks.states):  # what a shunt exports was bounded by the old ceiling
            return replace(domain, ceiling=ceiling)
        return replace(domain, ceiling=ceiling, assumed_nodes=domain.assumed_nodes & (share == 1)[self.blocks.row_of])

    @property
    def work(self) -> float:
        """Σ n⁴ over the blocks, to which the time of a solve is roughly proportional."""
        return len(self.steps) * float(np.sum(self.blocks.size.astype(float) ** 4))

    @cached_property
    def zone_of_row(self) -> np.ndarray:
        zones = np.zeros(self.blocks.rows, np.intp)
        zones[self.blocks.row_of] = self.arcs.zone_of_node
        return zones

    @cached_property
    def arcs_to_states(self) -> sp.csr_array:
        """A closed switch's state has the weight y of its arc, and an open one 1 less the y of both."""
        blocks = self.blocks
        shape = (len(blocks.states), len(self.arcs))
        ends = np.flatnonzero(blocks.open_switch >= 0)
        both_arcs = 2 * blocks.open_switch[ends, None] + np.arange(2)
        opened = assemble(np.repeat(ends, 2), both_arcs.ravel(), 1.0, shape)
        return sp.csr_array(assemble(np.arange(shape[0]), blocks.arc, 1.0, shape) - opened)

    @cached_property
    def squared_amps(self) -> np.ndarray:
        """The limit on each entry of `blocks.currents`, or infinity. A total has one only if all its phases do."""
        blocks = self.blocks
        limits = np.full(len(blocks.currents.place), np.inf)
        nodes_in_row = np.bincount(blocks.row_of)
        for entry, (element, row) in enumerate(
            zip(blocks.element[blocks.currents.state], blocks.currents.place, strict=True)
        ):
            amps = self.elements[element].amps if element < len(self.elements) else {}
            own = [limit**2 for node, limit in amps.items() if blocks.row_of[node] == row]
            if len(own) == nodes_in_row[row]:
                limits[entry] = sum(own)
        return limits

    @cached_property
    def resistance(self) -> np.ndarray:
        """The least loss that the objective counts for each state, for a unit of ‖I‖²."""
        blocks = self.blocks
        counted = np.isin(blocks.kind, ("line", "transformer")) & bool(
            {"loss", "energy_cost"} & set(self.priced.weights)
        )
        least = [np.linalg.eigvalsh(state.Z.real)[0] if len(state.Z) else 0.0 for state in blocks.states]
        return np.where(counted, least, 0.0)

    def model(self, allowed: np.ndarray) -> TopologyModel:
        """The program over the topologies of some narrowed arcs."""
        arcs = self.arcs
        program = Program()
        undecided = arcs.undecided(allowed)
        free = Affine.variables(program.declare("nonneg", int(undecided.sum()), trace=1.0)[:, 0])
        y = free.scattered(np.flatnonzero(undecided), len(arcs)) + 1.0 * (allowed & ~undecided)
        zones = np.unique(arcs.head[undecided])
        one_parent = program.equal(y.scattered(arcs.head, arcs.zones)[zones] - 1.0)

        model = TopologyModel(program, Cost(), y, [], [], {("parent", 0): (one_parent, zones)}, {})
        costs = [_StepBuilder(self, model, allowed, k).build() for k in range(len(self.steps))]
        add_storage(program, self.problem, model.devices)
        return replace(model, cost=Cost.total(costs))


class _StepBuilder:
    """Adds one step to a model."""

    def __init__(self, relaxation: TopologyRelaxation, model: TopologyModel, allowed: np.ndarray, k: int) -> None:
        self.relaxation = relaxation
        self.model = model
        self.allowed = allowed
        self.k = k
        self.arcs = arcs = relaxation.arcs
        self.blocks = blocks = relaxation.blocks
        self.domain = relaxation.domains[k]
        self.step = relaxation.steps[k]
        self.problem = relaxation.priced.at(self.step)
        self.floor = blocks.summed(self.domain.floor**2)
        self.ceiling = blocks.summed(self.domain.ceiling**2)

        # Index −1, of a state that belongs to no switch, reads the entry that is appended.
        self.undecided = undecided = arcs.undecided(allowed)
        may_open = ~arcs.closed(allowed & ~undecided)
        self.alive = np.append(allowed, True)[blocks.arc] & np.append(may_open, True)[blocks.open_switch]
        self.varies = (
            np.append(undecided, False)[blocks.arc] | np.append(arcs.closed(undecided), False)[blocks.open_switch]
        )
        self.varies &= self.alive
        self.weight = model.weights.mapped(relaxation.arcs_to_states) + 1.0 * (blocks.arc < 0)

        self.most_series = self._most_series()
        self.x = self._declare_states()
        self.v = self._declare_buses()

    def _equal(self, family: str, expression: Affine, about: np.ndarray) -> None:
        self.model.equations[family, self.k] = self.model.program.equal(expression), about

    def _at_least_zero(self, family: str, expression: Affine, about: np.ndarray) -> None:
        self.model.ranges[family, self.k] = self.model.program.between(expression, lower=0.0), about

    def _most_series(self) -> np.ndarray:
        """The greatest ‖I‖² of each state."""
        blocks = self.blocks
        phases = len(blocks.row_of) / blocks.rows if blocks.has_totals else 1.0
        most = np.array([state.C.shape[1] for state in blocks.states]) * phases * self.domain.amps**2
        most[blocks.kind == "port"] = self.domain.port_amps[blocks.floating_ports] ** 2
        return np.asarray(most)

    def _declare_states(self) -> Affine:
        """The numbers of all the blocks. Those of a state that cannot occur are 0."""
        blocks = self.blocks
        trace = np.bincount(blocks.powers.state, self.ceiling[blocks.powers.place]) + self.most_series
        starts = np.append(0, np.cumsum(blocks.size**2))
        places, variables = [], []
        for size in np.unique(blocks.size[self.alive]).tolist():
            states = np.flatnonzero(self.alive & (blocks.size == size))
            variables.append(self._declare(size, trace[states]).ravel())
            places.append((starts[states, None] + np.arange(size**2)).ravel())
        return Affine.variables(np.concatenate(variables)).scattered(np.concatenate(places), starts[-1])

    def _declare(self, size: int, trace: np.ndarray) -> np.ndarray:
        return self.model.program.declare("hermitian" if size > 1 else "nonneg", len(trace), size, trace=trace)

    def _declare_buses(self) -> Affine:
        """The entry of v at each pair of rows. A source's ideal voltages are given."""
        blocks = self.blocks
        first, second = blocks.pairs.T
        group = blocks.group_of[first]
        size_of = np.bincount(blocks.group_of)
        order = np.argsort(blocks.group_of, kind="stable")
        position = np.empty(blocks.rows, np.intp)
        position[order] = np.arange(blocks.rows) - np.append(0, np.cumsum(size_of))[blocks.group_of[order]]
        trace = np.bincount(blocks.group_of, self.ceiling)

        v = Affine.constant(np.where(group < blocks.sources, self.ceiling[first], 0.0))
        for size in np.unique(size_of[blocks.sources :]).tolist():
            buses = blocks.sources + np.flatnonzero(size_of[blocks.sources :] == size)
            index = self._declare(size, trace[buses])
            pairs = np.flatnonzero(np.isin(group, buses))
            coefficients = basis(size).T[position[first[pairs]] * size + position[second[pairs]]]
            row, number = np.nonzero(coefficients)
            columns = index[np.searchsorted(buses, group[pairs]), :][row, number]
            v = v + Affine(pairs[row], columns, coefficients[row, number], np.zeros(len(v)))
        return v

    def _of(self, entries: Entries) -> Affine:
        return self.x.mapped(entries.matrix)

    def _add_sums(self, family: str, shares: Affine, key: np.ndarray) -> None:
        """Make the shares with the same key add up to v. A key is an owner × the number of pairs + a pair."""
        pairs = len(self.blocks.pairs)
        keys, target = np.unique(key, return_inverse=True)
        difference = shares.scattered(target, len(keys)) - self.v[keys % pairs]
        about = np.stack(np.divmod(keys, pairs), axis=1)
        on_diagonal = about[:, 1] < self.blocks.rows
        self._equal(f"{family}_diagonal", difference[np.flatnonzero(on_diagonal)].real, about[on_diagonal])
        if not on_diagonal.all():
            self._equal(family, difference[np.flatnonzero(~on_diagonal)] * (1 + 0j), about[~on_diagonal])

    def _add_voltages(self) -> None:
        blocks, arcs = self.blocks, self.arcs
        state, pair = blocks.voltages.state, blocks.voltages.place
        shares = self._of(blocks.voltages)
        used = np.flatnonzero(self.alive[state])
        self._add_sums("hull", shares[used], blocks.element[state[used]] * len(blocks.pairs) + pair[used])

        zone = self.relaxation.zone_of_row[blocks.pairs[pair, 0]]
        arriving = self.varies[state] & (np.append(arcs.head, -1)[blocks.arc[state]] == zone)
        rivals = np.bincount(arcs.head[self.undecided], minlength=arcs.zones)
        arriving &= np.bincount(pair[arriving], minlength=len(blocks.pairs))[pair] == rivals[zone]
        if arriving.any():
            self._add_sums("arrival", shares[np.flatnonzero(arriving)], (zone * len(blocks.pairs) + pair)[arriving])

        held = np.flatnonzero(self.varies[state] & (pair < blocks.rows))
        share, weight, row = shares[held].real, self.weight[state[held]], pair[held]
        about = np.stack([state[held], row], axis=1)
        floored = np.flatnonzero(self.floor[row] > 0)
        self._at_least_zero("ceiling", weight * self.ceiling[row] - share, about)
        self._at_least_zero("floor", (share - weight * self.floor[row])[floored], about[floored])
        rows = np.arange(blocks.sources, blocks.rows)
        limits = np.where(self.floor > 0, self.floor, -np.inf)[rows], self.ceiling[rows] * (1 + 1e-9)
        self.model.ranges["voltage", self.k] = self.model.program.between(self.v[rows].real, *limits), rows

    def _add_currents(self) -> None:
        blocks = self.blocks
        state = blocks.currents.state
        limits = self.relaxation.squared_amps
        rated = np.flatnonzero(self.alive[state] & np.isfinite(limits) & (blocks.open_switch[state] < 0))
        if len(rated):
            room = self.weight[state[rated]] - self._of(blocks.currents)[rated] * (1 / limits[rated])
            self._at_least_zero("rating", room, np.stack([state[rated], blocks.currents.place[rated]], axis=1))
        most = self.most_series
        loose = np.flatnonzero(self.alive & (most > 0) & (self.relaxation.resistance * most < _LOSSY))
        self._at_least_zero("current", self.weight[loose] - self._of(blocks.series)[loose] * (1 / most[loose]), loose)

    def _port_powers(self, view: TopologyView, devices: Devices) -> Affine:
        """What each port draws: its loads anywhere in their envelope, less what its devices inject."""
        demand = self.problem.demand
        envelope = self.domain.envelope
        dispatched = demand.device_phases.dispatched  # the others are part of the loads' laws
        drawn = envelope.least - devices.power[dispatched].scattered(demand.device_port[dispatched], len(demand.ports))
        if self.blocks.has_totals:
            return drawn
        E = view.squared(demand.across)
        width = envelope.greatest - envelope.least
        for part in (width.real, 1j * width.imag):
            wide = np.flatnonzero(part)
            drawn = drawn + (self.model.program.unit_interval(len(wide)) * part[wide]).scattered(wide, len(E))
        curved = np.flatnonzero(width)
        limits = self.domain.low[curved] ** 2, self.domain.high[curved] ** 2
        self.model.ranges["port_voltage", self.k] = self.model.program.between(E[curved], *limits), curved
        return drawn + E * envelope.slope

    def _add_balance(self, powers: Affine, ports: Affine) -> None:
        blocks = self.blocks
        floating = blocks.floating_ports
        grounded = np.setdiff1d(np.arange(len(ports)), floating)
        drawn = powers.scattered(blocks.powers.place, blocks.rows)
        drawn = drawn + ports[grounded].scattered(blocks.row_of[self.problem.demand.ports[grounded, 0]], blocks.rows)
        rows = np.arange(blocks.sources, blocks.rows)
        self._equal("balance", drawn[rows], rows)
        if len(floating):
            by_state = powers.scattered(blocks.powers.state, len(blocks.states))
            self._equal("port", by_state[np.flatnonzero(blocks.kind == "port")] - ports[floating], floating)

    def _arc_powers(self, powers: Affine, zone_at_end: np.ndarray) -> Affine:
        """What each arc draws, over all its phases, at its end in some zone."""
        entries = self.blocks.powers
        arc = self.blocks.arc[entries.state]
        at_end = np.flatnonzero(np.append(zone_at_end, -1)[arc] == self.relaxation.zone_of_row[entries.place])
        return powers[at_end].scattered(arc[at_end], len(self.arcs))

    def _add_feeding_cuts(self, sent: Affine, delivered: Affine, least: np.ndarray, name: str) -> None:
        """Cuts on active or reactive power, given the `least` that each zone draws. Passive branches only add to it.

        With G the most that all other zones could export together, an arc's surplus over what its head zone draws is

            surplus = delivered − y least ≥ −y G.

        An arc out of that zone is supplied by some arc into it other than its own reverse, so

            sent ≤ Σ surplus over those + (1 − y of the reverse) G,

        where the last term is needed only if the zone has a third switch, through which the export could come.
        """
        arcs, y = self.arcs, self.model.weights
        export = np.maximum(-least, 0.0) * (np.arange(arcs.zones) > 0)
        G = export.sum() - export
        surplus = delivered - y * least[arcs.head]
        fed = np.flatnonzero(self.undecided)
        self._at_least_zero(f"surplus_{name}", (surplus + y * G[arcs.head])[fed], fed)

        onward = np.flatnonzero(self.allowed & self.undecided[reverse(np.arange(len(arcs)))])
        zone = arcs.tail[onward]
        switches = np.bincount(arcs.head, np.repeat(arcs.closed(self.allowed), 2), arcs.zones)
        others = surplus.scattered(arcs.head, arcs.zones)[zone] - surplus[reverse(onward)]
        room = others + (1.0 - y[reverse(onward)]) * (G * (switches > 2))[zone] - sent[onward]
        self._at_least_zero(f"onward_{name}", room, onward)

    def build(self) -> Cost:
        """Add the step, and return its cost."""
        blocks, arcs, program = self.blocks, self.arcs, self.model.program
        devices = add_devices(program, self.problem.demand.device_phases, self.step.idle)
        powers = self._of(blocks.powers)
        view = TopologyView(self.problem, blocks, self.v, powers)
        self._add_voltages()
        self._add_currents()
        self._add_balance(powers, self._port_powers(view, devices))
        for band in () if blocks.has_totals else bands(self.relaxation.problem):
            if band.quantity.of == "voltage":
                view.add_band(program, band)

        delivered = -self._arc_powers(powers, arcs.head)
        if self.domain.least_draw is not None and self.undecided.any():
            sent = self._arc_powers(powers, arcs.tail)
            P, Q = (np.bincount(arcs.zone_of_node, part, arcs.zones) for part in self.domain.least_draw)
            self._add_feeding_cuts(sent.real, delivered.real, P, "p")
            self._add_feeding_cuts(sent.imag, delivered.imag, Q, "q")
        self.model.devices.append(devices)
        self.model.flows.append(delivered)
        context = Context(self.problem, self.step, np.zeros(0), view, devices)
        return objective.weighted(self.problem, objective.terms(context))
