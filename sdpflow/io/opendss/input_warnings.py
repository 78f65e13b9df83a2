"""Input warnings for typing slips that OpenDSS accepts in silence. The script is read as OpenDSS reads it.

`pitfalls.py` has the slips that the engine does not survive, which are refused.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from sdpflow.io.opendss.arithmetic import leaves_numbers_unused, number
from sdpflow.io.opendss.pitfalls import buses_in
from sdpflow.io.opendss.script import Statement
from sdpflow.io.opendss.syntax import Parameter

_MOST_NOTES = 8
"""A script that a program wrote may repeat one slip on every line. So many are quoted, and the rest are counted."""
_LONGEST_QUOTE = 60
_PLAIN_NUMBER = re.compile(r"[-+]?[\d.]+(?:e[-+]?\d+)?", re.IGNORECASE)
_WITH_DECIMAL_COMMAS = re.compile(r"\s*(?:-?\d+(?:,\d+)?,?\s+)+-?\d+(?:,\d+)?\s*")
"""This matches a list such as [12,47 0,48], in which blanks part the numbers."""

_UNIT_PROPERTIES = {"units", "runits", "gmrunits", "radunits"}
_UNITS = ("mi", "kft", "km", "m", "ft", "in", "cm", "mm", "none")
_UNIT_SYNONYMS = ("mile", "miles", "meter", "metre")
_FLAGS = {
    *("enabled", "switch", "useactual", "reversible", "revneutral", "reduce", "kron", "parallel", "sub", "xrconst"),
    *("balanced", "limitcurrent", "varfollowinverter", "wattpriority", "pfpriority", "voltoverride", "lock", "cogen"),
}
_KEYWORDS = {
    **dict.fromkeys(("conn", "conns"), ("wye", "delta", "y", "ln", "ll")),
    "status": ("variable", "fixed", "exempt"),
    "leadlag": ("lag", "lead", "ansi", "euro"),
    "dispmode": ("default", "loadlevel", "price", "external", "follow"),
    "interpolation": ("avg", "edge"),
}
_COUNTS = {"phases", "nphases", "windings", "wdg", "nconds", "cond", "npts", "numsteps", "model", "terminal"}
_SINGLE_NUMBERS = {
    *("kw", "kvar", "kva", "kv", "pf", "basekv", "pu", "length", "r1", "x1", "r0", "x0", "c1", "c0", "normamps"),
    *("tap", "xhl", "xht", "xlt", "%r", "%loadloss", "pmpp", "irradiance", "kwrated", "kwhrated", "vreg", "band"),
    *("mvasc3", "mvasc1", "interval", "minterval", "sinterval", "loadmult"),
}
_IN_THOUSANDS = {"kw", "kvar", "kva", "length", "pmpp", "kwrated", "kwhrated"}
_NUMBER_LISTS = {"kvs", "kvas", "taps", "%rs", "voltagebases", "mult", "pmult", "qmult", "hour", "zipv", "temp", "kvar"}
_MATRICES = {"rmatrix", "xmatrix", "cmatrix"}
_SHAPE_ARRAYS = {"mult", "pmult", "qmult", "hour", "temp", "xarray", "yarray"}
_WINDING_ARRAYS = {"kvs", "kvas", "taps", "%rs", "conns", "buses"}
_ONE_BUS = {"load", "generator", "pvsystem", "storage", "capacitor"}

_Slip = tuple[str, str]
"""A slip is its quotation, and what OpenDSS makes of it."""


def _as_typed(statement: Statement, first: Parameter, second: Parameter) -> str:
    pattern = rf"{re.escape(first.name)}\s*=\s*{re.escape(first.value)}[\s,]+{re.escape(second.value)}(?:,\d[\d.]*)*"
    found = re.search(pattern, statement.text)
    return found[0] if found else f"{first} {second}"


def _split_values(statement: Statement, given: list[Parameter]) -> Iterator[_Slip]:
    """Find a value that a comma or a blank cuts in two, as in kw=2,400 and bus1=mill.1,2."""
    for first, second in pairwise(given):
        if second.name or first.quoted or second.quoted or not _PLAIN_NUMBER.fullmatch(second.value):
            continue
        if not first.name:
            if first.value.lower() in _SINGLE_NUMBERS:
                yield f"{first.value} {second.value}", "an = is missing"
            continue
        reading = f"OpenDSS reads {first}, and gives {second.value} to the next property"
        if not first.value or _PLAIN_NUMBER.fullmatch(first.value):
            # Blanks are also how public feeders give the next property, as in normamps=619 743.
            typed = _as_typed(statement, first, second)
            is_grouped = first.name.lower() in _IN_THOUSANDS and re.search(r"=\s*-?\d{1,3} \d{3}(?!\d)", typed)
            if is_grouped or re.search(r"[\d=],\d", typed):
                yield typed, f"a {'blank' if is_grouped else 'comma'} ends a number, so {reading}"
        elif first.name.lower().startswith("bus") and (second.value in ("1", "2", "3") or "." in first.value):
            yield _as_typed(statement, first, second), f"only points join nodes, so {reading}"
    for item in given:
        if not item.value and item.name.lower() in _SINGLE_NUMBERS:
            yield f"{item.name}=", "it has no value, so OpenDSS reads no more of the line"


def _fault_in_nodes(bus: str) -> str | None:
    """Say what is probably mistyped in a bus's name or nodes, if anything."""
    if re.search("[“”‘’]", bus):
        return "OpenDSS takes curly quotes for part of the name"
    for node in bus.strip("\"' ").split(".")[1:]:
        if node and not node.isdecimal():
            return f'"{node}" is no node, and OpenDSS takes its default; phases a, b and c are nodes 1, 2 and 3'
        if len(node) > 1 and set(node) <= set("123") and len(set(node)) == len(node) == len(bus.partition(".")[2]):
            return f"OpenDSS reads one node, number {node}; write several as .{'.'.join(node)}"
    return "a node is missing, and OpenDSS takes its default" if ".." in bus else None


