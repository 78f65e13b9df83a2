"""What the totals of a horizon need of its steps' details. Those of two stretches merge into those of both.

So a long horizon is summed up part by part, and gives the very same figures as if all its steps were in memory.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from sdpflow.results.records import Binding, LineRank, Marginal, Operation, Violation
from sdpflow.results.results import FlowStep, SolveStep

_MOST_LISTED = 100
"""A horizon lists at most so many violations and binding limits. Each step has its own list."""


@dataclass(frozen=True)
class Highlights:
    peak_index: int
    """This is the index of the step with the greatest loss, counted from 0."""
    peak: SolveStep | FlowStep
    violations: list[Violation]
    before_violations: list[Violation] = field(default_factory=list)
    lines: list[LineRank] = field(default_factory=list)
    """Each line is given as it is in its worst step."""
    diagnosed_peak: SolveStep | None = None
    """This is the peak of the steps whose relaxation was solved. What follows belongs to their diagnoses too."""
    inexact_lines: list[str] = field(default_factory=list)
    binding: list[Binding] = field(default_factory=list)
    replay_violations: list[Violation] = field(default_factory=list)
    marginal: Marginal | None = None
    """It has the dearest limits of all the steps that have multipliers, and no prices."""


def loss_of(step: Operation) -> float:
    return step.loss_kw or 0.0


def worst_violations(lists: Iterable[list[Violation]]) -> list[Violation]:
    return sorted((each for some in lists for each in some), key=lambda each: -each.excess)[:_MOST_LISTED]


def _of_step(index: int, step: SolveStep | FlowStep) -> Highlights:
    """Return the highlights of a single step."""
    if isinstance(step, FlowStep):
        return Highlights(index, step, step.violations)
    before = step.before.violations if step.before else []
    marginal = step.marginal and step.marginal.model_copy(update={"prices": {}})
    if step.diagnosis is None:
        return Highlights(index, step, step.violations, before, step.lines, marginal=marginal)
    diagnosis = step.diagnosis
    return Highlights(
        index,
        step,
        step.violations,
        before,
        step.lines,
        diagnosed_peak=step,
        inexact_lines=diagnosis.inexact_lines,
        binding=diagnosis.binding,
        replay_violations=diagnosis.replay.violations,
        marginal=marginal,
    )


def _dearest(lists: Iterable[list[Binding]]) -> list[Binding]:
    return sorted((each for some in lists for each in some), key=lambda each: -each.multiplier)[:_MOST_LISTED]


def _merged_marginal(parts: list[Marginal]) -> Marginal | None:
    """Keep the dearest limits of several steps' marginal values."""
    if not parts:
        return None
    return Marginal(
        limits=_dearest(part.limits for part in parts),
        prices={},
        stationary=all(part.stationary for part in parts),
        unique=min((part.unique for part in parts), key=(False, None, True).index),
    )


def _worst_lines(stretches: Sequence[Highlights]) -> list[LineRank]:
    worst: dict[str, LineRank] = {}
    for line in (line for stretch in stretches for line in stretch.lines):
        if line.name not in worst or line.ratio > worst[line.name].ratio:
            worst[line.name] = line
    return list(worst.values())


def merged(stretches: Sequence[Highlights]) -> Highlights:
    """Merge stretches that come in the order of time. Of equals, the earliest is kept."""
    highest = max(stretches, key=lambda stretch: loss_of(stretch.peak))
    diagnosed = [stretch.diagnosed_peak for stretch in stretches if stretch.diagnosed_peak]
    return Highlights(
        highest.peak_index,
        highest.peak,
        worst_violations(stretch.violations for stretch in stretches),
        worst_violations(stretch.before_violations for stretch in stretches),
        _worst_lines(stretches),
        diagnosed_peak=max(diagnosed, key=loss_of, default=None),
        inexact_lines=list(dict.fromkeys(name for stretch in stretches for name in stretch.inexact_lines)),
        binding=_dearest(stretch.binding for stretch in stretches),
        replay_violations=worst_violations(stretch.replay_violations for stretch in stretches),
        marginal=_merged_marginal([stretch.marginal for stretch in stretches if stretch.marginal]),
    )


def highlights_of(steps: Sequence[SolveStep | FlowStep], first: int = 0) -> Highlights:
    """Sum up consecutive steps, the first of which has the index `first`."""
    return merged([_of_step(index, step) for index, step in enumerate(steps, start=first)])
