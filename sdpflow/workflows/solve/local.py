"""The model `local`: a local optimum of the exact equations and then the proof, with no branch-flow relaxation."""

from functools import partial

from sdpflow.certificate.bound import Bound
from sdpflow.certificate.claims import Claim
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.evaluation.describe import Describer, band_note
from sdpflow.formulations.objective import MAY_BE_NEGATIVE
from sdpflow.optimize.first_decision import first_decision
from sdpflow.optimize.local_search import improve
from sdpflow.optimize.marginal import marginals
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.records import Operation, Proof, SolverReport, Status
from sdpflow.results.results import SolveStep
from sdpflow.wording.headline import claim
from sdpflow.wording.verdict import fault
from sdpflow.workflows.solve.certify import share_of_run
from sdpflow.workflows.solve.prove import Attempt, prove_decision, trees_to
from sdpflow.workflows.solve.run import Run, RunSettings, Stopwatch


def _status(best: Replay, proof: Proof) -> Status:
    """A local search that finds no feasible decision has failed, unless the proof shows that there is none."""
    if best.feasible:
        return "solved"
    return "infeasible" if proof.status == "infeasible" else "failed"


def _summary(evaluator: Evaluator, best: Replay, proof: Proof) -> str:
    sentences = [] if proof.status == "none" else [claim(proof, best.objective, evaluator.gap_scale)]
    if proof.status == "infeasible":
        sentences.append(f"The nearest dispatch found {fault(best)}.")
    elif not best.feasible:
        failure = "Failed: no feasible dispatch was found, and it is not proven that there is none."
        sentences.insert(0, f"{failure} The nearest {fault(best)}.")
    elif proof.status == "none":
        sentences.append(f"Feasible: the dispatch has objective {best.objective:.7g}. It is a local solution only.")
    return " ".join([*sentences, *proof.domain])


def _steps(evaluator: Evaluator, best: Replay, proof: Proof, priced: bool) -> list[SolveStep]:
    """The bound of coupled steps belongs to them all. A step with no answer has the nearest decision."""
    describer = Describer(evaluator)
    status = _status(best, proof)
    count = len(best.states)
    of_step = proof if count == 1 else proof.model_copy(update={"lower_bound": None, "gap": None})
    prices = marginals(evaluator, best) if priced and not evaluator.cache.figures_only else [None] * count
    steps = []
    for k in range(count):
        fields = describer.operation(best, k) if best.converged else {}
        if best.feasible:
            fields |= {"true_objective": fields["objective"], "stored": describer.stored(best, k)}
            fields |= {"dispatch_from": "local", "marginal": prices[k]}
        elif fields:
            nearest = Operation(**fields | {"voltages": {}, "loading": {}})
            fields = {"nearest": nearest, "violations": nearest.violations, "violation_count": nearest.violation_count}
        steps.append(SolveStep(**fields, status=status, proof=of_step, before=describer.before(k)))
    return steps


def solve_local(evaluator: Evaluator, settings: RunSettings) -> Run:
    """Search locally from the idle dispatch, and prove how good the result is."""
    watch = Stopwatch()
    with watch("solve_s"):
        if free_elements(evaluator.problem):
            best = first_decision(evaluator)
        else:
            best = improve(evaluator, evaluator.idle, for_proof=True)

    attempt = Attempt(evaluator.at(best.decision.configurations), best)
    if settings.proving:
        is_never_negative = MAY_BE_NEGATIVE.isdisjoint(evaluator.problem.weights) and evaluator.additions is None
        with watch("prove_s"):
            attempt = prove_decision(attempt, [Claim(Bound(0.0), "relaxation")] if is_never_negative else [], settings)
    best, proof = attempt.best, attempt.proof
    evaluator = evaluator.at(best.decision.configurations)

    with watch("check_s"):
        steps = _steps(evaluator, best, proof, settings.marginals and settings.recover)
    status = _status(best, proof)
    notes = band_note(best.states) if best.feasible else []
    report = SolverReport(name="local search", status=status)
    run = Run(status, _summary(evaluator, best, proof), steps, report, watch.seconds, [*notes, *attempt.notes])
    run.proof = proof
    run.decision = best.decision if best.feasible else None
    if settings.certificate is not None:
        with watch("prove_s"):
            run.share = share_of_run(evaluator, best, proof, partial(trees_to, attempt, settings), settings.cutoff)
    return run
