"""One script's stay in the engine: its commands are run, its controls settle, and the engine is cleared."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from opendssdirect import DSSException

from sdpflow.errors import InputError
from sdpflow.io.opendss.commands import Script, read_script, with_likely_cause
from sdpflow.io.opendss.engine import Engine, Unsupported, elements, new_engine
from sdpflow.io.opendss.options import ITERATION_LIMITS
from sdpflow.io.opendss.server import PATIENCE_S, EngineFailure, allow, working_on
from sdpflow.study.controls import FROZEN_CONTROLS

_UNSUPPORTED = (
    *("isource", "vccs", "upfc", "indmach012", "autotrans", "vsconverter"),
    *("gicsource", "gicline", "gictransformer"),
)
_CONTROLS = {
    "RegControl": "regulator taps",
    "CapControl": "capacitor steps",
    "InvControl": "inverter outputs",
    "ExpControl": "inverter reactive powers",
    "StorageController": "storage outputs",
    "GenDispatcher": "generator outputs",
    "ESPVLControl": "storage and PV outputs",
    "SwtControl": "switches",
    "Relay": "breakers",
    "Recloser": "reclosers",
    "Fuse": "fuses",
}
"""What each class of control moves."""
_CONTROLS_UNSETTLED = 485
"""The engine's error number."""
_SECONDS_PER_COMMAND = 0.005
"""A solve whose controls never settle rebuilds the circuit 200 times, so a larger circuit is given longer."""


@contextmanager
def settled_circuit(path: Path) -> Iterator[tuple[Engine, Script]]:
    """A fresh engine that holds the script's circuit, solved. The engine's complaints become `InputError`."""
    script = read_script(path)
    allow(PATIENCE_S + _SECONDS_PER_COMMAND * len(script.commands))
    engine = new_engine()
    try:
        _run(engine, script)
        working_on(f"{script.commands[-1][0].place}, in the solve that follows the script")
        _settle(engine, script.notes)
        script.solves_with_bands = bool(engine.Solution.Converged())
        yield engine, script
    except Unsupported as error:
        definition = script.definitions.get(error.element)
        refusal = InputError(f"{definition.place if definition else path}: {error}")
        raise with_likely_cause(refusal, script.warnings) from None
    except (DSSException, InputError) as error:
        refusal = error if isinstance(error, InputError) else _refusal(str(path), error)
        raise with_likely_cause(refusal, script.warnings) from None
    finally:
        engine.Basic.ClearAll()


def _refusal(place: str, error: DSSException) -> InputError:
    complaint = " ".join(str(error.args[-1]).split())
    complaint = re.sub(r"^Error 303 .*Error Description: | Probable Cause: .*", "", complaint)  # keep the cause alone
    kind = EngineFailure if "access violation" in complaint.lower() else InputError
    return kind(f"{place}: OpenDSS says: {complaint[:300]}")


def _run(engine: Engine, script: Script) -> None:
    """Run a script's commands in the engine, and refuse the first that fails."""
    engine.Text.Command(f"set defaultbasefrequency={script.frequency_hz}")
    for statement, command in script.commands:
        working_on(statement.place)
        try:
            engine.Text.Command(command)
        except DSSException as error:
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise _refusal(statement.place, error) from None


def _settle(engine: Engine, notes: list[str]) -> None:
    """Solve one last snapshot, after which taps, capacitors and switches stay where they are."""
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
    counts = {kind: sum(element.enabled for element in elements(engine, kind.lower())) for kind in _CONTROLS}
    if moved := ", ".join(f"{_CONTROLS[kind]} ({count} {kind})" for kind, count in counts.items() if count):
        notes.append(
            f"{FROZEN_CONTROLS} by default. Unless the study sets them or lets them act, these stay where "
            f"OpenDSS settles them, whatever the dispatch or the load: {moved}."
        )
