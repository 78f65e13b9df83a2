"""From what the branch-flow relaxation found to a claim about the true problem.

That relaxation is itself the proof if it settled the study on no assumption. Otherwise one factorisation at the best
decision usually is. Failing that, the moment relaxation is anchored there and solved, and branch and bound works on
what that leaves open, within the budget.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from sdpflow.certificate.bound import Bound, stronger
from sdpflow.certificate.claims import Claim, strongest
from sdpflow.certificate.tree import TreeNode
from sdpflow.conic.floor import cost_floor
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.evaluation.voltage_bands import bands_assumed_off
from sdpflow.exactness.assumptions import of_a_held_problem
from sdpflow.exactness.verdict import Evidence
from sdpflow.formulations.branch_flow.model import SdpModel
from sdpflow.formulations.moment.model import AnchoredStep
from sdpflow.formulations.operations import OPERATIONS
from sdpflow.optimize.anchoring import NoMomentRelaxation, StepDomain, anchored, work
from sdpflow.optimize.box import Box
from sdpflow.optimize.branch_and_bound import Budget, Node
from sdpflow.optimize.factorisation import Factorisation, factorisation
from sdpflow.optimize.factorised_multipliers import factorised_multipliers
from sdpflow.optimize.horizon_search import HorizonSearch
from sdpflow.optimize.lookahead import Lookahead, Workers
from sdpflow.optimize.priced_multipliers import priced_multipliers
from sdpflow.optimize.proof_search import ProofSearch
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.records import Proof
from sdpflow.runtime.parallel import workers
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
_LARGE_FEEDER = 10
"""A feeder that gets fewer solves than this has nodes that take many seconds, and gets less of that increase."""
_FOR_HORIZON = 12
"""A coupled horizon with free taps gets so many times the effort. It seldom closes, so it usually spends it all."""
_CLOSED_SHARE = 0.9
"""A factorisation is enough if its gap is within this share of the tolerance, as a search is."""
_AIM = 0.01
"""It aims for this share, which good multipliers reach."""
_WIDE_DOMAIN = (
    "the gap comes from the wide range that is assumed of the voltages which no limit bounds, and they are too many to "
    "narrow one by one; set limits.v_min and limits.v_max"
)


@dataclass(frozen=True)
class Attempt:
    """A decision, and what has been proven of it so far."""

    evaluator: Evaluator
    best: Replay
    rough_optimum: float = -np.inf
    """Any other estimate of the optimum, by which a search scales the cost if no decision is feasible."""
    proof: Proof = field(default_factory=Proof)
    notes: tuple[str, ...] = ()
    search: ProofSearch | None = None
    factorised: Factorisation | None = None


@dataclass(frozen=True)
class Proven:
    proof: Proof
    evidence: Evidence
    """It holds a better decision than before, if the proof found one."""
    notes: list[str]
    attempt: Attempt | None = None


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
    if free_elements(evaluator.problem):
        solves *= share * _FOR_POSITIONS * min(solves / share / _LARGE_FEEDER, 1.0)
    return max(int(solves), 1)


def _allowed_step_solves(evaluator: Evaluator, steps: list[AnchoredStep], solver: str) -> int:
    """The same for a horizon whose steps are priced, in solves of one step. `options.proof_solves` is for each."""
    if evaluator.problem.options.proof_solves is not None or solver.lower() not in ("auto", "native"):
        return len(steps) * _allowed_solves(evaluator, steps, solver)
    return max(int(_FOR_HORIZON * _EFFORT / (work(steps) / len(steps) + _FIXED_WORK)), 2 * len(steps))


def _cost_size(attempt: Attempt) -> float:
    """Roughly the size of the optimum. A decision that is not feasible may cost far less, such as nothing."""
    evaluator = attempt.evaluator
    if attempt.best.feasible:
        return evaluator.gap_scale.size(attempt.best.objective)
    sizes = np.abs([attempt.best.objective, evaluator.idle.objective, attempt.rough_optimum])
    return float(sizes[np.isfinite(sizes)].max(initial=0.0)) or sum(evaluator.problem.weights.values())


def _new_search(attempt: Attempt, settings: RunSettings) -> ProofSearch:
    """A branch and bound from the decision in hand. Raises `NoMomentRelaxation`."""
    evaluator = attempt.evaluator
    steps = anchored(evaluator, attempt.best)
    outer = settings.budget or Budget(seconds=evaluator.problem.options.proof_seconds or np.inf)
    keeps = settings.certificate is not None
    prices_steps = len(steps) > 1 and free_elements(evaluator.problem) and evaluator.additions is None and not keeps
    allowed = (_allowed_step_solves if prices_steps else _allowed_solves)(evaluator, steps, settings.solver)
    budget = Budget(min(allowed, outer.solves * (len(steps) if prices_steps else 1)), outer.seconds)
    logger.info("Solving the moment relaxation, with a budget of %d solves", budget.solves)

    is_native = settings.solver.lower() in ("auto", "native")
    budget.is_default = evaluator.problem.options.proof_solves is None and settings.budget is None and is_native
    may_renew = budget.is_default and allowed > _LAST_SOLVES and not free_elements(evaluator.problem)
    renewal = _Renewal(budget)

    def report() -> None:
        if may_renew:
            renewal.consider(search.tree.pool.cutoff - search.tree.bound.value)
        if settings.describe is not None:
            incumbent = search.best.objective if search.best.feasible else None
            settings.describe(search_status(search.tree.nodes_solved, incumbent, search.tree.bound.value))
        if settings.progress is not None and budget.spent > 1:
            settings.progress(budget.spent, int(budget.solves) + 1)

    size = _cost_size(attempt)
    search = (HorizonSearch if prices_steps else ProofSearch)(
        evaluator, steps, attempt.best, settings.solver, budget, size, report, keeps_multipliers=keeps
    )
    search.tree.pool.ceiling = settings.cutoff
    return search


def _factorised(attempt: Attempt) -> Factorisation | None:
    """A factorisation holds the taps and capacitors, so it bounds no study in which they are free."""
    return None if free_elements(attempt.evaluator.problem) else factorisation(attempt.evaluator, attempt.best)


def trees_to(attempt: Attempt, settings: RunSettings, goal: float) -> Iterator[tuple[Sequence[StepDomain], TreeNode]]:
    """Yield the steps and the root of each tree that a certificate could have, the cheapest first.

    The last is a search that aims for the goal. Raises `NoMomentRelaxation`.
    """
    search = attempt.search
    if search is None or search.tree.bound.value < goal:
        if (factorised := attempt.factorised) is None and (factorised := _factorised(attempt)) is not None:
            factorised.bound()
        if factorised is not None and (found := factorised.over_domain) is not None:
            yield factorised.steps, Node(Box({}), Bound(found.value, (), factorised_multipliers(factorised, found)))
        search = _new_search(attempt, replace(settings, progress=None, describe=None))
        search.tree.budget.solves = max(search.tree.budget.solves, 1)
        search.run_to(goal)
    yield search.steps, search.tree.root


def trees_after_relaxation(
    attempt: Attempt, evidence: Evidence, settings: RunSettings, goal: float
) -> Iterator[tuple[Sequence[StepDomain], TreeNode]]:
    """Yield those trees, and the branch-flow SDP's own prices if there is no moment relaxation."""
    raw = evidence.raw
    try:
        yield from trees_to(replace(attempt, evaluator=raw.evaluator), settings, goal)
    except NoMomentRelaxation:
        if (
            raw.solution.bound == -np.inf
            or raw.solution.answer.outcome == "failed"
            or free_elements(raw.evaluator.problem)
        ):
            raise
        steps, multipliers = priced_multipliers(
            raw.evaluator, evidence.best, cast("SdpModel", raw.relaxation), raw.solution
        )
        yield steps, Node(Box({}), Bound(raw.solution.bound, (), multipliers))


