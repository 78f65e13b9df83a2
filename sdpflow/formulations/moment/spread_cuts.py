"""What keeps the moment relaxation from levelling the head's currents with variance.

The term `current_spread` falls as the lightest phase's l = |I|² rises. The relaxation can raise l above |mean I|² at
little cost, by spreading the currents of any devices. With x + jy = I / unit, and a range for each of x and y,

    l / |unit|² = x² + y² ≤ the sum of the two squares' chords.

So two ranges do for a whole phase what would otherwise take two for each of its devices.
"""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.moment.cuts import ROOM
from sdpflow.formulations.moment.moments import Moments


class HeadCurrents:
    """The head's currents: `parts` holds each one's x and then each one's y, and `squared` stands for |I|²."""

    def __init__(
        self, program: Program, moments: Moments, currents: LinearForms, unit: np.ndarray, ranges: np.ndarray
    ) -> None:
        """`ranges` has a row for each of the parts. A current is cut only once both its ranges are finite."""
        count = len(unit)
        self._ranges = ranges
        mean = moments.mean(currents) * (1 / unit)
        self.parts = Affine.stack([mean.real, mean.imag])
        self._lifted = moments.squared(currents) * np.abs(unit) ** -2

        # The objective sees a copy of l, so that the multiplier of this equation is the objective's slope in l.
        self._copy = Affine.variables(program.declare("nonneg", count)[:, 0])
        self._rows = program.equal(self._copy - self._lifted)
        self.squared = self._copy * np.abs(unit) ** 2

        self._cut = cut = np.flatnonzero(np.isfinite(ranges).all(axis=1).reshape(2, count).all(axis=0))
        chords = [
            self.parts[rows] * ranges[rows].sum(axis=1) - ranges[rows].prod(axis=1) for rows in (cut, cut + count)
        ]
        self._chords = program.between(self._lifted[cut] - chords[0] - chords[1], upper=ROOM)

    def looseness(self, solution: Solution) -> np.ndarray:
        """The variance of each current times what it saves, split between x and y by the room under their chords."""
        parts = self.parts.value(solution.x)
        variance = self._lifted.value(solution.x) - (parts**2).reshape(2, -1).sum(axis=0)
        saving = np.maximum(-solution.y[self._rows], 0.0) * np.maximum(variance, 0.0)
        room = np.abs(np.clip(self._ranges - parts[:, None], -1.0, 1.0).prod(axis=1)).reshape(2, -1)
        return np.asarray(saving * room / np.maximum(room.sum(axis=0), np.finfo(float).tiny)).ravel()

    def cut_form(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """What the cuts add to the Lagrangian: the coefficient of each x² + y², and that of each of the parts."""
        count = len(self._lifted)
        squares, slopes = np.zeros(count), np.zeros(2 * count)
        squares[self._cut] = np.maximum(solution.multipliers(self._chords)[1], 0.0)
        for rows in (self._cut, self._cut + count):
            slopes[rows] = -squares[self._cut] * self._ranges[rows].sum(axis=1)
        return squares, slopes

    def write(self, x: np.ndarray) -> None:
        """Fill in this class's own variables, where x already holds the lift of a power flow."""
        x[self._copy.cols] = self._lifted.value(x)
