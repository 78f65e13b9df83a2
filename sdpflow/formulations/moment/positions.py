"""The taps and capacitors that a node of the search leaves free, as the convex hull of their positions.

An element is at position k if its sources obey b = μₖ a (see `powerflow/compensation.py`). Let y hold a 1 and
orthonormal coordinates for all of the element's own quantities. At position k, y lies in a subspace with the
orthonormal basis Nₖ. So one small block Xₖ ⪰ 0 for each position gives the hull:

    lift(y) = Σ Nₖ Xₖ Nₖᴴ.

The corner of each term is the weight of its position. The voltage limits of the element's own terminals, and the
conditions of its own control, are laid on each term by itself: a mixture of positions cannot meet them on average.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.moment.cuts import ROOM
from sdpflow.formulations.moment.free_element import FreeElement
from sdpflow.formulations.moment.moments import Moments
from sdpflow.formulations.rest import Condition

_ROUNDING = 1e-12
"""A direction that moves none of an element's scaled quantities by this much is rounding noise."""
_SINGULAR = 1e-9
"""If b − μ a has a singular value below this, the network has no unique state at that position."""
_WHOLE = 1e-3
"""A solution whose positions spread less than this is taken to stand at one."""
_DUAL_NOISE = 1e-11
"""This share of a dual block's largest eigenvalue is taken off all of them, for rounding."""

Label = tuple[str, int]
"""What an imposed limit is, for a certificate: "voltage" and its row, or "rest" and the number of its condition."""


@dataclass(frozen=True)
class PositionPrices:
    """What a solution says of each position in one element's range."""

    first: int
    weights: np.ndarray
    penalties: np.ndarray
    """No point at a position costs less than the solution's bound plus its penalty: its reduced cost."""

    @property
    def positions(self) -> np.ndarray:
        return self.first + np.arange(len(self.weights))

    @property
    def mean(self) -> float:
        return float(self.weights @ self.positions)

    @property
    def is_mixed(self) -> bool:
        return self.spread > _WHOLE

    @property
    def spread(self) -> float:
        """The mean distance from the mean, which is 0 only if one position has all the weight."""
        return float(self.weights @ np.abs(self.positions - self.mean))


