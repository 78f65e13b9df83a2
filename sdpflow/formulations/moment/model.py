"""The moment relaxation: every voltage and current is linear in the ports' currents, and those are lifted together.

The branch-flow SDP lets a load draw a current that has nothing to do with its voltage. Here the cuts of `load_cuts.py`
and `device_cuts.py` take that freedom away. The lift of every power flow in the region satisfies all of the program, at
its true cost. So the program's optimum is a lower bound on the true problem, with true angles and true load laws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations import objective
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.devices import add_devices, add_storage
from sdpflow.formulations.lifted_view import LiftedView
from sdpflow.formulations.limits import voltage_band
from sdpflow.formulations.moment.angles import Angles, SineCuts
from sdpflow.formulations.moment.cuts import ROOM, PlacedCuts
from sdpflow.formulations.moment.device_cuts import DeviceRanges, LiftedDevices, squared_distance
from sdpflow.formulations.moment.laws import AnchoredLaws
from sdpflow.formulations.moment.load_cuts import load_cuts, load_looseness
from sdpflow.formulations.moment.loss_cuts import LossCuts
from sdpflow.formulations.moment.moments import Moments
from sdpflow.formulations.moment.network import Anchor, FoldedNetwork
from sdpflow.formulations.moment.ports import lift_ports
from sdpflow.formulations.moment.positions import PositionHull
from sdpflow.formulations.moment.readings import AnchoredUnit, LiftedReadings, with_units_at
from sdpflow.formulations.moment.region import RANGED, Domain, Region, monitored_ranges
from sdpflow.formulations.moment.spread_cuts import HeadCurrents
from sdpflow.formulations.operations import Moves, add_moves
from sdpflow.formulations.relaxation import LiftedModel
from sdpflow.formulations.rest import Condition
from sdpflow.formulations.view import Band, Context
from sdpflow.powerflow.compensation import free_elements
from sdpflow.powerflow.solution import FlowSolution


@dataclass(frozen=True, eq=False)
class AnchoredStep:
    """One step's folded network with the anchor of its cuts. Relaxations over different regions share it."""

    network: FoldedNetwork
    anchor: Anchor
    flat: np.ndarray
    """The node voltages with no load."""
    domain: Domain
    limits: list[Band]
    conditions: Sequence[Condition] = ()
    """These keep the local controls at rest."""


