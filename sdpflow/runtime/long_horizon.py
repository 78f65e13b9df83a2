"""Work through a horizon part by part: in memory if it is short, and otherwise on disk, where it can be resumed."""

import hashlib
import json
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from sdpflow._version import __version__
from sdpflow.errors import InputError
from sdpflow.evaluation import ModelCache
from sdpflow.results import step_tables
from sdpflow.results.stored_steps import TOTALS, StepFiles, StepFolder, StoredSteps, outlines
from sdpflow.runtime.executors import execute
from sdpflow.runtime.fingerprint import study_fingerprint
from sdpflow.runtime.highlights import Highlights, highlights_of, merged
from sdpflow.runtime.parallel import Progress, check_jobs, one_thread
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study
from sdpflow.wording.remarks import Customer, worst_customer

LONG = 100_000
"""A horizon with more nodes times steps than this is kept on disk. In memory it would take over 200 MB."""
_PART_NODE_STEPS = 25_000
"""A part is in memory whole while it is made, and is what an interruption loses."""
_LONGEST_PART = 96
_FEWEST_PARTS = 16
"""So that there is work to share. The parts do not depend on the number of jobs, which may change on resuming."""


@dataclass(frozen=True)
class Execution:
    """Where the steps of a horizon are run and kept. No figure of the result depends on it."""

    jobs: int = 1
    scheduler: str | None = None
    out: Path | None = None
    summary_only: bool = False
    progress: Progress | None = None

    def __post_init__(self) -> None:
        check_jobs(self.jobs)

    def report(self, done: int, total: int) -> None:
        if self.progress is not None:
            self.progress(done, total)

    @property
    def plans_for_length(self) -> bool:
        """The longest horizons take hours and gigabytes, so they need a folder to resume from, or the summary alone."""
        return self.out is not None or self.summary_only

    def stores(self, problem: Problem) -> bool:
        study = problem.study
        is_long = study.steps * len(problem.grid.nodes) > LONG
        return study.settings.horizon is not None and (is_long or self.summary_only)


@dataclass(frozen=True)
class Piece:
    """What a command makes of some consecutive steps."""

    steps: list[Any]
    facts: list[dict[str, Any]]
    """Whatever else it needs for its result, as JSON."""
    blocks: list[dict[str, np.ndarray]] = field(default_factory=list)


Work = Callable[[ModelCache, range, Callable[[int], None]], Any]
"""Does some steps of a problem, and tells its last argument how many of them are finished as it goes."""


@dataclass(frozen=True)
class Totals:
    """What a stretch of steps adds to the result, beyond the outlines of the steps."""

    highlights: Highlights
    customer: Customer | None
    facts: list[dict[str, Any]]


@cache
def _totals_as_json() -> TypeAdapter[Totals]:
    return TypeAdapter(Totals)


def totals_of(problem: Problem, piece: Piece, first: int) -> Totals:
    return Totals(highlights_of(piece.steps, first), worst_customer(problem, piece.steps, first), piece.facts)


def _in_worker(work: Work, study: Study, part: range) -> Any:
    with one_thread():
        return work(ModelCache(build_problem(study, stored=True)), part, lambda done: None)


def worked(
    cache: ModelCache, work: Work, parts: list[range], how: Execution
) -> Generator[tuple[range, Any], None, None]:
    """Each part with its answer, as they finish. The steps that are in no part count as done."""
    study = cache.problem.study
    done = study.steps - sum(map(len, parts))
    how.report(done, study.steps)
    if how.scheduler is None and min(how.jobs, len(parts)) <= 1:
        for part in parts:
            yield part, work(cache, part, lambda more, done=done: how.report(done + more, study.steps))  # type: ignore[misc]
            done += len(part)
        return
    task = partial(_in_worker, work, study)
    for (_, part), answer in execute(task, enumerate(parts), min(how.jobs, len(parts)), how.scheduler):
        if answer is None:
            cause = "died, perhaps for want of memory"
            raise InputError(f"{study.name}: the worker that ran steps {part.start + 1} to {part.stop} {cause}")
        yield part, answer
        done += len(part)
        how.report(done, study.steps)