class PositionHull:
    """One free element's blocks Xₖ in a program."""

    def __init__(self, program: Program, moments: Moments, free: FreeElement, trace: float) -> None:
        """`trace` bounds the trace of the element's block, and so that of every Xₖ."""
        self.free = free
        self._program = program
        self._basis = self._own_coordinates()
        self._N = self._subspaces()
        self._size = self._N.shape[2]
        self._blocks = program.declare("hermitian", len(self._N), self._size, trace=trace)
        self._weights = self._each_position(np.eye(1, self._basis.shape[1]), np.ones(1))

        row, column = hermitian.entries(len(self._basis))
        y = LinearForms(np.full(len(self._basis), free.block), self._basis)
        difference = moments.product(y[row], y[column]) - self._summed(row, column)
        self._ties = program.equal(difference.real), program.equal(difference.imag[np.flatnonzero(row != column)])
        self.imposed: list[tuple[Label, int, np.ndarray, int]] = []
        """Each side of each imposed limit: its label, 0 for lower or 1 for upper, its positions, and its range."""

    def _own_coordinates(self) -> np.ndarray:
        """The rows that give y from the block's vector."""
        scaled = self.free.quantities / self.free.scales[:, None]
        scaled[:, 0] = 0.0
        _, strength, directions = np.linalg.svd(scaled, full_matrices=False)
        return np.vstack([np.eye(1, scaled.shape[1]), directions[strength > _ROUNDING]])

    def coordinates_of_moves(self) -> tuple[np.ndarray, np.ndarray]:
        """From a change in the scaled quantities: the rows that give y but for its 1, and those that the network holds
        at 0."""
        by_y = self.free.quantities / self.free.scales[:, None] @ self._basis[1:].conj().T
        left, strength, right = np.linalg.svd(by_y)
        return right.conj().T / strength @ left[:, : len(strength)].conj().T, left[:, len(strength) :].conj().T

    def priced_form(self, solution: Solution) -> np.ndarray:
        """The Hermitian Y for which the ties of lift(y) to the hull take yᴴ Y y off the Lagrangian."""
        row, column = hermitian.entries(len(self._basis))
        prices = solution.y[self._ties[0]] + 0j
        prices[row != column] += 1j * solution.y[self._ties[1]]
        Y = np.zeros((len(self._basis),) * 2, complex)
        Y[row, column] = prices / 2
        return Y + Y.conj().T

    def _subspaces(self) -> np.ndarray:
        """The Nₖ, (positions, length of y, size of Xₖ). Raises `LinAlgError` if the network is singular at some k."""
        free = self.free
        a, b = (forms @ self._basis.conj().T / free.size[:, None] for forms in (free.own, free.sources))
        _, strength, directions = np.linalg.svd(b - free.multiples[:, None, None] * a)
        if strength.min() < _SINGULAR:
            raise np.linalg.LinAlgError("the network is singular at some position")
        return np.asarray(directions[:, len(b) :].conj().mT)

    def _products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(positions, count, entries of Xₖ): the coefficients of left Xₖ rightᴴ, for forms (positions, count, size)."""
        flat = hermitian.bilinear(left.reshape(-1, self._size), right.reshape(-1, self._size))
        return flat.reshape(*left.shape[:2], -1)

    def _summed(self, row: np.ndarray, column: np.ndarray) -> Affine:
        """Some entries of Σ Nₖ Xₖ Nₖᴴ."""
        values = self._products(self._N[:, row], self._N[:, column])
        position, entry, variable = np.indices(values.shape).reshape(3, -1)
        return Affine(entry, self._blocks[position, variable], values.ravel(), np.zeros(len(row), complex))

    def _each_position(self, forms: np.ndarray, weights: np.ndarray) -> Affine:
        """Σ wⱼ |fⱼ|² in each position's term, for forms f in the block's vector."""
        in_terms = forms @ self._basis.conj().T @ self._N
        values = weights @ self._products(in_terms, in_terms).real
        position = np.repeat(np.arange(len(values)), values.shape[1])
        return Affine(position, self._blocks.ravel(), values.ravel(), np.zeros(len(values)))

    def impose(self, label: Label, forms: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        """Require low[k] ≤ Σ wⱼ |fⱼ|² ≤ high[k] at each position k, for forms in the element's own quantities."""
        value = self._each_position(forms, weights)
        for side, (limit, sign) in enumerate(((low, -1.0), (high, 1.0))):
            asked = np.isfinite(limit)
            excess = (value - self._weights * np.where(asked, limit, 0.0)) * sign
            number = self._program.between(excess[np.flatnonzero(asked)], upper=ROOM)
            self.imposed.append((label, side, self.free.positions[asked], number))

    def impose_rest(self, label: Label, condition: Condition) -> None:
        """Require a condition of the element's own control, which `FreeElement.holds` must allow."""
        self.impose(label, self.free.forms_of(condition), condition.weights, *condition.limits(self.free.positions))

    @property
    def mean_position(self) -> Affine:
        """Σ k × the weight of position k. It is counted from the middle of the range, since the weights sum to 1."""
        middle = self.free.positions.mean()
        return (self._weights * (self.free.positions - middle)).sum() + middle

    def _among(self, first: float, last: float) -> np.ndarray:
        return (first <= self.free.positions) & (self.free.positions <= last)

    def variables_outside(self, first: float, last: float) -> np.ndarray:
        """The variables of the Xₖ outside a range of positions. With those at zero, the hull is that of the range."""
        return self._blocks[~self._among(first, last)].ravel()

    def prices(self, solution: Solution, first: float, last: float) -> PositionPrices:
        """What a solution says of the positions in a range.

        A point at position k has Xₖ = z zᴴ with nₖ·z = 1, where nₖ is the first row of Nₖ.

        With Zₖ its dual block, that adds zᴴ Zₖ z ≥ 1 / (nₖ Zₖ⁻¹ nₖᴴ) to the bound.
        """
        own = self._among(first, last)
        weights = np.maximum(self._weights.value(solution.x)[own], np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(hermitian.to_matrices(solution.reduced_costs[self._blocks[own]], self._size))
        values = values - _DUAL_NOISE * np.abs(values).max(axis=1, keepdims=True)
        definite = values[:, 0] > 0
        along = np.abs(np.einsum("ki,kij->kj", self._N[own, 0], vectors)) ** 2
        inverse = (along / np.where(definite[:, None], values, 1.0)).sum(axis=1)
        penalties = np.where(definite, 1 / np.maximum(inverse, np.finfo(float).tiny), 0.0)
        return PositionPrices(int(first), weights / weights.sum(), penalties)

    def write(self, vector: np.ndarray, position: int, x: np.ndarray) -> None:
        """Put the lift of the block's vector, at one position, into the program's variables x."""
        k = position - self.free.first
        z = self._N[k].conj().T @ self._basis @ vector
        x[self._blocks[k]] = hermitian.to_vectors(np.outer(z, z.conj())[None])[0]