class MomentStep(LiftedView):
    """One step's variables and constraints, and the view that terms and limits are written against."""

    def __init__(self, program: Program, anchored: AnchoredStep, region: Region, checkable: bool = False) -> None:
        """A `checkable` step has only what a certificate can state, which leaves out `SineCuts`."""
        self.program = program
        self.anchored = anchored
        self.region = region
        self.network = network = anchored.network
        self.problem = problem = network.problem
        self._m = region.m[network.ports.port]
        self.assumes_angle_magnitudes = False
        """Whether an angle term needs a voltage that no limit bounds."""
        self._angles: list[Angles] = []
        self.angle_rows: list[sp.csr_array] = []
        self.region_ranges: dict[str, int] = {}
        self.rest_ranges: dict[int, tuple[int, np.ndarray]] = {}
        """A certificate reads these. For each condition on the whole network, the last has its range and positions."""

        reach = self._reach()
        self.moments = Moments(program, network, reach)
        self.hulls = [PositionHull(program, self.moments, element, 1 + reach) for element in network.free]
        self.devices = add_devices(program, problem.demand.device_phases, network.step.idle)
        self._add_loads()
        self._add_devices()
        self.head = self._ranged_head() if len(region.h) else None
        self._sines: SineCuts | None = None
        self._add_region()
        self.band_ranges = [self.add_band(program, band) for band in anchored.limits]
        for hull in self.hulls:
            self._limit_own_voltages(hull)
        for index, condition in enumerate(anchored.conditions):
            self._add_rest(index, condition)
        context = Context(problem, network.step, anchored.flat, self, self.devices)
        self.terms = objective.terms(context)
        if len(region.e) and network.step.weight and not checkable:
            self.terms["angle_balance"] = self._with_sine_cuts(self.terms["angle_balance"])
        self.cost = objective.weighted(problem, self.terms)

    @cached_property
    def u_star(self) -> np.ndarray:
        """The anchor's voltage at each free port, with its magnitude moved into the region."""
        u = (self.problem.demand.across @ self.anchored.anchor.V)[self.network.ports.port]
        return np.asarray(np.clip(np.abs(u), *self._m.T) * np.exp(1j * np.angle(u)))

    @cached_property
    def laws(self) -> AnchoredLaws:
        ports = self.network.ports
        low, high = self._m[ports.loads].T
        anchor = np.clip(np.abs(self.u_star[ports.loads]), low, high)
        return AnchoredLaws(with_units_at(ports.laws, ports.units, anchor), low, high, anchor)

    @cached_property
    def _units(self) -> list[AnchoredUnit]:
        laws = self.laws
        pairs = zip(self.network.ports.units, self.region.r, strict=True)
        return [AnchoredUnit(unit, laws.low, laws.high, laws.anchor, ends) for unit, ends in pairs]

    @cached_property
    def rating(self) -> np.ndarray:
        phases = self.problem.demand.device_phases
        return phases.rating[phases.dispatched]

    @cached_property
    def _s_star(self) -> np.ndarray:
        return self.anchored.anchor.dispatch[self.problem.demand.device_phases.dispatched]

    @cached_property
    def y_star(self) -> np.ndarray:
        """Each free port's admittance at the anchor."""
        drawn = np.concatenate([self.laws.laws.power(self.laws.anchor), -self._s_star])
        return np.asarray(drawn.conj() / np.abs(self.u_star) ** 2)

    def _reach(self) -> float:
        """A bound on ‖ξ‖² in the region, from σ |ξ| = |i − y u|."""
        ports = self.network.ports
        low, high = self._m.T
        drift = self.laws.current_slopes.max(axis=0) * (high - low)[ports.loads]
        for each in self._units:
            drift[each.unit.loads] += each.swing / low[each.unit.loads]
        loads = drift + (np.abs(self.y_star - ports.admittance) * high)[ports.loads]
        devices = self.rating / low[ports.devices] + (np.abs(ports.admittance) * high)[ports.devices]
        of_ports = np.concatenate([loads, devices]) / ports.size
        return float(np.sum(of_ports**2)) + self.network.source_reach(of_ports)

    def _add_loads(self) -> None:
        ports = self.network.ports
        which = ports.loads
        lifted = lift_ports(self.network, self.moments, which, self.u_star[which], self.y_star[which])
        self.readings = LiftedReadings(self.program, self._units, lifted, self.laws.current_slopes.max(axis=0))
        self.loads = self.readings.lifted
        self.load_cuts = PlacedCuts(self.program, load_cuts(self.laws, ports.size[which]), self.loads)

    def _add_devices(self) -> None:
        which = self.network.ports.devices
        phases = self.problem.demand.device_phases
        ports = lift_ports(self.network, self.moments, which, self.u_star[which], self.y_star[which])
        ranges = DeviceRanges(
            rating=self.rating,
            lossy=phases.lossy[phases.dispatched],
            m=self._m[which],
            p=self.region.p,
            q=self.region.q,
            m_star=np.abs(self.u_star[which]),
            s_star=self._s_star / self.rating,
        )
        self.lifted_devices = LiftedDevices(self.program, self.devices, ports, ranges)
        M = self.lifted_devices.lifted["M"]
        self._loss_cuts = LossCuts(self.program, phases, self.devices.losses, M, self.region.d)

    def _ranged_head(self) -> HeadCurrents:
        unit = self.anchored.domain.head_unit
        return HeadCurrents(self.program, self.moments, self.network.currents[: len(unit)], unit, self.region.h)

    def _limit_own_voltages(self, hull: PositionHull) -> None:
        """Lay the voltage limits of a free element's terminals on each of its positions."""
        band = voltage_band(self.problem)
        rows = band.quantity.rows
        own = np.isin(np.arange(rows.shape[1]), hull.free.compensation.nodes)
        every = np.ones(len(hull.free.positions))
        for row in np.flatnonzero(abs(rows) @ ~own == 0).tolist():
            entries = slice(rows.indptr[row], rows.indptr[row + 1])
            form = rows.data[None, entries] @ hull.free.voltages(rows.indices[entries].tolist())
            hull.impose(
                ("voltage", row), form, np.ones(1), band.squared_lower[row] * every, band.upper[row] ** 2 * every
            )

    def _add_rest(self, index: int, condition: Condition) -> None:
        """Lay a condition on each position if it is the element's own, and else require what all its positions do."""
        hull = next((hull for hull in self.hulls if hull.free.compensation.element == condition.element), None)
        if hull is not None and hull.free.holds(condition, self.network.free):
            hull.impose_rest(("rest", index), condition)
            return
        quantity = condition.quantity(self.problem.grid)
        if self.network.depends_on_a_tap(quantity).any():
            return
        own = self.problem.configuration.positions[condition.element]
        positions = np.array([own]) if hull is None else hull.free.positions
        low, high = condition.limits(positions)
        value = (self.squared_magnitudes(quantity) * condition.weights).sum()
        self.rest_ranges[index] = self.program.between(value, low.min() - ROOM, high.max() + ROOM), positions

    @property
    def mean_positions(self) -> Affine:
        """The mean position of each free tap and capacitor."""
        elements = free_elements(self.problem)
        means = [Affine.constant([float(self.problem.configuration.positions[each])]) for each in elements]
        for hull in self.hulls:
            means[elements.index(hull.free.compensation.element)] = hull.mean_position
        return Affine.stack(means)

    def network_loss(self) -> Cost:
        """The core of a winding with a free tap loses g |e|², and not the g |e − b|² that the folded network counts."""
        cost = super().network_loss()
        for element in self.network.free:
            coils = element.compensation.coils
            if conductance := element.compensation.core_conductance:
                block = np.full(coils, element.block)
                e, b = element.own[:coils], element.sources[:coils]
                change = self.moments.squared(LinearForms(block, e)) - self.moments.squared(LinearForms(block, e - b))
                cost += Cost(change * conductance)
        return cost

    @cached_property
    def ranged(self) -> dict[str, Affine]:
        """What each of the region's ranges applies to. For m it is E = m², or 0 if the port is not free."""
        devices = self.lifted_devices.lifted
        ports, first = np.unique(self.network.ports.port, return_index=True)
        E = Affine.stack([self.loads["E"], devices["E"]])[first].scattered(ports, len(self.region.m))
        ranged = {"m": E, "p": devices["p"], "q": devices["q"], "r": self.readings.r, "d": self._loss_cuts.d}
        if len(self.region.e):
            ranged["e"] = self.squared(self.problem.grid.monitored.rows)
        return ranged if self.head is None else ranged | {"h": self.head.parts}

    def _add_region(self) -> None:
        """Impose the ends that tightening or branching has moved. The domain's own are limits, or too wide to bind.

        A port that is not free, such as a constant impedance, has no E in the program. Its range is never imposed.
        """
        for variable in RANGED:
            ends = self.region.of(variable)
            moved = ends != self.anchored.domain.region.of(variable)
            if variable == "m":
                moved[np.setdiff1d(np.arange(len(ends)), self.network.ports.port)] = False
            if moved.any():
                bounds = np.where(moved, ends**2 if variable == "m" else ends, [-np.inf, np.inf])
                self.region_ranges[variable] = self.program.between(self.ranged[variable], *bounds.T)

    def looseness(self, solution: Solution) -> dict[str, np.ndarray]:
        """For each range, an estimate of what narrowing it could add to the bound.

        A device phase's share is split between p and q, by the room that each leaves under the chord of its square.
        """
        x = solution.x
        by_voltage, by_power = self.lifted_devices.looseness(solution)
        by_load = load_looseness(self.laws, self.loads, x, self.load_cuts.prices(solution))
        by_magnitude, by_reading = self.readings.looseness(x, self.load_cuts.prices(solution, with_equations=True))
        by_port = np.concatenate([by_load + by_magnitude, by_voltage])
        room: dict[str, np.ndarray] = {}
        for variable in ("p", "q"):
            room[variable] = np.abs(np.prod(self.region.of(variable) - self.ranged[variable].value(x)[:, None], axis=1))
        per_room = by_power / np.maximum(room["p"] + room["q"], np.finfo(float).tiny)
        m = np.bincount(self.network.ports.port, by_port, len(self.region.m))
        by_store = self._loss_cuts.looseness(solution)
        found = {"m": m, "p": per_room * room["p"], "q": per_room * room["q"], "r": by_reading, "d": by_store}
        return found | {name: cuts.looseness(solution) for name, cuts in (("e", self._sines), ("h", self.head)) if cuts}

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        voltages = self.network.voltages
        return self.moments.product(voltages.combine(left), voltages.combine(right))

    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        currents = self.network.currents
        return self.moments.product(currents.combine(left), currents.combine(right))

    def terminal_current_squared(self, series: sp.csr_array, shunts: sp.csr_array) -> Affine:
        return self.moments.squared(self.network.currents.combine(series) + self.network.beside(shunts, series))

    def power_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        """`(left V) conj(right I)`, row by row, for the voltages at a branch's end and its currents."""
        return self.moments.product(self.network.beside(left, right), self.network.currents.combine(right))

    def source_power(self) -> Affine:
        emf = self.problem.grid.emf
        return self.moments.mean(self.network.currents[: len(emf)]).conj() * emf

    def head_current_squared(self) -> Affine:
        if self.head is not None:
            return self.head.squared
        return self.moments.squared(self.network.currents[: len(self.problem.grid.branches[0].conductors)])

    def effort(self, moves: Affine) -> Cost:
        """The effort is written through M, so that spreading a device's current is not free."""
        idle = self.network.step.idle[self.problem.demand.device_phases.dispatched]
        return Cost(squared_distance(idle / self.rating).at(self.lifted_devices.lifted) * self.rating**2)

    def _with_sine_cuts(self, term: Cost) -> Cost:
        """The term `angle_balance`, with each θ² replaced by a variable that lies above the sine's cut as well."""
        grid = self.problem.grid
        rows, pairs = grid.monitored.rows, grid.monitored.pairs
        weight = float(self.network.step.weight)
        turn = np.exp(-1j * objective.nominal_angles(grid, self.anchored.flat))
        w = self.voltage_product(rows[pairs[:, 0]], rows[pairs[:, 1]]) * turn
        self._sines = SineCuts(self.program, term.squares * weight**-0.5, w, self.squared(rows), pairs, self.region.e)
        self.assumes_angle_magnitudes |= bool(monitored_ranges(self.problem, rows, self.anchored.flat)[1][pairs].any())
        return Cost(self._sines.squares * weight)

    def _from_anchor(self, rows: sp.csr_array, widest: np.ndarray) -> Affine:
        if not rows.shape[0]:
            return Affine.constant([])
        self.angle_rows.append(rows)
        u = self.network.voltages.combine(rows)
        u_star = rows @ self.anchored.anchor.V
        ranges, assumed = monitored_ranges(self.problem, rows, self.anchored.flat)
        self.assumes_angle_magnitudes |= bool(assumed[:, 0].any())
        self._angles.append(Angles(self.program, self.moments, u, u_star, ranges[:, 0], widest))
        return self._angles[-1].phi

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        at_anchor = np.angle((rows @ self.anchored.anchor.V) * reference.conj())
        return self._from_anchor(rows, np.pi + np.abs(at_anchor)) + at_anchor

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        """If the difference wraps round, a turn is taken off the angle that has moved more: at least (π − |θ*|) / 2."""
        V = self.anchored.anchor.V
        at_anchor = np.angle((first @ V) * (second @ V).conj() * np.exp(-1j * nominal))
        widest = (3 * np.pi + np.abs(at_anchor)) / 2
        return self._from_anchor(first, widest) - self._from_anchor(second, widest) + at_anchor

    def write(self, state: FlowSolution, x: np.ndarray) -> None:
        """Put the lift of a power flow into the program's variables x."""
        vectors = self.network.vectors(self.network.coordinates(state))
        self.moments.write(vectors, x)
        for hull in self.hulls:
            position = state.problem.configuration.positions[hull.free.compensation.element]
            hull.write(vectors[hull.free.block], position, x)
        self.devices.write(self.problem.demand.device_phases, state.dispatch, state.sizes, x)
        self.lifted_devices.write(x)
        for unit in self.readings.units:
            unit.write(np.sqrt(self.loads["E"].value(x)), x)
        for part in (*self._angles, self._sines, self.head):
            if part is not None:
                part.write(x)


@dataclass(frozen=True)
class MomentModel(LiftedModel[MomentStep]):
    coupling: slice
    """The rows that join the steps' devices."""
    moves: Moves | None


def moment_model(
    anchored: list[AnchoredStep],
    regions: list[Region],
    move_prices: np.ndarray | None = None,
    detached: bool = False,
    checkable: bool = False,
) -> MomentModel:
    """The relaxation of some steps, each over its own region. Nothing joins a `detached` step to its horizon."""
    program = Program()
    steps = [MomentStep(program, step, region, checkable) for step, region in zip(anchored, regions, strict=True)]
    problem = steps[0].problem
    coupling = slice(0) if detached else add_storage(program, problem, [step.devices for step in steps])
    cost = Cost.total([step.cost for step in steps])
    if move_prices is None or not move_prices.any():
        return MomentModel(program, steps, cost, coupling, None)
    moves = add_moves(program, problem, [step.mean_positions for step in steps], move_prices)
    return MomentModel(program, steps, cost + moves.cost, coupling, moves)
