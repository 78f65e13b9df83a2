"""A study's devices in per unit: one device phase for each phase of each converter."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from sdpflow.study.inverter import Inverter

_NOT_DISPATCHED = ("fixed", "watt-var", "volt-var")
_ALL = slice(None)


@dataclass(frozen=True, slots=True)
class DevicePhase:
    device: str
    bus: str
    phase: str
    nodes: tuple[int, int]
    control: str
    """Its kind: a key of `KINDS` in `formulations/devices/kinds.py`, or "volt-var"."""
    rating: float
    q_min: float = -np.inf
    q_max: float = np.inf
    p_min: float = -np.inf
    p_max: float = np.inf
    """These four bound a dispatched power."""
    q_above_p: float = -np.inf
    """A generator gives reactive power only while its available active power is above this."""
    loss: float = 0.0
    idle_loss: float = 0.0
    quadratic_loss: float = 0.0
    """These three are A, a and B in the loss of a converter rated S:  a S + A |s| + B |s|² / S."""
    power: complex = 0j
    """What a generator injects at full output."""
    profile: str | None = None
    day: np.ndarray | None = None
    """Without a profile: (steps, 2) multipliers of the two parts of `power`, from its element's own day."""
    element: str = ""
    """The feeder's generator that it stands for."""
    restated: bool = False
    """Whether the study gives that generator another active power."""
    link: str = ""
    """The phases of one device that have the same label here share a DC link. Empty for none."""
    balanced: bool = False
    """Whether it injects the same power as the device's other phases at its bus."""
    energy: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """Its share of the least, the most and the starting stored energy, in per-unit hours."""
    final_energy: float = 0.0
    capacity: float = 0.0
    """Its share of the energy at the end of a cycle, and of the whole store."""
    cycle_steps: int = 0
    """Its store starts afresh after so many steps; 0 stands for the whole horizon."""
    efficiency: tuple[float, float] = (1.0, 1.0)
    """Its store's efficiencies in charging and in discharging."""
    shared: bool = False
    """Whether its setting is the same in every step."""
    full_cost: tuple[float, float] | None = None
    """What its whole device's kVA and kWh cost at their largest, if the device is sized."""
    least_size: tuple[float, float] = (1.0, 1.0)
    """The least shares of its rating and of its capacity that may be chosen."""
    curve: tuple[float, float, float] = (np.nan, np.nan, 0.0)
    """A watt-var curve's two breakpoints, as fractions of full output, and the reactive power beyond them."""
    inverter: Inverter | None = None
    """The rule that a "volt-var" phase follows. It gives all of the phase's power, so `power` is then 0."""

    @property
    def is_controllable(self) -> bool:
        return self.control not in _NOT_DISPATCHED


def _first_alike(keys: list[Hashable]) -> np.ndarray:
    """For each key, the position at which it first occurs."""
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(key, k) for k, key in enumerate(keys)], np.intp)


