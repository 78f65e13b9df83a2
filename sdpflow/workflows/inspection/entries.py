"""The elements of a feeder as `inspect` lists them."""

from collections.abc import Iterable

import numpy as np

from sdpflow.network.feeder import PHASE_NAMES, Feeder, Generator, Line, Load, Shunt, Transformer
from sdpflow.results.inspection import LineEntry, PowerEntry, RegulatorEntry, SourceEntry, TransformerEntry

Port = tuple[int, int]


def phase_letters(nodes: Iterable[int]) -> str:
    return "".join(PHASE_NAMES[node] for node in sorted(set(nodes)) if node in PHASE_NAMES)


def _between_phases(port: Port) -> bool:
    return all(node in PHASE_NAMES for node in port)


def _port_letters(ports: tuple[Port, ...]) -> str:
    if any(map(_between_phases, ports)):
        return " ".join("".join(PHASE_NAMES.get(node, "") for node in port) for port in ports)
    return phase_letters(node for port in ports for node in port)


def series_ohms(line: Line) -> complex:
    """The mean self impedance of the phases, less their mean mutual impedance."""
    phases = [k for k, node in enumerate(line.nodes[0]) if node in PHASE_NAMES] or [0]
    z = [[complex(line.r_ohm[i][j], line.x_ohm[i][j]) for j in phases] for i in phases]
    count = len(phases)
    own = sum(z[i][i] for i in range(count))
    mutual = (sum(map(sum, z)) - own) / max(count - 1, 1)
    return (own - mutual) / count


def line_entry(line: Line) -> LineEntry:
    ohms = series_ohms(line)
    return LineEntry(
        name=line.name,
        buses=line.buses,
        phases=phase_letters(line.nodes[0]),
        r_ohm=ohms.real,
        x_ohm=ohms.imag,
        length_km=line.length_km,
        amps=line.amps,
        switch=line.switch,
        open=line.is_open,
    )


def transformer_entry(transformer: Transformer) -> TransformerEntry:
    windings = transformer.windings
    return TransformerEntry(
        name=transformer.name,
        buses=[winding.bus for winding in windings],
        phases=_port_letters(windings[0].coils),
        connections=["delta" if _between_phases(winding.coils[0]) else "wye" for winding in windings],
        kv=[winding.kv for winding in windings],
        taps=[winding.tap for winding in windings],
        kva=transformer.kva,
        enabled=transformer.enabled,
    )


def regulator_entries(feeder: Feeder) -> list[RegulatorEntry]:
    windings = {transformer.name: transformer.windings for transformer in feeder.transformers}
    entries = []
    for regulator in feeder.regulators:
        winding = windings[regulator.transformer][regulator.winding - 1]
        entries.append(
            RegulatorEntry(
                name=regulator.name,
                transformer=regulator.transformer,
                bus=winding.bus,
                phases=_port_letters(winding.coils),
                tap=round((winding.tap - winding.tap_at(0)) / (winding.tap_step or 1), 6) + 0.0,
                v_ref=regulator.v_ref,
                bandwidth=regulator.bandwidth,
            )
        )
    return entries


def source_entries(feeder: Feeder, bases: dict[str, float]) -> list[SourceEntry]:
    return [
        SourceEntry(name=each.name, bus=each.bus, phases=phase_letters(each.nodes), v_pu=each.kv_ln / bases[each.bus])
        for each in feeder.sources
    ]


def power_entry(element: Load | Generator) -> PowerEntry:
    return PowerEntry(
        name=element.name,
        bus=element.bus,
        phases=_port_letters(element.ports),
        kw=element.kw,
        kvar=element.kvar,
        kva=element.kva if isinstance(element, Generator) else None,
        shape=element.shape,
    )


def shunt_entry(shunt: Shunt, kv_ln: float) -> PowerEntry:
    """Describe a shunt, which injects (−g + jb) |u|² at each port, at the bus's base voltage."""
    squared_kv = np.array([3.0 if _between_phases(port) else 1.0 for port in shunt.ports]) * kv_ln**2
    power = 1e-3 * complex(squared_kv @ shunt.admittances_us)
    kw, kvar = -power.real, power.imag
    return PowerEntry(name=shunt.name, bus=shunt.bus, phases=_port_letters(shunt.ports), kw=kw + 0.0, kvar=kvar)
