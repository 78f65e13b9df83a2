"""The forms of the currents that the first source delivers.

A split may bound Re(g I), for any gain g and any of those currents I. With x + jy = g I, a current's form is

    H = a x + b y − β (x² + y²),    β ≥ 0.

It is concave in x and in y, so it is least at an end of each one's range.
"""

import math
from collections.abc import Mapping, Sequence

from flint import acb, arb

from .forms import ONE, Quantity, Symbol, product, squared, total
from .minima import least_of
from .model import Step
from .schema import Json, require


def head_part(gain: Sequence[float], step: int, phase: int) -> Symbol:
    """The name of Re(g I) in a box. Two names are the same only if their gains are."""
    return f"head {complex(*gain)}", step, phase


def head_forms(step: Step, given: Json) -> Quantity:
    """The sum of the currents' forms."""
    forms = []
    for phase, own in enumerate(given):
        scaled = step.circuit.sources[0][phase][1] * acb(*own["gain"])
        forms += [product(scaled, ONE, acb(*own["slope"]).conjugate()), squared(scaled) * -own["concave"]]
    return total(forms)


def _least_of_part(slope: float, concave: float, ends: tuple[float, float]) -> arb:
    """The least of  slope × x − concave × x²  on a range. The form must not fall towards an infinite end."""
    for end in filter(math.isinf, ends):
        require(concave == 0 and slope * math.copysign(1, end) >= 0, "a head current is priced beyond its range")
    finite = [arb(end) for end in ends if math.isfinite(end)] or [arb(0)]
    return least_of([x * slope - x * x * concave for x in finite])


def least_of_head(step: int, given: Json, box: Mapping[Symbol, tuple[float, float]]) -> arb:
    """The sum of the forms' minima in a box. Here y = Re(−j g I)."""
    value = arb(0)
    for phase, own in enumerate(given):
        real, imaginary = own["gain"]
        for gain, slope in zip([(real, imaginary), (imaginary, -real)], own["slope"], strict=True):
            ends = box.get(head_part(gain, step, phase), (-math.inf, math.inf))
            value += _least_of_part(slope, own["concave"], ends)
    return value
