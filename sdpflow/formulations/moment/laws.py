"""The loads' laws, and bounds on the constants of their cuts.

A port draws the power f(m) at voltage magnitude m. Every law is a sum of powers and, for inverters' curves, of hinges:

    f(m) = Σ cₑ mᵉ + Σ gₕ max(m − mₕ, 0).

A cut needs the extreme of a ratio over a range of m. No ratio is merely sampled. Each is written as a sum of terms that
are monotone between the points of a grid, so the values at those points enclose it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.network.sparse import rank_in_group
from sdpflow.study.demand import Demand, Step

_PIECES = 32
"""A range is cut into so many pieces. The enclosures are then within a few per cent of the true extremes."""
_NEAR = 1e-5
"""Nearer to the anchor than this, relatively, a divided difference would lose its digits, and takes its limit."""
_MARGIN = 1e-4
"""An enclosure is widened by this share of the size of its terms, which covers that limit, and rounding."""


@dataclass(frozen=True)
class Laws:
    """One row for each port. Constant impedances are left out, since they are part of the linear network."""

    coefficients: np.ndarray
    """(ports, exponents) complex: the cₑ."""
    exponents: np.ndarray
    corners: np.ndarray
    gains: np.ndarray
    """(ports, hinges): the mₕ, and the complex gₕ, which are 0 where a port has fewer hinges."""

    def __getitem__(self, ports: np.ndarray) -> "Laws":
        return Laws(self.coefficients[ports], self.exponents, self.corners[ports], self.gains[ports])

    @property
    def real(self) -> "Laws":
        return Laws(self.coefficients.real, self.exponents, self.corners, self.gains.real)

    @property
    def imag(self) -> "Laws":
        return Laws(self.coefficients.imag, self.exponents, self.corners, self.gains.imag)

    @property
    def constant(self) -> np.ndarray:
        """Whether each port's power is the same at every voltage."""
        return np.asarray(~self.coefficients[:, self.exponents != 0].any(axis=1) & ~self.gains.any(axis=1))

    def power(self, m: np.ndarray) -> np.ndarray:
        """f(m), for m of shape (..., ports)."""
        smooth = (self.coefficients * m[..., None] ** self.exponents).sum(axis=-1)
        return np.asarray(smooth + (self.gains * np.maximum(m[..., None] - self.corners, 0.0)).sum(axis=-1))

    def size(self, m: np.ndarray) -> np.ndarray:
        """Roughly the most that each port draws near m; 0 only if it draws nothing at any voltage."""
        past = np.maximum(self.corners[:, :, None] - self.corners[:, None, :], 0.0)
        swing = np.abs((past * self.gains[:, None, :]).sum(axis=-1)).max(
            axis=1, initial=0.0
        )  # the hinges at the corners
        return np.asarray((np.abs(self.coefficients) * m[:, None] ** self.exponents).sum(axis=1) + swing / 2)


def port_laws(demand: Demand, step: Step) -> Laws:
    """What each port draws, with the generators that nobody dispatches and without its constant impedance."""
    phases = demand.device_phases
    given = step.idle.copy()
    given[phases.dispatched] = 0
    coefficients = step.coefficients * (demand.exponents != 2)
    coefficients[:, demand.exponents == 0] -= (demand.to_ports @ given)[:, None]

    if (curves := step.curves) is None:
        return Laws(coefficients, demand.exponents, np.ones((len(demand.ports), 0)), np.zeros((len(demand.ports), 0)))

    # The hinges of all the curves on one port stand side by side. A port draws what its curves inject, negated.
    coefficients[:, demand.exponents == 0] -= curves.at_ports(curves.base)[:, None]
    by_port = np.argsort(curves.readings.port, kind="stable")
    row, hinge = np.nonzero(curves.gains[by_port])
    phase = by_port[row]
    port = curves.readings.port[phase]
    column = rank_in_group(port)
    corners = np.ones((len(demand.ports), column.max(initial=-1) + 1))
    gains = np.zeros(corners.shape, complex)
    corners[port, column] = curves.corners[phase, hinge]
    gains[port, column] = -curves.gains[phase, hinge]
    return Laws(coefficients, demand.exponents, corners, gains)


