"""A feeder's own controls: what each one measures, whether it is at rest, and the move that it would make.

The laws are those of OpenDSS's RegControl and CapControl in its static control mode.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from sdpflow.network.feeder import CapacitorControl, Regulator
from sdpflow.network.grid import Grid
from sdpflow.powerflow.instruments import Phasors, branches_by_name, one_reading, port_volts, terminal_phasors
from sdpflow.study.controls import Bank, Discrete, TapChanger

_RELAY_VOLTS = 120.0
"""A regulator with no stated PT ratio sees this at the winding's rated voltage."""
_SHARE_OF_MOVE = 0.7
"""A regulator makes this share of the steps that it seems to need, and then measures again."""
_FASTEST_INVERSE_TIME = 10.0
"""An inverse-time delay is at most so many times shorter than its setting."""


@dataclass(frozen=True)
class Response:
    """What a control makes of one power flow."""

    move: int
    """The change of position that it would make. It is at rest exactly if this is 0."""
    excess: float
    """How far its reading is past the point where it moves, as a share of its setting. At rest this is 0 or less."""
    delay_s: float = 0.0


@dataclass(frozen=True)
class RegulatorRelay:
    """A regulator's relay on one grid. Voltages are in the relay's volts, and each `Phasors` has a row for each phase.

    Of several phases, it watches the one whose |voltage| is the highest or lowest. There it reads |compensated|, or
    with `ldc_z`, |voltage| − ldc_z |current|. It is at rest if that is within `band(position)` and |local| is at most
    `control.v_limit`. Above that limit it is at rest only within half a step of it, or at the last tap.
    """

    element: TapChanger
    control: Regulator
    voltage: Phasors
    """The voltage V / pt_ratio at the watched coils, or at the remote bus."""
    current: Phasors
    """The current I / ct_amps that leaves the watched winding. It is zero if a remote bus is watched."""
    local: Phasors
    """The voltage that `v_limit` applies to, which is `voltage` unless a remote bus is watched."""
    reading: Literal["max", "min"]
    set_point: float
    bandwidth: float
    step_volts: float
    """The relay takes one step of the tap to be worth so much."""
    direction: int
    """This is 1 if the relay raises the tap number to raise its voltage, and −1 if it lowers it."""
    pt_ratio: float

    @cached_property
    def compensated(self) -> Phasors:
        """The compensated voltage is V / pt_ratio − (ldc_r + j ldc_x) I / ct_amps."""
        return self.voltage + self.current * -complex(self.control.ldc_r, self.control.ldc_x)

    def _can_move(self, position: int, up: int) -> bool:
        """Whether a tap is left that raises (1) or lowers (−1) the voltage."""
        numbers = self.element.positions
        return position < numbers[-1] if up * self.direction > 0 else position > numbers[0]

    def band(self, position: int) -> tuple[float, float]:
        """The readings at which it rests. An error of under half a step moves nothing, and neither does a last tap."""
        half = max(self.bandwidth, self.step_volts) / 2
        low = self.set_point - half if self._can_move(position, 1) else -math.inf
        high = self.set_point + half if self._can_move(position, -1) else math.inf
        return low, high

    def measure(self, V: np.ndarray, I: np.ndarray) -> tuple[float, float]:
        """The relay's reading, and the voltage that `v_limit` applies to."""
        voltages = self.voltage.at(V, I)
        phase = np.abs(voltages).argmax() if self.reading == "max" else np.abs(voltages).argmin()
        local = float(abs(self.local.at(V, I)[phase]))
        if self.control.ldc_z:
            drop = self.control.ldc_z * abs(self.current.at(V, I)[phase])
            return float(abs(abs(voltages[phase]) - drop)), local
        return float(abs(self.compensated.at(V, I)[phase])), local

    def respond(self, V: np.ndarray, I: np.ndarray, position: int, hour: float | None = None) -> Response:
        """Return how many taps the regulator would move, how far it is outside its band, and its delay."""
        control = self.control
        reading, local = self.measure(V, I)
        low, high = self.band(position)
        excess = max(low - reading, reading - high)
        boost = self.set_point - reading
        if control.v_limit is not None and local > control.v_limit:
            boost = control.v_limit - local
            excess = -boost - self.step_volts / 2 if self._can_move(position, -1) else -math.inf
        share = excess / (self.set_point or _RELAY_VOLTS)
        if excess <= 0:
            return Response(0, share)
        tap_step = self.element.winding.tap_step
        needed = round(abs(boost) / self.step_volts) * tap_step
        steps = min(max(int(_SHARE_OF_MOVE * needed / tap_step), 1), control.max_tap_change)
        delay = control.delay_s
        if control.inverse_time and self.bandwidth and reading != self.set_point:
            delay /= min(_FASTEST_INVERSE_TIME, 2 * abs(self.set_point - reading) / self.bandwidth)
        return Response(steps * self.direction * (1 if boost > 0 else -1), share, delay)


