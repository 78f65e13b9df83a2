"""Watt-var curves: Singh et al.'s (8)-(16), in fractions of an inverter's ratings.

The absorbed share of the reactive rating is `clip(slope × output − shift, 0, 1)`; their β and γ are −slope and shift.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program

MILDEST = (0.8, 1.0)
STEEPEST = (0.4, 0.5)
"""The curves with these breakpoints absorb the least and the most at every output."""
_CORNERS = np.array([MILDEST, STEEPEST, (0.4, 1.0), (0.8, 0.9)])
"""These are the corners of the region of breakpoints that (8) allows."""


def _lines(output: np.ndarray) -> np.ndarray:
    """Evaluate the extended middle segment of each corner's curve, as (outputs, corners)."""
    start, stop = _CORNERS.T
    return np.asarray((output[:, None] - start) / (stop - start))


def absorption_range(output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most that any curve absorbs at each output."""
    least, most = np.clip(_lines(output), 0.0, 1.0).T[:2]
    return least, most


@dataclass(frozen=True)
class CurveDesign:
    """The variables of one inverter's curve, with its output and what it absorbs at each sample."""

    slope: Affine
    shift: Affine
    output: np.ndarray
    absorbed: Affine

    def breakpoints(self, x: np.ndarray) -> tuple[float, float]:
        """Read (p₁, p₂) from a solution by (14). A curve that the samples cannot tell from the mildest becomes it."""
        if np.abs(self.absorbed.value(x) - absorption_range(self.output)[0]).max() < 1e-7:
            return MILDEST
        slope = self.slope.value(x)[0]
        shift = self.shift.value(x)[0]
        start = float(np.clip(shift / slope, 0.4, 0.8))
        return start, float(np.clip((1 + shift) / slope, start + 0.1, 1.0))


def add_curve(program: Program, output: np.ndarray, absorbed: Affine) -> CurveDesign:
    """Put each sample's `absorbed`, which is already held within `absorption_range`, on one curve."""
    slope = program.free(1)
    shift = program.free(1)
    program.between(Affine.stack([shift - slope * 0.4, slope * 0.8 - shift, slope - shift - 1.0]), lower=0.0)  # (16)
    program.between(slope, 1 / 0.6, 10.0)
    least, most = absorption_range(output)
    order = np.flatnonzero(least < most)
    order = order[np.argsort(output[order], kind="stable")]
    share = absorbed[order]
    lines = _lines(output[order])
    every = np.zeros_like(order)
    line = slope[every] * output[order] - shift[every]
    below = lines.min(axis=1)
    above = lines.max(axis=1) - 1

    # (10): δ₁ = 1 − started, δ₂ = started − full, δ₃ = full
    started = program.binary(len(order))
    full = program.binary(len(order))
    program.between(started, lower=1.0 * (below >= 0))
    program.between(full, upper=1.0 * (above > 0))
    program.between(started * most[order] - share, lower=0.0)  # (13), (15)
    program.between(share - full, lower=0.0)
    program.between(share - line + full * np.maximum(above, 0.0), lower=0.0)
    program.between(share - line + (1.0 - started) * np.minimum(below, 0.0), upper=0.0)

    # A curve rises with the output, and no faster than (8b) allows. So branching on one sample settles many.
    lower = np.arange(len(order))[:-1]
    higher = np.arange(len(order))[1:]
    for binaries in (started, full):
        program.between(binaries[higher] - binaries[lower], lower=0.0)
    program.between(share[higher] - share[lower], 0.0, 10.0 * np.diff(output[order]))
    return CurveDesign(slope, shift, output, absorbed)
