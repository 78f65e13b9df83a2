"""The Newton equations at one iterate of the homogeneous self-dual embedding

    A x = b τ,    Aᵀ y + z = c τ,    b·y − c·x = κ,    x ∘ z = 0,    τ κ = 0.

A direction is written as θ times the iterate itself plus a remainder, with θ = dτ/τ. That takes b and c out of the
equations: scaled, they grow without bound and cancel, while the residuals r_p and r_d that replace them shrink. To cut
the residuals by the share η, with dx + dz = d in the scaled space, the remainder must have

    dx = h + Gᵀ dy,    G dx = (η + θ) r_p,    where h = d − 2 θ λ − (η + θ) r_d.

That is linear in θ, so one solve gives the part along θ for every direction, and the equation for κ then gives θ.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.native.system import NormalEquations


@dataclass(frozen=True)
class State:
    """An iterate, with its residuals."""

    x: np.ndarray
    y: np.ndarray
    tau: float
    kappa: float
    point: np.ndarray
    """The scaled point λ, which is z in the scaled space."""
    scaled_x: np.ndarray
    """The x of the scaled space. It is λ too, except for free variables."""
    primal: np.ndarray
    """The primal residual r_p = b τ − A x."""
    dual: np.ndarray
    """The scaled dual residual r_d = Kᵀ (c τ − Aᵀ y − z)."""

    @property
    def complementarity(self) -> float:
        """The product x·z."""
        return float(self.point @ self.point)


@dataclass(frozen=True)
class Direction:
    """A search direction, with `dx` and `dz` in the scaled space."""

    dx: np.ndarray
    dy: np.ndarray
    dz: np.ndarray
    theta: float
    dkappa: float


class NewtonEquations:
    """The Newton equations at one state.

    `system` must be factorised at that state's scaling, and `A_x` is b τ − r_p.
    """

    def __init__(self, system: NormalEquations, state: State, A_x: np.ndarray) -> None:
        self._system = system
        self._state = state
        self._gap = state.complementarity + state.tau * state.kappa
        self._G_dual = system.times(state.dual)
        self._G_point = system.times(state.point) if system.free else A_x
        self._h_along = -2 * state.point - state.dual
        self._dy_along = system.solve(state.primal + 2 * self._G_point + self._G_dual)
        self._pivot = self._gap + self._effect_on_gap(self._h_along, self._dy_along)

    def _effect_on_gap(self, h: np.ndarray, dy: np.ndarray) -> float:
        """The direction's effect on the gap, r_p·dy − r_d·dx, for dx = h + Gᵀ dy."""
        return float((self._state.primal - self._G_dual) @ dy - self._state.dual @ h)

    def _direction(self, eta: float, d: np.ndarray, G_d: np.ndarray, d_kappa: float, accuracy: float) -> Direction:
        """Cut the residuals by `eta`, with `dx + dz = d` and `κ dτ + τ dκ = d_kappa`."""
        state = self._state
        h = d - eta * state.dual
        dy = self._system.solve(eta * (state.primal + self._G_dual) - G_d)
        theta = float(eta * self._gap + state.point @ d + d_kappa - self._effect_on_gap(h, dy)) / self._pivot
        h += theta * self._h_along
        dy += theta * self._dy_along
        dx, dy = self._system.refine((eta + theta) * state.primal, h, dy, accuracy)
        dx += theta * state.scaled_x
        return Direction(dx, dy + theta * state.y, d - dx, theta, d_kappa / state.tau - state.kappa * theta)

    def dual_repair(self) -> np.ndarray:
        """The dy that takes up as much of r_d as it can: it minimises ‖r_d − Gᵀ dy‖."""
        return self._system.solve(self._G_dual)

    def predictor(self, accuracy: float) -> Direction:
        """The affine direction, which aims at no residuals and x ∘ z = 0, to first order."""
        state = self._state
        return self._direction(1.0, -state.point, -self._G_point, -state.tau * state.kappa, accuracy)

    def corrector(self, sigma: float, centring: np.ndarray, tau_kappa: float, accuracy: float) -> Direction:
        """Leave the share σ of the residuals, with `dx + dz = centring − λ`, and aim τ κ at `tau_kappa`."""
        state = self._state
        G_d = self._system.times(centring) - self._G_point
        return self._direction(1 - sigma, centring - state.point, G_d, tau_kappa - state.tau * state.kappa, accuracy)
