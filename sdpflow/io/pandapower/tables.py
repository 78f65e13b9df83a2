"""A net's tables row by row, and the feeder that is being made from them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from sdpflow.errors import InputError, listing
from sdpflow.io.pandapower.options import Options
from sdpflow.io.pandapower.settled import run_pandapower

WYE = ((1, 0), (2, 0), (3, 0))
DELTA = ((1, 2), (2, 3), (3, 1))
BRANCH_ENDS = {
    "line": ("from_bus", "to_bus"),
    "impedance": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
"""The table that a switch's `element` points into, by its `et`."""
_MESHED_ABOVE_KV = 70.0
_A = np.exp(2j * np.pi / 3)
_FORTESCUE = np.array([[1, 1, 1], [1, _A**2, _A], [1, _A, _A**2]])


def phase_matrix(zero: complex, positive: complex, negative: complex | None = None) -> np.ndarray:
    """Return Z_abc = A diag(z₀, z₁, z₂) A⁻¹. With z₂ = z₁ that is z₁ on the diagonal, plus (z₀ − z₁)/3 everywhere."""
    if negative is None:
        return positive * np.eye(3) + (zero - positive) / 3
    return np.asarray(_FORTESCUE @ np.diag([zero, positive, negative]) @ _FORTESCUE.conj() / 3)


@dataclass(frozen=True)
class Row:
    """One element of a net. Reading a cell that is wrong raises an error that names the element."""

    origin: str
    table: str
    index: int
    cells: dict[str, Any]
    """The cells that are not empty."""

    @property
    def name(self) -> str:
        return f"{self.table}.{self.index}"

    def refuse(self, cause: str) -> NoReturn:
        own_name = f' ("{self.cells["name"]}")' if self.cells.get("name", "") != "" else ""
        raise InputError(f"{self.origin}: {self.table} {self.index}{own_name}: {cause}")

    def number(self, column: str, default: float | None = None) -> float:
        """Return a cell as a finite number. An empty one gives `default`, or is refused if there is none."""
        value = self.cells.get(column, default)
        if value is None:
            self.refuse(f"{column} is missing")
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            self.refuse(f"{column} should be a number, but is {value!r}")
        return number

    def positive(self, column: str, default: float | None = None) -> float:
        if (number := self.number(column, default)) <= 0:
            self.refuse(f"{column} should be above 0, but is {number:g}")
        return number

    def optional(self, column: str) -> float | None:
        """Read a rating, which pandapower lets be empty, 0 or infinite if there is none."""
        is_set = self.cells.get(column, math.inf) != math.inf
        return self.number(column) if is_set and self.number(column) > 0 else None

    def text(self, column: str) -> str:
        return str(self.cells.get(column, "")).strip().lower()

    def limit(self, column: str, none: float) -> float:
        """Read a limit of either sign. `none` is the infinity that stands for an empty one."""
        return none if self.cells.get(column, none) == none else self.number(column)

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.cells.get(column, default)
        if value not in (True, False):
            self.refuse(f"{column} should be True or False, but is {value!r}")
        return bool(value)

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)


@dataclass(frozen=True)
class Switch:
    """A switch between a bus and a line or transformer."""

    bus: str
    closed: bool
    amps: float
    """The switch's rating is infinite if it has none."""


