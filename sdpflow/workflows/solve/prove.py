"""From what the branch-flow relaxation found to a claim about the true problem.

That relaxation is itself the proof if it settled the study on no assumption. Otherwise the moment relaxation is
anchored at the best decision and solved, and branch and bound works on what that leaves open, within the budget.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.certificate.claims import Claim, strongest
from sdpflow.conic.floor import cost_floor
from sdpflow.evaluation import Evaluator
from sdpflow.evaluation.voltage_bands import bands_assumed_off
from sdpflow.exactness.assumptions import of_a_held_problem
from sdpflow.exactness.verdict import Evidence
from sdpflow.formulations.moment.model import AnchoredStep
from sdpflow.formulations.operations import OPERATIONS
from sdpflow.optimize.anchoring import NoMomentRelaxation, anchored, work
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.optimize.horizon_search import HorizonSearch
from sdpflow.optimize.proof_search import ProofSearch
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.records import Proof
from sdpflow.wording.assumptions import with_domain
from sdpflow.wording.headline import search_status
from sdpflow.workflows.solve.run import RunSettings, stopped_short

logger = logging.getLogger(__name__)

_EFFORT = 6e6
"""The default budget is this over the work of one solve: some ten seconds on a laptop, without the kernel."""
_FIXED_WORK = 5e4
"""Building and starting a solve costs this much, in the same units."""
_MOST_BY_DEFAULT = 50
_RENEWALS = 3
_CLOSING_IN = 1 / 3
"""The default budget is granted again, so many times at most, if the last grant cut the gap to this share."""
_LAST_SOLVES = 10
"""That is decided with so many solves left, which is before the search starts to cut its rounds short."""
_FOR_POSITIONS = 40
"""Free taps and capacitors make the budget so many times as large, since even an easy study needs tens of nodes."""
_FOR_HORIZON = 12
"""A coupled horizon with free taps gets so many times the effort. It seldom closes, so it usually spends it all."""


@dataclass(frozen=True)
class Proven:
    proof: Proof
    evidence: Evidence
    """It holds a better decision than before, if the proof found one."""
    notes: list[str]
    search: ProofSearch | None = None


class _Renewal:
    """This adds to the default budget of a search for as long as the search is closing in."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._grant = budget.solves
        self._gap = np.inf
        """The gap at the last grant; for the first grant, the first gap that was finite."""

    def consider(self, gap: float) -> None:
        budget = self._budget
        if self._gap == np.inf:
            self._gap = gap
        is_due = budget.solves - budget.spent <= _LAST_SOLVES and budget.solves <= _RENEWALS * self._grant
        if is_due and gap < _CLOSING_IN * self._gap:
            budget.solves += self._grant
            self._gap = gap


def _claims_of_relaxation(evidence: Evidence) -> list[Claim]:
    """What holds for the true problem without another solve. A bound that rests on a guess is left out."""
    relaxation = evidence.raw.relaxation
    value = np.inf if evidence.status == "infeasible" else evidence.lower_bound
    claims = []
    if value is not None and not evidence.guesses:
        claims.append(Claim(Bound(value, evidence.assumptions), "relaxation"))
    evaluator = evidence.raw.evaluator
    of_held_moves = evaluator.problem.weights.get(OPERATIONS, 0.0) * sum(
        s.weight * s.operations for s in evaluator.steps
    )
    if cost_floor(relaxation.program, relaxation.cost) >= of_held_moves:
        claims.append(Claim(Bound(0.0), "relaxation"))
    return claims


def _allowed_solves(evaluator: Evaluator, steps: list[AnchoredStep], solver: str) -> int:
    """By default a study gets about the same effort whatever its size, and always one solve.

    The other back ends take many times as long as the native solver, so by default they get only that one.
    """
    study = evaluator.problem.study
    if study.settings.options.proof_solves is not None:
        return study.settings.options.proof_solves
    if solver.lower() not in ("auto", "native"):
        return 1
    share = (len(steps) / study.steps) ** 0.5  # uncoupled steps share the effort, but few of them need any
    solves = min(share * _EFFORT / (work(steps) + _FIXED_WORK), _MOST_BY_DEFAULT)
    return max(int(solves * (share * _FOR_POSITIONS if free_elements(evaluator.problem) else 1)), 1)


def _allowed_step_solves(evaluator: Evaluator, steps: list[AnchoredStep], solver: str) -> int:
    """The same for a horizon whose steps are priced, in solves of one step. `options.proof_solves` is for each."""
    if evaluator.problem.options.proof_solves is not None or solver.lower() not in ("auto", "native"):
        return len(steps) * _allowed_solves(evaluator, steps, solver)
    return max(int(_FOR_HORIZON * _EFFORT / (work(steps) / len(steps) + _FIXED_WORK)), 2 * len(steps))


def _cost_size(evidence: Evidence) -> float:
    """Roughly the size of the optimum. A decision that is not feasible may cost far less, such as nothing."""
    evaluator = evidence.raw.evaluator
    if evidence.best.feasible:
        return evaluator.gap_scale.size(evidence.best.objective)
    sizes = np.abs([evidence.best.objective, evaluator.idle.objective, evidence.bound])
    return float(sizes[np.isfinite(sizes)].max(initial=0.0)) or sum(evaluator.problem.weights.values())


