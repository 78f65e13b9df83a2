"""A MATPOWER distribution case as a balanced three-phase feeder."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.matlab import Workspace, statements
from sdpflow.io.text import read_text
from sdpflow.network.caps import MAX_BUSES
from sdpflow.network.feeder import Feeder


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=1)}


_BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
_BRANCH = _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
_GEN = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
_TYPES = _numbered("PQ PV REF NONE")
_CONSTANTS = {"idx_bus": _TYPES | _BUS, "idx_brch": _BRANCH, "idx_gen": _GEN}
"""What each of MATPOWER's index functions returns, in order, as far as the columns that matter here."""
_NEEDED = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VA", "BASE_KV"),
    "branch": ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "TAP", "SHIFT", "BR_STATUS"),
    "gen": ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"),
}
_DESCRIPTIVE = {"version", "gencost", "areas", "bus_name", "gentype", "genfuel"}
_WYE = ((1, 0), (2, 0), (3, 0))

Row = dict[str, float]


def _apply(statement: str, workspace: Workspace, case: str) -> None:
    target, equals, expression = (part.strip() for part in statement.partition("="))
    field = re.match(rf"{case}\.(\w+)", target)
    if statement == "define_constants" or expression.removesuffix("()") in _CONSTANTS:
        known = _CONSTANTS.get(expression.removesuffix("()"), _TYPES | _BUS | _BRANCH | _GEN)
        names = re.findall(r"\w+|~", target) if equals else known
        workspace.values |= {name: np.array([[float(n)]]) for name, n in zip(names, known.values(), strict=False)}
    elif not equals:
        raise ValueError("only assignments are understood")
    elif field and field[1] not in (*_NEEDED, "baseMVA", *_DESCRIPTIVE):
        raise ValueError(f"sdpflow has no model of {field[0]}")
    elif not field or field[1] not in _DESCRIPTIVE:
        workspace.assign(target, expression)


def _evaluate(path: Path, notes: list[str]) -> dict[str, np.ndarray]:
    """The fields of the case after every statement in the file, unit conversions included."""
    workspace, case = Workspace(), "mpc"
    for line, statement in statements(read_text(path, notes)):
        if header := re.match(r"function\s+(\w+)\s*=", statement):
            case = header[1]
        elif statement in ("end", "return", "endfunction"):
            break
        else:
            try:
                _apply(statement, workspace, case)
            except (ValueError, RecursionError) as error:
                shown = " ".join(statement.split())[:60]
                raise InputError(f'{path}, line {line}: cannot apply "{shown}": {error}') from None
    for field in ("baseMVA", *_NEEDED):
        if f"{case}.{field}" not in workspace.values:
            raise InputError(f"{path}: is not a MATPOWER case of version 2: it sets no {case}.{field}")
    return {field: workspace.values[f"{case}.{field}"] for field in ("baseMVA", *_NEEDED)}


def _rows(path: Path, field: str, table: np.ndarray) -> list[Row]:
    columns = {name: (_BUS | _BRANCH | _GEN)[name] - 1 for name in _NEEDED[field]}
    if not table.size:
        return []
    if table.shape[1] <= max(columns.values()):
        raise InputError(f"{path}: the {field} table needs {max(columns.values()) + 1} columns, not {table.shape[1]}")
    for name, column in columns.items():
        for row in np.flatnonzero(~np.isfinite(table[:, column])) if name != "RATE_A" else ():
            raise InputError(f"{path}: {name} in row {row + 1} of the {field} table is {table[row, column]}")
    return [{name: row[column] for name, column in columns.items()} for row in table.tolist()]


def _name(number: float) -> str:
    return f"{number:.15g}"


def _diagonal(value: float) -> list[list[float]]:
    return (float(f"{value:.14g}") * np.eye(3) + 0.0).tolist()


