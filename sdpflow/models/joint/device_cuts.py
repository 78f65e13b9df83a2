"""What ties a dispatched device's current to its power.

A device phase injects s = −u conj(i), and t stands for |s|. A new variable M stands for |s|² = E |i|². Then
W = M − 2 Re(s conj s*) + |s*|² stands for |s − s*|², where stars mark the anchor. Powers and currents are here shares
of the rating.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.models.devices import Devices
from sdpflow.models.joint.load_cuts import ROOM
from sdpflow.models.joint.ports import PortMoments
from sdpflow.models.joint.region import Region

_SPLITS = (0.02, 0.1, 0.4)
"""The θ in |a − b|² ≥ (1 − θ) |a|² − (1/θ − 1) |b|². The best one is |b| / |a|, so a few cover the likely ones."""


@dataclass(frozen=True)
class DeviceRanges:
    """One entry for each dispatched device phase."""

    rating: np.ndarray
    lossy: np.ndarray
    m_low: np.ndarray
    m_high: np.ndarray
    m_star: np.ndarray
    s_star: np.ndarray


def _root_of_product(program: Program, first: Affine, second: Affine | float, t: Affine) -> np.ndarray:
    """t² ≤ first · second, as a second-order cone. Returns its variables, (count, 3)."""
    index = program.declare("soc", len(t), 3)
    mean, half_difference, root = map(Affine.variables, index.T)
    program.equal(mean + half_difference - first)
    program.equal(mean - half_difference - second)
    program.equal(root - t)
    return index


class DeviceCuts:
    def __init__(
        self, program: Program, devices: Devices, ports: PortMoments, ranges: DeviceRanges, region: Region
    ) -> None:
        self._program = program
        self._ranges = ranges
        self._region = region
        self._ports = ports
        self.t, self.p, self.q = map(Affine.variables, devices.variables.T)
        self.s = self.p + 1j * self.q
        self.l = ports.l * ranges.rating**-2
        program.equal(ports.power * (1 / ranges.rating) + self.s)
        self._add_squared_power()
        self._add_current_ceilings()
        self._add_anchored_cuts()
        self._add_loss_ceiling()
        self._add_sectors()

    def squared_distance(self, centre: np.ndarray) -> Affine:
        """What stands for |s − centre|²."""
        return self.M - (self.s * (2 * centre.conj())).real + np.abs(centre) ** 2

    def _add_squared_power(self) -> None:
        """t² ≤ M ≤ t, and M = p² + q² lies under the chords of both squares over their ranges."""
        program = self._program
        self._square = program.declare("soc", len(self.t), 3, trace=1.0)
        mean, half_difference, root = map(Affine.variables, self._square.T)
        program.equal(mean - half_difference - 1.0)
        program.equal(root - self.t)
        self.M = mean + half_difference
        program.between(self.M - self.t, upper=ROOM)
        chords = [
            power * ends.sum(axis=1) - ends.prod(axis=1)
            for power, ends in ((self.p, self._region.p), (self.q, self._region.q))
        ]
        program.between(self.M - chords[0] - chords[1], upper=ROOM)

    def _add_current_ceilings(self) -> None:
        """|i|² = M / E lies under its concave envelope, the two planes M / Eₖ + Mₖ (chord of 1/E − 1/Eₖ)."""
        E_low = self._ranges.m_low**2
        E_high = self._ranges.m_high**2
        boxes = self._region.p, self._region.q
        M_low = sum(np.clip(0.0, ends[:, 0], ends[:, 1]) ** 2 for ends in boxes)
        M_high = np.minimum(sum((ends**2).max(axis=1) for ends in boxes), 1.0)
        chord = (E_low + E_high - self._ports.E) * (1 / (E_low * E_high))
        for E, M in ((E_low, M_low), (E_high, M_high)):
            self._program.between(self.l - self.M * (1 / E) - (chord - 1 / E) * M, upper=ROOM)

    def _add_anchored_cuts(self) -> None:
        """s − s* = −u conj(i − y* u) + s* (E − E*) / E*, so

        W ≥ (1 − θ) E_min |i − y* u|² − (1/θ − 1) |s*|² ((m_max + m*) / E*)² D.
        """
        ranges = self._ranges
        W = self.squared_distance(ranges.s_star)
        current_term = self._ports.drift * (ranges.m_low / ranges.rating) ** 2
        voltage_term = self._ports.D * (np.abs(ranges.s_star) * (ranges.m_high + ranges.m_star) / ranges.m_star**2) ** 2
        for theta in _SPLITS:
            self._program.between(current_term * (1 - theta) - voltage_term * (1 / theta - 1) - W, upper=ROOM)

    def _add_loss_ceiling(self) -> None:
        """t² ≤ E |i|²: a converter can burn power only by drawing the current to match."""
        self._lossy = np.flatnonzero(self._ranges.lossy)
        lossy = self._lossy
        self._ceiling = _root_of_product(self._program, self._ports.E[lossy], self.l[lossy], self.t[lossy])

    def _add_sectors(self) -> None:
        """In a sector of width Δ ≤ π about θ: s lies between its edges, and t cos(Δ/2) ≤ Re(s e^(−jθ))."""
        width = np.diff(self._region.direction, axis=1)[:, 0]
        narrow = np.flatnonzero(width <= np.pi * (1 + 1e-12))
        start, stop = self._region.direction[narrow].T
        s = self.s[narrow]
        self._program.between((s * np.exp(-1j * start)).imag, lower=-ROOM)
        self._program.between((s * np.exp(-1j * stop)).imag, upper=ROOM)
        along = (s * np.exp(-0.5j * (start + stop))).real
        self._program.between(self.t[narrow] * np.cos(width[narrow] / 2) - along, upper=ROOM)

    def write(self, x: np.ndarray) -> None:
        """Fill in this class's own variables, where x already holds the lift of a power flow."""
        t = self.t.value(x)
        x[self._square] = np.stack([(t**2 + 1) / 2, (t**2 - 1) / 2, t], axis=1)
        E = self._ports.E.value(x)
        l = self.l.value(x)
        x[self._ceiling] = np.stack([(E + l) / 2, (E - l) / 2, t], axis=1)[self._lossy]
