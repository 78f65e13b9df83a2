"""Settle a feeder's own controls, as OpenDSS does in its static control mode.

Every control looks at the power flow. Of those that are not at rest, the ones with the shortest delay move. Then the
power flow is solved again, until all are at rest or the positions repeat.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sdpflow.network.cache import cached
from sdpflow.powerflow.relays import CapacitorRelay, Relay, Response, build_relays
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.controls import Discrete, Positions, discrete_elements
from sdpflow.study.problem import Problem
from sdpflow.study.study import Study

_MOST_ROUNDS = 2000
"""Hunting shows as positions that repeat. This only ends a search among many controls that takes too long to repeat."""


@dataclass(frozen=True)
class Settled:
    """The positions at which the controls have come to rest, and the power flow there. If that did not converge, they
    stopped there."""

    positions: Positions
    state: FlowSolution
    hunting: tuple[Discrete, ...] = ()
    """The elements that keep moving, if the controls never come to rest. `positions` is then one that they pass."""


@cached
def local_relays(problem: Problem) -> list[Relay]:
    """The relays of the elements that the study makes "local", on this problem's grid."""
    return build_relays(problem.grid, (each for each in discrete_elements(problem.study) if each.mode == "local"))


def hour_of(study: Study, index: int) -> float | None:
    """The time of day that a clock control sees in a step, counted from 0. As in OpenDSS, it is the step's end."""
    horizon = study.settings.horizon
    if horizon is None:
        return None
    return round(horizon.start_hour + (index + 1) * study.step_hours, 9) % 24 or 24.0


def responses(
    relays: Sequence[Relay], state: FlowSolution, positions: Positions, hour: float | None = None
) -> list[Response]:
    """Return what each relay makes of a power flow at these positions. All are at rest if no response has a `move`."""
    return [relay.respond(state.V, state.I, positions[relay.element], hour) for relay in relays]


def _moved(positions: Positions, element: Discrete, move: int) -> Positions:
    """A move that would pass the last position ends there."""
    first, last = element.positions[0], element.positions[-1]
    return positions.moved([(element, min(max(positions[element] + move, first), last))])


def settle(
    flow: Callable[[Positions], FlowSolution],
    start: Positions,
    hour: float | None = None,
    relays_of: Callable[[Problem], Sequence[Relay]] = local_relays,
) -> Settled:
    """Let the controls move from `start` until they rest. `flow` solves the power flow at any positions."""
    positions = start
    waiting: dict[int, float] = {}  # the delay of each relay that has asked to move and has not had its turn
    opened: frozenset[str] = frozenset()  # the banks that must now wait their dead time
    visited: dict[tuple[Positions, frozenset[str]], int] = {}
    movers: list[list[Discrete]] = []
    while True:
        state = flow(positions)
        if not state.converged:
            return Settled(positions, state)
        relays = relays_of(state.problem)
        asking = {k: each for k, each in enumerate(responses(relays, state, positions, hour)) if each.move}
        if not asking:
            return Settled(positions, state)
        if (positions, opened) in visited or len(movers) == _MOST_ROUNDS:
            cycle = movers[visited.get((positions, opened), len(movers) // 2) :]
            hunting = {(element.kind, element.name): element for moved in cycle for element in moved}
            return Settled(positions, state, tuple(hunting.values()))
        visited[positions, opened] = len(movers)

        waiting = {k: waiting.get(k, _delay(relays[k], response, opened)) for k, response in asking.items()}
        soonest = min(waiting.values())
        movers.append([])
        for k in [k for k, delay in waiting.items() if delay == soonest]:
            element = relays[k].element
            positions = _moved(positions, element, asking[k].move)
            if element.kind == "capacitor" and positions[element] == 0:
                opened |= {element.name}
            movers[-1].append(element)
            del waiting[k]


def _delay(relay: Relay, response: Response, opened: frozenset[str]) -> float:
    """A bank that has opened in this settling waits its dead time as well before it closes again."""
    if isinstance(relay, CapacitorRelay) and response.move > 0 and relay.element.name in opened:
        return response.delay_s + relay.control.dead_time_s
    return response.delay_s