class _Builder:
    def __init__(self, path: Path, base_mva: float, buses: list[Row]) -> None:
        self.path, self.base_mva = path, base_mva
        self.buses = {bus["BUS_I"]: bus for bus in buses}
        self.parts: dict[str, list[dict[str, Any]]] = {
            kind: [] for kind in ("buses", "sources", "lines", "transformers", "shunts", "loads", "generators")
        }
        self.names: Counter[str] = Counter()

    def _bus(self, number: float, user: str) -> Row:
        if number not in self.buses:
            raise InputError(f"{self.path}: {user} is at bus {_name(number)}, which is not in the bus table")
        return self.buses[number]

    def _unique(self, name: str) -> str:
        self.names[name] += 1
        return name if self.names[name] == 1 else f"{name}_{self.names[name]}"

    def _add_power(self, kind: str, name: str, bus: Row, mw: float, mvar: float) -> None:
        place = {"name": name, "bus": _name(bus["BUS_I"]), "ports": _WYE, "kv": bus["BASE_KV"] / math.sqrt(3)}
        self.parts[kind].append(place | {"kw": float(f"{1e3 * mw:.14g}"), "kvar": float(f"{1e3 * mvar:.14g}")})

    def _add_shunt(self, name: str, bus: Row, mw: float, mvar: float) -> None:
        g_us, b_us = ([1e6 * power / bus["BASE_KV"] ** 2] * 3 for power in (mw, mvar))
        place = {"name": name, "bus": _name(bus["BUS_I"]), "ports": _WYE}
        self.parts["shunts"].append(place | {"b_us": b_us, "g_us": g_us if mw else None})

    def add_bus(self, bus: Row, generators: list[Row]) -> None:
        name, kv_ln = _name(bus["BUS_I"]), bus["BASE_KV"] / math.sqrt(3)
        if bus["BUS_TYPE"] == _TYPES["PV"] and generators:
            raise InputError(f"{self.path}: bus {name} is a PV bus, whose voltage a feeder cannot hold; make it type 1")
        if bus["BUS_TYPE"] not in _TYPES.values():
            raise InputError(f"{self.path}: bus {name} has the unknown type {bus['BUS_TYPE']:g}")
        if kv_ln <= 0:
            raise InputError(f"{self.path}: bus {name} needs a baseKV above 0")
        self.parts["buses"].append({"name": name, "kv_ln": kv_ln})
        if bus["PD"] or bus["QD"]:
            self._add_power("loads", name, bus, bus["PD"], bus["QD"])
        if bus["GS"] or bus["BS"]:
            self._add_shunt(name, bus, bus["GS"], bus["BS"])
        if bus["BUS_TYPE"] == _TYPES["REF"] and generators:
            source = {"name": self._unique("source"), "bus": name, "kv_ln": kv_ln * generators[0]["VG"]}
            self.parts["sources"].append(source | {"angles_deg": [bus["VA"] + shift for shift in (0, -120, 120)]})
        else:
            for generator in generators:
                self._add_power("generators", self._unique(f"generator.{name}"), bus, generator["PG"], generator["QG"])

    def add_branch(self, branch: Row) -> None:
        name = self._unique(f"{_name(branch['F_BUS'])}_{_name(branch['T_BUS'])}")
        ends = [self._bus(branch[end], f"branch {name}") for end in ("F_BUS", "T_BUS")]
        if branch["SHIFT"]:
            raise InputError(f"{self.path}: branch {name} is a phase shifter, which sdpflow has no model of")
        enabled = branch["BR_STATUS"] != 0 and all(end["BUS_TYPE"] != _TYPES["NONE"] for end in ends)
        taps, kv = (branch["TAP"] or 1.0, 1.0), ends[0]["BASE_KV"]
        if taps[0] == 1 and kv == ends[1]["BASE_KV"]:
            ohms = kv**2 / self.base_mva
            line = {"name": name, "buses": [_name(end["BUS_I"]) for end in ends], "enabled": enabled}
            line |= {"r_ohm": _diagonal(branch["BR_R"] * ohms), "x_ohm": _diagonal(branch["BR_X"] * ohms)}
            line["b_us"] = _diagonal(1e6 * branch["BR_B"] / ohms) if branch["BR_B"] else None
            line["amps"] = 1e3 * branch["RATE_A"] / (math.sqrt(3) * kv) if 0 < branch["RATE_A"] < math.inf else None
            self.parts["lines"].append(line)
            return
        windings = []
        for side, end, tap in zip(("from", "to"), ends, taps, strict=True):
            winding = {"bus": _name(end["BUS_I"]), "coils": _WYE, "kv": end["BASE_KV"] / math.sqrt(3)}
            windings.append(winding | {"r_pct": 50 * branch["BR_R"], "tap": tap})
            if branch["BR_B"] and enabled:
                self._add_shunt(f"{name}-{side}", end, 0.0, self.base_mva * branch["BR_B"] / 2 / tap**2)
        transformer = {"name": name, "kva": 1e3 * self.base_mva, "x_pct": [100 * branch["BR_X"]], "enabled": enabled}
        self.parts["transformers"].append(transformer | {"windings": windings})

    def generators_by_bus(self, generators: list[Row]) -> dict[float, list[Row]]:
        running: dict[float, list[Row]] = {number: [] for number in self.buses}
        for generator in generators:
            self._bus(generator["GEN_BUS"], "a generator")
            running[generator["GEN_BUS"]] += [generator] * (generator["GEN_STATUS"] > 0)
        return running


def read_matpower(path: Path) -> Feeder:
    notes = ["read as a balanced three-phase feeder, without the costs and the voltage and generator limits"]
    tables = _evaluate(path, notes)
    if len(tables["bus"]) > MAX_BUSES:
        raise InputError(f"{path}: has {len(tables['bus']):,} buses; the limit is {MAX_BUSES:,}")
    if tables["baseMVA"].size != 1 or not 0 < tables["baseMVA"].item() < math.inf:
        raise InputError(f"{path}: baseMVA should be one number above 0")
    rows = {field: _rows(path, field, tables[field]) for field in _NEEDED}
    builder = _Builder(path, tables["baseMVA"].item(), rows["bus"])
    generators = builder.generators_by_bus(rows["gen"])
    for bus in rows["bus"]:
        builder.add_bus(bus, generators[bus["BUS_I"]])
    for branch in rows["branch"]:
        builder.add_branch(branch)
    if not builder.parts["sources"]:
        raise InputError(f"{path}: has no reference bus (type 3) with a generator in service")
    return Feeder.parse({"name": path.stem, "notes": notes, **builder.parts}, str(path))
