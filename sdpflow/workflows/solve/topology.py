"""`solve` where the study leaves it the switches: one radial topology for all the steps, with a proof.

The search of `optimize/topology_search.py` prunes topologies. Each one that survives gets the usual solve.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import get_args

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.certificate.claims import added_up, applied
from sdpflow.errors import listing
from sdpflow.evaluation import Evaluator
from sdpflow.evaluation.gap import disproves
from sdpflow.evaluation.voltage_bands import bands_assumed_off
from sdpflow.formulations.objective import MAY_BE_NEGATIVE
from sdpflow.formulations.topologies.arcs import KEY, Arcs, arcs_of
from sdpflow.formulations.topologies.elements import NoTopologyRelaxation
from sdpflow.formulations.topologies.model import TopologyRelaxation
from sdpflow.network.open_ties import dummy_ties, unreached_note
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.optimize.topology_search import Examined, TopologySearch
from sdpflow.results.assumption import each_once
from sdpflow.results.records import Proof, Status, Verdict
from sdpflow.study.decision import Configuration, Decision
from sdpflow.wording.assumptions import with_domain
from sdpflow.wording.headline import search_status
from sdpflow.wording.topology import borrowed_note, topology_headline
from sdpflow.workflows.solve.certify import goal_of, share_of_steps, share_of_topologies
from sdpflow.workflows.solve.run import Run, RunSettings, Stopwatch, joins_steps, stopped_short
from sdpflow.workflows.solve.sdp import solve_sdp

logger = logging.getLogger(__name__)

Model = Callable[[Evaluator, RunSettings], Run]

_FEW = 8
"""So few topologies are all examined, since a bound that prunes would only add its assumptions."""
_EFFORT = 1.2e8
"""The default budget is this over the work of one solve, which is about two minutes on a laptop."""
_WORK_OF_NODE = 150.0
_WORK_OF_EXAMINING = 2000.0
"""A solve costs so much for each node and step, beyond its blocks; the second where nothing prunes."""
_FIXED_WORK = 1e4
_LEAST_BY_DEFAULT = 100
_MOST_BY_DEFAULT = 2000
_VERDICTS: tuple[Verdict, ...] = ("exact", "tight", "undecided", "inexact")


def _total(values: list[float | None]) -> float | None:
    return None if None in values else sum(value or 0.0 for value in values)


def _joined(runs: list[Run], evaluator: Evaluator) -> Run:
    """The runs of separate steps as one."""
    if len(runs) == 1:
        return runs[0]
    steps = [step for run in runs for step in run.steps]
    objective = _total([step.true_objective if step.feasible else None for step in steps])
    verdicts = [run.verdict for run in runs if run.verdict]
    decisions = [run.decision for run in runs if run.decision]
    worst = max(runs, key=lambda run: (get_args(Status).index(run.status), not run.steps[0].feasible))
    return replace(
        worst,
        status="infeasible" if any(run.status == "infeasible" for run in runs) else worst.status,
        summary=f"Step {evaluator.indices[runs.index(worst)] + 1} of {len(runs)}: {worst.summary}",
        steps=steps,
        seconds={key: sum(run.seconds.get(key, 0.0) for run in runs) for run in runs for key in run.seconds},
        notes=[note for run in runs for note in run.notes],
        verdict=max(verdicts, key=_VERDICTS.index) if len(verdicts) == len(runs) else None,
        predicted_objective=_total([run.predicted_objective for run in runs]),
        decision=Decision.joined(decisions) if len(decisions) == len(runs) else None,
        proof=added_up([run.proof for run in runs], objective, evaluator.gap_scale),
        blocks=[step for run in runs for step in run.blocks or [{}]],
        share=share_of_steps(runs) if worst.share else None,
    )


def _run_in(
    configuration: Configuration, model: Model, evaluator: Evaluator, settings: Callable[[], RunSettings]
) -> Run:
    """Run a model in one topology: on all the steps together if something joins them, and else one by one."""
    together = evaluator.at((configuration,) * len(evaluator.indices))
    if len(evaluator.indices) == 1 or joins_steps(together.problem):
        return model(together, settings())
    alone = (Evaluator(evaluator.study_cache, [index]).at((configuration,)) for index in evaluator.indices)
    return _joined([model(each, replace(settings(), cutoff=np.inf)) for each in alone], evaluator)


@dataclass(frozen=True)
class _Choice:
    """The best topology's run, with the proof of them all."""

    configuration: Configuration
    run: Run


