"""The tables of a MATPOWER case after every statement in its file, unit conversions included."""

import re
from pathlib import Path

import numpy as np

from sdpflow.errors import InputError, listing
from sdpflow.io.matpower.arrays import scalar
from sdpflow.io.matpower.columns import CONSTANTS, INDEX_FUNCTIONS
from sdpflow.io.matpower.syntax import split_assignment, statements
from sdpflow.io.matpower.workspace import Workspace
from sdpflow.io.text import read_text

_TABLES = ("baseMVA", "bus", "branch", "gen")
_DESCRIPTIVE = ("version", "gencost", "areas", "bus_name", "gentype", "genfuel")
"""The format's own fields that have no bearing on a power flow."""
_UNMODELLED = ("dcline", "bus3p", "buslink", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p")
"""Fields that add elements to the network."""

_HEADER = re.compile(r"function\b\s*(?:\[?([\w\s,]*)\]?\s*=)?")
_PRINTING = re.compile(r"(disp|fprintf)\s*\(.*\)|clc|format\s+\w+", re.DOTALL)
_CONTROL = re.compile(r"(if|for|while|switch|try)\b")
_NAME = re.compile(r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*")


class _CaseFile:
    def __init__(self) -> None:
        self.workspace = Workspace()
        self.prefix = "mpc."
        """The tables' names start with this. Version 1 of the format has none: it returns the tables one by one."""
        self.extra_fields: dict[str, None] = {}

    def read_header(self, outputs: str) -> None:
        names = re.findall(r"\w+", outputs)
        if names:
            self.prefix = "" if len(names) >= len(_TABLES) else f"{names[0]}."

    def apply(self, statement: str) -> None:
        """Follow one statement of the case file."""
        sides = split_assignment(statement)
        if statement.removesuffix("()") == "define_constants":
            self.workspace.values |= {name: scalar(number) for name, number in CONSTANTS.items()}
        elif _PRINTING.fullmatch(statement):
            return
        elif sides is None or _CONTROL.match(statement):
            raise ValueError("only assignments are understood")
        elif columns := INDEX_FUNCTIONS.get(sides[1].removesuffix("()")):
            names = re.findall(r"\w+|~", sides[0])
            self.workspace.values |= dict(zip(names, map(scalar, columns.values()), strict=False))
        elif sides[0].startswith("["):
            self._assign_several(re.findall(r"[\w.]+|~", sides[0]), sides[1])
        else:
            self._assign(*sides)

    def _assign_several(self, names: list[str], expression: str) -> None:
        """Follow an assignment to a list of names, as in `[rows, columns] = size(table)`."""
        if len(names) == 1:
            return self._assign(names[0], expression)
        if len(names) != 2 or not re.fullmatch(r"size\s*\([\w.\s]+\)", expression):
            raise ValueError("only size and MATPOWER's index functions can give several values")
        for name, length in zip(names, self.workspace.evaluate(expression).ravel(), strict=True):
            self.workspace.values[name] = scalar(length)

    def _assign(self, target: str, expression: str) -> None:
        """Follow one assignment. What the network does not depend on may be anything: text, a cell array, a call."""
        found = _NAME.match(target)
        if found is None:
            raise ValueError(f'cannot assign to "{target}"')
        name = found[0]
        if f"{name}." == self.prefix:
            return self._start_case(target, expression)
        field = name.removeprefix(self.prefix).partition(".")[0] if name.startswith(self.prefix) else None
        if field in _TABLES:
            return self.workspace.assign(target, expression)
        if field in _UNMODELLED and not re.fullmatch(r"\[\s*\]", expression):
            raise ValueError(f"sdpflow has no model of {name}")
        if self.prefix and field is not None and field not in _DESCRIPTIVE:
            self.extra_fields[field] = None
        try:
            self.workspace.assign(target, expression)
        except ValueError as error:
            self.workspace.give_up(name, str(error))

    def _start_case(self, target: str, expression: str) -> None:
        """Follow an assignment to the whole case. Only `mpc = struct()` and `mpc = []` can be followed. Anything else
        calls code that is not in the file."""
        if f"{target}." != self.prefix or not re.fullmatch(r"struct(\s*\(\s*\))?|\[\s*\]", expression):
            self.workspace.evaluate(expression)  # its message names the function
            raise ValueError("the case must be set field by field")
        self.workspace.give_up(target, "it has no fields")


def read_tables(path: Path, notes: list[str]) -> dict[str, np.ndarray]:
    """Read a case file's tables `baseMVA`, `bus`, `branch` and `gen`."""
    case = _CaseFile()
    for count, (line, statement) in enumerate(statements(read_text(path, notes))):
        header = _HEADER.match(statement)
        if header and count == 0:
            case.read_header(header[1] or "")
        elif header or statement in ("end", "return", "endfunction"):
            break
        else:
            try:
                case.apply(statement)
            except (ValueError, RecursionError) as error:
                shown = " ".join(statement.split())[:60]
                has_comma = statement.isdecimal() or re.search(r"\d[ \t]+-?\d+,\d", statement)
                hint = "; a comma ends a number, so write decimals with a point" if has_comma else ""
                raise InputError(f'{path}, line {line}: cannot apply "{shown}": {error}{hint}') from None
    for table in _TABLES:
        if case.prefix + table not in case.workspace.values:
            raise InputError(f"{path}: is not a MATPOWER case: it sets no {case.prefix}{table}")
    if case.extra_fields:
        notes.append(f"these fields of the case are not read: {listing(list(case.extra_fields))}")
    return {table: case.workspace.values[case.prefix + table].astype(float) for table in _TABLES}
