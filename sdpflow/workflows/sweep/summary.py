"""What a sweep found: where exactness changes, and its rows in a sentence or two."""

from collections import Counter
from collections.abc import Iterable, Sequence

from sdpflow.results.results import Boundary, SweepRow
from sdpflow.workflows.solve.registry import MODELS
from sdpflow.workflows.sweep.job import Visit, is_exact


def boundary(key: str, visits: list[Visit]) -> Boundary:
    """Find the boundary of one bisection, whose last exact and last inexact visits are the closest pair."""
    last = {is_exact(visit): visit["values"][key] for visit in visits}
    others = {name: value for name, value in visits[0]["values"].items() if name != key}
    if len(last) < 2:
        return Boundary(key=key, values=others, exact_at=None, inexact_at=None)
    return Boundary(key=key, values=others, exact_at=last[True], inexact_at=last[False])


def _outcome(row: SweepRow) -> str:
    if row.verdict is not None:
        return row.verdict
    if row.status != "solved":
        return row.status
    return "feasible" if row.feasible else "not feasible in replay"


def _proof_outcome(row: SweepRow) -> str:
    if row.proof_status in ("optimal", "infeasible"):
        return f"proven {row.proof_status}"
    return "not settled" if row.proof_gap is None else "within a proven gap"


def _tally(outcomes: Iterable[str]) -> str:
    return ", ".join(f"{count} {outcome}" for outcome, count in Counter(outcomes).most_common())


def _proofs(rows: list[SweepRow]) -> list[str]:
    """Say what is proven of the SDP's dispatches, or else of the local search's, if the proof ran."""
    prover = next((row.model for row in rows if MODELS[row.model].proves), None)
    relaxed = [row for row in rows if row.model == prover]
    if all(row.proof_status == "none" for row in relaxed):
        return []
    conditions = ", on the conditions in proof_domain" if any(row.proof_domain for row in relaxed) else ""
    return [f"With the proof: {_tally(map(_proof_outcome, relaxed))}{conditions}."]


def _where_exactness_changes(boundaries: list[Boundary]) -> str:
    first = boundaries[0]
    found = sum(each.exact_at is not None for each in boundaries)
    if len(boundaries) == found == 1:
        return f"The relaxation is exact at {first.key} = {first.exact_at:.5g} and not at {first.inexact_at:.5g}."
    return f"Exactness changes between the ends of {first.key} in {found} of {len(boundaries)} searches."


def summary(rows: list[SweepRow], models: Sequence[str], boundaries: list[Boundary]) -> str:
    """Word the headline of a sweep."""
    sentences = [f"Swept {len(rows) // len(models)} points.", *_proofs(rows)]
    for model in models:
        counts = _tally(_outcome(row) for row in rows if row.model == model)
        sentences.append(f"{MODELS[model].label}: {counts}.")
    if boundaries:
        sentences.append(_where_exactness_changes(boundaries))
    if any(row.verdict in ("exact", "tight") and row.lower_bound is None for row in rows):
        sentences.append("Where the study chooses settings, the SDP's verdict is that of the returned ones alone.")
    return " ".join(sentences)
