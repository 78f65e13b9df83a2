"""What stands at the top of a page: its title, the answer's main figures, and remarks on them."""

import re
from collections.abc import Iterator

from sdpflow.report.content.noise import without_noise
from sdpflow.report.content.operation import OBJECTIVE
from sdpflow.report.page import Highlight
from sdpflow.report.study_keys import objective_terms, sets_limits, step_hours
from sdpflow.report.text import cell, percent
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.records import Operation, Proof
from sdpflow.results.results import CompareResult, Result, SolveResult
from sdpflow.wording.gaps import gap_percent

_TITLES = {
    "pf": "Power flow of {}",
    "solve": "Dispatch for {}",
    "compare": "Models compared on {}",
    "sweep": "Sweep of {}",
    "inspect": "The feeder of {}",
    "site": "Places for a soft open point in {}",
    "host": "Hosting capacity of {}",
    "reconfigure": "Reconfiguration of {}",
    "evaluate": "A given dispatch for {}",
    "evaluate-batch": "Given dispatches for {}",
}
_CLAIM = re.compile(r"global(ly)? optim|no dispatch can")
_NOTABLE_RISE = 1.001
"""Loss must grow by this factor to be worth a remark."""


def title(result: Result) -> str:
    return _TITLES[result.kind].format(result.case)


def _answer(result: Result) -> Operation | None:
    """The operating point that the result recommends."""
    if isinstance(result, CompareResult):
        return result.results.get((result.trusted or "").split(" ")[0])
    answer = getattr(result, "best", result)
    return answer if isinstance(answer, Operation) else None


def _figure(label: str, unit: str, spec: str, now: float | None, before: float | None = None) -> Iterator[Highlight]:
    if now is not None:
        yield Highlight(label, f"{cell(now, spec)} {unit}", "" if before is None else f"{cell(before, spec)} before")


def _operated(result: Result, now: Operation) -> Iterator[Highlight]:
    """Yield the headline figures of an operating point, each against its value before."""
    before = getattr(now, "before", None) or Operation()
    steps = len(getattr(now, "steps", ()))
    hours, unit = (steps * step_hours(result), "kWh") if steps else (1.0, "kW")

    def energy(kw: float | None) -> float | None:
        return None if kw is None else kw * hours

    objectives = [OBJECTIVE.value(now), OBJECTIVE.value(before)]
    if before.objective is not None:  # it means little with nothing to compare it with
        yield from _figure("Objective", "pu", ".5g", *(without_noise(each, objectives) for each in objectives))
    yield from _figure("Loss", unit, ",.2f", energy(now.loss_kw), energy(before.loss_kw))
    yield from _figure("Lowest voltage", "pu", ".4f", now.v_min_pu, before.v_min_pu)
    yield from _figure("Highest voltage", "pu", ".4f", now.v_max_pu, before.v_max_pu)
    yield from _figure("Worst unbalance", "%", ".3f", percent(now.worst_vuf), percent(before.worst_vuf))
    if (now.curtailed_kw or 0.0) >= 0.005:  # it would show as 0.00
        yield from _figure("Curtailed", unit, ",.2f", energy(now.curtailed_kw))
    if now.loss_kw is not None and now.feasible and not sets_limits(result):
        yield Highlight("Limits", "None set")
    elif now.loss_kw is not None:
        was = "" if before.loss_kw is None else f"{'met' if before.feasible else 'broken'} before"
        yield Highlight("Limits", "Met" if now.feasible else "Broken", was)