def _is_keyword(word: str, keywords: tuple[str, ...]) -> bool:
    return any(keyword.startswith(word) for keyword in keywords)


def _fault_in_value(kind: str, item: Parameter) -> str | None:
    """Say what OpenDSS makes of a value that is wrong in itself."""
    name = item.name
    value = item.value.strip().lower()
    if item.quoted and re.search(r"\s\w+\s*=", value):
        return "a bracket or quote is not closed, so the properties after it are lost"
    if name in _UNIT_PROPERTIES and value not in _UNITS + _UNIT_SYNONYMS:
        return f"OpenDSS does not know this unit, and takes another or none; it knows {', '.join(_UNITS)}"
    if name in _FLAGS and not value.startswith(("y", "t", "n", "f")) and value not in ("0", "off"):
        return "OpenDSS reads this as no; write yes or no"
    if name in _KEYWORDS and not all(_is_keyword(word, _KEYWORDS[name]) for word in re.findall(r"\w+", value)):
        return f"OpenDSS does not know this word, and guesses or fails; it knows {', '.join(_KEYWORDS[name])}"
    if name in _SINGLE_NUMBERS and not item.quoted and not _PLAIN_NUMBER.fullmatch(value):
        return "this is not a number; write it with no unit"
    if name in _COUNTS and (number(value) or 0) % 1:
        return "OpenDSS rounds this to a whole number"
    if name == "pf" and abs(number(value) or 0) > 1:
        return "a power factor lies between -1 and 1"
    if item.quoted and name in _SINGLE_NUMBERS and kind != "capacitor" and leaves_numbers_unused(value):
        return "OpenDSS reads this in reverse Polish notation, as in (2 3 *), and keeps only the last number"
    if name in _NUMBER_LISTS and re.search(r"\d,\d", value) and _WITH_DECIMAL_COMMAS.fullmatch(value):
        return "a comma ends a number; if it marks decimals, write a point instead"
    return next(filter(None, map(_fault_in_nodes, buses_in(item))), None)


def _entries(text: str) -> int:
    """Count the entries of a list. A calculation in brackets is one."""
    return len(re.sub(r"\([^)]*\)|\"[^\"]*\"|'[^']*'|\{[^}]*\}", " 0 ", text).replace(",", " ").split())


