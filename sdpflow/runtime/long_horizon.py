"""A long horizon is kept on disk part by part, so that memory stays low and an interrupted run resumes."""

import hashlib
import json
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from sdpflow._version import __version__
from sdpflow.errors import InputError
from sdpflow.evaluation import ProblemCache
from sdpflow.runtime import step_tables
from sdpflow.runtime.fingerprint import study_fingerprint
from sdpflow.runtime.highlights import Highlights, highlights_of, merged
from sdpflow.runtime.parts import Execution, Work, part_steps, worked
from sdpflow.runtime.stored_steps import TOTALS, StepFiles, StepFolder, StoredSteps, outlines
from sdpflow.study.problem import Problem
from sdpflow.wording.remarks import Customer, worst_customer

LONG = 100_000
"""A horizon with more nodes times steps than this is kept on disk. In memory it would take over 200 MB."""


@dataclass(frozen=True)
class Piece:
    """A piece is what a command makes of some consecutive steps."""

    steps: list[Any]
    facts: list[dict[str, Any]]
    """These hold whatever else the command needs for its result, as JSON."""
    blocks: list[dict[str, np.ndarray]] = field(default_factory=list)


@dataclass(frozen=True)
class Totals:
    """The totals are what a stretch of steps adds to the result, beyond the outlines of the steps."""

    highlights: Highlights
    customer: Customer | None
    facts: list[dict[str, Any]]


@cache
def _totals_as_json() -> TypeAdapter[Totals]:
    return TypeAdapter(Totals)


def totals_of(problem: Problem, piece: Piece, first: int) -> Totals:
    return Totals(highlights_of(piece.steps, first), worst_customer(problem, piece.steps, first), piece.facts)


def is_stored(problem: Problem, how: Execution) -> bool:
    """Whether a horizon goes to disk, as it does if it is long or if only its summary is wanted."""
    study = problem.study
    is_long = study.steps * len(problem.grid.nodes) > LONG
    return study.settings.horizon is not None and (is_long or how.summary_only)


def _as_files(
    work: Work, tables: Sequence[str], cache: ProblemCache, part: range, told: Callable[[int], None]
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
    """Add up the totals of all the parts in a folder."""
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
    """Name the folder of a run's steps by a hash of all that they depend on."""
    study = problem.study
    size = study.steps if coupled else part_steps(problem)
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
    cache: ProblemCache, work: Work, kind: type, identity: Any, how: Execution, *, coupled: bool = False
) -> tuple[StoredSteps, list[Any], Totals]:
    """Do the parts that the folder lacks, and return the steps, their outlines and the totals.

    `work` gives a `Piece` whose steps are of the type `kind`. `identity` is JSON that holds whatever they depend on
    besides the study. Coupled steps make a single part.
    """
    folder = _folder(cache.problem, identity, how, coupled)
    waiting = [part for part in folder.files.parts() if not _is_finished(folder, part)]
    done = folder.files.count - sum(map(len, waiting))
    tables = step_tables.SUMMARY if how.summary_only else step_tables.TABLES
    step_tables.load_libraries()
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
