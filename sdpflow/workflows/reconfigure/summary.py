"""A reconfiguration's answer in sentences."""

import math
from typing import Any, Literal

from sdpflow.errors import listing
from sdpflow.evaluation.violations import broken
from sdpflow.results.plan import Period
from sdpflow.study.controls import Positions
from sdpflow.workflows.reconfigure.replays import Replays

Evidence = Literal["voltage drop", "every plan", "linear model"] | None
"""This is what speaks against a plan within the limits. The first two are proofs."""

_NO_AC_BOUND = "which is no bound on the AC loss"
_GAP_DECIMALS = 6
"""A gap in percent keeps so many decimals. Further digits are rounding error."""


def gap_in_percent(gap: float) -> float:
    return round(100 * gap, _GAP_DECIMALS)


def _without_plan(evidence: Evidence, failure: str | None, replays: Replays) -> str:
    """Say why a period has no plan, and claim no more than was shown."""
    if evidence == "voltage drop":
        return (
            "Infeasible: every radial topology breaks v_min in the linear model, whose voltages on this feeder "
            "(uncoupled lines, loads of constant power) are upper bounds on the true ones."
        )
    flows = [each.flow for each in replays.made.values()]
    diverged = sum(flow.loss == math.inf for flow in flows)
    fate = f"breaks a limit or has no converged power flow ({diverged} have none)" if diverged else "breaks a limit"
    nearest = replays.best.flow.violations()[0] if replays.best else []
    tried = f"each of the {len(flows)} plans replayed in the AC power flow {fate}."
    tried += f" The nearest {broken(nearest[0])}." if nearest else ""
    if evidence == "every plan":
        return f"Infeasible: {tried} {_no_other_plan(replays)}"
    if evidence == "linear model":
        return f"Failed: the linear model has no plan, and {tried} That is no proof that the feeder has none."
    return f"Failed: no plan was found ({failure or 'the time limit came first; raise reconfiguration.time_limit_s'})."


def _no_other_plan(replays: Replays) -> str:
    """Say that the replays were exhaustive, and on what conditions."""
    problem = replays.network.problem
    text = "Every radial topology was replayed at every remote tap"
    text += ", with devices idle" if problem.demand.device_phases.dispatched.any() else ""
    has_local = replays.best is not None and replays.best.flow.positions[0] != Positions({}, {})
    return text + (", and local controls settling from the study's positions." if has_local else ".")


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
    """Say how the plan was chosen, and how near the linear model's optimum its search came."""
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


def period_summary(period: Period, evidence: Evidence, failure: str | None, replays: Replays) -> str:
    """Sum a period up. `failure` says why the search stopped, if it was not the time limit."""
    if period.estimated_loss_kw is None:
        return _without_plan(evidence, failure, replays)
    plan = f"Open {listing(period.open, 10)}" if period.open else "Open no line"
    if closed := [name for name in replays.network.open_before if name not in period.open]:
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
    if evidence == "every plan":
        sentences.append(_no_other_plan(replays))
    return " ".join(sentences)


def _mean_losses(solved: list[Period], totals: dict[str, Any]) -> str:
    text = f"The plans' AC loss is {totals['loss_kw']:.6g} kW on average"
    if totals["loss_before_kw"] is not None:
        text += f", against {totals['loss_before_kw']:.6g} kW before"
        if outside := sum(period.violated_steps_before or 0 for period in solved):
            text += f" (with {outside} steps outside the limits)"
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
        sentences.append(f"The linear model's widest gap is {gap_in_percent(totals['mip_gap']):.3g} %, {_NO_AC_BOUND}.")
    if any(period.timed_out for period in solved):
        sentences.append("The time limit stopped the search.")
    if outside := sum(period.violated_steps for period in solved):
        steps = sum(len(period.step_loss_kw) for period in solved)
        sentences.append(f"The replay breaks a limit in {outside} of {steps} steps.")
    return " ".join(sentences)
