"""The page of each kind of result: its verdict, tables and notes."""

from collections.abc import Callable, Iterable
from typing import Any

from sdpflow.report.content import answer, evaluation, headline, hosting, inspection, plan, rows, siting
from sdpflow.report.content.first_screen import first_screen
from sdpflow.report.page import Page, Table, Tone
from sdpflow.results.hosting import HostResult
from sdpflow.results.results import CompareResult, Result, SolveResult, SweepResult

_TABLES: dict[str, Callable[[Any], Iterable[Table]]] = {
    "pf": answer.power_flow,
    "solve": answer.solve,
    "evaluate": evaluation.single,
    "evaluate-batch": evaluation.batch,
    "compare": rows.compare,
    "sweep": rows.sweep,
    "inspect": inspection.inspection,
    "site": siting.siting,
    "host": hosting.hosting,
    "reconfigure": plan.reconfigure,
}
_MOST_FAILURES = 5
_PROOF_TONES: dict[str, Tone] = {"optimal": "good", "bounded": "warning", "infeasible": "bad"}


def _tone(result: Result) -> Tone:
    """Judge whether a result is shown as good, as a warning or as bad."""
    if result.status != "solved":
        return "bad"
    if any(ranking.undecided for ranking in getattr(result, "rankings", ())):
        return "warning"
    if isinstance(result, HostResult):
        is_plain = all(row.kw and row.bound_kw and not row.covers_kw and row.breaks_kw is None for row in result.rows)
        return "good" if is_plain else "warning"
    proof = None if result.kind.startswith("evaluate") else getattr(result, "proof", None)
    if proof is not None and proof.status != "none":
        return _PROOF_TONES[proof.status]
    doubtful = getattr(result, "verdict", None) in ("inexact", "undecided") or getattr(result, "trusted", "") is None
    return "warning" if doubtful or getattr(result, "feasible", True) is False else "good"


def _subject(result: Result) -> str:
    parts = [f"sdpflow {result.kind.removesuffix('-batch')} {result.case}"]
    if isinstance(result, SolveResult):
        parts += [f"{result.model} model", *([f"{result.solver.name} solver"] if result.solver else ())]
        parts.append(f"{sum(result.timing.model_dump().values()):.2f} s")
    return ", ".join(parts)


def page(result: Result) -> Page:
    """Make a result's page, from which both the terminal and the HTML report are written."""
    failures = rows.failures(list(result.rows)) if isinstance(result, CompareResult | SweepResult) else []
    tables = [table for table in (*_TABLES[result.kind](result), inspection.voltage_bases(result)) if table.rows]
    return Page(
        result.summary,
        _tone(result),
        _subject(result),
        sorted(tables, key=lambda table: table.detail),
        [*failures[:_MOST_FAILURES], *result.notes],
        summary_last=isinstance(result, CompareResult),
        title=headline.title(result),
        highlights=headline.highlights(result),
        remarks=headline.remarks(result),
    )


def screen(result: Result) -> Page:
    """Make the page that a terminal shows without `--details`."""
    return first_screen(result, page(result)) if isinstance(result, SolveResult) else page(result)
