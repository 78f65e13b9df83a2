"""What is connected where, and what it draws at each step.

A port is a pair of nodes. Everything on a port draws `Σ coefficient × |u| ** exponent` at port voltage u, less what
the devices there inject.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.errors import InputError, suggestion
from sdpflow.network.device_phases import DevicePhases, volt_var
from sdpflow.network.feeder import Generator, Load
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND, assemble, differences
from sdpflow.network.study import Study


@dataclass(frozen=True)
class Step:
    """One instant. With leading axes on both arrays it is a batch of instants."""

    coefficients: np.ndarray
    """(ports, exponents) complex"""
    idle: np.ndarray
    """The dispatch with every controllable device idle and every generator at its available output."""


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

    def step(self, index: int | np.ndarray) -> Step:
        factors, output = self.factors[index], self.output[index]
        coefficients = (self.p_terms @ factors[..., 0].T).T + 1j * (self.q_terms @ factors[..., 1].T).T
        idle = self.device_phases.idle(output)
        return Step(coefficients.reshape(*np.shape(index), len(self.ports), len(self.exponents)), idle)

    @cached_property
    def to_ports(self) -> sp.csr_array:
        """Sums device phases into their ports."""
        count = len(self.device_phases)
        return assemble(self.device_port, np.arange(count), 1.0, (len(self.ports), count))

    @cached_property
    def volt_var(self) -> np.ndarray:
        return self.device_phases.of("volt-var")

    @cached_property
    def curved_ports(self) -> np.ndarray:
        """Whether each port's power is other than linear in |u|²."""
        terms = (abs(self.p_terms) + abs(self.q_terms)).sum(axis=1).reshape(len(self.ports), len(self.exponents))
        curved = terms[:, ~np.isin(self.exponents, (0.0, 2.0))].any(axis=1)
        curved[self.device_port[self.volt_var]] = True
        return np.asarray(curved)

    def law(self, step: Step, magnitude: np.ndarray) -> np.ndarray:
        """The power that each port draws at these voltage magnitudes, devices aside but volt-var curves included."""
        power = (step.coefficients * magnitude[..., None] ** self.exponents).sum(axis=-1)
        return power - self._curves(magnitude, 0) if len(self.volt_var) else power

    def slope(self, step: Step, magnitude: np.ndarray) -> np.ndarray:
        """The derivative of `law` by the magnitude."""
        slope = (step.coefficients * self.exponents * magnitude[..., None] ** (self.exponents - 1)).sum(axis=-1)
        return slope - self._curves(magnitude, 1) if len(self.volt_var) else slope

    def _curves(self, magnitude: np.ndarray, derivative: int) -> np.ndarray:
        curved = self.volt_var
        q = volt_var(magnitude[..., self.device_port[curved]], self.device_phases.curve[curved])[derivative]
        return 1j * (self.to_ports[:, curved] @ q.T).T


def _column(study: Study, name: str, where: str) -> np.ndarray:
    by_lower = {key.lower(): values for key, values in study.profiles.items()}
    values = study.profiles.get(name, by_lower.get(name.strip().lower()))
    if values is None:
        hint = suggestion(name, study.profiles) or f"; the columns are {', '.join(list(study.profiles)[:12])}"
        raise InputError(f'{study.name}: {where}: the profiles have no column "{name}"{hint}')
    return values


