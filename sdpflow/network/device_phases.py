"""A study's devices in per unit: one device phase for each phase of each converter."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from fnmatch import fnmatchcase
from typing import Any, Literal, NoReturn

import numpy as np

from sdpflow.errors import InputError, suggestion
from sdpflow.network.device_specs import Der, Device, Dg, Ess, Sop, Unit, VoltVar
from sdpflow.network.feeder import Generator, node_name
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import GROUND
from sdpflow.network.study import Study

Control = Literal["fixed", "sop", "ess", "pq", "q", "curtail", "watt-var", "volt-var"]
DISPATCHED = ("sop", "ess", "pq", "q", "curtail")
_TABLES = {Sop: "sop", Dg: "dg", Der: "der", Ess: "ess", VoltVar: "volt_var"}
_WATT_VAR_SHARE = 0.44


@dataclass(frozen=True, slots=True)
class DevicePhase:
    device: str
    bus: str
    phase: str
    nodes: tuple[int, int]
    control: Control
    rating: float
    q_min: float = -np.inf
    q_max: float = np.inf
    loss: float = 0.0
    """The converter loses this times |s|."""
    power: complex = 0j
    """What a generator injects at full output."""
    profile: str | None = None
    partner: int = 0
    """How many device phases on, or back, the other converter of a soft open point is."""
    energy: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Least, most and starting stored energy, in per-unit hours."""
    curve: tuple[float, float, float] = (np.nan, np.nan, 0.0)
    """Two breakpoints (voltages, or fractions of full output) and the reactive power beyond them."""


class DevicePhases:
    """The fields of every device phase as arrays. A dispatch is a complex array with one entry for each."""

    device: np.ndarray
    control: np.ndarray
    rating: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    loss: np.ndarray
    power: np.ndarray
    partner: np.ndarray
    energy: np.ndarray
    curve: np.ndarray

    def __init__(self, rows: list[DevicePhase]) -> None:
        self.rows = rows
        for column in fields(DevicePhase):
            setattr(self, column.name, np.array([getattr(row, column.name) for row in rows]))
        self.partner = np.arange(len(rows)) + self.partner.astype(np.intp)
        self.energy, self.curve = self.energy.reshape(-1, 3), self.curve.reshape(-1, 3)
        self.dispatched = np.flatnonzero([row.control in DISPATCHED and row.rating > 0 for row in rows])

    def __len__(self) -> int:
        return len(self.rows)

    def of(self, *controls: str) -> np.ndarray:
        return np.flatnonzero([row.control in controls and row.rating > 0 for row in self.rows])


