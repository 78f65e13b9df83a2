"""A MATPOWER distribution case as a balanced three-phase feeder."""

import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from sdpflow.conic.memory import check_feeder_fits
from sdpflow.errors import InputError, listing
from sdpflow.io.matpower.case_file import read_tables
from sdpflow.io.matpower.columns import BUS_TYPES, CONSTANTS
from sdpflow.network.caps import MAX_BUSES
from sdpflow.network.feeder import Feeder

_NEEDED = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VA", "BASE_KV"),
    "branch": ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "TAP", "SHIFT", "BR_STATUS"),
    "gen": ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"),
}
_WYE = ((1, 0), (2, 0), (3, 0))
_USUAL_KV = 12.47
"""This base voltage is assumed for a case that is in per unit alone. It decides the amperes in results, and nothing
else."""

Row = dict[str, float]


def _rows(path: Path, field: str, table: np.ndarray) -> list[Row]:
    """Turn a table into rows that hold the columns needed, by MATPOWER's names."""
    if not table.size:
        return []
    columns = {name: CONSTANTS[name] - 1 for name in _NEEDED[field]}
    if table.shape[1] <= max(columns.values()):
        raise InputError(f"{path}: the {field} table needs {max(columns.values()) + 1} columns, not {table.shape[1]}")
    for name, column in columns.items():
        faulty = np.flatnonzero(~np.isfinite(table[:, column]))
        if len(faulty) and name != "RATE_A":  # an infinite rating is no limit
            row = faulty[0]
            raise InputError(f"{path}: {name} in row {row + 1} of the {field} table is {table[row, column]}")
    return [{name: row[column] for name, column in columns.items()} for row in table.tolist()]


def _name(number: float) -> str:
    return f"{number:.15g}"


def _rounded(value: float) -> float:
    """Round away the noise that a change of units leaves."""
    return float(f"{value:.14g}")


def _diagonal(value: float) -> list[list[float]]:
    return (_rounded(value) * np.eye(3) + 0.0).tolist()


def _is_isolated(bus: Row) -> bool:
    return bus["BUS_TYPE"] == BUS_TYPES["NONE"]


def _fill_bases(buses: list[Row], notes: list[str]) -> None:
    """Give a base voltage to each bus whose baseKV is 0, which MATPOWER allows since it works in per unit."""
    missing = [bus for bus in buses if bus["BASE_KV"] == 0]
    if not missing:
        return
    given = Counter(bus["BASE_KV"] for bus in buses if bus["BASE_KV"] > 0)
    kv = given.most_common(1)[0][0] if given else _USUAL_KV
    for bus in missing:
        bus["BASE_KV"] = kv
    names = listing([_name(bus["BUS_I"]) for bus in missing])
    notes.append(f"baseKV is 0 at bus {names}, so {kv:g} kV is assumed; only kV and amperes depend on it")


def _ensure_reference(buses: list[Row], running: dict[float, list[Row]], notes: list[str]) -> None:
    """Make the first PV bus the reference if no reference bus has a generator in service, as MATPOWER does."""
    supplied = [bus for bus in buses if running[bus["BUS_I"]]]
    held = [bus for bus in supplied if bus["BUS_TYPE"] == BUS_TYPES["PV"]]
    if held and not any(bus["BUS_TYPE"] == BUS_TYPES["REF"] for bus in supplied):
        held[0]["BUS_TYPE"] = BUS_TYPES["REF"]
        notes.append(f"no reference bus has a generator in service, so PV bus {_name(held[0]['BUS_I'])} is the source")


