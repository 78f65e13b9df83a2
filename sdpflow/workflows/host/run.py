"""Hosting capacity for some buses, each taken by itself."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError
from sdpflow.formulations.limits import bands
from sdpflow.io.journal import open_journal
from sdpflow.results.assumption import Assumption, AssumptionKind
from sdpflow.results.hosting import HostResult, HostRow
from sdpflow.results.provenance import header, topology
from sdpflow.runtime.executors import execute
from sdpflow.runtime.fingerprint import study_fingerprint
from sdpflow.runtime.parallel import Progress, check_jobs
from sdpflow.study.problem import Problem, build_problem, place_device
from sdpflow.study.study import Study
from sdpflow.wording.assumptions import worded
from sdpflow.wording.controls import with_frozen_controls
from sdpflow.wording.hosting import summary
from sdpflow.workflows.host.job import Job, failed
from sdpflow.workflows.host.plant import Plant
from sdpflow.workflows.solve.steps import groups

_NO_FLOOR = (
    "The study sets no v_min. A plant so large that the voltages fall again may then fit, far above the first that "
    "breaks a limit, and a bound may not cover every size."
)


def _check_study(problem: Problem) -> None:
    study = problem.study
    if not bands(problem):
        raise InputError(f"{study.name}: host: the study sets no limits; set limits.v_min and limits.v_max, at least")
    if study.settings.switches.sequence:
        raise InputError(f"{study.name}: host: switches.sequence is not supported; state the topology to host on")


def _chosen_buses(problem: Problem, plant: Plant, names: Sequence[str] | None) -> list[str]:
    """The buses that are named, each once; or else every bus, but a source's, to which the plant can be connected."""
    study = problem.study
    plant.table(study, "any", 1.0, 1.0)  # a plant that is wrong in itself is refused as such

    def checked(bus: str) -> str:
        place_device(study, problem.grid, plant.table(study, bus, 1.0, 1.0), set())
        return bus

    if names is not None:
        buses = [checked(bus) for bus in dict.fromkeys(name.strip().lower() for name in names)]
    else:
        buses = []
        sources = {source.bus for source in problem.grid.feeder.sources}
        for bus in (bus for bus in problem.grid.monitored.at_bus if bus not in sources):
            with suppress(InputError):
                buses.append(checked(bus))
    if not buses:
        raise InputError(
            f"{study.name}: host: {'no bus has the phases of the plant' if names is None else 'buses is empty'}"
        )
    return buses


def _domain(rows: list[HostRow]) -> list[str]:
    """One sentence for each kind of assumption that any row makes, about all the subjects that the rows name."""
    by_kind: dict[AssumptionKind, list[Assumption]] = {}
    for assumption in (each for row in rows for each in row.assumptions):
        by_kind.setdefault(assumption.kind, []).append(assumption)
    merged = [Assumption.on(kind, (name for each in some for name in each.about)) for kind, some in by_kind.items()]
    counts = [max(each.count for each in (one, *by_kind[one.kind])) for one in merged]
    return worded(one.model_copy(update={"count": count}) for one, count in zip(merged, counts, strict=True))


def _result(problem: Problem, plant: Plant, rows: list[HostRow]) -> HostResult:
    study = problem.study
    domain = _domain(rows)
    statuses = {row.status for row in rows}
    has_floor = any(band.lower_name for band in bands(problem))
    is_affected = any(row.breaks_kw or row.covers_kw for row in rows)
    moving = [name for row in rows for name in row.would_move]
    result = HostResult(
        **header(study),
        status="solved" if "solved" in statuses else "failed" if "failed" in statuses else "infeasible",
        summary=with_frozen_controls(summary(rows, domain), study, moving),
        notes=[*([_NO_FLOOR] if is_affected and not has_floor else []), *problem.notes],
        topology=topology(problem.grid.feeder, problem.grid),
        plant=asdict(plant),
        rows=rows,
        domain=domain,
    )
    result._source = study
    return result


def _how_to_resume(done: int, total: int, out: Path | None) -> str:
    stopped = f"Hosting stopped after {done} of {total} buses"
    if out is None:
        return f"{stopped}. With a folder for --out (`out` in Python), finished buses are kept and a new run resumes."
    return f"{stopped}, which are kept in {out}. Run the same command again to resume."


def host(
    study: Study,
    names: Sequence[str] | None,
    plant: Plant,
    solver: str,
    prove: bool,
    jobs: int,
    scheduler: str | None,
    out: Path | None,
    progress: Progress | None,
) -> HostResult:
    """The journal keeps each bus by its name, so a later run may ask for more of them."""
    check_solver(solver)
    check_jobs(jobs)
    problem = build_problem(study)
    _check_study(problem)
    buses = _chosen_buses(problem, plant, names)
    together = groups(problem) if plant.balanced else [list(range(study.steps))]
    job = Job(study, plant, list(map(tuple, together)), solver, prove)
    fingerprint = study_fingerprint(study) | {"plant": asdict(plant), "solver": solver, "choice of proof": prove}
    report = progress or (lambda done, total: None)
    with open_journal(out, fingerprint, "host") as journal:
        waiting = [bus for bus in buses if bus not in journal.entries]
        done = len(buses) - len(waiting)
        try:
            report(done, len(buses))
            for (_, bus), row in execute(job, enumerate(waiting), min(jobs, len(waiting)), scheduler):
                journal.add(bus, row or failed(bus, "The worker that ran this bus died."))
                done += 1
                report(done, len(buses))
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(_how_to_resume(done, len(buses), out))
            raise
    return _result(problem, plant, [HostRow(**journal.entries[bus]) for bus in buses])
