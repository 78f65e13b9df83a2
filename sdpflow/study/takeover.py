"""The feeder's generators that a study's devices take over, as they would run if left alone."""

from dataclasses import dataclass

import numpy as np

from sdpflow.errors import listing
from sdpflow.network.feeder import Generator, Law
from sdpflow.network.grid import Grid
from sdpflow.study.device_phases import DevicePhases
from sdpflow.study.scenario import Scenario
from sdpflow.study.study import Study

_ROUNDING = 1e-6


def _share(law: Law, voltage: float) -> float:
    """Return the share of the rated power that flows at this multiple of the rated voltage."""
    return float(sum(share * voltage**exponent for share, exponent in law))


@dataclass(frozen=True)
class TakenOver:
    """The device phases that stand for elements of the feeder, and what those elements would inject."""

    phases: np.ndarray
    """The device phases that stand for an element. The other fields have an entry for each."""
    elements: list[Generator]
    power: np.ndarray
    """(steps, count): the element's own injection there at rated voltage, in per unit."""
    rated_voltage: np.ndarray

    def injection(self, step: int, magnitude: np.ndarray) -> np.ndarray:
        """Return what the elements inject by their own laws, at these voltages across their ports."""
        pairs = list(zip(self.elements, magnitude / self.rated_voltage, strict=True))
        p = self.power[step].real * [_share(element.p_law, voltage) for element, voltage in pairs]
        q = self.power[step].imag * [_share(element.q_law, voltage) for element, voltage in pairs]
        return np.asarray(p + 1j * q)


def taken_over(study: Study, grid: Grid, device_phases: DevicePhases, scenario: Scenario) -> TakenOver:
    generators = {generator.name: generator for generator in grid.feeder.generators}
    phases = [index for index, row in enumerate(device_phases.rows) if row.element]
    elements = []
    power = np.zeros((study.steps, len(phases)), complex)
    rated_voltage = np.zeros(len(phases))
    for column, index in enumerate(phases):
        row = device_phases.rows[index]
        element = generators[row.element]
        elements.append(element)
        power[:, column] = scenario.own_power(row, element) / len(element.ports) / grid.base_kva
        rated_voltage[column] = 1e3 * element.kv / grid.volts[max(row.nodes)]
    return TakenOver(np.array(phases, np.intp), elements, power, rated_voltage)


def takeover_notes(study: Study, device_phases: DevicePhases, taken: TakenOver) -> list[str]:
    """Note where a device differs from its element in a way that the study does not state."""
    stated_ratings = {device.name for device in study.settings.dg if device.kva is not None}
    kva_per_unit = study.settings.base_kva / (study.settings.scale.pv or 1.0)
    overrated: dict[str, None] = {}  # used as ordered sets
    silenced: dict[str, None] = {}
    idling: dict[str, None] = {}
    switching_off: dict[str, None] = {}
    always_on: dict[str, None] = {}
    for index, element, power in zip(taken.phases, taken.elements, taken.power.T, strict=True):
        row = device_phases.rows[index]
        if row.inverter is not None:  # it keeps all of its element's rules
            continue
        kva = row.rating * kva_per_unit * len(element.ports)
        stated = {row.device, row.device.removesuffix(f":{element.name}")} & stated_ratings
        if row.power and element.kva and not stated and kva > element.kva * (1 + _ROUNDING):
            overrated[element.name] = None
        if row.control == "q" and not row.power and not row.restated and power.real.any():
            silenced[element.name] = None
        if row.control == "ess" and not row.idle_loss and element.name.startswith("storage."):
            idling[element.name] = None
        if element.kvar_above_kw is not None and row.control != "fixed":
            is_kept = row.control in ("q", "curtail") and np.isfinite(row.q_above_p)
            (switching_off if is_kept else always_on)[element.name] = None
    notes = {
        "As in OpenDSS, {} gives no reactive power while its available power is too low.": switching_off,
        "OpenDSS's {} gives no reactive power at low output, but its device may; a dg keeps that rule.": always_on,
        "The feeder runs {} above its own kVA, so its device is rated for that output.": overrated,
        'A der with control = "q" drops the active power of {}; a dg with control = "q" keeps it.': silenced,
        "Any idling or inverter loss of {} is not taken over; idle_loss and loss_coefficient stand for them.": idling,
    }
    return [note.format(listing(list(names))) for note, names in notes.items() if names]
