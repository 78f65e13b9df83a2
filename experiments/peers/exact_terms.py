"""The objective terms and the limits on true phasors, for the Ipopt peer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from experiments.peers.nlp import Complex, Nlp, pick, times
from sdpflow.formulations.branch_currents import winding_currents
from sdpflow.formulations.limits import current_band
from sdpflow.formulations.view import Quantity
from sdpflow.network.sparse import GROUND, differences
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem
from sdpflow.study.voltage_limits import limits_at

_TURN = np.exp(2j * np.pi / 3 * np.arange(3))
_FROM_MEAN = np.eye(3) - 1 / 3


@dataclass(frozen=True)
class Sizes:
    """The shares of each device phase's rating and capacity that are built, and what they all cost."""

    kva: Any
    kwh: Any
    capital: Any


@dataclass(frozen=True)
class Instant:
    """The variables of one step."""

    nlp: Nlp
    problem: Problem
    step: Step
    flat: np.ndarray
    """The node voltages with no load."""
    V: Complex
    I: Complex
    power: Complex
    apparent: Any
    sizes: Sizes

    @property
    def monitored(self) -> Complex:
        return self.V.mapped(self.problem.grid.monitored.rows)

    @property
    def head(self) -> Complex:
        return self.I[np.arange(3)]

    @property
    def drain(self) -> Any:
        """What each converter takes from its DC side."""
        phases = self.problem.demand.device_phases
        drain = self.power.re + ca.DM(phases.loss) * self.apparent
        if phases.idle_loss.any() or phases.quadratic_loss.any():
            rating = self.sizes.kva * np.where(phases.rating > 0, phases.rating, 1.0)
            drain += rating * phases.idle_loss + self.power.squared / rating * phases.quadratic_loss
        return drain

    def at_each_bus(self, matrix: np.ndarray) -> sp.csr_array:
        """A matrix with three columns, applied to the monitored voltages of each three-phase bus."""
        monitored = self.problem.grid.monitored
        phases = sp.eye_array(len(monitored.labels), format="csr")[monitored.three_phase.ravel()]
        return sp.csr_array(sp.kron(sp.eye_array(len(monitored.three_phase)), np.atleast_2d(matrix)) @ phases)

    def sequence(self, number: int) -> Complex:
        """The positive (1) or negative (2) sequence voltage of each three-phase bus."""
        return self.monitored.mapped(self.at_each_bus(_TURN**number / 3))


def _loss(at: Instant) -> Any:
    grid = at.problem.grid
    series = at.I.mapped(grid.Z_lossy).times_conjugate(at.I).re
    cores = at.V.times_conjugate(at.V.mapped(grid.Y_branches.real)).re
    return ca.sum1(series) + ca.sum1(cores) + ca.sum1(at.drain - at.power.re)


def _current_unbalance(at: Instant) -> Any:
    return ca.sum1(at.nlp.modulus(at.head.mapped(_FROM_MEAN * _TURN), np.full(3, 0.01)))


def _magnitude_balance(at: Instant) -> Any:
    first, second = at.problem.grid.monitored.pairs.T
    return ca.sumsqr(at.monitored[first].squared - at.monitored[second].squared)


def _angle_balance(at: Instant) -> Any:
    """Balance is the multiple of 60° nearest to the angle with no load."""
    monitored = at.problem.grid.monitored
    first, second = monitored.pairs.T
    no_load = np.angle(monitored.rows @ at.flat)
    balance = np.exp(1j * np.radians(60 * np.round(np.degrees(no_load[first] - no_load[second]) / 60)))
    between = at.monitored[first].times_conjugate(at.monitored[second])
    return ca.sumsqr(between.times_conjugate(Complex.of(balance)).angle)


def _matched(at: Instant) -> tuple[Complex, Complex]:
    match = at.problem.matching
    assert match is not None
    return at.monitored[match.near], Complex.of(match.target) if match.far is None else at.monitored[match.far]


def _magnitude_match(at: Instant) -> Any:
    near, far = _matched(at)
    return ca.sumsqr(near.squared - far.squared)


def _angle_match(at: Instant) -> Any:
    near, far = _matched(at)
    return ca.sumsqr(near.times_conjugate(far).angle)


