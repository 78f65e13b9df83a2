"""The kinds of device whose DC side is modelled: soft open points and storage.

What a converter takes from its DC link is its drain: p plus its loss.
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
from sdpflow.formulations.devices.kind import Kind
from sdpflow.formulations.devices.sizes import size_shares

_ROUNDS = 60
"""Each round of an iteration on a converter's loss at least halves its error, so this many reach round-off."""
_SETTLED = 1e-15
"""An iteration ends when it moves no power by more than this share of its rating."""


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
