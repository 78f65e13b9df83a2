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

_SHORT_STEP, _FULL_STEP = 0.9, 0.99
"""How much of the way to the boundary to go: less when the step is short, which keeps the iterate centred."""
_REFINE_BELOW = 1e-8
_CLEAN = 1e-5
"""Solves are refined once μ is small, or once a step misses its residual by more than this share."""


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
        self._has_free = self._refining = any(isinstance(batch, Free) for batch in layout.batches)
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

    def _reach(self, d: _Direction, *, sure: bool) -> float:
        reach = max(_FULL_STEP, -d.theta, -d.dkappa / self.kappa)
        for batch, (dx, dz) in self._parts(d.dx, d.dz):
            reach = batch.reach(dx, dz, reach, sure)
        return reach

    def step(self) -> float:
        """Move, and return the length of the step."""
        point, rp, rd = self._point, self.primal, self._scaled_dual
        tau_kappa = self.tau * self.kappa
        total = self.complementarity + tau_kappa
        size = float(np.abs(rp).max(initial=0.0))
        accuracy = max(1e-3 * size, 1e-14 * self.tau) if self._refining else np.inf
        system = self.system
        system.factorise()
        # The remainder has dx = h + Gᵀ dy and G dx = (η + θ) rp, where h = d − 2θλ − (η + θ) rd.
        G_rd = system.times(rd)
        G_point = system.times(point) if self._has_free else self.layout.b * self.tau - rp
        along_h = -2 * point - rd
        along_y = system.solve(rp + 2 * G_point + G_rd)
        pivot = total + (rp - G_rd) @ along_y - rd @ along_h

        def direction(eta: float, d: np.ndarray, G_d: np.ndarray, d_kappa: float, accuracy: float) -> _Direction:
            """Cut the residuals by `eta`, with `dx + dz = d` and `κ dτ + τ dκ = d_kappa`."""
            h, dy = d - eta * rd, system.solve(eta * (rp + G_rd) - G_d)
            theta = float((eta * total + point @ d + d_kappa - (rp - G_rd) @ dy + rd @ h) / pivot)
            dx, dy = system.refine((eta + theta) * rp, h + theta * along_h, dy + theta * along_y, accuracy)
            dx += theta * self._scaled_x
            return _Direction(dx, dy + theta * self.y, d - dx, theta, d_kappa / self.tau - self.kappa * theta)

        affine = direction(1.0, -point, -G_point, -tau_kappa, accuracy if self._has_free else np.inf)
        sigma = max(1 - 1 / self._reach(affine, sure=False), 0.01) ** 2
        target = sigma * self.mu
        d = np.empty_like(point)
        for batch, (part, dx, dz) in self._parts(d, affine.dx, affine.dz):
            part[:] = batch.centring(target, dx, dz)
        second_order = affine.theta * self.tau * affine.dkappa
        best = direction(1 - sigma, d - point, system.times(d) - G_point, target - tau_kappa - second_order, accuracy)
        reach = self._reach(best, sure=True)
        alpha = (_SHORT_STEP + (_FULL_STEP - _SHORT_STEP) * min(1 / reach, 1.0)) / reach

        for batch, (dx, dz) in self._parts(alpha * best.dx, alpha * best.dz):
            batch.move(dx, dz)
        self.y = self.y + alpha * best.dy
        self.tau *= 1 + alpha * best.theta
        self.kappa += alpha * best.dkappa
        shrink = 1 - alpha * (1 - sigma)
        self.dual_residual *= shrink
        self._measure()
        self._refining |= (
            self.mu < _REFINE_BELOW * self.tau**2 or np.abs(self.primal - shrink * rp).max(initial=0.0) > _CLEAN * size
        )
        return alpha
