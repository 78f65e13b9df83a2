"""The tables of a comparison and of a sweep."""

from collections import Counter
from collections.abc import Iterator

from sdpflow.report.content.operation import (
    ENERGY_LOSS,
    GAP,
    LOSS,
    OUTCOME,
    PROOF,
    PROVEN_GAP,
    RATIO,
    UNBALANCE,
    WITHIN_LIMITS,
    WORST_VUF,
    curtailed,
)
from sdpflow.report.page import Field, Table, across, down
from sdpflow.report.study_keys import has_stand_in
from sdpflow.report.text import cell
from sdpflow.results.results import CompareResult, Row, SweepResult


def compare(result: CompareResult) -> Iterator[Table]:
    fields = [
        OUTCOME,
        WITHIN_LIMITS,
        Field("Predicted (pu)", "predicted_objective"),
        Field("True objective (pu)", "objective"),
        PROVEN_GAP if result.proof.lower_bound is not None else GAP,
        Field("Worst violation", "worst_violation", ".2g"),
        LOSS,
        ENERGY_LOSS,
        *curtailed(result.rows),
        UNBALANCE,
        WORST_VUF,
        Field("V error (pu)", "magnitude_error_pu", ".1e"),
        Field("Angle error (deg)", "angle_error_deg", ".1e"),
        Field("Tie gap (pu)", "tie_magnitude_gap_pu", ".5f"),
        Field("Tie gap (deg)", "tie_angle_gap_deg", ".4f"),
        RATIO,
        Field("Time (s)", "time_s", ".2f"),
    ]
    caption = "Every dispatch is judged by its replay in the AC power flow."
    if result.proof.lower_bound is not None:
        caption += f" The proven bound is {result.proof.lower_bound:.7g}."
    elif result.lower_bound is not None:
        caption += f" The SDP's bound is {result.lower_bound:.7g}."
    if has_stand_in(result):
        caption += " What the SDP predicts and bounds is its stand-in for the angles."
    yield across("", {row.model: row for row in result.rows}, fields, caption=caption)


def failures(rows: list[Row]) -> list[str]:
    """Why models failed, each reason once."""
    return list(dict.fromkeys(f"{row.model}: {row.message}" for row in rows if row.status == "failed" and row.message))


def _value(key: str) -> Field:
    return Field(key, lambda record: record.values.get(key))


def sweep(result: SweepResult) -> Iterator[Table]:
    counts = Counter((row.model, OUTCOME.value(row)) for row in result.rows)
    outcomes = list(dict.fromkeys(outcome for _, outcome in counts))
    rows = [[model, *(cell(counts[model, outcome]) for outcome in outcomes)] for model in result.models]
    yield Table("Points by result", ["Model", *outcomes], rows)
    held = dict.fromkeys(key for boundary in result.boundaries for key in boundary.values)
    fields = [*map(_value, held), Field("Exact at", "exact_at"), Field("Not exact at", "inexact_at")]
    never = any(boundary.exact_at is None or boundary.inexact_at is None for boundary in result.boundaries)
    caption = "A dash: exactness does not change within the range." if never else ""
    yield down("Where exactness is lost", result.boundaries, [Field("Key", "key")], fields, caption=caption)
    labels = [Field("Point", "point"), *([Field("Model", "model")] if len(result.models) > 1 else ())]
    fields = [*map(_value, result.keys), OUTCOME, RATIO, Field("Objective (pu)", "objective"), WITHIN_LIMITS]
    fields += [GAP, PROOF, PROVEN_GAP]
    yield down("Points", result.rows, labels, fields, brief=40)
