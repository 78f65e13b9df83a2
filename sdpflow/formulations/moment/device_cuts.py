"""What ties a dispatched device's current to its power.

A device phase injects s = p + jq = −u conj(i), and t stands for |s|. A new variable M stands for |s|² = E |i|². Then
W = M − 2 Re(s conj s*) + |s*|² stands for |s − s*|², where stars mark the anchor. The device's own variables are
shares of its rating.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.devices import Devices
from sdpflow.formulations.moment.cuts import Cut, Form, Lifted, PlacedCuts, RootOfProduct, symbols

P, Q, E, L, D, DRIFT = symbols("P", "Q", "E", "l", "D", "drift")
p, q, t, M = symbols("p", "q", "t", "M")

_SPLITS = (0.02, 0.1, 0.4)
"""The θ in |a − b|² ≥ (1 − θ) |a|² − (1/θ − 1) |b|². The best one is |b| / |a|, so a few cover the likely ones."""


@dataclass(frozen=True)
class DeviceRanges:
    """What the cuts' constants are made from. Each array has one row for each dispatched device phase."""

    rating: np.ndarray
    lossy: np.ndarray
    m: np.ndarray
    p: np.ndarray
    q: np.ndarray
    """These three are ranges, (count, 2)."""
    m_star: np.ndarray
    s_star: np.ndarray

    @cached_property
    def t(self) -> np.ndarray:
        """The range of |s| that those of p and q allow."""
        return _moduli(self.p, self.q)


def _moduli(p_ends: np.ndarray, q_ends: np.ndarray) -> np.ndarray:
    least = np.hypot(*(np.clip(0.0, *ends.T) for ends in (p_ends, q_ends)))
    greatest = np.hypot(*(np.abs(ends).max(axis=1) for ends in (p_ends, q_ends)))
    return np.stack([least, np.minimum(greatest, 1.0)], axis=1)


def squared_distance(centre: np.ndarray) -> Form:
    """What stands for |s − centre|²."""
    return M - p * (2 * centre.real) - q * (2 * centre.imag) + np.abs(centre) ** 2


def _chord_of_square(value: Form, ends: np.ndarray) -> Form:
    """The line through value² at both ends of its range."""
    low, high = ends.T
    return value * (low + high) - low * high


def power_ceilings(p_ends: np.ndarray, q_ends: np.ndarray) -> list[Cut]:
    """M = t² = p² + q², and each square lies under its chord."""
    return [
        Cut("power", M - _chord_of_square(t, _moduli(p_ends, q_ends))),
        Cut("box", M - _chord_of_square(p, p_ends) - _chord_of_square(q, q_ends)),
    ]


def _slope(rise: np.ndarray, run: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(rise, run, out=np.zeros_like(rise), where=run != 0))


def _modulus_ceilings(ranges: DeviceRanges) -> list[Cut]:
    """t = |s| is convex, so it lies under the two planes through the upper triangles on its box's corners."""
    p_ends, q_ends = ranges.p, ranges.q
    corners = np.hypot(p_ends[:, :, None], q_ends[:, None, :])
    twisted = corners[:, 0, 0] + corners[:, 1, 1] > corners[:, 0, 1] + corners[:, 1, 0]
    each = np.arange(len(corners))
    cuts = []
    for i in (0, 1):  # each plane passes through the corner (i, j) and its two neighbours
        j = np.where(twisted, 1 - i, i)
        corner = corners[each, i, j]
        by_p = _slope(corners[each, 1 - i, j] - corner, p_ends[:, 1 - i] - p_ends[:, i])
        by_q = _slope(corners[each, i, 1 - j] - corner, q_ends[each, 1 - j] - q_ends[each, j])
        plane = (p - p_ends[:, i]) * by_p + (q - q_ends[each, j]) * by_q + corner
        cuts.append(Cut("modulus", t - plane, where=corners.min(axis=(1, 2)) < 1))
    return cuts


def _current_ceilings(ranges: DeviceRanges) -> list[Cut]:
    """|i|² = M / E lies under its concave envelope, the two planes M / Eₖ + Mₖ (chord of 1/E − 1/Eₖ)."""
    E_low, E_high = ranges.m.T**2
    chord = (E_low + E_high - E) * (1 / (E_low * E_high))
    return [
        Cut("current", L * ranges.rating**-2 - M * (1 / E_end) - (chord - 1 / E_end) * t_end**2)
        for E_end, t_end in zip((E_low, E_high), ranges.t.T, strict=True)
    ]