def _multipliers(
    study: Study, elements: list[Load | Generator], device_phases: DevicePhases
) -> tuple[np.ndarray, np.ndarray]:
    scale, horizon = study.settings.scale, study.settings.horizon
    is_load = np.array([isinstance(element, Load) for element in elements], bool)
    fixed = np.array([getattr(element, "fixed", False) for element in elements], bool)
    random = np.random.default_rng(scale.seed)
    spread = random.uniform(-1, 1, len(elements)) * np.where(is_load, scale.load_spread, -scale.pv_spread)
    factor = np.where(is_load, scale.load * (1 + spread), scale.pv * (1 - np.abs(spread)))
    factors = np.tile(np.where(fixed, 1.0, factor)[:, None], (study.steps, 1, 2))
    device = np.unique(device_phases.device, return_inverse=True)[1]
    output = np.tile(1 - scale.pv_spread * random.uniform(0, 1, len(device_phases))[device], (study.steps, 1))
    if horizon is None:
        return factors, output
    loads = {load.name for load in study.feeder.loads}
    for name in horizon.loads.keys() - loads:
        raise InputError(f'{study.name}: horizon.loads: unknown load "{name}"{suggestion(name, loads)}')
    common = _column(study, horizon.load, "horizon.load") if horizon.load else None
    for index, element in enumerate(elements):
        if is_load[index] and element.name in horizon.loads:
            factors[:, index] *= _column(study, horizon.loads[element.name], "horizon.loads")[:, None]
        elif is_load[index] and not fixed[index] and common is not None:
            factors[:, index] *= common[:, None]
        elif horizon.profiles == "feeder" and not fixed[index] and element.shape in study.profiles:
            p = study.profiles[element.shape or ""]
            factors[:, index] *= np.stack([p, study.profiles.get(f"{element.shape}:q", p)], axis=1)
    for index, row in enumerate(device_phases.rows):
        if row.profile is not None:
            output[:, index] *= _column(study, row.profile, f'dg "{row.device}"')
            over = np.flatnonzero(abs(row.power) * np.abs(output[:, index]) > row.rating * (1 + 1e-9))
            if len(over):
                cause = f'profile "{row.profile}" takes it above its rating at step {over[0] + 1}'
                raise InputError(f'{study.name}: dg "{row.device}": {cause}')
    return factors, output


def build_demand(study: Study, grid: Grid, device_phases: DevicePhases, replaced: set[str]) -> Demand:
    ports: dict[tuple[int, int], int] = {}
    rated: dict[int, float] = {}
    exponents = {0.0: 0}

    def port_of(first: int, second: int, voltage: float) -> int:
        index = ports.setdefault((first, second) if first != GROUND else (second, first), len(ports))
        rated.setdefault(index, voltage)
        return index

    elements: list[Load | Generator] = []
    unserved: list[Load | Generator] = []
    element_ports, terms = [], []
    volts = grid.volts.tolist()
    own: list[Load | Generator] = [*grid.feeder.loads, *(g for g in grid.feeder.generators if g.name not in replaced)]
    for element in own:
        nodes = {0: GROUND} | grid.bus_nodes.get(element.bus, {})
        served = [(nodes[i], nodes[j]) for i, j in element.ports if i in nodes and j in nodes]
        if len(served) < len(element.ports):
            unserved.append(element)
        share = (1 if isinstance(element, Load) else -1) / len(element.ports) / grid.base_kva
        for pair in served:
            voltage = 1e3 * element.kv / volts[max(pair)]
            port = port_of(*pair, voltage)
            element_ports.append((len(elements), port))
            for reactive, (power, law) in enumerate(((element.kw, element.p_law), (element.kvar, element.q_law))):
                for part, exponent in law:
                    column = exponents.setdefault(exponent, len(exponents))
                    terms.append((reactive, port, column, len(elements), share * power * part / voltage**exponent))
        if served:
            elements.append(element)
    device_port = [port_of(*row.nodes, 1.0 if len(row.phase) == 1 else 3**0.5) for row in device_phases.rows]
    kind, port_index, column_index, owner, value = np.array(terms).reshape(-1, 5).T
    rows, shape = port_index * len(exponents) + column_index, (len(ports) * len(exponents), len(elements))
    pairs = np.array(list(ports), np.intp).reshape(-1, 2)
    return Demand(
        pairs,
        differences(pairs, len(grid.nodes)),
        np.array(list(rated.values())),
        np.array(list(exponents)),
        device_phases,
        np.array(device_port, np.intp),
        elements,
        np.array(element_ports, np.intp).reshape(-1, 2),
        unserved,
        assemble(rows, owner, value * (kind == 0), shape),
        assemble(rows, owner, value * (kind == 1), shape),
        *_multipliers(study, elements, device_phases),
    )
