"""The one format in which a reader is shown a gap: in per cent, to three digits."""

_FINEST_PERCENT = 0.001
"""The digits of a smaller gap are the solver's noise."""


def gap_percent(gap: float | None) -> str | None:
    """Write a gap for a column whose heading has the per cent sign."""
    if gap is None:
        return None
    percent = 100 * gap
    if abs(percent) < _FINEST_PERCENT:
        return f"<{_FINEST_PERCENT:g}"
    return f"{percent:.3g}" if abs(percent) < 999 else f"{percent:,.0f}"


def gap_text(gap: float | None) -> str:
    """Write a gap for a sentence."""
    return f"{gap_percent(gap or 0.0)} %"
