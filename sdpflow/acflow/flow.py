"""The exact AC power flow: a fixed-point iteration on one factorisation, and Newton's method where that fails."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sdpflow.acflow.circuit import Circuit, held_shunts, no_load
from sdpflow.acflow.solution import FlowSolution
from sdpflow.errors import InputError
from sdpflow.network.demand import Step
from sdpflow.network.device_phases import volt_var
from sdpflow.network.problem import Problem
from sdpflow.network.sparse import scaled

TOLERANCE = 1e-10
_TARGET = 1e-12
_SWEEPS = 100
_NEWTON_STEPS = 40


class PowerFlow:
    """Solves one problem's network for any step and dispatch, or for a batch of them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        demand, grid = problem.demand, problem.grid
        # The loads' admittance at the first step goes into the matrix, and the iteration supplies the difference.
        self._admittance = demand.law(demand.step(0), demand.nominal_voltage).conj() / demand.nominal_voltage**2
        loads = demand.across.T @ scaled(demand.across, self._admittance)
        try:
            self._circuit = Circuit(grid, sp.csr_array(held_shunts(grid) + loads))
        except RuntimeError:
            cause = "the network equations are singular; look for a loop of branches with no impedance"
            raise InputError(f"{problem.study.name}: {cause}") from None
        self._into = self._circuit.port_columns(demand.across)
        self._across = sp.csr_array(self._into.T)

    @cached_property
    def flat(self) -> FlowSolution:
        """The network with no load and no shunt."""
        demand = self.problem.demand
        nothing = Step(
            np.zeros((len(demand.ports), len(demand.exponents)), complex), np.zeros(len(demand.device_phases), complex)
        )
        V, I = no_load(self.problem.grid)
        return FlowSolution(
            self.problem, nothing, V, I, np.zeros(len(demand.ports), complex), nothing.idle, np.array(True), 0, 0.0
        )

    def _currents(self, step: Step, injected: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.asarray(((self.problem.demand.law(step, np.abs(u)) - injected) / u).conj())

    def solve(self, step: Step, dispatch: np.ndarray | None = None) -> FlowSolution:
        demand, circuit = self.problem.demand, self._circuit
        dispatch = np.array(step.idle if dispatch is None else dispatch, complex)
        dispatch[..., demand.volt_var] = 0
        injected = (demand.to_ports @ dispatch.T).T
        right = circuit.right.reshape(-1, *[1] * (dispatch.ndim - 1))
        w = start = circuit.solve(right + np.zeros(dispatch.shape[:-1]))
        u, worst = (self._across @ w).T, np.inf
        with np.errstate(all="ignore"):
            for iterations in range(1, _SWEEPS + 1):
                w = circuit.solve(right - self._into @ (self._currents(step, injected, u) - self._admittance * u).T)
                previous, u = u, (self._across @ w).T
                change = np.array(np.abs(u - previous).max(axis=-1, initial=0.0))
                last, worst = worst, np.nan_to_num(change, nan=np.inf).max()
                if worst < _TARGET or (worst >= last and (worst < TOLERANCE or iterations > 20)):
                    break
            w = w.T
            for index in map(tuple, np.argwhere(~(change < 0.1 * TOLERANCE))):
                one = Step(step.coefficients[index], step.idle[index])
                w[index], change[index], extra = self._newton(one, injected[index], start.T[index])
                iterations += extra
            u = (self._across @ w.T).T
            currents = self._currents(step, injected, u)
        curved = demand.volt_var
        dispatch[..., curved] = (
            1j * volt_var(np.abs(u[..., demand.device_port[curved]]), demand.device_phases.curve[curved])[0]
        )
        V, I = w[..., : circuit.nodes], w[..., circuit.nodes :]
        return FlowSolution(
            self.problem, step, V, I, currents, dispatch, change < TOLERANCE, iterations, float(change.max())
        )

    def _jacobian(self, step: Step, currents: np.ndarray, u: np.ndarray) -> SuperLU:
        """Of the equations in [Re w; Im w]. A port current changes by `α du + β conj(du)`."""
        half_slope = self.problem.demand.slope(step, np.abs(u)).conj() / (2 * np.abs(u))
        A = self._circuit.matrix + self._into @ scaled(self._across, half_slope - self._admittance)
        B = self._into @ scaled(self._across, (half_slope * u - currents) / u.conj())
        return splu(sp.block_array([[(A + B).real, (B - A).imag], [(A + B).imag, (A - B).real]], format="csc"))

    @staticmethod
    def _solve_real(jacobian: SuperLU, right: np.ndarray) -> np.ndarray:
        real, imaginary = np.split(jacobian.solve(np.concatenate([right.real, right.imag])), 2)
        return np.asarray(real + 1j * imaginary)

    def _newton(self, step: Step, injected: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, float, int]:
        circuit, change, iteration = self._circuit, np.inf, 0
        while iteration < _NEWTON_STEPS and change > 0.1 * TOLERANCE:
            iteration += 1
            u = self._across @ w
            currents = self._currents(step, injected, u)
            residual = circuit.right - circuit.matrix @ w - self._into @ (currents - self._admittance * u)
            try:
                move = self._solve_real(self._jacobian(step, currents, u), residual)
            except RuntimeError:
                return w, np.inf, iteration
            change = float(np.nan_to_num(np.abs(self._across @ move).max(initial=0.0), nan=np.inf))
            w = w + move * min(1.0, 0.2 / max(change, _TARGET))
        return w, change, iteration

    def sensitivity(self, state: FlowSolution, device_phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of V and of I by the active, then the reactive, injections of `device_phases`."""
        demand = self.problem.demand
        u, ports = demand.across @ state.V, demand.device_port[device_phases]
        columns = self._into[:, ports].toarray() / u[ports].conj()
        dw = self._solve_real(self._jacobian(state.step, state.port_currents, u), np.hstack([columns, -1j * columns]))
        return dw[: self._circuit.nodes], dw[self._circuit.nodes :]
