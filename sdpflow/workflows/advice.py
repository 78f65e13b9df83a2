"""Which row of a comparison to trust, and the sentence that says why."""

from sdpflow.results.records import Cause, Proof
from sdpflow.results.results import Row
from sdpflow.wording.gaps import gap_text
from sdpflow.wording.headline import claim
from sdpflow.workflows.solve.registry import LINEAR, MODELS, SDP, SOCP, ModelEntry

IDLE = "no control"
_CAUSES: dict[Cause | None, str] = {
    "envelope": "the envelopes of delta or voltage-dependent loads are slack",
    "loop": "its angles do not close a loop",
    "loss_cone": "a converter burns power in a slack loss cone",
    "replay": "its voltages differ from those of the AC power flow",
}


def recovered_name(model: ModelEntry) -> str:
    """The name of the row for a dispatch recovered from a relaxation."""
    return f"{model.name} recovered"


TITLES = {IDLE: "no control at all"}
TITLES |= {model.name: model.title for model in MODELS.values()}
TITLES |= {recovered_name(model): f"the dispatch recovered from {model.title}" for model in MODELS.values()}


def _why_trusted(best: Row, sdp: Row) -> str:
    proven = "" if best.proof_gap is None else f", with a proven gap of {gap_text(best.proof_gap)}"
    if best.proof_status == "optimal":
        return f"its dispatch is optimal{proven}"
    failed = "" if sdp.verdict else "the SDP failed, and "
    return f"{failed}it has the best feasible dispatch in replay{proven}"


def _evidence(sdp: Row) -> str:
    """Name the test of exactness that the relaxation fails. λ2/λ1 is quoted only if it decides the verdict."""
    if sdp.cause in _CAUSES:
        return f" ({_CAUSES[sdp.cause]})"
    return "" if sdp.max_ratio is None else f" (λ2/λ1 up to {sdp.max_ratio:.2g})"


def advice(rows: list[Row], proof: Proof) -> tuple[str | None, str]:
    """The row to trust, and why. Where the SDP's answer is as good as any, it is preferred."""
    by_name = {row.model: row for row in rows}
    sdp = by_name[SDP.name]
    if proof.status == "infeasible":
        return None, " ".join([claim(proof, None), *proof.domain])
    feasible = [row for row in rows if row.feasible and row.objective is not None and row.status == "solved"]
    if not feasible:
        return None, "Trust none of them here: no model's dispatch is feasible in the AC power flow."
    best = by_name.get(recovered_name(SDP), sdp)
    is_exact = (
        sdp.verdict in ("exact", "tight") and sdp.lower_bound is not None
    )  # with free positions it bounds nothing
    attains = best.proof_status == "optimal" or (proof.status == "none" and is_exact)
    if not attains:
        best = min(feasible, key=lambda row: row.objective or 0.0)
    sentence = f"Trust {TITLES[best.model]} here: {_why_trusted(best, sdp)}."
    if sdp.verdict:
        sentence += f" The branch-flow relaxation is {sdp.verdict}{_evidence(sdp)}."
    for model in (LINEAR, SOCP):
        other = by_name.get(model.name, best)
        if other is not best and other.objective is not None and best.objective:
            excess = 100 * (other.objective - best.objective) / abs(best.objective)
            sentence += f" T{model.title[1:]}'s objective is {abs(excess):.2g} % {'higher' if excess >= 0 else 'lower'}"
            sentence += "." if other.feasible else f", and it breaks a limit by {other.worst_violation:.2g}."
    return best.model, " ".join([sentence, *proof.domain])
