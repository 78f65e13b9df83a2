"""The tables of `site`."""

from collections.abc import Iterator

from sdpflow.report.page import Field, Table, down
from sdpflow.report.text import percent
from sdpflow.results.siting import Ranking, SiteResult, SiteRow

_BRIEF = 12
"""Solved places in a terminal."""
_NEXT_BEST = 5
"""Places that were only screened, in a terminal."""


def _place(record: SiteRow | Ranking) -> str | None:
    return ", ".join(record.buses) if record.buses else None


def _standing(row: SiteRow) -> str:
    if row.objective is None and row.status != "screened":
        return "infeasible" if row.status == "infeasible" else "none feasible"
    if row.feasible is False:
        return "infeasible"
    return "first" if row.rank == 1 else "ruled out" if row.ruled_out else "open"


def siting(result: SiteResult) -> Iterator[Table]:
    """Yield the tables of the places that were solved, and of those that were only screened."""
    several = len(result.rankings) > 1
    baseline = result.without.objective
    every_phase = "all" if any(row.phases for row in result.rows) else None  # None leaves the column out
    labels = [Field("Buses", _place), Field("Phases", lambda row: row.phases or every_phase), Field("Tie", "tie")]
    labels += [Field("kVA", "kva")] if several else []
    bound = Field("Bound (pu)", "lower_bound")
    standing = Field("Standing", _standing)
    if several:
        figures = [Field("Objective (pu)", "objective"), Field("Proven ranks", "proven_ranks")]
        figures += [Field("Solved", "solved"), Field("Screened", "screened"), Field("Open", "undecided")]
        yield down("By rating", result.rankings, [Field("kVA", "kva"), Field("First", _place)], figures)

    def gain(row: SiteRow) -> float | None:
        return percent(row.gain / abs(baseline)) if row.gain is not None and baseline else None

    figures = [
        Field("Built (kVA)", lambda row: None if result.sop.kva_min == result.sop.kva else row.sized_kva, ",.1f"),
        Field("Objective (pu)", "objective"),
        Field("Gain (%)", gain, ".2f"),
        Field("Loss (kW)", lambda row: row.loss_kw if row.feasible and row.energy_loss_kwh is None else None, ".3f"),
        Field("Loss (kWh)", lambda row: row.energy_loss_kwh if row.feasible else None, ".2f"),
        Field("Curtailed (kW)", lambda row: row.curtailed_kw if row.feasible and row.curtailed_kw else None, ".2f"),
        standing,
    ]
    solved = [row for row in result.rows if row.status != "screened"]
    caption = "Ruled out: a bound shows that it cannot beat the first. Open: no bound does."
    if not several and 0 < (proven := result.rankings[0].proven_ranks) < len(result.rows):
        caption += f" The order is proven down to rank {proven}."
    yield down("Places solved", solved, [Field("Rank", "rank"), *labels], figures, brief=_BRIEF, caption=caption)
    screened = [row for row in result.rows if row.status == "screened"]
    caption = "The lowest bounds first. A bound is no estimate of the objective."
    yield down("Places only screened", screened, labels, [bound, standing], brief=_NEXT_BEST, caption=caption)
