"""A dispatch as people hand it in: a table like `dispatch.csv`, in a file, a DataFrame or a list of records."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError, listing
from sdpflow.io.profiles.table import read_table

_NAMES = {
    "device": ("device",),
    "bus": ("bus",),
    "phase": ("phase",),
    "p_kw": ("pkw", "kw"),
    "q_kvar": ("qkvar", "kvar"),
    "step": ("step",),
    "sample": ("sample", "model"),
    "closing": ("closing",),
}
"""Each column may have one of these headers, compared in lower case and by letters alone."""
_REQUIRED = ("device", "p_kw", "q_kvar")
_NUMBERS = ("p_kw", "q_kvar", "step", "closing")
_UNITS = {"p_kw": "kW", "q_kvar": "kvar"}


@dataclass(frozen=True)
class DispatchTable:
    """The known columns of a dispatch, wherever it came from."""

    origin: str
    """This names the table in messages."""
    columns: dict[str, list[Any]]
    """The keys are among those of `_NAMES`. Powers, steps and closings are finite floats."""
    place: Callable[[int], str]
    """This names a row in messages."""

    def __len__(self) -> int:
        return len(self.columns["device"])

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.origin}, {self.place(row)}: {cause}")


@lru_cache(maxsize=64)
def _meaning(header: str) -> str | None:
    letters = re.sub(r"[\W_]", "", header.lower())
    return next((key for key, names in _NAMES.items() if letters in names), None)


def _known_columns(origin: str, headers: Sequence[Any]) -> dict[str, int]:
    """Return the position of each known column. Any other is left alone."""
    found: dict[str, int] = {}
    for number, header in enumerate(headers):
        key = _meaning(str(header))
        if key in found:
            raise InputError(f'{origin}: the columns "{headers[found[key]]}" and "{header}" both give {key}')
        if key is not None:
            found[key] = number
    for key in _REQUIRED:
        if key not in found:
            has = listing([str(header) for header in headers], 8) or "none"
            wanted = "a dispatch has device, bus, phase, p_kw and q_kvar"
            raise InputError(f'{origin}: has no column "{key}"; {wanted}, and its columns are {has}')
    return found


def read_dispatch(path: Path, notes: list[str]) -> DispatchTable:
    """Read a dispatch from a file. A row of units must agree with the header."""
    table = read_table(path, notes, expected=_NAMES)
    known = _known_columns(str(path), table.names)
    for key, unit in _UNITS.items():
        stated = table.unit(known[key])
        if table.units and stated.lower() not in ("", "kw", "kvar", "kva"):
            cause = f'column "{table.names[known[key]]}" is in {unit}, but the row of units says "{stated}"'
            raise InputError(f"{path}, line {table.units.line}: {cause}; give the powers in kW and kvar")
    columns: dict[str, list[Any]] = {key: list(table.columns[number]) for key, number in known.items()}
    numeric = [key for key in _NUMBERS if key in known]
    for key, values in zip(numeric, table.numbers([known[key] for key in numeric]), strict=True):
        columns[key] = values.tolist()
    return DispatchTable(str(path), columns, lambda row: f"line {table.lines[row]}")


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def _from_cells(origin: str, headers: Sequence[Any], rows: Sequence[Sequence[Any]]) -> DispatchTable:
    """Make a dispatch table from headers and rows, with its numeric columns as numbers."""
    known = _known_columns(origin, headers)
    columns = {key: [row[number] for row in rows] for key, number in known.items()}
    table = DispatchTable(origin, columns, lambda row: f"row {row + 1}")
    for key in known.keys() & _NUMBERS:
        numbers = [_number(value) for value in columns[key]]
        for row, number in enumerate(numbers):
            if not math.isfinite(number):
                raise table.error(row, f'column "{key}": "{str(columns[key][row])[:40]}" is not a number')
        columns[key] = numbers
    return table


def from_frame(origin: str, frame: Any) -> DispatchTable:
    """Read a pandas DataFrame. The levels of its index count as columns if they have names."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return _from_cells(origin, frame.columns.tolist(), frame.to_numpy(dtype=object).tolist())


def from_columns(origin: str, columns: Mapping[str, Any]) -> DispatchTable:
    try:
        rows = list(zip(*columns.values(), strict=True))
    except (TypeError, ValueError):
        raise InputError(f"{origin}: the columns should be lists of one length") from None
    return _from_cells(origin, list(columns), rows)


def from_records(origin: str, records: Sequence[Any]) -> DispatchTable:
    """Read dictionaries, or the entries of a result's `dispatch`."""
    rows = [dict(record) for record in records]
    headers = list(dict.fromkeys(key for row in rows for key in row))
    return _from_cells(origin, headers, [[row.get(key) for key in headers] for row in rows])