class _Builder:
    def __init__(self, path: Path, base_mva: float, buses: list[Row], notes: list[str]) -> None:
        self.path = path
        self.base_mva = base_mva
        self.buses = {bus["BUS_I"]: bus for bus in buses}
        self.notes = notes
        self.parts: dict[str, list[dict[str, Any]]] = defaultdict(list)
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
        self.parts[kind].append(place | {"kw": _rounded(1e3 * mw), "kvar": _rounded(1e3 * mvar)})

    def _add_shunt(self, name: str, bus: Row, mw: float, mvar: float) -> None:
        """Add a shunt that consumes `mw` and injects `mvar` at 1 pu."""
        g_us = [1e6 * mw / bus["BASE_KV"] ** 2] * 3
        b_us = [1e6 * mvar / bus["BASE_KV"] ** 2] * 3
        place = {"name": name, "bus": _name(bus["BUS_I"]), "ports": _WYE}
        self.parts["shunts"].append(place | {"b_us": b_us, "g_us": g_us if mw else None})

    def _add_source(self, bus: Row, generators: list[Row]) -> None:
        """Add the source at a reference bus. MATPOWER writes each generator's VG to its bus in turn, so the last one
        holds."""
        name = _name(bus["BUS_I"])
        v_pu = generators[-1]["VG"]
        if any(generator["VG"] != v_pu for generator in generators):
            self.notes.append(f"the generators at bus {name} differ in VG; as in MATPOWER the last, {v_pu:g}, holds")
        source = {"name": self._unique("source"), "bus": name, "kv_ln": bus["BASE_KV"] / math.sqrt(3) * v_pu}
        self.parts["sources"].append(source | {"angles_deg": [bus["VA"] + shift for shift in (0, -120, 120)]})

    def add_bus(self, bus: Row, generators: list[Row]) -> None:
        name = _name(bus["BUS_I"])
        if bus["BUS_TYPE"] == BUS_TYPES["PV"] and generators:
            raise InputError(f"{self.path}: bus {name} is a PV bus, whose voltage a feeder cannot hold; make it type 1")
        if bus["BUS_TYPE"] not in BUS_TYPES.values():
            raise InputError(f"{self.path}: bus {name} has the unknown type {bus['BUS_TYPE']:g}")
        if bus["BASE_KV"] < 0:
            raise InputError(f"{self.path}: bus {name} has a negative baseKV")
        self.parts["buses"].append({"name": name, "kv_ln": bus["BASE_KV"] / math.sqrt(3)})
        if _is_isolated(bus):
            return
        if bus["PD"] or bus["QD"]:
            self._add_power("loads", name, bus, bus["PD"], bus["QD"])
        if bus["GS"] or bus["BS"]:
            self._add_shunt(name, bus, bus["GS"], bus["BS"])
        if bus["BUS_TYPE"] == BUS_TYPES["REF"] and generators:
            return self._add_source(bus, generators)
        for generator in generators:
            self._add_power("generators", self._unique(f"generator.{name}"), bus, generator["PG"], generator["QG"])

    def add_branch(self, branch: Row) -> None:
        name = self._unique(f"{_name(branch['F_BUS'])}_{_name(branch['T_BUS'])}")
        ends = [self._bus(branch[end], f"branch {name}") for end in ("F_BUS", "T_BUS")]
        if branch["SHIFT"]:
            raise InputError(f"{self.path}: branch {name} is a phase shifter, which sdpflow has no model of")
        enabled = branch["BR_STATUS"] != 0 and not any(map(_is_isolated, ends))
        if branch["TAP"] in (0, 1) and ends[0]["BASE_KV"] == ends[1]["BASE_KV"]:
            self._add_line(name, branch, ends, enabled)
        else:
            self._add_transformer(name, branch, ends, enabled)

    def _add_line(self, name: str, branch: Row, ends: list[Row], enabled: bool) -> None:
        kv = ends[0]["BASE_KV"]
        ohms = kv**2 / self.base_mva
        is_rated = 0 < branch["RATE_A"] < math.inf
        line = {
            "name": name,
            "buses": [_name(end["BUS_I"]) for end in ends],
            "enabled": enabled,
            "r_ohm": _diagonal(branch["BR_R"] * ohms),
            "x_ohm": _diagonal(branch["BR_X"] * ohms),
            "b_us": _diagonal(1e6 * branch["BR_B"] / ohms) if branch["BR_B"] else None,
            "amps": 1e3 * branch["RATE_A"] / (math.sqrt(3) * kv) if is_rated else None,
        }
        self.parts["lines"].append(line)

    def _add_transformer(self, name: str, branch: Row, ends: list[Row], enabled: bool) -> None:
        """An ideal ratio at the from end, then the π section. Each winding has half of the resistance."""
        windings = []
        for side, end, tap in zip(("from", "to"), ends, (branch["TAP"] or 1.0, 1.0), strict=True):
            winding = {"bus": _name(end["BUS_I"]), "coils": _WYE, "kv": end["BASE_KV"] / math.sqrt(3)}
            windings.append(winding | {"r_pct": 50 * branch["BR_R"], "tap": tap})
            if branch["BR_B"] and enabled:
                self._add_shunt(f"{name}-{side}", end, 0.0, self.base_mva * branch["BR_B"] / 2 / tap**2)
        transformer = {"name": name, "kva": 1e3 * self.base_mva, "x_pct": [100 * branch["BR_X"]], "enabled": enabled}
        self.parts["transformers"].append(transformer | {"windings": windings})

    def running_generators(self, generators: list[Row]) -> dict[float, list[Row]]:
        """Group the generators in service by the number of their bus."""
        running: dict[float, list[Row]] = {number: [] for number in self.buses}
        for generator in generators:
            self._bus(generator["GEN_BUS"], "a generator")
            if generator["GEN_STATUS"] > 0:
                running[generator["GEN_BUS"]].append(generator)
        return running


def read_matpower(path: Path) -> Feeder:
    notes = ["read as a balanced three-phase feeder, without the costs and the voltage and generator limits"]
    tables = read_tables(path, notes)
    if len(tables["bus"]) > MAX_BUSES:
        raise InputError(f"{path}: has {len(tables['bus']):,} buses; the limit is {MAX_BUSES:,}")
    check_feeder_fits(path, 3 * len(tables["bus"]))
    if tables["baseMVA"].size != 1 or not 0 < tables["baseMVA"].item() < math.inf:
        raise InputError(f"{path}: baseMVA should be one number above 0")
    buses = _rows(path, "bus", tables["bus"])
    _fill_bases(buses, notes)
    builder = _Builder(path, tables["baseMVA"].item(), buses, notes)
    running = builder.running_generators(_rows(path, "gen", tables["gen"]))
    _ensure_reference(buses, running, notes)
    for bus in buses:
        builder.add_bus(bus, running[bus["BUS_I"]])
    for branch in _rows(path, "branch", tables["branch"]):
        builder.add_branch(branch)
    if not builder.parts["sources"]:
        raise InputError(f"{path}: has no reference bus (type 3) with a generator in service")
    if isolated := [_name(bus["BUS_I"]) for bus in buses if _is_isolated(bus)]:
        notes.append(f"as in MATPOWER, whatever is at an isolated bus (type 4) is left out: {listing(isolated)}")
    return Feeder.parse({"name": path.stem, "notes": notes, **builder.parts}, str(path))
