"""One period: draw its samples, search the linear model, choose a plan by AC replays, and describe it."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from statistics import multimode
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.evaluation.violations import MOST_VIOLATIONS
from sdpflow.formulations.measures import reference_voltages
from sdpflow.formulations.reconfiguration.dnr import Plan, model_of_plan
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.formulations.reconfiguration.switched_flow import SwitchedFlow
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.results.plan import Curve, Period, Tap
from sdpflow.results.records import finite
from sdpflow.study.decision import AS_STUDIED
from sdpflow.study.study import Study
from sdpflow.wording.plan import Evidence, Findings, period_summary
from sdpflow.workflows.reconfigure.feasibility import replay_every_plan, search_locally, voltage_drop_is_proven
from sdpflow.workflows.reconfigure.ranking import rank_topologies
from sdpflow.workflows.reconfigure.repair import repair_plans
from sdpflow.workflows.reconfigure.replays import PeriodFlow, Replays, replay
from sdpflow.workflows.reconfigure.search import TopologyRules

_OVERTIME = 0.2
"""The AC replays get this share of the time limit even where the search has used it all."""
_REPLAYS_TO_REFINE = 12, 400
_REPLAYS_TO_BE_FEASIBLE = 60, 1200
"""A period gets between so many replays, by the feeder's size: more while no plan is within the limits."""
_VALUING_SECONDS = 30.0
"""A program whose decisions are all fixed gets this long. It takes a fraction of a second."""


@dataclass(frozen=True)
class PeriodOutcome:
    """A planned period and the search's effort, as plain data that can come back from another process."""

    period: Period
    method: str
    nodes: int
    programs: int
    would_move: set[str]
    hunting: list[tuple[int, str]]


def period_steps(study: Study) -> list[range]:
    """Cut the study's steps into its periods."""
    starts = []
    for hour in study.settings.reconfiguration.period_starts_h:
        where = f"{study.name}: reconfiguration.period_starts_h: hour {hour:g}"
        step = hour / study.step_hours
        if hour and study.settings.horizon is None:
            raise InputError(f"{where}: several periods need a [horizon]")
        if step > study.steps - 0.5:
            raise InputError(f"{where} is not before the end of the horizon, at {study.steps * study.step_hours:g}")
        if abs(step - round(step)) > 1e-3 or round(step) in starts:
            raise InputError(f"{where} is not the start of a step of {60 * study.step_hours:g} minutes")
        starts.append(round(step))
    return [range(*ends) for ends in zip(starts, [*starts[1:], study.steps], strict=True)]


def draw_samples(study: Study, steps: range) -> list[int]:
    """Draw some steps at random from each interval, or all of a short one. Each interval has its own seed."""
    settings = study.settings.reconfiguration
    length = max(round(settings.interval_minutes / 60 / study.step_hours), 1)
    drawn: list[int] = []
    for start in steps[::length]:
        interval = np.arange(start, min(start + length, steps.stop))
        shuffled = np.random.default_rng([settings.seed, start]).permutation(interval)
        drawn += sorted(shuffled[: settings.samples_per_interval].tolist())
    return drawn


def _profile(flow: PeriodFlow, step: int) -> dict[str, dict[str, float]]:
    """Return the voltages by bus and phase in a step, counted from 1; none if its power flow did not converge."""
    magnitudes = flow.voltages[flow.steps.index(step - 1)]
    profile: dict[str, dict[str, float]] = {}
    if np.isfinite(magnitudes).all():
        for (bus, phase), pu in zip(reference_voltages(flow.problem).labels, magnitudes.tolist(), strict=True):
            profile.setdefault(bus, {})[phase] = pu
    return profile


def _replay_before(network: Network, steps: range) -> PeriodFlow | None:
    """Replay the study's own operation, unless its switches leave out something that a plan serves."""
    try:
        flow = replay(network, AS_STUDIED, [], steps)
    except InputError:  # a device on an island
        return None
    return flow if len(flow.problem.demand.element_ports) >= len(network.problem.demand.element_ports) else None


