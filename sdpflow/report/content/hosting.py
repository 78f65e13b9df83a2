"""The tables of `host`."""

from collections.abc import Iterator

from sdpflow.report.content import operation
from sdpflow.report.page import Field, Table, down
from sdpflow.results.hosting import HostResult

_BRIEF = 20
"""A terminal shows so many buses."""


def hosting(result: HostResult) -> Iterator[Table]:
    """The capacities, the least first, and for a single bus the dispatch that goes with it."""
    rows = sorted(result.rows, key=lambda row: row.kw or 0.0)
    labels = [Field("Bus", "bus"), Field("Phases", lambda row: " ".join(row.phases)), *operation.LIMIT_PLACE[:2]]
    figures = [
        Field("Step", "step"),
        Field("Capacity (kW)", "kw", ",.2f"),
        Field("Bound (kW)", "bound_kw", ",.2f"),
        Field("Covers (kW)", "covers_kw", ",.0f"),
        Field("Breaks at (kW)", "breaks_kw", ",.2f"),
    ]
    captions = {
        "kw": "Sizes are those of all the phases together.",
        "covers_kw": "Covers: the bound says nothing of larger plants than this.",
        "breaks_kw": "Breaks at: a plant of this smaller size does not fit.",
    }
    caption = " ".join(text for key, text in captions.items() if any(getattr(row, key) is not None for row in rows))
    yield down("Hosting capacity", rows, labels, figures, brief=_BRIEF, caption=caption)
    failures = [row for row in rows if row.message]
    yield down("Failures", failures, [Field("Bus", "bus"), Field("Cause", "message")], [], brief=5)
    if len(rows) == 1 and rows[0].kw:
        when = f" in step {rows[0].step}" if rows[0].step else ""
        yield operation.dispatch(f"Dispatch with the largest plant{when}", rows[0].dispatch)
