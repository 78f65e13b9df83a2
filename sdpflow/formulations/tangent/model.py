"""One step of sequential quadratic programming on the exact equations, in the dispatch alone.

The devices keep their exact constraints. The objective and the limits are expanded about a power flow:

    minimise  f + g·δ + δᵀ H δ / 2 + Σ |moduli| + price × excess
    such that each chosen limit is broken by at most `excess`, and |δ| ≤ radius.

H is the Hessian of the Lagrangian with its negative eigenvalues dropped, so that the program is convex.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations import objective
from sdpflow.formulations.devices import add_devices
from sdpflow.formulations.tangent.expansion import Expansion
from sdpflow.formulations.tangent.limit_rows import LimitRows, limit_rows, rest_rows
from sdpflow.formulations.tangent.view import TangentView
from sdpflow.formulations.view import Band, Context
from sdpflow.powerflow.controls import local_relays
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution

_FLAT = 1e-13
"""An eigenvalue of H below this share of the largest is rounding."""


class Tangent:
    """The objective and the limits of one step about one power flow. It is costly, and serves many solves."""

    def __init__(self, flow: PowerFlow, state: FlowSolution, limits: list[Band]) -> None:
        self.expansion = expansion = Expansion(flow, state)
        self.view = view = TangentView.of(expansion)
        self.limits = [rows for band in limits for rows in limit_rows(view, band)]
        if local_relays(state.problem):
            self.limits.append(rest_rows(view))
        context = Context(state.problem, state.step, flow.flat.V, view, expansion.devices)
        cost = objective.weighted(state.problem, objective.terms(context))
        self.moduli = cost.moduli
        # Σ |r + dr|² = Σ |r|² + 2 Re(conj(r) dr) + |dr|²
        residuals = cost.squares.const
        cross = (cost.squares * (2 * residuals.conj())).real.sum()
        self.linear = cost.linear.sum() + cross - np.vdot(residuals, residuals).real
        slopes = [expansion.slopes(part.compact()) for part in (cost.squares.real, cost.squares.imag)]
        self.gauss_newton = 2 * (slopes[0].T @ slopes[0] + slopes[1].T @ slopes[1])

    def variation(self) -> float:
        """About how much the devices can change the objective: its scale, even where its value is 0."""
        expansion = self.expansion
        phases = expansion.state.problem.demand.device_phases
        most_spent = np.append(phases.converter_loss(phases.rating), phases.capital(None))
        first = np.abs(expansion.slopes(self.linear)).sum() + np.abs(expansion.slopes(self.moduli)).sum()
        converters = (abs(expansion.on_spending(self.linear).matrix(len(most_spent))) @ most_spent).sum()
        return float(first + converters + np.trace(self.gauss_newton) / 2)


def convex_root(hessian: np.ndarray) -> np.ndarray:
    """The matrix R with ‖R δ‖² = δᵀ H δ / 2, once H's negative eigenvalues are dropped."""
    values, vectors = np.linalg.eigh(hessian)
    kept = values > _FLAT * np.abs(values).max(initial=0.0)
    return np.asarray(np.sqrt(values[kept] / 2)[:, None] * vectors[:, kept].T)


