"""Free taps and capacitors, and the local controls that move them, as a certificate states them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdpflow.certificate.names import branch_number, complex_pairs, node_at, node_names
from sdpflow.checker.schema import Json
from sdpflow.formulations.operations import are_shared
from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.network.per_unit import OPEN_SHARE
from sdpflow.network.sparse import GROUND
from sdpflow.powerflow.compensation import free_elements
from sdpflow.powerflow.controls import local_relays
from sdpflow.powerflow.instruments import branches_by_name
from sdpflow.powerflow.relays import CapacitorRelay, RegulatorRelay, Relay
from sdpflow.study.controls import Bank
from sdpflow.study.problem import Problem


def settings(problem: Problem) -> Iterator[Json]:
    for element, shared in zip(free_elements(problem), are_shared(problem).tolist(), strict=True):
        least = OPEN_SHARE if isinstance(element, Bank) else -math.inf
        values = [max(element.value(position), least) for position in element.positions]
        yield {
            "name": f"{element.kind} {element.name}",
            "first": element.positions[0],
            "values": values,
            "shared": shared,
        }


def uncovered_part(relay: Relay) -> str | None:
    """What a relay has that a certificate cannot state. It can state bands on squared magnitudes and on powers."""
    if isinstance(relay, RegulatorRelay):
        return "ldc_z" if relay.control.ldc_z else None
    control = relay.control
    if control.probe is not None and control.probe.reading == "avg" and len(control.probe.ports) > 1:
        return "mean of several phases"
    if control.kind == "time" and control.override:
        return "voltage override of a clock"
    if control.kind in ("current", "kvar", "pf"):
        if relay.amps is None or str(control.element).startswith("source."):
            return "transducer on a source or on a dead branch"
        if control.kind == "current" and max(control.ct_phases) > len(relay.amps.on_V):
            return "transducer on a missing phase"
        if control.kind == "current" and control.ct_reading == "avg" and len(control.ct_phases) > 1:
            return "mean of several phases"
    return None


@dataclass(frozen=True)
class StatedCondition:
    """A band on one reading, as the certificate has it."""

    stated: Json
    scale: float
    """A multiplier of the matching `rest.Condition`, times this, is one of the checker's, which has other units."""


_Cases = list[list[StatedCondition]]
"""A control is at rest if all the conditions of one of these hold."""


def _within(reading: Json, low: np.ndarray | float, high: np.ndarray | float, scale: float) -> StatedCondition:
    """The condition low ≤ reading ≤ high. At least one of the two has an entry for each position."""
    ends = np.stack(np.broadcast_arrays(low, high), axis=1).tolist()
    bands = [[end if math.isfinite(end) else None for end in band] for band in ends]
    return StatedCondition(
        {"reads": "magnitude", "volts": [], "amps": [], "over": None, **reading, "bands": bands}, scale
    )


def _volts(grid: Grid, bus: str, port: tuple[int, int], gain: float) -> Json:
    ends = [node_at(grid, bus, number) for number in port]
    return [node_names(grid, [GROUND if end is None else end for end in ends]), gain]


def _terminal_nodes(grid: Grid, element: str, terminal: int) -> list[str]:
    """The nodes of a line's end, or those of a winding with the starts of its coils first."""
    branch = branches_by_name(grid)[element]
    if branch.kind == "line":
        return node_names(grid, np.reshape(branch.nodes, (2, -1))[terminal - 1])
    windings = next(each for each in grid.feeder.transformers if each.name == branch.name).windings
    ends = np.reshape(branch.nodes[: 2 * len(windings) * len(windings[0].coils)], (len(windings), -1, 2))[terminal - 1]
    return node_names(grid, [*ends[:, 0], *dict.fromkeys(end for end in ends[:, 1] if end not in ends[:, 0])])


def _amps(grid: Grid, element: str, terminal: int, node: str, gain: complex) -> Json:
    branch = branches_by_name(grid)[element]
    return [branch.kind, branch_number(grid, branch), terminal - 1, node, complex_pairs(np.array(gain))]


def _of_regulator(grid: Grid, relay: RegulatorRelay) -> Iterator[_Cases]:
    """A regulator has a case for each phase that could be the watched one, and a second if `v_limit` can take over."""
    control = relay.control
    number = control.watched_winding or control.winding
    watched = relay.element.transformer.windings[number - 1]
    coils = [_volts(grid, watched.bus, coil, 1 / relay.pt_ratio) for coil in watched.coils]
    if (probe := control.remote) is not None:
        readings: list[Json] = [{"volts": [_volts(grid, probe.bus, port, 1 / probe.pt_ratio)]} for port in probe.ports]
        local = coils[:1] * len(readings)
    else:
        element = f"transformer.{control.transformer}"
        phases = [control.phase - 1] if isinstance(control.phase, int) else range(len(coils))
        nodes, gain = _terminal_nodes(grid, element, number), complex(control.ldc_r, control.ldc_x) / control.ct_amps
        readings = [{"volts": [coils[k]], "amps": [_amps(grid, element, number, nodes[k], gain)]} for k in phases]
        local = [coils[k] for k in phases]

    low, high = np.array([relay.band(position) for position in relay.element.positions]).T
    unit = relay.set_point or 1.0
    no_end = np.full(len(low), np.inf)

    def outranks(first: Json, second: Json) -> StatedCondition:
        (pair, gain), (other, _) = first["volts"][0], second["volts"][0]
        return _within({"volts": [[pair, 1.0]], "over": other}, 1.0, no_end, (gain / unit) ** 2)

    cases = []
    for reading, volts in zip(readings, local, strict=True):
        others = [other for other in readings if other is not reading]
        is_watched = [outranks(*((reading, each) if relay.reading == "max" else (each, reading))) for each in others]
        in_band = [*is_watched, _within(reading, low, high, unit**-2)]
        if (limit := control.v_limit) is None:
            cases.append(in_band)
            continue
        ceiling = np.where(np.isfinite(high), limit + relay.step_volts / 2, np.inf)
        cases.append([*in_band, _within({"volts": [volts]}, -no_end, limit, limit**-2)])
        cases.append([*is_watched, _within({"volts": [volts]}, limit, ceiling, limit**-2)])
    yield cases


