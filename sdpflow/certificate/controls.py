"""Free taps and capacitors, and the local controls that move them, as a certificate states them."""

import math
from collections.abc import Iterator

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
    """What a relay has that a certificate cannot state. It can state a band on one magnitude, or on reactive power."""
    if relay.voltage is not None and len(relay.voltage.on_V) > 1:
        return "reading of several phases"
    if isinstance(relay, RegulatorRelay):
        return "ldc_z" if relay.control.ldc_z else None if relay.control.v_limit is None else "v_limit"
    control = relay.control
    if control.kind == "pf" or (control.kind == "time" and control.override):
        return "power-factor setting" if control.kind == "pf" else "voltage override of a clock"
    if control.kind in ("current", "kvar") and (relay.amps is None or str(control.element).startswith("source.")):
        return "transducer on a source or on a dead branch"
    if (
        control.kind == "current"
        and relay.amps
        and control.ct_phases not in [(k + 1,) for k in range(len(relay.amps.on_V))]
    ):
        return "reading of several phases"
    return None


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


def _of_regulator(grid: Grid, relay: RegulatorRelay) -> Iterator[Json]:
    control = relay.control
    number = control.watched_winding or control.winding
    watched = relay.element.transformer.windings[number - 1]
    bands = [relay.band(position) for position in relay.element.positions]
    if (probe := control.remote) is not None:
        yield {"volts": [_volts(grid, probe.bus, probe.ports[0], 1 / probe.pt_ratio)], "bands": bands}
        return
    phase = control.phase - 1 if isinstance(control.phase, int) else 0
    element = f"transformer.{control.transformer}"
    node = _terminal_nodes(grid, element, number)[phase]
    yield {
        "volts": [_volts(grid, watched.bus, watched.coils[phase], 1 / relay.pt_ratio)],
        "amps": [_amps(grid, element, number, node, complex(control.ldc_r, control.ldc_x) / control.ct_amps)],
        "bands": bands,
    }


def _of_capacitor(grid: Grid, relay: CapacitorRelay) -> Iterator[Json]:
    """It must neither add a step, where one is left, nor take one out."""
    control, positions = relay.control, relay.element.positions

    def bands(low: float, high: float, *, low_adds: bool) -> list[tuple[float, float]]:
        no_low, no_high = (positions[-1], 0) if low_adds else (0, positions[-1])
        return [(-math.inf if k == no_low else low, math.inf if k == no_high else high) for k in positions]

    if (probe := control.probe) is not None:
        volts = [_volts(grid, probe.bus, probe.ports[0], 1 / probe.pt_ratio)]
        if control.kind == "voltage":
            yield {"volts": volts, "bands": bands(control.on, control.off, low_adds=True)}
        if control.override is not None:
            low, high = control.override
            yield {"volts": volts, "bands": [(-math.inf, high) if k else (low, math.inf) for k in positions]}
    if control.kind in ("current", "kvar") and control.element is not None:
        nodes = _terminal_nodes(grid, control.element, control.terminal)
        gain = 1.0 if control.kind == "kvar" else 1 / control.ct_ratio
        nodes = list(dict.fromkeys(nodes)) if control.kind == "kvar" else [nodes[control.ct_phases[0] - 1]]
        yield {
            "reads": "kvar" if control.kind == "kvar" else "magnitude",
            "amps": [_amps(grid, control.element, control.terminal, node, gain) for node in nodes],
            "bands": bands(control.off, control.on, low_adds=False),
        }


@cached
def controls(problem: Problem) -> list[Json]:
    """The bands in which the local controls rest, in the order of `rest.requirements`."""
    found = []
    for relay in local_relays(problem):
        grid = problem.grid
        for own in _of_regulator(grid, relay) if isinstance(relay, RegulatorRelay) else _of_capacitor(grid, relay):
            setting = free_elements(problem).index(relay.element)
            bands = [[float(end) if math.isfinite(end) else None for end in band] for band in own["bands"]]
            plain = {"name": relay.control.name, "setting": setting, "reads": "magnitude", "volts": [], "amps": []}
            found.append(plain | own | {"bands": bands})
    return found
