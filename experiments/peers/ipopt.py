"""Ipopt on the exact equations in rectangular form: a local optimum of any study.

It takes the per-unit network and a starting power flow from sdpflow. Its loads, devices, limits and objective terms are
written here from their definitions, and share nothing with `sdpflow.formulations`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from experiments.peers.exact_terms import TERMS, Instant, Sizes, add_limits
from experiments.peers.nlp import Complex, Nlp, pick, times
from sdpflow import Study
from sdpflow.powerflow.circuit import held_shunts
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.curves import Curves
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem, build_problem

_CORNER = 5e-7
"""The corners of an inverter's curves are rounded over so many per unit, since Ipopt needs derivatives."""
_BURNING = 1e-6
"""A converter whose t exceeds |s| by more than this share of its rating loses more than a real one."""
_LEAST_SIZE = 1e-7
"""No size is under this share, since the quadratic loss divides by it."""
_BOTH_AT_ONCE = 1e-9
"""The product of a store's charging and discharging, as shares of its rating, is at most this."""
_START_ABOVE = 0.02
"""How far t starts above |s|, as a share of the rating."""

Moved = Callable[[Complex, Complex], tuple[Complex, Complex]]
"""From V and I, this gives what moved taps and capacitors add to the current law and to the voltage law."""
AS_RATED = Sizes(ca.DM(1.0), ca.DM(1.0), 0.0)


@dataclass(frozen=True)
class LocalOptimum:
    success: bool
    """Ipopt converged to a feasible point."""
    objective: float
    """Of the last point, feasible or not."""
    dispatch: np.ndarray
    """(steps, device phases): complex injections in per unit, in the order of a result's `dispatch`."""


def _add_converters(nlp: Nlp, state: FlowSolution, polar: np.ndarray) -> tuple[Complex, Any]:
    """The injection of each device phase, and the t that its loss is A times.

    Where `polar` is set, s = t e^(jφ). Elsewhere t ≥ |s|, which suits Ipopt better, and is as good if it ends tight.
    """
    phases = state.problem.demand.device_phases
    idle = state.step.idle
    to_phases = sp.diags_array(phases.rating, format="csc") if len(phases) else sp.csc_array((0, 0))
    given = idle.copy()
    given[phases.dispatched] = 0

    index = phases.dispatched[~polar[phases.dispatched]]
    start = state.dispatch[index] / phases.rating[index]
    s = nlp.phasors(start)
    t = nlp.modulus(s, np.minimum(np.abs(start) + _START_ABOVE, 1.0), 1.0)
    power = Complex.of(given) + s.mapped(to_phases[:, index])
    apparent = times(to_phases[:, index], t)

    index = phases.dispatched[polar[phases.dispatched]]
    start = state.dispatch[index] / phases.rating[index]
    t = nlp.variable(np.abs(start), 0.0, 1.0)
    angle = nlp.variable(np.angle(start))
    power += Complex(t * ca.cos(angle), t * ca.sin(angle)).mapped(to_phases[:, index])
    return power, apparent + times(to_phases[:, index], t)


def _bound_powers(nlp: Nlp, problem: Problem, power: Complex, available: np.ndarray) -> None:
    phases = problem.demand.device_phases
    least = phases.p_min.copy()
    most = phases.p_max.copy()
    for index in phases.of("q"):
        least[index] = most[index] = available[index]
    for index in phases.of("curtail"):
        least[index] = max(least[index], min(available[index], 0.0))
        most[index] = min(most[index], available[index])
    active = phases.dispatched
    rating = phases.rating[active]
    nlp.between(pick(power.re, active) / rating, least[active] / rating, most[active] / rating)
    nlp.between(pick(power.im, active) / rating, phases.q_min[active] / rating, phases.q_max[active] / rating)


def _links(problem: Problem, control: str) -> np.ndarray:
    """(links, device phases): 1 where a converter of this kind is on a link."""
    phases = problem.demand.device_phases
    return (phases.link == np.unique(phases.link[phases.of(control)])[:, None]) * 1.0


