"""Inverters whose phases all follow one reading r of their voltages: the mean, the greatest or the least.

Each phase injects g(r), which is no law of its own port. So the port's law f takes the constant g(r*) for it, where
stars mark the anchor, and the port draws f(m) − Δ with Δ = g(r) − g(r*). Each of the unit's magnitudes m gets a
variable, and (r, Δ) lies in the convex hull of the curve's points (rₖ, Δₖ):

    r = Σ λₖ rₖ,    Δ = Σ λₖ Δₖ,    Σ λₖ = 1,    λ ≥ 0.

A power flow has weights only on the two points next to r. The cuts below hold for those.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.moment.cuts import ROOM, Lifted
from sdpflow.formulations.moment.laws import Laws
from sdpflow.study.curves import Curves

_NEAR = 1e-9
"""Voltages that differ by less than this, in per unit, are not divided by their difference."""
_BALANCE = (1e-3, 1e3)
"""The range of t in (a + b)² ≤ (1 + t) a² + (1 + 1/t) b², outside which a row would be badly scaled."""


@dataclass(frozen=True)
class SharedUnit:
    """One such inverter. Its phases have the same curve, which is level beyond its first and last corner."""

    loads: np.ndarray
    """The numbers of its ports among the free ports."""
    sign: int
    """1 if it reads the greatest voltage, −1 the least, and 0 the mean."""
    corners: np.ndarray
    powers: np.ndarray

    def read(self, m: np.ndarray) -> float:
        """The reading, from the magnitudes of all the loads' ports."""
        own = m[self.loads]
        return float(self.sign * (self.sign * own).max() if self.sign else own.mean())

    def power(self, r: np.ndarray | float) -> np.ndarray:
        """What each phase injects at a reading."""
        return np.asarray(np.interp(r, self.corners, self.powers))


def shared_units(curves: Curves | None, loads: np.ndarray) -> list[SharedUnit]:
    """The units among the curves that share a reading. `loads` are the rising numbers of the ports with a load."""
    if curves is None:
        return []
    readings = curves.readings
    units = []
    for unit in np.unique(readings.unit[curves.are_coupled]):
        phases = np.flatnonzero(readings.unit == unit)
        first = phases[0]
        bends = curves.gains[first] != 0
        corners, gains = curves.knots[first, bends], curves.gains[first, bends]
        powers = curves.base[first] + np.maximum(corners[:, None] - corners, 0.0) @ gains
        units.append(SharedUnit(np.searchsorted(loads, readings.port[phases]), readings.sign[first], corners, powers))
    return units


def injected(units: list[SharedUnit], m: np.ndarray) -> np.ndarray:
    """What the units inject into each load's port, at the magnitudes of those ports."""
    power = np.zeros(len(m), complex)
    for unit in units:
        power[unit.loads] += unit.power(unit.read(m))
    return power


def with_units_at(laws: Laws, units: list[SharedUnit], m: np.ndarray) -> Laws:
    """The laws, with each unit's injection held at what it is at the magnitudes m."""
    return replace(laws, coefficients=laws.coefficients - injected(units, m)[:, None] * (laws.exponents == 0))


@dataclass(frozen=True)
class AnchoredUnit:
    """A unit over the ranges low ≤ m ≤ high of all the loads' ports, seen from the anchor m* within them."""

    unit: SharedUnit
    low: np.ndarray
    high: np.ndarray
    anchor: np.ndarray
    ends: np.ndarray
    """The least and the greatest reading that the region allows, whatever the magnitudes."""

    @cached_property
    def r_star(self) -> float:
        return self.unit.read(self.anchor)

    @cached_property
    def points(self) -> np.ndarray:
        """The rₖ: the ends of the reading's range, and the corners between them."""
        least, most = np.clip([self.unit.read(self.low), self.unit.read(self.high)], *self.ends)
        corners = self.unit.corners
        return np.concatenate([[least], corners[(least < corners) & (corners < most)], [most]])

    def change(self, r: np.ndarray | float) -> np.ndarray:
        """Δ at a reading."""
        return np.asarray(self.unit.power(r) - self.unit.power(self.r_star))

    @cached_property
    def swing(self) -> float:
        """The greatest |Δ|."""
        return float(np.abs(self.change(self.points)).max())

    @cached_property
    def steepness(self) -> float:
        """The greatest |Δ| / |r − r*|. On each piece it is convex in 1 / (r − r*), and so is greatest at an end."""
        return float((np.abs(self.change(self.points)) / np.maximum(np.abs(self.points - self.r_star), _NEAR)).max())


