"""One period: draw its samples, search for its plan, replay that on every step, and describe it."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdpflow.analysis.reconfigure.regulated_replay import Trace, replay
from sdpflow.analysis.reconfigure.search import Search
from sdpflow.analysis.run import finite
from sdpflow.errors import InputError
from sdpflow.models.reconfiguration.dnr import Configuration
from sdpflow.models.reconfiguration.network import Network
from sdpflow.models.reconfiguration.regulators import LAST_TAP
from sdpflow.models.reconfiguration.response import Equations
from sdpflow.network.problem import listing
from sdpflow.network.study import Study
from sdpflow.network.switching import TAP_STEP
from sdpflow.results.plan import Curve, Period, Tap, with_plan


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
        where, step = f"{study.name}: reconfiguration.period_starts_h: hour {hour:g}", hour / study.step_hours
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


def _before(network: Network, steps: range) -> dict[str, Any]:
    """Empty if the study's own switches leave out something that the plan serves."""
    local = [changer for changer in network.controlled if changer.control == "local"]
    taps = tuple(int(np.clip(round((changer.ratio - 1) / TAP_STEP), -LAST_TAP, LAST_TAP)) for changer in local)
    try:
        trace = replay(network.problem.study, local, taps, steps)
    except InputError:  # a device on an island
        return {}
    if len(trace.problem.demand.element_ports) < len(network.problem.demand.element_ports):
        return {}
    loss = finite(trace.loss.mean() * trace.problem.grid.base_kva)
    return {"loss_before_kw": loss, "violated_steps_before": trace.violations()[1]}


def _curves(network: Network, plan: Configuration, samples: list[int]) -> list[Curve]:
    demand, kva, curves = network.problem.demand, network.problem.grid.base_kva, []
    for inverter, (start, stop), absorbed in zip(network.inverters, plan.curves, plan.absorbed, strict=True):
        device_phase = demand.device_phases.rows[inverter.device_phases[0]]
        kw, kvar = device_phase.power.real * kva, device_phase.curve[2] * kva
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
    moving, taps = iter(trace.taps.T), []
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


def _replayed(network: Network, plan: Configuration, steps: range, samples: list[int]) -> dict[str, Any]:
    """The fields of a `Period` that its plan decides."""
    study, kva = network.problem.study, network.problem.grid.base_kva
    opened, curves = network.open_lines(plan.closed), _curves(network, plan, samples)
    taps = {changer.name: tap for changer, tap in zip(network.controlled, plan.taps, strict=True)}
    planned = with_plan(study, opened, taps, {curve.device: curve.watt_var for curve in curves})
    local = [changer for changer in network.controlled if changer.control == "local"]
    trace = replay(planned, local, tuple(taps[changer.name] for changer in local), steps)
    violations, violated = trace.violations()
    lowest, highest, converged = trace.voltages.min(axis=1), trace.voltages.max(axis=1), ~np.isnan(trace.loss)
    return {
        "status": "solved" if converged.all() else "failed",
        "open": opened,
        "taps": _taps(network, plan, trace),
        "curves": curves,
        "estimated_loss_kw": plan.loss * kva,
        "loss_kw": finite(trace.loss.mean() * kva),
        "energy_loss_kwh": finite(trace.loss.sum() * kva * study.step_hours),
        "feasible": bool(converged.all()) and not violations,
        "violations": violations,
        "violated_steps": violated,
        "v_min_pu": finite(lowest.min()),
        "v_max_pu": finite(highest.max()),
        "step_loss_kw": [finite(loss) for loss in trace.loss * kva],
        "step_v_min_pu": [finite(v) for v in lowest],
        "step_v_max_pu": [finite(v) for v in highest],
    }


def _summary(fields: dict[str, Any], search: Search) -> str:
    if search.best is None:
        if fields["status"] == "infeasible":
            return (
                "Infeasible: in the linear model no radial topology, taps and curves meet the limits at every sample."
            )
        cause = search.failure or "the time limit came first; raise reconfiguration.time_limit_s"
        return f"Failed: no plan was found ({cause})."
    text = f"Open {listing(fields['open'], 10)}" if fields["open"] else "Open no line"
    if fields["status"] == "failed":
        return f"Failed: the plan ({text}) has no AC power flow at {fields['step_loss_kw'].count(None)} of its steps."
    steps, before = len(fields["step_loss_kw"]), fields.get("loss_before_kw")
    text += f": the AC loss is {fields['loss_kw']:.6g} kW{' on average' * (steps > 1)}"
    if before is not None:
        text += f", against {before:.6g} kW before" + " (outside the limits)" * bool(fields["violated_steps_before"])
    text += "."
    stop = f" The search stopped ({search.failure})." if search.failure else " The time limit stopped the search."
    text += stop * bool(fields["timed_out"] or search.failure) + f" The proven gap is {100 * fields['mip_gap']:.3g} %."
    if fields["violations"]:
        worst = fields["violations"][0]
        text += f" The replay breaks a limit in {fields['violated_steps']} of {steps} steps" * (steps > 1)
        text += ", at worst" if steps > 1 else " The replay breaks"
        text += f' {worst.limit} at "{worst.element}" ({worst.value:.5g} against {worst.bound:.5g}).'
    return text


def plan_period(
    network: Network, number: int, steps: range, solver: str, report: Callable[[float], None]
) -> PeriodOutcome:
    """`number` counts from 1."""
    wall, cpu = time.perf_counter(), time.process_time()
    study, equations = network.problem.study, Equations(network)
    settings, samples = study.settings.reconfiguration, draw_samples(study, steps)
    search = Search(equations, [equations.sample(step) for step in samples], settings, solver, report)
    search.run()
    fields: dict[str, Any] = {
        "status": "infeasible" if np.isinf(search.bound) else "failed",
        "mip_gap": search.gap,
        "timed_out": search.timed_out and not search.proven,
        **_before(network, steps),
    }
    if search.best is not None:
        fields |= _replayed(network, search.best, steps, samples)
        fields["bound_kw"] = min(search.bound, search.best.loss) * network.problem.grid.base_kva
    period = Period(
        number=number,
        start_h=steps.start * study.step_hours,
        end_h=steps.stop * study.step_hours,
        first_step=steps.start + 1,
        last_step=steps.stop,
        samples=[step + 1 for step in samples],
        summary=_summary(fields, search),
        time_s=time.perf_counter() - wall,
        cpu_s=time.process_time() - cpu,
        **fields,
    )
    return PeriodOutcome(period, search.method, search.nodes, search.programs)
