"""The SDP from start to finish: solve, replay, recover, give a verdict, and prove what can be proven."""

from dataclasses import replace

from sdpflow.evaluation import DispatchEvaluator
from sdpflow.evaluation.describe import band_note
from sdpflow.exactness.steps import sdp_steps
from sdpflow.exactness.verdict import Evidence
from sdpflow.wording.headline import headline
from sdpflow.wording.verdict import sentence
from sdpflow.workflows.solve.prove import Proven, prove
from sdpflow.workflows.solve.relax import Builder, Certifier, builder
from sdpflow.workflows.solve.run import Run, RunSettings, finite, solver_report


def recorded(certifier: Certifier, evidence: Evidence) -> Run:
    solution = evidence.raw.solution
    answered = evidence.status == "solved"
    with certifier.watch("check_s"):
        steps = sdp_steps(evidence)
        notes = certifier.notes(evidence)
        if answered:
            notes += band_note(certifier.evaluator.problem, evidence.best.states)
    return Run(
        evidence.status,
        sentence(evidence),
        steps,
        solver_report(solution),
        certifier.watch.seconds,
        notes,
        verdict=evidence.verdict,
        lower_bound=evidence.lower_bound,
        predicted_objective=finite(solution.objective),
        dispatch=evidence.best.dispatch if answered else None,
        blocks=[measure.blocks for measure in evidence.raw.measures] if evidence.raw.solved else [],
    )


def _whose_assumptions(proven: Proven) -> list[str]:
    """The notes list what the relaxation's bound assumes. A reader must not take that for a condition of the proof."""
    if proven.proof.status == "none" or not proven.evidence.guesses:
        return []
    return ["The notes on the bound and on the SDP concern the branch-flow relaxation alone, and not the proof."]


def _with_proof(run: Run, proven: Proven) -> Run:
    """The bound of coupled steps belongs to them all. An infeasibility that the proof does not confirm is no answer."""
    proof = proven.proof
    unconfirmed = run.status == "infeasible" and proof.status != "infeasible"
    status = "failed" if unconfirmed else run.status
    of_step = proof if len(run.steps) == 1 else proof.model_copy(update={"lower_bound": None, "gap": None})
    return replace(
        run,
        status=status,
        summary=headline(proven.evidence, proof),
        steps=[step.model_copy(update={"status": status, "proof": of_step}) for step in run.steps],
        notes=run.notes + _whose_assumptions(proven) + proven.notes,
        proof=proof,
    )


def certify(evaluator: DispatchEvaluator, settings: RunSettings, build: Builder | None = None) -> Run:
    """Run a relaxation, Li's unless `build` makes another, on the evaluator's steps."""
    certifier = Certifier(evaluator, settings.solver, build or builder(evaluator))
    evidence = certifier.run(recovering=settings.recover)
    if not settings.proving:
        return recorded(certifier, evidence)
    with certifier.watch("prove_s"):
        proven = prove(evidence, settings)
    return _with_proof(recorded(certifier, proven.evidence), proven)
