"""Good positions at which to hold the free taps and capacitors, for a relaxation that cannot move them."""

from dataclasses import replace

from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.powerflow.compensation import free_elements
from sdpflow.study.decision import Configuration
from sdpflow.workflows.solve.relax import RelaxationStages


def good_configurations(evaluator: Evaluator) -> tuple[Configuration, ...]:
    """Return the configuration of each of an evaluator's steps, as the local search of `solve` leaves it."""
    if not free_elements(evaluator.problem):
        return evaluator.configurations
    stages = RelaxationStages(evaluator, "auto")
    stages.choose()
    return stages.evaluator.configurations


def holding_positions(cache: ProblemCache) -> ProblemCache:
    """Return the same problem with no tap or capacitor for a search to move. Local controls must still be at rest."""
    return ProblemCache(replace(cache.problem, holds_positions=True)) if free_elements(cache.problem) else cache