def _on_curves(problem: Problem, curves: Curves, u: Complex) -> Complex:
    """The injection of each device phase that follows curves, with their corners rounded; 0 for the others."""
    readings = curves.readings
    watched = [ca.sqrt(u[ports].squared) for ports in readings.watched]
    choose = {0: lambda m: ca.sum1(m) / m.shape[0], 1: ca.mmax, -1: ca.mmin}
    read = ca.vertcat(*(choose[sign](m) for sign, m in zip(readings.sign.tolist(), watched, strict=True)))
    p, q = ca.DM(curves.base.real), ca.DM(curves.base.imag)
    for knots, gains in zip(curves.knots.T, curves.gains.T, strict=True):
        beyond = read - ca.DM(knots)
        hinge = (beyond + ca.sqrt(beyond**2 + _CORNER**2)) / 2
        p, q = p + ca.DM(gains.real) * hinge, q + ca.DM(gains.imag) * hinge
    places = np.eye(len(problem.demand.device_phases))[:, problem.demand.volt_var]
    return Complex(times(places, p), times(places, q))


def _loads(problem: Problem, step: Step, u: Complex) -> Complex:
    """Σ coefficient × |u| ** exponent at each port."""
    total = Complex.of(np.zeros(len(problem.demand.ports)))
    for coefficients, exponent in zip(step.coefficients.T, problem.demand.exponents.tolist(), strict=True):
        factor = u.squared ** (exponent / 2) if exponent else 1.0
        total += Complex(ca.DM(coefficients.real) * factor, ca.DM(coefficients.imag) * factor)
    return total


def add_step(
    nlp: Nlp,
    state: FlowSolution,
    flat: np.ndarray,
    polar: np.ndarray,
    moved: Moved | None = None,
    sizes: Sizes = AS_RATED,
) -> Instant:
    """Cᵀ V = Z I;  C I + Y V + Pᵀ i = 0;  u conj(i) = loads − injections;  Σ (p + A t) = 0 on a soft open point."""
    problem = state.problem.at(state.step)
    grid = problem.grid
    demand = problem.demand
    sources = len(grid.emf)
    free = nlp.phasors(state.V[sources:])
    V = Complex(ca.vertcat(grid.emf.real, free.re), ca.vertcat(grid.emf.imag, free.im))
    I = nlp.phasors(state.I)
    i = nlp.phasors(state.port_currents)
    u = V.mapped(demand.across)
    power, apparent = _add_converters(nlp, state, polar)
    if state.step.curves is not None:
        power = power + _on_curves(problem, state.step.curves, u)

    unbalanced = V.mapped(grid.C.T) - I.mapped(grid.Z)
    drawn = I.mapped(grid.C) + V.mapped(held_shunts(grid)) + i.mapped(demand.across.T)
    if moved is not None:
        at_nodes, in_series = moved(V, I)
        drawn += at_nodes
        unbalanced += in_series
    nlp.zero(unbalanced)
    nlp.zero(drawn[np.arange(sources, len(grid.nodes))])
    nlp.zero(u.times_conjugate(i) - _loads(problem, state.step, u) + power.mapped(demand.to_ports))

    instant = Instant(nlp, problem, state.step, flat, V, I, power, apparent, sizes)
    if len(demand.device_phases.sized):
        nlp.between(apparent - sizes.kva * demand.device_phases.rating, high=0.0)
    if len(demand.device_phases.dispatched):
        _bound_powers(nlp, problem, power, state.step.idle.real)
        nlp.between(times(_links(problem, "sop"), instant.drain), 0.0, 0.0)
    add_limits(instant)
    return instant


def _add_sizes(nlp: Nlp, problem: Problem) -> Sizes:
    phases = problem.demand.device_phases
    if not len(phases.sized):
        return Sizes(ca.DM.ones(len(phases)), ca.DM.ones(len(phases)), 0.0)
    least = np.maximum(phases.least_size[phases.sized], _LEAST_SIZE)
    kva, kwh = (nlp.variable(np.ones(len(own)), own, 1.0) for own in least.T)
    to_phases = (phases.size_number[:, None] == np.arange(len(least))) * 1.0
    capital = ca.sum1(kva * phases.full_costs[:, 0] + kwh * phases.full_costs[:, 1])
    unsized = (phases.size_number < 0) * 1.0
    return Sizes(times(to_phases, kva) + unsized, times(to_phases, kwh) + unsized, capital)


