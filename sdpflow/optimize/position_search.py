"""A discrete local search over taps and capacitors, taken in turn with the local search over the dispatch.

At a fixed dispatch it is steepest descent. It moves one element at a time, in strides that halve, and when that gains
nothing it moves two at once. Meeting the limits comes first, and then the objective.
"""

import logging
from collections.abc import Container
from dataclasses import replace
from itertools import combinations

import numpy as np

from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.batch_view import batch_objectives
from sdpflow.formulations.limits import excess_unit
from sdpflow.formulations.operations import couples_positions, move_prices
from sdpflow.formulations.rest import MARGIN, Condition, requirements_near
from sdpflow.optimize.local_search import improve, is_better
from sdpflow.optimize.positions import moved_to, positions_in, reference_positions
from sdpflow.optimize.schedule import best_schedule
from sdpflow.powerflow.compensation import free_elements, open_positions
from sdpflow.powerflow.controls import hour_of, local_relays, settle
from sdpflow.powerflow.other_positions import OtherPositions, PositionFlows
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.controls import Positions
from sdpflow.study.decision import Configuration, Decision

logger = logging.getLogger(__name__)

_STRIDES = (4, 1)
_PAIRS_SOLVED = 24
"""Pairs of moves are ranked by adding their single effects, and so many of the best get a power flow."""
_BATCH_ENTRIES = 1_000_000
"""So many voltages and currents are held at once."""
_NO_GAIN = 1e-9
"""A move must gain this share of the objective, or of the excess."""
_NEAR_MISSES = 3
"""When neither search gains, so many neighbouring settings each get a dispatch of their own."""
_MOST_TURNS = 12
"""The two searches take turns at most so often. Three or four turns are usual."""


