"""Lines whose resistance matrix is indefinite.

A line's loss is Iᴴ R I. If R has a negative eigenvalue, some pattern of currents makes power out of nothing. The power
flow seldom meets that pattern, but a relaxation seeks it out.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sdpflow.errors import listing
from sdpflow.network.feeder import Feeder, Line

INDEFINITE = "an indefinite resistance matrix"
"""The words by which a note on such lines is known."""
_ROUNDING = 1e-9
"""An eigenvalue this small beside the largest impedance is a rounded zero."""


def indefinite_lines(lines: Sequence[Line]) -> list[Line]:
    """The lines on which the Hermitian part of Z has a negative eigenvalue."""
    by_size: dict[int, list[Line]] = defaultdict(list)
    for line in lines:
        by_size[len(line.r_ohm)].append(line)
    found = []
    for group in by_size.values():
        Z = np.array([line.r_ohm for line in group]) + 1j * np.array([line.x_ohm for line in group])
        lowest = np.linalg.eigvalsh((Z + Z.conj().mT) / 2)[:, 0]
        negative = lowest < -_ROUNDING * np.abs(Z).max(axis=(1, 2))
        found += [group[index] for index in np.flatnonzero(negative)]
    return found


def indefinite_note(names: Sequence[str], remedy: str) -> str:
    return (
        f"Line {listing(names)} has {INDEFINITE}: some currents would meet a negative resistance, so the SDP's bound "
        f"may be far too low, or missing. {remedy}"
    )


def passivity_notes(feeder: Feeder) -> list[str]:
    """A note on the feeder's indefinite lines, unless its reader has made one, which can name their line codes."""
    if any(INDEFINITE in note for note in feeder.notes):
        return []
    names = [line.name for line in indefinite_lines([line for line in feeder.lines if not line.is_open])]
    if not names:
        return []
    return [indefinite_note(names, "Check r_ohm: a mutual resistance should lie between 0 and the own ones.")]
