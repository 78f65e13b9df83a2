"""The circuit that the engine holds, as the fields of a `Feeder`."""

from typing import NamedTuple

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.opendss.branches import Fields, is_series, read_line, read_shunt, read_sources
from sdpflow.io.opendss.commands import Script, listed
from sdpflow.io.opendss.controls import read_banks, read_regulators, unmodelled_notes
from sdpflow.io.opendss.engine import Engine, Unsupported, complex_array, elements
from sdpflow.io.opendss.generators import GENERATORS, read_generators
from sdpflow.io.opendss.injections import read_loads
from sdpflow.io.opendss.line_codes import indefinite_notes
from sdpflow.io.opendss.reference import ReferenceSolution, solve_for_reference
from sdpflow.io.opendss.shapes import ShapeLibrary
from sdpflow.io.opendss.transformers import read_transformer
from sdpflow.io.voltage_bases import propagate_bases
from sdpflow.network.feeder import Transformer

_PASSIVE = ("capacitor", "reactor", "fault")
_WHOLE_MATRIX = 2
_DEAD = 1e-3
"""A bus with less than this share of its base has no voltage."""
_NEAR_BASE = (0.5, 1.9)
"""These per-unit voltages are near their base. They allow for a heavy load, and for a delta grounded at a corner."""


class _BranchState(NamedTuple):
    enabled: bool
    open_at: list[tuple[int, int]]


def _engine_bases(engine: Engine, notes: list[str]) -> dict[str, float]:
    """The bases that the script has set. The engine's choice for a dead bus is arbitrary, and is left out."""
    bases = {}
    far = []
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        kv = np.abs(complex_array(engine.Bus.Voltages())).max(initial=0) / 1e3
        base = engine.Bus.kVBase()
        if base > 0 and not kv < _DEAD * base:
            bases[engine.Bus.Name().lower()] = base
            if engine.Solution.Converged() and not _NEAR_BASE[0] < kv / base < _NEAR_BASE[1]:
                far.append(engine.Bus.Name())
    if far:
        notes.append(f"the script's voltage bases are far from the voltages at buses {listed(far)}")
    return bases


def _read_shunts(engine: Engine, notes: list[str]) -> dict[str, Fields | None]:
    """Return each enabled shunt as it stands, or None if it is switched off."""
    shunts = {str(e): read_shunt(e) for e in elements(engine, *_PASSIVE) if e.enabled and not is_series(e)}
    off = []
    for element in elements(engine, *_PASSIVE, "load", "vsource", *GENERATORS):
        if element.kind in _PASSIVE and is_series(element):
            continue
        if not element.enabled or (element.kind not in _PASSIVE and element.has_open_terminal()):
            off.append(str(element))
    if off:
        notes.append(f"left out because they are disabled or switched off: {listed(off)}")
    return shunts


def _close_branches(engine: Engine, notes: list[str]) -> dict[str, _BranchState]:
    """Close and enable every branch, since the engine has no admittance for the others. Returns how each was."""
    states = {}
    opened = []
    for element in elements(engine, "line", "transformer", *_PASSIVE):
        if element.kind != "transformer" and not is_series(element):
            continue
        state = states[str(element)] = _BranchState(element.enabled, element.open_conductors())
        if element.kind == "transformer" and element.has_open_terminal():
            if engine.CktElement.NumTerminals() > 2:
                raise Unsupported(element, "one of its windings is open; open a line next to it instead")
            opened.append(element.name)
        for terminal, conductor in state.open_at:
            engine.CktElement.Close(terminal, conductor)
        if not state.enabled:
            engine.CktElement.Enabled(True)
    if opened:
        notes.append(f"transformers with an open terminal are out of service, with no core loss: {listed(opened)}")
    engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    return states


def _read_branches(engine: Engine, script: Script, origin: str) -> tuple[list[Fields], list[Transformer]]:
    """The lines, with series reactors and capacitors, and the transformers."""
    states = _close_branches(engine, script.notes)
    lines = []
    transformers = []
    for element in elements(engine, "line", "transformer", *_PASSIVE):
        if (state := states.get(str(element))) is None:
            continue
        if element.kind == "transformer":
            in_service = state.enabled and not state.open_at
            transformers.append(read_transformer(element, script.frequency_hz, in_service, origin))
        elif element.kind == "line" or element.admittance().any():
            lines.append(read_line(element) | state._asdict())
        else:
            script.notes.append(f"{element} is switched off and was left out")
    return lines, transformers


def _all_bases(
    known: dict[str, float], lines: list[Fields], transformers: list[Transformer], injections: list[Fields]
) -> dict[str, float]:
    """Carry the known bases along the branches. An island with none has only its elements' ratings to go by."""
    joined = [line["buses"] for line in lines]
    bases = propagate_bases(known, joined, transformers)
    known = dict(known)
    for fields in injections:
        if fields["bus"] not in bases and fields["kv"] > 0 and fields["ports"]:
            between_phases = all(fields["ports"][0])
            known.setdefault(fields["bus"], fields["kv"] / (3**0.5 if between_phases else 1))
    return propagate_bases(known | bases, joined, transformers)


def read_circuit(engine: Engine, script: Script, origin: str) -> tuple[Fields, ReferenceSolution | None]:
    """The fields of a `Feeder`, and the engine's solution of it. This changes the circuit: it closes every branch."""
    notes = script.notes
    sources = list(read_sources(engine, script.frequency_hz))
    if not sources:
        raise InputError(f"{origin}: no source is enabled")
    known = {fields["bus"]: kv for fields, kv in sources}
    if script.sets_bases:
        known |= _engine_bases(engine, notes)
    else:
        notes.append("the script sets no voltage bases; they follow from the source and the transformers' ratings")
    shapes = ShapeLibrary(engine)
    present_shunts = _read_shunts(engine, notes)
    loads = list(read_loads(engine, shapes, notes))
    generators = read_generators(engine, shapes, notes)
    reference = solve_for_reference(engine, script.solves_with_bands, notes)
    lines, transformers = _read_branches(engine, script, origin)
    notes += indefinite_notes(engine, lines)
    regulators = list(read_regulators(engine, transformers))
    shunts = read_banks(engine, present_shunts, notes)
    notes += unmodelled_notes(regulators, shunts)

    bases = _all_bases(known, lines, transformers, loads + generators)
    names = dict.fromkeys(name.strip().lower() for name in engine.Circuit.AllBusNames())
    feeder = {
        "name": engine.Circuit.Name(),
        "frequency_hz": script.frequency_hz,
        "buses": [{"name": n, "kv_ln": bases.get(n, sources[0][1]), "xy": script.coordinates.get(n)} for n in names],
        "sources": [fields for fields, _ in sources],
        "lines": lines,
        "transformers": transformers,
        "regulators": regulators,
        "shunts": shunts,
        "loads": loads,
        "generators": generators,
        "shapes": list(shapes.used.values()),
        "notes": list(dict.fromkeys(notes)),
    }
    return feeder, reference
