"""Narrow the voltage ranges of the load envelopes to what a dispatch better than the best one known could have."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.models.sdp.load_laws import Ranges
from sdpflow.models.sdp.model import SdpModel

_MARGIN = 1e-4
"""Keeps a range, and the room under the cut-off, from closing to nothing."""


def tightened(
    relaxation: SdpModel,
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
        low, high = old.low.copy(), old.high.copy()
        for port in ports:
            E = step.port_squared[np.array([port])]
            least, greatest = (sign * solve(program, Cost(E * sign)).bound for sign in (1.0, -1.0))
            ends = max(low[port], np.sqrt(max(least, 0.0)) - _MARGIN), min(high[port], np.sqrt(abs(greatest)) + _MARGIN)
            if ends[0] < ends[1]:
                low[port], high[port] = ends
        narrowed.append(replace(old, low=low, high=high))
    return narrowed
