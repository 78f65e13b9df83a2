"""The commands that the engine is given: only those that define the circuit, each rebuilt from its parsed parts."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from sdpflow.errors import InputError, suggestion
from sdpflow.io.opendss.data_files import array_file, read_coordinates
from sdpflow.io.opendss.engine import class_names, command_names, option_names, property_names
from sdpflow.io.opendss.properties import PropertyFilter, number, spelt_out
from sdpflow.io.opendss.script import Statement, locate, read_statements
from sdpflow.io.opendss.syntax import Parameter, enclosed

MAX_SOLVES = 20
ITERATION_LIMITS = "set maxiterations=200 maxcontroliter=200"

_OPTIONS = {
    *("voltagebases", "loadmult", "genmult", "year", "%growth", "allocationfactors", "cfactors", "numallociterations"),
    *("earthmodel", "loadmodel", "tolerance", "algorithm", "%normal", "pricesignal", "longlinecorrection"),
}
_READ_HERE = {"defaultbasefrequency", "basefrequency", "maxiterations", "maxcontroliter"}
_NEED_METERS = {"allocateloads", "estimate", "remove", "reconductor"}
_PASSED = {"calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses", "remove", "reconductor"}
_SOLVES = {"solve": "solve", "solveall": "solve", "allocateloads": "allocateloads", "estimate": "allocateloads"}
_REFUSED = {"makeposseq", "rephase", "reduce"}
_BUILT_IN = {"vsource.source", "loadshape.default", "growthshape.default"}


@dataclass
class Script:
    """What is left of a script for the engine, and what was read from it on the way."""

    frequency_hz: float
    commands: list[tuple[Statement, str]] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    definitions: dict[str, Statement] = field(default_factory=dict)
    """The `New` of each `class.name`."""
    sets_bases: bool = False
    notes: list[str] = field(default_factory=list)


def listed(names: list[str]) -> str:
    """A few names for a note."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


