"""The SDP from start to finish: solve, replay, recover, and give a verdict."""

from sdpflow.analysis.describe import band_note
from sdpflow.analysis.replay import DispatchEvaluator
from sdpflow.analysis.run import Run, RunSettings, finite, solver_report
from sdpflow.analysis.sdp.certifier import Builder, Certifier, builder
from sdpflow.analysis.sdp.sentences import sentence
from sdpflow.analysis.sdp.steps import sdp_steps
from sdpflow.analysis.sdp.verdict import Evidence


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
    )


def certify(evaluator: DispatchEvaluator, settings: RunSettings, build: Builder | None = None) -> Run:
    """Run a relaxation, Li's unless `build` makes another, on the evaluator's steps."""
    certifier = Certifier(evaluator, settings.solver, build or builder(evaluator))
    evidence = certifier.run(recovering=settings.recover)
    return recorded(certifier, evidence)
