"""The iterate, and one step of Mehrotra's predictor-corrector method from it."""

import numpy as np

from sdpflow.conic.native.algebra import Algebra
from sdpflow.conic.native.layout import Layout
from sdpflow.conic.native.newton import Direction, NewtonEquations, State
from sdpflow.conic.native.system import NormalEquations, largest
from sdpflow.conic.solution import Start

_SHORT_STEP = 0.9
_FULL_STEP = 0.99
"""A step goes this share of the way to the boundary: less when it is short, which keeps the iterate centred."""
_LEAST_CENTRING = 1e-4
"""The least σ. It keeps the corrector from aiming at the boundary itself."""
_REFINE_BELOW = 1e-8
_CLEAN = 1e-5
"""Solves are refined once μ is below the first, or once a step misses its residual by more than the second share."""
_REFINED = 1e-3
_ROUNDING = 1e-14
"""A refined direction misses the equalities by this share of the present residual, or by rounding."""
_PROXIMAL_RANGE = (1e2, 1e5)
"""The scaling of free variables. Smaller slows the refinement down; larger swamps the other cones in rounding."""
_WARMTH = 0.99
"""A warm start lies this share of the way from the cold one to the given solution."""


def _proximal_weight(mu: float) -> float:
    """The K of free variables. It stays well above that of the cones, which grows as 1/√μ."""
    least, most = _PROXIMAL_RANGE
    return float(min(max(least / mu**0.5, least), most))


class Iterate:
    """The interior-point method's iterate. It starts with x and z at the cones' identity, y = 0 and τ = κ = 1."""

    def __init__(self, layout: Layout, algebra: Algebra) -> None:
        self.layout = layout
        self._algebra = algebra
        self._system = NormalEquations(layout, algebra)
        self._refining = self._system.free is not None
        self._degree = 1 + sum(group.degree for group in layout.groups)
        self._measure(np.zeros(len(layout.b)), 1.0, 1.0)
        self.dual_residual = largest(self.state.dual)
        """Every step shrinks the dual residual by a known factor, so it is tracked rather than measured."""

    def start_at(self, dual_size: float, start: Start | None) -> None:
        """Move from the identity e to x = e and z = `dual_size` e, or to a mixture of those with a given solution.

        A solution lies on the cones' boundary, and the share of e moves it inside. K is still orthogonal, so Kᵀ takes
        both x and z to the scaled space.
        """
        layout, algebra = self.layout, self._algebra
        e = algebra.point()
        algebra.weigh_free(1.0)
        x, y, z = e, np.zeros(len(layout.b)), dual_size * e
        if start is not None:
            y = _WARMTH * layout.own_y(start.y)
            x = (1 - _WARMTH) * x + _WARMTH * algebra.times_Kt(layout.own_x(start.x))
            z = (1 - _WARMTH) * z + algebra.times_Kt(_WARMTH * layout.c - algebra.times_At(y))
            z[self._system.free or slice(0)] = 0.0
        self.dual_residual = largest(algebra.times_Kt(layout.c - algebra.times_At(y)) - z)
        algebra.move(x - e, z - e)
        self._measure(y, 1.0, float(x @ z) / max(self._degree - 1, 1) or 1.0)

    def _measure(self, y: np.ndarray, tau: float, kappa: float) -> None:
        """Set `state` and μ, with x and z as the algebra holds them."""
        layout = self.layout
        point = self._algebra.point()
        self.mu = (float(point @ point) + tau * kappa) / self._degree
        scaled_x = self._algebra.weigh_free(_proximal_weight(self.mu)) if self._system.free else point
        x = self._algebra.times_K(scaled_x)
        self.A_x = self._algebra.times_A(x)
        dual = self._algebra.times_Kt(layout.c * tau - self._algebra.times_At(y)) - point
        self.state = State(x, y, tau, kappa, point, scaled_x, layout.b * tau - self.A_x, dual)

    def _longest_step(self, direction: Direction, *, sure: bool) -> float:
        """The step to the boundary of the cones, but hardly more than 1. Unless `sure`, a close estimate will do."""
        reach = max(_FULL_STEP, -direction.theta, -direction.dkappa / self.state.kappa)
        return 1 / self._algebra.reach(direction.dx, direction.dz, reach, sure)

    def _centring_share(self, predictor: Direction) -> float:
        """Mehrotra's centring parameter σ. The further the predictor can go, the less centring is needed."""
        blocked = max(1 - self._longest_step(predictor, sure=False), 0.0)
        return max(blocked**2, _LEAST_CENTRING)

    def _corrector(self, newton: NewtonEquations, predictor: Direction, sigma: float, accuracy: float) -> Direction:
        """Aim at the central path at σ μ, allowing for the second-order terms of the predictor."""
        target = sigma * self.mu
        centring = self._algebra.centring(target, predictor.dx, predictor.dz)
        dtau_dkappa = predictor.theta * self.state.tau * predictor.dkappa
        return newton.corrector(sigma, centring, target - dtau_dkappa, accuracy)

    def _step_length(self, direction: Direction) -> float:
        longest = self._longest_step(direction, sure=True)
        return longest * (_SHORT_STEP + (_FULL_STEP - _SHORT_STEP) * min(longest, 1.0))

    def _move(self, direction: Direction, length: float, sigma: float) -> None:
        old = self.state
        self._algebra.move(length * direction.dx, length * direction.dz)
        tau = old.tau * (1 + length * direction.theta)
        self._measure(old.y + length * direction.dy, tau, old.kappa + length * direction.dkappa)

        self._shrink = 1 - length * (1 - sigma)
        self.dual_residual *= self._shrink
        missed = largest(self.state.primal - self._shrink * old.primal)
        if self.mu < _REFINE_BELOW * tau**2 or missed > _CLEAN * largest(old.primal):
            self._refining = True

    def _accuracy(self) -> float:
        """How closely a direction must meet the equalities. Infinity asks for no refinement."""
        if not self._refining:
            return np.inf
        return max(_REFINED * largest(self.state.primal), _ROUNDING * self.state.tau)

    def step(self) -> float:
        """Move, and return the length of the step."""
        self._algebra.factorise()
        newton = NewtonEquations(self._system, self.state, self.A_x)
        accuracy = self._accuracy()
        predictor = newton.predictor(accuracy if self._system.free else np.inf)
        sigma = self._centring_share(predictor)
        corrector = self._corrector(newton, predictor, sigma, accuracy)
        length = self._step_length(corrector)
        self._move(corrector, length, sigma)
        self._newton = newton
        return length

    def repaired_y(self) -> np.ndarray:
        """The multipliers y/τ after a step, moved so that c − Aᵀ y is as a rule inside the dual cone, not just near it.

        In the scaled space the dual residual is large only where z is near the boundary, so that is where least
        squares removes it. What is left lies where z has room for it. The last step's factorisation serves.
        """
        return (self.state.y + self._shrink * self._newton.dual_repair()) / self.state.tau
