"""The exact AC power flow: a fixed-point iteration on one factorisation, and Newton's method where that fails.

With w = [V; I], the port voltages u = P w and the port currents i(u) = conj(s(|u|) / u), the equations are

    M w + Pᵀ (i(u) − y u) = b

M is the `Circuit`, with a fixed admittance y on each port that stands for most of its load. Constant-power loads give
these equations a low-voltage solution too. Both methods start from the no-load voltages, and so find the normal one.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sdpflow.errors import InputError
from sdpflow.network.cache import Cache, cached
from sdpflow.network.sparse import assemble, scaled, triplets
from sdpflow.powerflow.circuit import Circuit, held_shunts, no_load
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

TOLERANCE = 1e-10
"""A power flow has converged when no port voltage changes by more than this, in per unit."""
_TARGET = 1e-12
"""The iteration goes on to this if round-off lets it, since a small current is a difference of voltages."""
_SETTLED = 0.1 * TOLERANCE
"""Newton's method takes over where the iteration stops above this, and stops here itself."""
_SWEEPS = 100
_PATIENCE = 20
"""After so many sweeps, one that gains nothing means that the iteration diverges."""
_NEWTON_STEPS = 40
_LONGEST_MOVE = 0.2
"""One Newton step moves a voltage by at most this much, in per unit. A longer one could jump to the low-voltage
solution."""
_HALVINGS = 10
"""A Newton step is halved at most so many times, which brings the longest inside the steepest volt-var curve."""
_LEAST_GAIN = 1e-4
"""Armijo's share of the fall in the residual that a step promises."""
_ENERGISED = 0.05
"""A port with less than this per-unit voltage at no load lies on a neutral, or is fed only through other loads."""


_Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]


def _real_form(A: list[_Triplets], B: list[_Triplets], size: int) -> sp.csc_array:
    """Return the matrix of z → A z + B conj(z) on [Re z; Im z]: [[Re(A + B), Im(B − A)], [Im(A + B), Re(A − B)]].

    A and B are each a sum of matrices, which are given by their rows, columns and values.
    """
    rows, columns, plus = map(np.concatenate, zip(*A, *B, strict=True))
    minus = np.concatenate([*(values for *_, values in A), *(-values for *_, values in B)])
    values = np.concatenate([plus.real, -minus.imag, plus.imag, minus.real])
    places = np.concatenate([rows, rows, rows + size, rows + size]), np.tile(np.append(columns, columns + size), 2)
    return assemble(*places[::-1], values, (2 * size, 2 * size)).T


