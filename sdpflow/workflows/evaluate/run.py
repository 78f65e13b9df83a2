"""`evaluate`: the objective of a given dispatch, what it breaks, and its distance from the study's proven bound."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from sdpflow.certificate.claims import applied
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError, counted
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.evaluation.describe import Describer, band_note
from sdpflow.evaluation.gap import disproves
from sdpflow.evaluation.positions import would_move
from sdpflow.evaluation.violations import broken
from sdpflow.formulations.measures import reference_voltages
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.evaluation import EvaluateBatchResult, EvaluateResult, Grade
from sdpflow.results.provenance import header, topology
from sdpflow.results.records import Proof
from sdpflow.results.results import FlowStep
from sdpflow.runtime.parallel import Progress, check_jobs
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study
from sdpflow.wording.collapse import describe_collapse
from sdpflow.wording.controls import with_frozen_controls
from sdpflow.wording.gaps import gap_text
from sdpflow.wording.remarks import remarks
from sdpflow.workflows.evaluate.benchmark import Benchmark, benchmark
from sdpflow.workflows.evaluate.grading import Graded, Grader
from sdpflow.workflows.evaluate.inputs import Dispatches
from sdpflow.workflows.evaluate.rounding import last_place
from sdpflow.workflows.evaluate.settings import with_controls_settled
from sdpflow.workflows.solve import horizon
from sdpflow.workflows.solve.run import RunSettings

logger = logging.getLogger(__name__)

_NO_FLOW = "has no AC power flow solution"
_WITHDRAWN = "A feasible dispatch contradicts the study's proof, which is withdrawn. It may lie outside its domain."


def _fault(graded: Graded) -> str:
    """Say what is wrong with a dispatch, or nothing if it is feasible."""
    if not graded.converged:
        return _NO_FLOW
    return "" if graded.worst is None else broken(graded.worst)


class _Evaluation:
    def __init__(self, evaluator: Evaluator, given: Dispatches, against: Benchmark) -> None:
        self.evaluator = evaluator
        self.problem = problem = evaluator.problem
        self.given = given
        self.against = against
        self.notes = [*problem.notes, *given.notes]
        self._moving = self._would_move(evaluator.before.states)
        if any(np.isfinite(kva[:, problem.demand.volt_var]).any() for kva in given.kva):
            self.notes.append("Volt-var curves follow their own law, whatever the dispatch gives for them.")

    @staticmethod
    def _would_move(states: list[FlowSolution]) -> set[str]:
        """The frozen controls that are not at rest in some step."""
        return {name for index, state in enumerate(states) if state.converged for name in would_move(state, index)}

    def _contradicts_proof(self, graded: Graded) -> bool:
        """Whether a feasible dispatch lies below the proven bound, or exists where none was proven to."""
        proof = self.against.proof
        if not graded.feasible or graded.forgiven:
            return False
        if proof.lower_bound is None:
            return proof.status == "infeasible"
        return disproves(self.evaluator.gap_scale.gap(graded.objective, proof.lower_bound), graded.excess)

    def take_note(self, graded: Graded, unit_kw: float) -> None:
        """Note what a graded dispatch shows: controls that would move, a disproved proof, or a forgiven limit."""
        self._moving |= self._would_move(graded.states)
        if self._contradicts_proof(graded):
            self.against = replace(self.against, proof=Proof())
            self.notes.append(_WITHDRAWN)
        if graded.forgiven:
            self.notes.append(
                f"A limit is broken by no more than rounding to {unit_kw:g} kW can explain, and counts as met. The "
                "objective may then lie a little under the bound."
            )

    def proof_of(self, objective: float | None, feasible: bool) -> Proof:
        return applied(self.against.proof, objective if feasible else None, self.evaluator.gap_scale)

    def _shared_fields(self) -> dict[str, Any]:
        return header(self.problem.study) | {
            "notes": list(dict.fromkeys(self.notes)),
            "lower_bound": self.against.proof.lower_bound,
            "best_objective": self.against.best_objective,
        }

    def _bound_sentences(self) -> list[str]:
        proof = self.against.proof
        if proof.status == "infeasible":
            return ["The study is proven infeasible.", *proof.domain]
        return [] if proof.lower_bound is None else [f"The proven bound is {proof.lower_bound:.7g}.", *proof.domain]

    def _summary(self, graded: Graded, proof: Proof) -> str:
        """Word the headline of one graded dispatch."""
        if not graded.converged:
            return f"Failed: the dispatch {_NO_FLOW}."
        if not graded.feasible:
            first = f"Not feasible: the dispatch {_fault(graded)}. Its objective is {graded.objective:.7g}."
        elif proof.gap is None:
            first = f"Feasible: the dispatch has objective {graded.objective:.7g}."
        else:
            side = "above" if proof.gap >= 0 else "under"
            distance = f"{gap_text(abs(proof.gap))} {side} the bound"
            first = f"Feasible: the dispatch has objective {graded.objective:.7g}, {distance}."
        return " ".join([first, *self._bound_sentences()])

    def single(self, graded: Graded, unit_kw: float) -> EvaluateResult:
        """Make the result of one dispatch."""
        study = self.problem.study
        evaluator = self.evaluator.at(tuple(state.problem.configuration for state in graded.states))
        replay = replace(evaluator.judge(graded.states), violations=graded.violations(), unlisted=graded.unlisted())
        describer = Describer(evaluator)
        steps = [
            FlowStep(status="solved" if state.converged else "failed", **describer.operation(replay, k))
            for k, state in enumerate(replay.states)
        ]
        fields = horizon.over_steps(steps)
        if study.settings.horizon is not None:
            energy = horizon.energy_loss(steps, study.step_hours)
            fields |= {"steps": steps, "peak_step": horizon.peak_step(steps) + 1, "energy_loss_kwh": energy}
        self.notes += band_note(replay.states) + remarks(self.problem, steps)
        if not graded.converged:
            index = [step.status for step in steps].index("failed")
            self.notes += describe_collapse(evaluator.caches[index].flow, replay.states[index], index).notes
        proof = self.proof_of(fields["objective"], fields["feasible"])
        return EvaluateResult(
            **self._shared_fields() | fields,
            status="solved" if graded.converged else "failed",
            summary=with_frozen_controls(self._summary(graded, proof), study, self._moving),
            topology=topology(evaluator.problem.grid.feeder, evaluator.problem.grid),
            gap=proof.gap,
            proof=proof,
            rounding_kw=unit_kw,
        )

    def row(self, name: str, graded: Graded, unit_kw: float) -> Grade:
        """Make a dispatch's row of the batch. Its gap comes later, since any dispatch of the batch may yet disprove the
        bound."""
        if not graded.converged:
            return Grade(name=name, status="failed", feasible=False, rounding_kw=unit_kw, message=_NO_FLOW)
        voltages = np.abs([reference_voltages(state.problem).rows @ state.V for state in graded.states])
        return Grade(
            name=name,
            status="solved",
            feasible=graded.feasible,
            objective=graded.objective,
            loss_kw=graded.loss * self.problem.grid.base_kva,
            v_min_pu=voltages.min(),
            v_max_pu=voltages.max(),
            worst_violation=0.0 if graded.worst is None else graded.worst.excess,
            rounding_kw=unit_kw,
            message=_fault(graded),
        )

    def batch(self, rows: list[Grade]) -> EvaluateBatchResult:
        """Make the result of a batch, with each row's gap to the bound that still stands."""
        rows = [row.model_copy(update={"gap": self.proof_of(row.objective, row.feasible).gap}) for row in rows]
        feasible = [row for row in rows if row.feasible]
        given = counted(len(rows), "dispatch", "dispatches")
        sentences = [f"Of {given}, {len(feasible):,} {'is' if len(feasible) == 1 else 'are'} feasible."]
        if feasible:
            best = min(feasible, key=lambda row: row.objective or 0.0)
            sentences.append(f'The best is "{best.name}", with objective {best.objective:.7g}.')
        if gaps := [row.gap for row in feasible if row.gap is not None]:
            sentences.append(
                f"The least gap is {gap_text(min(gaps))}, and the median {gap_text(float(np.median(gaps)))}."
            )
        return EvaluateBatchResult(
            **self._shared_fields(),
            status="solved" if any(row.status == "solved" for row in rows) else "failed",
            summary=with_frozen_controls(
                " ".join(sentences + self._bound_sentences()), self.problem.study, self._moving
            ),
            proof=self.against.proof,
            rows=rows,
        )


