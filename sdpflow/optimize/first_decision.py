"""The first decision of a study with free taps and capacitors: the best that the local search makes of a few starts.

A coupled horizon starts from where the feeder's own controls would go. If moves cost something, it also starts from
the best positions that can be held throughout. The result is no worse than either.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from sdpflow.conic.progress import listener
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.operations import are_shared, couples_positions, move_prices
from sdpflow.optimize.local_search import is_better
from sdpflow.optimize.position_search import improve_decision
from sdpflow.optimize.positions import moved_to
from sdpflow.powerflow.compensation import free_elements
from sdpflow.powerflow.controls import hour_of, settle
from sdpflow.powerflow.relays import Relay, build_relays
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.controls import Positions
from sdpflow.study.decision import Configuration
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem


def _own_relays(problem: Problem) -> list[Relay]:
    """The feeder's own relays of the free elements, be those local or remote. A shared element has none."""
    own = {regulator.name for regulator in problem.study.feeder.regulators}
    movable = (each for each, shared in zip(free_elements(problem), are_shared(problem), strict=True) if not shared)
    return build_relays(problem.grid, (each for each in movable if each.kind == "capacitor" or each.name in own))


def _settled(evaluator: Evaluator, index: int, step: Step, start: Configuration) -> Configuration:
    def flow(positions: Positions) -> FlowSolution:
        return evaluator.study_cache.configured(replace(start, positions=positions)).flow.solve(step)

    problem = evaluator.problem
    found = settle(flow, start.positions, hour_of(problem.study, index), _own_relays).positions
    return moved_to(problem, np.array([found[element] for element in free_elements(problem)]))


def _by_own_controls(evaluator: Evaluator) -> Replay:
    """The idle dispatch, with the controls settling in each step from where the step before left them."""
    configurations = [evaluator.configurations[0]]
    for index, step in zip(evaluator.indices, evaluator.steps, strict=True):
        configurations.append(_settled(evaluator, index, step, configurations[-1]))
    return evaluator.at(tuple(configurations[1:])).idle


def _better(first: Replay, second: Replay) -> Replay:
    return second if is_better(second, first, 0.0) else first


def first_decision(evaluator: Evaluator) -> Replay:
    """A local optimum over the dispatch and the free positions; or, if none is feasible, the nearest decision."""
    if len(evaluator.steps) == 1:
        return improve_decision(evaluator, evaluator.idle)
    problem = evaluator.problem
    listener().stage("settling the controls")
    starts = [_better(evaluator.idle, _by_own_controls(evaluator))]
    is_remote = np.array([element.mode == "remote" for element in free_elements(problem)])
    if couples_positions(problem) and (is_remote & ~are_shared(problem)).any():
        listener().stage("finding the best constant positions")
        held = np.where(is_remote, np.inf, move_prices(problem, evaluator.indices))
        starts.append(improve_decision(evaluator, evaluator.idle, held))
    found = []
    for number, start in enumerate(starts, 1):
        listener().stage(f"scheduling the positions, start {number} of {len(starts)}")
        found.append(improve_decision(evaluator, start))
    return reduce(_better, found)
