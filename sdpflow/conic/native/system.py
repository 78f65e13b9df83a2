"""The normal equations `G Gᵀ dy = r`, where `G = A K` is the constraint matrix in the scaled space."""

import numpy as np

from sdpflow.conic.native.algebra import Algebra
from sdpflow.conic.native.layout import Layout

_MAX_REFINEMENTS = 8
_PROGRESS = 0.5
_PATIENCE = 2
"""A refinement is a setback if it leaves more than `_PROGRESS` of the residual. So many in a row mean rounding."""


def largest(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0.0))


class NormalEquations:
    def __init__(self, layout: Layout, algebra: Algebra) -> None:
        self._algebra = algebra
        self.free = next((group.span for group in layout.groups if group.kind == "free"), None)
        """Where the free variables are, if there are any."""

    def times(self, dx: np.ndarray) -> np.ndarray:
        """The product G dx."""
        return self._algebra.times_A(self._algebra.times_K(dx))

    def transposed(self, dy: np.ndarray) -> np.ndarray:
        """The product Gᵀ dy."""
        return self._algebra.times_Kt(self._algebra.times_At(dy))

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._algebra.solve(right)

    def refine(self, p: np.ndarray, h: np.ndarray, dy: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """From a rough dy, find `dx = h + Gᵀ dy` with `G dx = p`; for free variables, `0 = h + Gᵀ dy`.

        The residual is measured with G itself, which is far better conditioned than G Gᵀ.
        """
        dx = h + self.transposed(dy)
        if not np.isfinite(accuracy):
            return dx, dy
        if self.free:
            return self._proximal_iterations(p, dx, dy, accuracy)
        return self._least_residual(p, dx, dy, accuracy)

    def _least_residual(
        self, p: np.ndarray, dx: np.ndarray, dy: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The generalised conjugate residual method, with the factors as its preconditioner.

        Late in a run they are wrong in a few directions. Taking the best combination of all the corrections so far
        finds those, and never makes the residual longer.
        """
        residual = p - self.times(dx)
        earlier: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        setbacks = 0
        while largest(residual) > accuracy and setbacks < _PATIENCE and len(earlier) < _MAX_REFINEMENTS:
            y_change = self.solve(residual)
            x_change = self.transposed(y_change)
            effect = self.times(x_change)
            for old_y, old_x, old_effect in earlier:
                overlap = (effect @ old_effect) / (old_effect @ old_effect)
                y_change -= overlap * old_y
                x_change -= overlap * old_x
                effect -= overlap * old_effect
            if not effect @ effect > 0:  # what is left lies in dependent rows
                break
            earlier.append((y_change, x_change, effect))

            length = (effect @ residual) / (effect @ effect)
            dx = dx + length * x_change
            dy = dy + length * y_change
            before = np.linalg.norm(residual)
            residual = residual - length * effect
            setbacks = setbacks + 1 if np.linalg.norm(residual) > _PROGRESS * before else 0
        return dx, dy

    def _proximal_iterations(
        self, p: np.ndarray, dx: np.ndarray, dy: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Plain refinement, which also moves the centre of the free variables' proximal term to the latest dx."""
        drift = np.zeros_like(dx)  # h + Gᵀ dy on the free variables, which should be 0
        drift[self.free] = dx[self.free]
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            residual = p - self.times(dx + drift)
            size = largest(residual)
            if size <= accuracy or size > _PROGRESS * previous:
                break
            correction = self.solve(residual)
            change = self.transposed(correction) + drift
            drift[self.free] = change[self.free]
            dx = dx + change
            dy = dy + correction
            previous = size
        return dx, dy
