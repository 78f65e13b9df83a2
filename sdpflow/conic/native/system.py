"""The normal equations `G Gᵀ dy = r`, where `G = A K` is the constraint matrix in the scaled space."""

import numpy as np

from sdpflow.conic.native.cones import Free
from sdpflow.conic.native.entrywise import EntrywiseFactor
from sdpflow.conic.native.frontal import FrontalFactor
from sdpflow.conic.native.layout import Layout
from sdpflow.conic.native.shares import ConeRows

_MAX_REFINEMENTS = 8
_DENSE_WORK = 4000
"""A cone with h rows takes about h³/3 multiplications to eliminate. Fronts pay above this much h³ for each row."""


def _factor_for(layout: Layout) -> EntrywiseFactor | FrontalFactor:
    cone_rows = ConeRows(layout)
    work = (cone_rows.heights.astype(float) ** 3).sum()
    return FrontalFactor(cone_rows) if work > _DENSE_WORK * len(layout.b) else EntrywiseFactor(cone_rows)


class NormalEquations:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.At = layout.A.T
        self._factor = _factor_for(layout)
        pairs = zip(layout.batches, layout.spans, strict=True)
        self.free = next((span for batch, span in pairs if isinstance(batch, Free)), None)
        """Where the free variables are, if there are any."""

    def factorise(self) -> None:
        self._factor.factorise()

    def times(self, dx: np.ndarray) -> np.ndarray:
        """G dx"""
        return self._layout.A @ self._layout.times_K(dx)

    def transposed(self, dy: np.ndarray) -> np.ndarray:
        """Gᵀ dy"""
        return self._layout.times_Kt(self.At @ dy)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve(right)

    def refine(self, p: np.ndarray, h: np.ndarray, dy: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
        """From a rough dy, find `dx = h + Gᵀ dy` with `G dx = p`; for free variables, `0 = h + Gᵀ dy`.

        The residual is measured with G itself, which is far better conditioned than G Gᵀ.
        """
        dx = h + self.transposed(dy)
        if not np.isfinite(accuracy):
            return dx, dy
        drift = np.zeros_like(h)  # h + Gᵀ dy on the free variables, which the proximal weight lets differ from 0
        if self.free:
            drift[self.free] = dx[self.free]
        previous = np.inf
        for _ in range(_MAX_REFINEMENTS):
            residual = p - self.times(dx + drift)
            size = float(np.abs(residual).max(initial=0.0))
            if size <= accuracy or size > 0.5 * previous:
                break
            correction = self.solve(residual)
            change = self.transposed(correction) + drift
            if self.free:
                drift[self.free] = change[self.free]
            dx = dx + change
            dy = dy + correction
            previous = size
        return dx, dy
