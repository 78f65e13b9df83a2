"""The figures of a whole horizon from those of its steps."""

from collections.abc import Sequence
from typing import Any, get_args

from sdpflow.certificate.claims import added_up
from sdpflow.evaluation.gap import GapScale
from sdpflow.results.records import Cause, Diagnosis, Operation, Status, Verdict, Violation
from sdpflow.results.results import Answer, SolveStep
from sdpflow.runtime.highlights import Highlights, highlights_of, loss_of, worst_violations
from sdpflow.study.study import Settings
from sdpflow.wording.assumptions import with_domain
from sdpflow.wording.headline import claim
from sdpflow.workflows.solve.run import Run

_VERDICTS: tuple[Verdict, ...] = ("exact", "tight", "undecided", "inexact")


def total(values: Sequence[float | None]) -> float | None:
    return None if any(value is None for value in values) else sum(value or 0.0 for value in values)


def worst_status(statuses: Sequence[Status]) -> Status:
    return "infeasible" if "infeasible" in statuses else "failed" if "failed" in statuses else "solved"


def peak_step(steps: Sequence[Operation]) -> int:
    """The step with the greatest loss, counted from 0."""
    return max(range(len(steps)), key=lambda k: loss_of(steps[k]))


def energy_loss(steps: Sequence[Operation], hours: float) -> float | None:
    loss = total([step.loss_kw for step in steps])
    return None if loss is None else loss * hours


def would_move(operations: Sequence[Operation]) -> list[str]:
    """The frozen controls that are not at rest in any of these operating points, or in the "before" of one."""
    befores = (each.before for each in operations if isinstance(each, Answer) and each.before)
    return sorted({name for each in (*operations, *befores) for name in each.would_move})


def over_steps(steps: Sequence[Operation], shown: int | None = None) -> dict[str, Any]:
    """The fields of an `Operation` for all the steps together. Step `shown`, or the peak, gives the voltages."""
    peak = steps[peak_step(steps) if shown is None else shown]
    return combined(steps, peak, worst_violations(step.violations for step in steps))


def combined(steps: Sequence[Operation], peak: Operation, violations: list[Violation]) -> dict[str, Any]:
    """Combine steps as `over_steps` does, from their outlines, the whole step that is shown and the worst
    violations."""
    fields = {key: getattr(peak, key) for key in Operation.model_fields}
    if len(steps) == 1:
        return fields
    for key in ("loss_kw", "converter_loss_kw", "unbalance_index", "curtailed_kw"):
        value = total([getattr(step, key) for step in steps])
        fields[key] = None if value is None else value / len(steps)
    whole = all(step.terms for step in steps)
    return fields | {
        "objective": total([step.objective for step in steps]),
        "terms": {name: sum(step.terms[name] for step in steps) for name in peak.terms if whole},
        "feasible": all(step.feasible for step in steps),
        "violations": violations,
        "would_move": sorted({name for step in steps for name in step.would_move}),
        "violation_count": sum(step.violation_count or 0 for step in steps),
        "worst_vuf": _largest([step.worst_vuf for step in steps]),
        "v_min_pu": min((step.v_min_pu for step in steps if step.v_min_pu is not None), default=None),
        "v_max_pu": max((step.v_max_pu for step in steps if step.v_max_pu is not None), default=None),
    }


def _largest(values: Sequence[float | None]) -> float | None:
    return max((value for value in values if value is not None), default=None)


def _diagnosis(steps: list[SolveStep], highlights: Highlights) -> Diagnosis | None:
    """Combine the diagnoses of a horizon's steps."""
    shown = highlights.diagnosed_peak
    if shown is None or shown.diagnosis is None:
        return None
    parts = [step.diagnosis for step in steps if step.diagnosis]
    replay = combined([part.replay for part in parts], shown.diagnosis.replay, highlights.replay_violations)
    return Diagnosis(
        inexact_lines=highlights.inexact_lines,
        fictitious_loss_kw=max(part.fictitious_loss_kw for part in parts),
        loss_cone_slack_kw={
            name: max(part.loss_cone_slack_kw[name] for part in parts) for name in parts[0].loss_cone_slack_kw
        },
        loop_mismatch_deg=_largest([part.loop_mismatch_deg for part in parts]),
        port_ratio=_largest([part.port_ratio for part in parts]),
        binding=highlights.binding,
        replay=Operation(**replay),
        cause=min((part.cause for part in parts if part.cause), key=get_args(Cause).index, default=None),
    )