class _Translator:
    def __init__(self, script: Script, keep_meters: bool) -> None:
        self.script = script
        self.skipped: Counter[str] = Counter()
        self.filter = PropertyFilter(script.notes, self.skipped)
        self.unused = {"monitor"} if keep_meters else {"monitor", "energymeter", "sensor"}
        self.defined = set(_BUILT_IN)
        self.redefined: list[str] = []
        self.undefined: list[str] = []
        self.kind, self.name = "", ""  # the active object
        self.snapshot, self.duplicates, self.solves = True, False, 0

    def translate(self, statement: Statement) -> None:
        command, given = statement.command, statement.parameters
        if command in ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable"):
            if not given or not given[0].value:
                raise statement.error(f"{command} needs an object, such as Line.name")
            self._select(statement, given[0].value)
            self._act(statement, command, given[1:])
        elif command in ("more", "m", "~"):
            self._act(statement, "edit", given)
        elif not command:
            target, _, first = given[0].name.rpartition(".")
            if target:
                self._select(statement, target)
            self._act(statement, "edit", [given[0]._replace(name=first), *given[1:]])
        elif command == "set" or command in _SOLVES:
            for item in spelt_out(statement, given, option_names(), "Set") if command in ("set", "solve") else ():
                self._set(statement, item)
            if command != "set":
                self._solve(statement)
        elif command in _PASSED:
            self.script.sets_bases |= command == "setkvbase"
            self._emit(statement, command, given)
        elif command in ("buscoords", "latlongcoords", "setbusxy"):
            self._place(statement)
        elif command in _REFUSED:
            name = command_names().spelling[command]
            raise statement.error(f"{name} rebuilds the circuit; run it in OpenDSS, and read what Save Circuit writes")
        elif command != "cd":
            self.skipped[command_names().spelling[command]] += 1

    def _emit(self, statement: Statement, start: str, parameters: list[Parameter]) -> None:
        for item in parameters:
            if array_file(item.value) or (
                item.name and not item.name.replace("%", "").replace("-", "").replace("_", "").isalnum()
            ):
                raise statement.error(f'cannot use "{item.name}={item.value[:40]}" here; write the values out')
        self.script.commands.append((statement, " ".join([start, *map(str, parameters)])))

    def _select(self, statement: Statement, target: str) -> None:
        kind, dot, name = target.lower().partition(".")
        if not dot:
            kind, name = self.kind, kind
        if kind != "circuit" and kind not in class_names().spelling:
            hint = suggestion(kind, class_names().ordered)
            raise statement.error(f'"{target[:60]}" does not start with an OpenDSS class, as in Line.name{hint}')
        self.kind, self.name = kind, name

    def _act(self, statement: Statement, command: str, given: list[Parameter]) -> None:
        if not self.kind or not self.name:
            raise statement.error("there is no named object for this line to apply to")
        target = f"{self.kind}.{self.name}"
        if self.kind == "circuit":
            self.kind, self.name = "vsource", "source"
            if command == "new":
                self._emit(
                    statement, f"new {enclosed(target)}", self.filter.clean(statement, "vsource", "source", given)
                )
                self._emit(statement, ITERATION_LIMITS, [])
                return
            target = "vsource.source"
        if self.kind in self.unused:
            if statement.command == "new":
                self.skipped[f"New {class_names().spelling[self.kind]}"] += 1
            return
        if command == "new":
            command, target = self._define(target)
            self.script.definitions.setdefault(target, statement)
        elif command != "batchedit" and self.name != "*" and target not in self.defined:
            self.undefined.append(target)
            return
        if command in ("new", "edit", "batchedit"):
            given = self.filter.clean(statement, self.kind, self.name, given)
        if command != "select":
            self._emit(statement, f"{command} {enclosed(target)}", given)

    def _define(self, target: str) -> tuple[str, str]:
        """A second `New` edits the first element, unless the script allows duplicates."""
        if target in self.defined and "enabled" in property_names(self.kind).spelling:
            if not self.duplicates:
                self.redefined.append(target)
                return "edit", target
            self.name += f"#{len(self.defined)}"
            target = f"{self.kind}.{self.name}"
        self.defined.add(target)
        return "new", target

    def _set(self, statement: Statement, item: Parameter) -> None:
        value = item.value.lower()
        if item.name == "mode" and value.startswith("s"):
            self.snapshot = True
        elif item.name == "controlmode":
            self._emit(statement, f"set controlmode={'off' if value.startswith('o') else 'static'}", [])
        elif item.name in ("object", "element"):
            self._select(statement, value)
        elif item.name in ("class", "type"):
            self._select(statement, value + ".")
        elif item.name == "allowduplicates":
            self.duplicates = value[0] in "yt"
        elif item.name == "cktmodel" and value.startswith("p"):
            raise statement.error("a positive-sequence circuit model cannot be read; give all the phases")
        elif item.name in _OPTIONS:
            self.script.sets_bases |= item.name == "voltagebases"
            self._emit(statement, "set", [item])
        elif item.name not in _READ_HERE:
            self.snapshot &= item.name != "mode"
            self.skipped[f"Set {option_names().spelling[item.name]}"] += 1

    def _solve(self, statement: Statement) -> None:
        command = _SOLVES[statement.command]
        if command == "solve" and not self.snapshot:
            self.skipped["Solve outside snapshot mode"] += 1
        elif self.solves < MAX_SOLVES:
            self.solves += 1
            self._emit(statement, command, [])
        elif command == "solve":
            self.skipped[f"Solve after the first {MAX_SOLVES}"] += 1
        else:
            raise statement.error(f"loads are allocated after more than {MAX_SOLVES} solutions, which is the limit")

    def _place(self, statement: Statement) -> None:
        words = [item.value for item in statement.parameters]
        if statement.command == "setbusxy":
            named = {
                item.name[:1].lower() or key: item.value for key, item in zip("bxy", statement.parameters, strict=False)
            }
            x, y = number(named.get("x", "")), number(named.get("y", ""))
            if x is not None and y is not None:
                self.script.coordinates[named.get("b", "").lower()] = (x, y)
            return
        try:
            paths = (locate(name, statement.folder, self.script.notes) for name in (*words[:1], " ".join(words)))
            path = next(filter(None, paths), None)
            if path is None:
                raise InputError(f'cannot find the file "{" ".join(words)}"')
            for bus, (x, y) in read_coordinates(path).items():
                self.script.coordinates[bus] = (y, x) if statement.command == "latlongcoords" else (x, y)
        except InputError as error:
            self.script.notes.append(f"bus coordinates were not read: {error}")

    def summary(self) -> list[str]:
        notes = []
        if self.skipped:
            counts = (name if count == 1 else f"{name} ({count})" for name, count in self.skipped.items())
            notes.append("skipped, as they do not define the circuit: " + ", ".join(counts))
        if self.redefined:
            notes.append(f"defined twice, the second time read as an edit: {listed(self.redefined)}")
        if self.undefined:
            notes.append(f"named but never defined, so left alone: {listed(list(dict.fromkeys(self.undefined)))}")
        if unread := self.filter.unread_shapes:
            cause = next(iter(unread.values()))
            notes.append(
                f"load shapes left out, their elements keeping their stated power: {listed(list(unread))} ({cause})"
            )
        return notes