def _anchored_cuts(ranges: DeviceRanges) -> list[Cut]:
    """s − s* = −u conj(i − y* u) + s* (E − E*) / E*, so

    W ≥ (1 − θ) E_min |i − y* u|² − (1/θ − 1) |s*|² ((m_max + m*) / E*)² D.
    """
    m_low, m_high = ranges.m.T
    W = squared_distance(ranges.s_star)
    current = DRIFT * (m_low / ranges.rating) ** 2
    voltage = D * (np.abs(ranges.s_star) * (m_high + ranges.m_star) / ranges.m_star**2) ** 2
    return [Cut("current", current * (1 - theta) - voltage * (1 / theta - 1) - W) for theta in _SPLITS]


def device_cuts(ranges: DeviceRanges) -> list[Cut]:
    """All the devices' linear cuts. The first two say that the port draws −s."""
    return [
        Cut("injection", P * (1 / ranges.rating) + p, is_equation=True),
        Cut("injection", Q * (1 / ranges.rating) + q, is_equation=True),
        *power_ceilings(ranges.p, ranges.q),
        *_modulus_ceilings(ranges),
        *_current_ceilings(ranges),
        *_anchored_cuts(ranges),
    ]


def add_square(program: Program, modulus: Affine) -> tuple[Affine, np.ndarray]:
    """Declare M ≥ t², as the cone ((M + 1) / 2)² ≥ ((M − 1) / 2)² + t². Returns M, and the cones' variables."""
    index = program.declare("soc", len(modulus), 3, trace=1.0)
    mean, half_difference, root = map(Affine.variables, index.T)
    program.equal(mean - half_difference - 1.0)
    program.equal(root - modulus)
    return mean + half_difference, index


class LiftedDevices:
    """The dispatched device phases in a program: their cuts, the variable M, and the two cones that need it."""

    def __init__(self, program: Program, devices: Devices, ports: Lifted, ranges: DeviceRanges) -> None:
        self._ranges = ranges
        modulus, active, reactive = map(Affine.variables, devices.variables.T)
        square, self._square = add_square(program, modulus)
        self.lifted: Lifted = {**ports, "p": active, "q": reactive, "t": modulus, "M": square}
        self.cuts = PlacedCuts(program, device_cuts(ranges), self.lifted)

        # t² ≤ E |i|²: a converter can burn power only by drawing the current to match.
        lossy = np.flatnonzero(ranges.lossy)
        self._current_squared = ports["l"] * ranges.rating**-2
        self._ceiling = RootOfProduct(program, ports["E"][lossy], self._current_squared[lossy], modulus[lossy])

    def looseness(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of what the bound would gain if each phase's range of voltage, or of power, closed to a point.

        The solution may have more current than its M allows, which a narrower voltage mends. It may also have
        M > |s|² and t > |s|, which narrower powers mend. Each excess is weighed by its price.
        """
        at = {symbol: self.lifted[symbol].value(solution.x) for symbol in ("E", "M", "p", "q", "t")}
        modulus = np.hypot(at["p"], at["q"])
        prices = self.cuts.prices(solution)
        burning_price = prices["modulus"] + np.abs(solution.reduced_costs[self._square[:, 2]])
        burning_price[self._ranges.lossy] += np.abs(solution.reduced_costs[self._ceiling.index[:, 2]])
        spread = (prices["current"] + prices["power"] + prices["box"]) * np.abs(at["M"] - modulus**2)
        burning = burning_price * np.abs(at["t"] - modulus)
        extra_current = self._current_squared.value(solution.x) - at["M"] / np.abs(at["E"])
        return prices["current"] * np.maximum(extra_current, 0.0), spread + burning

    def ceiling_form(self, solution: Solution) -> Form:
        """What the cone t² ≤ E |i|² adds to the Lagrangian in E and |i|²."""
        mean, half_difference = np.zeros((2, len(self._square)))
        lossy = self._ranges.lossy
        mean[lossy], half_difference[lossy] = solution.reduced_costs[self._ceiling.index[:, :2]].T
        return (E * (mean + half_difference) + L * ((mean - half_difference) * self._ranges.rating**-2)) * -0.5

    def write(self, x: np.ndarray) -> None:
        """Fill in this class's own variables, where x already holds the lift of a power flow."""
        modulus = self.lifted["t"].value(x)
        x[self._square] = np.stack([(modulus**2 + 1) / 2, (modulus**2 - 1) / 2, modulus], axis=1)
        self._ceiling.write(x)