class LiftedUnit:
    """One unit's variables and cuts. It gives `r`, `change` for Δ, and `squared` for |Δ|²."""

    def __init__(self, program: Program, anchored: AnchoredUnit, lifted: Lifted) -> None:
        self.anchored = anchored
        self._program = program
        own = anchored.unit.loads
        self._low, self._high, self._m_star = anchored.low[own], anchored.high[own], anchored.anchor[own]
        self._E = lifted["E"][own]
        self._place = program.unit_interval(len(own))
        self._weights = Affine.variables(program.declare("nonneg", len(anchored.points))[:, 0])
        self._share = program.unit_interval(1)
        program.equal(self._weights.sum() - 1.0)

        self.r = (self._weights * anchored.points).sum()
        m = self._place * (self._high - self._low) + self._low
        distances = self._add_magnitudes(m, lifted["D"][own])
        distance = self._add_reading(m, distances)
        self._add_corners(distance)
        changes = anchored.change(anchored.points)
        self.change = (self._weights * changes).sum()
        self.squared = self._share * anchored.swing**2
        scale = 1 / np.abs(anchored.unit.powers).max() ** 2  # the swing may be no more than round-off
        self._at_most_zero((self.squared - (self._weights * np.abs(changes) ** 2).sum()) * scale)
        self._at_most_zero((self.squared - distance * anchored.steepness**2) * scale)

    def _at_most_zero(self, rows: Affine) -> None:
        self._program.between(rows, upper=ROOM)

    def _add_magnitudes(self, m: Affine, D: Affine) -> Affine:
        """Hold E = m² between its chord and three tangents. Returns (m − m*)², which is at most D."""
        E = self._E
        self._at_most_zero(E - m * (self._low + self._high) + self._low * self._high)
        for at in (self._low, self._m_star, self._high):
            self._at_most_zero(m * (2 * at) - at**2 - E)
        distances = E - m * (2 * self._m_star) + self._m_star**2
        self._at_most_zero(distances - D)
        return distances

    def _add_reading(self, m: Affine, distances: Affine) -> Affine:
        """Tie r to the magnitudes. Returns a bound on (r − r*)², from the `distances` (m − m*)².

        The greatest is at least each m. It passes that of the phase which leads at the anchor only by what another
        gains on it, x − γ, where γ is the lead; and x − γ ≤ x² / 4γ. The least is the mirror image.
        """
        count = len(m)
        r = self.r
        sign = self.anchored.unit.sign
        if not sign:
            self._program.equal(r - m.sum() * (1 / count))
            return distances.sum() * (1 / count)
        self._at_most_zero((m - r[np.zeros(count, np.intp)]) * sign)
        leader = np.argmax(sign * self._m_star, keepdims=True)
        others = np.delete(np.arange(count), leader)
        lead = sign * (self._m_star[leader] - self._m_star[others])
        if lead.min() > _NEAR:
            gained = (distances[others] + distances[np.repeat(leader, count - 1)]) * (1 / (2 * lead))
            self._at_most_zero(((r - m[leader]) * sign - gained.sum()) * lead.min())
        worst = self._low if sign > 0 else self._high  # r passes this reading by no more than the m pass their own
        self._at_most_zero((r - sign * (sign * worst).max() - (m - worst).sum()) * sign)
        return distances.sum()

    def _add_corners(self, distance: Affine) -> None:
        """A reading that is x past a corner at the distance a from r* has (r − r*)² = (a + x)² ≥ 4 a x."""
        points = self.anchored.points
        corners = points[1:-1, None]
        if len(corners):
            past = 4 * np.maximum((corners - self.anchored.r_star) * (points - corners), 0.0)
            self._at_most_zero(self._weights.mapped(past) - distance[np.zeros(len(corners), np.intp)])

    def write(self, m: np.ndarray, x: np.ndarray) -> None:
        """Put into the program's variables x their values at the magnitudes m of all the loads' ports."""
        anchored = self.anchored
        r = anchored.unit.read(m)
        place = (m[anchored.unit.loads] - self._low) / (self._high - self._low)
        share = np.minimum(np.abs(anchored.change(r)) ** 2 / (anchored.swing**2 or 1.0), 1.0)
        for variables, values in ((self._place, place), (self._share, share)):
            x[variables.cols] = values
            x[variables.cols + len(variables)] = 1 - values  # `unit_interval` declares the slacks next
        x[self._weights.cols] = [np.interp(r, anchored.points, row) for row in np.eye(len(anchored.points))]


