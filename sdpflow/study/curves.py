"""The laws of the inverters that follow their own voltage, as sums of hinges.

A device phase on a curve injects  s(r) = base + Σ gₕ max(r − rₕ, 0),  where r is the voltage that its unit reads. That
is the magnitude m of its own port, or else the mean, the greatest or the least of those of the unit's ports.

Most models hold laws of one port. So r is written as m + offset, and they take the offset of the power flow that they
are built on. The power flow itself finds the offsets anew at every iteration, and the moment relaxation needs none.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.network.sparse import assemble
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.inverter import broken_line


@dataclass(frozen=True, eq=False)
class Readings:
    """Which voltages the device phases on curves read. Each array has a row for each such phase."""

    port: np.ndarray
    port_count: int
    watched: np.ndarray
    """The ports of the phase's unit, repeated to fill the row."""
    sign: np.ndarray
    """1 for the greatest of their voltages, −1 for the least, and 0 for the mean."""
    unit: np.ndarray
    """The number of the first of the phases that share the reading."""

    @classmethod
    def of(cls, rows: Sequence[DevicePhase], port: np.ndarray, port_count: int) -> "Readings":
        """The phases that stand for one of the feeder's units share its reading. Any other reads its own port."""
        units: dict[str, list[int]] = {}
        for row, own in zip(rows, port.tolist(), strict=True):
            units.setdefault(row.element, []).append(own)
        ports = [units[row.element] if row.element else [own] for row, own in zip(rows, port, strict=True)]
        width = math.lcm(*map(len, ports))
        signs = [{"max": 1, "min": -1, "avg": 0}[row.inverter.control.reading] for row in rows if row.inverter]
        first: dict[str, int] = {}
        unit = [first.setdefault(row.element, k) if row.element else k for k, row in enumerate(rows)]
        watched = np.array([np.resize(each, width) for each in ports])
        return cls(port, port_count, watched, np.array(signs), np.array(unit))

    @property
    def are_shared(self) -> bool:
        """Whether some phase reads other ports than its own."""
        return self.watched.shape[1] > 1

    @cached_property
    def to_ports(self) -> sp.csr_array:
        """This sums the phases into their ports."""
        return assemble(self.port, np.arange(len(self.port)), 1.0, (self.port_count, len(self.port)))

    def weights(self, m: np.ndarray) -> np.ndarray:
        """The share of each watched port in the reading, at the port magnitudes m."""
        signed = self.sign[:, None] * m[..., self.watched]
        chosen = signed == signed.max(axis=-1, keepdims=True)
        return np.asarray(chosen / chosen.sum(axis=-1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Curves:
    """The laws at one instant, or with leading axes at a batch of them. Below, m is (..., ports)."""

    readings: Readings
    base: np.ndarray
    """This is each phase's complex injection below the first corner."""
    knots: np.ndarray
    gains: np.ndarray
    """These (phases, hinges) arrays hold the rₕ, and the complex gₕ, which are 0 where a phase has fewer hinges."""
    offset: np.ndarray
    """This is each phase's r − m."""

    @classmethod
    def of(cls, readings: Readings, rows: Sequence[DevicePhase], own: np.ndarray) -> "Curves":
        """The laws when the units, without their curves, would inject `own`, (..., phases)."""
        inverters = [row.inverter for row in rows]
        lines = {index: broken_line(inverters[index[-1]], complex(own[index])) for index in np.ndindex(own.shape)}
        base = np.zeros(own.shape, complex)
        knots = np.ones((*own.shape, max((len(line.voltages) for line in lines.values()), default=0)))
        gains = np.zeros(knots.shape, complex)
        for index, line in lines.items():
            count = len(line.voltages)
            base[index] = line.powers[0]
            knots[index][:count] = line.voltages
            gains[index][:count] = np.diff(np.diff(line.powers) / np.diff(line.voltages), prepend=0.0, append=0.0)
        return cls(readings, base, knots, gains, np.zeros(own.shape))

    def instant(self, index: tuple[int, ...]) -> "Curves":
        """Return one instant of a batch. Laws that have no leading axes hold at all of its instants."""
        own = index[: self.base.ndim - 1]
        return Curves(self.readings, self.base[own], self.knots[own], self.gains[own], np.zeros(self.base.shape[-1]))

    def scaled(self, factor: float | np.ndarray) -> "Curves":
        """The laws times one factor, or times one for each phase."""
        return replace(self, base=factor * self.base, gains=np.asarray(factor)[..., None] * self.gains)

    @property
    def are_coupled(self) -> np.ndarray:
        """Whether each phase's injection depends on other ports than its own."""
        unit = self.readings.unit
        return np.asarray((np.bincount(unit)[unit] > 1) & self.gains.any(axis=-1))

    def read_at(self, m: np.ndarray) -> "Curves":
        """The laws with the offsets that these port magnitudes give."""
        readings = self.readings
        read = (readings.weights(m) * m[..., readings.watched]).sum(axis=-1)
        return replace(self, offset=np.nan_to_num(read - m[..., readings.port], posinf=0.0, neginf=0.0))

    @property
    def corners(self) -> np.ndarray:
        """The hinges' corners in the magnitude of each phase's own port."""
        return np.asarray(self.knots - self.offset[..., None])

    def _beyond(self, m: np.ndarray) -> np.ndarray:
        return np.asarray(m[..., self.readings.port, None] - self.corners)

    def power(self, m: np.ndarray) -> np.ndarray:
        """Return what each phase injects."""
        return np.asarray(self.base + (self.gains * np.maximum(self._beyond(m), 0.0)).sum(axis=-1))

    def slope(self, m: np.ndarray) -> np.ndarray:
        """The derivative of each phase's injection by its reading."""
        return np.asarray((self.gains * (self._beyond(m) > 0)).sum(axis=-1))

    def piece(self, m: np.ndarray) -> np.ndarray:
        """The number of the straight piece that each phase is on."""
        return np.asarray(((self._beyond(m) > 0) & (self.gains != 0)).sum(axis=-1))

    @property
    def steepness(self) -> np.ndarray:
        """The largest slope of each phase's law, in size."""
        return np.asarray(np.abs(np.cumsum(self.gains, axis=-1)).max(axis=-1))

    def at_ports(self, values: np.ndarray) -> np.ndarray:
        """Sum the phases' values into their ports."""
        return np.asarray((self.readings.to_ports @ values.T).T)

    def coupling(self, m: np.ndarray) -> sp.csr_array:
        """Return the (ports, ports) derivative of the injections by the magnitudes, through the offsets alone."""
        readings = self.readings
        shares = np.column_stack([readings.weights(m), -np.ones(len(readings.port))])
        columns = np.column_stack([readings.watched, readings.port])
        rows = np.repeat(readings.port, columns.shape[1])
        return assemble(rows, columns.ravel(), (self.slope(m)[:, None] * shares).ravel(), (readings.port_count,) * 2)
