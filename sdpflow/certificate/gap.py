"""The proven gap, and what it is relative to."""

import numpy as np

_NOTHING = 1e-8
"""An objective below this share of the idle one is as good as 0: the solvers resolve no less."""
_SCALE_OF_NOTHING = 1e-4
"""Its gap is relative to this share of the idle objective. At the default tolerance that allows `_NOTHING` of it."""
_LEAST_IDLE = 1e-4
"""Stands for an idle objective that is itself about 0, or missing."""


def _size(idle: float | None) -> float:
    return max(abs(idle) if idle is not None and np.isfinite(idle) else 0.0, _LEAST_IDLE)


def is_nothing(objective: float, idle: float | None) -> bool:
    return abs(objective) <= _NOTHING * _size(idle)


def proof_scale(objective: float, idle: float | None) -> float:
    """The objective itself, unless that is as good as 0.

    This is stricter than the paper's gap, for which a large weight on a term that the dispatch brings to 0 can make
    all the rest count as nothing.
    """
    return _SCALE_OF_NOTHING * _size(idle) if is_nothing(objective, idle) else abs(objective)


def proof_gap(objective: float, bound: float, idle: float | None) -> float:
    return (objective - bound) / proof_scale(objective, idle)
