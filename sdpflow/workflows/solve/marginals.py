"""Where the true problem's multipliers come from: an exact relaxation has them already, and otherwise they take a
solve."""

from itertools import pairwise

from sdpflow.exactness.verdict import Evidence
from sdpflow.optimize.marginal import marginals
from sdpflow.results.records import Marginal
from sdpflow.results.results import SolveStep
from sdpflow.study.problem import Problem

_ALIKE = 0.9
"""Limits that say the same thing get the same multiplier from the solver, so two that are this alike are suspect."""
_AT_A_KINK = 1e-6
"""A term this near to 0 may be a modulus at its kink."""


def _of_exact_relaxation(problem: Problem, step: SolveStep) -> Marginal | None:
    """The relaxation's own figures, unless a price is missing or there is a sign that they are not unique.

    A generator at its full output is such a sign, since its rating may then share a multiplier with its available
    power.
    """
    grid = problem.grid
    assert step.diagnosis is not None
    limits = step.diagnosis.binding
    ratings = [each.element.rpartition(" at ")[0] for each in limits if each.limit == "kva"]
    rows = problem.demand.device_phases.rows
    only_rated = {row.device for row in rows if row.control in ("sop", "ess", "pq") and row.p_max > row.rating}
    sources = {source.bus for source in grid.feeder.sources}
    is_priced = all(phase in step.prices.get(bus, ()) or bus in sources for bus, phase in grid.monitored.labels)
    are_alike = any(lesser.multiplier > _ALIKE * greater.multiplier for greater, lesser in pairwise(limits))
    has_kink = any(abs(value) < _AT_A_KINK for value in step.terms.values())
    if not is_priced or grid.loads_use_neutrals or are_alike or has_kink or not only_rated.issuperset(ratings):
        return None
    return Marginal(limits=limits, prices=step.prices, stationary=True, unique=None if limits else True)


def with_marginals(evidence: Evidence, steps: list[SolveStep]) -> list[SolveStep]:
    """The steps of a solved run, each with the multipliers and the prices at the returned decision."""
    evaluator = evidence.raw.evaluator
    found: list[Marginal | None] = [None]
    if evidence.verdict == "exact" and not evidence.assumptions and evidence.best is evidence.raw.replay:
        found = [_of_exact_relaxation(evaluator.problem, step) for step in steps]
    if None in found:
        found = marginals(evaluator, evidence.best)
    return [step.model_copy(update={"marginal": each}) for step, each in zip(steps, found, strict=True)]
