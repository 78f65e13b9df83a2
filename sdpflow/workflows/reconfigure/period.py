"""One period: draw its samples, search the linear model, choose a plan by AC replays, and describe it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.evaluation.violations import MOST_VIOLATIONS
from sdpflow.formulations.measures import reference_voltages
from sdpflow.formulations.reconfiguration.dnr import Configuration
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.formulations.reconfiguration.regulators import LAST_TAP
from sdpflow.formulations.reconfiguration.response import Equations
from sdpflow.results.plan import Curve, Period, Tap
from sdpflow.results.records import finite
from sdpflow.study.study import Study
from sdpflow.study.switching import TAP_STEP
from sdpflow.workflows.reconfigure.ranking import rank_topologies
from sdpflow.workflows.reconfigure.regulated_replay import Trace, replay
from sdpflow.workflows.reconfigure.repair import Repair
from sdpflow.workflows.reconfigure.search import Search
from sdpflow.workflows.reconfigure.summary import period_summary
from sdpflow.workflows.reconfigure.trials import Trial, Trials

_OVERTIME = 0.2
"""The share of the time limit that the AC replays get even where the search has used it all."""


@dataclass(frozen=True)
class PeriodOutcome:
    """Plain data, so that it can come back from another process."""

    period: Period
    method: str
    nodes: int
    programs: int


def period_steps(study: Study) -> list[range]:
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
    """Some steps at random from each interval; all of an interval that has no more. Each interval has its own seed."""
    settings = study.settings.reconfiguration
    length = max(round(settings.interval_minutes / 60 / study.step_hours), 1)
    drawn: list[int] = []
    for start in steps[::length]:
        interval = np.arange(start, min(start + length, steps.stop))
        shuffled = np.random.default_rng([settings.seed, start]).permutation(interval)
        drawn += sorted(shuffled[: settings.samples_per_interval].tolist())
    return drawn


def _profile(trace: Trace, step: int) -> dict[str, dict[str, float]]:
    """The voltages of a step, counted from 1. Empty where the power flow did not converge."""
    magnitudes = trace.voltages[trace.steps.index(step - 1)]
    profile: dict[str, dict[str, float]] = {}
    if np.isfinite(magnitudes).all():
        for (bus, phase), pu in zip(reference_voltages(trace.problem).labels, magnitudes.tolist(), strict=True):
            profile.setdefault(bus, {})[phase] = pu
    return profile


def _before(network: Network, steps: range, profile_step: int | None) -> dict[str, Any]:
    """Empty if the study's own switches leave out something that the plan serves."""
    local = [changer for changer in network.controlled if changer.control == "local"]
    taps = tuple(int(np.clip(round((changer.ratio - 1) / TAP_STEP), -LAST_TAP, LAST_TAP)) for changer in local)
    try:
        trace = replay(network.problem.study, local, taps, steps)
    except InputError:  # a device on an island
        return {}
    if len(trace.problem.demand.element_ports) < len(network.problem.demand.element_ports):
        return {}
    return {
        "loss_before_kw": finite(trace.loss.mean() * trace.problem.grid.base_kva),
        "violated_steps_before": trace.violations()[1],
        "voltages_before_pu": {} if profile_step is None else _profile(trace, profile_step),
    }


def _curves(network: Network, plan: Configuration, samples: list[int]) -> list[Curve]:
    demand = network.problem.demand
    kva = network.problem.grid.base_kva
    curves = []
    for inverter, (start, stop), absorbed in zip(network.inverters, plan.curves, plan.absorbed, strict=True):
        device_phase = demand.device_phases.rows[inverter.device_phases[0]]
        kw = device_phase.power.real * kva
        kvar = device_phase.curve[2] * kva
        curves.append(
            Curve(
                device=inverter.name,
                bus=device_phase.bus,
                kw=kw,
                p1_kw=start * kw,
                p2_kw=stop * kw,
                kvar=kvar,
                watt_var=(start, stop),
                sample_kw=(demand.output[samples, inverter.device_phases[0]] * kw).tolist(),
                sample_kvar=(0.0 - absorbed * kvar).tolist(),
            )
        )
    return curves


def _taps(network: Network, plan: Configuration, trace: Trace) -> list[Tap]:
    moving = iter(trace.taps.T)
    taps = []
    for changer, tap in zip(network.controlled, plan.taps, strict=True):
        positions = next(moving) if changer.control == "local" else np.array([tap])
        taps.append(
            Tap(
                regulator=changer.name,
                control="local" if changer.control == "local" else "remote",
                tap=int(np.bincount(positions + LAST_TAP).argmax()) - LAST_TAP,
                lowest=int(positions.min()),
                highest=int(positions.max()),
                operations=int(np.abs(np.diff(positions)).sum()),
            )
        )
    return taps


