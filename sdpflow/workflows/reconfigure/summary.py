"""A reconfiguration's answer in sentences."""

from typing import Any

from sdpflow.errors import listing
from sdpflow.results.plan import Period

_NO_AC_BOUND = "which is no bound on the AC loss"
_GAP_DECIMALS = 6
"""Of a gap in percent. Further digits are rounding error."""


def gap_in_percent(gap: float) -> float:
    return round(100 * gap, _GAP_DECIMALS)


def _without_plan(period: Period, failure: str | None) -> str:
    if period.status == "infeasible":
        text = "Infeasible: in the linear model no radial topology, taps and curves meet the limits at every sample."
        if period.plans_replayed:
            text += f" Nor do the {period.plans_replayed} nearest plans in the AC power flow."
        return text
    cause = failure or "the time limit came first; raise reconfiguration.time_limit_s"
    return f"Failed: no plan was found ({cause})."


def _losses(period: Period) -> str:
    text = f"the AC loss is {period.loss_kw:.6g} kW"
    if len(period.step_loss_kw) > 1:
        text += " on average"
    if period.loss_before_kw is not None:
        text += f", against {period.loss_before_kw:.6g} kW before"
        if period.violated_steps_before:
            text += " (outside the limits)"
    return text


def _choice(period: Period) -> str:
    among = f"It is the best of {period.plans_replayed} plans replayed in the AC power flow"
    if period.mip_gap is None:
        return f"{among}; the linear model's search found none within the limits."
    gap = f"The linear model's gap is {gap_in_percent(period.mip_gap):.3g} %, {_NO_AC_BOUND}."
    if period.plans_replayed == 1:
        return gap
    first_choice = {"ranking": "loses more", "repair": "breaks a limit"}.get(period.chosen_by or "")
    if first_choice is not None:
        among += f", where the linear model's first choice {first_choice}"
    return f"{among}. {gap}"


def _breach(period: Period) -> str:
    worst = period.violations[0]
    where = f'{worst.limit} at "{worst.element}" ({worst.value:.5g} against {worst.bound:.5g})'
    steps = len(period.step_loss_kw)
    if steps == 1:
        return f"The replay breaks {where}."
    return f"The replay breaks a limit in {period.violated_steps} of {steps} steps, at worst {where}."


def period_summary(period: Period, failure: str | None, open_before: list[str]) -> str:
    """`failure` says why the search stopped, if it was not the time limit."""
    if period.estimated_loss_kw is None:
        return _without_plan(period, failure)
    plan = f"Open {listing(period.open, 10)}" if period.open else "Open no line"
    if closed := [name for name in open_before if name not in period.open]:
        plan += f", and close {listing(closed, 10)}"
    if period.status == "failed":
        return f"Failed: the plan ({plan}) has no AC power flow at {period.step_loss_kw.count(None)} of its steps."
    sentences = [f"{plan}: {_losses(period)}.", _choice(period)]
    if failure:
        sentences.append(f"The search stopped ({failure}).")
    elif period.timed_out:
        sentences.append("The time limit stopped the search.")
    if period.violations:
        sentences.append(_breach(period))
    return " ".join(sentences)


def _mean_losses(solved: list[Period], totals: dict[str, Any]) -> str:
    text = f"The plans' AC loss is {totals['loss_kw']:.6g} kW on average"
    if totals["loss_before_kw"] is not None:
        text += f", against {totals['loss_before_kw']:.6g} kW before"
        if outside := sum(period.violated_steps_before or 0 for period in solved):
            text += f" (with {outside} steps outside the limits)"
    return text + "."


def day_summary(periods: list[Period], totals: dict[str, Any]) -> str:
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
        sentences.append(f"The linear model's widest gap is {gap_in_percent(totals['mip_gap']):.3g} %, {_NO_AC_BOUND}.")
    if any(period.timed_out for period in solved):
        sentences.append("The time limit stopped the search.")
    if broken := sum(period.violated_steps for period in solved):
        steps = sum(len(period.step_loss_kw) for period in solved)
        sentences.append(f"The replay breaks a limit in {broken} of {steps} steps.")
    return " ".join(sentences)