def _curves(network: Network, plan: Plan, samples: list[int]) -> Iterator[Curve]:
    """Describe a plan's watt-var curves in kW and kvar."""
    demand = network.problem.demand
    kva = network.problem.grid.base_kva
    for (name, phases), curve, absorbed in zip(network.inverters.items(), plan.curves, plan.absorbed, strict=True):
        first = demand.device_phases.rows[phases[0]]
        kw = first.power.real * kva
        kvar = first.curve[2] * kva
        yield Curve(
            device=name,
            bus=first.bus,
            kw=kw,
            p1_kw=curve[0] * kw,
            p2_kw=curve[1] * kw,
            kvar=kvar,
            watt_var=curve,
            sample_kw=(demand.output[samples, phases[0]] * kw).tolist(),
            sample_kvar=(0.0 - absorbed * kvar).tolist(),
        )


def _taps(network: Network, plan: Plan, flow: PeriodFlow) -> Iterator[Tap]:
    """Describe where each controlled regulator stands, and how much a local one moves."""
    for changer, planned in zip(network.controlled, plan.taps, strict=True):
        taps = [positions.taps.get(changer.name, planned) for positions in flow.positions]
        yield Tap(
            regulator=changer.name,
            control="local" if changer.mode == "local" else "remote",
            tap=min(multimode(taps)),
            lowest=min(taps),
            highest=max(taps),
            operations=int(np.abs(np.diff(taps)).sum()),
        )


def _figures(network: Network, plan: Plan, flow: PeriodFlow, samples: list[int]) -> dict[str, Any]:
    """Return the fields of a `Period` that its plan decides."""
    kva = network.problem.grid.base_kva
    violations, violated_steps = flow.violations()
    lowest = flow.voltages.min(axis=1)
    highest = flow.voltages.max(axis=1)
    profile_step = flow.steps[int(np.nan_to_num(lowest, nan=np.inf).argmin())] + 1
    return {
        "status": "solved" if np.isfinite(flow.loss) else "failed",
        "open": network.open_lines(plan.closed),
        "taps": list(_taps(network, plan, flow)),
        "curves": list(_curves(network, plan, samples)),
        "estimated_loss_kw": plan.loss * kva,
        "loss_kw": finite(flow.loss * kva),
        "energy_loss_kwh": finite(flow.step_loss.sum() * kva * network.problem.study.step_hours),
        "feasible": flow.violation == 0,
        "violations": violations[:MOST_VIOLATIONS],
        "violation_count": len(violations),
        "violated_steps": violated_steps,
        "v_min_pu": finite(lowest.min()),
        "v_max_pu": finite(highest.max()),
        "step_loss_kw": [finite(loss) for loss in flow.step_loss * kva],
        "step_v_min_pu": [finite(v) for v in lowest],
        "step_v_max_pu": [finite(v) for v in highest],
        "profile_step": profile_step,
        "voltages_pu": _profile(flow, profile_step),
    }


def _linear_outcome(rules: TopologyRules) -> dict[str, Any]:
    """Return the fields of a `Period` that tell how the search of the linear model ended."""
    best = rules.tree.pool.incumbent
    bound = rules.tree.bound.value
    out_of_time = not rules.tree.budget.left or any(answer.outcome == "timed out" for answer in rules.answers[-1:])
    if best is None:
        return {"timed_out": out_of_time and bound < np.inf}
    kva = rules.network.problem.grid.base_kva
    gap = max(1 - bound / best.loss, 0.0) if best.loss > 1e-12 else 0.0
    return {
        "linear_best_kw": best.loss * kva,
        "bound_kw": min(bound, best.loss) * kva,
        "mip_gap": gap,
        "timed_out": out_of_time and gap > rules.settings.mip_gap,
    }