class _Chooser:
    """One search over the topologies of an evaluator's steps."""

    def __init__(
        self, model: Model, evaluator: Evaluator, settings: RunSettings, effort: float = 1.0, seconds: float = np.inf
    ) -> None:
        """`model` solves and proves one topology. The search gets the share `effort` of its default budget."""
        self.model = model
        self.evaluator = evaluator
        self.problem = problem = evaluator.problem
        self.arcs = arcs = arcs_of(problem)
        self.is_proving = settings.proving and problem.options.proof_solves != 0
        self.settings = settings
        self.notes = _notes_on_switches(arcs)
        self.start = arcs.nearest_to_own()

        self.relaxation: TopologyRelaxation | None = None
        try:
            radial = evaluator.study_cache.configured(arcs.configuration(arcs.closed(self.start))).problem
            if len(list(islice(arcs.radial.topologies(), _FEW + 1))) > _FEW:
                self.relaxation = TopologyRelaxation(arcs, problem, radial, evaluator.indices)
        except NoTopologyRelaxation as cause:
            self.notes.append(f"The topologies are solved one by one, with no bound to prune them, since {cause}.")
        self.budget = Budget(self._allowed_solves(effort), min(problem.options.proof_seconds or np.inf, seconds))
        floor = -np.inf if MAY_BE_NEGATIVE & set(problem.weights) else 0.0
        scale = evaluator.gap_scale
        self.search = TopologySearch(arcs, self.relaxation, self._examine, scale, self.budget, floor, self._report)

    def _allowed_solves(self, effort: float) -> int:
        """By default a study gets about the same effort whatever its size."""
        if self.problem.options.proof_solves:
            return self.problem.options.proof_solves
        size = len(self.problem.grid.nodes) * len(self.evaluator.indices)
        work = _WORK_OF_EXAMINING * size if self.relaxation is None else _WORK_OF_NODE * size + self.relaxation.work
        return int(effort * np.clip(_EFFORT / (work + _FIXED_WORK), _LEAST_BY_DEFAULT, _MOST_BY_DEFAULT))

    def _report(self) -> None:
        tree, settings = self.search.tree, self.settings
        if settings.describe is not None:
            incumbent = tree.pool.objectives[tree.pool.ranked[0]] if tree.pool.ranked else None
            bound = min((node.bound.value for node in tree.open_nodes), default=tree.pool.cutoff)
            settings.describe(search_status(tree.nodes_solved, incumbent, bound))
        if settings.progress is not None:
            settings.progress(min(self.budget.spent, int(self.budget.solves)), int(self.budget.solves) + 1)

    def _examine(self, configuration: Configuration, cutoff: float, thorough: bool) -> Examined[Run]:
        """Give one topology the usual solve. Unless it is to be thorough, its proof gets one solve."""
        solver, recover = self.settings.solver, self.settings.recover

        def settings() -> RunSettings:
            share = Budget(max(self.budget.left, 1) if thorough else 1, self.budget.seconds_left)
            return RunSettings(solver, recover, self.is_proving, cutoff=cutoff, budget=share)

        run = _run_in(configuration, self.model, self.evaluator, settings)
        proof = run.proof
        self.budget.spent += 1 + proof.solves // (1 if joins_steps(self.arcs.meshed) else len(run.steps))
        value = np.inf if proof.status == "infeasible" else -np.inf if proof.lower_bound is None else proof.lower_bound
        objective = _total([step.true_objective if step.feasible else None for step in run.steps])
        excess = sum(
            max((breach.excess for breach in step.violations), default=0.0 if step.feasible else np.inf)
            for step in run.steps
        )
        bound = Bound(value, tuple(proof.assumptions))
        may_improve = self.is_proving and not thorough and proof.status in ("bounded", "none")
        return Examined(configuration, run, bound, np.inf if objective is None else objective, excess, may_improve)

    def _cost_size(self) -> float:
        """Roughly the size of the optimum, before any is known."""
        idle = abs(self.evaluator.idle.objective)
        return idle if 0 < idle < np.inf else sum(self.problem.weights.values())

    def _proof(self, objective: float | None, was_interrupted: bool) -> Proof:
        bound, scale = self.search.tree.bound, self.evaluator.gap_scale
        nothing = Proof(solves=self.budget.spent)
        if not self.is_proving:
            return nothing
        if objective is not None and bound.value > objective and disproves(scale.gap(objective, bound.value)):
            self.notes.append("A feasible dispatch lies below the bound on the topologies, which is withdrawn.")
            return nothing
        proof = nothing
        if bound.value > -np.inf:
            assumptions = each_once(bound.assumptions, bands_assumed_off(self.arcs.meshed))
            method = "branching" if self.search.has_split else self.search.best.answer.proof.method or "relaxation"
            value = None if bound.value == np.inf else min(bound.value, np.inf if objective is None else objective)
            known = {"status": "infeasible", "lower_bound": value, "method": method, "assumptions": list(assumptions)}
            proof = with_domain(applied(nothing.model_copy(update=known), objective, scale))
        if proof.status in ("bounded", "none"):
            left_open = "the proof of some topology did not close" if self.budget.left else None
            self.notes.append(stopped_short(self.budget, "it was interrupted" if was_interrupted else left_open))
        return proof

    def choose(self) -> _Choice:
        was_interrupted = False
        watch = Stopwatch()
        with watch("prove_s"):
            self.search.begin(self.start, self._cost_size())
            try:
                self.search.tree.run()
            except KeyboardInterrupt:
                if not self.settings.survives_interrupt:
                    raise
                was_interrupted = True
        best = self.search.best
        proof = self._proof(best.objective if best.objective < np.inf else None, was_interrupted)
        logger.info("The search examined %d topologies", len(self.search.examined))
        return _Choice(best.configuration, self._with_proof(best, proof, watch.seconds["prove_s"]))

    def _with_proof(self, best: Examined[Run], proof: Proof, seconds: float) -> Run:
        """The branch-flow SDP's bound holds for one topology alone, so it is not reported."""
        run = best.answer
        status = (
            "infeasible" if proof.status == "infeasible" else "failed" if run.status == "infeasible" else run.status
        )
        status = "solved" if run.status == "solved" else status
        of_step = proof if len(run.steps) == 1 else proof.model_copy(update={"lower_bound": None, "gap": None})
        changes = {"proof": of_step, "lower_bound": None, "gap": None}
        steps = [
            step.model_copy(update=changes | ({} if step.status == "solved" else {"status": status}))
            for step in run.steps
        ]
        switches = len(self.arcs.radial.switches) * bool(self.arcs.undecided(self.arcs.every_topology).any())
        before_proof = sum(value for key, value in run.seconds.items() if key != "prove_s")
        return replace(
            run,
            status=status,
            summary=topology_headline(steps, best.configuration, switches, proof, self.evaluator.gap_scale),
            steps=steps,
            seconds=run.seconds | {"prove_s": max(seconds - before_proof, 0.0)},
            notes=[*self.notes, *run.notes],
            lower_bound=None,
            proof=proof,
        )


