"""From bounds to a `Proof`: which bound to report, what it says of a decision, and how those of steps add up."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.evaluation import Replay
from sdpflow.evaluation.gap import GapScale, disproves
from sdpflow.results.assumption import Assumption, each_once, kinds_of
from sdpflow.results.records import Proof, ProofMethod


@dataclass(frozen=True)
class Claim:
    """A bound on the whole of the true problem, and the method that gave it."""

    bound: Bound
    method: ProofMethod
    by_factorisation: bool = False

    def is_disproved_by(self, replay: Replay, scale: GapScale) -> bool:
        return replay.feasible and disproves(scale.gap(replay.objective, self.bound.value), replay.excess)

    def proof(self, best: Replay, scale: GapScale) -> Proof:
        """What the claim says of the best decision known. The bound is reported no higher than a feasible one."""
        proof = Proof(
            method=self.method, by_factorisation=self.by_factorisation, assumptions=list(self.bound.assumptions)
        )
        if self.bound.value == np.inf:
            return proof.model_copy(update={"status": "infeasible"})
        objective = best.objective if best.feasible else None
        value = self.bound.value if objective is None else min(self.bound.value, objective)
        return applied(proof.model_copy(update={"lower_bound": float(value)}), objective, scale)


def strongest(claims: Sequence[Claim], best: Replay, scale: GapScale) -> Proof:
    """Of the claims that settle the study, the one that assumes least; failing that, the highest bound."""
    standing = [claim for claim in claims if claim.bound.value > -np.inf and not claim.is_disproved_by(best, scale)]
    proofs = [claim.proof(best, scale) for claim in sorted(standing, key=lambda claim: -claim.bound.value)]
    settling = [proof for proof in proofs if proof.status != "bounded"]
    if settling:
        return min(settling, key=lambda proof: ("guessed_trace" in kinds_of(proof.assumptions), len(proof.assumptions)))
    return proofs[0] if proofs else Proof()


def applied(proof: Proof, objective: float | None, scale: GapScale) -> Proof:
    """The proof's bound against a true objective, which is None for a decision that is not feasible.

    The gap is negative if the decision lies under the bound. One that disproves the bound is never called optimal.
    """
    if proof.lower_bound is None:
        return proof
    gap = None if objective is None else scale.gap(objective, proof.lower_bound)
    closed = gap is not None and gap <= scale.tolerance and not disproves(gap)
    return proof.model_copy(update={"status": "optimal" if closed else "bounded", "gap": gap})


def assumptions_of(proof: Proof) -> tuple[Assumption, ...]:
    """A proof's assumptions. One that release 0.2.0 saved has only their sentences, which are kept as they stand."""
    return tuple(proof.assumptions) or tuple(Assumption.on("stated", [sentence]) for sentence in proof.domain)


def added_up(proofs: Sequence[Proof], objective: float | None, scale: GapScale) -> Proof:
    """The proof of a horizon from those of its separate steps, whose bounds add.

    One step with no feasible decision leaves the horizon none, whatever the other steps assume.
    """
    solves = sum(proof.solves for proof in proofs)
    for proof in proofs:
        if proof.status == "infeasible":
            return proof.model_copy(update={"solves": solves, "assumptions": list(assumptions_of(proof))})
    bounds = [proof.lower_bound for proof in proofs if proof.lower_bound is not None]
    if len(bounds) < len(proofs):
        return Proof(solves=solves)
    whole = Proof(
        lower_bound=sum(bounds),
        method=max((proof.method for proof in proofs), key=get_args(ProofMethod).index),
        by_factorisation=any(proof.by_factorisation for proof in proofs),
        solves=solves,
        assumptions=list(each_once(*map(assumptions_of, proofs))),
    )
    return applied(whole, objective, scale)
