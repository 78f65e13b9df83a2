"""A `Feeder` as a self-contained OpenDSS script, so that anyone can check a result without sdpflow."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.opendss.branches import port_admittances
from sdpflow.io.opendss.draft import Draft
from sdpflow.io.opendss.transformer_writer import write_transformer
from sdpflow.network.feeder import CONSTANT_POWER, Feeder, Generator, Line, Load, Matrix, Shunt, Source

_LEAST_OHMS = 1e-8
"""OpenDSS inverts every impedance, so none may be zero."""
_NO_BAND = {"vminpu": 0.001, "vmaxpu": 1000}
_MODELS = {(0.0, 0.0): 1, (2.0, 2.0): 2, (0.0, 2.0): 3, (1.0, 1.0): 5}
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))


def _impedance(r_ohm: Matrix | None, x_ohm: Matrix | None, size: int) -> np.ndarray:
    Z = np.zeros((size, size)) + np.array(r_ohm or 0.0) + 1j * np.array(x_ohm or 0.0)
    return Z + 1j * _LEAST_OHMS * np.eye(size) if np.linalg.matrix_rank(Z) < size else Z


def _sequence_impedances(Z: np.ndarray) -> dict[str, complex] | None:
    """For a single phase, or three that differ only by rotation."""
    if len(Z) == 1:
        return {"z1": complex(Z[0, 0]), "z0": complex(Z[0, 0])}
    if len(Z) != 3 or np.abs(Z - np.roll(Z, (1, 1), (0, 1))).max() > 1e-11 * np.abs(Z).max():
        return None
    z0, z1, z2 = map(complex, Z[0] @ _SEQUENCES)
    return {"z1": z1, "z0": z0} | ({"z2": z2} if abs(z2 - z1) > 1e-11 * abs(z1) else {})


def _positive_and_zero(M: np.ndarray) -> tuple[complex, complex] | None:
    """The sequence values of a matrix with one value on its diagonal and one off it."""
    own, mutual = complex(M[0, 0]), complex(M[0, -1]) if len(M) > 1 else 0j
    if np.abs(M - mutual - (own - mutual) * np.eye(len(M))).max() > 1e-11 * abs(own):
        return None
    return own - mutual, own + 2 * mutual


def _write_source(draft: Draft, feeder: Feeder, source: Source, kv_base: float) -> None:
    def new(**properties: Any) -> None:
        first = not any(line.startswith("New Circuit.") for line in draft.lines)
        if first:
            draft.unique("Vsource", "source")
        draft.new("Circuit" if first else "Vsource", feeder.name if first else source.name, **properties)

    size, pu = len(source.nodes), source.kv_ln / kv_base
    Z = _impedance(source.r_ohm, source.x_ohm, size)
    in_order = all(
        abs(math.remainder(a - source.angles_deg[0] + 120 * i, 360)) < 1e-9 for i, a in enumerate(source.angles_deg)
    )
    if in_order and (impedances := _sequence_impedances(Z)):
        place = {"bus1": draft.bus(source.bus, source.nodes), "phases": size, "basekv": kv_base * math.sqrt(size)}
        new(**place, pu=pu, angle=source.angles_deg[0], **impedances)
        return
    has_impedance = source.r_ohm is not None or source.x_ohm is not None
    bus = draft.add_bus(f"{source.name}_ideal") if has_impedance else source.bus
    for node, angle in zip(source.nodes, source.angles_deg, strict=True):
        new(
            bus1=draft.bus(bus, [node]),
            phases=1,
            basekv=kv_base,
            pu=pu,
            angle=angle,
            z1=1j * _LEAST_OHMS,
            z0=1j * _LEAST_OHMS,
        )
    if has_impedance:
        draft.comment("The next element is the source's impedance. OpenDSS counts its loss; sdpflow does not.")
        ends: dict[str, Any] = {"buses": (bus, source.bus), "nodes": (source.nodes,) * 2}
        _write_line(draft, feeder, Line(name=f"{source.name}_z", **ends, r_ohm=Z.real.tolist(), x_ohm=Z.imag.tolist()))


def _write_line(draft: Draft, feeder: Feeder, line: Line) -> None:
    size = len(line.nodes[0])
    Z, b_us = _impedance(line.r_ohm, line.x_ohm, size), np.zeros((size, size)) + np.array(line.b_us or 0.0)
    bus1, bus2 = map(draft.bus, line.buses, line.nodes)
    properties: dict[str, Any] = {"phases": size, "bus1": bus1, "bus2": bus2}
    kind = "Line"
    if all(np.abs(M - M.T).max() <= 1e-11 * np.abs(M).max() for M in (Z, b_us)):
        c_nf = 1e3 * b_us / (2 * math.pi * feeder.frequency_hz)
        # On a switch the engine discards matrices, so one that needs them is written as a plain line.
        if line.switch and (z := _positive_and_zero(Z)) and (c := _positive_and_zero(c_nf)):
            properties |= {"switch": "yes", "r1": z[0].real, "x1": z[0].imag, "r0": z[1].real, "x0": z[1].imag}
            properties |= {"c1": c[0].real, "c0": c[1].real}
        else:
            properties |= {"rmatrix": Z.real, "xmatrix": Z.imag, "cmatrix": c_nf}
        properties |= {"length": 1, "units": "none"}
    elif not b_us.any() and (impedances := _sequence_impedances(Z)):
        kind, properties = "Reactor", properties | impedances
    else:
        raise InputError(f'{feeder.name}: line "{line.name}": OpenDSS has no element for its unsymmetric matrices')
    name = draft.new(kind, line.name, **properties, normamps=line.amps or 0, enabled=None if line.enabled else "no")
    for end, conductor in line.open_at:
        draft.command(f"Open {kind}.{name}", term=end, cond=conductor)
    if line.g_us is not None and not line.is_open:
        _write_conductance(draft, line)


def _write_conductance(draft: Draft, line: Line) -> None:
    """A Line has no property for it, so half of it goes on each end as resistors."""
    draft.comment("The next elements are the line's conductance.")
    half_us = np.array(line.g_us) / 2
    for bus, nodes in zip(line.buses, line.nodes, strict=True):
        for (first, second), g_us in port_admittances(range(1, len(nodes) + 1), half_us).items():
            start, end = ((0, *nodes)[conductor] for conductor in (first, second))
            if g_us and start != end:
                place = {"phases": 1, "bus1": draft.bus(bus, [start]), "bus2": draft.bus(bus, [end])}
                draft.new("Reactor", f"{line.name}_g", **place, z=complex(1e6 / g_us))


def _write_shunt(draft: Draft, feeder: Feeder, shunt: Shunt) -> None:
    for port, g_us, b_us in zip(shunt.ports, shunt.g_us or [0.0] * len(shunt.ports), shunt.b_us, strict=True):
        name = shunt.name.removeprefix("capacitor.").removeprefix("reactor.")
        place = {"phases": 1, "bus1": draft.bus(shunt.bus, port[:1]), "bus2": draft.bus(shunt.bus, port[1:])}
        if b_us > 0 and not g_us:
            draft.new("Capacitor", name, **place, cuf=b_us / (2 * math.pi * feeder.frequency_hz))
        elif b_us or g_us:
            draft.new("Reactor", name, **place, z=1e6 / complex(g_us, b_us))


def _connections(draft: Draft, element: Load | Generator) -> list[dict[str, Any]]:
    """One three-phase connection where OpenDSS has it, and otherwise one for each port."""
    starts, ends = zip(*element.ports, strict=True)
    if len(starts) == 3 and len(set(ends)) == 1:
        return [{"phases": 3, "bus1": draft.bus(element.bus, [*starts, ends[0]]), "kv": element.kv * math.sqrt(3)}]
    if len(starts) == 3 and ends == (*starts[1:], starts[0]):
        return [{"phases": 3, "bus1": draft.bus(element.bus, starts), "conn": "delta", "kv": element.kv}]
    return [
        {"phases": 1, "bus1": draft.bus(element.bus, port), "conn": "delta" if all(port) else None, "kv": element.kv}
        for port in element.ports
    ]


def _load_models(element: Load | Generator, kw: float, kvar: float) -> Iterator[dict[str, Any]]:
    """OpenDSS loads that together follow the element's laws."""
    laws = element.p_law, element.q_law
    if max(map(len, laws)) > 1 and all(exponent in (0, 1, 2) for law in laws for _, exponent in law):
        shares = [sum(share for share, e in law if e == exponent) for law in laws for exponent in (2, 1, 0)]
        yield {"kw": kw, "kvar": kvar, "model": 8, "zipv": [*shares, 0]}
        return
    for term in range(max(map(len, laws))):
        (p_share, p_exponent), (q_share, q_exponent) = (law[term] if term < len(law) else (0.0, 0.0) for law in laws)
        model = _MODELS.get((p_exponent, q_exponent), 4)
        exponents = {"cvrwatts": p_exponent, "cvrvars": q_exponent} if model == 4 else {}
        yield {"kw": kw * p_share, "kvar": kvar * q_share, "model": model, **exponents}


