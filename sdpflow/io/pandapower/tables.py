"""A net's tables row by row, and the feeder that is being made from them."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sdpflow.errors import InputError, listing

WYE = ((1, 0), (2, 0), (3, 0))
DELTA = ((1, 2), (2, 3), (3, 1))
_A = np.exp(2j * np.pi / 3)
_FORTESCUE = np.array([[1, 1, 1], [1, _A**2, _A], [1, _A, _A**2]])


def phase_matrix(zero: complex, positive: complex, negative: complex | None = None) -> np.ndarray:
    """Z_abc = A diag(z₀, z₁, z₂) A⁻¹. With z₂ = z₁ that is z₁ on the diagonal, plus (z₀ − z₁)/3 everywhere."""
    if negative is None:
        return positive * np.eye(3) + (zero - positive) / 3
    return np.asarray(_FORTESCUE @ np.diag([zero, positive, negative]) @ _FORTESCUE.conj() / 3)


@dataclass(frozen=True)
class Row:
    origin: str
    table: str
    index: int
    cells: dict[str, Any]
    """Without the empty ones."""

    @property
    def name(self) -> str:
        return f"{self.table}.{self.index}"

    def refuse(self, cause: str) -> NoReturn:
        own_name = f' ("{self.cells["name"]}")' if self.cells.get("name", "") != "" else ""
        raise InputError(f"{self.origin}: {self.table} {self.index}{own_name}: {cause}")

    def number(self, column: str, default: float | None = None) -> float:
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
        """A rating, which pandapower lets be empty, 0 or infinite."""
        is_set = self.cells.get(column, math.inf) != math.inf
        return self.number(column) if is_set and self.number(column) > 0 else None

    def text(self, column: str) -> str:
        return str(self.cells.get(column, "")).strip().lower()

    @property
    def in_service(self) -> bool:
        return bool(self.cells.get("in_service", True))


class Draft:
    """The lists of the feeder file, filled from one net."""

    def __init__(self, net: Mapping[str, Any], origin: str) -> None:
        self.net = net
        self.origin = origin
        self.parts: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self.buses = {str(row.index): row for row in self.rows("bus")}
        self._remarks: dict[str, list[str]] = defaultdict(list)
        self.is_unbalanced = any(True for table in ("asymmetric_load", "asymmetric_sgen") for _ in self.live(table))
        """Such a net is read as `runpp_3ph` reads it, and any other as `runpp` does."""

    def rows(self, table: str) -> Iterator[Row]:
        frame = self.net.get(table)
        if not isinstance(frame, pd.DataFrame):
            return
        if not frame.index.is_unique:
            raise InputError(f"{self.origin}: {table}: the index {frame.index[frame.index.duplicated()][0]} repeats")
        for index, cells, known in zip(frame.index, frame.to_dict("records"), frame.notna().to_numpy(), strict=True):
            yield Row(self.origin, table, index, {key: cells[key] for key in frame.columns[known]})

    def bus(self, row: Row, column: str = "bus") -> str:
        name = str(int(row.number(column)))
        if name not in self.buses:
            row.refuse(f"{column} is {name}, which is not in the bus table")
        return name

    def kv(self, bus: str) -> float:
        """Between phases."""
        return self.buses[bus].positive("vn_kv")

    def live(self, table: str) -> Iterator[Row]:
        """The elements at one bus that are in service, as that bus is."""
        return (row for row in self.rows(table) if row.in_service and self.buses[self.bus(row)].in_service)

    def remark(self, row: Row, text: str) -> None:
        """One note will name all the elements with the same remark."""
        self._remarks[text].append(row.name)

    @property
    def notes(self) -> list[str]:
        return [f"{text}: {listing(list(dict.fromkeys(names)))}" for text, names in self._remarks.items()]

    def add_shunt(self, name: str, bus: str, siemens: complex) -> None:
        """An admittance from each phase to ground."""
        g_us = [1e6 * siemens.real] * 3 if siemens.real else None
        shunt = {"name": name, "bus": bus, "ports": WYE, "b_us": [1e6 * siemens.imag] * 3, "g_us": g_us}
        self.parts["shunts"].append(shunt)

    def switch_states(self, element_type: str) -> dict[int, set[str]]:
        """For each line ("l") or transformer ("t", "t3") that has a switch, the buses at which one is open."""
        open_at: dict[int, set[str]] = {}
        for switch in self.rows("switch"):
            if switch.text("et") == element_type:
                buses = open_at.setdefault(int(switch.number("element")), set())
                if not switch.cells.get("closed", True):
                    buses.add(self.bus(switch))
        return open_at