def _add_equal_powers(nlp: Nlp, problem: Problem, instants: list[Instant]) -> None:
    """A balanced device's phases are alike, and so are a shared one's steps. Available power is left out of that."""
    phases = problem.demand.device_phases
    active = phases.dispatched
    following = active[phases.first_phase[active] != active]
    shared = active[phases.shared[active] & (phases.first_phase[active] == active)]
    for instant in instants:
        pairs = [(following, instant.power[phases.first_phase[following]])] if len(following) else []
        pairs += [(shared, instants[0].power[shared])] if len(shared) and instant is not instants[0] else []
        for index, other in pairs:
            apart = instant.power[index] - other
            room = np.where(phases.control[index] == "q", np.inf, 0.0)
            nlp.between(apart.re, -room, room)
            nlp.between(apart.im, 0.0, 0.0)


def _add_storage(nlp: Nlp, problem: Problem, instants: list[Instant]) -> None:
    """Each store stays within its limits, ends each cycle as it should, and either charges or discharges."""
    links = _links(problem, "ess")
    if not len(links):
        return
    phases = problem.demand.device_phases
    first = links.argmax(axis=1)
    size = pick(instants[0].sizes.kwh, first)
    least, most, start, end = (size * own for own in (links @ np.c_[phases.energy, phases.final_energy]).T)
    rating = links @ phases.rating
    cycle = phases.cycle_steps[first[0]]
    for k, instant in enumerate(instants):
        if k % cycle == 0:
            energy = start
        withdrawn = times(links, instant.drain)
        if (phases.efficiency[first] < 1).any():
            charging, discharging = (nlp.variable(np.zeros(len(links)), 0.0) for _ in range(2))
            nlp.between(discharging - charging - withdrawn / rating, 0.0, 0.0)
            nlp.between(charging * discharging, high=_BOTH_AT_ONCE)
            withdrawn = (discharging / phases.efficiency[first, 1] - charging * phases.efficiency[first, 0]) * rating
        energy = energy - withdrawn * problem.study.step_hours
        if (k + 1) % cycle:
            nlp.between(energy - least, low=0.0)
            nlp.between(energy - most, high=0.0)
        else:
            nlp.between(energy - end, 0.0, 0.0)


def _attempt(problem: Problem, start: np.ndarray, polar: np.ndarray, smoothed: bool) -> tuple[LocalOptimum, np.ndarray]:
    """One run of Ipopt. Also returns which converters burn power, (steps, device phases)."""
    nlp = Nlp(smoothed=smoothed)
    flow = PowerFlow(problem)
    instants = []
    sizes = _add_sizes(nlp, problem)
    for k, dispatch in enumerate(start):
        step = problem.demand.step(k)
        state = flow.solve(step, dispatch)
        if not state.converged:
            state = replace(flow.flat, step=step, dispatch=dispatch)
        instants.append(add_step(nlp, state, flow.flat.V, polar[k], sizes=sizes))
    _add_storage(nlp, problem, instants)
    _add_equal_powers(nlp, problem, instants)
    weights = dict(problem.weights)
    cost = weights.pop("capital", 0.0) * sizes.capital
    cost += sum(
        float(each.step.weight) * weight * TERMS[name](each) for each in instants for name, weight in weights.items()
    )
    outputs = [part for instant in instants for part in (instant.power.re, instant.power.im, instant.apparent)]
    success, objective, values = nlp.minimise(cost, outputs)

    p, q, t = np.reshape(values, (len(start), 3, start.shape[1])).transpose(1, 0, 2)
    phases = problem.demand.device_phases
    burning = (phases.loss > 0) & (t - np.hypot(p, q) > _BURNING * phases.rating)
    return LocalOptimum(success, objective, p + 1j * q), burning


def optimise(study: Study, start: np.ndarray | None = None, *, smoothed: bool = False) -> LocalOptimum:
    """A local optimum over all the study's steps, from the dispatch `start` or else from the idle one.

    `smoothed` bounds |s| by a smoothed root. That is several times as fast, but stalls if a converter's optimum is 0.
    """
    problem = build_problem(study)
    if start is None:
        start = np.array([problem.demand.step(k).idle for k in range(study.steps)])
    start = np.reshape(start, (study.steps, len(problem.demand.device_phases)))
    polar = np.zeros(start.shape, bool)
    while True:
        optimum, burning = _attempt(problem, start, polar, smoothed)
        if not optimum.success or not (burning & ~polar).any():
            return optimum
        polar |= problem.demand.device_phases.whole_links(burning)
        start = optimum.dispatch


def solve(study: Study, *, smoothed: bool = False) -> float:
    """The objective at a local optimum; NaN if Ipopt fails."""
    optimum = optimise(study, smoothed=smoothed)
    return optimum.objective if optimum.success else float("nan")
