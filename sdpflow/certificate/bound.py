"""A lower bound, together with what it rests on and what proves it."""

from dataclasses import dataclass, field

import numpy as np

from sdpflow.results.assumption import Assumption


@dataclass(frozen=True)
class Bound:
    """If the assumptions hold, no feasible decision in some set costs less than `value`.

    The value is ∞ if the set holds no feasible decision, and −∞ if nothing is known.
    """

    value: float = -np.inf
    assumptions: tuple[Assumption, ...] = ()
    multipliers: object = field(default=None, compare=False, repr=False)
    """The dual solution that proves it, in the form that its relaxation gives. None if there is none to keep."""


def stronger(first: Bound, second: Bound) -> Bound:
    """The higher of two bounds on one set. It keeps its own assumptions and multipliers."""
    return second if second.value > first.value else first
