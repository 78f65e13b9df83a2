"""The headline of a solve: first what is proven of the dispatch, and then how the branch-flow SDP did."""

import math

from sdpflow.errors import counted
from sdpflow.evaluation.gap import GapScale
from sdpflow.exactness.verdict import Evidence
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.results.records import Proof
from sdpflow.wording.gaps import gap_text
from sdpflow.wording.verdict import cause, fault, misses, nearest, sentence

_SUBJECT = "The branch-flow relaxation"


def search_status(nodes: int, incumbent: float | None, bound: float) -> str:
    """Say how far a branch and bound is, for a progress bar."""
    best = "no incumbent" if incumbent is None else f"incumbent {incumbent:.7g}"
    return f"{counted(nodes, 'node')}, {best}, " + (f"bound {bound:.7g}" if math.isfinite(bound) else "no bound")


def claim(proof: Proof, objective: float | None, scale: GapScale | None = None) -> str:
    """Say what a proof says of a feasible dispatch with this objective, or that there is none. The domain is not in
    it."""
    if proof.status == "infeasible":
        return "Infeasible: no dispatch can meet the limits, and a certificate proves it."
    if proof.status == "optimal" and objective is not None and scale and scale.is_nothing(objective):
        return f"Optimal: the dispatch has objective {objective:.2g}, and none costs less than {proof.lower_bound:.2g}."
    if proof.status != "optimal" and proof.gap is None:
        return f"If a feasible dispatch exists, it costs at least {proof.lower_bound:.7g}."
    return (
        f"{'Optimal' if proof.status == 'optimal' else 'Feasible'}: the dispatch has objective {objective:.7g}. "
        f"None costs less than {proof.lower_bound:.7g}, a proven gap of {gap_text(proof.gap)}."
    )


def _relaxation(evidence: Evidence, proof: Proof) -> str:
    """Say how the branch-flow SDP did, beside the proof."""
    raw = evidence.raw
    if evidence.verdict == "exact":
        return f"{_SUBJECT} is exact: every line is rank one (worst λ2/λ1 = {raw.max_ratio:.1e})."
    if evidence.verdict == "tight":
        return f"{_SUBJECT} is tight, though {cause(raw)}."
    if evidence.verdict == "inexact":
        has_stand_in = set(ANGLE_TERMS) & set(raw.evaluator.problem.weights)
        stand_in = ", and it bounds only a stand-in for the angles" if has_stand_in else ""
        return f"{_SUBJECT} alone is inexact{stand_in}: {cause(raw)}."
    if evidence.status == "infeasible" and proof.status == "infeasible":
        return f"{_SUBJECT} is infeasible too." if proof.method != "relaxation" else f"{_SUBJECT} gave it."
    return f"{_SUBJECT} alone: {sentence(evidence)}"


def headline(evidence: Evidence, proof: Proof) -> str:
    """Word the headline of a solve. Without a proof it is the relaxation's own sentence, which claims nothing of the
    true problem."""
    if evidence.status == "infeasible" and proof.status != "infeasible":
        return (
            "Failed: no feasible dispatch was found, and it is not proven that there is none. "
            f"{_SUBJECT} is infeasible, but only on the assumptions in the notes. {nearest(evidence)}"
        )
    if proof.status == "none" or (evidence.status == "failed" and proof.status == "bounded"):
        return sentence(evidence)
    sentences = [claim(proof, evidence.best.objective, evidence.raw.evaluator.gap_scale)]
    best = evidence.best
    if proof.status == "infeasible":
        sentences.append(nearest(evidence))
    elif not best.feasible and evidence.status == "solved":
        sentences.insert(0, f"No feasible dispatch was found; the nearest {fault(best)}.{misses(best)}")
    return " ".join([*sentences, _relaxation(evidence, proof), *proof.domain])