def _grades(evaluator: Evaluator, given: Dispatches, units_kw: list[float]) -> Iterator[Graded]:
    """Grade each dispatch at its own settings. Neighbours with the same settings are replayed as one batch."""
    settled = map(partial(with_controls_settled, evaluator), given.kva, given.settings)
    rows = zip(settled, given.kva, given.sizes, units_kw, strict=True)
    for configurations, group in groupby(rows, key=itemgetter(0)):
        _, kva, sizes, units = zip(*group, strict=True)
        yield from Grader(evaluator.at(configurations)).grade(list(kva), sizes, list(units))


def evaluate(
    study: Study,
    read: Callable[[Problem], Dispatches],
    rounding_kw: float | None,
    settings: RunSettings,
    jobs: int,
    progress: Progress | None,
) -> EvaluateResult | EvaluateBatchResult:
    """Grade the dispatches that `read` finds for the study's problem."""
    check_solver(settings.solver)
    check_jobs(jobs)
    if rounding_kw is not None and not (isinstance(rounding_kw, int | float) and 0 <= rounding_kw < math.inf):
        raise InputError(f"rounding_kw: should be a number of at least 0, but is {rounding_kw!r}")
    cache = ProblemCache(build_problem(study))
    given = read(cache.problem)
    units_kw = [last_place(kva) if rounding_kw is None else rounding_kw for kva in given.kva]
    evaluator = Evaluator(cache, list(range(study.steps)))
    evaluation = _Evaluation(evaluator, given, benchmark(cache, settings, jobs, progress))

    logger.info("Replaying %d dispatches", len(given.kva))
    rows = []
    for name, graded, unit_kw in zip(given.names, _grades(evaluator, given, units_kw), units_kw, strict=True):
        evaluation.take_note(graded, unit_kw)
        rows.append(evaluation.row(name, graded, unit_kw))
        if progress is not None and given.many:
            progress(len(rows), len(given.kva))
    result = evaluation.batch(rows) if given.many else evaluation.single(graded, unit_kw)
    result._source = study
    result._files = given.files
    return result
