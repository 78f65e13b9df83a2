"""A horizon is worked through in parts of consecutive steps, in this process, in several or on a cluster."""

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError
from sdpflow.evaluation import ProblemCache
from sdpflow.runtime.executors import execute
from sdpflow.runtime.parallel import Progress, check_jobs, one_thread
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study

_PART_NODE_STEPS = 25_000
"""A part has at most so many nodes times steps: it is in memory whole, and an interruption loses it."""
_LONGEST_PART = 96
_FEWEST_PARTS = 16
"""A horizon has at least so many parts to share out, whatever the number of jobs, which may change on resuming."""
_PARTS_AHEAD = 4
"""A part in memory is short enough to leave each job so many more, since some steps take several times as long."""

Work = Callable[[ProblemCache, range, Callable[[int], None]], Any]
"""Work does some steps of a problem, and tells its last argument how many of them are finished as it goes."""


@dataclass(frozen=True)
class Execution:
    """This says where the steps of a horizon are run and kept. No figure of the result depends on it."""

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


@dataclass
class _Worker:
    """This does parts in another process.

    A forked process inherits the problem. Any other is sent the study alone, and builds the problem for its first part.
    """

    work: Work
    study: Study
    cache: ProblemCache | None = None

    def __reduce__(self) -> tuple[type["_Worker"], tuple[Work, Study]]:
        return _Worker, (self.work, self.study)

    def __call__(self, part: range) -> Any:
        with one_thread():
            self.cache = self.cache or ProblemCache(build_problem(self.study, stored=True))
            return self.work(self.cache, part, lambda done: None)


def worked(
    cache: ProblemCache, work: Work, parts: list[range], how: Execution
) -> Generator[tuple[range, Any], None, None]:
    """Yield each part with its answer, as they finish. The steps that are in no part count as done."""
    study = cache.problem.study
    done = study.steps - sum(map(len, parts))
    how.report(done, study.steps)
    if how.scheduler is None and min(how.jobs, len(parts)) <= 1:
        for part in parts:
            yield part, work(cache, part, lambda more, done=done: how.report(done + more, study.steps))  # type: ignore[misc]
            done += len(part)
        return
    task = _Worker(work, study, cache)
    for (_, part), answer in execute(task, enumerate(parts), min(how.jobs, len(parts)), how.scheduler):
        if answer is None:
            cause = "died, perhaps for want of memory"
            raise InputError(f"{study.name}: the worker that ran steps {part.start + 1} to {part.stop} {cause}")
        yield part, answer
        done += len(part)
        how.report(done, study.steps)


def part_steps(problem: Problem) -> int:
    fitting = max(_PART_NODE_STEPS // len(problem.grid.nodes), 1)
    return min(fitting, _LONGEST_PART, math.ceil(problem.study.steps / _FEWEST_PARTS))


def _shrinking_parts(steps: range, longest: int, jobs: int) -> Iterator[range]:
    """Cut steps into parts that shrink to single steps towards the end, so that the workers finish together."""
    while steps:
        size = min(math.ceil(len(steps) / (_PARTS_AHEAD * jobs)), longest)
        yield steps[:size]
        steps = steps[size:]


def in_memory(cache: ProblemCache, work: Work, how: Execution) -> list[Any]:
    """Return the answers for the parts of an uncoupled horizon, in order."""
    steps = range(cache.problem.study.steps)
    is_alone = how.jobs == 1 and how.scheduler is None
    parts = [steps] if is_alone else list(_shrinking_parts(steps, part_steps(cache.problem), how.jobs))
    answers = dict(worked(cache, work, parts, how))
    return [answers[part] for part in parts]
