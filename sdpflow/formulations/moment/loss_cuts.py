"""What keeps the moment relaxation from burning power in a store, or in a converter's quadratic loss.

A real store discharges g = max(d, 0), where d is its DC power. That is convex, so g lies under its chord over the range
of d, and the chord is exact once the range lies on one side of 0. A real converter of fixed size has u = t² = M.
"""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.device_variables import Losses
from sdpflow.study.device_phases import DevicePhases

_LEAST_PRICE = 1e-3
"""Burning may hide a cost and still have no price, so it is given this one. The cost is scaled to about 0.1."""


class LossCuts:
    """The cuts on one step's losses in a program."""

    def __init__(self, program: Program, phases: DevicePhases, losses: Losses, M: Affine, d_ends: np.ndarray) -> None:
        """`M` stands for each dispatched device phase's t², and `d_ends` holds the range of each lossy store's d."""
        self._losses = losses
        self.d = losses.discharging - losses.charging
        if len(d_ends):
            low, high = d_ends.T
            at_low, at_high = np.maximum(d_ends, 0.0).T
            slope = (at_high - at_low) / np.where(high > low, high - low, np.inf)
            self._chords = program.between(losses.discharging - (self.d - low) * slope - at_low, upper=0.0)

        quadratic = np.flatnonzero(phases.quadratic_loss[phases.dispatched] > 0)
        if len(quadratic):  # u = M / size, and the size is at least its least
            u = Affine.variables(losses.squares[:, 0]) + Affine.variables(losses.squares[:, 1])
            program.between(u * phases.least_size[phases.dispatched[quadratic], 0] - M[quadratic], upper=0.0)

    def looseness(self, solution: Solution) -> np.ndarray:
        """An estimate of what the bound would gain if each store could only charge or only discharge."""
        if not len(self.d):
            return np.zeros(0)
        both = np.minimum(self._losses.charging.value(solution.x), self._losses.discharging.value(solution.x))
        return np.asarray(np.maximum(both, 0.0) * (solution.multipliers(self._chords)[1] + _LEAST_PRICE))
