"""Optimisation-based bound tightening (OBBT), for any relaxation.

Minimising a quantity over a relaxation whose cost is held under a cut-off gives a value that no decision cheaper than
the cut-off can pass. The quantity's range may then be cut there.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.branch_flow.load_laws import Ranges
from sdpflow.formulations.relaxation import RelaxedModel

_AWAY_FROM_ZERO = 2.5
"""This is added to the quantity, which is at most about 2, so that the solver's relative tolerance is an absolute
one."""
_ENVELOPE_MARGIN = 1e-4
"""This margin keeps an envelope's range, and the room under the cut-off, from closing to nothing."""

Solve = Callable[[Program, Cost], Solution]


class Tightener:
    """Finds the ends of ranges over the points of a program that cost at most `cutoff`, which may be infinite."""

    def __init__(self, program: Program, cost: Cost, cutoff: float, solve: Solve) -> None:
        self._program = program.copy()
        self._solve = solve
        self._scale = 1 / (abs(cutoff) or 1.0)
        self._row = None
        if np.isfinite(cutoff):
            self._row = self._program.between((self._program.epigraph(cost) - cutoff) * self._scale, upper=0.0)

    def cost_multiplier(self, solution: Solution) -> float:
        """The coefficient of the cost in the Lagrangian of one of this tightener's solves."""
        return 0.0 if self._row is None else float(solution.multipliers(self._row)[1][0] * self._scale)

    def end(self, quantity: Affine, sign: float) -> tuple[float, Solution]:
        """A quantity's least value for `sign` 1, or its greatest for −1, and the solve that proves it.

        The value comes from the dual side, so it holds at any tolerance. With no point under the cut-off it is sign ×
        ∞.
        """
        solution = self._solve(self._program, Cost(quantity * sign + _AWAY_FROM_ZERO))
        return sign * (solution.bound - _AWAY_FROM_ZERO), solution


def tightened_envelopes(
    relaxation: RelaxedModel, ranges: list[Ranges], ports: np.ndarray, cutoff: float, solve: Solve
) -> tuple[list[Ranges], bool]:
    """The voltage ranges of the branch-flow SDP's load envelopes, after two solves for each port.

    Also returns whether every solve was rigorous.
    """
    tightener = Tightener(relaxation.program, relaxation.cost, cutoff + _ENVELOPE_MARGIN * abs(cutoff), solve)
    narrowed = []
    rigorous = True
    for step, old in zip(relaxation.steps, ranges, strict=True):
        low = old.low.copy()
        high = old.high.copy()
        for port in ports:
            E = step.port_squared[np.array([port])]
            ends = [tightener.end(E, 1), tightener.end(E, -1)]
            least, most = (
                np.sqrt(np.maximum([square for square, _ in ends], 0.0)) + np.array([-1, 1]) * _ENVELOPE_MARGIN
            )
            if max(low[port], least) < min(high[port], most):
                low[port], high[port] = np.clip([least, most], low[port], high[port])
                rigorous &= all(solution.rigorous or solution.bound == -np.inf for _, solution in ends)
        narrowed.append(replace(old, low=low, high=high))
    return narrowed, rigorous