class TangentStep:
    """One step's variables and constraints in one program. It supplies `Quantities` too, to first order."""

    def __init__(self, program: Program, tangent: Tangent, radius: float, touching: np.ndarray) -> None:
        self._program = program
        self._tangent = tangent
        self._expansion = tangent.expansion
        self._defined: list[tuple[slice, Affine]] = []
        self.limits: list[tuple[LimitRows, np.ndarray, np.ndarray]] = []
        """Each limit in the program, with its chosen rows and the indices of their slack variables."""
        self.kinks = np.zeros(0, np.intp)
        """The indices of the variables whose moduli are in the cost. At 0 it has no derivative by them."""
        state = tangent.expansion.state
        self.problem = state.problem
        self.dispatch = state.dispatch
        """The model is expanded about this dispatch."""
        device_phases = state.problem.demand.device_phases
        self.devices = add_devices(program, device_phases, state.step.idle, touching=touching)
        self.change = self._add_trust_region(radius)
        """The change δ in the devices' powers, over their ratings."""

    def _add_trust_region(self, radius: float) -> Affine:
        """Add the trust region |δ| ≤ radius, and return δ.

        The variables are δ / radius, so that the solver's error shrinks with the steps.
        """
        expansion = self._expansion
        device_phases = expansion.state.problem.demand.device_phases
        moved = device_phases.dispatched[expansion.converter]
        share = expansion.state.dispatch[moved] / device_phases.rating[moved]
        now = np.where(expansion.reactive, share.imag, share.real)
        planned = Affine.variables(self.devices.variables[expansion.converter, 1 + expansion.reactive])
        within = self._program.free(len(moved))
        self._program.between(within, -1.0, 1.0)
        self._moves = self._program.equal(planned - now - within * radius)
        return within * radius

    def _times_change(self, matrix: np.ndarray) -> Affine:
        rows = np.repeat(np.arange(len(matrix)), matrix.shape[1])
        columns = np.tile(self.change.cols, len(matrix))
        return Affine(rows, columns, (matrix * self.change.vals).ravel(), np.zeros(len(matrix)))

    def _in_variables(self, quantity: Affine) -> Affine:
        """Rewrite a quantity from the expansion's z in the program's variables."""
        moved = self._times_change(self._expansion.slopes(quantity)) + quantity.const
        by_spending = self._expansion.on_spending(quantity)
        if not len(by_spending.vals):
            return moved
        spent = Affine.stack([self.devices.loss, self.devices.capital])[by_spending.cols]
        return moved + (spent * by_spending.vals).scattered(by_spending.rows, len(moved))

    def _define(self, variables: Affine, quantity: Affine) -> None:
        """Add the equations variables = quantity. Their multipliers weigh the quantity in the Lagrangian."""
        quantity = quantity * (1 + 0j) if np.iscomplexobj(variables.vals) else quantity
        self._defined.append((self._program.equal(variables - self._in_variables(quantity)), quantity))

    def _modulus(self, quantity: Affine) -> Affine:
        modulus, value = self._program.disc(len(quantity))
        if len(quantity):
            self._define(value, quantity)
        return modulus

    def add_limit(self, rows: LimitRows, chosen: np.ndarray, excess: Affine) -> None:
        """Require that the chosen rows of a limit are broken by no more than `excess`."""
        if not len(chosen):
            return
        slacks = self._program.declare("nonneg", len(chosen))[:, 0]
        self.limits.append((rows, chosen, slacks))
        room = excess[np.zeros(len(chosen), np.intp)] - Affine.variables(slacks)
        if rows.phasor is not None:
            room = room - self._modulus(rows.phasor[chosen])
        self._define(room, rows.linear[chosen])

    def cost(self, root: np.ndarray) -> Cost:
        """The quadratic model of the objective. `root` is the `convex_root` of H."""
        moduli = self._modulus(self._tangent.moduli)
        self.kinks = np.concatenate([moduli.cols + 1, moduli.cols + 2])
        linear = Affine.stack([self._in_variables(self._tangent.linear), moduli])
        return Cost(linear, self._times_change(root))

    def _lagrangian(self, solution: Solution, cost_weight: float) -> Affine:
        """The terms of the Lagrangian in the expansion's z, with a solution's multipliers, but for the squares ‖dr‖².

        The program's cost was the objective times `cost_weight`.
        """
        parts = [self._tangent.linear]
        for rows, quantity in self._defined:
            y = solution.y[rows] / cost_weight
            weights = y if len(y) == len(quantity) else y[: len(quantity)] - 1j * y[len(quantity) :]
            parts.append((quantity * weights).real)
        return Affine.stack(parts)

    def curvature(self, solution: Solution, cost_weight: float) -> np.ndarray:
        """What the Hessian of the Lagrangian holds beyond `gauss_newton`."""
        return self._expansion.curvature(self._lagrangian(solution, cost_weight))

    def prices(self, solution: Solution, cost_weight: float, ports: sp.csr_array) -> np.ndarray:
        """The Lagrangian's derivatives by the active and reactive load at some ports, as one complex number each."""
        return self._expansion.by_load(self._lagrangian(solution, cost_weight), ports)

    def price_errors(self, solution: Solution, cost_weight: float) -> np.ndarray:
        """For each dispatched device phase, the cost of its power in this program less the Lagrangian's derivative."""
        expansion = self._expansion
        phases = self.problem.demand.device_phases
        slopes = expansion.slopes(self._lagrangian(solution, cost_weight).sum())[0]
        errors = (-solution.y[self._moves] / cost_weight - slopes) * np.where(expansion.reactive, 1j, 1.0)
        found = np.zeros(len(phases.dispatched), complex)
        np.add.at(found, expansion.converter, errors)
        return np.asarray(found / phases.rating[phases.dispatched])

    def _product(self, left: Affine, right: Affine) -> Affine:
        variables = self._program.free(len(left)) + 1j * self._program.free(len(left))
        self._define(variables, self._tangent.view.product(left, right))
        return variables

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self._product(self._tangent.view.voltage(left), self._tangent.view.voltage(right))

    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self._product(self._tangent.view.current(left), self._tangent.view.current(right))

    def power_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self._product(self._tangent.view.voltage(left), self._tangent.view.current(right))

    def source_power(self) -> Affine:
        emf = self._expansion.state.problem.grid.emf
        return self._product(Affine.constant(emf), self._tangent.view.source_currents)
