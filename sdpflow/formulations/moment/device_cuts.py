"""What ties a dispatched device's current to its power.

A device phase injects s = −u conj(i), and t stands for |s|. A new variable M stands for |s|² = E |i|². Then
W = M − 2 Re(s conj s*) + |s*|² stands for |s − s*|², where stars mark the anchor. Powers and currents are here shares
of the rating.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.devices import Devices
from sdpflow.formulations.moment.cuts import PricedRows, Prices, add_cut
from sdpflow.formulations.moment.ports import PortMoments
from sdpflow.formulations.moment.region import Region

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


def _root_of_product(program: Program, first: Affine, second: Affine, t: Affine) -> np.ndarray:
    """t² ≤ first · second, as a second-order cone. Returns its variables, (count, 3)."""
    index = program.declare("soc", len(t), 3)
    mean, half_difference, root = map(Affine.variables, index.T)
    program.equal(mean + half_difference - first)
    program.equal(mean - half_difference - second)
    program.equal(root - t)
    return index


def _slope(rise: np.ndarray, run: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(rise, run, out=np.zeros_like(rise), where=run != 0))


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
        boxes = region.p, region.q
        self._t_low = np.hypot(*(np.clip(0.0, *ends.T) for ends in boxes))
        self._t_high = np.minimum(np.hypot(*(np.abs(ends).max(axis=1) for ends in boxes)), 1.0)

        program.equal(ports.power * (1 / ranges.rating) + self.s)
        self._square = program.declare("soc", len(self.t), 3, trace=1.0)
        self.M = self._squared_power()
        self._power_rows = self._add_power_ceilings()
        self._modulus_rows = self._add_modulus_ceilings()
        self._current_rows = self._add_current_ceilings()
        self._anchored_rows = self._add_anchored_cuts()
        self._ceiling = self._add_loss_ceiling()

    def squared_distance(self, centre: np.ndarray) -> Affine:
        """What stands for |s − centre|²."""
        return self.M - (self.s * (2 * centre.conj())).real + np.abs(centre) ** 2

    def _squared_power(self) -> Affine:
        """M ≥ t²."""
        mean, half_difference, root = map(Affine.variables, self._square.T)
        self._program.equal(mean - half_difference - 1.0)
        self._program.equal(root - self.t)
        return mean + half_difference

    def _add_power_ceilings(self) -> list[PricedRows]:
        """M = t² = p² + q², and each square lies under its chord."""

        def chord(value: Affine, low: np.ndarray, high: np.ndarray) -> Affine:
            return value * (low + high) - low * high

        box = chord(self.p, *self._region.p.T) + chord(self.q, *self._region.q.T)
        return [
            add_cut(self._program, self.M - chord(self.t, self._t_low, self._t_high)),
            add_cut(self._program, self.M - box),
        ]

    def _add_modulus_ceilings(self) -> list[PricedRows]:
        """t = |s| is convex, so it lies under the two planes through the upper triangles on its box's corners."""
        p, q = self._region.p, self._region.q
        corners = np.hypot(p[:, :, None], q[:, None, :])
        twisted = corners[:, 0, 0] + corners[:, 1, 1] > corners[:, 0, 1] + corners[:, 1, 0]
        each = np.arange(len(p))
        rows = []
        for i in (0, 1):  # each plane passes through the corner (i, j) and its two neighbours
            j = np.where(twisted, 1 - i, i)
            corner = corners[each, i, j]
            by_p = _slope(corners[each, 1 - i, j] - corner, p[:, 1 - i] - p[:, i])
            by_q = _slope(corners[each, i, 1 - j] - corner, q[each, 1 - j] - q[each, j])
            plane = (self.p - p[:, i]) * by_p + (self.q - q[each, j]) * by_q + corner
            rows.append(add_cut(self._program, self.t - plane, where=corners.min(axis=(1, 2)) < 1))
        return rows

    def _add_current_ceilings(self) -> list[PricedRows]:
        """|i|² = M / E lies under its concave envelope, the two planes M / Eₖ + Mₖ (chord of 1/E − 1/Eₖ)."""
        E_low = self._ranges.m_low**2
        E_high = self._ranges.m_high**2
        chord = (E_low + E_high - self._ports.E) * (1 / (E_low * E_high))
        return [
            add_cut(self._program, self.l - self.M * (1 / E) - (chord - 1 / E) * t**2)
            for E, t in ((E_low, self._t_low), (E_high, self._t_high))
        ]

    def _add_anchored_cuts(self) -> list[PricedRows]:
        """s − s* = −u conj(i − y* u) + s* (E − E*) / E*, so

        W ≥ (1 − θ) E_min |i − y* u|² − (1/θ − 1) |s*|² ((m_max + m*) / E*)² D.
        """
        ranges = self._ranges
        W = self.squared_distance(ranges.s_star)
        current = self._ports.drift * (ranges.m_low / ranges.rating) ** 2
        voltage = self._ports.D * (np.abs(ranges.s_star) * (ranges.m_high + ranges.m_star) / ranges.m_star**2) ** 2
        return [add_cut(self._program, current * (1 - theta) - voltage * (1 / theta - 1) - W) for theta in _SPLITS]

    def _add_loss_ceiling(self) -> np.ndarray:
        """t² ≤ E |i|²: a converter can burn power only by drawing the current to match."""
        lossy = np.flatnonzero(self._ranges.lossy)
        return _root_of_product(self._program, self._ports.E[lossy], self.l[lossy], self.t[lossy])

    def looseness(self, x: np.ndarray, prices: Prices) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of what the bound would gain if each phase's range of voltage, or of power, closed to a point.

        The solution x may have more current than its M allows, which a narrower voltage mends. It may also have
        M > |s|² and t > |s|, which narrower powers mend. Each excess is weighed by its price.
        """
        E = np.abs(self._ports.E.value(x))
        M = self.M.value(x)
        modulus = np.abs(self.s.value(x))
        current_price = prices(self._current_rows + self._anchored_rows)
        burning_price = prices(self._modulus_rows) + np.abs(prices.of_variables[self._square[:, 2]])
        burning_price[self._ranges.lossy] += np.abs(prices.of_variables[self._ceiling[:, 2]])
        spread = (current_price + prices(self._power_rows)) * np.abs(M - modulus**2)
        burning = burning_price * np.abs(self.t.value(x) - modulus)
        return current_price * np.maximum(self.l.value(x) - M / E, 0.0), spread + burning

    def write(self, x: np.ndarray) -> None:
        """Fill in this class's own variables, where x already holds the lift of a power flow."""
        t = self.t.value(x)
        x[self._square] = np.stack([(t**2 + 1) / 2, (t**2 - 1) / 2, t], axis=1)
        E = self._ports.E.value(x)
        l = self.l.value(x)
        x[self._ceiling] = np.stack([(E + l) / 2, (E - l) / 2, t], axis=1)[self._ranges.lossy]
