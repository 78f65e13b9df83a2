"""`--require`, which makes the exit status say whether the answer is feasible or optimal."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from sdpflow.errors import InputError

if TYPE_CHECKING:
    import sdpflow

Require = Annotated[
    str | None, Option("--require", metavar="feasible|optimal", help="Exit with status 1 unless the answer is so.")
]
RequireFeasible = Annotated[
    str | None, Option("--require", metavar="feasible", help="Exit with status 1 unless every limit is met.")
]


def check_requirement(requirement: str | None, *, optimises: bool) -> None:
    if requirement not in (None, "feasible", "optimal"):
        raise InputError(f'--require: should be "feasible" or "optimal", not "{requirement}"')
    if requirement == "optimal" and not optimises:
        raise InputError('--require: this run optimises nothing, so it can only be "feasible"')


def _answers(result: Any) -> Iterator[tuple[bool, bool]]:
    """Yield whether each answer of a result is feasible, and whether it is proven optimal.

    The answer of a comparison is its trusted model's, and that of a siting its best place. A sweep and a batch of
    dispatches have one in every row.
    """
    if result.kind == "compare":
        trusted = [row for row in result.rows if row.model == result.trusted]
        yield bool(trusted), any(row.proof_status == "optimal" for row in trusted)
    elif result.kind == "sweep":
        yield from ((bool(row.feasible), row.proof_status == "optimal") for row in result.rows)
    elif result.kind == "site":
        is_decided = not any(ranking.undecided for ranking in result.rankings)
        yield bool(result.rows[0].feasible), is_decided and bool(result.best) and result.best.proof.status == "optimal"
    elif result.kind == "evaluate-batch":
        from sdpflow.report.study_keys import gap_tolerance

        yield from ((row.feasible, row.gap is not None and row.gap <= gap_tolerance(result)) for row in result.rows)
    elif closings := getattr(result, "closings", ()):
        yield from ((closing.feasible, closing.proof.status == "optimal") for closing in closings)
    else:
        yield result.feasible, result.kind != "pf" and result.proof.status == "optimal"


def shortfall(result: "sdpflow.Result", requirement: str | None) -> str | None:
    """Say how a result falls short of the requirement, or return None if it meets it."""
    if requirement is None:
        return None
    answers = list(_answers(result))
    subject = "the answer is not" if len(answers) == 1 else "not every answer is"
    if not all(feasible for feasible, _ in answers):
        return f"--require {requirement}: {subject} feasible"
    if requirement == "optimal" and not all(optimal for _, optimal in answers):
        return f"--require optimal: {subject} proven optimal"
    return None
