"""The feeder's own controls through a horizon, and what a result says of its positions and its frozen controls."""

from collections.abc import Callable
from typing import Any

from sdpflow.evaluation.cache import ProblemCache
from sdpflow.network.cache import cached
from sdpflow.powerflow.controls import Settled, hour_of, responses, settle
from sdpflow.powerflow.inverters import restless_generators
from sdpflow.powerflow.relays import Relay, build_relays
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Operation
from sdpflow.study.controls import Positions, TapChanger, bank_name, discrete_elements
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem


class OwnControls:
    """The local controls through a horizon: in each step they settle from where the step before left them.

    `flow` solves one step, counted from 0, on the cache of some positions.
    """

    def __init__(self, cache: ProblemCache, flow: Callable[[ProblemCache, int], FlowSolution]) -> None:
        self._cache = cache
        self._study = cache.problem.study
        self._flow = flow
        self._first = self._start = Positions.of(discrete_elements(self._study))
        self._next = 0
        self.before_latest = self._first
        """Where the controls stood before the step that was settled last."""

    def settled(self, index: int) -> Settled:
        """Settle the controls in one step. Steps are best asked for in order, since any that are skipped must be
        settled first."""
        if index < self._next:
            self._start, self._next = self._first, 0
        while self._next < index:
            self._advance()
        return self._advance()

    def _advance(self) -> Settled:
        """Settle the controls in the next step, from where the last left them."""
        index = self._next
        hour = hour_of(self._study, index)
        settled = settle(
            lambda positions: self._flow(self._cache.configured(Configuration(positions)), index), self._start, hour
        )
        self.before_latest = self._start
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


def configuration_of(problem: Problem, step: Operation) -> Configuration:
    """Return how an operating point's network differs from that of the study's own problem. It undoes `settings_of`."""
    own = settings_of(problem)
    if step.loss_kw is None or not (step.taps or step.capacitors or step.open):  # no power flow, or saved without them
        return Configuration()
    taps = {name: tap for name, tap in step.taps.items() if tap != own["taps"].get(name)}
    capacitors = {name: steps for name, steps in step.capacitors.items() if steps != own["capacitors"].get(name)}
    open_lines, own_open = frozenset(step.open), frozenset(own["open"])
    return Configuration(Positions(taps, capacitors), opened=open_lines - own_open, closed=own_open - open_lines)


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
