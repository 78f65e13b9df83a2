"""True voltage angles in the joint relaxation.

With z = u / u* − 1, where u* is the anchor's voltage, the angle φ of u from u* obeys

    |φ − Im z| ≤ K |z|².

Both Im z and |z|² are linear in the lift. So an angle is Im z plus a new variable within those bounds.
"""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.models.blocks.forms import LinearForms
from sdpflow.models.joint.moments import Moments

_PIECES = 128
_NEARLY_A_TURN = 2 * np.pi - 1e-3
"""K has no bound as φ nears a whole turn, which takes an anchor opposite its reference."""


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
    """Some voltages' angles from the anchor's, `phi`, each known to lie within ± `widest`."""

    def __init__(
        self, program: Program, moments: Moments, u: LinearForms, u_star: np.ndarray, least: np.ndarray, widest: np.ndarray
    ) -> None:
        """`least` is the least magnitude of each voltage."""
        relative = u.coef / u_star[:, None]
        relative[:, 0] -= 1.0
        z = LinearForms(u.block, relative)
        self.z = moments.mean(z)
        self.squared = moments.squared(z)
        K = angle_constant(least / np.abs(u_star), np.minimum(widest, _NEARLY_A_TURN))
        K = np.where(widest > _NEARLY_A_TURN, np.inf, K)
        self.error = program.free(len(u), largest=widest + np.abs(relative).sum(axis=1))
        program.between(self.error - self.squared * K, upper=0.0)
        program.between(self.error + self.squared * K, lower=0.0)
        self.phi = self.z.imag + self.error
