"""An OpenDSS script as a `Feeder`: run what defines the circuit, let its controls settle, and read the result."""

from pathlib import Path

import numpy as np
from opendssdirect import DSSException

from sdpflow.errors import InputError
from sdpflow.io.opendss.branches import Fields, is_series, read_line, read_shunt, read_sources
from sdpflow.io.opendss.commands import ITERATION_LIMITS, Script, listed, read_script
from sdpflow.io.opendss.engine import Engine, Unsupported, complaint, complex_array, elements, new_engine
from sdpflow.io.opendss.injections import GENERATORS, read_generators, read_loads
from sdpflow.io.opendss.shapes import ShapeLibrary
from sdpflow.io.opendss.transformers import read_regulators, read_transformer
from sdpflow.io.voltage_bases import propagate_bases
from sdpflow.network.feeder import Feeder, Transformer

_PASSIVE = ("capacitor", "reactor", "fault")
_UNSUPPORTED = (
    *("isource", "vccs", "upfc", "indmach012", "autotrans", "vsconverter"),
    *("gicsource", "gicline", "gictransformer"),
)
_CONTROLS = (
    *("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
    *("swtcontrol", "relay", "recloser", "fuse"),
)
_CONTROLS_UNSETTLED = 485
"""The engine's error number."""
_WHOLE_MATRIX = 2


def read_opendss(path: Path) -> Feeder:
    script = read_script(path)
    engine = new_engine()
    try:
        _run(engine, script)
        _settle(engine, script.notes)
        return Feeder.parse(_read_circuit(engine, script, str(path)), str(path))
    except Unsupported as error:
        raise InputError(f"{path}: {error}") from None
    except DSSException as error:
        raise InputError(f"{path}: OpenDSS says: {complaint(error)}") from None
    finally:
        engine.Basic.ClearAll()


def _run(engine: Engine, script: Script) -> None:
    engine.Text.Command(f"set defaultbasefrequency={script.frequency_hz}")
    for statement, command in script.commands:
        try:
            engine.Text.Command(command)
        except DSSException as error:
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise statement.error(f"OpenDSS says: {complaint(error)}") from None


def _settle(engine: Engine, notes: list[str]) -> None:
    """One last snapshot, after which taps, capacitors and switches stay where they are."""
    for element in elements(engine, *_UNSUPPORTED):
        if element.enabled:
            raise Unsupported(element, "sdpflow has no model of this kind of element; disable or replace it")
    engine.Text.Command(ITERATION_LIMITS)
    try:
        engine.Text.Command("solve")
    except DSSException as error:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        notes.append("the controls did not settle in OpenDSS and were frozen where it stopped")
    else:
        if not engine.Solution.Converged():
            notes.append("OpenDSS's own power flow did not converge, so controls may not have settled")
    counts = {kind: sum(element.enabled for element in elements(engine, kind)) for kind in _CONTROLS}
    if controls := ", ".join(f"{count} {kind}" for kind, count in counts.items() if count):
        notes.append(f"controls are frozen where OpenDSS leaves them: {controls}")


def _engine_bases(engine: Engine, notes: list[str]) -> dict[str, float]:
    """The bases that the script has set. The engine's choice for a dead bus is arbitrary, and is left out."""
    bases, far = {}, []
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        kv, base = np.abs(complex_array(engine.Bus.Voltages())).max(initial=0) / 1e3, engine.Bus.kVBase()
        if base > 0 and not kv < 1e-3 * base:
            bases[engine.Bus.Name().lower()] = base
            if engine.Solution.Converged() and not 0.5 < kv / base < 1.9:
                far.append(engine.Bus.Name())
    if far:
        notes.append(f"the script's voltage bases are far from the voltages at buses {listed(far)}")
    return bases


def _read_shunts(engine: Engine, notes: list[str]) -> list[Fields]:
    shunts = {str(e): read_shunt(e) for e in elements(engine, *_PASSIVE) if e.enabled and not is_series(e)}
    off = [name for name, fields in shunts.items() if fields is None]
    for element in elements(engine, *_PASSIVE, "load", "vsource", *GENERATORS):
        if element.kind in _PASSIVE and is_series(element):
            continue
        if not element.enabled or (element.kind not in _PASSIVE and element.has_open_terminal()):
            off.append(str(element))
    if off:
        notes.append(f"left out because they are disabled or switched off: {listed(off)}")
    return list(filter(None, shunts.values()))


def _read_branches(engine: Engine, script: Script, origin: str) -> tuple[list[Fields], list[Transformer]]:
    """The engine has no admittance for what is open or disabled, so this closes every branch, once it is noted."""
    states, opened = {}, []
    for element in elements(engine, "line", "transformer", *_PASSIVE):
        if element.kind == "transformer" or is_series(element):
            enabled, open_at = element.enabled, element.open_conductors()
            if element.kind == "transformer" and element.has_open_terminal():
                if engine.CktElement.NumTerminals() > 2:
                    raise Unsupported(element, "one of its windings is open; open a line next to it instead")
                opened.append(element.name)
            states[str(element)] = enabled, open_at
            for terminal, conductor in open_at:
                engine.CktElement.Close(terminal, conductor)
            if not enabled:
                engine.CktElement.Enabled(True)
    if opened:
        script.notes.append(
            f"transformers with an open terminal are out of service, with no core loss: {listed(opened)}"
        )
    engine.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    lines, transformers = [], []
    for element in elements(engine, "line", "transformer", *_PASSIVE):
        if str(element) in states:
            enabled, open_at = states[str(element)]
            if element.kind == "transformer":
                transformers.append(read_transformer(element, script.frequency_hz, enabled and not open_at, origin))
            elif element.kind == "line" or element.admittance().any():
                lines.append(read_line(element) | {"enabled": enabled, "open_at": open_at})
            else:
                script.notes.append(f"{element} is switched off and was left out")
    return lines, transformers


def _read_circuit(engine: Engine, script: Script, origin: str) -> Fields:
    notes = script.notes
    sources = list(read_sources(engine, script.frequency_hz))
    if not sources:
        raise InputError(f"{origin}: no source is enabled")
    known = {fields["bus"]: kv for fields, kv in sources} | (_engine_bases(engine, notes) if script.sets_bases else {})
    if not script.sets_bases:
        notes.append("the script sets no voltage bases; they follow from the source and the transformers' ratings")
    shapes = ShapeLibrary(engine)
    shunts = _read_shunts(engine, notes)
    loads = list(read_loads(engine, shapes, notes))
    generators = read_generators(engine, shapes, notes)
    lines, transformers = _read_branches(engine, script, origin)

    joined = [line["buses"] for line in lines]
    bases = propagate_bases(known, joined, transformers)
    for fields in (*loads, *generators):  # an island with no transformer has only these ratings to go by
        if fields["bus"] not in bases and fields["kv"] > 0 and fields["ports"]:
            known.setdefault(fields["bus"], fields["kv"] / (3**0.5 if all(fields["ports"][0]) else 1))
    bases = propagate_bases(known | bases, joined, transformers)
    names = dict.fromkeys(name.strip().lower() for name in engine.Circuit.AllBusNames())
    return {
        "name": engine.Circuit.Name(),
        "frequency_hz": script.frequency_hz,
        "buses": [{"name": n, "kv_ln": bases.get(n, sources[0][1]), "xy": script.coordinates.get(n)} for n in names],
        "sources": [fields for fields, _ in sources],
        "lines": lines,
        "transformers": transformers,
        "regulators": list(read_regulators(engine, transformers)),
        "shunts": shunts,
        "loads": loads,
        "generators": generators,
        "shapes": list(shapes.used.values()),
        "notes": list(dict.fromkeys(notes)),
    }
