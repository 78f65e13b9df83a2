"""Gaps and predictions as a reader is shown them, without the solver's noise."""

from collections.abc import Iterable

from sdpflow.report.text import cell

_FINEST_PERCENT = 0.001
"""The digits of a smaller gap are the solver's noise."""
_NOISE = 1e-9
"""An objective below this share of the largest on the page is a zero with the solver's rounding."""


def without_noise(objective: float | None, others: Iterable[float | None]) -> float | None:
    largest = max((abs(other) for other in others if other is not None), default=0.0)
    return 0.0 if objective is not None and abs(objective) < _NOISE * largest else objective


def gap_percent(gap: float | None) -> str | None:
    """Write a gap in per cent, to three digits."""
    if gap is None:
        return None
    percent = 100 * gap
    if abs(percent) < _FINEST_PERCENT:
        return f"<{_FINEST_PERCENT:g}"
    return cell(percent, ".3g") if abs(percent) < 999 else f"{percent:,.0f}"
