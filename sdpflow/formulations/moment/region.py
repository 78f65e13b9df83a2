"""The operating points that a moment relaxation covers.

The *domain* is all that the proof assumes: each port's voltage lies within the study's limits where they apply to it,
and otherwise between 0.5 and 1.5 times its value with no load. Tightening and branching then take parts of it.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.devices.kinds import kinds
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.formulations.moment.network import Anchor, FoldedNetwork, PortNetwork
from sdpflow.network.cache import cached
from sdpflow.study.problem import Problem

LEAST_SHARE = 0.5
GREATEST_SHARE = 1.5
"""These are shares of the no-load voltage. No feeder is run outside these, and the cuts need some range on both
sides."""
_SLIVER = 1e-6
"""No range of voltage is narrower than this share of itself: the cuts divide by its width."""

RANGED = ("m", "p", "q", "r", "d", "e", "h")
"""These have ranges: a port's voltage magnitude, a dispatched device phase's active and reactive power, an inverter's
reading, the DC power of a store with a loss, a monitored voltage's squared magnitude, and the two parts of a current at
the head. The powers are shares of their ratings."""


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
    e: np.ndarray
    """There is one row for each monitored voltage, if the objective has `angle_balance`."""
    h: np.ndarray
    """There are two rows for each of the head's currents, if the objective has `current_spread`."""

    @classmethod
    def covering(cls, m: np.ndarray, *others: np.ndarray) -> "Region":
        """The region of these ranges, with any range of voltage widened that is too narrow for the cuts."""
        return cls(np.stack([m[:, 0], np.maximum(m[:, 1], m[:, 0] * (1 + _SLIVER))], axis=1), *others)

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
    head_unit: np.ndarray
    """The ranges h apply to the real and imaginary parts of the head's currents over these phasors."""


@cached
def _limits_at_ports(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    return port_voltage_limits(problem)


def _voltage_ranges(network: PortNetwork, flat: np.ndarray, anchor: Anchor) -> tuple[np.ndarray, ...]:
    demand = network.problem.demand
    no_load = np.abs(demand.across @ flat)
    at_anchor = np.abs(demand.across @ anchor.V)
    floor, ceiling = _limits_at_ports(network.problem)
    assumed = np.stack([floor == 0, np.isinf(ceiling)], axis=1)

    # An assumed end gives way to an anchor beyond it, and to a limit on the other side.
    lowest = np.minimum(at_anchor, ceiling)
    highest = np.maximum(at_anchor, floor)
    too_low = assumed[:, 0] & ((lowest <= LEAST_SHARE * no_load) | (no_load < _SLIVER))
    too_high = assumed[:, 1] & (highest >= GREATEST_SHARE * no_load)
    low = np.where(assumed[:, 0], LEAST_SHARE * np.where(too_low, lowest, no_load), floor)
    high = np.where(assumed[:, 1], GREATEST_SHARE * np.where(too_high, highest, no_load), ceiling)
    return np.stack([low, high], axis=1), assumed, too_low | too_high


def _power_ranges(network: PortNetwork) -> tuple[np.ndarray, np.ndarray]:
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


def _store_ranges(network: PortNetwork, p: np.ndarray) -> np.ndarray:
    """What the ranges p allow of each lossy store's DC power, with its converters' loss between 0 and its most."""
    phases = network.problem.demand.device_phases
    active = phases.dispatched
    drain = p * phases.rating[active, None] + np.outer(phases.converter_loss(phases.rating)[active], [0.0, 1.0])
    return np.asarray(phases.to_lossy_stores[:, active] @ drain)


def monitored_ranges(problem: Problem, rows: sp.csr_array, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of some monitored voltages' magnitudes, and whether each end is an assumption. Both are (count, 2)."""
    pairs = [rows.indices[start:stop].tolist() for start, stop in pairwise(rows.indptr)]
    floor, ceiling = np.array(port_voltage_limits(problem, pairs)) * np.abs(rows.data[rows.indptr[:-1]])
    assumed = np.stack([floor == 0, np.isinf(ceiling)], axis=1)
    no_load = np.abs(rows @ flat)
    low = np.where(assumed[:, 0], LEAST_SHARE * np.minimum(no_load, ceiling), floor)
    high = np.where(assumed[:, 1], GREATEST_SHARE * np.maximum(no_load, floor), ceiling)
    return np.stack([low, high], axis=1), assumed


def _head_unit(network: PortNetwork) -> np.ndarray:
    """Each unit points along its current at the anchor, and all are about as long as a current can get."""
    problem = network.problem
    if not problem.weights.get("current_spread") or not isinstance(network, FoldedNetwork):
        return np.zeros(0, complex)
    phases = problem.demand.device_phases
    at_anchor = network.currents.coef[: len(problem.grid.branches[0].conductors), 0]
    size = np.abs(at_anchor).max() + phases.rating[phases.dispatched].sum() / len(at_anchor)
    return np.asarray((size or 1.0) * np.exp(1j * np.angle(at_anchor)))


def domain(network: PortNetwork, flat: np.ndarray, anchor: Anchor, positions: np.ndarray) -> Domain:
    """`flat` holds the node voltages with no load."""
    m, assumed, widened = _voltage_ranges(network, flat, anchor)
    p, q = _power_ranges(network)
    ports = network.ports
    r = np.array([[unit.read(end) for end in m[ports.port[ports.loads]].T] for unit in ports.units]).reshape(-1, 2)
    problem = network.problem
    has_angles = problem.weights.get("angle_balance") and len(problem.grid.monitored.pairs)
    e = monitored_ranges(problem, problem.grid.monitored.rows, flat)[0] ** 2 if has_angles else np.zeros((0, 2))
    unit = _head_unit(network)
    h = np.tile([-np.inf, np.inf], (2 * len(unit), 1))
    return Domain(Region.covering(m, p, q, r, _store_ranges(network, p), e, h), assumed, widened, positions, unit)
