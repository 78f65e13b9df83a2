"""Each kind of device: its constraints, how a solver's plan becomes a dispatch, and how a dispatch is checked.

A kind holds all the device phases that have one `control`. Powers are in per unit, and injection is positive. What a
converter takes from its DC link is its drain: p plus its loss.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check, at_least, at_most, equal_to
from sdpflow.formulations.device_variables import Devices, add_room
from sdpflow.formulations.devices.converters import Shares
from sdpflow.formulations.devices.sizes import size_shares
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

_ROUNDS = 60
"""Each round of an iteration on a converter's loss at least halves its error, so this many reach round-off."""
_SETTLED = 1e-15
"""An iteration ends when it moves no power by more than this share of its rating."""


class Kind:
    """A four-quadrant converter with a source behind it: it has its rating and its reactive limits, and no more.

    Other kinds override what they need. Every array has one entry for each of the kind's own device phases.
    """

    def __init__(self, device_phases: DevicePhases, index: np.ndarray, sizes: np.ndarray | None = None) -> None:
        """`sizes` are those at which a dispatch is realised and checked; by default the largest."""
        self.device_phases = device_phases
        self.sizes = sizes
        self.index = index
        self.rating = device_phases.rating[index]
        self.installed = device_phases.installed(sizes)[index]
        self.label = device_phases.labels(index)

    def constrain(self, program: Program, shares: Shares, idle: np.ndarray) -> None:
        """Add the constraints of one step."""

    def couple(self, program: Program, steps: list[Devices], hours: float) -> None:
        """Add the constraints that join the steps."""

    def active_range(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most active power that `constrain` allows. A narrower range makes the proof stronger."""
        return -self.rating, self.rating

    def is_free(self, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether `constrain` leaves each active power, and each reactive power, free to choose."""
        least, most = self.active_range(idle)
        return np.broadcast_to(least < most, idle.shape), np.ones(idle.shape, bool)

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """The powers that the real devices can inject, given the planned powers, and p plus the planned losses."""
        return np.asarray(planned / np.maximum(np.abs(planned) / self.rating, 1.0))

    def check(self, dispatch: np.ndarray, idle: np.ndarray, hours: float) -> Iterator[Check]:
        """The checks that match `constrain` and `couple`, in per unit. Both arrays have a row for each step."""
        yield from ()

    def _with_room_for(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The power p + jq, with q cut to what the rating leaves."""
        room = np.sqrt(np.maximum(self.installed**2 - p**2, 0.0))
        return np.asarray(p + 1j * np.clip(q, -room, room))

    def _check_active_power(self, dispatch: np.ndarray, least: np.ndarray, most: np.ndarray) -> Iterator[Check]:
        yield at_least("p_min", dispatch.real, least, self.label, self.rating)
        yield at_most("p_max", dispatch.real, most, self.label, self.rating)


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


class _OnLinks(Kind):
    """Converters on DC links. All the converters on one link have the same rating."""

    @cached_property
    def link(self) -> np.ndarray:
        """The link of each converter, numbered from 0."""
        return np.unique(self.device_phases.link[self.index], return_inverse=True)[1]

    @cached_property
    def link_count(self) -> int:
        return int(self.link.max(initial=-1)) + 1

    def _link_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values over the converters of each link, along the last axis."""
        sums = np.zeros((self.link_count, *values.shape[:-1]))
        np.add.at(sums, self.link, values.T)
        return sums.T

    def _link_label(self, link: int) -> tuple[str, str]:
        rows = [self.device_phases.rows[index] for index in self.index[self.link == link]]
        return rows[0].device, "+".join(dict.fromkeys(row.phase for row in rows))

    def _loss(self, power: np.ndarray) -> np.ndarray:
        return self.device_phases.converter_loss(power, self.sizes, self.index)

    def _drain(self, power: np.ndarray) -> np.ndarray:
        return np.asarray(power.real + self._loss(power))

    def _active_power(self, drained: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Solve `p + loss(p + jq) = drained` for p: in closed form for the loss A |s|, and by iteration on the rest."""
        A = self.device_phases.loss[self.index]
        rest = np.zeros(len(A))
        for _ in range(_ROUNDS):
            left = drained - rest
            p = (left - A * np.sqrt(left**2 + (1 - A**2) * q**2)) / (1 - A**2)
            previous, rest = rest, self._loss(p + 1j * q) - A * np.abs(p + 1j * q)
            if (np.abs(rest - previous) <= _SETTLED * self.rating).all():
                break
        return np.asarray(p)


class SoftOpenPoint(_OnLinks):
    """Li's (1), on each link: Σ (p + loss) = 0. His links join the two converters of one phase."""

    def constrain(self, program: Program, shares: Shares, idle: np.ndarray) -> None:
        rows = program.equal((shares.p + shares.loss).scattered(self.link, self.link_count))
        program.name("dc_balance", rows, np.bincount(self.link) / self._link_sums(self.rating))

    def _balanced_links(self, planned: np.ndarray) -> np.ndarray:
        """On each link, the converter that draws the most draws what the others need, on all its balanced phases."""
        by_link_then_power = np.lexsort((planned.real, self.link))
        most_drawing = by_link_then_power[np.unique(self.link[by_link_then_power], return_index=True)[1]]
        converter = self.device_phases.first_phase[self.index]
        drawing = np.isin(converter, converter[most_drawing])
        others = self._drain(planned)
        others[drawing] = 0.0
        needed = (self._link_sums(others) / self._link_sums(drawing))[self.link]
        power = planned.copy()
        power.real[drawing] = self._active_power(-needed, planned.imag)[drawing]
        return power

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """Balance each link, and scale it down if it is overloaded.

        That upsets its balance unless the loss is in proportion to the power, so then the two are repeated.
        """
        power = planned
        for _ in range(_ROUNDS if self.device_phases.loss_depends_on_size[self.index].any() else 1):
            power = self._balanced_links(power)
            loading = np.ones(self.link_count)
            np.maximum.at(loading, self.link, np.abs(power) / np.where(self.installed > 0, self.installed, np.inf))
            power = power / loading[self.link]
            if loading.max() <= 1 + _SETTLED:
                break
        return power

    def check(self, dispatch: np.ndarray, idle: np.ndarray, hours: float) -> Iterator[Check]:
        surplus = self._link_sums(self._drain(dispatch))
        yield equal_to("dc_balance", surplus, 0.0, self._link_label, self._link_sums(self.rating))


class Storage(_OnLinks):
    """Li's (34)-(36), on each link: E(t + 1) = E(t) − Σ (p + losses) Δt, and least ≤ E ≤ most.

    Each cycle takes E from its start to its end. All four energies are in proportion to the store's size.
    """

    @cached_property
    def _energies(self) -> np.ndarray:
        """The least, the most, the starting and the final energy of each link at its largest size, as four rows."""
        phases = self.device_phases
        return self._link_sums(np.vstack([phases.energy[self.index].T, phases.final_energy[self.index]]))

    @cached_property
    def _first_on_link(self) -> np.ndarray:
        return np.unique(self.device_phases.link[self.index])

    @cached_property
    def _installed_energies(self) -> np.ndarray:
        return np.asarray(self._energies * self.device_phases.size_shares(self.sizes)[self._first_on_link, 1])

    def _cycle(self, steps: int) -> int:
        """The number of steps in a cycle. Some steps that make no whole cycles, as in a power flow, count as one."""
        cycle = int(self.device_phases.cycle_steps[self.index].max(initial=0))
        return cycle if cycle and not steps % cycle else steps

    def _inner_energy(self, program: Program, size: Affine, step: Devices) -> Affine:
        """Declare the energy at the end of a step: least × size + (most − least) e, with 0 ≤ e ≤ size."""
        least, most, _, _ = self._energies
        e = Affine.variables(program.declare("nonneg", self.link_count)[:, 0])
        rule = add_room(
            program, "capacity", np.searchsorted(self.device_phases.dispatched, self._first_on_link), size - e
        )
        step.rules.append(
            replace(rule, scale=(most - least) * (self.device_phases.size_number[self._first_on_link] >= 0))
        )
        return e * (most - least) + size * least

    def couple(self, program: Program, steps: list[Devices], hours: float) -> None:
        """Add the energy balance of each step.

        With a variable for each stored energy, only neighbouring steps share a row.
        """
        _, _, start, end = self._energies
        length = self._cycle(len(steps))
        for first in range(0, len(steps), length):
            cycle = steps[first : first + length]
            sizes = [size_shares(self.device_phases, step.sizes, self._first_on_link, 1) for step in cycle]
            inner = [self._inner_energy(program, *each) for each in zip(sizes[:-1], cycle[:-1], strict=True)]
            energies = [sizes[0] * start, *inner, sizes[-1] * end]
            for (before, after), devices in zip(pairwise(energies), cycle, strict=True):
                withdrawn = (devices.power.real + devices.loss + devices.losses.store)[self.index]
                rows = program.equal(after - before + withdrawn.scattered(self.link, self.link_count) * hours)
                program.name("energy", rows, -1.0)

    def realise(self, planned: np.ndarray, withdrawn: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """Each store gives up the planned energy, by charging or by discharging, so that it keeps to its plan."""
        charge_efficiency, discharge_efficiency = self.device_phases.efficiency[self.index].T
        mean = (self._link_sums(withdrawn) / np.bincount(self.link))[self.link]
        drained = withdrawn + mean * (np.where(mean > 0, discharge_efficiency, 1 / charge_efficiency) - 1)
        p = self._active_power(drained, planned.imag)
        at_full_load = np.clip(drained - self._loss(self.installed), -self.installed, self.installed)
        p = np.where(np.hypot(p, planned.imag) > self.installed, at_full_load, p)
        p = np.clip(p, self.device_phases.p_min[self.index], self.device_phases.p_max[self.index])
        return self._with_room_for(p, planned.imag)

    def _given_up(self, dispatch: np.ndarray, hours: float) -> np.ndarray:
        """The energy that each link has given up since its cycle began, with the true losses: Li's (37)."""
        drained = self._drain(dispatch)
        withdrawn = self._link_sums(drained + self.device_phases.store_loss(drained, self.index)) * hours
        cycle = self._cycle(len(dispatch))
        cycles = withdrawn.reshape(len(dispatch) // cycle, cycle, self.link_count)
        return np.cumsum(cycles, axis=1).reshape(withdrawn.shape)

    def _ends_a_cycle(self, steps: int) -> np.ndarray:
        return (np.arange(1, steps + 1) % self._cycle(steps) == 0)[:, None]

    def energy(self, dispatch: np.ndarray, hours: float) -> np.ndarray:
        """The energy on each link at the end of each step."""
        return np.asarray(self._installed_energies[2] - self._given_up(dispatch, hours))

    def least_capacity(self, dispatch: np.ndarray, hours: float) -> np.ndarray:
        """The least size of each converter's store that has room for what a dispatch takes from it and gives to it."""
        least, most, start, end = self._energies
        given_up = self._given_up(dispatch, hours)
        at_the_end = given_up * self._ends_a_cycle(len(dispatch))
        needs = [(given_up, start - least), (given_up, start - most), (at_the_end, start - end)]
        shares = [energy / np.where(room != 0, room, np.inf) for energy, room in needs]
        return np.asarray(np.max(shares, axis=(0, 1), initial=0.0)[self.link])

    def check(self, dispatch: np.ndarray, idle: np.ndarray, hours: float) -> Iterator[Check]:
        least, most, _, end = self._installed_energies
        largest = self._energies[1]
        energy = self.energy(dispatch, hours)
        yield at_least("soc_min", energy, least, self._link_label, largest)
        yield at_most("soc_max", energy, most, self._link_label, largest)
        at_the_end = np.where(self._ends_a_cycle(len(energy)), energy, end)
        yield equal_to("soc_end", at_the_end, end, self._link_label, largest)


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
