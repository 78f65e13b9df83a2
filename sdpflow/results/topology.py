"""What a result keeps of its feeder, so that it can be drawn without it."""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable

from sdpflow.network.elements import node_name
from sdpflow.network.feeder import PHASE_NAMES, Feeder, Line
from sdpflow.network.grid import Grid
from sdpflow.results.records import LengthUnit, Topology

NEUTRAL = "n"
_LEAST_MEASURED = 0.75
"""The share of lines that need a length for distances to be in km. The rest are usually switches and reactors."""
_PAIRS = {frozenset(pair): pair for pair in ("ab", "bc", "ca")}

Terminal = tuple[str, int]
"""A bus and one of its nodes."""


def _ohms(line: Line) -> float:
    """The mean |z| of its conductors, without their mutual impedance."""
    count = len(line.r_ohm)
    return sum(abs(complex(line.r_ohm[k][k], line.x_ohm[k][k])) for k in range(count)) / count


def _lengths(feeder: Feeder) -> tuple[dict[str, float], LengthUnit]:
    """Return each line's length; or where few are known, its impedance, referred to the voltage that most buses
    have."""
    measured = {line.name: line.length_km for line in feeder.lines if line.length_km is not None}
    conductors = [line for line in feeder.lines if not line.switch]
    known = sum(line.name in measured for line in conductors)
    if any(measured.values()) and known >= _LEAST_MEASURED * len(conductors):
        return measured, "km"
    kv = {bus.name: bus.kv_ln for bus in feeder.buses}
    commonest = Counter(kv.values()).most_common(1)[0][0]
    return {line.name: _ohms(line) * (commonest / kv[line.buses[0]]) ** 2 for line in feeder.lines}, "ohm"


def _wires(feeder: Feeder) -> dict[Terminal, list[Terminal]]:
    """Map each terminal to those that a closed conductor joins it to."""
    wires = defaultdict(list)
    for line in feeder.lines:
        opened = {conductor for _, conductor in line.open_at}
        for conductor, (near, far) in enumerate(zip(*line.nodes, strict=True), start=1):
            if line.enabled and near and far and conductor not in opened:
                wires[line.buses[0], near].append((line.buses[1], far))
                wires[line.buses[1], far].append((line.buses[0], near))
    return wires


def _coils(feeder: Feeder) -> dict[Terminal, list[tuple[list[Terminal], list[Terminal]]]]:
    """Map each terminal of a coil to that coil's terminals, and those of the other coils on the same core."""
    cores = defaultdict(list)
    for transformer in (each for each in feeder.transformers if each.enabled):
        for coils in zip(*(winding.coils for winding in transformer.windings), strict=True):
            ends = [
                [(winding.bus, node) for node in coil if node in PHASE_NAMES]
                for winding, coil in zip(transformer.windings, coils, strict=True)
            ]
            for own in ends:
                others = [terminal for other in ends if other is not own for terminal in other]
                for terminal in own:
                    cores[terminal].append((own, others))
    return cores


def _joint_phase(phases: Iterable[str]) -> str:
    """Name what a coil is fed from: "a" between phase a and the neutral, and "ab" between two phases."""
    letters = frozenset("".join(phases)) - {NEUTRAL}
    return _PAIRS.get(letters) or min(letters, default=NEUTRAL)


def feeding_phases(feeder: Feeder) -> dict[Terminal, str]:
    """The phase that really feeds each terminal, traced from the sources.

    A conductor carries its phase whatever its nodes are numbered. Behind a transformer, a three-phase bus has phases
    a, b and c of its own, and any other bus takes the phase of the coil that feeds it.
    """
    wires = _wires(feeder)
    cores = _coils(feeder)
    three_phase = {bus for bus, _ in cores if all((bus, node) in cores for node in PHASE_NAMES)}
    starts = [(source.bus, node) for source in feeder.sources for node in source.nodes]
    phases = {(bus, node): PHASE_NAMES.get(node, NEUTRAL) for bus, node in starts}
    along_wires = deque(phases)
    at_coils: deque[Terminal] = deque()  # these wait until the wires have reached both ends of a coil
    while along_wires or at_coils:
        if along_wires:
            terminal = along_wires.popleft()
            reached = dict.fromkeys(wires.get(terminal, ()), phases[terminal])
            at_coils.append(terminal)
        else:
            reached = {}
            for own, others in cores.get(at_coils.popleft(), ()):
                fed = _joint_phase(phases[end] for end in own if end in phases)
                reached |= {(bus, node): PHASE_NAMES[node] if bus in three_phase else fed for bus, node in others}
        for other, phase in reached.items():
            if other not in phases:
                phases[other] = phase
                along_wires.append(other)
    return phases


def _fed_from(feeder: Feeder, grid: Grid | None) -> dict[str, dict[str, str]]:
    """Find the nodes whose phase is not their name's. Only the grid knows a neutral that is numbered like a phase."""
    phases = feeding_phases(feeder)
    if grid is not None:
        phases |= {terminal: NEUTRAL for terminal, index in grid.nodes.items() if not grid.is_phase[index]}
    renamed: dict[str, dict[str, str]] = {}
    for (bus, node), phase in phases.items():
        if node in PHASE_NAMES and phase != PHASE_NAMES[node]:
            renamed.setdefault(bus, {})[PHASE_NAMES[node]] = phase
    return renamed


def _spare_nodes(grid: Grid) -> dict[str, list[str]]:
    """List each bus's nodes that are neither a phase nor a neutral."""
    is_spare = ~grid.is_phase & ~grid.is_neutral
    spare = {
        bus: [node_name(number) for number, index in nodes.items() if is_spare[index]]
        for bus, nodes in grid.bus_nodes.items()
    }
    return {bus: nodes for bus, nodes in spare.items() if nodes}


def topology(feeder: Feeder, grid: Grid | None = None) -> Topology:
    """Describe a feeder's buses and branches for the figures. Without the feeder's `grid`, no bus is listed as
    ungrounded, and no node as a neutral or a spare."""
    branches = [(line.name, *line.buses) for line in feeder.lines if not line.is_open]
    for transformer in (each for each in feeder.transformers if each.enabled):
        first, *others = dict.fromkeys(winding.bus for winding in transformer.windings)
        branches += [(f"transformer.{transformer.name}", first, other) for other in others]
    lengths, unit = _lengths(feeder)
    measured = grid.monitored.labels if grid else []
    return Topology(
        source=feeder.sources[0].bus,
        branches=branches,
        open=[(line.name, *line.buses) for line in feeder.lines if line.is_open],
        xy={bus.name: bus.xy for bus in feeder.buses if bus.xy is not None},
        other_sources=[source.bus for source in feeder.sources[1:]],
        lengths={name: float(f"{length:.6g}") for name, length in lengths.items()},
        length_unit=unit,
        fed_from=_fed_from(feeder, grid),
        regulators=list(dict.fromkeys(f"transformer.{regulator.transformer}" for regulator in feeder.regulators)),
        ungrounded=list(dict.fromkeys(bus for bus, phase in measured if len(phase) == 2)),
        spare=_spare_nodes(grid) if grid else {},
    )
