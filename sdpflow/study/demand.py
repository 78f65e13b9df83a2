"""What is connected where, and what it draws at each step.

A port is a pair of nodes. Everything on a port draws `Σ coefficient × |u| ** exponent` at port voltage u, less what
the devices there inject.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.network.feeder import Generator, Load
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND, assemble, differences
from sdpflow.study.curves import Curves, Readings
from sdpflow.study.device_phases import DevicePhases
from sdpflow.study.scenario import Scenario, energy_prices, source_voltages, step_weights
from sdpflow.study.study import Study
from sdpflow.study.takeover import TakenOver, taken_over


@dataclass(frozen=True)
class Step:
    """One instant. With leading axes on its arrays it is a batch of instants."""

    coefficients: np.ndarray
    """(ports, exponents) complex"""
    idle: np.ndarray
    """The dispatch with every controllable device idle and every generator at its available output."""
    emf: np.ndarray | None = None
    """The sources' ideal voltages, if they follow a shape. A model must then be built on `problem.at(step)`."""
    price: np.ndarray | float = 1.0
    """The price of the sources' energy."""
    curves: Curves | None = None
    """The laws of the device phases `Demand.volt_var`, if there are any."""
    weight: np.ndarray | float = 1.0
    """What multiplies the step's terms in the objective."""
    operations: int = 0
    """So many tap steps and capacitor switchings lead into it, where an evaluator holds the positions."""

    def instant(self, index: tuple[int, ...]) -> "Step":
        """One instant of a batch, as the power flow needs it."""
        emf = self.emf if self.emf is None or self.emf.ndim == 1 else self.emf[index]
        return Step(self.coefficients[index], self.idle[index], emf, curves=self.curves and self.curves.instant(index))

    def read_at(self, magnitude: np.ndarray) -> "Step":
        """The step with each inverter's reading as it is at these port magnitudes."""
        if self.curves is None or not self.curves.readings.are_shared:
            return self
        return replace(self, curves=self.curves.read_at(magnitude))


@dataclass(frozen=True, eq=False)
class Demand:
    ports: np.ndarray
    """(count, 2) nodes"""
    across: sp.csr_array
    """Node voltages to port voltages."""
    nominal_voltage: np.ndarray
    """The voltage of each port in per unit, roughly."""
    exponents: np.ndarray
    device_phases: DevicePhases
    device_port: np.ndarray
    elements: list[Load | Generator]
    """The feeder's own that are served."""
    element_ports: np.ndarray
    """(count, 2): an element and one of its ports."""
    unserved: list[Load | Generator]
    p_terms: sp.csr_array
    q_terms: sp.csr_array
    """Multipliers of the elements to coefficients."""
    factors: np.ndarray
    """(steps, elements, 2): multipliers of active and reactive power."""
    output: np.ndarray
    """(steps, device phases): each generator's output as a fraction of full output."""
    idle: np.ndarray
    """(steps, device phases): `Step.idle`."""
    emf: np.ndarray | None
    """(steps, ideal voltages): `Step.emf`."""
    taken_over: TakenOver
    prices: np.ndarray
    """(steps,): `Step.price`."""
    weights: np.ndarray
    """(steps,): `Step.weight`."""

    def step(self, index: int | np.ndarray) -> Step:
        """One step, counted from 0, or a batch of them."""
        factors = self.factors[index]
        p = (self.p_terms @ factors[..., 0].T).T
        q = (self.q_terms @ factors[..., 1].T).T
        coefficients = (p + 1j * q).reshape(*np.shape(index), len(self.ports), len(self.exponents))
        emf = None if self.emf is None else self.emf[index]
        return Step(
            coefficients, self.idle[index].copy(), emf, self.prices[index], self._curves(index), self.weights[index]
        )

    def own_powers(self, index: int | np.ndarray | slice) -> np.ndarray:
        """What the device phases `volt_var` would inject without their curves, in a step or in several."""
        taken = self.taken_over
        own = np.zeros(self.idle[index].shape, complex)
        own[..., taken.phases] = taken.power[index]
        return own[..., self.volt_var]

    def _curves(self, index: int | np.ndarray) -> Curves | None:
        if not len(self.volt_var):
            return None
        return Curves.of(self._readings, [self.device_phases.rows[k] for k in self.volt_var], self.own_powers(index))

    @cached_property
    def _readings(self) -> Readings:
        rows = [self.device_phases.rows[k] for k in self.volt_var]
        return Readings.of(rows, self.device_port[self.volt_var], len(self.ports))

    @cached_property
    def to_ports(self) -> sp.csr_array:
        """Sums device phases into their ports."""
        count = len(self.device_phases)
        return assemble(self.device_port, np.arange(count), 1.0, (len(self.ports), count))

    @cached_property
    def volt_var(self) -> np.ndarray:
        """The device phases that follow a volt-var or a volt-watt curve."""
        return self.device_phases.of("volt-var")

    @cached_property
    def curved_ports(self) -> np.ndarray:
        """Whether each port's power is other than linear in |u|²."""
        terms = (abs(self.p_terms) + abs(self.q_terms)).sum(axis=1).reshape(len(self.ports), len(self.exponents))
        curved = terms[:, ~np.isin(self.exponents, (0.0, 2.0))].any(axis=1)
        curved[self.device_port[self.volt_var]] = True
        return np.asarray(curved)

    def law(self, step: Step, magnitude: np.ndarray) -> np.ndarray:
        """The power that each port draws at these voltage magnitudes, devices aside but inverters' curves included."""
        power = (step.coefficients * magnitude[..., None] ** self.exponents).sum(axis=-1)
        return power if step.curves is None else power - step.curves.at_ports(step.curves.power(magnitude))

    def slope(self, step: Step, magnitude: np.ndarray) -> np.ndarray:
        """The derivative of `law` by the magnitude."""
        slope = (step.coefficients * self.exponents * magnitude[..., None] ** (self.exponents - 1)).sum(axis=-1)
        return slope if step.curves is None else slope - step.curves.at_ports(step.curves.slope(magnitude))


