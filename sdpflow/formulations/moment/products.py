"""A view in which every product of phasors is a variable of its own, so that a cost becomes a Hermitian form.

The phasors are linear in w = [V; I], which is w₀ + x. A weighted sum of their products is then

    value + 2 Re(gᴴ x) + xᴴ Q x.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.formulations.lifted_view import LiftedView
from sdpflow.formulations.moment.cuts import Lifted
from sdpflow.formulations.moment.device_cuts import squared_distance
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem


@dataclass(frozen=True)
class HermitianForm:
    """`value + 2 Re(gᴴ x) + Re(xᴴ A x)`, where A is held as triplets that may repeat."""

    value: float
    g: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    entries: np.ndarray

    def __add__(self, other: "HermitianForm") -> "HermitianForm":
        pairs = (self.rows, other.rows), (self.cols, other.cols), (self.entries, other.entries)
        return HermitianForm(self.value + other.value, self.g + other.g, *map(np.concatenate, pairs))

    @property
    def Q(self) -> sp.csr_array:
        """The Hermitian part of A."""
        places = np.concatenate([self.rows, self.cols]), np.concatenate([self.cols, self.rows])
        entries = np.concatenate([self.entries, self.entries.conj()]) / 2
        return sp.csr_array((entries, places), shape=(len(self.g), len(self.g)))


def phasors(rows: sp.csr_array, origin: np.ndarray, first: int = 0) -> Affine:
    """`rows @ (origin + x[first:])`, as an `Affine` in the complex variables x."""
    own = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    return Affine(own, rows.indices + first, rows.data, rows @ origin)


def real_products(left: Affine, right: Affine, weights: np.ndarray, size: int) -> HermitianForm:
    """Σ Re(weight × left × conj(right)), where both are affine in `size` complex variables."""
    g = np.zeros(size, complex)
    np.add.at(g, left.cols, ((weights * right.const.conj())[left.rows] * left.vals).conj() / 2)
    np.add.at(g, right.cols, (weights * left.const)[right.rows] * right.vals.conj() / 2)

    # Each entry of `left` meets every entry in the same row of `right`.
    counts = np.bincount(right.rows, minlength=len(right))
    repeats = np.where(weights != 0, counts, 0)[left.rows]
    i = np.repeat(np.arange(len(left.rows)), repeats)
    within = np.arange(len(i)) - (np.cumsum(repeats) - repeats)[i]
    j = np.argsort(right.rows, kind="stable")[(np.cumsum(counts) - counts)[left.rows[i]] + within]
    entries = weights[left.rows[i]] * left.vals[i] * right.vals[j].conj()
    value = float((weights * left.const * right.const.conj()).real.sum())
    return HermitianForm(value, g, right.cols[j], left.cols[i], entries)


class ProductView(LiftedView):
    """One step's products. Their variables are numbered from `first`, after those of the devices."""

    def __init__(self, problem: Problem, step: Step, origin: np.ndarray, devices: Lifted, first: int) -> None:
        self.problem = problem
        self.step = step
        self._V, self._I = np.split(origin, [len(problem.grid.nodes)])
        self._devices = devices
        self._first = first
        self._left = [Affine.constant([])]
        self._right = [Affine.constant([])]

    def _product(self, left: Affine, right: Affine) -> Affine:
        real = self._first + 2 * (sum(map(len, self._left)) + np.arange(len(left)))
        self._left.append(left)
        self._right.append(right)
        return Affine.variables(real) + 1j * Affine.variables(real + 1)

    def _currents(self, rows: sp.csr_array) -> Affine:
        return phasors(rows, self._I, len(self._V))

    def _first_currents(self, count: int) -> Affine:
        return Affine.variables(len(self._V) + np.arange(count)) + self._I[:count]

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self._product(phasors(left, self._V), phasors(right, self._V))

    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self._product(self._currents(left), self._currents(right))

    def terminal_current_squared(self, series: sp.csr_array, shunts: sp.csr_array) -> Affine:
        current = self._currents(series) + phasors(shunts, self._V)
        return self._product(current, current).real

    def source_power(self) -> Affine:
        emf = self.problem.grid.emf
        return self._product(Affine.constant(emf), self._first_currents(len(emf)))

    def head_current_squared(self) -> Affine:
        head = self._first_currents(len(self.problem.grid.branches[0].conductors))
        return self._product(head, head).real

    def effort(self, moves: Affine) -> Cost:
        """The effort is written through M, as in the moment relaxation."""
        phases = self.problem.demand.device_phases
        rating = phases.rating[phases.dispatched]
        return Cost(squared_distance(self.step.idle[phases.dispatched] / rating).at(self._devices) * rating**2)

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        raise NotImplementedError("an angle is no Hermitian form")

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        raise NotImplementedError("an angle is no Hermitian form")

    def at_origin(self, quantity: Affine) -> np.ndarray:
        """The value at x = 0 of a quantity in the products, with any device's variables at 0."""
        left, right = (np.concatenate([each.const for each in side]) + 0j for side in (self._left, self._right))
        values = np.append((left * right.conj()).view(float), 0.0)
        place = np.where(quantity.cols < self._first, len(values) - 1, quantity.cols - self._first)
        return Affine(quantity.rows, place, quantity.vals, quantity.const).value(values)

    def split(self, total: Affine, size: int) -> tuple[HermitianForm, Affine]:
        """The sum of a real quantity's entries, as a form in `size` variables x plus a function of the devices."""
        left, right = Affine.stack(self._left), Affine.stack(self._right)
        total = total.sum()
        own = total.cols >= self._first
        weights = np.bincount(total.cols[own] - self._first, total.vals[own], 2 * len(left)).astype(float)
        form = real_products(left, right, weights.view(complex).conj(), size)
        return form, Affine(total.rows[~own], total.cols[~own], total.vals[~own], total.const)
