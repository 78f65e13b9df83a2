"""A study's periods, planned one by one or side by side, and the result."""

from concurrent.futures import wait
from functools import partial
from typing import Any

from sdpflow.certificate.claims import added_up
from sdpflow.conic.mixed_solvers import check_mixed_solver
from sdpflow.errors import InputError
from sdpflow.evaluation.gap import GapScale
from sdpflow.formulations.reconfiguration.network import Network, build_network, network_notes
from sdpflow.results.plan import Period, ReconfigureResult
from sdpflow.results.provenance import header, topology
from sdpflow.results.records import Proof, SolverReport
from sdpflow.runtime.parallel import Progress, check_jobs, workers
from sdpflow.study.study import Study
from sdpflow.study.switching import with_switches
from sdpflow.study.weights import Objective
from sdpflow.wording.assumptions import with_domain
from sdpflow.wording.controls import with_frozen_controls, with_hunting
from sdpflow.wording.plan import day_summary, with_proven_bound
from sdpflow.workflows.reconfigure.grade import graded
from sdpflow.workflows.reconfigure.period import PeriodOutcome, period_steps, plan_period
from sdpflow.workflows.solve.horizon import worst_status

_PARTS = 100
"""Progress counts this many for each period."""


def _in_worker(study: Study, number: int, steps: range, solver: str) -> PeriodOutcome:
    return plan_period(build_network(study), number, steps, solver, lambda share: None)


def _outcomes(
    network: Network, periods: list[range], solver: str, jobs: int, progress: Progress
) -> list[PeriodOutcome]:
    """Plan every period, in this process or in `jobs` others."""
    total = _PARTS * len(periods)

    def report(finished: int, share: float) -> None:
        progress(_PARTS * finished + int(share * (_PARTS - 1)), total)

    progress(0, total)
    if jobs == 1 or len(periods) == 1:
        outcomes = [plan_period(network, k + 1, steps, solver, partial(report, k)) for k, steps in enumerate(periods)]
    else:
        with workers(min(jobs, len(periods))) as pool:
            study = network.problem.study
            futures = [pool.submit(_in_worker, study, k + 1, steps, solver) for k, steps in enumerate(periods)]
            while (waiting := wait(futures, timeout=0.5)).not_done:
                report(len(waiting.done), 0.0)
        outcomes = [future.result() for future in futures]
    progress(total, total)
    return outcomes


def _totals(periods: list[Period]) -> dict[str, Any]:
    """Return the result's fields that sum up the solved periods."""
    solved = [period for period in periods if period.status == "solved"]
    if not solved:
        return {}
    hours = [period.end_h - period.start_h for period in solved]
    energy = sum(period.energy_loss_kwh or 0.0 for period in solved)
    before = [p.loss_before_kw * h for p, h in zip(solved, hours, strict=True) if p.loss_before_kw is not None]
    peak = max(solved, key=lambda period: period.loss_kw or 0.0)
    return {
        "open": peak.open,
        "peak_period": peak.number,
        "mip_gap": max((period.mip_gap for period in solved if period.mip_gap is not None), default=None),
        "loss_kw": energy / sum(hours),
        "energy_loss_kwh": energy,
        "loss_before_kw": sum(before) / sum(hours) if len(before) == len(solved) else None,
    }


def _proof_of_day(study: Study, periods: list[Period]) -> tuple[Proof, float | None]:
    """Return the proof of all the periods together, and its bound as a mean loss in kW."""
    base_kva = study.settings.base_kva
    loss = sum((period.loss_kw or 0.0) * len(period.step_loss_kw) for period in periods) / base_kva
    scale = GapScale.of(study.settings.model_copy(update={"objective": Objective(loss=1.0)}), {"loss": loss})
    feasible = loss > 0 and all(period.feasible for period in periods)
    proof = with_domain(added_up([period.proof for period in periods], loss if feasible else None, scale))
    return proof, None if proof.lower_bound is None else proof.lower_bound * base_kva / study.steps


def reconfigure(study: Study, solver: str, jobs: int = 1, progress: Progress | None = None) -> ReconfigureResult:
    """Choose each period's topology, taps and watt-var curves by Singh et al.'s method, and replay them."""
    name = check_mixed_solver(solver)
    for key in ("weight", "shared"):
        if getattr(study.settings.horizon, key, None):
            raise InputError(f"{study.name}: reconfigure cannot use horizon.{key}; solve with switches.choose can")
    check_jobs(jobs)
    steps = period_steps(study)
    network = build_network(study)
    outcomes = _outcomes(network, steps, name, jobs, progress or (lambda done, total: None))
    settings = study.settings.reconfiguration
    periods = [
        graded(network, own, outcome.period, settings.time_limit_s - outcome.period.time_s)
        for own, outcome in zip(steps, outcomes, strict=True)
    ]
    totals = _totals(periods)
    proof, bound_kw = _proof_of_day(study, periods)
    status = worst_status([period.status for period in periods])
    feeder = with_switches(network.problem.grid.feeder, totals["open"], ()) if totals else network.feeder
    summary = with_frozen_controls(
        with_proven_bound(day_summary(periods, totals), proof, bound_kw),
        study,
        (n for each in outcomes for n in each.would_move),
    )
    hunting = [pair for outcome in outcomes for pair in outcome.hunting]
    result = ReconfigureResult(
        **header(study) | totals,
        status=status,
        summary=with_hunting(summary, hunting, in_steps=study.steps > 1),
        notes=network_notes(network),
        topology=topology(feeder),
        feasible=all(period.feasible for period in periods),
        switches=[switch.name for switch in network.radial.switches],
        open_before=network.open_before,
        solver=SolverReport(
            name=name,
            status="time limit" if any(period.timed_out for period in periods) else status,
            iterations=sum(outcome.nodes for outcome in outcomes),
            reported={"programs": sum(outcome.programs for outcome in outcomes)},
            settings={"method": outcomes[0].method, "mip_gap": settings.mip_gap, "time_limit_s": settings.time_limit_s},
        ),
        periods=periods,
        proof=proof,
        proven_bound_kw=bound_kw,
    )
    result._source = study
    return result