def watt_var(output: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Singh et al.'s (9): the reactive injection at `output`, a fraction of full output. With no curve it is 0."""
    start, stop, most = curve.T
    return np.nan_to_num(-most * np.clip((output - start) / (stop - start), 0.0, 1.0))


def volt_var(magnitude: np.ndarray, curve: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sankur et al.'s (36): the reactive injection at a voltage magnitude, and its slope."""
    low, high, most = curve.T
    position = (2 * magnitude - low - high) / (high - low)
    return -most * np.clip(position, -1.0, 1.0), np.where(np.abs(position) < 1, -2 * most / (high - low), 0.0)


class _Placer:
    """Turns one device into device phases, or says why it cannot stand where it is."""

    def __init__(self, study: Study, grid: Grid, device: Device, four_wire: bool) -> None:
        self.study, self.grid, self.device, self.four_wire = study, grid, device, four_wire
        self.base = study.settings.base_kva

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f'{self.study.name}: {_TABLES[type(self.device)]} "{self.device.name}": {cause}')

    def ports(self, bus: str) -> dict[str, tuple[int, int]]:
        grid, device = self.grid, self.device
        if bus in grid.dead_buses:
            self.refuse(f'bus "{bus}" is on an island: no closed path joins it to the source')
        if bus not in grid.bus_nodes:
            self.refuse(f'unknown bus "{bus}"{suggestion(bus, grid.bus_nodes)}')
        if grid.is_ungrounded(bus) and device.connection == "wye":
            self.refuse(f'bus "{bus}" is ungrounded, so a wye device has no return path; use connection = "delta"')
        delta = device.connection == "delta" or (device.connection is None and grid.is_measured_between_phases(bus))
        ports = grid.phase_ports(bus, delta=delta, neutral=self.four_wire)
        wanted = device.phases
        if wanted is not None:
            has = "".join(grid.phase_ports(bus, delta=False))
            if not set(wanted) <= set(has):
                self.refuse(
                    f'bus "{bus}" has only phase {", ".join(has)}, not {", ".join(sorted(set(wanted) - set(has)))}'
                )
            # Between phases, "ab" is the one pair and "a" the pair that starts at a.
            ports = {k: v for k, v in ports.items() if set(k) <= set(wanted) or k[0] == wanted}
        if not ports:
            self.refuse(f'bus "{bus}" has no {"pair of phases" if delta else "phase"} to connect to')
        return ports

    def device_phases(self, taken: set[str]) -> Iterator[DevicePhase]:
        device = self.device
        if isinstance(device, VoltVar):
            for phase, nodes in self.ports(device.bus).items():
                nominal, most = 1.0 if len(phase) == 1 else 3**0.5, device.kvar / self.base
                curve = (device.v_low * nominal, device.v_high * nominal, most)
                yield DevicePhase(device.name, device.bus, phase, nodes, "volt-var", most, curve=curve)
        elif isinstance(device, Sop):
            yield from self._sop(device)
        elif isinstance(device, Unit) and device.bus is not None:
            yield from self._unit(device, device.name, device.bus, self.ports(device.bus), None)
        elif isinstance(device, Unit):
            elements = self._elements(device.element or "")
            for element in elements:
                if element.name in taken:
                    self.refuse(f'another device already stands for "{element.name}"')
                taken.add(element.name)
                name = device.name if len(elements) == 1 else f"{device.name}:{element.name}"
                yield from self._unit(device, name, element.bus, self._element_ports(element), element)

    def _elements(self, pattern: str) -> list[Generator]:
        generators = self.grid.feeder.generators
        found = [
            g for g in generators if any(fnmatchcase(name, pattern) for name in (g.name, g.name.partition(".")[2]))
        ]
        if not found:
            hint = suggestion(pattern, (generator.name for generator in generators))
            self.refuse(f'the feeder has no generator, PV system or storage unit "{pattern}"{hint}')
        return found

    def _element_ports(self, element: Generator) -> dict[str, tuple[int, int]]:
        nodes = {0: GROUND} | self.grid.bus_nodes.get(element.bus, {})
        if not all(node in nodes for port in element.ports for node in port):
            self.refuse(f'"{element.name}" is on an island: no closed path joins it to the source')
        return {node_name(i) + (node_name(j) if 0 < j < 4 else ""): (nodes[i], nodes[j]) for i, j in element.ports}

    def _q_limits(self, device: Sop | Unit, rating: float) -> dict[str, Any]:
        low = -np.inf if device.q_min_kvar is None else device.q_min_kvar / self.base
        high = np.inf if device.q_max_kvar is None else device.q_max_kvar / self.base
        if low > rating or high < -rating:
            self.refuse("its reactive limits lie outside its rating")
        return {"rating": rating, "q_min": low, "q_max": high}

    def _sop(self, sop: Sop) -> Iterator[DevicePhase]:
        ends = [self.ports(bus) for bus in sop.buses]
        if [phase[0] for phase in ends[0]] != [phase[0] for phase in ends[1]]:
            bus, ports = min(zip(sop.buses, ends, strict=True), key=lambda end: len(end[1]))
            self.refuse(
                f'bus "{bus}" has only phase {", ".join(ports)}, but a soft open point needs the same phases at both '
                'ends; choose them with "phases"'
            )
        limits = self._q_limits(sop, sop.kva / self.base)
        for bus, ports, sign in zip(sop.buses, ends, (1, -1), strict=True):
            for phase, nodes in ports.items():
                yield DevicePhase(
                    sop.name, bus, phase, nodes, "sop", loss=sop.loss_coefficient, partner=sign * len(ports), **limits
                )

    def _unit(
        self, unit: Unit, name: str, bus: str, ports: dict[str, tuple[int, int]], element: Generator | None
    ) -> Iterator[DevicePhase]:
        def rated(key: str, share: int = 1, default: float | None = None) -> float:
            own = getattr(element, key, None)
            for value in (getattr(unit, key), None if own is None else own / share, default):
                if value is not None:
                    return float(value) / self.base
            self.refuse(f'"{key}" is required')

        extra: dict[str, Any] = {}
        if isinstance(unit, Dg):
            p = rated("kw", len(ports))
            q = p * np.tan(np.arccos(abs(unit.power_factor))) * np.sign(unit.power_factor)
            if element and unit.power_factor == 1 and unit.control == "fixed":
                q = element.kvar / len(ports) / self.base
            most = (
                _WATT_VAR_SHARE * rated("kva", len(ports), p * self.base)
                if unit.kvar is None
                else unit.kvar / self.base
            )
            rating = rated("kva", len(ports), abs(p + 1j * q) * self.base)
            if abs(p + 1j * q) > rating * (1 + 1e-9):
                self.refuse(
                    f"its output of {abs(p + 1j * q) * self.base:g} kVA "
                    f"is above its rating of {rating * self.base:g} kVA"
                )
            limits = self._q_limits(unit, rating)
            if unit.control == "fixed" and not limits["q_min"] <= q <= limits["q_max"]:
                self.refuse(f"its power factor gives {q * self.base:g} kvar, outside its reactive limits")
            scale = self.study.settings.scale.pv
            control: Control = unit.control
            rating *= scale
            horizon = self.study.settings.horizon
            own_shape = element.shape if element and horizon and horizon.profiles == "feeder" else None
            extra = {"power": (p + 1j * q) * scale, "profile": unit.profile or own_shape}
            extra["curve"] = (*(unit.watt_var or (np.nan, np.nan)), most * scale)
        elif isinstance(unit, Ess):
            control, rating, stored = "ess", rated("kva", len(ports)), rated("kwh") / len(ports)
            extra = {"loss": unit.loss_coefficient}
            extra["energy"] = (unit.soc_min * stored, unit.soc_max * stored, unit.soc_start * stored)
        else:
            assert isinstance(unit, Der)
            control, rating = unit.control, rated("kva", len(ports))
        for phase, nodes in ports.items():
            yield DevicePhase(name, bus, phase, nodes, control, **self._q_limits(unit, rating), **extra)


def place_devices(study: Study, grid: Grid) -> tuple[DevicePhases, set[str]]:
    """The device phases, and the names of the feeder's generators whose place they take."""
    taken: set[str] = set()
    four_wire = any(end == 4 for load in grid.feeder.loads for _, end in load.ports)
    rows: list[DevicePhase] = []
    for device in study.settings.devices:
        rows += _Placer(study, grid, device, four_wire).device_phases(taken)
    return DevicePhases(rows), taken