class Draft:
    """The lists of the feeder file, filled from one net."""

    def __init__(self, net: Mapping[str, Any], origin: str) -> None:
        self.net = net
        self.origin = origin
        self.options = Options.read(net.get("user_pf_options"), origin)
        self.parts: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._rows: dict[str, list[Row]] = {}
        self.buses = {str(row.index): row for row in self.rows("bus")}
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self.spare_nodes: Counter[str] = Counter()
        """How many nodes of each bus have gone to star points and tertiary windings."""
        self.fused = DisjointSet(self.buses)
        """The buses that closed switches of no impedance join, which pandapower takes as one."""
        self.is_unbalanced = any(True for table in ("asymmetric_load", "asymmetric_sgen") for _ in self.live(table))
        """The notes compare such a net with `runpp_3ph`, and any other with `runpp`."""

    def rows(self, table: str) -> list[Row]:
        if table not in self._rows:
            self._rows[table] = list(self._read(table))
        return self._rows[table]

    def _read(self, table: str) -> Iterator[Row]:
        """Yield the rows of one table, each without its empty cells."""
        frame = self.net.get(table)
        if not isinstance(frame, pd.DataFrame):
            return
        if not frame.index.is_unique:
            raise InputError(f"{self.origin}: {table}: the index {frame.index[frame.index.duplicated()][0]} repeats")
        if not frame.columns.is_unique:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise InputError(f"{self.origin}: {table}: the column {twice} repeats")
        for index, cells, known in zip(frame.index, frame.to_dict("records"), frame.notna().to_numpy(), strict=True):
            yield Row(self.origin, table, index, {key: cells[key] for key in frame.columns[known]})

    def bus(self, row: Row, column: str = "bus") -> str:
        name = f"{row.number(column):.17g}"
        if name not in self.buses:
            row.refuse(f"{column} is {name}, which is not in the bus table")
        return name

    def kv(self, bus: str) -> float:
        """Return a bus's nominal voltage between phases."""
        return self.buses[bus].positive("vn_kv")

    def _fed_through(self, usable: set[str]) -> set[str]:
        """Return the buses that a source reaches through `usable` ones, if every branch and switch is closed."""
        branches = [(row, columns) for table, columns in BRANCH_ENDS.items() for row in self.rows(table)]
        branches += [(row, ("bus", "element")) for row in self.rows("switch") if row.text("et") == "b"]
        islands = DisjointSet(usable)
        for row, columns in branches:
            for ends in pairwise(bus for column in columns if (bus := self.bus(row, column)) in usable):
                islands.merge(*ends)
        sources = [*self.rows("ext_grid"), *(row for row in self.rows("gen") if row.flag("slack"))]
        fed = {islands[self.bus(row)] for row in sources if row.in_service and self.bus(row) in usable}
        return {bus for bus in usable if islands[bus] in fed}

    @cached_property
    def out_of_service(self) -> set[str]:
        return {bus for bus, row in self.buses.items() if not row.in_service}

    @cached_property
    def cut_off(self) -> set[str]:
        """The buses that are out of service, and those that could be fed only through one."""
        if not self.out_of_service:
            return set()
        every_bus = set(self.buses)
        return self.out_of_service | (self._fed_through(every_bus) - self._fed_through(every_bus - self.out_of_service))

    def live(self, table: str) -> Iterator[Row]:
        """Yield the elements at one bus that are in service, unless that bus is cut off."""
        return (row for row in self.rows(table) if row.in_service and self.bus(row) not in self.cut_off)

    @cached_property
    def _solved(self) -> Mapping[str, Any]:
        return run_pandapower(self.net, self.options, self.origin)

    def settled(self, row: Row, column: str) -> float:
        """Return one of an element's results in pandapower's `runpp`. It may be NaN if the element is dead."""
        return float(self._solved[f"res_{row.table}"].at[row.index, column])

    @cached_property
    def has_angles(self) -> bool:
        """Whether phase shifts and the grids' angles count. With "auto" they do if lines meet at a bus above 70 kV."""
        if self.options.calculate_voltage_angles != "auto":
            return bool(self.options.calculate_voltage_angles)
        starts, ends = ({self.bus(row, column) for row in self.rows("line")} for column in BRANCH_ENDS["line"])
        return any(self.kv(bus) > _MESHED_ABOVE_KV for bus in starts & ends)

    def remark(self, row: Row, text: str) -> None:
        """Keep a remark on an element. One note will name all the elements with the same remark."""
        self._remarks[text].append(row.name)

    @property
    def notes(self) -> list[str]:
        return [f"{text}: {listing(list(dict.fromkeys(names)))}" for text, names in self._remarks.items()]

    def add_shunt(self, name: str, bus: str, siemens: complex, **steps: Any) -> None:
        """Add an admittance from each phase to ground."""
        g_us = [1e6 * siemens.real] * 3 if siemens.real else None
        shunt = {"name": name, "bus": bus, "ports": WYE, "b_us": [1e6 * siemens.imag] * 3, "g_us": g_us}
        self.parts["shunts"].append(shunt | steps)

    @cached_property
    def switches(self) -> dict[str, list[Switch]]:
        """The switches of each line and transformer, by its name, such as "line.3"."""
        branches = {row.name: row for table in _SWITCHED_TABLES.values() for row in self.rows(table)}
        switches = defaultdict(list)
        for row in self.rows("switch"):
            if row.text("et") == "b":
                continue
            if (table := _SWITCHED_TABLES.get(row.text("et"))) is None:
                row.refuse(f'et should be "b", "l", "t" or "t3", but is {row.cells.get("et")!r}')
            index = f"{row.number('element'):.17g}"
            if (branch := branches.get(f"{table}.{index}")) is None:
                row.refuse(f"element is {index}, which is not in the {table} table")
            bus = self.bus(row)
            if bus not in (self.bus(branch, column) for column in BRANCH_ENDS[table]):
                row.refuse(f"bus is {bus}, which is not an end of {table} {index}")
            if row.number("z_ohm", 0.0):
                self.remark(row, "as in pandapower, z_ohm counts only in a switch between two buses")
            switches[branch.name].append(
                Switch(bus, row.flag("closed", True), 1e3 * (row.optional("in_ka") or math.inf))
            )
        return switches

    def open_ends(self, branch: Row) -> set[str]:
        """Return the buses at which a switch of this line or transformer is open."""
        return {switch.bus for switch in self.switches[branch.name] if not switch.closed}

    def allowed_share(self, branch: Row) -> float:
        """Return the share of its rating that a branch may carry, by `df` and `max_loading_percent`."""
        percent = branch.optional("max_loading_percent") or 100.0
        if percent != 100:
            self.remark(branch, "the rating is multiplied by max_loading_percent")
        return branch.positive("df", 1.0) * percent / 100