class PowerFlow:
    """Solves one problem's network for any step and dispatch, or for a batch of them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.cache = Cache()
        try:
            self._admittance = self._load_admittance()
            loads = problem.demand.across.T @ scaled(problem.demand.across, self._admittance)
            self.circuit = Circuit(problem.grid, sp.csr_array(held_shunts(problem.grid) + loads))
        except RuntimeError:
            cause = "the network equations are singular; look for a loop of branches with no impedance"
            raise InputError(f"{problem.study.name}: {cause}") from None
        self._into = self.circuit.port_columns(problem.demand.across)  # Pᵀ
        self._across = sp.csr_array(self._into.T)  # P

    def at(self, step: Step) -> "PowerFlow":
        """The power flow of `problem.at(step)`. Only b holds the sources' voltages, so M's factors are shared."""
        problem = self.problem.at(step)
        if problem is self.problem:
            return self
        flow = copy.copy(self)
        flow.problem = problem
        flow.circuit = copy.copy(self.circuit)
        flow.circuit.right = np.concatenate([problem.grid.emf, self.circuit.right[len(problem.grid.emf) :]])
        flow.cache = Cache()
        return flow

    @property
    @cached
    def flat(self) -> FlowSolution:
        """The network with no load and no shunt."""
        demand = self.problem.demand
        coefficients = np.zeros((len(demand.ports), len(demand.exponents)), complex)
        nothing = Step(coefficients, np.zeros(len(demand.device_phases), complex))
        V, I = no_load(self.problem.grid)
        port_currents = np.zeros(len(demand.ports), complex)
        return FlowSolution(self.problem, nothing, V, I, port_currents, nothing.idle, np.array(True), 0, 0.0)

    @cached_property
    def _no_load_magnitude(self) -> np.ndarray:
        return np.asarray(np.abs(self.problem.demand.across @ self.flat.V))

    def _load_admittance(self) -> np.ndarray:
        """Return y = conj(s) / |u|² at the first step. |u| is the no-load voltage, since a rated one can be
        mistyped."""
        demand = self.problem.demand
        magnitude = np.where(self._no_load_magnitude > _ENERGISED, self._no_load_magnitude, demand.nominal_voltage)
        return np.asarray(demand.law(demand.step(0), magnitude).conj() / magnitude**2)

    def _currents(self, step: Step, injected: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Return i(u), the current that each port draws net of its devices' injection."""
        m = np.abs(u)
        return np.asarray(((self.problem.demand.law(step.read_at(m), m) - injected) / u).conj())

    def port_voltages(self, w: np.ndarray) -> np.ndarray:
        return np.asarray((self._across @ w.T).T)

    def solve(self, step: Step, dispatch: np.ndarray | None = None) -> FlowSolution:
        """Solve the power flow of a step. `dispatch` is (device phases,), or (batch, device phases) for a batch of
        steps. By default it is idle."""
        if step.emf is not None and step.emf.ndim > 1:
            return self._one_by_one(step, step.idle if dispatch is None else dispatch)
        return self.at(step)._solve(step, dispatch)

    def _one_by_one(self, batch: Step, dispatch: np.ndarray) -> FlowSolution:
        """A batch in which each instant has its own source voltages."""
        steps = map(batch.instant, np.ndindex(len(dispatch)))
        states = list(map(self.solve, steps, dispatch))
        names = ("V", "I", "port_currents", "dispatch", "converged")
        arrays = {name: np.array([getattr(state, name) for state in states]) for name in names}
        iterations = max(state.iterations for state in states)
        mismatch = max(state.mismatch for state in states)
        return FlowSolution(self.problem, batch, **arrays, iterations=iterations, mismatch=mismatch)

    def injected(self, dispatch: np.ndarray) -> np.ndarray:
        """The power that a dispatch injects at each port. The inverters' curves are left to the ports' laws."""
        demand = self.problem.demand
        given = dispatch.copy()
        given[..., demand.volt_var] = 0
        return np.asarray((demand.to_ports @ given.T).T)

    def _solve(self, step: Step, dispatch: np.ndarray | None) -> FlowSolution:
        """Solve by fixed-point iteration, and by Newton's method in each instant where that does not settle."""
        demand = self.problem.demand
        dispatch = np.array(step.idle if dispatch is None else dispatch, complex)
        injected = self.injected(dispatch)
        with np.errstate(all="ignore"):
            w, change, iterations = self._iterate(step, injected)
            for index in map(tuple, np.argwhere(~(change < _SETTLED))):
                w[index], change[index], newton_steps = self._rescue(step.instant(index), injected[index])
                iterations += newton_steps
            u = self.port_voltages(w)
            currents = self._currents(step, injected, u)
            step = step.read_at(np.abs(u))
            if step.curves is not None:
                dispatch[..., demand.volt_var] = step.curves.power(np.abs(u))
        V, I = np.split(w, [self.circuit.nodes], axis=-1)
        converged = change < TOLERANCE
        return FlowSolution(self.problem, step, V, I, currents, dispatch, converged, iterations, float(change.max()))

    @property
    @cached
    def _linear_solution(self) -> np.ndarray:
        """The solution M⁻¹ b, which would hold if every load were its admittance y."""
        return np.asarray(self.circuit.solve(self.circuit.right))

    def sweep(self, step: Step, injected: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Make one round of the fixed-point iteration: w = M⁻¹ (b − Pᵀ (i(u) − y u))."""
        excess = self._currents(step, injected, u) - self._admittance * u
        return np.asarray(self.circuit.solve((self.circuit.right - (self._into @ excess.T).T).T).T)

    def _iterate(self, step: Step, injected: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """Repeat `sweep`. Returns w, each instant's last change in u, and the sweeps made."""
        u = np.broadcast_to(self.port_voltages(self._linear_solution), injected.shape)
        worst = np.inf
        for sweeps in range(1, _SWEEPS + 1):
            w = self.sweep(step, injected, u)
            previous = u
            u = self.port_voltages(w)
            change = np.array(np.abs(u - previous).max(axis=-1, initial=0.0))
            last = worst
            worst = np.fmin(change.max(), np.inf)  # a NaN counts as infinite
            stalled = worst >= last and (worst < TOLERANCE or sweeps > _PATIENCE)
            if worst < _TARGET or stalled:
                break
        return w, change, sweeps

    def _rescue(self, step: Step, injected: np.ndarray) -> tuple[np.ndarray, float, int]:
        """Solve by Newton's method from no load. Where that fails, as on a port with no voltage there, from M⁻¹ b."""
        w, change, steps = self._newton(step, injected, np.concatenate([self.flat.V, self.flat.I]))
        if change < TOLERANCE:
            return w, change, steps
        w, change, more_steps = self._newton(step, injected, self._linear_solution)
        return w, change, steps + more_steps

    def _residual(self, step: Step, injected: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Return b − M w − Pᵀ (i(u) − y u)."""
        u = self.port_voltages(w)
        excess = self._currents(step, injected, u) - self._admittance * u
        return np.asarray(self.circuit.right - self.circuit.matrix @ w - self._into @ excess)

    def _shortened(self, step: Step, injected: np.ndarray, w: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Halve a move until it lowers the residual. Whole ones can leap to and fro across a steep volt-var curve."""
        before = np.linalg.norm(self._residual(step, injected, w))
        for halvings in range(_HALVINGS):
            share = 0.5**halvings
            if np.linalg.norm(self._residual(step, injected, w + share * move)) < (1 - _LEAST_GAIN * share) * before:
                return share * move
        return move * 0.5**_HALVINGS if before > TOLERANCE else move  # over a corner; or only round-off is left

    def _newton(self, step: Step, injected: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, float, int]:
        """Run Newton's method. Return w, the last change in u that a whole step would make, and the steps made."""
        change = np.inf
        steps = 0
        while steps < _NEWTON_STEPS and change > _SETTLED:
            steps += 1
            u = self.port_voltages(w)
            try:
                jacobian = self._jacobian(step, self._currents(step, injected, u), u)
            except RuntimeError:  # it is singular
                return w, np.inf, steps
            move = self._solve_real(jacobian, self._residual(step, injected, w))
            change = float(np.nan_to_num(np.abs(self.port_voltages(move)).max(initial=0.0), nan=np.inf))
            move *= min(1.0, _LONGEST_MOVE / max(change, _TARGET))
            has_corners = step.curves is not None and change > _SETTLED
            w = w + (self._shortened(step, injected, w, move) if has_corners else move)
        return w, change, steps

    def _jacobian(self, step: Step, currents: np.ndarray, u: np.ndarray) -> SuperLU:
        """The equations' derivative by [Re w; Im w], factorised.

        A port current changes by α du + β conj(du), with α = conj(s′) / 2|u| and β = (α u − i) / conj(u). So the
        equations change by A dw + B conj(dw).
        """
        m = np.abs(u)
        step = step.read_at(m)
        alpha = self.problem.demand.slope(step, m).conj() / (2 * m)
        beta = (alpha * u - currents) / u.conj()
        rows, columns, signs, port = self._port_entries
        A = [self._circuit_entries, (rows, columns, signs * (alpha - self._admittance)[port])]
        B = [(rows, columns, signs * beta[port])]
        if step.curves is not None and step.curves.readings.are_shared:  # a phase follows its unit's other ports too
            by_magnitude = self._into @ scaled(step.curves.coupling(m).conj(), -1 / u.conj())
            A.append(triplets(by_magnitude @ scaled(self._across, u.conj() / (2 * m))))
            B.append(triplets(by_magnitude @ scaled(self._across, u / (2 * m))))
        matrix = _real_form(A, B, len(self.circuit.right))
        return splu(matrix, panel_size=1, relax=1)  # a feeder's factors have no large supernodes

    @cached_property
    def _circuit_entries(self) -> _Triplets:
        return triplets(self.circuit.matrix)

    @cached_property
    def _port_entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and signs of the entries of Pᵀ diag(d) P, and the port whose d each of them takes."""
        port, node, sign = triplets(self._across)
        first, second = (port[1:] == port[:-1]).nonzero()[0] + np.arange(2)[:, None]  # a port between two nodes
        own = np.arange(len(port))
        left, right = np.concatenate([own, first, second]), np.concatenate([own, second, first])
        return node[left], node[right], sign[left] * sign[right], port[left]

    @staticmethod
    def _solve_real(jacobian: SuperLU, right: np.ndarray) -> np.ndarray:
        real, imaginary = np.split(jacobian.solve(np.concatenate([right.real, right.imag])), 2)
        return np.asarray(real + 1j * imaginary)

    def jacobian(self, state: FlowSolution) -> SuperLU:
        """The equations' derivative by [Re w; Im w] at a solution, factorised."""
        return self._jacobian(state.step, state.port_currents, self.problem.demand.across @ state.V)

    def sensitivity(
        self, state: FlowSolution, device_phases: np.ndarray, *, curves_held: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of V and of I by the active, then the reactive, injections of `device_phases`.

        With `curves_held`, the inverters on curves keep their output.
        """
        demand = self.problem.demand
        u = demand.across @ state.V
        ports = demand.device_port[device_phases]
        by_active = self._into[:, ports].toarray() / u[ports].conj()
        step = replace(state.step, curves=None) if curves_held else state.step
        dw = self._solve_real(self._jacobian(step, state.port_currents, u), np.hstack([by_active, -1j * by_active]))
        return dw[: self.circuit.nodes], dw[self.circuit.nodes :]