def _power_factor_scale(power_factor: float, leading: bool) -> float:
    """A power factor on a scale that rises from 0, wholly lagging, through 1 to 2, wholly leading."""
    return 2 - abs(power_factor) if leading else abs(power_factor)


def _past(reading: float, setting: float) -> float:
    """Return how far a reading is above a setting, as a share of that setting or of one unit, whichever is larger."""
    return (reading - setting) / max(abs(setting), 1.0)


@dataclass(frozen=True)
class CapacitorRelay:
    """A capacitor's control on one grid. It adds a step past `control.on` and takes one out past `control.off`.

    kind      reading                                     adds a step   takes one out
    voltage   max, min or mean of |voltage|               below `on`    above `off`
    current   the same of |amps[ct_phases]| / ct_ratio    above `on`    below `off`
    kvar      Im Σ volts conj(amps) / 1000                above `on`    below `off`
    pf        the power factor of Σ volts conj(amps)      lags `on`     leads `off`
    time      the hour                                    from `on`     from `off`

    `control.override` goes first: it closes an open bank below one |voltage|, and takes a step out above another.
    """

    element: Bank
    control: CapacitorControl
    voltage: Phasors | None
    """The probe's voltages in the relay's volts, if it has a probe."""
    volts: Phasors | None
    amps: Phasors | None
    """The voltages and inflows at the watched terminal. They are None if it is dead, or none is watched."""

    def measure_voltage(self, V: np.ndarray, I: np.ndarray) -> float:
        assert self.voltage is not None and self.control.probe is not None
        return one_reading(self.control.probe.reading, self.voltage.at(V, I))

    def measure_current(self, V: np.ndarray, I: np.ndarray) -> float:
        control = self.control
        amps = [] if self.amps is None else np.abs(self.amps.at(V, I)).tolist()
        watched = [amps[phase - 1] if phase <= len(amps) else 0.0 for phase in control.ct_phases]
        return one_reading(control.ct_reading, watched) / control.ct_ratio

    def measure_kva(self, V: np.ndarray, I: np.ndarray) -> complex:
        if self.volts is None or self.amps is None:
            return 0j
        return complex(self.volts.at(V, I) @ self.amps.at(V, I).conj()) / 1e3

    def by_clock(self, hour: float | None) -> tuple[float, float]:
        """Return the urges of a time control to close and to open. A study with no horizon has no time of day, so there
        the bank stays as the script left it."""
        on, off = self.control.on, self.control.off
        if hour is None:
            return -1.0, -1.0
        if on < off:
            closes, opens = on <= hour < off, not on <= hour < off
        else:  # it stays on over midnight
            closes, opens = on <= hour < 24, off <= hour < on
        return (1.0 if closes else -1.0), (1.0 if opens else -1.0)

    def _urges(self, V: np.ndarray, I: np.ndarray, position: int, hour: float | None) -> tuple[float, float]:
        """Return how far the reading is past the point where a step is added, and past that where one is taken out."""
        control = self.control
        if control.kind == "time":
            return self.by_clock(hour)
        if control.kind == "voltage":
            volts = self.measure_voltage(V, I)
            return -_past(volts, control.on), _past(volts, control.off)
        if control.kind == "pf":
            kva = self.measure_kva(V, I)
            factor = _power_factor_scale(kva.real / abs(kva) if kva else 1.0, kva.imag < 0)
            on, off = (_power_factor_scale(setting, setting < 0) for setting in (control.on, control.off))
            return min(on - factor, _past(kva.imag, control.min_kvar[position > 0])), factor - off
        flow = self.measure_current(V, I) if control.kind == "current" else self.measure_kva(V, I).imag
        return _past(flow, control.on), -_past(flow, control.off)

    def respond(self, V: np.ndarray, I: np.ndarray, position: int, hour: float | None = None) -> Response:
        """Return whether the bank would add or take out a step, how far past its setting it is, and its delay."""
        control = self.control
        to_add, to_take = self._urges(V, I, position, hour)
        if control.override is not None:
            volts = self.measure_voltage(V, I)
            if position == 0:
                to_add = max(to_add, -_past(volts, control.override[0]))
            else:
                to_take = max(to_take, _past(volts, control.override[1]))
        to_add = to_add if position < self.element.positions[-1] else -math.inf
        to_take = to_take if position > 0 else -math.inf
        if to_take > 0:
            return Response(-1, to_take, control.delay_off_s)
        return Response(int(to_add > 0), max(to_add, to_take), control.delay_s)


