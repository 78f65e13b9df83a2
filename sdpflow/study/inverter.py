"""An inverter's volt-var and volt-watt rule, and that rule as a piecewise-linear law of its voltage."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sdpflow.network.controllers import Curve, InverterControl
from sdpflow.network.feeder import Generator

CHORD_ERROR = 1e-4
"""Where the rule follows an arc, its chords stray from it by at most this share of the inverter's rating."""
_SHORTEST_CHORD = 1e-9
"""No piece is shorter than this, in per unit, since its slope would be round-off."""
_KEPT_LAWS = 4096
"""The phases of a unit, and all the steps of a night, share one law. So many are remembered."""


def _on(curve: Curve, v: np.ndarray) -> np.ndarray:
    voltages, values = np.transpose(curve)
    return np.asarray(np.interp(v, voltages, values))


def _with_crossings(knots: np.ndarray, values: np.ndarray, levels: list[float]) -> np.ndarray:
    """The knots, and the points between them at which the broken line through the values passes each level."""
    above = values - np.array(levels)[:, None]
    level, piece = np.nonzero(above[:, :-1] * above[:, 1:] < 0)
    share = above[level, piece] / (above[level, piece] - above[level, piece + 1])
    found = np.union1d(knots, knots[piece] + share * np.diff(knots)[piece])
    return found[np.diff(found, prepend=-np.inf) > _SHORTEST_CHORD]


@dataclass(frozen=True)
class Inverter:
    """One phase of an inverter. As in OpenDSS, at the voltage v it injects

        p = min(available, volt_watt(v)),    q = volt_var(v) × base,

    with q within its limits, and then p or q cut back to the rating.
    """

    control: InverterControl
    rated_voltage: float
    """The voltage that is 1 on the curves."""
    kw: float
    """The power that one of the whole unit's kW is on this phase. The fields below are in that measure."""
    rating: float
    q_min: float
    q_max: float
    q_above_p: float = -np.inf
    """It gives reactive power only while the available active power is above this."""

    @classmethod
    def of(cls, unit: Generator, control: InverterControl, rated_voltage: float = 1.0, kw: float = 1.0) -> "Inverter":
        """The inverter of one of the feeder's units."""
        kva = unit.kva or abs(complex(unit.kw, unit.kvar))
        q_min = -kva if unit.kvar_min is None else unit.kvar_min
        q_max = kva if unit.kvar_max is None else unit.kvar_max
        q_above_p = -np.inf if unit.kvar_above_kw is None else unit.kvar_above_kw * kw
        return cls(control, rated_voltage, kw, kva * kw, q_min * kw, q_max * kw, q_above_p)

    def _room(self, taken: np.ndarray | float) -> np.ndarray:
        """Return what the rating leaves of one kind of power beside so much of the other."""
        return np.asarray(np.sqrt(np.maximum(self.rating**2 - np.square(taken), 0.0)))

    def _ceiling(self, v: np.ndarray, available: float) -> np.ndarray:
        """The most active power that the volt-watt curve allows."""
        control = self.control
        if control.volt_watt is None or available <= 0:
            return np.full(v.shape, available)
        return _on(control.volt_watt, v) * (available if control.kw_base == "available" else self.kw)

    def _asked(self, v: np.ndarray, p: np.ndarray, own: complex) -> np.ndarray:
        """The reactive power that is asked for, before its limits."""
        control = self.control
        if abs(own.real) <= self.q_above_p:
            return np.zeros(v.shape)
        if control.volt_var is None:
            return np.full(v.shape, own.imag) if control.kvar_per_kw is None else control.kvar_per_kw * p
        share = np.clip(_on(control.volt_var, v), -1.0, 1.0)
        if control.kvar_base == "available":
            return np.asarray(share * self._room(p))
        absorbed, injected = (
            np.multiply(control.kvar_bases, self.kw) if control.kvar_bases else (-self.q_min, self.q_max)
        )
        return np.asarray(share * np.where(share > 0, injected, absorbed))

    def _most_active(self, available: float) -> float:
        """The active power where no curve cuts it."""
        cap = self.rating if self.control.kw_max is None else min(self.control.kw_max * self.kw, self.rating)
        return max(min(available, cap), -self.rating)

    def _active(self, v: np.ndarray, available: float) -> np.ndarray:
        most = self._most_active(available)
        return np.clip(self._ceiling(v, available), min(most, 0.0), most)

    def power(self, v: np.ndarray, own: complex) -> np.ndarray:
        """Return p + jq at voltages in per unit of the rated one. `own` is what the unit would inject with no
        curves."""
        p = self._active(v, own.real)
        q = np.clip(self._asked(v, p, own), self.q_min, self.q_max)
        if self.control.watt_priority:
            return np.asarray(p + 1j * np.clip(q, -self._room(p), self._room(p)))
        return np.asarray(np.clip(p, -self._room(q), self._room(q)) + 1j * q)

    def _corners(self, own: complex) -> np.ndarray:
        """The curves' own points, and those at which a curve meets a limit."""
        control = self.control
        v = np.unique([x for x, _ in (*(control.volt_var or ()), *(control.volt_watt or ()))])
        if control.volt_var:
            v = _with_crossings(v, _on(control.volt_var, v), [-1.0, 0.0, 1.0])
        v = _with_crossings(v, self._ceiling(v, own.real), [0.0, self._most_active(own.real)])
        room = float(self._room(self._most_active(own.real)))
        return _with_crossings(v, self._asked(v, self._active(v, own.real), own), [self.q_min, self.q_max, -room, room])


@dataclass(frozen=True)
class BrokenLine:
    """A law that is straight between the points (voltages, powers), and level beyond the ends."""

    voltages: np.ndarray
    powers: np.ndarray
    is_exact: bool
    """Whether it is the inverter's rule itself, with no chord in place of an arc."""


def _without_straight_knots(v: np.ndarray, s: np.ndarray, rating: float) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.concatenate([[0.0], np.diff(s) / np.diff(v), [0.0]])
    bends = np.abs(np.diff(slopes)) > _SHORTEST_CHORD * rating
    bends[0] |= not bends.any()
    return v[bends], s[bends]


@lru_cache(maxsize=_KEPT_LAWS)
def broken_line(inverter: Inverter, own: complex) -> BrokenLine:
    """The inverter's power against the voltage of its port.

    The rule is piecewise linear except on the circle of the rating. There each chord is halved until it is near enough.
    """
    v = inverter._corners(own)
    shares = np.linspace(0.0, 1.0, 9)[1:-1, None]
    allowed = CHORD_ERROR * inverter.rating / 2  # half, since the error is only sampled
    is_exact = True
    while True:
        s = inverter.power(v, own)
        error = np.abs(inverter.power(v[:-1] + shares * np.diff(v), own) - s[:-1] - shares * np.diff(s)).max(axis=0)
        is_exact &= bool((error <= _SHORTEST_CHORD * inverter.rating).all())
        coarse = (error > allowed) & (np.diff(v) > 2 * _SHORTEST_CHORD)
        if not coarse.any():
            return BrokenLine(*_without_straight_knots(v * inverter.rated_voltage, s, inverter.rating), is_exact)
        v = np.union1d(v, (v[:-1] + v[1:])[coarse] / 2)
