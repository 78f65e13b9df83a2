"""Every model on one study, each judged by its replay."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from sdpflow.certificate.claims import applied
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError
from sdpflow.evaluation import Evaluator, ProblemCache, Replay
from sdpflow.evaluation.describe import Describer, decision_of
from sdpflow.evaluation.gap import disproves
from sdpflow.exactness.solution import bounded_objectives, branch_flow_model, port_ranges
from sdpflow.formulations.branch_flow.model import SdpModel
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.powerflow.controls import local_relays
from sdpflow.results.provenance import header, topology
from sdpflow.results.records import Operation, Proof, finite
from sdpflow.results.results import Answer, CompareResult, Row, SolveResult
from sdpflow.runtime.parallel import Progress, check_jobs
from sdpflow.study.decision import Decision
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study
from sdpflow.wording.controls import with_frozen_controls, with_scope
from sdpflow.wording.headline import claim
from sdpflow.wording.remarks import remarks
from sdpflow.workflows.advice import IDLE, TITLES, advice, recovered_name
from sdpflow.workflows.solve import horizon
from sdpflow.workflows.solve.registry import MODELS, SDP, ModelEntry, find_models
from sdpflow.workflows.solve.run import RunSettings
from sdpflow.workflows.solve.steps import run_all, solve_result

logger = logging.getLogger(__name__)


def failure_message(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _figures(operation: Operation, hours: float | None) -> dict[str, Any]:
    """Pick the figures of an operating point that a row of the comparison shows."""
    tie = operation.tie
    loss = operation.loss_kw
    return {
        "feasible": operation.feasible,
        "objective": operation.objective,
        "terms": operation.terms,
        "loss_kw": loss,
        "energy_loss_kwh": None if hours is None or loss is None else loss * hours,
        "unbalance_index": operation.unbalance_index,
        "worst_vuf": operation.worst_vuf,
        "curtailed_kw": operation.curtailed_kw,
        "worst_violation": None if loss is None else max((v.excess for v in operation.violations), default=0.0),
        "tie_magnitude_gap_pu": max(map(abs, tie.magnitude_gap_pu)) if tie else None,
        "tie_angle_gap_deg": max(map(abs, tie.angle_gap_deg)) if tie else None,
    }


class Comparison:
    """Runs models on one problem and turns their answers into rows."""

    def __init__(self, study: Study, *, figures_only: bool = False) -> None:
        self.cache = ProblemCache(build_problem(study), figures_only=figures_only)
        self.results: dict[str, SolveResult] = {}
        self._evaluator = Evaluator(self.cache, list(range(study.steps)))
        self._hours = study.steps * study.step_hours if study.settings.horizon else None
        self._decisions: dict[str, Decision] = {}
        self._failures: dict[str, str] = {}
        self._seconds: dict[str, float] = {}

    def run(
        self, models: Sequence[ModelEntry], settings: RunSettings, jobs: int = 1, progress: Progress | None = None
    ) -> None:
        """Solve with each model in turn, and then withdraw any bound that another's dispatch disproves."""
        for number, model in enumerate(models):
            start = time.perf_counter()
            share = (
                (lambda done, count, n=number: progress(n * count + done, len(models) * count)) if progress else None
            )
            try:
                runs = run_all(self.cache, model, settings, jobs, share)
                self.results[model.name] = solve_result(self.cache.problem, model, runs)
                decisions = [run.decision for run in runs if run.decision is not None]
                if len(decisions) == len(runs):
                    self._decisions[model.name] = Decision.joined(decisions)
            except Exception as error:  # one model's failure must not lose the others
                logger.exception("The model %s failed", model.name)
                self._failures[model.name] = failure_message(error)
            self._seconds[model.name] = time.perf_counter() - start
        self._withdraw_disproved_proof()
        self._withdraw_disproved_bound()

    @cached_property
    def _no_control(self) -> Replay:
        """The idle dispatch, with the feeder's own controls settled in each step from the one before."""
        evaluator = self._evaluator
        if not local_relays(self.cache.problem):
            return evaluator.idle
        return evaluator.at(evaluator.before.decision.configurations).idle

    @property
    def bound(self) -> float | None:
        """The SDP's, unless another model's dispatch has disproved it."""
        return self.results[SDP.name].lower_bound if SDP.name in self.results else None

    @property
    def proof(self) -> Proof:
        return Proof() if self._prover is None else self.results[self._prover].proof

    @property
    def _prover(self) -> str | None:
        """The first model that has a proof, which is the SDP if that ran."""
        return next((name for name in self.results if MODELS[name].proves), None)

    def _proof_of(self, feasible: bool, true_objective: float | None) -> Proof:
        return applied(self.proof, true_objective if feasible else None, self._evaluator.gap_scale)

    def _proof_figures(self, feasible: bool, true_objective: float | None) -> dict[str, Any]:
        """Return a row's fields on the proof, for a dispatch with this objective."""
        proof = self._proof_of(feasible, true_objective)
        return {
            "proof_status": proof.status,
            "proof_gap": proof.gap,
            "proof_lower_bound": proof.lower_bound,
            "proof_domain": " ".join(proof.domain),
        }

    def _withdraw_disproved_proof(self) -> None:
        """Withdraw the proof if some model's feasible dispatch, or the idle one, contradicts it."""
        idle = self._no_control
        rivals = [(TITLES[IDLE], idle.objective)] if idle.feasible else []
        rivals += [(TITLES[name], each.true_objective or 0.0) for name, each in self.results.items() if each.feasible]
        for title, objective in rivals:
            proof = self._proof_of(True, objective)
            if proof.status == "infeasible" or disproves(proof.gap or 0.0):
                assert self._prover is not None
                own = self.results[self._prover]
                summary = f"Undecided: the dispatch of {title} contradicts the proof, which is withdrawn."
                withdrawn = {"proof": Proof(solves=proof.solves)}
                steps = [step.model_copy(update=withdrawn) for step in own.steps]
                self.results[self._prover] = own.model_copy(update=withdrawn | {"summary": summary, "steps": steps})

    def _withdraw_disproved_bound(self) -> None:
        """Withdraw the SDP's bound if another model's feasible dispatch lies below it."""
        for name in list(self.results):
            gap = None if name == SDP.name else self._model_gap(name)
            if gap is None or not disproves(gap):
                continue
            sdp = self.results[SDP.name]
            summary = f"Undecided: a dispatch from {MODELS[name].title} disproves the bound, which is withdrawn."
            if sdp.proof.status != "none":
                summary = " ".join([claim(sdp.proof, sdp.true_objective), *sdp.proof.domain, summary])
            withdrawn = {"lower_bound": None, "gap": None, "verdict": "undecided"}
            steps = [step.model_copy(update=withdrawn) for step in sdp.steps]
            self.results[SDP.name] = sdp.model_copy(update=withdrawn | {"summary": summary, "steps": steps})

    @cached_property
    def _relaxation(self) -> SdpModel:
        return branch_flow_model(self._evaluator, port_ranges(self._evaluator)[0])

    def _gap(self, operation: Operation, decision: Callable[[], Decision]) -> float | None:
        """The bound knows angles only by their stand-in, so with angle terms the replay is valued in that too."""
        objective = operation.objective
        if self.bound is None or objective is None or not operation.feasible:
            return None
        if set(ANGLE_TERMS) & set(self.cache.problem.weights):
            objective = sum(bounded_objectives(self._relaxation, self._evaluator.replay(decision())))
        return finite(self._evaluator.gap_scale.verdict_gap(objective, self.bound))

    def _model_gap(self, model: str) -> float | None:
        return self._gap(self.results[model], lambda: self._decisions[model])

    def idle_row(self) -> Row:
        """Make the row of the feeder with no control."""
        describer = Describer(self._evaluator)
        replay = self._no_control
        idle = Operation(
            **horizon.over_steps([Operation(**describer.operation(replay, k)) for k in range(len(replay.states))])
        )
        gap = self._gap(idle, lambda: replay.decision)
        return Row(
            model=IDLE,
            status="solved" if replay.converged else "failed",
            gap=gap,
            would_move=idle.would_move,
            **_figures(idle, self._hours),
            **self._proof_figures(idle.feasible, idle.objective),
        )

    def row(self, model: str) -> Row:
        """The dispatch that the model returns."""
        if model in self._failures:
            return Row(model=model, status="failed", time_s=self._seconds[model], message=self._failures[model])
        result = self.results[model]
        bounded = MODELS[model].gives_bound
        predicted = (
            result.predicted.model_dump(include={"objective", "magnitude_error_pu", "angle_error_deg"})
            if result.predicted
            else {}
        )
        return Row(
            **_figures(result, self._hours) | {"objective": result.true_objective},
            model=model,
            status=result.status,
            verdict=result.verdict,
            cause=result.diagnosis.cause if result.diagnosis else None,
            predicted_objective=predicted.pop("objective", None),
            lower_bound=result.lower_bound if bounded else self.bound,
            gap=result.gap if bounded else self._model_gap(model),
            max_ratio=result.max_ratio,
            dispatch_from=result.dispatch_from,
            time_s=self._seconds[model],
            would_move=horizon.would_move([result]),
            message=result.summary,
            **predicted,
            **self._proof_figures(result.feasible, result.true_objective),
        )

    def rows(self, model: ModelEntry) -> list[Row]:
        """The model's own dispatch, and after it the one recovered from a relaxation, if there is one."""
        row = self.row(model.name)
        result = self.results.get(model.name)
        if result is None or result.diagnosis is None or result.dispatch_from == "relaxation":
            return [row]
        raw = result.diagnosis.replay
        steps = [step.diagnosis.replay for step in result.steps if step.diagnosis] or [raw]
        changes = {"gap": self._gap(raw, lambda: decision_of(self.cache.problem, steps)), "dispatch_from": "relaxation"}
        afterwards_s = result.timing.recover_s + result.timing.prove_s
        changes |= {"time_s": max((row.time_s or 0.0) - afterwards_s, 0.0), "message": ""}
        changes |= self._proof_figures(raw.feasible, raw.objective)
        unpredicted = dict.fromkeys(("predicted_objective", "magnitude_error_pu", "angle_error_deg", "max_ratio"))
        return [
            row.model_copy(update=_figures(raw, self._hours) | changes),
            row.model_copy(update={"model": recovered_name(model)} | unpredicted),
        ]