def _starts_circuit(statement: Statement) -> bool:
    return statement.command == "new" and any(p.value.lower().startswith("circuit.") for p in statement.parameters[:1])


def _frequency(statements: list[Statement], circuit: int) -> float:
    """The last base frequency that the script sets, or else its source's. The engine must be told it first."""
    found = [
        (statement, item)
        for statement in statements
        for item in (statement.parameters if statement.command == "set" else ())
        if option_names().find(item.name) in ("defaultbasefrequency", "basefrequency")
    ]
    for statement in statements[circuit:] if not found else ():
        edits_source = any(item.value.lower() == "vsource.source" for item in statement.parameters[:1])
        if not (_starts_circuit(statement) or edits_source or statement.command in ("~", "m", "more", "set")):
            break
        if statement.command != "set":
            found += [
                (statement, p) for p in statement.parameters if property_names("vsource").find(p.name) == "frequency"
            ]
    if not found:
        return 60.0
    statement, item = found[-1]
    hertz = number(item.value)
    if hertz is None or not 0 < hertz < 1e6:
        raise statement.error(f'"{item.value}" is not a frequency in hertz')
    return hertz


def read_script(master: Path) -> Script:
    """The commands that build the last circuit in a script."""
    notes: list[str] = []
    statements = read_statements(master, notes)
    circuits = [i for i, statement in enumerate(statements) if _starts_circuit(statement)]
    if not circuits:
        raise InputError(f"{master}: has no New Circuit command; give the feeder's master file")
    if len(circuits) > 1:
        notes.append(f"the script builds {len(circuits)} circuits in turn; the last one was read")
    clears = [i for i, statement in enumerate(statements) if statement.command in ("clear", "clearall")]
    start = max((i + 1 for i in clears + circuits if i < circuits[-1]), default=0)
    start = circuits[-1] if start - 1 in circuits else start
    end = min((i for i in clears if i > circuits[-1]), default=len(statements))
    script = Script(_frequency(statements[:end], circuits[-1]), notes=notes)
    before, after = statements[start : circuits[-1]], statements[circuits[-1] : end]
    translator = _Translator(script, any(statement.command in _NEED_METERS for statement in after))
    for statement in (*before, *after):
        try:
            translator.translate(statement)
        except InputError:
            raise
        except ValueError as error:
            raise statement.error(str(error)) from None
    notes += translator.summary()
    return script
