"""What ties a load's current to its voltage.

A load has voltage u, current i, m = |u| and E = m², and draws P + jQ = u conj(i) = f(m). Stars mark the anchor, and
D = |u − u*|² ≥ (m − m*)². The anchored cuts are zero, with zero slope, at the anchor. So they leave the relaxation
nothing to gain near it, and they hold wherever it is.
"""

from dataclasses import replace

import numpy as np

from sdpflow.formulations.moment.cuts import Cut, Form, Lifted, symbols
from sdpflow.formulations.moment.laws import AnchoredLaws

P, Q, E, D, DRIFT = symbols("P", "Q", "E", "D", "drift")


def _law_cuts(family: str, power: Form, law: AnchoredLaws, size: np.ndarray) -> list[Cut]:
    """The cuts on P or on Q, which follows the real law f. A constant law is an equation. Any other has

    lines in E on both sides:   a E + b₋ ≤ f ≤ a E + b₊
    its tangent at the anchor:  K₋ D ≤ f − f(m*) − f′ (E − E*) ≤ K₊ D
    """
    residual = power - law.laws.power(law.anchor) - (E - law.anchor**2) * law.slope
    equation = Cut(family, residual, size, law.laws.constant, is_equation=True)
    curved = ~law.laws.constant
    if not curved.any():
        return [equation]
    slope, least, greatest = law.band()
    K_minus, K_plus = law.curvature()
    smooth = curved & ~law.on_corner
    return [
        equation,
        Cut(family, E * slope + least - power, size, curved),
        Cut(family, power - E * slope - greatest, size, curved),
        Cut(family, D * K_minus - residual, np.maximum(np.abs(K_minus), size), smooth),
        Cut(family, residual - D * K_plus, np.maximum(np.abs(K_plus), size), smooth),
    ]


def _current_cuts(laws: AnchoredLaws, size: np.ndarray) -> list[Cut]:
    """|i − y* u|² ≤ K D, and |i − y* u|² under a line in E."""
    K = laws.current_slopes.max(axis=0) ** 2
    slope, intercept = laws.current_ceiling()
    return [Cut("current", DRIFT - D * K, size**2), Cut("current", DRIFT - E * slope - intercept, size**2)]


def load_cuts(laws: AnchoredLaws, size: np.ndarray) -> list[Cut]:
    """All the loads' cuts. `size` is each load's σ, by which its rows are scaled."""
    return [
        *_law_cuts("active", P, replace(laws, laws=laws.laws.real), size),
        *_law_cuts("reactive", Q, replace(laws, laws=laws.laws.imag), size),
        *_current_cuts(laws, size),
    ]


def load_looseness(anchored: AnchoredLaws, lifted: Lifted, x: np.ndarray, prices: dict[str, np.ndarray]) -> np.ndarray:
    """For each load, an estimate of what the bound would gain if the range of its voltage closed to a point.

    It is the price of each cut, times how far the solution x is from the law that the cut stands for.
    """
    laws = anchored.laws
    m = np.clip(np.sqrt(np.abs(lifted["E"].value(x))), anchored.low, anchored.high)
    true_power = laws.power(m)
    true_drift = np.abs(true_power - laws.power(anchored.anchor) * (m / anchored.anchor) ** 2) ** 2 / m**2
    return np.asarray(
        prices["current"] * np.abs(lifted["drift"].value(x) - true_drift)
        + prices["active"] * np.abs(lifted["P"].value(x) - true_power.real)
        + prices["reactive"] * np.abs(lifted["Q"].value(x) - true_power.imag)
    )
