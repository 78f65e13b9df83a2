"""The settings of a feeder's own controls: regulators' relays, capacitors' switches and inverters' curves."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sdpflow.network.record import Count, Extended, Name, NonNegative, Ports, Positive, Record


class Probe(Record):
    """A potential transformer: the voltages that a control watches, and how it makes one reading of them."""

    bus: Name
    ports: Ports
    pt_ratio: Positive = 60.0
    reading: Literal["max", "min", "avg"] = "max"


class Regulator(Extended):
    """A tap changer on a transformer winding, with its relay. The winding holds the tap and its range.

    All phases of the winding move together. The relay's voltage is |V / pt_ratio − (ldc_r + j ldc_x) I / ct_amps|,
    where V is across the watched coil and I leaves it.
    """

    name: Name
    transformer: Name
    winding: Count = 2
    """The winding that is tapped."""
    v_ref: NonNegative = 1.0
    """The set point and the whole bandwidth are in per unit of the watched winding's rated voltage."""
    bandwidth: NonNegative = 0.016
    compensated: bool = False
    """Whether the control looks at a remote voltage (line-drop compensation or another bus)."""
    watched_winding: Count | None = None
    """By default the relay watches the winding that it taps. If it watches another, it moves the other way."""
    phase: Count | Literal["max", "min"] = 1
    """The coil that is watched: by its number, or the one with the highest or the lowest voltage."""
    pt_ratio: Positive | None = None
    """By default the rated voltage gives 120 V at the relay."""
    ct_amps: Positive = 300.0
    ldc_r: float = 0.0
    ldc_x: float = 0.0
    ldc_z: float = 0.0
    """The compensator's settings are in volts at `ct_amps`. `ldc_z` replaces the others, and subtracts magnitudes."""
    remote: Probe | None = None
    """A voltage elsewhere, which the relay watches in place of the coil's and with no compensation."""
    v_limit: Positive | None = None
    """Above this voltage at the coil, in the relay's volts, the tap is lowered whatever the compensator says."""
    delay_s: float = 15.0
    """The controls with the shortest delay move first."""
    inverse_time: bool = False
    """Whether the delay shortens as the voltage strays further."""
    max_tap_change: Annotated[int, Field(ge=0)] = 16
    """The most steps in one move. At 0 the tap is locked."""
    unmodelled: tuple[str, ...] = ()
    """The settings that sdpflow has no model of, such as "reversible". A control with any cannot act by itself."""

    _LATER_KEYS = (
        *("watched_winding", "phase", "pt_ratio", "ct_amps", "ldc_r", "ldc_x", "ldc_z", "remote", "v_limit"),
        *("delay_s", "inverse_time", "max_tap_change", "unmodelled"),
    )


class CapacitorControl(Record):
    """A relay that switches a bank's steps one at a time: in when its reading passes `on`, and out past `off`."""

    name: Name
    kind: Literal["voltage", "current", "kvar", "pf", "time"]
    on: float
    off: float
    """The settings are the relay's volts or amperes, kvar, a power factor (negative if leading) or an hour."""
    probe: Probe | None = None
    """The voltage that a voltage control, or an override, watches."""
    override: tuple[float, float] | None = None
    """Below the first of these volts an open bank is closed, and above the second a step is taken out."""
    element: Name | None = None
    """The branch whose inflow at `terminal` is watched, as "line.NAME", "transformer.NAME" or "source.NAME"."""
    terminal: Count = 1
    ct_phases: Annotated[tuple[Count, ...], Field(min_length=1)] = (1,)
    ct_reading: Literal["max", "min", "avg"] = "max"
    ct_ratio: Positive = 60.0
    min_kvar: tuple[float, float] = (0.0, 0.0)
    """A power-factor control closes the first step, and each further one, only if more kvar than this flows."""
    delay_s: float = 15.0
    delay_off_s: float = 15.0
    dead_time_s: float = 300.0
    """A bank that has just opened waits this much longer before it closes again."""
    unmodelled: tuple[str, ...] = ()
    """The settings that sdpflow has no model of. A control with any cannot act by itself."""

    @model_validator(mode="after")
    def _has_instruments(self) -> Self:
        if self.probe is None and (self.kind == "voltage" or self.override) and not self.unmodelled:
            raise ValueError('"probe" is required, to say which voltage it watches')
        if self.element is None and self.kind in ("current", "kvar", "pf") and not self.unmodelled:
            raise ValueError('"element" is required, to say which branch it watches')
        return self

    @model_validator(mode="after")
    def _has_power_factors(self) -> Self:
        if self.kind == "pf" and max(abs(self.on), abs(self.off)) > 1 and not self.unmodelled:
            raise ValueError('"on" and "off" are power factors, so they must lie between -1 and 1')
        return self


Curve = Annotated[tuple[tuple[float, float], ...], Field(min_length=1)]
"""Points (x, y) with rising x. The curve is straight between them, and level beyond the ends."""


class InverterControl(Record):
    """The curves that an inverter follows, against its own voltage in per unit of its rating."""

    name: Name
    volt_var: Curve | None = None
    """The reactive injection, as a share of `kvar_base`."""
    kvar_base: Literal["limit", "available"] = "available"
    """The unit's `kvar_max` or `kvar_min`, or what its rating leaves beside its active power: √(kva² − kw²)."""
    kvar_bases: tuple[NonNegative, NonNegative] | None = None
    """The kvar absorbed at a share of −1 and injected at 1, if the base is "limit" and they are not the unit's
    limits."""
    kvar_per_kw: float | None = None
    """With no volt-var curve, the unit keeps this ratio. By default it keeps its kvar."""
    watt_priority: bool = False
    """Whether reactive power gives way to active power at the unit's rating."""
    volt_watt: Curve | None = None
    """The most active power that it may inject, in kW or as a share of what is available."""
    kw_base: Literal["kw", "available"] = "kw"
    available_kw: float | None = None
    """The active power that is available, if the curves or a limit have cut the unit's `kw` below it."""
    kw_max: NonNegative | None = None
    """The most that it injects, whatever is available."""
    reading: Literal["max", "min", "avg"] = "avg"
    """How it makes one voltage of its phases."""
    tolerance: NonNegative = 0.025
    """It leaves a power as it is within this share of its base."""
    unmodelled: tuple[str, ...] = ()
    """The settings that sdpflow has no model of. A control with any cannot act by itself."""

    @model_validator(mode="after")
    def _has_rising_curves(self) -> Self:
        curves = [curve for curve in (self.volt_var, self.volt_watt) if curve]
        if not curves and not self.unmodelled:
            raise ValueError('needs "volt_var" or "volt_watt"')
        if any(before[0] >= after[0] for curve in curves for before, after in pairwise(curve)):
            raise ValueError("the voltages of a curve must rise")
        return self
