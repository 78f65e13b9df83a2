"""Objectives as a reader is shown them, without the solver's noise."""

from collections.abc import Iterable

_NOISE = 1e-9
"""An objective below this share of the largest on the page is a zero with the solver's rounding."""


def without_noise(objective: float | None, others: Iterable[float | None]) -> float | None:
    largest = max((abs(other) for other in others if other is not None), default=0.0)
    return 0.0 if objective is not None and abs(objective) < _NOISE * largest else objective
