"""A reconfiguration's answer in sentences."""

from dataclasses import dataclass
from typing import Any, Literal

from sdpflow.errors import counted, listing
from sdpflow.evaluation.violations import broken
from sdpflow.results.plan import Period
from sdpflow.results.records import Proof, Violation
from sdpflow.wording.gaps import gap_text

Evidence = Literal["voltage drop", "every plan", "linear model"] | None
"""This is what speaks against a plan within the limits. The first two are proofs."""

_NO_AC_BOUND = "which is no bound on the AC loss"
_EXHAUSTIVE = "Every radial topology was replayed at every remote tap"


@dataclass(frozen=True)
class Findings:
    """What a period's search has shown beyond its record."""

    evidence: Evidence
    failure: str | None
    """The search stopped for this reason, if it was not the time limit."""
    diverged: int
    """So many replays had no converged power flow."""
    nearest: list[Violation]
    """The best plan that was replayed breaks these limits."""
    devices_idle: bool
    local_controls: bool


def _without_plan(period: Period, found: Findings) -> str:
    """Say why a period has no plan, and claim no more than was shown."""
    if found.evidence == "voltage drop":
        return (
            "Infeasible: every radial topology breaks v_min in the linear model, whose voltages on this feeder "
            f"(uncoupled lines, loads of constant power) are upper bounds on the true ones{_conditions(found)}."
        )
    tried = f"no plan that was replayed in the AC power flow is within the limits ({period.plans_replayed} in all"
    tried += f"; {found.diverged} did not converge)." if found.diverged else ")."
    tried += f" The nearest {broken(found.nearest[0])}." if found.nearest else ""
    if found.evidence == "every plan":
        return f"Infeasible: {tried} {_EXHAUSTIVE}{_conditions(found)}."
    if found.evidence == "linear model":
        return f"Failed: the linear model has no plan, and {tried} That is no proof that the feeder has none."
    cause = found.failure or "the time limit came first; raise reconfiguration.time_limit_s"
    return f"Failed: no plan was found ({cause})."


def _conditions(found: Findings) -> str:
    """Say what else a proof that there is no plan rests on."""
    idle = ", with dispatched devices idle" * found.devices_idle
    return idle + ", with local controls settling from where the study has them" * found.local_controls


def _losses(period: Period) -> str:
    """Compare a plan's loss with the loss before."""
    text = f"the AC loss is {period.loss_kw:.6g} kW"
    if len(period.step_loss_kw) > 1:
        text += " on average"
    if period.loss_before_kw is not None:
        text += f", against {period.loss_before_kw:.6g} kW before"
        if period.violated_steps_before:
            text += " (outside the limits)"
    return text


def _choice(period: Period) -> str:
    """Say how the plan was chosen, and how near the linear model's optimum its search came."""
    among = f"It is the best of {period.plans_replayed} plans replayed in the AC power flow"
    if period.mip_gap is None:
        return f"{among}; the linear model's search found none within the limits."
    gap = f"The linear model's gap is {gap_text(period.mip_gap)}, {_NO_AC_BOUND}."
    if period.plans_replayed == 1:
        return gap
    first_choice = {"ranking": "loses more", "repair": "breaks a limit"}.get(period.chosen_by or "")
    if first_choice is not None:
        among += f", where the linear model's first choice {first_choice}"
    return f"{among}. {gap}"


def _breach(period: Period) -> str:
    """Name the worst limit that a plan breaks."""
    worst = period.violations[0]
    where = f'{worst.limit} at "{worst.element}" ({worst.value:.5g} against {worst.bound:.5g})'
    steps = len(period.step_loss_kw)
    if steps == 1:
        return f"The replay breaks {where}."
    return f"The replay breaks a limit in {period.violated_steps} of {steps} steps, at worst {where}."


def period_summary(period: Period, found: Findings, open_before: list[str]) -> str:
    """Sum one period up."""
    if period.estimated_loss_kw is None:
        return _without_plan(period, found)
    plan = f"Open {listing(period.open, 10)}" if period.open else "Open no line"
    if closed := [name for name in open_before if name not in period.open]:
        plan += f", and close {listing(closed, 10)}"
    if period.status == "failed":
        return f"Failed: the plan ({plan}) has no AC power flow at {period.step_loss_kw.count(None)} of its steps."
    sentences = [f"{plan}: {_losses(period)}.", _choice(period)]
    if found.failure:
        sentences.append(f"The search stopped ({found.failure}).")
    elif period.timed_out:
        sentences.append("The time limit stopped the search.")
    if period.violations:
        sentences.append(_breach(period))
    if found.evidence == "every plan":
        sentences.append(f"{_EXHAUSTIVE}{_conditions(found)}.")
    return " ".join(sentences)


def _mean_losses(solved: list[Period], totals: dict[str, Any]) -> str:
    """Say what the plans lose on average, against the loss before."""
    text = f"The plans' AC loss is {totals['loss_kw']:.6g} kW on average"
    if totals["loss_before_kw"] is not None:
        text += f", against {totals['loss_before_kw']:.6g} kW before"
        if outside := sum(period.violated_steps_before or 0 for period in solved):
            text += f" (with {counted(outside, 'step')} outside the limits)"
    return text + "."


def day_summary(periods: list[Period], totals: dict[str, Any]) -> str:
    """Sum all the periods up."""
    if len(periods) == 1:
        return periods[0].summary
    solved = [period for period in periods if period.status == "solved"]
    sentences = [f"{len(solved)} of {len(periods)} periods have a plan."]
    for status in ("infeasible", "failed"):
        if numbers := [str(period.number) for period in periods if period.status == status]:
            sentences.append(f"{status.capitalize()}: period {', '.join(numbers)}.")
    if solved:
        sentences.append(_mean_losses(solved, totals))
    if totals.get("mip_gap") is not None:
        sentences.append(f"The linear model's widest gap is {gap_text(totals['mip_gap'])}, {_NO_AC_BOUND}.")
    if any(period.timed_out for period in solved):
        sentences.append("The time limit stopped the search.")
    if outside := sum(period.violated_steps for period in solved):
        steps = sum(len(period.step_loss_kw) for period in solved)
        sentences.append(f"The replay breaks a limit in {outside} of {steps} steps.")
    return " ".join(sentences)


def with_proven_bound(summary: str, proof: Proof, bound_kw: float | None) -> str:
    """A summary, and then how far the plan is from the bound on the AC loss, if one was proven."""
    if proof.status == "infeasible":
        sentence = "It is proven that no plan meets the limits in the AC power flow."
    elif bound_kw is None:
        return summary
    elif proof.gap is None:
        sentence = f"It is proven that a plan within the limits would lose at least {bound_kw:.3f} kW."
    elif proof.status == "optimal":
        sentence = f"The plan is optimal in the AC power flow, with a proven gap of {gap_text(proof.gap)}."
    else:
        sentence = f"It is proven that no plan loses less than {bound_kw:.3f} kW, a gap of {gap_text(proof.gap)}."
    return " ".join([summary, sentence, *proof.domain])
