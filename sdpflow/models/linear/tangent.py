"""The exact equations to first order about a power flow, in the dispatch alone: one step of the local method.

The variables are the changes of the dispatched device phases' active and reactive powers, each over its rating. The
voltages and currents follow from them by the power flow's sensitivities.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.acflow.flow import PowerFlow
from sdpflow.acflow.solution import FlowSolution
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program, real_parts
from sdpflow.models import objective
from sdpflow.models.devices import Devices, add_devices, add_storage
from sdpflow.models.limits import bands, excess_unit
from sdpflow.models.linear.phasors import PhasorView
from sdpflow.models.view import Band, Context


def _dense(matrix: np.ndarray, columns: np.ndarray) -> Affine:
    """`matrix @ x[columns]`."""
    rows = np.repeat(np.arange(len(matrix)), len(columns))
    return Affine(rows, np.tile(columns, len(matrix)), matrix.ravel(), np.zeros(len(matrix)))


def _compressed(cost: Cost, columns: np.ndarray) -> Cost:
    """The same cost with no more squares than variables: ‖A x + b‖ = ‖R [x; 1]‖, where [A b] = Q R."""
    squares = real_parts(cost.squares)
    if len(squares) <= len(columns):
        return cost
    table = np.column_stack([squares.matrix(columns.max() + 1)[:, columns].toarray(), squares.const])
    R = np.asarray(np.linalg.qr(table, mode="r"))
    return Cost(cost.linear, _dense(R[:, :-1], columns) + R[:, -1], cost.moduli)


def _magnitude_slopes(phasors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """d|u| = Re(du conj(u)) / |u|."""
    return np.asarray((slopes * (phasors.conj() / np.abs(phasors))[:, None]).real)


class TangentStep:
    """One step's variables and constraints.

    `change` holds the active, then the reactive, changes. `dV` (nodes, changes) and `dI` (conductors, changes) are the
    derivatives by them. `excess` is at least the largest violation of a limit, measured as the replay measures it.
    """

    def __init__(
        self, program: Program, flow: PowerFlow, state: FlowSolution, radius: float, loss_direction: np.ndarray
    ) -> None:
        self.program = program
        self.state = state
        self.radius = radius
        device_phases = state.problem.demand.device_phases
        self._active = device_phases.dispatched
        self._ratings = np.tile(device_phases.rating[self._active], 2)

        self.devices = add_devices(program, device_phases, state.step.idle, loss_direction=loss_direction)
        self.change = self._add_trust_region()
        dV, dI = flow.sensitivity(state, self._active)
        self.dV = dV * self._ratings
        self.dI = dI * self._ratings
        self.excess = Affine.variables(program.declare("nonneg", 1)[:, 0])
        for band in bands(state.problem):
            self._add_band(band)
        self.cost = self._objective(flow.flat.V)

    def linear(self, slopes: np.ndarray) -> Affine:
        """`slopes @ change`."""
        return _dense(slopes, self.change.cols)

    def _add_trust_region(self) -> Affine:
        """The changes: dispatch = now + change, with |change| ≤ radius."""
        change = self.program.free(len(self._ratings))
        dispatch = self.state.dispatch[self._active]
        now = np.concatenate([dispatch.real, dispatch.imag]) / self._ratings
        self.program.equal(Affine.variables(self.devices.variables[:, 1:].T.ravel()) - now - change)
        self.program.between(change, -self.radius, self.radius)
        return change

    def _can_bind(self, room: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The rows that a move within the trust region can bring to their limit."""
        return np.flatnonzero(room < self.radius * np.abs(slopes).sum(axis=1))

    def _add_soft_limit(self, rows: Affine, upper: np.ndarray) -> None:
        """rows ≤ upper + excess."""
        self.program.between(rows - self.excess[np.zeros(len(rows), np.intp)], upper=upper)

    def _add_band(self, band: Band) -> None:
        """A magnitude near 1 per unit is held through its tangent, and any other by a cone."""
        quantity = band.quantity
        values, derivatives = (self.state.V, self.dV) if quantity.of == "voltage" else (self.state.I, self.dI)
        phasors = quantity.rows @ values
        slopes = quantity.rows @ derivatives
        if quantity.near_one:
            rise = _magnitude_slopes(phasors, slopes)
            for room, slope in ((np.abs(phasors) - band.lower, -rise), (band.upper - np.abs(phasors), rise)):
                near = self._can_bind(room, slope)
                self._add_soft_limit(self.linear(slope[near]), room[near])
            return
        if quantity.over is not None:  # d(a / |b|) = (da − a d|b| / |b|) / |b|
            over = quantity.over @ self.state.V
            phasors = phasors / np.abs(over)
            rise = _magnitude_slopes(over, quantity.over @ self.dV)
            slopes = (slopes - phasors[:, None] * rise) / np.abs(over)[:, None]
        unit = excess_unit(band)
        near = self._can_bind(band.upper - np.abs(phasors), slopes)
        moved = (self.linear(slopes[near]) + phasors[near]) * (1 / unit[near])
        self._add_soft_limit(self.program.modulus(moved), (band.upper / unit)[near])

    def _objective(self, flat: np.ndarray) -> Cost:
        state = self.state
        sources = len(state.problem.grid.emf)
        source_currents = self.linear(self.dI[:sources]) + state.I[:sources]
        view = PhasorView(state, self.linear(self.dV), self.linear(self.dI), source_currents, state.head_current)
        identity = np.eye(len(self._active))
        moves = self.linear(np.hstack([identity, 1j * identity]) * self._ratings)
        power = moves.scattered(self._active, len(state.dispatch)) + state.dispatch
        terms = objective.terms(Context(state.problem, state.step, flat, view, power, self.devices.apparent))
        return _compressed(objective.weighted(state.problem, terms), self.change.cols)


@dataclass(frozen=True)
class TangentModel:
    program: Program
    steps: list[TangentStep]
    cost: Cost

    @property
    def devices(self) -> list[Devices]:
        return [step.devices for step in self.steps]

    @property
    def excess(self) -> Affine:
        """The largest violation of a limit in each step."""
        return Affine.stack([step.excess for step in self.steps])


def tangent_model(
    flow: PowerFlow, states: list[FlowSolution], radius: float, loss_direction: np.ndarray
) -> TangentModel:
    """No device phase's active or reactive power may move by more than `radius` times its rating."""
    program = Program()
    steps = [
        TangentStep(program, flow, state, radius, directions)
        for state, directions in zip(states, loss_direction, strict=True)
    ]
    add_storage(program, flow.problem, [step.devices for step in steps])
    return TangentModel(program, steps, Cost.total([step.cost for step in steps]))