def _part_steps(problem: Problem) -> int:
    fitting = max(_PART_NODE_STEPS // len(problem.grid.nodes), 1)
    return min(fitting, _LONGEST_PART, math.ceil(problem.study.steps / _FEWEST_PARTS))


def in_memory(cache: ModelCache, work: Work, how: Execution) -> list[Any]:
    """The answers for the parts of an uncoupled horizon, in order."""
    steps = range(cache.problem.study.steps)
    size = len(steps) if how.jobs == 1 and how.scheduler is None else _part_steps(cache.problem)
    parts = [steps[start : start + size] for start in steps[::size]]
    answers = dict(worked(cache, work, parts, how))
    return [answers[part] for part in parts]


def _as_files(
    work: Work, tables: Sequence[str], cache: ModelCache, part: range, told: Callable[[int], None]
) -> dict[str, bytes]:
    """A worker hands back the files' content, so a cluster needs no shared disk. The totals are written last."""
    piece = work(cache, part, told)
    files = step_tables.encode(piece.steps, piece.blocks, part.start + 1, tables)
    return files | {TOTALS: _totals_as_json().dump_json(totals_of(cache.problem, piece, part.start))}


def _read_totals(folder: StepFolder, part: range) -> Totals:
    with folder.reading(TOTALS, part) as path:
        return _totals_as_json().validate_json(path.read_bytes())


def _is_finished(folder: StepFolder, part: range) -> bool:
    try:
        _read_totals(folder, part)
        folder.read(part, step_tables.TABLES)
    except InputError:
        return False
    return True


def _added_up(folder: StepFolder) -> Totals:
    first, *rest = folder.files.parts()
    whole = _read_totals(folder, first)
    for part in rest:
        more = _read_totals(folder, part)
        customers = filter(None, (whole.customer, more.customer))
        whole = Totals(
            merged([whole.highlights, more.highlights]),
            max(customers, key=lambda customer: customer.excess, default=None),
            whole.facts + more.facts,
        )
    return whole


def _folder(problem: Problem, identity: Any, how: Execution, coupled: bool) -> StepFolder:
    study = problem.study
    size = study.steps if coupled else _part_steps(problem)
    everything = json.dumps([study_fingerprint(study), identity, size, how.summary_only, __version__])
    name = f"steps-{hashlib.sha256(everything.encode()).hexdigest()[:12]}"
    files = StepFiles(folder=name, count=study.steps, part_steps=size, summary_only=how.summary_only)
    return StepFolder(how.out, files)


def _how_to_resume(done: int, total: int, out: Path | None) -> str:
    stopped = f"The horizon stopped after {done:,} of {total:,} steps"
    if out is None:
        return f"{stopped}. With a folder for --out (`out` in Python), finished steps are kept and a new run resumes."
    return f"{stopped}, which are kept in {out}. Run the same command again to resume."


def on_disk(
    cache: ModelCache, work: Work, kind: type, identity: Any, how: Execution, *, coupled: bool = False
) -> tuple[StoredSteps, list[Any], Totals]:
    """Do the parts that the folder lacks. Returns the steps, their outlines and the totals.

    `work` gives a `Piece` whose steps are of the type `kind`. `identity` is JSON that holds whatever they depend on
    besides the study. Coupled steps make a single part.
    """
    folder = _folder(cache.problem, identity, how, coupled)
    waiting = [part for part in folder.files.parts() if not _is_finished(folder, part)]
    done = folder.files.count - sum(map(len, waiting))
    tables = step_tables.SUMMARY if how.summary_only else step_tables.TABLES
    try:
        with closing(worked(cache, partial(_as_files, work, tables), waiting, how)) as answers:
            for part, files in answers:
                folder.write(part, files)
                done += len(part)
        steps: StoredSteps = StoredSteps(folder, kind)
        return steps, list(outlines(steps)), _added_up(folder)
    except KeyboardInterrupt as interrupt:
        if not coupled:
            interrupt.add_note(_how_to_resume(done, folder.files.count, how.out))
        raise
