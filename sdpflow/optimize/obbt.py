"""Narrow the voltage ranges of the load envelopes to what a dispatch better than the best one known could have."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.branch_flow.load_laws import Ranges
from sdpflow.formulations.relaxation import RelaxedModel

_MARGIN = 1e-4
"""Keeps a range, and the room under the cut-off, from closing to nothing."""


def tightened(
    relaxation: RelaxedModel,
    ranges: list[Ranges],
    ports: np.ndarray,
    cutoff: float,
    solve: Callable[[Program, Cost], Solution],
) -> list[Ranges]:
    """Minimise and maximise each port's |u|² over the relaxation, with its cost at most `cutoff`: two solves a port."""
    program = relaxation.program.copy()
    program.between(program.epigraph(relaxation.cost), upper=cutoff + _MARGIN * abs(cutoff))
    narrowed = []
    for step, old in zip(relaxation.steps, ranges, strict=True):
        low = old.low.copy()
        high = old.high.copy()
        for port in ports:
            E = step.port_squared[np.array([port])]
            least_squared = solve(program, Cost(E)).bound
            most_squared = -solve(program, Cost(-E)).bound
            least = max(low[port], np.sqrt(max(least_squared, 0.0)) - _MARGIN)
            most = min(high[port], np.sqrt(max(most_squared, 0.0)) + _MARGIN)
            if least < most:
                low[port] = least
                high[port] = most
        narrowed.append(replace(old, low=low, high=high))
    return narrowed