class _PortTable:
    """Numbers the ports and the exponents, and collects the terms of the elements' laws."""

    def __init__(self, grid: Grid) -> None:
        self._base_kva = grid.base_kva
        self._volts = grid.volts.tolist()
        self.ports: dict[tuple[int, int], int] = {}
        self.nominal_voltage: list[float] = []
        self.exponents = {0.0: 0}
        self.element_ports: list[tuple[int, int]] = []
        self._terms: dict[str, list[tuple[int, int, int, float]]] = {"p": [], "q": []}
        """Each is a port, an exponent, an element and a coefficient."""

    def port(self, first: int, second: int, nominal_voltage: float) -> int:
        pair = (first, second) if first != GROUND else (second, first)
        if pair not in self.ports:
            self.ports[pair] = len(self.ports)
            self.nominal_voltage.append(nominal_voltage)
        return self.ports[pair]

    def add(self, number: int, element: Load | Generator, pairs: list[tuple[int, int]]) -> None:
        """Each port draws its share of  power × Σ part × (|u| / u_rated)^exponent."""
        share = (1 if isinstance(element, Load) else -1) / len(element.ports) / self._base_kva
        for pair in pairs:
            rated_voltage = 1e3 * element.kv / self._volts[max(pair)]
            port = self.port(*pair, rated_voltage)
            self.element_ports.append((number, port))
            for kind, power, law in (("p", element.kw, element.p_law), ("q", element.kvar, element.q_law)):
                for part, exponent in law:
                    column = self.exponents.setdefault(exponent, len(self.exponents))
                    self._terms[kind].append((port, column, number, share * power * part / rated_voltage**exponent))

    def matrix(self, kind: str, elements: int) -> sp.csr_array:
        """(ports × exponents, elements), for "p" or "q"."""
        port, column, element, coefficient = np.array(self._terms[kind]).reshape(-1, 4).T
        width = len(self.exponents)
        return assemble(port * width + column, element, coefficient, (len(self.ports) * width, elements))


def _live_ports(grid: Grid, element: Load | Generator) -> list[tuple[int, int]]:
    nodes = {0: GROUND} | grid.bus_nodes.get(element.bus, {})
    return [(nodes[i], nodes[j]) for i, j in element.ports if i in nodes and j in nodes]


def _device_outputs(study: Study, device_phases: DevicePhases, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """`Demand.output` and `Demand.idle`."""
    generators = {generator.name: generator for generator in study.feeder.generators}
    active = np.ones((study.steps, len(device_phases)))
    reactive = active.copy()
    for index, row in enumerate(device_phases.rows):
        if row.power or row.profile:
            active[:, index], reactive[:, index] = scenario.output(row, generators.get(row.element)).T
    return active, device_phases.idle(active) + 1j * device_phases.power.imag * (reactive - active)


def build_demand(study: Study, grid: Grid, device_phases: DevicePhases, replaced: set[str]) -> Demand:
    """`replaced` names the feeder's generators that devices stand for."""
    own: list[Load | Generator] = [*grid.feeder.loads, *grid.feeder.generators]
    live = [(element, _live_ports(grid, element)) for element in own]
    scenario = Scenario(study, [element for element, pairs in live if pairs])
    kept = [(each, pairs) for each, pairs in live if pairs and (isinstance(each, Load) or each.name not in replaced)]

    table = _PortTable(grid)
    elements = []
    factors = np.empty((study.steps, len(kept), 2))
    for number, (element, pairs) in enumerate(kept):
        rated, factors[:, number] = scenario.follow(element)
        elements.append(rated)
        table.add(number, rated, pairs)
    device_port = [table.port(*row.nodes, 1.0 if len(row.phase) == 1 else 3**0.5) for row in device_phases.rows]
    ports = np.array(list(table.ports), np.intp).reshape(-1, 2)
    output, idle = _device_outputs(study, device_phases, scenario)
    return Demand(
        ports=ports,
        across=differences(ports, len(grid.nodes)),
        nominal_voltage=np.array(table.nominal_voltage),
        exponents=np.array(list(table.exponents)),
        device_phases=device_phases,
        device_port=np.array(device_port, np.intp),
        elements=elements,
        element_ports=np.array(table.element_ports, np.intp).reshape(-1, 2),
        unserved=[element for element, pairs in live if len(pairs) < len(element.ports)],
        p_terms=table.matrix("p", len(elements)),
        q_terms=table.matrix("q", len(elements)),
        factors=factors,
        output=output,
        idle=idle,
        emf=source_voltages(study, grid),
        taken_over=taken_over(study, grid, device_phases, scenario),
        prices=energy_prices(study),
        weights=step_weights(study),
    )