class LiftedReadings:
    """All the units of one step. `lifted` is what the loads' own cuts then apply to.

    Those cuts see P + jQ + Δ, and a drift without that of Δ. With n units on a port,

        drift ≤ (1 + t) own drift + (1 + 1/t) n Σ |Δ|² / low².

    Any t > 0 will do. The best is the ratio of the two parts' slopes, of which `own_slope` is the first.
    """

    def __init__(self, program: Program, units: list[AnchoredUnit], lifted: Lifted, own_slope: np.ndarray) -> None:
        self.units = [LiftedUnit(program, unit, lifted) for unit in units]
        self.lifted = lifted
        self.r = Affine.stack([Affine.constant([]), *(unit.r for unit in self.units)])
        if not units:
            return
        count = len(own_slope)
        low = units[0].low
        loads = np.concatenate([each.unit.loads for each in units])
        owner = np.repeat(np.arange(len(units)), [len(each.unit.loads) for each in units])
        change = Affine.stack([unit.change for unit in self.units])[owner].scattered(loads, count)
        squared = Affine.stack([unit.squared for unit in self.units])[owner].scattered(loads, count)
        n = np.bincount(loads, minlength=count)
        slope = np.bincount(loads, np.array([each.steepness for each in units])[owner], count) / low
        t = np.clip(slope / np.maximum(own_slope, np.finfo(float).eps), *_BALANCE)
        self._gain = n / (t * low**2)
        drift = lifted["drift"] * np.where(n > 0, 1 / (1 + t), 1.0) - squared * self._gain
        self.lifted = {**lifted, "P": lifted["P"] + change.real, "Q": lifted["Q"] + change.imag, "drift": drift}

    def looseness(self, x: np.ndarray, prices: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Estimates of what the bound would gain from narrowing each load's magnitude, and each unit's reading.

        The reading answers for a solution that lies off the curve, and the magnitudes for one that misreads them.
        """
        m = np.sqrt(np.abs(self.lifted["E"].value(x)))
        by_magnitude = np.zeros(len(m))
        by_reading = np.zeros(len(self.units))
        for number, unit in enumerate(self.units):
            anchored = unit.anchored
            own = anchored.unit.loads
            on_curve = anchored.change(unit.r.value(x)[0])
            errors = np.array([unit.change.value(x)[0] - on_curve, on_curve - anchored.change(anchored.unit.read(m))])
            gains = prices["active"][own].sum() * np.abs(errors.real) + prices["reactive"][own].sum() * np.abs(
                errors.imag
            )
            gains += (prices["current"] * self._gain)[own].sum() * abs(unit.squared.value(x)[0] - abs(on_curve) ** 2)
            widths = (anchored.high - anchored.low)[own]
            by_reading[number] = gains[0]
            by_magnitude[own] += gains[1] * widths / widths.max()
        return by_magnitude, by_reading
