"""Inverters that follow their own voltage: a study's `[[volt_var]]` tables, and the feeder's own controls."""

from collections.abc import Iterator
from typing import Any, Literal, Self

from pydantic import model_validator

from sdpflow.errors import listing
from sdpflow.network.controllers import InverterControl
from sdpflow.network.feeder import CONSTANT_POWER, Generator
from sdpflow.network.record import Name, NonNegative, Positive
from sdpflow.study.device_base import Device
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.inverter import Inverter
from sdpflow.study.placement import Site

_IEEE_1547 = {"ieee1547-a": ((0.90, 1.00, 1.00, 1.10), 0.25), "ieee1547-b": ((0.92, 0.98, 1.02, 1.08), 0.44)}
"""The default curves of IEEE 1547-2018's categories A and B: four voltages, and the reactive share of the rating."""
_DEFAULT_ENDS = {"v_low": 0.95, "v_high": 1.05}


def on_curves(site: Site, name: str, unit: Generator, control: InverterControl) -> Iterator[DevicePhase]:
    """The device phases of one of the feeder's units, which follows the curves of `control`."""
    if unit.p_law != CONSTANT_POWER or unit.q_law != CONSTANT_POWER:
        site.refuse(f'"{unit.name}" cannot follow a curve, since its model is not one of constant power')
    if unit.kva is None:
        site.refuse(f'"{unit.name}" cannot follow a curve, since it has no kVA rating')
    kw = site.per_unit(site.pv_scale / len(unit.ports))
    for phase, nodes in site.element_ports(unit).items():
        inverter = Inverter.of(unit, control, 1e3 * unit.kv / site.grid.volts[max(nodes)], kw)
        yield DevicePhase(
            name, unit.bus, phase, nodes, "volt-var", inverter.rating, element=unit.name, inverter=inverter
        )


def own_curves(site: Site) -> Iterator[DevicePhase]:
    """The device phases of each live unit that has a control in the feeder, and that no device has taken over."""
    for unit in site.grid.feeder.generators:
        live = {0, *site.grid.bus_nodes.get(unit.bus, ())}
        if unit.control is None or unit.name in site.taken or not all(live.issuperset(port) for port in unit.ports):
            continue
        if unit.control.unmodelled:
            site.refuse(
                f'the control "{unit.control.name}" of "{unit.name}" cannot act, since sdpflow has no model of '
                f'{listing(unit.control.unmodelled)}; give the unit a [[volt_var]] or a [[dg]] table with "element"'
            )
        site.taken.add(unit.name)
        yield from on_curves(site, unit.name, unit, unit.control)


class VoltVar(Device):
    """Sankur et al.'s (36): it injects `kvar` at `v_low` and below, and absorbs it at `v_high` and above.

    With `element` it is the inverter of one of the feeder's units, whose active power gives way at the rating.
    """

    table = "volt_var"

    bus: Name | None = None
    """At a bus, each phase follows its own voltage."""
    element: Name | None = None
    """Or these units of the feeder follow the curve, at the mean voltage of their phases. Their active power gives way
    at their kVA."""
    kvar: NonNegative | None = None
    """The greatest reactive power; for an element, 44 % of its kVA by default."""
    v_low: Positive | None = None
    v_high: Positive | None = None
    """It injects `kvar` below the first and absorbs it above the second; by default 0.95 and 1.05."""
    dead_band: tuple[Positive, Positive] | None = None
    """It gives no reactive power between these voltages."""
    curve: Literal["ieee1547-a", "ieee1547-b"] | None = None
    """A default of IEEE 1547-2018 replaces those three keys. `"ieee1547-b"` has the corners 0.92, 0.98, 1.02 and 1.08.
    `"ieee1547-a"` has 0.9, 1 and 1.1, and 25 % of the kVA."""
    volt_watt: tuple[Positive, Positive] | None = None
    """Between these voltages an element's most active power falls from its kVA to 0. IEEE's are `[1.06, 1.1]`."""

    @model_validator(mode="before")
    @classmethod
    def _default_ends(cls, table: Any) -> Any:
        return _DEFAULT_ENDS | table if isinstance(table, dict) and table.get("curve") is None else table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.bus is None) == (self.element is None):
            raise ValueError('needs either "bus" or "element"')
        if self.element is not None and (self.phases or self.connection):
            raise ValueError('takes its phases and connection from "element"')
        if self.element is None and self.kvar is None:
            raise ValueError('"kvar" is required')
        if self.volt_watt and (self.element is None or self.volt_watt[0] >= self.volt_watt[1]):
            raise ValueError('volt_watt needs "element" and two rising voltages')
        if self.curve and (self.v_low or self.v_high or self.dead_band):
            raise ValueError('"curve" takes the place of v_low, v_high and dead_band')
        if not self.curve and not 0 < (self.v_low or 0) < (self.v_high or 0):
            raise ValueError("v_low must be below v_high")
        low, start, stop, high = self._voltages
        if not low < start <= stop < high:
            raise ValueError("dead_band needs two rising voltages between v_low and v_high")
        return self

    @property
    def _voltages(self) -> tuple[float, float, float, float]:
        """The curve's four corners. With no dead band, the middle two are one."""
        if self.curve:
            return _IEEE_1547[self.curve][0]
        assert self.v_low and self.v_high
        middle = (self.v_low + self.v_high) / 2
        return self.v_low, *(self.dead_band or (middle, middle)), self.v_high

    def _control(self, **fields: Any) -> InverterControl:
        points = tuple(dict(zip(self._voltages, (1.0, 0.0, 0.0, -1.0), strict=True)).items())
        return InverterControl(name="study", volt_var=points, kvar_base="limit", **fields)

    def _on_element(self, unit: Generator) -> InverterControl:
        """Make the control that this table gives one of the feeder's inverters. Unless `kvar` is given, the curve
        reaches IEEE 1547's share of the unit's rating."""
        kva = unit.kva or 0.0
        kvar = _IEEE_1547[self.curve or "ieee1547-b"][1] * kva if self.kvar is None else self.kvar * len(unit.ports)
        volt_watt = self.volt_watt and ((self.volt_watt[0], kva), (self.volt_watt[1], 0.0))
        uncut = unit.control.model_dump(include={"available_kw", "kw_max"}) if unit.control else {}
        return self._control(kvar_bases=(kvar, kvar), volt_watt=volt_watt, **uncut)

    def place(self, site: Site) -> Iterator[DevicePhase]:
        if self.bus is None:
            units = site.take_over(self.element or "")
            for unit in units:
                name = self.name if len(units) == 1 else f"{self.name}:{unit.name}"
                yield from on_curves(site, name, unit, self._on_element(unit))
            return
        most = site.per_unit(self.kvar or 0.0)
        for phase, nodes in site.ports(self.bus).items():
            nominal = 1.0 if len(phase) == 1 else 3**0.5
            inverter = Inverter(self._control(watt_priority=True), nominal, 1.0, most, -most, most)
            yield DevicePhase(self.name, self.bus, phase, nodes, "volt-var", most, inverter=inverter)