@dataclass
class _Sizes:
    """What an object's properties have said of its size so far. None means that it comes from another object."""

    phases: int | None = 3
    windings: int | None = 2
    npts: int | None = 0
    buses: dict[str, tuple[Statement, Parameter]] = field(default_factory=dict)

    def fault_in(self, kind: str, item: Parameter) -> str | None:
        """Say if a list or a matrix has not the size that OpenDSS expects at this point."""
        if item.name in _MATRICES and self.phases and "|" in item.value:
            rows = [_entries(row) for row in item.value.strip("| ").split("|")]
            if len(rows) != self.phases or any(count <= row for row, count in enumerate(rows)):
                return f"OpenDSS expects the lower triangle for {self.phases} phases; it fills up with 0, or drops rows"
        if item.name in _SHAPE_ARRAYS and self.npts is not None and (count := _entries(item.value)) != self.npts:
            outcome = "fills up with 0" if count < self.npts else "drops the others"
            return f"it has {count:,} values where npts is {self.npts:,}, and OpenDSS {outcome}"
        is_per_winding = item.name in _WINDING_ARRAYS and kind in ("transformer", "xfmrcode")
        if is_per_winding and self.windings and (count := _entries(item.value)) != self.windings:
            outcome = "keeps the others' earlier values" if count < self.windings else "drops the others"
            return f"it has {count} values for {self.windings} windings, and OpenDSS {outcome}"
        return None


@dataclass
class InputWarnings:
    """A collector of the warnings on one statement after another."""

    found: list[str] = field(default_factory=list)
    _sizes: dict[tuple[str, str], _Sizes] = field(default_factory=dict)

    def _add(self, statement: Statement, quotation: str, outcome: str) -> None:
        shown = quotation if len(quotation) <= _LONGEST_QUOTE else quotation[:_LONGEST_QUOTE] + "…"
        self.found.append(f'{statement.file.name}, line {statement.line}: "{shown}": {outcome}')

    def check_typing(self, statement: Statement, given: list[Parameter]) -> None:
        """Check the parameters as they are typed, before those without a name are given one."""
        for quotation, outcome in _split_values(statement, given):
            self._add(statement, quotation, outcome)

    def check(self, statement: Statement, kind: str, name: str, items: list[Parameter]) -> None:
        """Check the properties of one object, spelt in full."""
        sizes = self._sizes.setdefault((kind, name), _Sizes())
        earlier: dict[str, Parameter] = {}
        once_each = kind in (*_ONE_BUS, "line", "linecode") and all(item.name for item in statement.parameters[1:])
        for item in items:
            is_file = "=" in item.value and item.value.lstrip().lower().startswith(("file", "sng", "dbl"))
            fault = None if is_file else _fault_in_value(kind, item)
            if not fault and not is_file and statement.command != "batchedit":
                fault = sizes.fault_in(kind, item)
            if not fault and once_each and earlier.setdefault(item.name, item) != item:
                fault = f"it overrides {earlier[item.name]} on the same line"
            if fault:
                self._add(statement, _quoted(item), fault)
            self._remember(statement, sizes, item, is_file)

    def _remember(self, statement: Statement, sizes: _Sizes, item: Parameter, is_file: bool) -> None:
        """Keep the counts and buses that a property gives, against which later properties are checked."""
        if item.name in ("phases", "nphases", "windings", "npts"):
            count = number(item.value)
            setattr(sizes, "phases" if item.name == "nphases" else item.name, None if count is None else round(count))
        elif item.name == "linecode":
            sizes.phases = self._sizes.get(("linecode", item.value.lower()), _Sizes(None)).phases
        elif item.name in ("like", "xfmrcode", "geometry", "spacing", "kron", "points") or item.name.endswith("file"):
            sizes.phases = sizes.windings = sizes.npts = None
        elif is_file:
            sizes.npts = None
        elif item.name in ("bus1", "bus2"):
            sizes.buses[item.name] = statement, item

    def finish(self) -> list[str]:
        """Check what only an object's last word settles, its nodes against its phases, and return the notes."""
        for (kind, _), sizes in self._sizes.items():
            for key, (statement, item) in sizes.buses.items():
                nodes = item.value.rstrip(".").count(".")
                applies = kind == "line" or (kind in _ONE_BUS and key == "bus1")
                if applies and 0 < nodes < (sizes.phases or 0):
                    outcome = f"the {kind} has {sizes.phases} phases, and OpenDSS adds nodes for the others; set phases"
                    self._add(statement, _quoted(item), outcome)
                    break
        notes = list(dict.fromkeys(self.found))
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES:] = [f"the script has {len(notes) - _MOST_NOTES:,} more such likely slips"]
        return notes


def _quoted(item: Parameter) -> str:
    return f"{item.name}=[{item.value}]" if item.quoted else f"{item.name}={item.value}"