def _with_incumbent(evidence: Evidence, search: ProofSearch) -> Evidence:
    """Take the search's decision if it is better. A run in which both relaxations failed stays a failure."""
    both_failed = evidence.raw.solution.answer.outcome == "failed" and search.failed_at_root
    overruled = not evidence.raw.solved and search.best.feasible and not both_failed
    if overruled or (evidence.raw.solved and search.best is not evidence.best):
        others = (*evidence.others, evidence.best)
        return replace(evidence, best=search.best, origin="joint", searched=True, others=others)
    return evidence


def _run(search: ProofSearch, settings: RunSettings) -> None:
    """The tree's bound holds at every moment, so an interrupt loses nothing."""
    try:
        with workers(settings.jobs) if settings.jobs > 1 else nullcontext() as pool:
            search.ahead = Lookahead(None if pool is None else Workers(pool, settings.jobs))
            search.run()
    except KeyboardInterrupt:
        if not settings.survives_interrupt:
            raise
        search.dead_end = "it was interrupted"


def _searched(
    attempt: Attempt, claims: list[Claim], settings: RunSettings, adopted: Callable[[ProofSearch], Replay]
) -> Attempt:
    """The strongest of the earlier claims and a search's, with a note if that does not settle the study."""
    scale = attempt.evaluator.gap_scale
    try:
        search = _new_search(attempt, settings)
        _run(search, settings)
    except NoMomentRelaxation as cause:
        note = f"The moment relaxation was not solved, since {cause}. Any bound is the weaker one."
        return replace(attempt, proof=strongest(claims, attempt.best, scale), notes=(note,))
    budget = search.tree.budget
    best = adopted(search)
    claim = Claim(search.tree.bound, "branching" if search.has_split else "joint")
    proof = strongest([*claims, claim], best, scale).model_copy(update={"solves": budget.spent})
    notes = []
    if claim.is_disproved_by(search.best, scale):
        notes.append("A feasible dispatch lies below the moment relaxation's bound, which is withdrawn.")
    elif proof.status in ("bounded", "none") and settings.budget is None:
        notes.append(stopped_short(budget, search.dead_end or (_WIDE_DOMAIN if search.blames_the_domain else None)))
        if settings.certificate is not None and len(search.steps[0].domain.region.e):
            notes.append(
                "A certificate cannot state the strongest cut for angle_balance, so the proof went without it."
            )
    return replace(attempt, best=best, proof=proof, notes=tuple(notes), search=search)


