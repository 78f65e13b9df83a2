"""Loads in the SDP, where only E = |u|² is linear.

Constant power and constant impedance are linear in E. Any other law (constant current, an exponent, a volt-var curve)
is either held in a band round its chord that contains it over the port's voltage range, which keeps the bound valid, or
replaced by its tangent.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.network.demand import Demand, Step

_SAMPLES = np.linspace(0.0, 1.0, 65)[:, None]
_MARGIN = 1e-3
"""Of a band's width: covers what a smooth law can do between samples."""


@dataclass(frozen=True)
class Ranges:
    """Port voltage magnitudes: where tangents touch, and what envelopes must cover."""

    at: np.ndarray
    low: np.ndarray
    high: np.ndarray


def split_impedance(demand: Demand, step: Step) -> tuple[np.ndarray, Step]:
    """The constant-impedance coefficient of each port, and the step without it."""
    quadratic = demand.exponents == 2
    return step.coefficients @ quadratic, Step(step.coefficients * ~quadratic, step.idle)


def _band(
    demand: Demand, ranges: Ranges, function: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Slope, least and greatest intercept of lines in E that hold a real function of |u| between them."""
    magnitudes = ranges.low + _SAMPLES * (ranges.high - ranges.low)
    for device_phase in demand.volt_var:
        corners = np.tile(ranges.low, (2, 1))
        port = demand.device_port[device_phase]
        corners[:, port] = np.clip(demand.device_phases.curve[device_phase, :2], ranges.low[port], ranges.high[port])
        magnitudes = np.vstack([corners, magnitudes])
    values, E = function(magnitudes), magnitudes**2
    first = len(magnitudes) - len(_SAMPLES)
    slope = (values[-1] - values[first]) / (E[-1] - E[first])
    intercepts = values - slope * E
    least, greatest = intercepts.min(axis=0), intercepts.max(axis=0)
    return slope, least - _MARGIN * (greatest - least), greatest + _MARGIN * (greatest - least)


def port_power(program: Program, demand: Demand, step: Step, E: Affine, ranges: Ranges, *, tangent: bool) -> Affine:
    """What each port draws by its law."""
    if not demand.curved_ports.any():
        return Affine.constant(step.coefficients[:, 0])
    if tangent:
        slope = demand.slope(step, ranges.at) / (2 * ranges.at)
        return (E - ranges.at**2) * slope + demand.law(step, ranges.at)
    power = Affine.constant(np.zeros(len(E), complex))
    for unit, part in ((1, lambda m: demand.law(step, m).real), (1j, lambda m: demand.law(step, m).imag)):
        slope, least, greatest = _band(demand, ranges, part)
        wide = np.flatnonzero(greatest - least > 1e-14)
        inside = (program.unit_interval(len(wide)) * (greatest - least)[wide]).scattered(wide, len(E))
        power = power + (E * slope + least + inside) * unit
    return power


def current_ceiling(demand: Demand, step: Step, E: Affine, ranges: Ranges) -> Affine:
    """A line in E above the squared current `|s|² / E` of each port, whatever its devices do."""
    device_phases = demand.device_phases
    fixed, reach = step.idle.copy(), np.zeros(len(device_phases))
    fixed[device_phases.dispatched], reach[device_phases.dispatched] = 0, device_phases.rating[device_phases.dispatched]
    fixed, reach = demand.to_ports @ fixed, demand.to_ports @ reach
    slope, _, greatest = _band(demand, ranges, lambda m: ((np.abs(demand.law(step, m) - fixed) + reach) / m) ** 2)
    return E * slope + greatest
