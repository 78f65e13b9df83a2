"""The generators' kinds, and the table of all kinds. Powers are in per unit, and injection is positive."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check, at_least, at_most
from sdpflow.formulations.device_variables import Devices
from sdpflow.formulations.devices.converters import Shares
from sdpflow.formulations.devices.kind import Kind
from sdpflow.formulations.devices.links import SoftOpenPoint, Storage
from sdpflow.study.device_phases import DevicePhases

UNITS = {
    "kva": "kVA",
    "p_min": "kW",
    "p_max": "kW",
    "q_min": "kvar",
    "q_max": "kvar",
    "balanced": "kVA",
    "shared": "kVA",
    "dc_balance": "kW",
    "soc_min": "kWh",
    "soc_max": "kWh",
    "soc_end": "kWh",
}
"""The unit of the value and the bound of each check on a device."""


class Given(Kind):
    """A generator that is not dispatched, Li's (20) and (21): it injects what is available, as its control sets."""

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        return idle

    def check(self, dispatch: np.ndarray, idle: np.ndarray, hours: float) -> Iterator[Check]:
        yield from self._check_active_power(dispatch, idle.real, idle.real)
        yield at_least("q_min", dispatch.imag, idle.imag, self.label, self.rating)
        yield at_most("q_max", dispatch.imag, idle.imag, self.label, self.rating)


class _Inverter(Kind):
    """A generator's inverter. One that switches off while it has too little active power then has q = 0."""

    def _is_off(self, idle: np.ndarray) -> np.ndarray:
        return np.asarray(idle.real <= self.device_phases.q_above_p[self.index])

    def constrain(self, program: Program, shares: Shares, idle: np.ndarray) -> None:
        off = np.flatnonzero(self._is_off(idle))
        if len(off):
            program.equal(shares.q[off])

    def is_free(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().is_free(idle)[0], ~self._is_off(idle)

    def _reactive_power(self, planned: np.ndarray, idle: np.ndarray) -> np.ndarray:
        return np.where(self._is_off(idle), 0.0, planned.imag)

    def check(self, dispatch: np.ndarray, idle: np.ndarray, hours: float) -> Iterator[Check]:
        yield from self._check_active_power(dispatch, *self.active_range(idle))
        if np.isfinite(self.device_phases.q_above_p[self.index]).any():
            most = np.where(self._is_off(idle), 0.0, np.inf)
            yield at_least("q_min", dispatch.imag, -most, self.label, self.rating)
            yield at_most("q_max", dispatch.imag, most, self.label, self.rating)


class ReactiveOnly(_Inverter):
    """Only the reactive power is dispatched: p = what is available."""

    def constrain(self, program: Program, shares: Shares, idle: np.ndarray) -> None:
        super().constrain(program, shares, idle)
        program.equal(shares.p - idle.real / self.rating)

    def active_range(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return idle.real, idle.real

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        return self._with_room_for(idle.real, self._reactive_power(planned, idle))


class Curtailable(_Inverter):
    """A curtailable generator: 0 ≤ p ≤ what is available. With nothing available, or a draw at night, p is that."""

    def constrain(self, program: Program, shares: Shares, idle: np.ndarray) -> None:
        super().constrain(program, shares, idle)
        available = idle.real / self.rating
        dark = np.flatnonzero(available <= 0)  # an equation, since a range of no width leaves a solver no interior
        if len(dark):
            program.equal(shares.p[dark] - available[dark])
        lit = np.flatnonzero(available > 0)
        if len(lit):
            program.between(shares.p[lit], 0.0, available[lit])

    def active_range(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(idle.real, 0), idle.real

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        p = np.clip(planned.real, *self.active_range(idle))
        return super().realise(p + 1j * self._reactive_power(planned, idle), withdrawn, idle)


class Plant(Kind):
    """The plant whose size `host` chooses: s = g × idle, with the same growth g in every step.

    Idle, it has the least size that is considered, and its rating sets the greatest. The phases of a plant that is
    not balanced each have their own g, and only their sum is held to those sizes.
    """

    @cached_property
    def _power(self) -> np.ndarray:
        return np.asarray(self.device_phases.power[self.index])

    @cached_property
    def _is_balanced(self) -> bool:
        return bool(self.device_phases.balanced[self.index].all())

    def active_range(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return idle.real * self._is_balanced, idle.real * self.rating / np.abs(self._power)

    def is_free(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super().is_free(idle)[0], np.zeros(idle.shape, bool)

    def constrain(self, program: Program, shares: Shares, idle: np.ndarray) -> None:
        least, most = (end / self.rating for end in self.active_range(idle))
        if (least >= most).all():
            program.equal(shares.p - least)
        else:
            program.between(shares.p, least, most)
            if not self._is_balanced:
                program.between(shares.p.sum(), (idle.real / self.rating).sum(), most[0])
        if self._power.imag.any():  # otherwise its reactive limits hold q at 0
            program.equal(shares.q - shares.p * (self._power.imag / self._power.real))

    def couple(self, program: Program, steps: list[Devices], hours: float) -> None:
        index = self.index[:1] if self._is_balanced else self.index
        lit = [step for step in steps if step.idle.real[index].all()]
        full = self._power.real[0] / self.rating[0]
        for before, after in pairwise(step.power.real[index] * (full / step.idle.real[index]) for step in lit):
            program.equal(after - before)

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        return np.asarray(np.clip(planned.real, *self.active_range(idle)) * self._power / self._power.real)

    def check(self, dispatch: np.ndarray, idle: np.ndarray, hours: float) -> Iterator[Check]:
        """The growth of the step with the most output must hold in them all."""
        peak = idle.real[:, 0].argmax()
        growth = dispatch.real[peak] / np.where(idle.real[peak] > 0, idle.real[peak], 1.0)
        yield from self._check_active_power(dispatch, growth * idle.real, growth * idle.real)


KINDS: dict[str, type[Kind]] = {
    "fixed": Given,
    "watt-var": Given,
    "pq": Kind,
    "q": ReactiveOnly,
    "curtail": Curtailable,
    "plant": Plant,
    "sop": SoftOpenPoint,
    "ess": Storage,
}
"""The kind for each `control`. A volt-var curve is no kind of its own: it is part of its port's load law."""


def kinds(device_phases: DevicePhases, sizes: np.ndarray | None = None) -> list[Kind]:
    """The kinds that a study has."""
    controls = set(device_phases.control.tolist()) - {"volt-var"}
    if unknown := controls - KINDS.keys():
        raise NotImplementedError(f'the control "{min(unknown)}" has no entry in KINDS')
    found = [KINDS[each](device_phases, device_phases.of(each), sizes) for each in KINDS if each in controls]
    return [kind for kind in found if len(kind.index)]