def _by_cheapest_method(
    attempt: Attempt, claims: list[Claim], settings: RunSettings, adopted: Callable[[ProofSearch], Replay]
) -> Attempt:
    """Try one factorisation, then more of them over narrower ranges, and then the moment relaxation."""
    factorised = _factorised(attempt)
    if factorised is None:
        return _searched(attempt, claims, settings, adopted)
    attempt = replace(attempt, factorised=factorised)
    best, scale = attempt.best, attempt.evaluator.gap_scale
    goal = min(best.objective - _CLOSED_SHARE * scale.allowed(best.objective), settings.cutoff)
    bound = factorised.bound(min(best.objective - _AIM * scale.allowed(best.objective), settings.cutoff))
    if bound.value < goal:
        bound = stronger(bound, factorised.tightened(goal))
    claim = Claim(bound, "joint", by_factorisation=True)
    if bound.value >= goal and not claim.is_disproved_by(best, scale):
        return replace(attempt, proof=strongest([*claims, claim], best, scale).model_copy(update={"solves": 1}))

    return _searched(attempt, [*claims, claim], settings, adopted)


def prove_decision(
    attempt: Attempt,
    claims: list[Claim],
    settings: RunSettings,
    adopted: Callable[[ProofSearch], Replay] = lambda search: search.best,
) -> Attempt:
    """The strongest claim that the budget allows, with all that it rests on.

    `claims` are those already in hand, and `adopted` gives the decision to return after a search.
    """
    problem = attempt.evaluator.problem
    attempt = replace(attempt, proof=strongest(claims, attempt.best, attempt.evaluator.gap_scale))
    settled = attempt.proof.status in ("optimal", "infeasible") and not attempt.proof.assumptions
    settled |= any(settings.cutoff <= each.bound.value < np.inf and not each.bound.assumptions for each in claims)
    if not settled and problem.options.proof_solves != 0:
        attempt = _by_cheapest_method(attempt, claims, settings, adopted)
    if attempt.proof.status == "none":
        return attempt
    assumptions = [*attempt.proof.assumptions, *bands_assumed_off(problem), *of_a_held_problem(problem)]
    return replace(attempt, proof=with_domain(attempt.proof.model_copy(update={"assumptions": assumptions})))


def prove(evidence: Evidence, settings: RunSettings) -> Proven:
    """Prove the best decision after a branch-flow relaxation, whose own bound is the first claim."""
    start = Attempt(evidence.raw.evaluator, evidence.best, evidence.bound)
    claims = _claims_of_relaxation(evidence)
    attempt = prove_decision(start, claims, settings, lambda search: _with_incumbent(evidence, search).best)
    if attempt.search is not None:
        evidence = _with_incumbent(evidence, attempt.search)
    return Proven(attempt.proof, evidence, list(attempt.notes), attempt)
