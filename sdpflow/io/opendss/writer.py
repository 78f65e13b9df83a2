"""A `Feeder` as a self-contained OpenDSS script, so that anyone can check a result without sdpflow."""

import math
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.opendss.branches import port_admittances
from sdpflow.io.opendss.draft import Draft
from sdpflow.io.opendss.injection_writer import write_injections
from sdpflow.io.opendss.transformer_writer import write_transformer
from sdpflow.network.feeder import Feeder, Line, Matrix, Shunt, Source
from sdpflow.network.primitives import complex_matrix

_LEAST_OHMS = 1e-8
"""OpenDSS inverts every impedance, so none may be zero."""
_SAME = 1e-11
"""Entries of a matrix that differ by less than this share of its largest differ only by rounding."""
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))


def _impedance(r_ohm: Matrix | None, x_ohm: Matrix | None, size: int) -> np.ndarray:
    Z = complex_matrix(r_ohm, x_ohm, size)
    return Z + 1j * _LEAST_OHMS * np.eye(size) if np.linalg.matrix_rank(Z) < size else Z


def _sequence_impedances(Z: np.ndarray) -> dict[str, complex] | None:
    """Return the sequence impedances of one phase, or of three that differ only by rotation; otherwise None."""
    if len(Z) == 1:
        return {"z1": complex(Z[0, 0]), "z0": complex(Z[0, 0])}
    if len(Z) != 3 or np.abs(Z - np.roll(Z, (1, 1), (0, 1))).max() > _SAME * np.abs(Z).max():
        return None
    z0, z1, z2 = map(complex, Z[0] @ _SEQUENCES)
    return {"z1": z1, "z0": z0} | ({"z2": z2} if abs(z2 - z1) > _SAME * abs(z1) else {})


def _positive_and_zero(M: np.ndarray) -> tuple[complex, complex] | None:
    """The sequence values of a matrix with one value on its diagonal and one off it."""
    own = complex(M[0, 0])
    mutual = complex(M[0, -1]) if len(M) > 1 else 0j
    if np.abs(M - mutual - (own - mutual) * np.eye(len(M))).max() > _SAME * abs(own):
        return None
    return own - mutual, own + 2 * mutual


def _new_source(draft: Draft, feeder: Feeder, source: Source, pu: float, **properties: Any) -> None:
    """The first source starts the circuit. In OpenDSS a source's shape holds its voltage in per unit."""
    if any(line.startswith("New Circuit.") for line in draft.lines):
        name = draft.new("Vsource", source.name, **properties, pu=pu)
    else:
        name = draft.unique("Vsource", "source")
        draft.new("Circuit", feeder.name, **properties, pu=pu)
    for shape in feeder.shapes:
        if shape.name == source.shape:
            curve = {"npts": len(shape.p), "minterval": shape.minutes, "mult": [pu * value for value in shape.p]}
            draft.command(f"Edit Vsource.{name}", daily=draft.new("LoadShape", f"{name}_pu", **curve))


def _write_source(draft: Draft, feeder: Feeder, source: Source, kv_base: float) -> None:
    """Write a balanced source as one Vsource, and any other as an ideal one for each phase behind a line."""
    size = len(source.nodes)
    pu = source.kv_ln / kv_base
    Z = _impedance(source.r_ohm, source.x_ohm, size)
    first_angle = source.angles_deg[0]
    in_order = all(abs(math.remainder(a - first_angle + 120 * i, 360)) < 1e-9 for i, a in enumerate(source.angles_deg))
    if in_order and (impedances := _sequence_impedances(Z)):
        place = {"bus1": draft.bus(source.bus, source.nodes), "phases": size, "basekv": kv_base * math.sqrt(size)}
        _new_source(draft, feeder, source, pu, **place, angle=first_angle, **impedances)
        return
    has_impedance = source.r_ohm is not None or source.x_ohm is not None
    bus = draft.add_bus(f"{source.name}_ideal") if has_impedance else source.bus
    ideal = {"phases": 1, "basekv": kv_base, "z1": 1j * _LEAST_OHMS, "z0": 1j * _LEAST_OHMS}
    for node, angle in zip(source.nodes, source.angles_deg, strict=True):
        _new_source(draft, feeder, source, pu, bus1=draft.bus(bus, [node]), **ideal, angle=angle)
    if has_impedance:
        draft.comment("The next element is the source's impedance. OpenDSS counts its loss; sdpflow does not.")
        ends: dict[str, Any] = {"buses": (bus, source.bus), "nodes": (source.nodes,) * 2}
        _write_line(draft, feeder, Line(name=f"{source.name}_z", **ends, r_ohm=Z.real.tolist(), x_ohm=Z.imag.tolist()))


