"""What one proof says of another dispatch, and what the proofs of separate steps say of their horizon."""

from typing import get_args

from sdpflow.certificate.gap import proof_gap
from sdpflow.exactness.verdict import disproves
from sdpflow.results.records import Proof, ProofMethod


def applied(proof: Proof, objective: float | None, idle: float | None, tolerance: float) -> Proof:
    """The proof's bound against a true objective, which is None for a dispatch that is not feasible.

    The gap is negative if the dispatch lies under the bound. One that disproves the bound is never called optimal.
    """
    if proof.lower_bound is None:
        return proof
    gap = None if objective is None else proof_gap(objective, proof.lower_bound, idle)
    closed = gap is not None and gap <= tolerance and not disproves(gap)
    return proof.model_copy(update={"status": "optimal" if closed else "bounded", "gap": gap})


def added_up(proofs: list[Proof], objective: float | None, idle: float | None, tolerance: float) -> Proof:
    """The bounds add. One step with no dispatch leaves the horizon none, whatever the other steps assume."""
    solves = sum(proof.solves for proof in proofs)
    for proof in proofs:
        if proof.status == "infeasible":
            return proof.model_copy(update={"solves": solves})
    bounds = [proof.lower_bound for proof in proofs if proof.lower_bound is not None]
    if len(bounds) < len(proofs):
        return Proof(solves=solves)
    whole = Proof(
        lower_bound=sum(bounds),
        method=max((proof.method for proof in proofs), key=get_args(ProofMethod).index),
        solves=solves,
        domain=list(dict.fromkeys(sentence for proof in proofs for sentence in proof.domain)),
    )
    return applied(whole, objective, idle, tolerance)