def _write_injection(draft: Draft, element: Load | Generator, shape: str | None) -> None:
    connections = _connections(draft, element)
    name, kw, kvar = (
        element.name.removeprefix("generator."),
        element.kw / len(connections),
        element.kvar / len(connections),
    )
    for connection in connections:
        if isinstance(element, Generator) and element.p_law == element.q_law == CONSTANT_POWER:
            kva = element.kva and element.kva / len(connections)
            draft.new("Generator", name, **connection, kw=kw, kvar=kvar, kva=kva, model=1, **_NO_BAND, daily=shape)
            continue
        sign, status = (-1, None) if isinstance(element, Generator) else (1, "fixed" if element.fixed else None)
        for model in _load_models(element, sign * kw, sign * kvar):
            draft.new("Load", name, **connection, **model, vlowpu=0.0001, **_NO_BAND, status=status, daily=shape)


def _write_buses(draft: Draft, feeder: Feeder) -> None:
    """OpenDSS knows a bus only if an enabled element touches it, and gives each the listed base nearest its voltage."""
    present = {bus for line in feeder.lines if line.enabled for bus in line.buses}
    present |= {winding.bus for item in feeder.transformers if item.enabled for winding in item.windings}
    present |= {source.bus for source in feeder.sources} | {item.bus for item in (*feeder.loads, *feeder.generators)}
    bases = sorted({float(f"{bus.kv_ln * math.sqrt(3):.13g}") for bus in feeder.buses}, reverse=True)
    draft.command("Set", voltagebases=bases[:50])
    draft.command("CalcVoltageBases")
    for bus in feeder.buses:
        if bus.name in present and len(bases) > 1:
            draft.command("SetkVBase", bus=draft.bus(bus.name), kvln=bus.kv_ln)
        if bus.name in present and bus.xy is not None:
            draft.command("SetBusXY", bus=draft.bus(bus.name), x=bus.xy[0], y=bus.xy[1])