def _effort(at: Instant) -> Any:
    return ca.sum1((at.power - Complex.of(at.step.idle))[at.problem.demand.device_phases.dispatched].squared)


def _curtailment(at: Instant) -> Any:
    return ca.sum1(pick(ca.DM(at.step.idle.real) - at.power.re, at.problem.demand.device_phases.of("curtail")))


def _energy_cost(at: Instant) -> Any:
    """The power at the bus end of each source's impedance."""
    sources = [branch for branch in at.problem.grid.branches if branch.kind == "source"]
    conductors = [k for source in sources for k in source.conductors]
    nodes = [node for source in sources for node in source.nodes[len(source.conductors) :]]
    return float(at.step.price) * ca.sum1(at.V[nodes].times_conjugate(at.I[conductors]).re)


TERMS: dict[str, Callable[[Instant], Any]] = {
    "loss": _loss,
    "voltage_unbalance": lambda at: ca.sum1(at.monitored.mapped(at.at_each_bus(_FROM_MEAN * _TURN)).squared),
    "current_unbalance": _current_unbalance,
    "voltage_spread": lambda at: ca.sum1(at.nlp.absolute(times(at.at_each_bus(_FROM_MEAN), at.monitored.squared))),
    "current_spread": lambda at: ca.sum1(at.nlp.absolute(times(_FROM_MEAN, at.head.squared))),
    "magnitude_balance": _magnitude_balance,
    "angle_balance": _angle_balance,
    "magnitude_match": _magnitude_match,
    "angle_match": _angle_match,
    "effort": _effort,
    "negative_sequence": lambda at: ca.sum1(at.sequence(2).squared),
    "curtailment": _curtailment,
    "energy_cost": _energy_cost,
}


def _add_voltage_limits(at: Instant) -> None:
    """At every bus but a source's: from its neutral if the study says so and it has one, or else as monitored."""
    grid = at.problem.grid
    limits = at.problem.study.settings.limits
    buses = grid.bus_nodes.keys() - {source.bus for source in grid.feeder.sources}
    with_neutral = {bus for bus in buses if limits.reference == "neutral" and grid.neutral_node(bus) != GROUND}
    others = buses - with_neutral
    pairs = sorted((node, grid.neutral_node(bus)) for bus in with_neutral for node in grid.phase_nodes(bus).values())
    monitored = np.flatnonzero([bus in others for bus, _ in grid.monitored.labels])
    voltages = at.V.mapped(sp.vstack([grid.monitored.rows[monitored], differences(pairs, len(grid.nodes))]))

    at_bus = {bus.name: limits_at(limits, bus.kv_ln, bus.name) for bus in grid.feeder.buses}
    names = [grid.monitored.labels[row][0] for row in monitored] + [grid.terminals[node][0] for node, _ in pairs]
    low, high = np.array([at_bus[name] for name in names]).T
    at.nlp.between(voltages.squared, np.where(low > 0, low**2, -np.inf), high**2)


def _add_current_limits(at: Instant, currents: Quantity, limit: np.ndarray | float) -> None:
    """The rows are sdpflow's own. Its tests hold them against the terminal currents of OpenDSS."""
    phasors = at.I.mapped(currents.rows)
    if currents.shunts is not None:
        phasors = phasors + at.V.mapped(currents.shunts)
    if len(currents):
        at.nlp.between(phasors.squared / limit**2, high=1.0)


def add_limits(at: Instant) -> None:
    problem = at.problem
    grid = problem.grid
    limits = problem.study.settings.limits
    if limits.v_min or limits.v_max or limits.voltage:
        _add_voltage_limits(at)
    lines = current_band(problem)
    _add_current_limits(at, lines.quantity, lines.upper)
    if limits.vuf_max:
        at.nlp.between(at.sequence(2).squared / limits.vuf_max**2 - at.sequence(1).squared, high=0.0)
    if limits.neutral_v_max:
        neutrals = [node for node in map(grid.neutral_node, grid.bus_nodes) if node != GROUND]
        earthed = [node for node in neutrals if grid.ungrounded_section[node] < 0]
        at.nlp.between(at.V[earthed].squared / limits.neutral_v_max**2, high=1.0)
    if limits.transformer_ratings:
        _add_current_limits(at, winding_currents(grid), 1.0)
