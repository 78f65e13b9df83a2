"""Exactness experiments: one study solved at many values of its keys."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from sdpflow._version import __version__
from sdpflow.analysis.compare import Comparison, failure_message
from sdpflow.analysis.parallel import Progress, check_jobs, one_thread
from sdpflow.analysis.registry import MODELS, SDP, find_model
from sdpflow.analysis.run import RunSettings
from sdpflow.analysis.sweep.executors import Finished, Task, in_processes, on_dask
from sdpflow.analysis.sweep.plan import Interval, SweepPlan
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError
from sdpflow.io.journal import open_journal
from sdpflow.io.study_file import revise
from sdpflow.network.problem import build_problem
from sdpflow.network.study import Study
from sdpflow.results.provenance import header
from sdpflow.results.records import ModelName
from sdpflow.results.results import Boundary, Row, SweepResult, SweepRow

logger = logging.getLogger(__name__)

_HALVINGS = 12
_PROBES = 50

Visit = dict[str, Any]
"""The `values` of a point and its `rows`, as the journal holds them."""


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs. Calling it does one task of the plan."""

    study: Study
    models: tuple[ModelName, ...]
    settings: RunSettings
    bisect: tuple[str, Interval] | None

    def failed(self, values: dict[str, Any], message: str) -> Visit:
        return {
            "values": values,
            "rows": [Row(model=m, status="failed", message=message).model_dump() for m in self.models],
        }

    def _visit(self, values: dict[str, Any]) -> Visit:
        logger.info("Sweeping the point %s", values)
        try:
            comparison = Comparison(revise(self.study, values))
            comparison.run([MODELS[name] for name in self.models], self.settings)
            return {"values": values, "rows": [comparison.row(model).model_dump() for model in self.models]}
        except Exception as error:  # a failed point is a row
            logger.exception("The point %s failed", values)
            return self.failed(values, failure_message(error))

    def __call__(self, values: dict[str, Any]) -> list[Visit]:
        with one_thread():
            if self.bisect is None:
                return [self._visit(values)]
            key, interval = self.bisect
            ends = [0.0, 1.0]
            visits = [self._visit(values | {key: interval.at(share)}) for share in ends]
            low_is_exact = _is_exact(visits[0])
            for _ in range(_HALVINGS if low_is_exact != _is_exact(visits[1]) else 0):
                visits.append(self._visit(values | {key: interval.at(sum(ends) / 2)}))
                ends[_is_exact(visits[-1]) != low_is_exact] = sum(ends) / 2
            return visits


def _is_exact(visit: Visit) -> bool:
    return bool(visit["rows"][0]["verdict"] == "exact")


def _boundary(key: str, visits: list[Visit]) -> Boundary:
    last = {_is_exact(visit): visit["values"][key] for visit in visits}
    others = {name: value for name, value in visits[0]["values"].items() if name != key}
    found = len(last) == 2
    return Boundary(
        key=key, values=others, exact_at=last[True] if found else None, inexact_at=last[False] if found else None
    )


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


def _summary(rows: list[SweepRow], models: Sequence[str], boundaries: list[Boundary]) -> str:
    sentences = [f"Swept {len(rows) // len(models)} points."]
    for model in models:
        kinds = Counter(
            row.verdict
            or (row.status if row.status != "solved" else "feasible" if row.feasible else "not feasible in replay")
            for row in rows
            if row.model == model
        )
        counts = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
        sentences.append(f"{MODELS[model].label}: {counts}.")
    found = [boundary for boundary in boundaries if boundary.exact_at is not None]
    if len(boundaries) == len(found) == 1:
        sentences.append(
            f"The relaxation is exact at {found[0].key} = {found[0].exact_at:.5g} and not at {found[0].inexact_at:.5g}."
        )
    elif boundaries:
        sentences.append(
            f"Exactness changes between the ends of {boundaries[0].key} in {len(found)} of {len(boundaries)} searches."
        )
    return " ".join(sentences)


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
    names = [name.strip() for entry in ([models] if isinstance(models, str) else models) for name in entry.split(",")]
    wanted = {find_model(name).name for name in names or [SDP.name]}
    if plan.bisect and SDP.name not in wanted:
        raise InputError("sweep: bisection looks for where the SDP stops being exact, so it needs the sdp model")
    check_solver(settings.solver)
    check_jobs(jobs)
    notes, facts = _probe(study, plan), header(study)
    job = Job(study, tuple(model for model in MODELS if model in wanted), settings, plan.bisect)
    profiles = hashlib.sha256(repr([(name, values.tolist()) for name, values in study.profiles.items()]).encode())
    fingerprint = {
        "study": facts["study"],
        "feeder": facts["feeder_sha256"],
        "content of the profiles": profiles.hexdigest(),
        "set of points": hashlib.sha256(repr(asdict(plan)).encode()).hexdigest(),
        "choice of models": job.models,
        "solver": settings.solver,
        "choice of recovery": settings.recover,
        "release of sdpflow": __version__,
    }
    with open_journal(out, fingerprint) as journal:
        report = progress or (lambda done, count: None)
        report(len(journal.entries), len(plan))
        tasks: Iterator[Task] = (task for task in enumerate(plan) if task[0] not in journal.entries)
        finished: Iterator[Finished]
        if scheduler is not None:
            finished = on_dask(job, tasks, scheduler)
        else:
            finished = in_processes(job, tasks, jobs) if jobs > 1 else ((task, job(task[1])) for task in tasks)
        for (number, values), visits in finished:
            lost = {plan.bisect[0]: None} if plan.bisect else {}
            journal.add(number, visits or [job.failed(values | lost, "The worker that ran this point died.")])
            report(len(journal.entries), len(plan))
    searches = [journal.entries[number] for number in range(len(plan))]
    visits = [visit for search in searches for visit in search]
    rows = [SweepRow(point=n, values=visit["values"], **row) for n, visit in enumerate(visits) for row in visit["rows"]]
    boundaries = [_boundary(plan.bisect[0], search) for search in searches] if plan.bisect else []
    result = SweepResult(
        **facts,
        status="solved",
        summary=_summary(rows, job.models, boundaries),
        notes=notes,
        keys=plan.keys,
        models=list(job.models),
        rows=rows,
        boundaries=boundaries,
    )
    result._source = study
    return result
