"""From what the paper's relaxation found to a claim about the true problem.

The relaxation is itself the proof if it settled the study on no assumption. Otherwise the joint relaxation is anchored
at the best dispatch and solved, and what that leaves open is searched within the budget.
"""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from sdpflow.certificate.gap import proof_gap, proof_scale
from sdpflow.conic.floor import cost_floor
from sdpflow.errors import counted
from sdpflow.evaluation import DispatchEvaluator, Replay
from sdpflow.exactness.verdict import Evidence, disproves
from sdpflow.formulations.moment.model import JointSetting
from sdpflow.optimize.anchoring import NoJointRelaxation, anchored, work
from sdpflow.optimize.node_solver import Bounder
from sdpflow.optimize.spatial import Search
from sdpflow.results.records import Proof, ProofMethod
from sdpflow.wording.assumptions import domain_sentences
from sdpflow.workflows.solve.run import RunSettings

logger = logging.getLogger(__name__)

_EFFORT = 6e6
"""The default budget is this over the work of one solve: some ten seconds on a laptop, without the kernel."""
_FIXED_WORK = 5e4
"""What building and starting a solve costs, in the same units."""
_MOST_BY_DEFAULT = 50
STEEPEST = 1e4
"""A dispatch that is feasible only to the limits' tolerance may lie under a true bound. It is taken to gain at most
this many times its objective for each per unit of excess; one that lies lower disproves the bound."""


@dataclass(frozen=True)
class Claim:
    """No power flow in the domain that meets the limits costs less than `bound`, which may be infinite."""

    bound: float
    method: ProofMethod
    domain: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Proven:
    proof: Proof
    evidence: Evidence
    """With a better dispatch, if the proof found one."""
    notes: list[str]


def _claims_of_relaxation(evidence: Evidence) -> list[Claim]:
    """What holds for the true problem without another solve. A bound that rests on a guess is left out."""
    raw = evidence.raw
    claims = []
    if not evidence.guesses:
        if evidence.status == "infeasible":
            claims.append(Claim(np.inf, "relaxation", evidence.assumptions))
        elif evidence.lower_bound is not None:
            claims.append(Claim(evidence.lower_bound, "relaxation", evidence.assumptions))
    if cost_floor(raw.relaxation.program, raw.relaxation.cost) >= 0:
        claims.append(Claim(0.0, "relaxation"))
    return claims


def _is_disproved(claim: Claim, best: Replay, idle: float) -> bool:
    return best.feasible and disproves(proof_gap(best.objective, claim.bound, idle) + STEEPEST * best.excess)


def _as_proof(claim: Claim, best: Replay, evaluator: DispatchEvaluator) -> Proof:
    if claim.bound == np.inf:
        return Proof(status="infeasible", method=claim.method, domain=claim.domain)
    if not best.feasible:
        return Proof(status="bounded", lower_bound=claim.bound, method=claim.method, domain=claim.domain)
    bound = min(claim.bound, best.objective)
    gap = proof_gap(best.objective, bound, evaluator.idle.objective)
    closed = gap <= evaluator.problem.options.gap_tolerance
    return Proof(
        status="optimal" if closed else "bounded", lower_bound=bound, gap=gap, method=claim.method, domain=claim.domain
    )


def _strongest(claims: list[Claim], best: Replay, evaluator: DispatchEvaluator) -> Proof:
    """Of the claims that settle the study, the one with the fewest conditions; failing that, the highest bound."""
    standing = [c for c in claims if c.bound > -np.inf and not _is_disproved(c, best, evaluator.idle.objective)]
    proofs = [_as_proof(claim, best, evaluator) for claim in sorted(standing, key=lambda claim: -claim.bound)]
    settling = [proof for proof in proofs if proof.status != "bounded"]
    if settling:
        return min(settling, key=lambda proof: len(proof.domain))
    return proofs[0] if proofs else Proof()


