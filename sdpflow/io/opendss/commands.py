"""The commands that the engine is given: only those that define the circuit, each rebuilt from its parsed parts."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io.opendss.coordinates import COORDINATE_COMMANDS, Coordinates, coordinates_in
from sdpflow.io.opendss.data_files import array_file
from sdpflow.io.opendss.engine import class_names, command_names, option_names
from sdpflow.io.opendss.objects import Objects
from sdpflow.io.opendss.options import ITERATION_LIMITS, PASSED_OPTIONS, REPLACED_OPTIONS, base_frequency
from sdpflow.io.opendss.properties import PropertyFilter, spelt_out
from sdpflow.io.opendss.script import OBJECT_COMMANDS, Statement, read_statements
from sdpflow.io.opendss.syntax import Parameter, enclosed

MAX_SOLVES = 20

_CONTINUATIONS = ("more", "m", "~")
_NEED_METERS = {"allocateloads", "estimate", "remove", "reconductor"}
_PASSED = {
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses"),
    *("remove", "reconductor", "reset", "next"),
}
_SOLUTION_STEPS = {
    *("_initsnap", "_solvenocontrol", "_solvepflow", "_solvedirect", "_samplecontrols", "_docontrolactions"),
    *("updatestorage", "cleanup", "finishtimestep"),
}
"""The parts of a solve, which a script may run one at a time. They move controls and storage."""
_SOLVES = {"solve": "solve", "solveall": "solve", "allocateloads": "allocateloads", "estimate": "allocateloads"}
_REFUSED = {"makeposseq", "rephase", "reduce"}
_SNAPSHOT_MODE = "set mode=snapshot"
_PARAMETER_NAME = re.compile(r"[\w%-]*")


@dataclass
class Script:
    """What is left of a script for the engine, and what was read from it on the way."""

    frequency_hz: float
    commands: list[tuple[Statement, str]] = field(default_factory=list)
    coordinates: Coordinates = field(default_factory=dict)
    definitions: dict[str, Statement] = field(default_factory=dict)
    """The `New` of each `class.name`."""
    sets_bases: bool = False
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """These are the input warnings: the notes that quote a likely typing mistake."""
    solves_with_bands: bool = False
    """This says whether OpenDSS's own power flow of the script converged, once it has been run."""


