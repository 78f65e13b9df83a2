"""The limits that hold the relaxation back, with their prices."""

import numpy as np

from sdpflow.conic.solution import Solution
from sdpflow.formulations.relaxation import RelaxedStep
from sdpflow.results.records import Binding

_BINDING = 1e-5
"""A multiplier below this times the objective is the solver's noise."""
_LEAST_OBJECTIVE = 1e-3
"""The solver's noise does not fall with an objective below this."""


def binding_limits(step: RelaxedStep, solution: Solution, number: int | None) -> list[Binding]:
    """The limits with a price, the dearest first. `number` is the step's, in a horizon."""
    noise = _BINDING * max(abs(solution.objective), _LEAST_OBJECTIVE)
    found = []
    for family in step.limit_prices(solution):
        for place in np.flatnonzero(family.multipliers > noise).tolist():
            element, phase = family.label(place)
            price = family.prices[place]
            found.append(Binding(limit=family.limit, element=element, phase=phase, multiplier=price, step=number))
    return sorted(found, key=lambda binding: -binding.multiplier)
