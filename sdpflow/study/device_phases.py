"""A study's devices in per unit: one device phase for each phase of each converter."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields

import numpy as np

from sdpflow.study.inverter import Inverter

_NOT_DISPATCHED = ("fixed", "watt-var", "volt-var")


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
    """The converter loses this times |s|."""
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
    curve: tuple[float, float, float] = (np.nan, np.nan, 0.0)
    """A watt-var curve's two breakpoints, as fractions of full output, and the reactive power beyond them."""
    inverter: Inverter | None = None
    """The rule that a "volt-var" phase follows. It gives all of the phase's power, so `power` is then 0."""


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
    power: np.ndarray
    link: np.ndarray
    """The number of the first device phase on the same DC link; its own if it shares none."""
    balanced: np.ndarray
    first_phase: np.ndarray
    """The number of the first phase of the same balanced converter; its own if it is not balanced."""
    restated: np.ndarray
    energy: np.ndarray
    curve: np.ndarray

    def __init__(self, rows: list[DevicePhase]) -> None:
        self.rows = rows
        for column in fields(DevicePhase):
            if column.name not in ("day", "inverter"):
                setattr(self, column.name, np.array([getattr(row, column.name) for row in rows]))
        self.link = _first_alike([(row.device, row.link) if row.link else k for k, row in enumerate(rows)])
        self.first_phase = _first_alike([(row.device, row.bus) if row.balanced else k for k, row in enumerate(rows)])
        self.energy = self.energy.reshape(-1, 3)
        self.curve = self.curve.reshape(-1, 3)
        self.dispatched = np.flatnonzero([row.control not in _NOT_DISPATCHED and row.rating > 0 for row in rows])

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

    def labels(self, index: np.ndarray) -> Callable[[int], tuple[str, str]]:
        """From a position in `index` to a device's name and phase."""
        return lambda number: (self.rows[index[number]].device, self.rows[index[number]].phase)

    def whole_links(self, chosen: np.ndarray) -> np.ndarray:
        """A mask (..., device phases), widened to every device phase that shares a DC link with a chosen one."""
        by_link = np.zeros(chosen.T.shape, bool)
        np.logical_or.at(by_link, self.link, chosen.T)
        return by_link[self.link].T

    def idle(self, output: np.ndarray) -> np.ndarray:
        """The dispatch with nothing controlled, when each generator gives `output`, a fraction of its full output.

        An inverter on a watt-var curve keeps its active power, and absorbs no more than its rating then leaves.
        """
        idle = self.power * output + 0j
        curved = self.of("watt-var")
        room = np.sqrt(np.maximum(self.rating[curved] ** 2 - idle.real[..., curved] ** 2, 0.0))
        idle[..., curved] += 1j * np.maximum(watt_var(output[..., curved], self.curve[curved]), -room)
        return np.asarray(idle)


def watt_var(output: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Singh et al.'s (9): the reactive injection at `output`, a fraction of full output. With no curve it is 0."""
    start, stop, most = curve.T
    return np.nan_to_num(-most * np.clip((output - start) / (stop - start), 0.0, 1.0))
