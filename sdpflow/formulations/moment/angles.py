"""True voltage angles in the moment relaxation.

With z = u / u* − 1, where u* is the anchor's voltage, the angle φ of u from u* obeys

    |φ − Im z| ≤ K |z|².

Both Im z and |z|² are linear in the lift. So an angle is Im z plus a new variable within those bounds.

That slack lets the relaxation buy a balanced angle with variance. `SineCuts` takes most of that back, for the angle
between two phases of a bus.
"""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.moment.cuts import ROOM, RootOfProduct
from sdpflow.formulations.moment.moments import Moments

_PIECES = 128
_WIDEST = 1.75 * np.pi
"""K has no bound as φ nears a whole turn. If φ can pass this, it is bounded up to π, with a turn allowed besides."""
_TYPICAL = 0.03
"""An angle between phases is off by about so many radians. The cones count in this unit, to be well scaled."""


def angle_constant(least: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Return the constant K that holds for ρ = |u / u*| ≥ `least` and |φ| ≤ `widest`.

    Here |z|² = (1 − ρ)² + 4 ρ sin²(φ/2) and φ − Im z = (φ − sin φ) + (1 − ρ) sin φ. The ratio is therefore at most

        (φ − sin φ) / (4 ρ sin²(φ/2)) + |cos(φ/2)| / (2 √ρ).

    The first term rises with φ, and the second is greatest at an end of any piece of the range.
    """
    phi = np.linspace(0.0, widest, _PIECES + 1)
    rising = (phi[1:] - np.sin(phi[1:])) / (4 * least * np.sin(phi[1:] / 2) ** 2)
    cosine = np.abs(np.cos(phi / 2))
    return np.asarray((rising + np.maximum(cosine[1:], cosine[:-1]) / (2 * np.sqrt(least))).max(axis=0))


class Angles:
    """These are the angles `phi` of some voltages from the anchor's.

    The objective takes angles between −π and π, so φ is not always the shorter way round: it may reach ± `widest`.
    """

    def __init__(
        self,
        program: Program,
        moments: Moments,
        u: LinearForms,
        u_star: np.ndarray,
        least: np.ndarray,
        widest: np.ndarray,
    ) -> None:
        """`least` is the least magnitude that each voltage can have."""
        relative = u.coef / u_star[:, None]
        relative[:, 0] -= 1.0
        z = LinearForms(u.block, relative)
        wraps = widest > _WIDEST
        K = angle_constant(least / np.abs(u_star), np.where(wraps, np.pi, widest))
        self._z = moments.mean(z)
        self._allowed = moments.squared(z) * K + 2 * np.pi * wraps + ROOM
        self._above, self._below = (Affine.variables(program.declare("nonneg", len(u))[:, 0]) for _ in range(2))
        program.equal(self._above + self._below - self._allowed)
        self.phi = self._z.imag + self._above - self._below

    def write(self, x: np.ndarray) -> None:
        """Fill in this class's own variables, where x already holds the lift of a power flow."""
        z = self._z.value(x)
        error = np.angle(1 + z) - z.imag
        x[self._above.cols] = (self._allowed.value(x) + error) / 2
        x[self._below.cols] = (self._allowed.value(x) - error) / 2


class SineCuts:
    """The variables `squares` stand for θ², where θ is the angle of w = V_a conj(V_b) exp(−j nominal).

    Both w and E = |V|² are linear in the lift. Since |θ| ≥ |sin θ|,

        θ² ≥ (Im w)² / (E_a E_b) ≥ (Im w)² / S,

    where S lies under McCormick's two planes above E_a E_b. S is at most the product of the two ceilings, and it errs
    only by the product of the two ranges' widths.
    """

    def __init__(
        self, program: Program, theta: Affine, w: Affine, E: Affine, pairs: np.ndarray, ranges: np.ndarray
    ) -> None:
        """`theta` holds the angles with their slack. `pairs` numbers each angle's a and b among E and its `ranges`."""
        self._w = w
        self._E = E
        self._pairs = pairs
        self._ranges = ranges
        count = len(pairs)
        self._t = Affine.variables(program.declare("nonneg", count, trace=(np.pi / _TYPICAL) ** 2)[:, 0])
        self._S = Affine.variables(program.declare("nonneg", count, trace=ranges[pairs, 1].prod(axis=1))[:, 0])
        self._cones = [
            RootOfProduct(program, self._t, Affine.constant(np.ones(count)), theta * (1 / _TYPICAL)),
            RootOfProduct(program, self._t, self._S, w.imag * (1 / _TYPICAL)),
        ]
        low, high = ranges.T
        self._planes = [
            program.between(self._S - E[b] * high[a] - E[a] * low[b] + high[a] * low[b], upper=ROOM)
            for a, b in (pairs.T, pairs.T[::-1])
        ]
        self.squares = self._t * _TYPICAL**2

    def looseness(self, solution: Solution) -> np.ndarray:
        """For each voltage, its half of the priced excess S − E_a E_b of each angle that it has a part in."""
        excess = self._S.value(solution.x) - self._E.value(solution.x)[self._pairs].prod(axis=1)
        price = sum(solution.multipliers(plane)[1] for plane in self._planes)
        return np.bincount(self._pairs.ravel(), np.repeat(price * np.maximum(excess, 0.0) / 2, 2), len(self._ranges))

    def write(self, x: np.ndarray) -> None:
        """Fill in this class's own variables, where x already holds the lift of a power flow and its angles."""
        x[self._t.cols] = (np.angle(self._w.value(x)) / _TYPICAL) ** 2
        x[self._S.cols] = self._E.value(x)[self._pairs].prod(axis=1)
        for cones in self._cones:
            cones.write(x)
