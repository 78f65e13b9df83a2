"""Loads in the SDP, where of a port's voltage u only E = |u|² is linear.

Constant power and constant impedance are linear in E. Any other law (constant current, an exponent, a volt-var curve)
is either held in an envelope, a band round its chord that contains it over the port's voltage range, which keeps the
bound valid, or replaced by its tangent.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.moment.laws import port_laws
from sdpflow.study.demand import Demand, Step

_SAMPLES = np.linspace(0.0, 1.0, 65)[:, None]
"""A law is evaluated at these shares of its range."""
_MARGIN = 1e-3
"""An envelope is widened by this share of its width, to cover what a smooth law can do between samples."""
_NO_WIDTH = 1e-14
"""An envelope narrower than this is a line, and needs no variable."""

PortFunction = Callable[[np.ndarray], np.ndarray]
"""A function from the ports' voltage magnitudes, (..., ports), to real values of the same shape."""


@dataclass(frozen=True)
class Ranges:
    """Each port's voltage magnitude `at` which tangents touch, and the range that envelopes must cover."""

    at: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True)
class Envelope:
    """The band  slope E + least ≤ f ≤ slope E + greatest  at each port."""

    slope: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


def _sampled_magnitudes(demand: Demand, step: Step, ranges: Ranges) -> np.ndarray:
    """The magnitudes at which to sample each port's law: its curves' corners, then its range from low to high."""
    corners = np.clip(port_laws(demand, step).corners.T, ranges.low, ranges.high)
    return np.vstack([corners, ranges.low + _SAMPLES * (ranges.high - ranges.low)])


def envelope(demand: Demand, step: Step, ranges: Ranges, function: PortFunction) -> Envelope:
    """The narrowest band, parallel to its chord in E, that holds a function of |u| over the ranges."""
    magnitudes = _sampled_magnitudes(demand, step, ranges)
    values = function(magnitudes)
    E = magnitudes**2
    low_end = -len(_SAMPLES)
    slope = (values[-1] - values[low_end]) / (E[-1] - E[low_end])
    intercepts = values - slope * E
    least = intercepts.min(axis=0)
    greatest = intercepts.max(axis=0)
    margin = _MARGIN * (greatest - least)
    return Envelope(slope, least - margin, greatest + margin)


class _Enveloped:
    """A law's active or reactive part, which the relaxation may put anywhere in its envelope.

    value = slope E + least + position × (greatest − least),    0 ≤ position ≤ 1
    """

    def __init__(self, program: Program, law: PortFunction, band: Envelope, E: Affine) -> None:
        self._law = law
        self._band = band
        width = band.greatest - band.least
        self._wide = np.flatnonzero(width > _NO_WIDTH)
        self._position = program.unit_interval(len(self._wide))
        above_least = (self._position * width[self._wide]).scattered(self._wide, len(E))
        self.value = E * band.slope + band.least + above_least

    def write(self, magnitudes: np.ndarray, x: np.ndarray) -> None:
        band = self._band
        above_least = self._law(magnitudes) - band.slope * magnitudes**2 - band.least
        x[self._position.cols] = above_least[self._wide] / (band.greatest - band.least)[self._wide]


@dataclass(frozen=True)
class PortLoads:
    power: Affine
    """What each port draws by its law."""
    enveloped: tuple[_Enveloped, ...] = ()

    def write(self, magnitudes: np.ndarray, x: np.ndarray) -> None:
        """Put into the program's variables x where the true laws lie in their envelopes, at these port voltages."""
        for part in self.enveloped:
            part.write(magnitudes, x)


def split_impedance(demand: Demand, step: Step) -> tuple[np.ndarray, Step]:
    """The constant-impedance coefficient of each port, and the step without it."""
    quadratic = demand.exponents == 2
    return step.coefficients @ quadratic, replace(step, coefficients=step.coefficients * ~quadratic)


def law_tangent(demand: Demand, step: Step, at: np.ndarray, E: Any) -> Any:
    """The laws' tangents in E, which is an array or an `Affine`, at the magnitudes `at`."""
    slope = demand.slope(step, at) / (2 * at)  # by E, from that by |u|
    return (E - at**2) * slope + demand.law(step, at)


def add_port_loads(
    program: Program, demand: Demand, step: Step, E: Affine, ranges: Ranges, *, tangent: bool
) -> PortLoads:
    """Add the loads of a step that has none of constant impedance. E is |u|² at each port."""
    if not demand.curved_ports.any():
        return PortLoads(Affine.constant(step.coefficients[:, 0]))
    if tangent:
        return PortLoads(law_tangent(demand, step, ranges.at, E))

    def active(magnitudes: np.ndarray) -> np.ndarray:
        return demand.law(step, magnitudes).real

    def reactive(magnitudes: np.ndarray) -> np.ndarray:
        return demand.law(step, magnitudes).imag

    p = _Enveloped(program, active, envelope(demand, step, ranges, active), E)
    q = _Enveloped(program, reactive, envelope(demand, step, ranges, reactive), E)
    return PortLoads(p.value + q.value * 1j, (p, q))


def current_ceiling(demand: Demand, step: Step, E: Affine, ranges: Ranges, *, tangent: bool) -> Affine:
    """A line in E above each port's squared current, whatever its devices do.

    |i| ≤ (|load − given generation| + ratings of the dispatched devices) / |u|

    The load must be the model's own. A tangent draws more than its law, so the law's ceiling would pin the voltage.
    """
    device_phases = demand.device_phases
    is_dispatched = np.isin(np.arange(len(device_phases)), device_phases.dispatched)
    given = demand.to_ports @ np.where(is_dispatched, 0, step.idle)
    reach = demand.to_ports @ np.where(is_dispatched, device_phases.rating, 0.0)

    def most_squared_current(magnitudes: np.ndarray) -> np.ndarray:
        load = law_tangent(demand, step, ranges.at, magnitudes**2) if tangent else demand.law(step, magnitudes)
        return np.asarray(((np.abs(load - given) + reach) / magnitudes) ** 2)

    band = envelope(demand, step, ranges, most_squared_current)
    return E * band.slope + band.greatest