class DevicePhases:
    """The fields of every device phase as arrays. A dispatch is a complex array with one entry for each."""

    device: np.ndarray
    control: np.ndarray
    rating: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    p_min: np.ndarray
    p_max: np.ndarray
    q_above_p: np.ndarray
    loss: np.ndarray
    idle_loss: np.ndarray
    quadratic_loss: np.ndarray
    power: np.ndarray
    link: np.ndarray
    """The number of the first device phase on the same DC link; its own if it shares none."""
    balanced: np.ndarray
    first_phase: np.ndarray
    """The number of the first phase of the same balanced converter; its own if it is not balanced."""
    restated: np.ndarray
    energy: np.ndarray
    final_energy: np.ndarray
    capacity: np.ndarray
    cycle_steps: np.ndarray
    efficiency: np.ndarray
    shared: np.ndarray
    least_size: np.ndarray
    curve: np.ndarray

    def __init__(self, rows: list[DevicePhase]) -> None:
        self.rows = rows
        for column in fields(DevicePhase):
            if column.name not in ("day", "inverter", "full_cost"):
                setattr(self, column.name, np.array([getattr(row, column.name) for row in rows]))
        self.link = _first_alike([(row.device, row.link) if row.link else k for k, row in enumerate(rows)])
        self.first_phase = _first_alike([(row.device, row.bus) if row.balanced else k for k, row in enumerate(rows)])
        self.energy = self.energy.reshape(-1, 3)
        self.curve = self.curve.reshape(-1, 3)
        self.efficiency = self.efficiency.reshape(-1, 2)
        self.least_size = self.least_size.reshape(-1, 2)
        self.shared = self.shared.astype(bool)
        self.dispatched = np.flatnonzero([row.is_controllable and row.rating > 0 for row in rows])
        self.loss_depends_on_size = (self.idle_loss > 0) | (self.quadratic_loss > 0)
        inefficient = (self.efficiency < 1).any(axis=1) & (self.rating > 0)
        self.lossy = (self.loss > 0) | self.loss_depends_on_size | inefficient
        self.lossy_stores = np.unique(self.link[inefficient])
        """The first device phase of each DC link whose store has a loss."""

        first_of_device = _first_alike([row.device for row in rows])
        is_sized = np.array([row.full_cost is not None for row in rows], bool)
        self.sized = np.unique(first_of_device[is_sized])
        """The first device phase of each sized device. An array of sizes has a row for each."""
        self.size_number = np.where(is_sized, np.searchsorted(self.sized, first_of_device), -1)
        """Each device phase's row in an array of sizes, or −1."""
        self.full_costs = np.array([rows[k].full_cost for k in self.sized], float).reshape(-1, 2)

    def __len__(self) -> int:
        return len(self.rows)

    def of(self, *controls: str) -> np.ndarray:
        """The device phases that have one of these controls, and a rating."""
        return np.flatnonzero([row.control in controls and row.rating > 0 for row in self.rows])

    @property
    def cramped_curves(self) -> list[str]:
        """The devices whose watt-var curve, at full output, would take them above their rating."""
        curved = self.of("watt-var")
        needed = np.hypot(self.power.real[curved], self.curve[curved, 2])
        return list(dict.fromkeys(self.device[curved[needed > self.rating[curved] * (1 + 1e-9)]].tolist()))

    def size_shares(self, sizes: np.ndarray | None) -> np.ndarray:
        """(device phases, 2): the shares of each one's rating and capacity that are built. No sizes means all."""
        if sizes is None:
            return np.ones((len(self), 2))
        return np.vstack([sizes, [1.0, 1.0]])[self.size_number]

    def installed(self, sizes: np.ndarray | None) -> np.ndarray:
        """Each device phase's rating at these sizes."""
        return self.rating if sizes is None else self.rating * self.size_shares(sizes)[:, 0]

    def capital(self, sizes: np.ndarray | None) -> float:
        """What these sizes cost."""
        return float(np.sum(self.full_costs * (1.0 if sizes is None else sizes)))

    def converter_loss(
        self, power: np.ndarray, sizes: np.ndarray | None = None, index: np.ndarray | slice = _ALL
    ) -> np.ndarray:
        """The loss a S + A |s| + B |s|² / S of the converters `index` at their powers s. S is the installed rating.

        In an overloaded converter the last term stays B |s|, so that it is finite where nothing is installed.
        """
        apparent = np.abs(power)
        loss = self.loss[index] * apparent
        if self.loss_depends_on_size.any():
            S = self.installed(sizes)[index]
            loading = apparent / np.maximum(np.maximum(S, apparent), np.finfo(float).tiny)
            loss = loss + self.idle_loss[index] * S + self.quadratic_loss[index] * apparent * loading
        return np.asarray(loss)

    def store_loss(self, drain: np.ndarray, index: np.ndarray | slice = _ALL) -> np.ndarray:
        """Each converter's equal share of its store's loss, (1/η_d − 1) d while it gives d, or (η_c − 1) d if d < 0.

        `drain` is what the converters `index` take from their DC side, and d is its sum over a link.
        """
        if not len(self.lossy_stores):
            return np.zeros(drain.shape)
        link = self.link[index]
        sums = np.zeros((len(self), *drain.shape[:-1]))
        np.add.at(sums, link, drain.T)
        d = sums[link].T / np.bincount(link)[link]
        charge_efficiency, discharge_efficiency = self.efficiency[index].T
        return np.asarray(d * (np.where(d > 0, 1 / discharge_efficiency, charge_efficiency) - 1))

    @cached_property
    def to_lossy_stores(self) -> np.ndarray:
        """The matrix that sums powers over the link of each lossy store, as a share of that link's rating."""
        on_link = self.link == self.lossy_stores[:, None]
        return np.asarray(on_link / (on_link @ self.rating)[:, None])

    def labels(self, index: np.ndarray) -> Callable[[int], tuple[str, str]]:
        """From a position in `index` to a device's name and phase."""
        return lambda number: (self.rows[index[number]].device, self.rows[index[number]].phase)

    def whole_links(self, chosen: np.ndarray) -> np.ndarray:
        """A mask (..., device phases), widened to every device phase that shares a DC link with a chosen one."""
        by_link = np.zeros(chosen.T.shape, bool)
        np.logical_or.at(by_link, self.link, chosen.T)
        return by_link[self.link].T

    def _standby_draw(self) -> np.ndarray:
        """The power x that a converter draws to cover its own loss: the lesser root of x = a S + A x + B x² / S."""
        a, A, B = self.idle_loss, self.loss, self.quadratic_loss
        S = self.rating * self.least_size[:, 0]
        return np.asarray(2 * a * S / (1 - A + np.sqrt((1 - A) ** 2 - 4 * a * B)))

    def idle(self, output: np.ndarray) -> np.ndarray:
        """The dispatch with nothing controlled, when each generator gives `output`, a fraction of its full output.

        An inverter on a watt-var curve keeps its active power, and absorbs no more than its rating then leaves. A
        converter with an idle loss draws that from the network, at its least size.
        """
        idle = self.power * output - self._standby_draw() + 0j
        curved = self.of("watt-var")
        room = np.sqrt(np.maximum(self.rating[curved] ** 2 - idle.real[..., curved] ** 2, 0.0))
        idle[..., curved] += 1j * np.maximum(watt_var(output[..., curved], self.curve[curved]), -room)
        return np.asarray(idle)


def watt_var(output: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Singh et al.'s (9): the reactive injection at `output`, a fraction of full output. With no curve it is 0."""
    start, stop, most = curve.T
    return np.nan_to_num(-most * np.clip((output - start) / (stop - start), 0.0, 1.0))