def _model_notes(comparison: Comparison) -> Iterator[str]:
    """Yield the notes of the models' own results. Remarks on a dispatch differ from model to model only in their
    figures, so the first model's stand for all."""
    for number, (model, result) in enumerate(comparison.results.items()):
        steps: list[Answer] = [*result.steps] or [result]
        on_dispatch = remarks(comparison.cache.problem, steps, [step.before or Operation() for step in steps])
        for note in result.notes:
            if note not in on_dispatch:
                yield note
            elif number == 0:
                yield f"{MODELS[model].label}: {note}"


def _compared_models(names: Sequence[str]) -> list[ModelEntry]:
    """The SDP and those that are named; and the usual ones too, unless one of them is named."""
    named = find_models(names)
    usual_too = not any(model.compared for model in named)
    return [model for model in MODELS.values() if model is SDP or model in named or (usual_too and model.compared)]


def compare(
    study: Study, settings: RunSettings, jobs: int = 1, progress: Progress | None = None, names: Sequence[str] = ()
) -> CompareResult:
    """Solve a study with each model, and say which answer to trust."""
    models = _compared_models(names)
    check_solver(settings.solver)
    check_jobs(jobs)
    comparison = Comparison(study)
    comparison.run(models, settings, jobs, progress)
    rows = [comparison.idle_row(), *(row for model in models for row in comparison.rows(model))]
    trusted, sentence = advice(rows, comparison.proof)
    problem = comparison.cache.problem
    sentence = with_scope(sentence, problem, comparison.proof)
    statuses = [row.status for row in rows[1:]]
    notes = [*problem.notes, *_model_notes(comparison)]
    if len(study.settings.switches.sequence) > 1:
        notes.append('Only the first closing of the sequence is compared; "solve" runs them all.')
    result = CompareResult(
        **header(study),
        status="infeasible" if rows[1].status == "infeasible" else "solved" if "solved" in statuses else "failed",
        summary=with_frozen_controls(sentence, study, (name for row in rows for name in row.would_move)),
        notes=list(dict.fromkeys(notes)),
        topology=topology(problem.grid.feeder),
        lower_bound=comparison.bound,
        proof=comparison.proof,
        trusted=trusted,
        rows=rows,
        results=comparison.results,
    )
    result._source = study
    return result