Relay = RegulatorRelay | CapacitorRelay


def _regulator_relay(grid: Grid, changer: TapChanger, control: Regulator) -> RegulatorRelay:
    """Build a regulator's relay: what it measures, and its band in the relay's volts."""
    number = control.watched_winding or control.winding
    watched = changer.transformer.windings[number - 1]
    pt_ratio = control.pt_ratio or 1e3 * watched.kv / _RELAY_VOLTS
    rated_volts = 1e3 * watched.kv / pt_ratio
    phases = [control.phase - 1] if isinstance(control.phase, int) else list(range(len(watched.coils)))
    terminal = terminal_phasors(grid, f"transformer.{control.transformer}", number)
    assert terminal is not None
    coils = port_volts(grid, watched.bus, watched.coils) * (1 / pt_ratio)
    voltage = local = coils.only(phases)
    current = terminal[1].only(phases) * (-1 / control.ct_amps)
    reading: Literal["max", "min"] = "min" if control.phase == "min" else "max"
    if (probe := control.remote) is not None:
        voltage = port_volts(grid, probe.bus, probe.ports) * (1 / probe.pt_ratio)
        local = coils.only([0] * len(probe.ports))
        current = voltage * 0
        reading = "min" if probe.reading == "min" else "max"
    return RegulatorRelay(
        changer,
        control,
        voltage,
        current,
        local,
        reading,
        set_point=control.v_ref * rated_volts,
        bandwidth=control.bandwidth * rated_volts,
        step_volts=changer.winding.tap_step * rated_volts,
        direction=1 if number == control.winding else -1,
        pt_ratio=pt_ratio,
    )


def _capacitor_relay(grid: Grid, bank: Bank, control: CapacitorControl) -> CapacitorRelay:
    probe = control.probe
    voltage = None if probe is None else port_volts(grid, probe.bus, probe.ports) * (1 / probe.pt_ratio)
    terminal = None if control.element is None else terminal_phasors(grid, control.element, control.terminal)
    return CapacitorRelay(bank, control, voltage, *(terminal or (None, None)))


def build_relays(grid: Grid, elements: Iterable[Discrete]) -> list[Relay]:
    """A relay for each control of these elements that can move, whatever the elements' modes.

    One cannot if its element is dead, if its tap is locked, or if it has settings that are not modelled.
    """
    relays: list[Relay] = []
    for element in elements:
        if isinstance(element, Bank):
            if element.shunt.bus in grid.bus_nodes:
                relays += [_capacitor_relay(grid, element, each) for each in element.controls if not each.unmodelled]
        elif len(element.positions) > 1 and f"transformer.{element.transformer.name}" in branches_by_name(grid):
            able = [each for each in element.controls if each.max_tap_change and not each.unmodelled]
            relays += [_regulator_relay(grid, element, each) for each in able]
    return relays
