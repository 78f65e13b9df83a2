"""The SDP from start to finish: solve, replay, recover, and give a verdict."""

from sdpflow.analysis.describe import Describer, band_note
from sdpflow.analysis.replay import DispatchEvaluator
from sdpflow.analysis.run import Run, RunSettings, finite, solver_report
from sdpflow.analysis.sdp.certifier import Builder, Certifier, builder
from sdpflow.analysis.sdp.solution import ranged_ports
from sdpflow.analysis.sdp.steps import sdp_steps
from sdpflow.analysis.sdp.verdict import Evidence, without_solution
from sdpflow.conic.solution import Solution
from sdpflow.results.results import SolveStep

_NEARLY_RANK_ONE = 1e-2
"""Below this λ2/λ1 it is the loads' envelopes, not the lines, that keep the bound from the dispatch."""


def _unsolved(certifier: Certifier, solution: Solution) -> Run:
    evaluator = certifier.evaluator
    status, summary = without_solution(evaluator, solution, certifier.assumptions)
    describer = Describer(evaluator)
    steps = [SolveStep(status=status, before=describer.before(k)) for k in range(len(evaluator.steps))]
    notes = certifier.notes + ([solution.note] if solution.note else [])
    return Run(status, summary, steps, solver_report(solution), certifier.watch.seconds, notes)


def _solved(certifier: Certifier, evidence: Evidence) -> Run:
    evaluator = certifier.evaluator
    solution = evidence.raw.solution
    with certifier.watch("check_s"):
        steps = sdp_steps(evidence)
        notes = certifier.notes + ([solution.note] if solution.note else [])
        notes += band_note(evaluator.problem, evidence.best.states)
    if not evidence.settled and evidence.raw.max_ratio < _NEARLY_RANK_ONE and ranged_ports(evaluator).any():
        notes.append("Delta and voltage-dependent loads loosen the bound; more rounds of options.tighten narrow it.")
    return Run(
        "solved",
        evidence.sentence(),
        steps,
        solver_report(solution),
        certifier.watch.seconds,
        notes,
        verdict=evidence.verdict,
        lower_bound=evidence.lower_bound,
        predicted_objective=finite(solution.objective),
        dispatch=evidence.best.dispatch,
    )


def certify(evaluator: DispatchEvaluator, settings: RunSettings, build: Builder | None = None) -> Run:
    """Run a relaxation, Li's unless `build` makes another, on the evaluator's steps."""
    certifier = Certifier(evaluator, settings.solver, build or builder(evaluator))
    raw = certifier.relax()
    if not raw.solved:
        return _unsolved(certifier, raw.solution)
    with certifier.watch("check_s"):
        evidence = certifier.evidence(raw)
        settled = evidence.settled
    if settings.recover and not settled:
        with certifier.watch("recover_s"):
            evidence = certifier.recovered(evidence)
    return _solved(certifier, certifier.tightened(evidence))