def answer(runs: list[Run], settings: Settings, highlights: Highlights | None = None) -> dict[str, Any]:
    """The fields of an `Answer` for all the runs together. Given their `highlights`, the steps may be outlines."""
    steps: list[SolveStep] = [step for run in runs for step in run.steps]
    highlights = highlights or highlights_of(steps)
    peak = highlights.peak
    assert isinstance(peak, SolveStep)
    fields = {key: getattr(peak, key) for key in Answer.model_fields}
    if len(steps) == 1:
        return fields
    fields |= combined(steps, peak, highlights.violations)
    bound = total([run.lower_bound for run in runs])
    verdicts = [run.verdict for run in runs if run.verdict]
    predictions = [step.predicted for step in steps if step.predicted]
    errors = {
        key: _largest([getattr(p, key) for p in predictions]) for key in ("magnitude_error_pu", "angle_error_deg")
    }
    befores = [step.before for step in steps if step.before]
    before = Operation(**combined(befores, peak.before or Operation(), highlights.before_violations))
    true_objective = total([step.true_objective for step in steps])
    feasible_objective = true_objective if fields["feasible"] else None
    scale = GapScale.of(settings, before.terms)
    prices = peak.marginal.prices if peak.marginal else {}
    origins = {step.dispatch_from for step in steps}
    return fields | {
        "status": worst_status([run.status for run in runs]),
        "dispatch_from": next(
            (origin for origin in ("joint", "local", "penalty") if origin in origins), peak.dispatch_from
        ),
        "true_objective": true_objective,
        "proof": with_domain(added_up([run.proof for run in runs], feasible_objective, scale)),
        "verdict": max(verdicts, key=_VERDICTS.index) if len(verdicts) == len(runs) else None,
        "lower_bound": bound,
        "gap": None if bound is None or not fields["feasible"] else scale.verdict_gap(fields["objective"], bound),
        "max_ratio": _largest([step.max_ratio for step in steps]),
        "lines": highlights.lines,
        "before": before,
        "predicted": peak.predicted
        and peak.predicted.model_copy(update=errors | {"objective": total([run.predicted_objective for run in runs])}),
        "diagnosis": _diagnosis(steps, highlights),
        "marginal": highlights.marginal and highlights.marginal.model_copy(update={"prices": prices}),
        "nearest": None,
    }


def _kind(run: Run) -> str:
    """Say in a word or phrase how a step ended."""
    if run.status != "solved":
        return run.status
    return run.verdict or ("solved" if run.steps[0].feasible else "solved but not feasible")


def _proven_summary(runs: list[Run], fields: dict[str, Any], settings: Settings) -> str:
    """The headline of a horizon whose every step has a feasible dispatch and a bound."""
    proof = fields["proof"]
    if fields["verdict"] == "exact":
        relaxation = f"is exact in all {len(runs)} steps (worst λ2/λ1 = {fields['max_ratio']:.1e})"
    else:
        relaxation = (
            f"alone is exact in {sum(run.verdict == 'exact' for run in runs) or 'none'} of the {len(runs)} steps"
        )
    sentences = [claim(proof, fields["true_objective"], GapScale.of(settings, fields["before"].terms))]
    if any(run.verdict for run in runs):
        sentences.append(f"The branch-flow relaxation {relaxation}.")
    return " ".join([*sentences, *proof.domain])


def summary(runs: list[Run], fields: dict[str, Any], settings: Settings) -> str:
    """Word the summary of a horizon: what is proven of all its runs, or failing that the worst run's own summary."""
    if len(runs) == 1:
        return runs[0].summary
    kinds = [_kind(run) for run in runs]
    counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
    if fields["proof"].gap is not None:
        return _proven_summary(runs, fields, settings)
    if fields["verdict"] == "exact":
        exact = f"Exact in all {len(runs)} steps (worst λ2/λ1 = {fields['max_ratio']:.1e})."
        return f"{exact} The dispatch returned is feasible, with objective {fields['true_objective']:.7g}."
    order = ("solved", *_VERDICTS, "solved but not feasible", "failed", "infeasible")

    def badness(k: int) -> tuple[bool, bool, int, bool, float]:
        proof = runs[k].proof
        step = runs[k].steps[0]
        unproven = proof.status != "optimal"
        return proof.status == "infeasible", unproven, order.index(kinds[k]), not step.feasible, step.gap or 0.0

    k = max(range(len(runs)), key=badness)
    if runs[k].proof.status == "infeasible":
        return f"{runs[k].summary} Step {k + 1} alone shows this. Of {len(runs)} steps: {counts}."
    return f"Of {len(runs)} steps: {counts}. Step {k + 1}: {runs[k].summary}"