def _as_switch(Z: np.ndarray, c_nf: np.ndarray) -> dict[str, Any] | None:
    """Return the properties of a line as a switch, or None if it needs matrices, which the engine discards on one."""
    z = _positive_and_zero(Z)
    c = _positive_and_zero(c_nf)
    if z is None or c is None:
        return None
    impedances = {"r1": z[0].real, "x1": z[0].imag, "r0": z[1].real, "x0": z[1].imag}
    return {"switch": "yes", **impedances, "c1": c[0].real, "c0": c[1].real}


def _line_values(feeder: Feeder, line: Line) -> tuple[str, dict[str, Any]]:
    """The class of element that can hold a line's matrices, and the properties that do."""
    size = len(line.nodes[0])
    Z = _impedance(line.r_ohm, line.x_ohm, size)
    b_us = np.zeros((size, size)) + np.array(line.b_us or 0.0)
    if all(np.abs(M - M.T).max() <= _SAME * np.abs(M).max() for M in (Z, b_us)):
        c_nf = 1e3 * b_us / (2 * math.pi * feeder.frequency_hz)
        values = (line.switch and _as_switch(Z, c_nf)) or {"rmatrix": Z.real, "xmatrix": Z.imag, "cmatrix": c_nf}
        return "Line", values | {"length": 1, "units": "none"}
    if not b_us.any() and (impedances := _sequence_impedances(Z)):
        return "Reactor", impedances
    raise InputError(f'{feeder.name}: line "{line.name}": OpenDSS has no element for its unsymmetric matrices')


def _write_line(draft: Draft, feeder: Feeder, line: Line) -> None:
    kind, values = _line_values(feeder, line)
    bus1, bus2 = map(draft.bus, line.buses, line.nodes)
    properties = {"phases": len(line.nodes[0]), "bus1": bus1, "bus2": bus2, **values}
    name = draft.new(kind, line.name, **properties, normamps=line.amps or 0, enabled=None if line.enabled else "no")
    for end, conductor in line.open_at:
        draft.command(f"Open {kind}.{name}", term=end, cond=conductor)
    if line.g_us is not None and not line.is_open:
        _write_conductance(draft, line)


def _write_conductance(draft: Draft, line: Line) -> None:
    """Write half of a line's conductance on each end as resistors, since a Line has no property for it."""
    draft.comment("The next elements are the line's conductance.")
    half_us = np.array(line.g_us) / 2
    for bus, nodes in zip(line.buses, line.nodes, strict=True):
        for (first, second), g_us in port_admittances(range(1, len(nodes) + 1), half_us).items():
            start, end = ((0, *nodes)[conductor] for conductor in (first, second))
            if g_us and start != end:
                place = {"phases": 1, "bus1": draft.bus(bus, [start]), "bus2": draft.bus(bus, [end])}
                draft.new("Reactor", f"{line.name}_g", **place, z=complex(1e6 / g_us))


def _write_shunt(draft: Draft, feeder: Feeder, shunt: Shunt) -> None:
    for port, y_us in zip(shunt.ports, shunt.admittances_us, strict=True):
        g_us, b_us = y_us.real, y_us.imag
        name = shunt.name.removeprefix("capacitor.").removeprefix("reactor.")
        place = {"phases": 1, "bus1": draft.bus(shunt.bus, port[:1]), "bus2": draft.bus(shunt.bus, port[1:])}
        if b_us > 0 and not g_us:
            draft.new("Capacitor", name, **place, cuf=b_us / (2 * math.pi * feeder.frequency_hz))
        elif b_us or g_us:
            draft.new("Reactor", name, **place, z=1e6 / complex(g_us, b_us))


def _write_buses(draft: Draft, feeder: Feeder) -> None:
    """Write the voltage bases and the coordinates. OpenDSS knows a bus only if an enabled element touches it, and gives
    each the listed base nearest its voltage."""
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
    write_injections(draft, feeder)
    _write_buses(draft, feeder)
    draft.command("Set", controlmode="off", tolerance=1e-9, maxiterations=500)
    draft.command("Solve")
    return "\n".join(draft.lines) + "\n"
