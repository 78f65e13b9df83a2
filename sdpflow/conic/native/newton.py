"""The iterate of the homogeneous self-dual embedding, and one predictor-corrector step from it.

    A x = b τ,    Aᵀ y + z = c τ,    b·y − c·x = κ,    x ∘ z = 0,    τ κ = 0

A direction is written as θ times the iterate itself plus a remainder, with θ = dτ/τ. That takes b and c out of the
Newton system: scaled, they grow without bound and cancel, while the residuals that replace them shrink.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.native.cones import Batch, Free
from sdpflow.conic.native.layout import Layout
from sdpflow.conic.native.system import NormalEquations

_STEP_FRACTION = 0.99


@dataclass(frozen=True)
class _Direction:
    """`dx` and `dz` are scaled."""

    dx: np.ndarray
    dy: np.ndarray
    dz: np.ndarray
    theta: float
    dkappa: float


class Iterate:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.system = NormalEquations(layout)
        self.y = np.zeros(len(layout.b))
        self.tau = self.kappa = 1.0
        self._At = layout.A.T
        self._degree = 1 + sum(batch.degree for batch in layout.batches)
        self._measure()
        self.dual_residual = float(np.abs(self._scaled_dual).max())
        """Every step shrinks the dual residual by a known factor, so it is tracked rather than measured."""

    def _parts(self, *vectors: np.ndarray) -> Iterator[tuple[Batch, list[np.ndarray]]]:
        for batch, span in zip(self.layout.batches, self.layout.spans, strict=True):
            yield batch, [vector[span].reshape(batch.point.shape) for vector in vectors]

    def _measure(self) -> None:
        layout = self.layout
        self._point = np.concatenate([batch.point.ravel() for batch in layout.batches])
        self.complementarity = float(self._point @ self._point)
        self.mu = (self.complementarity + self.tau * self.kappa) / self._degree
        self.x, self._scaled_x, scaled_slack = (np.empty_like(self._point) for _ in range(3))
        slack = layout.c * self.tau - self._At @ self.y
        for batch, (x, scaled_x, z, scaled_z) in self._parts(self.x, self._scaled_x, slack, scaled_slack):
            if isinstance(batch, Free):
                batch.weigh(self.mu)
            scaled_x[:] = batch.value / batch.K[:, 0] if isinstance(batch, Free) else batch.point
            np.matmul(batch.K, scaled_x[:, :, None], out=x[:, :, None])
            np.matmul(z[:, None, :], batch.K, out=scaled_z[:, None, :])
        self._scaled_dual = scaled_slack - self._point
        self.primal = layout.b * self.tau - layout.A @ self.x

    def _reach(self, d: _Direction) -> float:
        reach = max(_STEP_FRACTION, -d.theta, -d.dkappa / self.kappa)
        for batch, (dx, dz) in self._parts(d.dx, d.dz):
            reach = batch.reach(dx, dz, reach)
        return reach

    def step(self) -> float:
        """Move, and return the length of the step."""
        point, rp, rd = self._point, self.primal, self._scaled_dual
        tau_kappa = self.tau * self.kappa
        total = self.complementarity + tau_kappa
        accuracy = max(1e-3 * float(np.abs(rp).max(initial=0.0)), 1e-14 * self.tau)
        self.system.factorise()
        along_x, along_y = self.system.solve(rp, -2 * point - rd, accuracy)
        pivot = total + rp @ along_y - rd @ along_x

        def direction(eta: float, d: np.ndarray, d_kappa: float, accuracy: float) -> _Direction:
            """Cut the residuals by `eta`, with `dx + dz = d` and `κ dτ + τ dκ = d_kappa`."""
            dx, dy = self.system.solve(eta * rp, d - eta * rd, accuracy)
            theta = float((eta * total + point @ d + d_kappa - rp @ dy + rd @ dx) / pivot)
            dx = dx + theta * (along_x + self._scaled_x)
            dy = dy + theta * (along_y + self.y)
            return _Direction(dx, dy, d - dx, theta, d_kappa / self.tau - self.kappa * theta)

        affine = direction(1.0, -point, -tau_kappa, np.inf)
        sigma = max(1 - 1 / self._reach(affine), 0.01) ** 3
        target = sigma * self.mu
        d = np.empty_like(point)
        for batch, (part, dx, dz) in self._parts(d, affine.dx, affine.dz):
            part[:] = batch.centring(target, dx, dz)
        second_order = affine.theta * self.tau * affine.dkappa
        best = direction(1 - sigma, d - point, target - tau_kappa - second_order, accuracy)
        alpha = _STEP_FRACTION / self._reach(best)

        for batch, (dx, dz) in self._parts(alpha * best.dx, alpha * best.dz):
            batch.move(dx, dz)
        self.y = self.y + alpha * best.dy
        self.tau *= 1 + alpha * best.theta
        self.kappa += alpha * best.dkappa
        self.dual_residual *= 1 - alpha * (1 - sigma)
        self._measure()
        return alpha