def _new_search(evidence: Evidence, settings: RunSettings) -> ProofSearch:
    """A branch and bound from the decision in hand. Raises `NoMomentRelaxation`."""
    evaluator = evidence.raw.evaluator
    steps = anchored(evaluator, evidence.best)
    outer = settings.budget or Budget(seconds=evaluator.problem.options.proof_seconds or np.inf)
    keeps = settings.certificate is not None
    prices_steps = len(steps) > 1 and free_elements(evaluator.problem) and evaluator.additions is None and not keeps
    allowed = (_allowed_step_solves if prices_steps else _allowed_solves)(evaluator, steps, settings.solver)
    budget = Budget(min(allowed, outer.solves * (len(steps) if prices_steps else 1)), outer.seconds)
    logger.info("Solving the moment relaxation, with a budget of %d solves", budget.solves)

    is_default = evaluator.problem.options.proof_solves is None and settings.budget is None
    may_renew = is_default and allowed > _LAST_SOLVES and not free_elements(evaluator.problem)
    renewal = _Renewal(budget)

    def report() -> None:
        if may_renew:
            renewal.consider(search.tree.pool.cutoff - search.tree.bound.value)
        if settings.describe is not None:
            incumbent = search.best.objective if search.best.feasible else None
            settings.describe(search_status(search.tree.nodes_solved, incumbent, search.tree.bound.value))
        if settings.progress is not None and budget.spent > 1:
            settings.progress(budget.spent, int(budget.solves) + 1)

    size = _cost_size(evidence)
    search = (HorizonSearch if prices_steps else ProofSearch)(
        evaluator, steps, evidence.best, settings.solver, budget, size, report, keeps_multipliers=keeps
    )
    search.tree.pool.ceiling = settings.cutoff
    return search


def search_to(proven: Proven, settings: RunSettings, goal: float) -> ProofSearch:
    """The proof's own search if its bound reaches a goal. Otherwise another that aims for it, for a certificate."""
    if proven.search is not None and proven.search.tree.bound.value >= goal:
        return proven.search
    search = _new_search(proven.evidence, replace(settings, progress=None, describe=None))
    search.tree.budget.solves = max(search.tree.budget.solves, 1)
    search.run_to(goal)
    return search


def _with_incumbent(evidence: Evidence, search: ProofSearch) -> Evidence:
    """Take the search's decision if it is better. A run in which both relaxations failed stays a failure."""
    both_failed = evidence.raw.solution.answer.outcome == "failed" and search.failed_at_root
    overruled = not evidence.raw.solved and search.best.feasible and not both_failed
    if overruled or (evidence.raw.solved and search.best is not evidence.best):
        others = (*evidence.others, evidence.best)
        return replace(evidence, best=search.best, origin="joint", searched=True, others=others)
    return evidence


def _after_search(evidence: Evidence, claims: list[Claim], search: ProofSearch, settings: RunSettings) -> Proven:
    """The strongest of the earlier claims and the search's, with a note if the search's does not settle the study."""
    scale = evidence.raw.evaluator.gap_scale
    budget = search.tree.budget
    evidence = _with_incumbent(evidence, search)
    claim = Claim(search.tree.bound, "branching" if search.has_split else "joint")
    proof = strongest([*claims, claim], evidence.best, scale).model_copy(update={"solves": budget.spent})
    notes = []
    if claim.is_disproved_by(search.best, scale):
        notes.append("A feasible dispatch lies below the moment relaxation's bound, which is withdrawn.")
    elif proof.status in ("bounded", "none") and settings.budget is None:
        notes.append(stopped_short(budget, search.dead_end))
        if settings.certificate is not None and len(search.steps[0].domain.region.e):
            notes.append(
                "A certificate cannot state the strongest cut for angle_balance, so the proof went without it."
            )
    return Proven(proof, evidence, notes, search)


def _run(search: ProofSearch, settings: RunSettings) -> None:
    """The tree's bound holds at every moment, so an interrupt loses nothing."""
    try:
        search.run()
    except KeyboardInterrupt:
        if not settings.survives_interrupt:
            raise
        search.dead_end = "it was interrupted"


def prove(evidence: Evidence, settings: RunSettings) -> Proven:
    """The strongest claim that the budget allows, with all that it rests on."""
    evaluator = evidence.raw.evaluator
    claims = _claims_of_relaxation(evidence)
    proven = Proven(strongest(claims, evidence.best, evaluator.gap_scale), evidence, [])
    settled = proven.proof.status in ("optimal", "infeasible") and not proven.proof.assumptions
    settled |= any(settings.cutoff <= each.bound.value < np.inf and not each.bound.assumptions for each in claims)
    if not settled and evaluator.problem.options.proof_solves != 0:
        try:
            search = _new_search(evidence, settings)
            _run(search, settings)
            proven = _after_search(evidence, claims, search, settings)
        except NoMomentRelaxation as cause:
            proven.notes.append(f"The moment relaxation was not solved, since {cause}. Any bound is the weaker one.")
    if proven.proof.status == "none":
        return proven
    assumptions = [
        *proven.proof.assumptions,
        *bands_assumed_off(evaluator.problem),
        *of_a_held_problem(evaluator.problem),
    ]
    return replace(proven, proof=with_domain(proven.proof.model_copy(update={"assumptions": assumptions})))