def _budget(evaluator: DispatchEvaluator, settings: list[JointSetting], solver: str) -> int:
    """By default a study gets about the same effort whatever its size, and always one solve.

    The other back ends take many times as long as the native solver, so by default they get only that one.
    """
    study = evaluator.problem.study
    if study.settings.options.proof_solves is not None:
        return study.settings.options.proof_solves
    if solver.lower() not in ("auto", "native"):
        return 1
    share = (len(settings) / study.steps) ** 0.5  # uncoupled steps share the effort, but few of them need any
    return int(np.clip(share * _EFFORT / (work(settings) + _FIXED_WORK), 1, _MOST_BY_DEFAULT))


def _cost_size(evidence: Evidence) -> float:
    """Roughly the size of the optimum. A dispatch that is not feasible may cost far less, such as nothing."""
    evaluator = evidence.raw.evaluator
    if evidence.best.feasible:
        return proof_scale(evidence.best.objective, evaluator.idle.objective)
    sizes = np.abs([evidence.best.objective, evaluator.idle.objective, evidence.bound])
    return float(sizes[np.isfinite(sizes)].max(initial=0.0)) or sum(evaluator.problem.weights.values())


class _Prover:
    def __init__(self, evidence: Evidence, settings: RunSettings) -> None:
        self.evidence = evidence
        self.evaluator = evidence.raw.evaluator
        self.settings = settings
        self.claims = _claims_of_relaxation(evidence)
        self.notes: list[str] = []
        self.solves = 0

    @property
    def proof(self) -> Proof:
        return _strongest(self.claims, self.evidence.best, self.evaluator).model_copy(update={"solves": self.solves})

    def search(self) -> None:
        """Raises `NoJointRelaxation`."""
        steps = anchored(self.evaluator, self.evidence.best)
        budget = _budget(self.evaluator, steps, self.settings.solver)
        logger.info("Solving the joint relaxation, with a budget of %d solves", budget)

        def count_solve() -> None:
            self.solves += 1
            if self.settings.progress is not None and self.solves > 1:
                self.settings.progress(self.solves, budget + 1)

        bounder = Bounder(self.evaluator, self.settings.solver, _cost_size(self.evidence), count_solve)
        search = Search(bounder, steps, self.evidence.best, budget)
        search.run()
        self._take(search)
        conditions = domain_sentences(steps, bounder.assumes_angle_magnitudes)
        claim = Claim(search.bound, "branching" if search.narrowed else "joint", conditions)
        self.claims.append(claim)
        if _is_disproved(claim, search.best, self.evaluator.idle.objective):
            self.notes.append("A feasible dispatch lies below the joint relaxation's bound, which is withdrawn.")
        elif self.proof.status in ("bounded", "none"):
            spent = f"its budget of {counted(budget, 'solve')} is spent; options.proof_solves sets it"
            cause = search.dead_end or spent
            self.notes.append(f"The proof stopped short: {cause}.")

    def _take(self, search: Search) -> None:
        """Keep the search's dispatch if it is better. A run in which both solves failed stays a failure."""
        evidence = self.evidence
        both_failed = evidence.raw.solution.answer.outcome == "failed" and search.solver_failed
        overruled = not evidence.raw.solved and search.best.feasible and not both_failed
        if overruled or (evidence.raw.solved and search.best is not evidence.best):
            others = (*evidence.others, evidence.best)
            self.evidence = replace(evidence, best=search.best, origin="joint", searched=True, others=others)


def prove(evidence: Evidence, settings: RunSettings) -> Proven:
    prover = _Prover(evidence, settings)
    settled = prover.proof.status in ("optimal", "infeasible") and not prover.proof.domain
    if not settled and prover.evaluator.problem.options.proof_solves != 0:
        try:
            prover.search()
        except NoJointRelaxation as cause:
            prover.notes.append(f"The joint relaxation was not solved, since {cause}. Any bound is the weaker one.")
    return Proven(prover.proof, prover.evidence, prover.notes)
