"""The tables of a comparison and of a sweep."""

from collections import Counter
from collections.abc import Iterator, Sequence

from sdpflow.report.content import operation
from sdpflow.report.content.noise import without_noise
from sdpflow.report.page import Field, Table, across, down
from sdpflow.report.study_keys import has_stand_in
from sdpflow.report.text import cell
from sdpflow.results.results import CompareResult, Row, SweepResult
from sdpflow.wording.gaps import gap_percent

_USELESS_GAP = 0.99
"""A bound that leaves even the best dispatch such a gap says nothing of any of them."""
_MOST_DOMAINS = 3
_MOST_REPEATED_KEYS = 3
"""So many swept keys fit beside either half of a split table of points."""
_PROVEN_GAP = Field("Proven gap (%)", lambda row: gap_percent(row.proof_gap))
_WORST_VIOLATION = Field("Worst violation (pu)", "worst_violation", ".2g")
_PROOF_WORDS = {"optimal": "optimal", "bounded": "bounded", "infeasible": "infeasible", "none": "no proof"}


def _is_telling(gaps: Sequence[float | None]) -> bool:
    return any(gap is not None and gap < _USELESS_GAP for gap in gaps)


def _distance_from_best(result: CompareResult) -> Field:
    """Make the column of each model's gap to the proven bound, or else to the SDP's. Where neither tells the models
    apart, against the best of them."""
    if _is_telling([row.proof_gap for row in result.rows]):
        return _PROVEN_GAP
    if _is_telling([row.gap for row in result.rows]) and not has_stand_in(result):
        return Field("SDP's gap (%)", lambda row: gap_percent(row.gap))
    best = min((row.objective for row in result.rows if row.feasible and row.objective is not None), default=0.0)

    def above(row: Row) -> str | None:
        if not best or not row.feasible or row.objective is None:
            return None
        return "best" if row.objective == best else gap_percent((row.objective - best) / abs(best))

    return Field("Above the best (%)", above)


def _denoised(result: CompareResult, objective: float | None) -> float | None:
    return without_noise(objective, (row.objective for row in result.rows))


def _predicted(result: CompareResult) -> Field:
    """A stand-in for the angles predicts no true objective, and is left out."""
    stand_in = has_stand_in(result)

    def prediction(row: Row) -> float | None:
        return None if stand_in and row.verdict else _denoised(result, row.predicted_objective)

    return Field("Predicted (pu)", prediction)


def _outcome(row: Row) -> str:
    """The verdict belongs to the relaxation's own dispatch, and not to the one recovered from it."""
    return row.status if row.model.endswith(" recovered") else row.verdict or row.status


def _caption(result: CompareResult) -> str:
    """Say how a comparison's dispatches were judged, and what bounds them."""
    sentences = ["Every dispatch is judged by its replay in the AC power flow."]
    if result.proof.lower_bound is not None:
        sentences.append(f"The proven bound is {result.proof.lower_bound:.7g} pu.")
    if has_stand_in(result):
        sentences.append("The SDP predicts and bounds only a stand-in for the angles, which is not shown.")
    elif result.lower_bound is not None:
        sentences.append(f"The SDP's own bound is {result.lower_bound:.7g} pu.")
    return " ".join([*sentences, *(line for line in result.proof.domain if line not in result.summary)])


def compare(result: CompareResult) -> Iterator[Table]:
    """Yield the table of a comparison, with one column for each model."""
    rows = result.rows
    fields = [
        Field("Result", _outcome),
        operation.WITHIN_LIMITS,
        *([_WORST_VIOLATION] if any(row.worst_violation for row in rows) else ()),
        Field("True objective (pu)", lambda row: _denoised(result, row.objective)),
        _predicted(result),
        _distance_from_best(result),
        operation.LOSS,
        operation.ENERGY_LOSS,
        *operation.curtailed(rows),
        operation.UNBALANCE,
        operation.WORST_VUF,
        Field("Tie gap (pu)", "tie_magnitude_gap_pu", ".5f"),
        Field("Tie gap (deg)", "tie_angle_gap_deg", ".4f"),
        Field("V error (pu)", "magnitude_error_pu", ".1e"),
        Field("Angle error (deg)", "angle_error_deg", ".1e"),
        operation.RATIO,
        Field("Time (s)", "time_s", ".2f"),
    ]
    yield across("", {row.model: row for row in rows}, fields, caption=_caption(result), leading=True)


def failures(rows: list[Row]) -> list[str]:
    """List why models failed, each reason once."""
    return list(dict.fromkeys(f"{row.model}: {row.message}" for row in rows if row.status == "failed" and row.message))


def _value(key: str) -> Field:
    return Field(key, lambda record: record.values.get(key))


def _counted(title: str, result: SweepResult, words: list[str], caption: str = "") -> Table:
    """Count how many of each model's rows have each word. `words` has one for every row."""
    counts = Counter(zip((row.model for row in result.rows), words, strict=True))
    columns = list(dict.fromkeys(words))
    rows = [[model, *(cell(counts[model, word]) for word in columns)] for model in result.models]
    return Table(title, ["Model", *columns], rows, caption=caption, leading=True)


def _by_proof(result: SweepResult) -> Iterator[Table]:
    if any(row.proof_status != "none" for row in result.rows):
        domains = list(dict.fromkeys(row.proof_domain for row in result.rows if row.proof_domain))
        more = ["Other points have other conditions; see proof_domain."] if len(domains) > _MOST_DOMAINS else []
        words = [_PROOF_WORDS[row.proof_status] for row in result.rows]
        yield _counted("Points by proof", result, words, " ".join([*domains[:_MOST_DOMAINS], *more]))


def _boundaries(result: SweepResult) -> Table:
    held = dict.fromkeys(key for boundary in result.boundaries for key in boundary.values)
    fields = [*map(_value, held), Field("Exact at", "exact_at"), Field("Not exact at", "inexact_at")]
    never = any(boundary.exact_at is None or boundary.inexact_at is None for boundary in result.boundaries)
    caption = "A dash: exactness does not change within the range." if never else ""
    return down("Where exactness is lost", result.boundaries, [Field("Key", "key")], fields, caption=caption)


def _points(result: SweepResult) -> Table:
    """Tabulate a sweep's points: first the relaxation, then the dispatch and its proof. A narrow terminal splits the
    table between the two."""
    labels = [Field("Point", "point"), *([Field("Model", "model")] if len(result.models) > 1 else ())]
    values = list(map(_value, result.keys))
    if len(values) <= _MOST_REPEATED_KEYS:
        labels += values
        values = []
    objective = Field("Objective (pu)", "objective")
    fields = [
        *values,
        operation.OUTCOME,
        operation.RATIO,
        Field("Stand-in gap (%)" if has_stand_in(result) else "SDP's gap (%)", lambda row: gap_percent(row.gap)),
        objective,
        operation.WITHIN_LIMITS,
        Field("Proof", lambda row: None if row.proof_status == "none" else row.proof_status),
        _PROVEN_GAP,
    ]
    return down("Points", result.rows, labels, fields, brief=40, least=12, seam=objective.label, keys=result.keys)


def sweep(result: SweepResult) -> Iterator[Table]:
    yield _counted("Points by result", result, [row.verdict or row.status for row in result.rows])
    yield from _by_proof(result)
    yield _boundaries(result)
    yield _points(result)
