"""Settings as people hand them in: a table like `settings.csv`, in a file, a DataFrame or a list of records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError, listing
from sdpflow.io.profiles.table import read_table

_COLUMNS = ("kind", "name", "position", "step", "sample", "model", "closing")
_REQUIRED = ("kind", "name", "position")
_NUMBERS = ("position", "step", "closing")


@dataclass(frozen=True)
class SettingRow:
    """One element's position, as it was given. With no step it holds in all, and with no sample for every dispatch."""

    place: str
    """This names the row in messages."""
    kind: Any
    name: Any
    position: Any
    step: Any = None
    sample: Any = None


def _rows(origin: str, records: Sequence[Mapping[Any, Any]], places: Sequence[str]) -> list[SettingRow]:
    """Turn a table's records into rows of settings. As in a dispatch, a comparison's models are samples, and only the
    first closing of a sequence counts."""
    rows = []
    for record, place in zip(records, places, strict=True):
        cells = {str(key).strip().lower(): value for key, value in record.items()}
        if missing := [key for key in _REQUIRED if key not in cells]:
            wanted = f"settings have kind, name and position, and its columns are {listing(list(cells), 8) or 'none'}"
            raise InputError(f'{origin}: has no column "{missing[0]}"; {wanted}')
        if cells.get("closing", 1) == 1:
            kind, name, position = (cells[key] for key in _REQUIRED)
            sample = cells.get("sample", cells.get("model"))
            rows.append(SettingRow(f"{origin}, {place}", kind, name, position, cells.get("step"), sample))
    return rows


def _from_file(path: Path, notes: list[str]) -> list[SettingRow]:
    """Read the rows of a file of settings."""
    table = read_table(path, notes, expected=_COLUMNS)
    columns: list[Sequence[Any]] = list(table.columns)
    for number, name in enumerate(table.names):
        if name.strip().lower() in _NUMBERS:
            columns[number] = table.numbers([number])[0].tolist()
    records = [dict(zip(table.names, cells, strict=True)) for cells in zip(*columns, strict=True)]
    return _rows(str(path), records, [f"line {line}" for line in table.lines])


def read_settings(origin: str, given: Any, notes: list[str]) -> list[SettingRow]:
    """Read a file, a pandas DataFrame or a list of dictionaries."""
    if isinstance(given, str | PathLike):
        return _from_file(Path(given), notes)
    if hasattr(given, "columns") and hasattr(given, "reset_index"):
        given = given.reset_index(drop=set(given.index.names) <= {None, *given.columns}).to_dict("records")
    if not isinstance(given, Sequence) or not all(isinstance(record, Mapping) for record in given):
        kinds = "a CSV file, a DataFrame, a list of rows, a result, or a dictionary of taps, capacitors and open"
        raise InputError(f"{origin}: should be {kinds}, not {type(given).__name__}")
    return _rows(origin, given, [f"row {number}" for number in range(1, len(given) + 1)])
