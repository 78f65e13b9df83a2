"""The operating points that a moment relaxation covers.

The *domain* is all that the proof assumes: each port's voltage lies within the study's limits where they apply to it,
and otherwise between 0.5 and 1.5 times its value with no load. Tightening and branching then take parts of it.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.formulations.devices.kinds import kinds
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.formulations.moment.network import Anchor, FoldedNetwork

LEAST_SHARE = 0.5
GREATEST_SHARE = 1.5
"""These are shares of the no-load voltage. No feeder is run outside these, and the cuts need some range on both
sides."""
_SLIVER = 1e-6
"""No range of voltage is narrower than this share of itself: the cuts divide by its width."""

RANGED = ("m", "p", "q", "r", "d")
"""These have ranges: a port's voltage magnitude, a dispatched device phase's active and reactive power, an inverter's
reading, and the DC power of a store with a loss. The powers are shares of their ratings."""


@dataclass(frozen=True)
class Region:
    """One step's ranges. Each is (count, 2), the least and the greatest value."""

    m: np.ndarray
    """There is one row for each of the problem's ports. p and q have one for each dispatched device phase."""
    p: np.ndarray
    q: np.ndarray
    r: np.ndarray
    """There is one row for each inverter whose phases share a reading."""
    d: np.ndarray
    """There is one row for each store with a loss."""

    @classmethod
    def covering(cls, m: np.ndarray, p: np.ndarray, q: np.ndarray, r: np.ndarray, d: np.ndarray) -> "Region":
        """The region of these ranges, with any range of voltage widened that is too narrow for the cuts."""
        return cls(np.stack([m[:, 0], np.maximum(m[:, 1], m[:, 0] * (1 + _SLIVER))], axis=1), p, q, r, d)

    def of(self, name: str) -> np.ndarray:
        return np.asarray(getattr(self, name))


@dataclass(frozen=True)
class Domain:
    region: Region
    assumed: np.ndarray
    """(ports, 2): whether each end of a voltage's range is an assumption, and not a limit."""
    widened: np.ndarray
    """(ports,): whether an assumed end was moved, so as to hold the anchor."""
    positions: np.ndarray
    """(free taps and capacitors, 2): the first and the last position of each."""


def _voltage_ranges(network: FoldedNetwork, flat: np.ndarray, anchor: Anchor) -> tuple[np.ndarray, ...]:
    demand = network.problem.demand
    no_load = np.abs(demand.across @ flat)
    at_anchor = np.abs(demand.across @ anchor.V)
    floor, ceiling = port_voltage_limits(network.problem)
    assumed = np.stack([floor == 0, np.isinf(ceiling)], axis=1)

    # An assumed end gives way to an anchor beyond it, and to a limit on the other side.
    lowest = np.minimum(at_anchor, ceiling)
    highest = np.maximum(at_anchor, floor)
    too_low = assumed[:, 0] & ((lowest <= LEAST_SHARE * no_load) | (no_load < _SLIVER))
    too_high = assumed[:, 1] & (highest >= GREATEST_SHARE * no_load)
    low = np.where(assumed[:, 0], LEAST_SHARE * np.where(too_low, lowest, no_load), floor)
    high = np.where(assumed[:, 1], GREATEST_SHARE * np.where(too_high, highest, no_load), ceiling)
    return np.stack([low, high], axis=1), assumed, too_low | too_high


def _power_ranges(network: FoldedNetwork) -> tuple[np.ndarray, np.ndarray]:
    """What each dispatched device phase's own limits leave of −1 ≤ p, q ≤ 1."""
    phases = network.problem.demand.device_phases
    active = phases.dispatched
    rating = phases.rating[active, None]
    allowed = np.stack([phases.p_min, phases.p_max], axis=1)
    for kind in kinds(phases):
        own = np.stack(kind.active_range(network.step.idle[kind.index]), axis=1)
        allowed[kind.index] = np.clip(allowed[kind.index], own[:, :1], own[:, 1:])
    p = np.clip(allowed[active] / rating, -1.0, 1.0)
    least_p = np.abs(np.clip(0.0, p[:, :1], p[:, 1:]))
    room = np.sqrt(1 - least_p**2)
    return p, np.clip(np.stack([phases.q_min, phases.q_max], axis=1)[active] / rating, -room, room)


def _store_ranges(network: FoldedNetwork, p: np.ndarray) -> np.ndarray:
    """What the ranges p allow of each lossy store's DC power, with its converters' loss between 0 and its most."""
    phases = network.problem.demand.device_phases
    active = phases.dispatched
    drain = p * phases.rating[active, None] + np.outer(phases.converter_loss(phases.rating)[active], [0.0, 1.0])
    return np.asarray(phases.to_lossy_stores[:, active] @ drain)


def domain(network: FoldedNetwork, flat: np.ndarray, anchor: Anchor, positions: np.ndarray) -> Domain:
    """`flat` holds the node voltages with no load."""
    m, assumed, widened = _voltage_ranges(network, flat, anchor)
    p, q = _power_ranges(network)
    ports = network.ports
    r = np.array([[unit.read(end) for end in m[ports.port[ports.loads]].T] for unit in ports.units]).reshape(-1, 2)
    return Domain(Region.covering(m, p, q, r, _store_ranges(network, p)), assumed, widened, positions)