def listed(names: list[str]) -> str:
    """A few names for a note."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _first_name(statement: Statement) -> str:
    """The name of the first parameter. `Select` calls its object `element`."""
    name = statement.parameters[0].name.lower()
    return "" if statement.command == "select" else name


class _Translator:
    def __init__(self, script: Script, keep_meters: bool) -> None:
        self.script = script
        self.skipped: Counter[str] = Counter()
        self.filter = PropertyFilter(script.notes, self.skipped)
        self.objects = Objects()
        self.unused_classes = {"monitor"} if keep_meters else {"monitor", "energymeter", "sensor"}
        self.in_snapshot_mode = True
        self.solves = 0
        self.named_the_active_object = True
        """This is false after a line that leaves some other object active than the one that it names."""
        self.stray_continuations: list[str] = []

    def translate(self, statement: Statement) -> None:
        """Turn one statement into commands for the engine, or skip or refuse it."""
        command = statement.command
        if command in OBJECT_COMMANDS:
            if not statement.target or not "object".startswith(_first_name(statement)):
                raise statement.error(f"{command} needs an object, such as Line.name")
            self._on_object(statement, command, statement.target, statement.parameters[1:])
        elif command in _CONTINUATIONS:
            self._continue(statement, statement.parameters)
        elif not command:
            self._assign(statement)
        elif command == "set":
            self._set(statement)
        elif command in _SOLVES:
            self._solve(statement)
        elif command in _PASSED or (command in _SOLUTION_STEPS and self.in_snapshot_mode):
            self._pass(statement)
        elif command in COORDINATE_COMMANDS:
            self.script.coordinates |= coordinates_in(statement, self.script.notes)
        elif command in _REFUSED:
            name = command_names().spelling[command]
            raise statement.error(f"{name} rebuilds the circuit; run it in OpenDSS, and read what Save Circuit writes")
        elif command != "cd":
            self._skip(statement)

    def _emit(self, statement: Statement, start: str, parameters: list[Parameter]) -> None:
        for item in parameters:
            if array_file(item.value) or not _PARAMETER_NAME.fullmatch(item.name):
                raise statement.error(f'cannot use "{item.name}={item.value[:40]}" here; write the values out')
        self.script.commands.append((statement, " ".join([start, *map(str, parameters)])))

    def _emit_properties(self, statement: Statement, command: str, target: str, given: list[Parameter]) -> None:
        kind, _, name = target.partition(".")
        if kind not in self.unused_classes:
            self._emit(statement, f"{command} {enclosed(target)}", self.filter.clean(statement, kind, name, given))
        elif command == "new":
            self.skipped[f"New {class_names().spelling[kind]}"] += 1

    def _on_object(self, statement: Statement, command: str, target: str, given: list[Parameter]) -> None:
        """Translate a command that names an object, such as `New` or `Edit`."""
        kind, name = self.objects.parse(statement, target)
        if not name:
            raise statement.error("there is no named object for this line to apply to")
        self.named_the_active_object = False
        if kind == "circuit":
            self._on_circuit(statement, command, name, given)
        elif command == "new":
            self._new(statement, kind, name, given)
        elif command == "batchedit":  # the name is a regular expression, in which letter case counts: \d is not \D
            self._emit_properties(statement, command, f"{kind}.{name}", given)
            self.objects.select_newest(kind)
        elif name == "*" and command in ("enable", "disable"):
            self._switch(statement, command, f"{kind}.*", given)
        elif selected := self.objects.select(kind, name):
            self.named_the_active_object = True
            if command == "edit":
                self._emit_properties(statement, command, selected, given)
            elif command != "select":
                self._switch(statement, command, selected, given)
        elif statement.command not in ("edit", "enable", "disable"):  # OpenDSS itself would have stopped here
            self.objects.deselect()

    def _on_circuit(self, statement: Statement, command: str, name: str, given: list[Parameter]) -> None:
        """Translate `New Circuit` or `Edit Circuit`."""
        if command == "new":
            properties = self.filter.clean(statement, "vsource", "source", given)
            self._emit(statement, f"new {enclosed('circuit.' + name.lower())}", properties)
            self._emit(statement, ITERATION_LIMITS, [])
            self.script.definitions["vsource.source"] = statement
            self.objects.select("vsource", "source")
            self.named_the_active_object = True
        elif command == "edit":
            self.script.notes.append("Edit Circuit does nothing, as in OpenDSS; edit Vsource.source instead")

    def _new(self, statement: Statement, kind: str, name: str, given: list[Parameter]) -> None:
        target, is_new = self.objects.define(kind, name)
        self.script.definitions.setdefault(target, statement)
        self.named_the_active_object = True
        self._emit_properties(statement, "new" if is_new else "edit", target, given)

    def _switch(self, statement: Statement, command: str, target: str, given: list[Parameter]) -> None:
        """Pass on an `Open`, `Close`, `Enable` or `Disable` command."""
        if target.partition(".")[0] not in self.unused_classes:
            self._emit(statement, f"{command} {enclosed(target)}", given)

    def _continue(self, statement: Statement, given: list[Parameter]) -> None:
        """Translate a line that gives more properties to the active object."""
        target = self.objects.active
        if target is None and not self.objects.kind:
            raise statement.error("there is no named object for this line to apply to")
        if target is None:
            return
        if not self.named_the_active_object:
            self.stray_continuations.append(f"{target} ({statement.file.name}, line {statement.line})")
        self._emit_properties(statement, "edit", target, given)

    def _assign(self, statement: Statement) -> None:
        """Pass on `Class.name.property=value`, where the class, or the class and the name, may be left out."""
        first, *others = statement.parameters
        target, _, name = first.name.rpartition(".")
        given = [first._replace(name=name), *others]
        if target:
            self._on_object(statement, "edit", target, given)
        else:
            self._continue(statement, given)

    def _pass(self, statement: Statement) -> None:
        """Pass a command to the engine as it is, and note what it does to the objects and the bases."""
        self.script.sets_bases |= statement.command == "setkvbase"
        if statement.command == "remove":
            for item in statement.parameters:
                self.objects.expect_equivalent_load(item.value)
            self.objects.kind = ""  # the new load is active, and its name is not known here
        self._emit(statement, statement.command, statement.parameters)

    def _skip(self, statement: Statement) -> None:
        self.skipped[command_names().spelling[statement.command]] += 1
        if statement.command == "?" and statement.parameters:  # asking for a property makes its object active
            kind, _, name = statement.parameters[0].value.lower().rpartition(".")[0].partition(".")
            if name and kind in class_names().spelling:
                self.objects.select(kind, name)

    def _set(self, statement: Statement) -> None:
        self.filter.warnings.check_typing(statement, statement.parameters)
        items = list(spelt_out(statement, statement.parameters, option_names(), "Set"))
        self.filter.warnings.check(statement, "set", "", [item for item in items if item.name != "hour"])
        for item in items:
            self._set_option(statement, item)

    def _set_option(self, statement: Statement, item: Parameter) -> None:
        """Pass on, replace or skip one option of a `Set` command."""
        value = item.value.lower()
        if item.name == "mode":  # setting any mode resets the clock, the controls and the faults
            self.in_snapshot_mode = value.startswith("s")
            self._emit(statement, _SNAPSHOT_MODE, [])
        elif item.name in ("object", "element"):
            self._on_object(statement, "select", value, [])
        elif item.name in ("class", "type"):
            self.objects.kind, _ = self.objects.parse(statement, value + ".")
        elif item.name == "allowduplicates":
            self.objects.allow_duplicates = value[0] in "yt"
        elif item.name == "cktmodel" and value.startswith("p"):
            raise statement.error("a positive-sequence circuit model cannot be read; give all the phases")
        elif item.name in PASSED_OPTIONS:
            self.script.sets_bases |= item.name == "voltagebases"
            self._emit(statement, "set", [item])
        elif item.name not in REPLACED_OPTIONS:
            self.skipped[f"Set {option_names().spelling[item.name]}"] += 1

    def _solve(self, statement: Statement) -> None:
        """Translate a command that solves the circuit, up to the limit on their number."""
        if statement.command == "solve":
            self._set(statement)
        command = _SOLVES[statement.command]
        if command == "solve" and not self.in_snapshot_mode:
            self.skipped["Solve outside snapshot mode"] += 1
        elif self.solves < MAX_SOLVES:
            self.solves += 1
            self._emit(statement, command, [])
        elif command == "solve":
            self.skipped[f"Solve after the first {MAX_SOLVES}"] += 1
        else:
            raise statement.error(f"loads are allocated after more than {MAX_SOLVES} solutions, which is the limit")

    def finish(self, last: Statement) -> None:
        """Go back to snapshot mode, as a user of OpenDSS would have to, and note what was not run as written."""
        if not self.in_snapshot_mode:
            self._emit(last, _SNAPSHOT_MODE, [])
        notes = self.script.notes
        self.script.warnings = notes[:0] = self.filter.warnings.finish()
        if self.skipped:
            counts = (name if count == 1 else f"{name} ({count})" for name, count in self.skipped.items())
            notes.append("skipped, as they do not define the circuit: " + ", ".join(counts))
        if redefined := self.objects.redefined:
            notes.append(f"defined twice, the second time read as an edit: {listed(redefined)}")
        if undefined := list(dict.fromkeys(self.objects.undefined)):
            notes.append(f"named but never defined, so left alone: {listed(undefined)}")
        if strays := self.stray_continuations:
            notes.append(f"as in OpenDSS, a ~ line edits the active object, not what is named above: {listed(strays)}")
        if unread := self.filter.files.unread_shapes:
            cause = next(iter(unread.values()))
            names = listed([name for _, name in unread])
            notes.append(f"load shapes left out, their elements keeping their stated power: {names} ({cause})")


def _extent(statements: list[Statement], circuits: list[int]) -> tuple[int, int]:
    """Find where the statements of the last circuit start and end. Line codes and the like may come before it."""
    last = circuits[-1]
    clears = [i for i, statement in enumerate(statements) if statement.command in ("clear", "clearall")]
    start = max((i + 1 for i in clears if i < last), default=0)
    if len(circuits) > 1 and circuits[-2] >= start:  # no Clear between the two
        start = last
    end = min((i for i in clears if i > last), default=len(statements))
    return start, end


def with_likely_cause(refusal: InputError, slips: list[str]) -> InputError:
    """Add a typing slip to a refusal, since what OpenDSS objects to is often only its consequence."""
    unquoted = [slip for slip in slips if slip not in str(refusal)]
    return type(refusal)(f"{str(refusal).rstrip('.')}. Check {'. Check '.join(unquoted[:2])}") if unquoted else refusal


def read_script(master: Path) -> Script:
    """The commands that build the last circuit in a script."""
    notes: list[str] = []
    statements = read_statements(master, notes)
    circuits = [i for i, statement in enumerate(statements) if statement.starts_circuit]
    if not circuits:
        raise InputError(f"{master}: has no New Circuit command; give the feeder's master file")
    if len(circuits) > 1:
        notes.append(f"the script builds {len(circuits)} circuits in turn; the last one was read")
    start, end = _extent(statements, circuits)
    script = Script(base_frequency(statements[:end], circuits[-1]), notes=notes)
    kept = statements[start:end]
    translator = _Translator(script, keep_meters=any(statement.command in _NEED_METERS for statement in kept))
    for statement in kept:
        try:
            translator.translate(statement)
        except ValueError as error:
            refusal = error if isinstance(error, InputError) else statement.error(str(error))
            raise with_likely_cause(refusal, translator.filter.warnings.found) from None
    translator.finish(kept[-1])
    return script
