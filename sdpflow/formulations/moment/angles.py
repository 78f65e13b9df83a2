"""True voltage angles in the moment relaxation.

With z = u / u* − 1, where u* is the anchor's voltage, the angle φ of u from u* obeys

    |φ − Im z| ≤ K |z|².

Both Im z and |z|² are linear in the lift. So an angle is Im z plus a new variable within those bounds.
"""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.moment.cuts import ROOM
from sdpflow.formulations.moment.moments import Moments

_PIECES = 128
_WIDEST = 1.75 * np.pi
"""K has no bound as φ nears a whole turn. If φ can pass this, it is bounded up to π, with a turn allowed besides."""


def angle_constant(least: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """K for ρ = |u / u*| ≥ `least` and |φ| ≤ `widest`.

    Here |z|² = (1 − ρ)² + 4 ρ sin²(φ/2) and φ − Im z = (φ − sin φ) + (1 − ρ) sin φ. The ratio is therefore at most

        (φ − sin φ) / (4 ρ sin²(φ/2)) + |cos(φ/2)| / (2 √ρ).

    The first term rises with φ, and the second is greatest at an end of any piece of the range.
    """
    phi = np.linspace(0.0, widest, _PIECES + 1)
    rising = (phi[1:] - np.sin(phi[1:])) / (4 * least * np.sin(phi[1:] / 2) ** 2)
    cosine = np.abs(np.cos(phi / 2))
    return np.asarray((rising + np.maximum(cosine[1:], cosine[:-1]) / (2 * np.sqrt(least))).max(axis=0))


class Angles:
    """The angles `phi` of some voltages from the anchor's.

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