def _planned(result: ReconfigureResult) -> Iterator[Highlight]:
    """Yield the headline figures of a reconfiguration's plans."""
    label = "Mean loss" if result.periods[-1].last_step > 1 else "Loss"
    yield from _figure(label, "kW", ",.2f", result.loss_kw, result.loss_before_kw)
    lowest = [period.v_min_pu for period in result.periods if period.v_min_pu is not None]
    highest = [period.v_max_pu for period in result.periods if period.v_max_pu is not None]
    yield from _figure("Lowest voltage", "pu", ".4f", min(lowest, default=None))
    yield from _figure("Highest voltage", "pu", ".4f", max(highest, default=None))
    if result.loss_kw is not None and sets_limits(result):
        steps = result.periods[-1].last_step
        outside = sum(period.violated_steps for period in result.periods)
        when = f"in {outside:,} of {steps:,} steps" if outside and steps > 1 else ""
        unmet = "Broken" if outside else "A period has no plan"
        yield Highlight("Limits", "Met" if result.feasible else unmet, when)


def _proven(proof: Proof) -> Iterator[Highlight]:
    """Yield the headline figure of a proof, if it has one."""
    condition = ", in its domain" if proof.domain else ""
    if proof.status == "infeasible":
        yield Highlight("Proof", "Infeasible", f"by a certificate{condition}")
    elif proof.status == "optimal":
        yield Highlight("Proof", "Optimal", f"gap {gap_percent(proof.gap)} %{condition}")
    elif proof.gap is not None:
        yield Highlight("Proof", f"Gap {gap_percent(proof.gap)} %", f"at most{condition}")


def highlights(result: Result) -> list[Highlight]:
    """Pick the headline figures of a result, all from the AC power flow."""
    if isinstance(result, ReconfigureResult):
        return list(_planned(result)) if result.periods else []
    answer = _answer(result)
    found = [] if answer is None else list(_operated(result, answer))
    return found + (list(_proven(result.proof)) if isinstance(result, SolveResult) else [])


def _rise(now: float | None, before: float | None) -> str | None:
    if now is None or before is None or now <= max(_NOTABLE_RISE * before, before + 0.001):
        return None
    return f"Loss rose from {before:,.3f} to {now:,.3f} kW"


def _why_loss_rose(result: Result, now: Operation, before: Operation) -> str:
    """Say why the loss rose. A limit is blamed only where the objective rose too: nothing else would make a dispatch
    accept that."""
    objective = getattr(now, "true_objective", now.objective)
    dearer = objective is not None and before.objective is not None and objective > before.objective
    broken = ", ".join(dict.fromkeys(violation.limit for violation in before.violations))
    mended = bool(broken) and now.feasible
    if mended and dearer:
        return f" in order to meet a limit that the feeder broke before ({broken})."
    others = ", ".join(term.replace("_", " ") for term in objective_terms(result) if term != "loss")
    if dearer or not others:
        return "."
    weighed = f": the objective {'also weighs' if 'loss' in objective_terms(result) else 'weighs only'} {others}"
    if mended:
        return f"{weighed}, and the dispatch has to meet a limit that the feeder broke before ({broken})."
    return f"{weighed}."


def _unproven_claim(result: Result) -> list[str]:
    """Qualify the summary of an old result. A result saved before there were proofs may claim in its summary what only
    a proof can show."""
    proof = getattr(result, "proof", None)
    if proof is None or proof.status != "none" or not _CLAIM.search(result.summary):
        return []
    return ["This result was saved without a proof, so that claim rests on the relaxation's assumptions alone."]


def remarks(result: Result) -> list[str]:
    return _unproven_claim(result) + _on_loss(result)


def _on_loss(result: Result) -> list[str]:
    """Say why the loss rose, if it did."""
    if isinstance(result, ReconfigureResult):
        rise = _rise(result.loss_kw, result.loss_before_kw)
        mended = result.feasible and any(period.violated_steps_before for period in result.periods)
        return [f"{rise} in order to meet the limits, which the feeder broke before."] if rise and mended else []
    now = _answer(result)
    before = getattr(now, "before", None)
    if now is None or before is None or (rise := _rise(now.loss_kw, before.loss_kw)) is None:
        return []
    return [rise + (" on average" if getattr(now, "steps", ()) else "") + _why_loss_rose(result, now, before)]