class _Descent:
    """The descent in one step, at that step's dispatch in a replay."""

    def __init__(self, evaluator: Evaluator, k: int, state: FlowSolution) -> None:
        self._ranges = open_positions(state.problem, evaluator.indices[k])
        self.positions = np.clip(positions_in(state.problem), *self._ranges.T)
        reference = reference_positions(state.problem, self.positions, self._ranges)
        self._cache = evaluator.study_cache.configured(moved_to(state.problem, reference)).at(state.step)
        self._state = state
        self._prices = evaluator.position_prices
        self._others = OtherPositions(self._cache.flow, evaluator.steps[k], state.dispatch)
        self._requirements = requirements_near(replace(state, problem=self._cache.problem))
        self._column = {(each.kind, each.name): k for k, each in enumerate(free_elements(state.problem))}
        self._flows = self._others.solve(self.positions[None], np.concatenate([state.V, state.I]))
        (self._merit,) = self._merits(self.positions[None], self._flows)

    def _rest_excess(self, condition: Condition, positions: np.ndarray, flows: PositionFlows) -> np.ndarray:
        column = self._column[condition.element.kind, condition.element.name]
        phasors = condition.phasors.at(*np.split(flows.w, [len(self._state.V)], axis=1))
        if condition.tapped_inflow is not None:
            node, weight = condition.tapped_inflow
            part = self._others.sources.parts[column]
            phasors += weight * flows.b[:, self._others.sources.slices[column]] @ part.drawn[[part.nodes.index(node)]].T
        return condition.excess(phasors, positions[:, column]) - MARGIN

    def _excesses(self, positions: np.ndarray, flows: PositionFlows) -> np.ndarray:
        """The sum of all the violations, so that mending one phase counts while another is still as bad."""
        V, I = np.split(flows.w.T, [len(self._state.V)])
        tolerance = self._state.problem.options.limit_tolerance
        total = np.zeros(len(positions))
        for band in self._cache.limits:
            magnitude = band.quantity.measure(V, I).T
            excess = np.maximum(band.lower - magnitude, magnitude - band.upper) / excess_unit(band)
            total += np.maximum(excess - tolerance, 0.0).sum(axis=1)
        for requirement in self._requirements:
            cases = [
                np.max([self._rest_excess(each, positions, flows) for each in case], 0) for case in requirement.cases
            ]
            total += np.maximum(np.min(cases, axis=0), 0.0)
        return total

    def _objectives(self, flows: PositionFlows) -> np.ndarray:
        problem = self._cache.problem
        V, I = np.split(flows.w, [len(self._state.V)], axis=1)
        dispatch = np.tile(self._state.dispatch, (len(V), 1))
        batch = replace(self._state, problem=problem, V=V, I=I, dispatch=dispatch)
        of_devices = np.zeros(dispatch.shape), np.zeros(len(V))  # their loss and capital are the same at any position
        return batch_objectives(batch, self._state.step, self._cache.flow.flat.V, *of_devices)

    def _merits(self, positions: np.ndarray, flows: PositionFlows) -> np.ndarray:
        """(batch, 2): the excess and the objective. Both are infinite where there is no power flow."""
        with np.errstate(all="ignore"):
            objectives = self._objectives(flows) + (positions * self._prices).sum(axis=1)
            merits = np.stack([self._excesses(positions, flows), objectives], axis=1)
        return np.where(np.isnan(flows.w[:, :1]), np.inf, merits)

    def _within_ranges(self, moves: np.ndarray) -> np.ndarray:
        """The distinct positions that these moves lead to, once each has stopped at the end of its range."""
        positions = np.unique(np.clip(self.positions + moves, *self._ranges.T), axis=0)
        return np.asarray(positions[(positions != self.positions).any(axis=1)])

    def _take_best(self, positions: np.ndarray, flows: PositionFlows) -> bool:
        """Move to the best of some positions if it is better. Returns whether it was."""
        merits = self._merits(positions, flows)
        best = np.lexsort(merits.T[::-1])[0]
        (excess, objective), (old_excess, old_objective) = merits[best], self._merit
        if old_excess > 0:
            better = excess < old_excess * (1 - _NO_GAIN)
        else:
            better = excess == 0 and objective < old_objective - _NO_GAIN * abs(old_objective)
        if better:
            self.positions, self._merit = positions[best], merits[best]
            self._flows = PositionFlows(flows.w[[best]], flows.b[[best]])
        return bool(better)

    def _likely_pairs(self, singles: np.ndarray, flows: PositionFlows) -> np.ndarray:
        """The best positions among those that two of the single moves lead to."""
        moves = singles - self.positions
        pairs = np.array([pair for pair in combinations(range(len(moves)), 2) if not moves[pair[0]] @ moves[pair[1]]])
        if not len(pairs):
            return singles[:0]
        positions = self.positions + moves[pairs].sum(axis=1)
        merits = []
        for chunk in np.array_split(np.arange(len(pairs)), 1 + len(pairs) * flows.w.shape[1] // _BATCH_ENTRIES):
            w = flows.w[pairs[chunk]].sum(axis=1) - self._flows.w
            b = flows.b[pairs[chunk]].sum(axis=1) - self._flows.b
            merits.append(self._merits(positions[chunk], PositionFlows(w, b)))
        return np.asarray(positions[np.lexsort(np.concatenate(merits).T[::-1])[:_PAIRS_SOLVED]])

    def _step(self, stride: int) -> bool:
        """Make the best move of this stride. Returns whether there was one that gains."""
        one_each = stride * np.eye(len(self.positions), dtype=int)
        singles = self._within_ranges(np.vstack([one_each, -one_each]))
        if not len(singles):
            return False
        flows = self._others.solve(singles, self._flows.w[0])
        if self._take_best(singles, flows):
            return True
        pairs = self._likely_pairs(singles, flows)
        return len(pairs) > 0 and self._take_best(pairs, self._others.solve(pairs, self._flows.w[0]))

    def merits_at(self, positions: np.ndarray) -> np.ndarray:
        """The merits of any positions. Those outside their ranges have infinite ones."""
        inside = (np.clip(positions, *self._ranges.T) == positions).all(axis=1)
        merits = np.full((len(positions), 2), np.inf)
        if inside.any():
            merits[inside] = self._merits(positions[inside], self._others.solve(positions[inside], self._flows.w[0]))
        return merits

    def pairs_from(self, positions: np.ndarray) -> np.ndarray:
        """Go to some positions, and return the most promising moves of two elements from there."""
        self.positions = positions
        self._flows = self._others.solve(positions[None], self._flows.w[0])
        one_each = np.eye(len(positions), dtype=int)
        if not len(singles := self._within_ranges(np.vstack([one_each, -one_each]))):
            return singles
        return np.asarray(self._likely_pairs(singles, self._others.solve(singles, self._flows.w[0])) - positions)

    def near_misses(self) -> list[Configuration]:
        """The neighbours that another dispatch is likeliest to make better than the present positions.

        They gain the most for the least excess; or, if the present ones are not feasible, have the least excess.
        """
        one_each = np.eye(len(self.positions), dtype=int)
        singles = self._within_ranges(np.vstack([one_each, -one_each]))
        if not len(singles) or not np.isfinite(self._merit).all():
            return []
        excess, objective = self._merits(singles, self._others.solve(singles, self._flows.w[0])).T
        gain = np.ones(len(singles)) if self._merit[0] > 0 else self._merit[1] - objective
        likely = np.flatnonzero((gain > 0) & np.isfinite(excess))
        likely = likely[np.argsort(excess[likely] / gain[likely], kind="stable")[:_NEAR_MISSES]]
        return [moved_to(self._state.problem, positions) for positions in singles[likely]]

    def run(self) -> Configuration:
        for stride in _STRIDES if np.isfinite(self._merit).all() else ():
            while self._step(stride):
                pass
        return moved_to(self._state.problem, self.positions)


def descended(evaluator: Evaluator, start: Replay, prices: np.ndarray | None = None) -> Replay:
    """The replay's dispatch at the positions where the descent ends: in each step, or over them all if moves cost.

    `prices` take the place of the study's own `move_prices`.
    """
    descents = (_Descent(evaluator, k, state) for k, state in enumerate(start.states))
    if len(start.states) > 1 and (prices is not None or couples_positions(evaluator.problem)):
        prices = move_prices(evaluator.problem, evaluator.indices) if prices is None else prices
        schedule = zip(start.states, best_schedule(list(descents), prices), strict=True)
        configurations = tuple(moved_to(state.problem, positions) for state, positions in schedule)
    else:
        configurations = tuple(descent.run() for descent in descents)
    return evaluator.replay(Decision(start.dispatch, configurations, start.sizes))


def settled(evaluator: Evaluator, start: Replay) -> Replay:
    """The replay's dispatch at the positions to which the local controls move from the replay's own."""

    def rest_in_step(k: int, state: FlowSolution) -> Configuration:
        own = state.problem.configuration

        def flow(positions: Positions) -> FlowSolution:
            cache = evaluator.study_cache.configured(replace(own, positions=positions))
            return cache.flow.solve(evaluator.steps[k], state.dispatch)

        hour = hour_of(state.problem.study, evaluator.indices[k])
        return replace(own, positions=settle(flow, own.positions, hour).positions)

    if not local_relays(evaluator.problem):
        return start
    configurations = tuple(rest_in_step(k, state) for k, state in enumerate(start.states))
    return evaluator.replay(Decision(start.dispatch, configurations, start.sizes))


def _redispatched_neighbour(evaluator: Evaluator, start: Replay) -> Replay:
    """The first near miss that is better once it has its own dispatch, or else `start`. It is for a single step."""
    if len(start.states) > 1 or not len(evaluator.problem.demand.device_phases.dispatched):
        return start
    for configuration in _Descent(evaluator, 0, start.states[0]).near_misses():
        found = improve(evaluator, evaluator.replay(replace(start.decision, configurations=(configuration,))))
        if is_better(found, start, _NO_GAIN):
            return found
    return start


def improve_decision(
    evaluator: Evaluator,
    start: Replay,
    prices: np.ndarray | None = None,
    known: Container[tuple[Configuration, ...]] = (),
) -> Replay:
    """A local optimum over the dispatch and the free positions; or, if none is feasible, the nearest decision.

    Earlier searches have ended at the `known` configurations, so their neighbours are not dispatched again.
    """
    if not free_elements(evaluator.problem) or not start.converged:
        return improve(evaluator, start)
    best = start
    if not best.feasible and is_better(at_rest := settled(evaluator, best), best, _NO_GAIN):
        best = at_rest
    for turn in range(_MOST_TURNS):
        moved = descended(evaluator, best, prices)
        if is_better(moved, best, _NO_GAIN):
            best = improve(evaluator, moved)
        elif turn == 0:
            best = improve(evaluator, best)
        elif best.decision.configurations in known:
            break
        elif (neighbour := _redispatched_neighbour(evaluator, best)) is not best:
            best = neighbour
        else:
            break
        logger.info("The decision has the objective %.9g, with excess %.1e", best.objective, best.excess)
    return best