def _figures(network: Network, trial: Trial, samples: list[int]) -> dict[str, Any]:
    """The fields of a `Period` that its plan decides."""
    kva = network.problem.grid.base_kva
    trace = trial.trace
    violations, violated_steps = trace.violations()
    lowest = trace.voltages.min(axis=1)
    highest = trace.voltages.max(axis=1)
    profile_step = trace.steps[int(np.nan_to_num(lowest, nan=np.inf).argmin())] + 1
    return {
        "status": "solved" if np.isfinite(trial.loss) else "failed",
        "open": network.open_lines(trial.plan.closed),
        "taps": _taps(network, trial.plan, trace),
        "curves": _curves(network, trial.plan, samples),
        "estimated_loss_kw": trial.plan.loss * kva,
        "loss_kw": finite(trial.loss * kva),
        "energy_loss_kwh": finite(trace.loss.sum() * kva * network.problem.study.step_hours),
        "feasible": trial.violation == 0,
        "violations": violations[:MOST_VIOLATIONS],
        "violation_count": len(violations),
        "violated_steps": violated_steps,
        "v_min_pu": finite(lowest.min()),
        "v_max_pu": finite(highest.max()),
        "step_loss_kw": [finite(loss) for loss in trace.loss * kva],
        "step_v_min_pu": [finite(v) for v in lowest],
        "step_v_max_pu": [finite(v) for v in highest],
        "profile_step": profile_step,
        "voltages_pu": _profile(trace, profile_step),
    }


def _refine(trials: Trials, search: Search) -> None:
    network = trials.network
    if network.controlled or network.inverters:
        Repair(trials, search).run()
    elif search.can_screen:
        rank_topologies(trials, search)


def _chosen(network: Network, search: Search, steps: range, samples: list[int]) -> dict[str, Any]:
    """Replay the linear model's plan, look for a better one in the AC power flow, and describe the best."""
    limit = search.settings.time_limit_s
    trials = Trials(network, steps, max(search.started + limit, time.monotonic() + _OVERTIME * limit))
    linear = None if search.best is None else trials.run(search.best)
    if search.settings.refine:
        _refine(trials, search)
    fields: dict[str, Any] = {"plans_replayed": len(trials.made)}
    best = trials.best
    if best is None or (linear is None and not trials.feasible):
        return fields
    kva = network.problem.grid.base_kva
    fields |= _figures(network, best, samples)
    if linear is not None:
        fields["linear_best_kw"] = linear.plan.loss * kva
        fields["bound_kw"] = min(search.bound, linear.plan.loss) * kva
    if best is linear:
        return fields | {"chosen_by": "linear model"}
    if best.plan.taps and (estimate := search.estimate(best.plan)) is not None:
        fields["estimated_loss_kw"] = estimate * kva
    return fields | {"chosen_by": "ranking" if linear is not None and linear.violation == 0 else "repair"}


def plan_period(
    network: Network, number: int, steps: range, solver: str, report: Callable[[float], None]
) -> PeriodOutcome:
    """`number` counts from 1."""
    wall = time.perf_counter()
    cpu = time.process_time()
    study = network.problem.study
    equations = Equations(network)
    samples = draw_samples(study, steps)
    search = Search(equations, list(map(equations.sample, samples)), study.settings.reconfiguration, solver, report)
    search.run()
    fields: dict[str, Any] = {
        "status": "infeasible" if np.isinf(search.bound) else "failed",
        "mip_gap": search.gap,
        "timed_out": search.timed_out and not search.proven,
    }
    fields |= _chosen(network, search, steps, samples)
    fields |= _before(network, steps, fields.get("profile_step"))
    period = Period(
        number=number,
        start_h=steps.start * study.step_hours,
        end_h=steps.stop * study.step_hours,
        first_step=steps.start + 1,
        last_step=steps.stop,
        samples=[step + 1 for step in samples],
        summary="",
        time_s=time.perf_counter() - wall,
        cpu_s=time.process_time() - cpu,
        **fields,
    )
    period = period.model_copy(update={"summary": period_summary(period, search.failure, network.open_before)})
    return PeriodOutcome(period, search.method, search.nodes, search.programs)