def _enclose(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds (pieces, ports) on a sum of real terms (points, ports, terms) that are monotone between the points."""
    margin = _MARGIN * np.abs(terms).sum(axis=-1).max(axis=0)
    least = np.minimum(terms[1:], terms[:-1]).sum(axis=-1)
    greatest = np.maximum(terms[1:], terms[:-1]).sum(axis=-1)
    return least - margin, greatest + margin


@dataclass(frozen=True)
class AnchoredLaws:
    """Laws over the ranges low ≤ m ≤ high, seen from an anchor m* within them. E stands for m²."""

    laws: Laws
    low: np.ndarray
    high: np.ndarray
    anchor: np.ndarray

    @cached_property
    def grid(self) -> np.ndarray:
        """(points, ports), rising. A hinge's terms turn at its corner, and at twice its distance from the anchor."""
        even = np.linspace(self.low, self.high, _PIECES + 1)
        corners = self.laws.corners.T
        turns = np.clip(np.vstack([corners, 2 * corners - self.anchor]), self.low, self.high)
        return np.asarray(np.sort(np.vstack([even, turns]), axis=0))

    @cached_property
    def _beyond(self) -> np.ndarray:
        """(ports, hinges): whether the anchor is past each corner. At a corner, the side that the range is on."""
        corners = self.laws.corners
        return np.asarray((self.anchor[:, None] > corners) | (self.low[:, None] >= corners))

    @cached_property
    def slope(self) -> np.ndarray:
        """df/dE at the anchor."""
        laws = self.laws
        smooth = (laws.coefficients * laws.exponents * self.anchor[:, None] ** (laws.exponents - 1)).sum(axis=1)
        return np.asarray((smooth + (laws.gains * self._beyond).sum(axis=1)) / (2 * self.anchor))

    def _power_differences(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and second divided differences of mᵉ at (m, m*) and (m, m*, m*): (points, ports, exponents).

        They are monotone in m, because no derivative of a power changes its sign.
        """
        e = self.laws.exponents
        anchor = self.anchor[:, None]
        step = (self.grid / self.anchor - 1)[..., None]
        near = np.abs(step) < _NEAR
        step = np.where(near, 1.0, step)
        first = np.expm1(e * np.log1p(step)) / step
        second = (first - e) / step
        return np.where(near, e, first) * anchor ** (e - 1), np.where(near, e * (e - 1) / 2, second) * anchor ** (e - 2)

    def _hinge_differences(self) -> tuple[np.ndarray, np.ndarray]:
        """The same of the hinges, (points, ports, hinges). The first is monotone, because a hinge is convex."""
        m = self.grid[..., None]
        corners = self.laws.corners
        overshoot = np.maximum(np.where(self._beyond, corners - m, m - corners), 0.0)
        distance = np.where(overshoot > 0, m - self.anchor[:, None], 1.0)
        return self._beyond + overshoot / distance, overshoot / distance**2

    @cached_property
    def on_corner(self) -> np.ndarray:
        """Whether the anchor sits on a corner inside the range, where `curvature` has no bound on one side."""
        corners = self.laws.corners
        inside = (self.low[:, None] < corners) & (corners < self.high[:, None]) & (self.laws.gains != 0)
        return np.asarray((inside & (np.abs(corners - self.anchor[:, None]) < _NEAR)).any(axis=1))

    def curvature(self) -> tuple[np.ndarray, np.ndarray]:
        """K₋ ≤ 0 ≤ K₊ with K₋ (m − m*)² ≤ f(m) − f(m*) − slope · (E − E*) ≤ K₊ (m − m*)², for real laws."""
        smooth = self.laws.coefficients * self._power_differences()[1]
        hinged = self.laws.gains * self._hinge_differences()[1]
        tangent = np.broadcast_to(-self.slope, self.grid.shape)[..., None]
        least, greatest = _enclose(np.concatenate([smooth, hinged, tangent], axis=-1))
        return np.minimum(least.min(axis=0), 0.0), np.maximum(greatest.max(axis=0), 0.0)

    @cached_property
    def current_slopes(self) -> np.ndarray:
        """(pieces, ports): bounds on |i − y* u| / |m − m*|, where y* = conj f(m*) / E*.

        The current is i = conj f(m) / conj u, so |i − y* u| = |h(m)| / m with h(m) = f(m) − f(m*) E / E*.
        """
        smooth = self.laws.coefficients * self._power_differences()[0]
        hinged = self.laws.gains * self._hinge_differences()[0]
        impedance = -self.laws.power(self.anchor) * (self.grid + self.anchor) / self.anchor**2
        terms = np.concatenate([smooth, hinged, impedance[..., None]], axis=-1)
        active, reactive = (np.abs(_enclose(part)).max(axis=0) for part in (terms.real, terms.imag))
        return np.asarray(np.hypot(active, reactive) / self.grid[:-1])

    def current_ceiling(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope and intercept of a line in E above |i − y* u|².

        On each piece that is at most a multiple of (m − m*)², which is convex in E and so lies under its chord.
        """
        ends = np.stack([self.grid[:-1], self.grid[1:]])
        ceilings = (self.current_slopes * (ends - self.anchor)) ** 2
        slope = (ceilings[1, -1] - ceilings[0, 0]) / (self.high**2 - self.low**2)
        return slope, (ceilings - slope * ends**2).max(axis=(0, 1))

    def band(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The slope and the two intercepts of lines in E that hold a real law between them.

        Between two points a distance h apart, a function strays from its chord by at most h² max|r″| / 8.
        """
        laws = self.laws
        values = laws.power(self.grid)
        slope = (values[-1] - values[0]) / (self.high**2 - self.low**2)
        intercepts = values - slope * self.grid**2
        e = laws.exponents
        steepest = np.maximum(self.low[:, None] ** (e - 2), self.high[:, None] ** (e - 2))
        bend = (np.abs(laws.coefficients * e * (e - 1)) * steepest).sum(axis=1) + 2 * np.abs(slope)
        stray = bend * ((self.high - self.low) / _PIECES) ** 2 / 8
        return slope, intercepts.min(axis=0) - stray, intercepts.max(axis=0) + stray
