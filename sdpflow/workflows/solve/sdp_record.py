"""What a run of the relaxation leaves behind: its steps, its headline and its notes."""

from dataclasses import replace

from sdpflow.evaluation.describe import band_note
from sdpflow.exactness.steps import sdp_steps
from sdpflow.exactness.verdict import Evidence
from sdpflow.results.records import Proof, finite
from sdpflow.wording.assumptions import SLACK_ENVELOPES, WHOSE_ASSUMPTIONS, worded
from sdpflow.wording.headline import headline
from sdpflow.wording.verdict import sentence
from sdpflow.workflows.solve.marginals import with_marginals
from sdpflow.workflows.solve.prove import Proven
from sdpflow.workflows.solve.relax import RelaxationStages
from sdpflow.workflows.solve.run import Run, solver_report


def _notes(evidence: Evidence) -> list[str]:
    """Write the notes on the relaxation's bound. The assumption of a normal power flow is so mild that only a proof
    states it."""
    raw = evidence.raw
    notes = worded(each for each in evidence.assumptions if each.kind != "normal_solution")
    if raw.solution.note:
        notes.append(raw.solution.note)
    if evidence.verdict == "inexact" and raw.slack_envelopes:
        notes.append(SLACK_ENVELOPES)
    if evidence.status == "solved":
        notes += band_note(evidence.best.states)
    return notes


def _with_proof(run: Run, proven: Proven) -> Run:
    """The bound of coupled steps belongs to them all. An infeasibility that the proof does not confirm is no answer."""
    proof = proven.proof
    unconfirmed = run.status == "infeasible" and proof.status != "infeasible"
    status = "failed" if unconfirmed else run.status
    of_step = proof if len(run.steps) == 1 else proof.model_copy(update={"lower_bound": None, "gap": None})
    not_the_proofs = {each for each in proven.evidence.assumptions if each.kind != "normal_solution"}
    not_the_proofs -= set(proof.assumptions)
    whose = [WHOSE_ASSUMPTIONS] if not_the_proofs and proof.status != "none" else []
    return replace(
        run,
        status=status,
        summary=headline(proven.evidence, proof),
        steps=[step.model_copy(update={"status": status, "proof": of_step}) for step in run.steps],
        notes=run.notes + whose + proven.notes,
        proof=proof,
    )


def recorded(stages: RelaxationStages, evidence: Evidence, proven: Proven | None = None, *, priced: bool = True) -> Run:
    """Turn the evidence, and the proof if there is one, into a `Run`."""
    solution = evidence.raw.solution
    with stages.watch("check_s"):
        steps = sdp_steps(evidence)
        notes = _notes(evidence)
        if priced and evidence.status == "solved" and not stages.evaluator.cache.figures_only:
            steps = with_marginals(evidence, steps)
    run = Run(
        evidence.status,
        sentence(evidence),
        steps,
        solver_report(solution),
        stages.watch.seconds,
        notes,
        verdict=evidence.verdict,
        lower_bound=None if evidence.is_partial else evidence.lower_bound,
        predicted_objective=finite(solution.objective),
        decision=evidence.best.decision if evidence.status == "solved" else None,
        blocks=[measure.blocks for measure in evidence.raw.measures] if evidence.raw.solved else [],
    )
    if proven is None and evidence.is_partial and evidence.status == "infeasible":  # other positions may be feasible
        proven = Proven(Proof(), evidence, [])
    return run if proven is None else _with_proof(run, proven)
