"""Good positions at which to hold the free taps and capacitors, for a relaxation that cannot move them."""

from dataclasses import replace

from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.powerflow.compensation import free_elements
from sdpflow.study.decision import AS_STUDIED, Configuration
from sdpflow.study.problem import Problem
from sdpflow.workflows.solve.relax import RelaxationStages
from sdpflow.workflows.solve.steps import groups


def good_configurations(problem: Problem) -> tuple[Configuration, ...]:
    """Return each step's configuration as the local search of `solve` leaves it."""
    if not free_elements(problem):
        return (AS_STUDIED,) * problem.study.steps
    cache = ProblemCache(problem)
    found: list[Configuration] = []
    for steps in groups(problem):
        stages = RelaxationStages(Evaluator(cache, steps), "auto")
        stages.choose()
        found += stages.evaluator.configurations
    return tuple(found)


def holding_positions(problem: Problem) -> Problem:
    """Return the problem in which no search moves a tap or a capacitor. Local controls must still be at rest."""
    return replace(problem, holds_positions=True) if free_elements(problem) else problem