def _of_magnitudes(readings: list[Json], picks: str, low: np.ndarray, high: np.ndarray) -> Iterator[_Cases]:
    """The highest of some magnitudes lies in a band if all are at most `high`, and at least one is at least `low`.

    For the lowest, the two ends change places.
    """
    unit = max((abs(end) for end in (*low, *high) if math.isfinite(end)), default=1.0) or 1.0
    above = [_within(reading, low, np.inf, unit**-2) for reading in readings]
    below = [_within(reading, -np.inf, high, unit**-2) for reading in readings]
    every, some = (below, above) if picks == "max" else (above, below)
    yield [every]
    yield [[condition] for condition in some]


def _of_power(grid: Grid, relay: CapacitorRelay, may_add: np.ndarray, may_take: np.ndarray) -> Iterator[_Cases]:
    """A kvar control compares Q with its settings. A power-factor control compares Q with tan φ |P|."""
    control, element = relay.control, str(relay.control.element)
    nodes = list(dict.fromkeys(_terminal_nodes(grid, element, control.terminal)))
    unit = max(abs(control.on), abs(control.off), 1.0) if control.kind == "kvar" else max(abs(control.min_kvar[0]), 1.0)

    def at_most(gain: complex, applies: np.ndarray, most: np.ndarray | float) -> StatedCondition:
        """The reactive power of gain × the currents is at most so many kvar, at the positions where that applies."""
        amps = [_amps(grid, element, control.terminal, node, gain) for node in nodes]
        return _within({"reads": "kvar", "amps": amps}, -np.inf, np.where(applies, most, np.inf), 2 / unit)

    if control.kind == "kvar":
        yield [[at_most(1, may_add, control.on), at_most(-1, may_take, -control.off)]]
        return
    too_little = at_most(1, may_add, np.where(may_take, control.min_kvar[1], control.min_kvar[0]))
    for setting, sign, applies in ((control.on, 1, may_add), (control.off, -1, may_take)):
        # sign × (Q cos φ − |P| sin φ) ≤ 0 is two half-planes: their union if sign × sin φ > 0, else their intersection.
        phi = math.copysign(math.acos(min(abs(setting), 1.0)), setting)
        halves = [at_most(sign * complex(math.cos(phi), -side * math.sin(phi)), applies, 0.0) for side in (1, -1)]
        yield ([[half] for half in halves] if sign * phi > 0 else [halves]) + ([[too_little]] if sign > 0 else [])


def _of_capacitor(grid: Grid, relay: CapacitorRelay) -> Iterator[_Cases]:
    """A capacitor's control at rest must neither add a step, where one is left, nor take one out."""
    control, positions = relay.control, np.array(relay.element.positions)
    may_add, may_take = positions < positions[-1], positions > 0
    if (probe := control.probe) is not None:
        volts = [{"volts": [_volts(grid, probe.bus, port, 1 / probe.pt_ratio)]} for port in probe.ports]
        bands = [(may_add, control.on, control.off)] if control.kind == "voltage" else []
        bands += [] if control.override is None else [(~may_take, *control.override)]
        for may_close, low, high in bands:
            ends = np.where(may_close, low, -np.inf), np.where(may_take, high, np.inf)
            yield from _of_magnitudes(volts, probe.reading, *ends)
    if control.kind == "current":
        element = str(control.element)
        nodes = [_terminal_nodes(grid, element, control.terminal)[phase - 1] for phase in control.ct_phases]
        amps = [{"amps": [_amps(grid, element, control.terminal, node, 1 / control.ct_ratio)]} for node in nodes]
        ends = np.where(may_take, control.off, -np.inf), np.where(may_add, control.on, np.inf)
        yield from _of_magnitudes(amps, control.ct_reading, *ends)
    elif control.kind in ("kvar", "pf"):
        yield from _of_power(grid, relay, may_add, may_take)


@cached
def stated_requirements(problem: Problem) -> list[tuple[Relay, _Cases]]:
    """The ways in which the local controls rest. Cases and conditions are in the order of `rest.requirements`."""
    grid = problem.grid
    return [
        (relay, cases)
        for relay in local_relays(problem)
        for cases in (_of_regulator(grid, relay) if isinstance(relay, RegulatorRelay) else _of_capacitor(grid, relay))
    ]


def controls(problem: Problem) -> Iterator[Json]:
    """The `controls` of a certificate's problem."""
    for relay, cases in stated_requirements(problem):
        setting = free_elements(problem).index(relay.element)
        stated = [[condition.stated for condition in case] for case in cases]
        yield {"name": relay.control.name, "setting": setting, "cases": stated}
