"""The exact equations to first order about a power flow, in the dispatch alone: one step of the local method."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.acflow.flow import PowerFlow
from sdpflow.acflow.solution import FlowSolution
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program, real_parts
from sdpflow.models import objective
from sdpflow.models.devices import Devices, add_devices, add_storage
from sdpflow.models.linear.phasors import PhasorView


@dataclass(frozen=True)
class TangentModel:
    program: Program
    devices: list[Devices]
    cost: Cost
    excess: Affine
    """The largest violation of a limit in each step."""


def _dense(matrix: np.ndarray, columns: np.ndarray) -> Affine:
    rows = np.repeat(np.arange(len(matrix)), len(columns))
    return Affine(rows, np.tile(columns, len(matrix)), matrix.ravel(), np.zeros(len(matrix)))


def _compressed(cost: Cost, columns: np.ndarray) -> Cost:
    """The same cost with no more squares than variables."""
    squares = real_parts(cost.squares)
    if len(squares) <= len(columns):
        return cost
    table = np.column_stack([squares.matrix(columns.max() + 1)[:, columns].toarray(), squares.const])
    R = np.asarray(np.linalg.qr(table, mode="r"))
    return Cost(cost.linear, _dense(R[:, :-1], columns) + R[:, -1], cost.moduli)


def _add_step(
    program: Program, flow: PowerFlow, state: FlowSolution, radius: float, loss_direction: np.ndarray
) -> tuple[Devices, Cost, Affine]:
    problem, device_phases = state.problem, state.problem.demand.device_phases
    active = device_phases.dispatched
    devices = add_devices(program, device_phases, state.step.idle, loss_direction=loss_direction)
    change, rating = program.free(2 * len(active)), np.tile(device_phases.rating[active], 2)
    now = np.concatenate([state.dispatch.real[active], state.dispatch.imag[active]]) / rating
    program.equal(Affine.variables(devices.variables[:, 1:].T.ravel()) - now - change)
    program.between(change, -radius, radius)
    dV, dI = (derivative * rating for derivative in flow.sensitivity(state, active))

    excess = Affine.variables(program.declare("nonneg", 1)[:, 0])
    monitored = sp.csr_array(problem.grid.monitored.rows[problem.limited])
    voltage, current = monitored @ state.V, state.I[problem.limited_conductors] / problem.i_max
    rise = ((monitored @ dV) * (voltage.conj() / np.abs(voltage))[:, None]).real
    for room, slope in ((np.abs(voltage) - problem.v_min, -rise), (problem.v_max - np.abs(voltage), rise)):
        near = np.flatnonzero(room < radius * np.abs(slope).sum(axis=1))  # the others cannot bind within the radius
        program.between(_dense(slope[near], change.cols) - excess[np.zeros_like(near)], upper=room[near])
    slope = dI[problem.limited_conductors] / problem.i_max[:, None]
    near = np.flatnonzero(1 - np.abs(current) < radius * np.abs(slope).sum(axis=1))
    program.between(
        program.modulus(_dense(slope[near], change.cols) + current[near]) - excess[np.zeros_like(near)], upper=1.0
    )

    head = _dense(dI[: len(state.head_current)], change.cols) + state.head_current
    view = PhasorView(state, _dense(dV, change.cols), _dense(dI, change.cols), head, state.head_current)
    effort = (_dense(np.hstack([np.eye(len(active)), 1j * np.eye(len(active))]) * rating, change.cols)).scattered(
        active, len(device_phases)
    )
    context = objective.Context(
        problem, flow.flat.V, view, effort + (state.dispatch - state.step.idle), devices.apparent
    )
    return devices, _compressed(objective.weighted(problem, objective.terms(context)), change.cols), excess


def tangent_model(
    flow: PowerFlow, states: list[FlowSolution], radius: float, loss_direction: np.ndarray
) -> TangentModel:
    """No device phase's active or reactive power may move by more than `radius` times its rating."""
    program = Program()
    devices, costs, excess = zip(
        *(_add_step(program, flow, s, radius, a) for s, a in zip(states, loss_direction, strict=True)), strict=True
    )
    add_storage(program, flow.problem, list(devices))
    return TangentModel(program, list(devices), Cost.total(costs), Affine.stack(excess))
