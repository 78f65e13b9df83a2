"""What ties a load's current to its voltage.

A load has voltage u, current i, m = |u| and E = m², and draws u conj(i) = f(m). Stars mark the anchor, and
D = |u − u*|² ≥ (m − m*)². The anchored cuts are zero, with zero slope, at the anchor. So they leave the relaxation
nothing to gain near it, and they hold wherever it is.
"""

import numpy as np

from sdpflow.conic.program import Program
from sdpflow.models.joint.laws import AnchoredLaws
from sdpflow.models.joint.ports import PortMoments

ROOM = 1e-10
"""Every anchored cut is eased by this, so that the program has an interior where no device moves a port."""


def _add_law(program: Program, laws: AnchoredLaws, ports: PortMoments, part: str, size: np.ndarray) -> None:
    """The real or the imaginary part of u conj(i) = f(m). A constant law is an equation. Any other has

    lines in E on both sides:   a E + b₋ ≤ f ≤ a E + b₊
    its tangent at the anchor:  K₋ D ≤ f − f(m*) − f′ (E − E*) ≤ K₊ D
    """
    own = AnchoredLaws(getattr(laws.laws, part), laws.low, laws.high, laws.anchor)
    power = getattr(ports.power, part)
    residual = (power - own.laws.power(own.anchor) - (ports.E - own.anchor**2) * own.slope) * (1 / size)
    program.equal(residual[np.flatnonzero(own.laws.constant)])
    curved = np.flatnonzero(~own.laws.constant)
    if not len(curved):
        return
    slope, least, greatest = own.band()
    along_chord = (power - ports.E * slope - least) * (1 / size)
    program.between(along_chord[curved], -ROOM, ((greatest - least) / size)[curved] + ROOM)
    smooth = np.flatnonzero(~own.laws.constant & ~own.on_corner)
    for K, sign in zip(own.curvature(), (-1.0, 1.0), strict=True):
        steepness = np.maximum(np.abs(K) / size, 1.0)
        program.between(((residual - ports.D * (K / size)) * (sign / steepness))[smooth], upper=ROOM)


def _add_current_cuts(program: Program, laws: AnchoredLaws, ports: PortMoments, size: np.ndarray) -> None:
    """|i − y* u|² ≤ K D, and the same under its chord in E."""
    K = laws.current_slopes.max(axis=0) ** 2
    program.between((ports.drift - ports.D * K) * size**-2, upper=ROOM)
    slope, intercept = laws.current_ceiling()
    program.between((ports.drift - ports.E * slope - intercept) * size**-2, upper=ROOM)


def add_load_cuts(program: Program, laws: AnchoredLaws, ports: PortMoments, size: np.ndarray) -> None:
    """`size` is each load's σ, by which its rows are scaled."""
    for part in ("real", "imag"):
        _add_law(program, laws, ports, part, size)
    _add_current_cuts(program, laws, ports, size)
