"""Exactness experiments: one study solved at many values of its keys."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import islice
from pathlib import Path

from sdpflow._version import __version__
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError
from sdpflow.io.journal import Fingerprint, Journal, open_journal
from sdpflow.io.study_file import revise
from sdpflow.results.provenance import header
from sdpflow.results.records import ModelName
from sdpflow.results.results import SweepResult, SweepRow
from sdpflow.runtime.executors import execute
from sdpflow.runtime.fingerprint import study_fingerprint
from sdpflow.runtime.parallel import Progress, check_jobs
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study
from sdpflow.wording.controls import with_frozen_controls
from sdpflow.workflows.read_check import DIFFERS, read_checked_feeder
from sdpflow.workflows.solve.registry import SDP, find_models
from sdpflow.workflows.solve.run import RunSettings
from sdpflow.workflows.sweep.job import Job
from sdpflow.workflows.sweep.plan import SweepPlan
from sdpflow.workflows.sweep.summary import boundary, summary

_PROBES = 50
"""So many points, spread over the plan, must all be bad input before the sweep itself is refused."""


def _chosen_models(models: Sequence[str], plan: SweepPlan) -> tuple[ModelName, ...]:
    wanted = find_models(models) or [SDP]
    if plan.bisect and SDP not in wanted:
        raise InputError("sweep: bisection looks for where the SDP stops being exact, so it needs the sdp model")
    for model in wanted:
        model.load()
    return tuple(model.name for model in wanted)


def _probe(study: Study, plan: SweepPlan) -> list[str]:
    """A misspelt key fails at every point, so it is bad input and not a table of failures. Returns the notes."""
    errors = []
    ends = [{plan.bisect[0]: plan.bisect[1].at(share)} for share in (0, 1)] if plan.bisect else [{}]
    for values in islice(plan, 0, None, max(len(plan) // _PROBES, 1)):
        for end in ends:
            try:
                revised = revise(study, values | end)
                notes = build_problem(revised).notes
            except InputError as error:
                errors.append(error)
                continue
            scale = revised.settings.scale
            if plan.samples and not plan.random and not (scale.load_spread or scale.pv_spread):
                cause = "--samples needs --random, or scale.load_spread or scale.pv_spread above 0"
                errors.append(InputError(f"{study.name}: {cause}"))
                continue
            return notes
    raise errors[0]


def _feeder_notes(study: Study, plan: SweepPlan) -> list[str]:
    """Check the reading once for each feeder that the sweep varies. Its points do not repeat it."""
    notes = []
    for name in plan.grid.get("feeder", ()):
        with suppress(InputError):  # its rows say why
            feeder = revise(study, {"feeder": name}, read_checked_feeder).feeder
            notes += [f"{name}: {note}" for note in feeder.notes if note.startswith(DIFFERS)]
    return notes


def _fingerprint(job: Job, plan: SweepPlan) -> Fingerprint:
    """Return all that must be the same for a sweep's journal to be resumed."""
    return study_fingerprint(job.study) | {
        "set of points": hashlib.sha256(repr(asdict(plan)).encode()).hexdigest(),
        "choice of models": job.models,
        "solver": job.settings.solver,
        "choice of recovery": job.settings.recover,
        "choice of proof": job.settings.proving,
    }


def _how_to_resume(done: int, total: int, out: Path | None) -> str:
    stopped = f"The sweep stopped after {done} of {total} points"
    if out is None:
        return f"{stopped}. Give `out` a folder to keep finished points, so that the same call can resume."
    return f"{stopped}, which are kept in {out}. Run the same command again to resume."


def _result(job: Job, plan: SweepPlan, journal: Journal, notes: list[str]) -> SweepResult:
    """Make a sweep's result from its finished journal."""
    searches = [journal.entries[number] for number in range(len(plan))]
    visits = [visit for search in searches for visit in search]
    rows = [SweepRow(point=n, values=visit["values"], **row) for n, visit in enumerate(visits) for row in visit["rows"]]
    boundaries = [boundary(plan.bisect[0], search) for search in searches] if plan.bisect else []
    if journal.release != __version__:
        notes = [*notes, f"The sweep was begun with sdpflow {journal.release}, and the rows from then are kept."]
    moving = [name for row in rows for name in row.would_move]
    where = f" at {len({row.point for row in rows if row.would_move})} of the {len(visits)} points"
    result = SweepResult(
        **header(job.study),
        status="solved",
        summary=with_frozen_controls(summary(rows, job.models, boundaries), job.study, moving, where),
        notes=notes,
        keys=plan.keys,
        models=list(job.models),
        rows=rows,
        boundaries=boundaries,
    )
    result._source = job.study
    return result


def sweep(
    study: Study,
    plan: SweepPlan,
    models: Sequence[str],
    settings: RunSettings,
    jobs: int,
    scheduler: str | None,
    out: Path | None,
    progress: Progress | None,
) -> SweepResult:
    """Solve each point of the plan that the journal lacks, and return the rows of all."""
    job = Job(study, _chosen_models(models, plan), settings, plan.bisect)
    check_solver(settings.solver)
    check_jobs(jobs)
    notes = _probe(study, plan) + _feeder_notes(study, plan)
    report = progress or (lambda done, count: None)
    with open_journal(out, _fingerprint(job, plan)) as journal:
        waiting = (task for task in enumerate(plan) if task[0] not in journal.entries)
        try:
            report(len(journal.entries), len(plan))
            for (number, values), visits in execute(job, waiting, jobs, scheduler):
                journal.add(number, visits or job.lost(values))
                report(len(journal.entries), len(plan))
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(_how_to_resume(len(journal.entries), len(plan), out))
            raise
    return _result(job, plan, journal, notes)
