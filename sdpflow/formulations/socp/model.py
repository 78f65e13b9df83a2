"""The branch-flow cone relaxation of each phase on its own: Li et al.'s (12)-(19) with every matrix a number.

A conductor from node i to node j has the impedance z, the sending power S and the squared current l. Each node has the
squared voltage v. The phases meet only in the objective, in the limits, and in devices that span them.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.formulations import objective
from sdpflow.formulations.branch_flow.load_laws import law_tangent
from sdpflow.formulations.devices import Devices, add_devices, add_storage
from sdpflow.formulations.limits import add_limits
from sdpflow.formulations.socp.network import SinglePhases
from sdpflow.formulations.socp.view import BranchFlows, SocpView
from sdpflow.formulations.view import Context
from sdpflow.powerflow.solution import FlowSolution

_CURRENT_FLOOR = 0.1
"""A conductor's current is scaled to its idle size, but to no less than this share of the largest power about."""
_LEAST_CURRENT = 1e-6
"""This keeps the scale above zero on a feeder with no load."""
_CURRENT_PRICE = 1e-6
"""Currents cost this share of the idle objective, since nothing else prices l in a source or a switch."""


@dataclass(frozen=True)
class SocpStep:
    view: SocpView
    devices: Devices
    port_squared: Affine
    """|u|² at each port."""
    cost: Cost


@dataclass(frozen=True)
class SocpModel:
    program: Program
    steps: list[SocpStep]
    cost: Cost
    """The steps' costs, and a very small price on every current."""


def _current_scale(net: SinglePhases, idle: FlowSolution) -> np.ndarray:
    """The size to expect of each current.

    It sets the units in which the solver sees each cone, and has no effect on the optimum.
    """
    demand = net.problem.demand
    currents = np.abs(idle.I[net.conductors]) if idle.converged else np.zeros(len(net.conductors))
    load = np.abs(idle.step.coefficients).sum() / 3
    largest = max(load, demand.device_phases.rating.max(initial=0.0))
    return np.asarray(np.maximum(currents, _CURRENT_FLOOR * largest + _LEAST_CURRENT))


def add_cones(program: Program, v_sending: Affine, scale: np.ndarray) -> tuple[Affine, Affine]:
    """Li's (15) for one phase, |S|² ≤ v l, as ‖(S, (v − l) / 2)‖ ≤ (v + l) / 2. Returns S and l."""
    mean, half_difference, P, Q = map(Affine.variables, program.declare("soc", len(scale), 4).T)
    program.equal(mean + half_difference - v_sending)
    return (P + 1j * Q) * scale, (mean - half_difference) * scale**2


def add_ohms_law(program: Program, net: SinglePhases, flows: BranchFlows) -> None:
    """Li's (13):  v_j = v_i − 2 Re(S conj z) + |z|² l."""
    v_sending = flows.e[net.sending] * np.abs(net.sent) ** 2
    v_receiving = flows.e[net.receiving] * np.abs(net.received) ** 2
    program.equal(v_sending - (flows.S * (2 * net.z.conj())).real + flows.l * np.abs(net.z) ** 2 - v_receiving)


def add_angles(program: Program, net: SinglePhases, flows: BranchFlows) -> None:
    """θ_i − θ_j ≈ Im(z conj S) / |V_i V_j| along the tree, at the no-load magnitudes.

    The relaxation has no angles, and these constrain nothing. They serve terms and limits that compare phasors.
    """
    drop = (flows.S.conj() * net.z).imag * (1 / np.abs(net.sent * net.received))
    program.equal((flows.theta[net.sending] - flows.theta[net.receiving] - drop)[net.tree])


def add_power_balance(program: Program, net: SinglePhases, flows: BranchFlows, drawn: Affine) -> Affine:
    """Li's (12), at each node:  Σ (S − z l) arriving = Σ S leaving + what is drawn. Returns the sources' power."""
    count = len(net.nodes)
    arriving = (flows.S - flows.l * net.z).scattered(net.receiving, count)
    leaving = flows.S.scattered(net.sending, count)
    shunts = flows.e * net.shunt_power(net.Y)
    source_power, mismatch = (leaving + shunts + drawn - arriving).split(len(net.problem.grid.emf))
    program.equal(mismatch)
    return source_power


def _add_flows(program: Program, net: SinglePhases, idle: FlowSolution) -> BranchFlows:
    """Add one step's variables, with Li's (19) at the sources."""
    emf = idle.problem.grid.emf
    free = len(net.nodes) - len(emf)
    e = Affine.stack([Affine.constant(np.abs(emf / net.flat[: len(emf)]) ** 2), program.free(free)])
    theta = Affine.stack([Affine.constant(np.zeros(len(emf))), program.free(free)])
    S, l = add_cones(program, e[net.sending] * np.abs(net.sent) ** 2, _current_scale(net, idle))
    return BranchFlows(e, theta, S, l)


def _add_step(program: Program, net: SinglePhases, idle: FlowSolution, tangent_at: np.ndarray) -> SocpStep:
    """Add one step's variables, constraints and cost."""
    step = idle.step
    problem = idle.problem
    demand = problem.demand
    flows = _add_flows(program, net, idle)
    devices = add_devices(program, demand.device_phases, step.idle)  # (1)-(7), (20)-(22)

    shares = net.shares(demand.across)
    E = flows.e.mapped(shares.real) * np.abs(demand.across @ net.flat) ** 2
    loads = law_tangent(demand, step, tangent_at, E)
    drawn = (loads - devices.power.mapped(demand.to_ports)).mapped(shares.T)  # (14)

    add_ohms_law(program, net, flows)
    add_angles(program, net, flows)
    source_power = add_power_balance(program, net, flows, drawn)
    view = SocpView(net, flows, problem.grid.emf, source_power)
    add_limits(program, problem, view)  # (17), (18)
    terms = objective.terms(Context(problem, step, net.flat, view, devices))
    return SocpStep(view, devices, E, objective.weighted(problem, terms))


def socp_model(
    nets: list[SinglePhases], idle: list[FlowSolution], tangent_at: np.ndarray, cost_size: float
) -> SocpModel:
    """The relaxation of the steps of which `nets` has the network and `idle` a power flow.

    Load laws are their tangents in |u|² at the magnitudes `tangent_at`, (steps, ports). That is exact for constant
    power and constant impedance. `cost_size` is roughly the size of the objective.
    """
    program = Program()
    steps = [_add_step(program, net, state, at) for net, state, at in zip(nets, idle, tangent_at, strict=True)]
    add_storage(program, nets[0].problem, [step.devices for step in steps])  # (34)-(36)
    currents = Affine.stack(
        [
            step.view.flows.l * _current_scale(net, state) ** -2
            for step, net, state in zip(steps, nets, idle, strict=True)
        ]
    )
    current_price = Cost(currents * (_CURRENT_PRICE * cost_size / len(currents)))
    return SocpModel(program, steps, Cost.total([step.cost for step in steps]) + current_price)
