"""The scale of an axis of objectives, and the bounds that are drawn on it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

_LOG_SPAN = 30
"""Objectives that differ by more than this factor go on a log scale."""


@dataclass(frozen=True)
class ObjectiveScale:
    """Set by the objectives in replay, so that a bound or a prediction far below them cannot squash them."""

    logarithmic: bool
    least: float
    """A value under this is off the scale."""

    @classmethod
    def of(cls, objectives: Iterable[float | None]) -> "ObjectiveScale":
        """Choose a linear or a logarithmic scale for these objectives, and its lower end."""
        known = [value for value in objectives if value is not None]
        if not known:
            return cls(logarithmic=False, least=-np.inf)
        low = min(known)
        high = max(known)
        if low > 0 and high > _LOG_SPAN * low:
            return cls(logarithmic=True, least=low / _LOG_SPAN)
        return cls(logarithmic=False, least=low - max(2 * (high - low), 0.25 * abs(low)))

    def shows(self, value: float) -> bool:
        return value >= self.least