def _search_in_ac(replays: Replays, rules: TopologyRules, samples: list[int]) -> Evidence:
    """Replay the linear model's plan and look for a better one. Return what speaks against a feasible plan."""
    network = rules.network
    linear = rules.tree.pool.incumbent
    linear_has_none = rules.tree.bound.value == np.inf
    if linear_has_none and voltage_drop_is_proven(rules, samples):
        return "voltage drop"
    if linear is not None:
        replays.run(linear)
        if not rules.settings.refine:
            return None
    replays.allow(*_REPLAYS_TO_REFINE)
    if not network.only_switches:
        repair_plans(replays, rules)
    elif rules.screen is not None:
        rank_topologies(replays, rules, rules.screen)
    if replays.feasible or (linear is not None and network.inverters):  # the repair is the better designer of curves
        return None
    replays.allow(*_REPLAYS_TO_BE_FEASIBLE)
    if not replay_every_plan(replays):
        search_locally(replays, rules)
    elif replays.best and 0 < replays.best.flow.violation < np.inf and not network.unmodelled("remote"):
        return "every plan"
    return "linear model" if linear_has_none else None


def _chosen(replays: Replays, rules: TopologyRules, samples: list[int]) -> dict[str, Any]:
    """Describe the best plan that was replayed. If the linear model had none, it must be within the limits."""
    linear = rules.tree.pool.incumbent
    if replays.best is None or (linear is None and not replays.feasible):
        return {}
    plan, flow = replays.best.plan, replays.best.flow
    if plan is linear:
        return _figures(rules.network, plan, flow, samples) | {"chosen_by": "linear model"}
    if plan.taps or np.isnan(plan.loss):  # the linear model has not valued this very plan
        model = model_of_plan(rules.flow, rules.samples, plan)
        valued = rules.plan_of(model, plan.closed, Budget(seconds=_VALUING_SECONDS))
        absorbed = np.array(
            [np.interp(curve.output, ends, [0, 1]) for curve, ends in zip(model.curves, plan.curves, strict=True)]
        )
        plan = replace(plan, absorbed=absorbed, loss=valued.loss if valued else rules.idle(plan.closed)[0])
    was_feasible = linear is not None and replays.run(linear).flow.violation == 0
    return _figures(rules.network, plan, flow, samples) | {"chosen_by": "ranking" if was_feasible else "repair"}


def plan_period(
    network: Network, number: int, steps: range, solver: str, report: Callable[[float], None]
) -> PeriodOutcome:
    """Plan one period, whose `number` counts from 1. `report` takes the share of the work that is done."""
    wall = time.perf_counter()
    cpu = time.process_time()
    study = network.problem.study
    samples = draw_samples(study, steps)
    rules = TopologyRules(SwitchedFlow(network), samples, solver, report)
    rules.run()
    fields = _linear_outcome(rules)

    seconds = max(rules.tree.budget.seconds_left, _OVERTIME * rules.settings.time_limit_s)
    replays = Replays(network, steps, Budget(seconds=seconds))
    evidence = _search_in_ac(replays, rules, samples)
    fields["status"] = "infeasible" if evidence in ("voltage drop", "every plan") else "failed"
    fields |= _chosen(replays, rules, samples)
    if before := _replay_before(network, steps):
        fields["loss_before_kw"] = finite(before.loss * network.problem.grid.base_kva)
        fields["violated_steps_before"] = before.violations()[1]
        fields["voltages_before_pu"] = _profile(before, fields["profile_step"]) if "profile_step" in fields else {}
    period = Period(
        number=number,
        start_h=steps.start * study.step_hours,
        end_h=steps.stop * study.step_hours,
        first_step=steps.start + 1,
        last_step=steps.stop,
        samples=[step + 1 for step in samples],
        plans_replayed=len(replays.made),
        summary="",
        time_s=time.perf_counter() - wall,
        cpu_s=time.process_time() - cpu,
        **fields,
    )
    best = replays.best.flow if replays.best else None
    found = Findings(
        evidence,
        rules.failure,
        diverged=sum(each.flow.loss == np.inf for each in replays.made.values()),
        nearest=best.violations()[0] if best else [],
        devices_idle=bool(network.problem.demand.device_phases.dispatched.any()),
        local_controls=any(element.mode == "local" for element in network.elements),
    )
    return PeriodOutcome(
        period.model_copy(update={"summary": period_summary(period, found, network.open_before)}),
        rules.method,
        nodes=sum(answer.nodes for answer in rules.answers),
        programs=len(rules.answers),
        would_move={name for flow in (before, best) if flow for name in flow.would_move},
        hunting=best.hunting if best else [],
    )