def _notes_on_switches(arcs: Arcs) -> list[str]:
    study = arcs.meshed.study
    notes = [unreached_note(tie, KEY) for tie in dummy_ties(study.feeder)]
    if study.settings.switches.sequence:
        notes.append(
            f"With {KEY}, the ties of switches.sequence are only lines that start open: none is closed in turn."
        )
    if needed := sorted(arcs.meshed.configuration.closed - {switch.name for switch in arcs.radial.switches}):
        notes.append(f"Closed in every topology, as the only supply of some bus or phase: {listing(needed)}.")
    if not arcs.undecided(arcs.every_topology).any():
        notes.append(f'No loop has two switches, so there is only one topology; name more lines in {KEY}, or "all".')
    if arcs.radial.has_fixed_loop:
        notes.append("The feeder has a loop that no switch can open; it stays closed.")
    return notes


def _chosen(model: Model, evaluator: Evaluator, settings: RunSettings) -> _Choice:
    """The choice for these steps. It is kept with the problem, for the other models of a comparison."""
    choice = _Chooser(model, evaluator, settings).choose()
    evaluator.study_cache.chosen_topology[tuple(evaluator.indices)] = choice.configuration
    return choice


def proof_of_topologies(evaluator: Evaluator, effort: float, seconds: float) -> Proof:
    """The proof alone, within a share of the default budget and a time."""
    return _Chooser(solve_sdp, evaluator, RunSettings(), effort, seconds).choose().run.proof


def _certified(run: Run, model: Model, evaluator: Evaluator, settings: RunSettings) -> Run:
    """The checker knows no bound on a set of topologies, so each is solved until its own bound reaches the goal."""
    arcs = arcs_of(evaluator.problem)
    own = RunSettings(settings.solver, certificate=settings.certificate, cutoff=goal_of(run.proof, evaluator.gap_scale))
    runs = [_run_in(arcs.configuration(closed), model, evaluator, lambda: own) for closed in arcs.radial.topologies()]
    return replace(run, share=share_of_topologies(evaluator, runs, run.decision))


def solve_with_switches(model: Model, evaluator: Evaluator, settings: RunSettings, *, proves: bool) -> Run:
    """A model that `proves` searches the topologies, since its claim must cover them all. Any other takes the SDP's."""
    if proves:
        run = _chosen(model, evaluator, settings).run
        if settings.certificate is None or run.proof.status == "none":
            return run
        return _certified(run, model, evaluator, settings)
    configuration = evaluator.study_cache.chosen_topology.get(tuple(evaluator.indices))
    configuration = configuration or _chosen(solve_sdp, evaluator, replace(settings, prove=False)).configuration
    run = _run_in(configuration, model, evaluator, lambda: settings)
    return replace(run, notes=[borrowed_note(configuration), *run.notes])
