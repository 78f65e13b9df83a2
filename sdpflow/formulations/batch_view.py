"""The true objective terms of many power flows at once.

The terms are built a single time, against a view that hands out a new variable for each quantity asked of it and notes
that quantity's values in all the flows. A term's values then come from a few sparse products.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.formulations import objective
from sdpflow.formulations.view import Band, Context, DeviceView
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Step


class BatchView:
    """The view of a batch of power flows of one step. Arrays here have the shape (entries, batch)."""

    def __init__(self, flows: FlowSolution) -> None:
        self._flows = flows
        self._V = np.ascontiguousarray(flows.V.T)
        self._values: list[np.ndarray] = []

    def variables(self, values: np.ndarray) -> Affine:
        """Make a new variable for each row of `values`, and note those values."""
        first = sum(map(len, self._values))
        if np.iscomplexobj(values):
            return self.variables(values.real) + 1j * self.variables(values.imag)
        self._values.append(values)
        return Affine.variables(first + np.arange(len(values)))

    def values(self, cost: Cost) -> np.ndarray:
        """Evaluate a cost in each power flow of the batch."""
        x = np.concatenate(self._values)
        linear, squares, moduli = (
            part.matrix(len(x)) @ x + part.const[:, None] for part in (cost.linear, cost.squares, cost.moduli)
        )
        return np.asarray(linear.sum(axis=0) + (np.abs(squares) ** 2).sum(axis=0) + np.abs(moduli).sum(axis=0))

    def _total(self, values: np.ndarray) -> Cost:
        return Cost(self.variables(values[None]))

    def network_loss(self) -> Cost:
        return self._total(self._flows.network_loss)

    def squared(self, rows: sp.csr_array) -> Affine:
        return self.variables(np.abs(rows @ self._V) ** 2)

    def norm(self, rows: sp.csr_array) -> Cost:
        return self._total((np.abs(rows @ self._V) ** 2).sum(axis=0))

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        return self.variables(np.angle((rows @ self._V) * reference.conj()[:, None]))

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        turned = (first @ self._V) * (second @ self._V).conj() * np.exp(-1j * nominal)[:, None]
        return self.variables(np.angle(turned))

    def head_current(self) -> Affine:
        return self.variables(self._flows.head_current.T)

    def head_current_squared(self) -> Affine:
        return self.variables(np.abs(self._flows.head_current.T) ** 2)

    def energy_cost(self, price: float) -> Cost:
        grid = self._flows.problem.grid
        count = len(grid.emf)
        I = self._flows.I.T[:count]
        at_buses = grid.emf[:, None] - grid.Z[:count, :count] @ I
        return self._total(price * (at_buses * I.conj()).real.sum(axis=0))

    def effort(self, moves: Affine) -> Cost:
        return Cost(squares=moves)

    def add_band(self, program: Program, band: Band) -> int:
        raise NotImplementedError("a power flow is checked against limits, not constrained by them")


def batch_objectives(
    flows: FlowSolution, step: Step, flat: np.ndarray, converter_loss: np.ndarray, capital: np.ndarray
) -> np.ndarray:
    """Evaluate the objective in each power flow of `step`. `flat` holds the node voltages with no load.

    `converter_loss` is (batch, device phases), and `capital` has the cost of each dispatch's sizes.
    """
    view = BatchView(flows)
    devices = DeviceView(*map(view.variables, (flows.dispatch.T, converter_loss.T, capital[None])))
    terms = objective.terms(Context(flows.problem, step, flat, view, devices))
    return view.values(objective.weighted(flows.problem, terms))
