"""The method of `solve`, from start to finish."""

from dataclasses import replace
from functools import partial

from sdpflow.evaluation import Evaluator
from sdpflow.exactness.solution import Builder
from sdpflow.workflows.solve.certify import share_of_run
from sdpflow.workflows.solve.prove import prove, trees_after_relaxation
from sdpflow.workflows.solve.relax import RelaxationStages
from sdpflow.workflows.solve.run import Run, RunSettings
from sdpflow.workflows.solve.sdp_record import recorded


def solve_sdp(evaluator: Evaluator, settings: RunSettings, build: Builder | None = None) -> Run:
    """Run a relaxation on the evaluator's steps: the branch-flow SDP, unless `build` makes another."""
    stages = RelaxationStages(evaluator, settings.solver, build)

    # Choose: where taps or capacitors are free, find good positions for them.
    stages.choose()

    # Relax: solve the semidefinite program.
    solution = stages.relax()

    # Check: measure its rank, replay its dispatch in the AC power flow, and so reach the paper's verdict.
    evidence = stages.check(solution)

    # Recover: if that dispatch is not the best, search the exact equations for a better one.
    if settings.recover:
        evidence = stages.recover(evidence)
    evidence = stages.tighten(evidence)

    # Prove: bound the true problem, by one factorisation, or else by the moment relaxation and branch and bound.
    if not settings.proving:
        return recorded(stages, evidence, priced=settings.recover and settings.marginals)
    with stages.watch("prove_s"):
        proven = prove(evidence, settings)
    proven = replace(proven, evidence=stages.at_incumbent(proven.evidence))
    run = recorded(stages, proven.evidence, proven, priced=settings.marginals)

    # Certify: put the proof in a form that others can check.
    if settings.certificate is not None:
        with stages.watch("prove_s"):
            assert proven.attempt is not None
            evidence = proven.evidence
            trees = partial(trees_after_relaxation, proven.attempt, evidence, settings)
            run.share = share_of_run(evidence.raw.evaluator, evidence.best, proven.proof, trees, settings.cutoff)
    return run
