"""A problem at other taps and capacitor steps, and what a result says of its positions and its frozen controls."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sdpflow.evaluation.cache import ModelCache
from sdpflow.network.cache import cached
from sdpflow.network.grid import build_grid
from sdpflow.powerflow.controls import Settled, hour_of, responses, settle
from sdpflow.powerflow.inverters import restless_generators
from sdpflow.powerflow.relays import Relay, build_relays
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.controls import Positions, TapChanger, bank_name, discrete_elements, with_positions
from sdpflow.study.problem import Problem

_KEPT_NODES = 50_000
"""The networks that are kept for reuse have so many nodes together, which takes some tens of megabytes."""
_MOST_KEPT = 256


def at_positions(problem: Problem, positions: Positions) -> Problem:
    """The same problem with its taps and capacitors moved. Only its grid is new, and that has the same numbering."""
    grid = problem.grid
    feeder = with_positions(grid.feeder, positions)
    return problem if feeder is grid.feeder else replace(problem, grid=build_grid(feeder, grid.base_kva))


class Variants:
    """One problem at any positions. The latest are kept, since controls come back to where they have been."""

    def __init__(self, cache: ModelCache) -> None:
        self._own = cache
        self._kept: OrderedDict[Positions, ModelCache] = OrderedDict()
        self._room = min(max(_KEPT_NODES // len(cache.problem.grid.nodes), 2), _MOST_KEPT)

    def at(self, positions: Positions) -> ModelCache:
        if positions not in self._kept:
            problem = at_positions(self._own.problem, positions)
            if problem is self._own.problem:
                return self._own
            self._kept[positions] = ModelCache(problem, figures_only=self._own.figures_only)
            if len(self._kept) > self._room:
                self._kept.popitem(last=False)
        self._kept.move_to_end(positions)
        return self._kept[positions]


class OwnControls:
    """The local controls through a horizon: in each step they settle from where the step before left them.

    `flow` solves one step, counted from 0, on the cache of some positions.
    """

    def __init__(self, cache: ModelCache, flow: Callable[[ModelCache, int], FlowSolution]) -> None:
        self.variants = Variants(cache)
        self._study = cache.problem.study
        self._flow = flow
        self._first = self._start = Positions.of(discrete_elements(self._study))
        self._next = 0

    def settled(self, index: int) -> Settled:
        """Steps are best asked for in order, since any that are skipped must be settled first."""
        if index < self._next:
            self._start, self._next = self._first, 0
        while self._next < index:
            self._advance()
        return self._advance()

    def _advance(self) -> Settled:
        index = self._next
        hour = hour_of(self._study, index)
        settled = settle(lambda positions: self._flow(self.variants.at(positions), index), self._start, hour)
        self._start, self._next = settled.positions, index + 1
        return settled


@cached
def settings_of(problem: Problem) -> dict[str, Any]:
    """The `taps`, `capacitors` and `open` of an operating point on this problem's grid."""
    feeder = problem.grid.feeder
    windings = {transformer.name: transformer.windings for transformer in feeder.transformers}
    steps_on = {bank_name(shunt): shunt.position for shunt in feeder.shunts}
    taps: dict[str, int] = {}
    capacitors = {}
    for element in discrete_elements(problem.study):
        if isinstance(element, TapChanger):
            transformer, number = element.key
            taps |= {control.name: windings[transformer][number - 1].tap_number for control in element.controls}
        else:
            capacitors[element.name] = steps_on.get(element.name, 0)
    return {"taps": taps, "capacitors": capacitors, "open": [line.name for line in feeder.lines if line.is_open]}


@cached
def _frozen_relays(problem: Problem) -> list[Relay]:
    """The feeder's own controls whose elements the study holds still."""
    fixed = [element for element in discrete_elements(problem.study) if element.mode == "fixed"]
    own = {regulator.name for regulator in problem.study.feeder.regulators}  # a study may name a plain transformer too
    return build_relays(problem.grid, (each for each in fixed if each.kind == "capacitor" or each.name in own))


def would_move(state: FlowSolution, index: int) -> list[str]:
    """The frozen controls that are not at rest in the power flow of a step, each as KIND.NAME."""
    problem = state.problem
    relays = _frozen_relays(problem)
    settings = settings_of(problem)
    positions = Positions(settings["taps"], settings["capacitors"])
    answers = responses(relays, state, positions, hour_of(problem.study, index))
    moving = [relay.element for relay, answer in zip(relays, answers, strict=True) if answer.move]
    return list(dict.fromkeys(f"{element.kind}.{element.name}" for element in moving)) + restless_generators(
        state, index
    )