def opendss_script(feeder: Feeder) -> str:
    """A script that ends in a solved snapshot. Taps stay where they are, and loads keep their law at any voltage."""
    draft = Draft(bus.name for bus in feeder.buses)
    draft.comment(f"{feeder.name}, written by sdpflow. {feeder.credit}".strip())
    draft.command("Clear")
    draft.command("Set", defaultbasefrequency=feeder.frequency_hz)
    bases = {bus.name: bus.kv_ln for bus in feeder.buses}
    for source in feeder.sources:
        _write_source(draft, feeder, source, bases[source.bus])
    for line in feeder.lines:
        _write_line(draft, feeder, line)
    for transformer in feeder.transformers:
        write_transformer(draft, transformer)
    for shunt in feeder.shunts:
        _write_shunt(draft, feeder, shunt)
    shapes: dict[str | None, str] = {
        shape.name: draft.new(
            "LoadShape", shape.name, npts=len(shape.p), minterval=shape.minutes, mult=shape.p, qmult=shape.q
        )
        for shape in feeder.shapes
    }
    injections: list[Load | Generator] = [*feeder.loads, *feeder.generators]
    for element in injections:
        _write_injection(draft, element, shapes.get(element.shape))
    _write_buses(draft, feeder)
    draft.command("Set", controlmode="off", tolerance=1e-9, maxiterations=500)
    draft.command("Solve")
    return "\n".join(draft.lines) + "\n"
