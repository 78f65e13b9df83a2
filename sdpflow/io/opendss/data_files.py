"""The files of numbers that a script names. They are read here, so the engine never opens a file."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.opendss.syntax import Parameter, split
from sdpflow.io.text import read_bytes, read_text

_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}
_ARRAY_FILE = re.compile(r"\s*(file|sng\w*|dbl\w*)\s*=", re.IGNORECASE)
_SEPARATOR = re.compile(r"\s*,\s*|\s+")
_SYNTAX = re.compile(r"""["'(\[{=!/]""")
"""These characters make a row more than cells and separators."""
_SEMICOLON_ROW = re.compile(r""".*;\s*["']?[-+]?\d""")
_DECIMAL_COMMA_ROW = re.compile(r"\s*[-+]?(\d+(,\d+)?|\d{1,3}(,\d{3})*\.\d*)\s*")
"""This matches a row that may be one number, with a decimal comma or with commas between thousands."""


def array_file(value: str) -> tuple[str, str, int, bool] | None:
    """Return the kind, name, column and header flag in an array such as `(file=day.csv, column=2, header=yes)`."""
    if not _ARRAY_FILE.match(value):
        return None
    first, *rest = split(value)
    kind = {"f": "file", "s": "sngfile", "d": "dblfile"}[first.name[0].lower()]
    options = {item.name[0].lower(): item.value.lower() for item in rest if item.name}
    name = " ".join([first.value, *(item.value for item in rest if not item.name)])
    column = options.get("c", "1")
    return kind, name, max(int(column), 1) if column.isdecimal() else 1, options.get("h", "n")[:1] in ("y", "t")


def read_columns(
    path: Path, kind: str, count: int, header: bool = False, first: int = 1, notes: list[str] | None = None
) -> list[list[float]]:
    """Read `count` columns of a text or binary file, from column `first` on. What is doubtful is added to `notes`."""
    if kind in _BINARY:
        return _binary_columns(path, np.dtype(_BINARY[kind]), count)
    lines = read_text(path).rstrip().split("\n")[header:]
    if count == first == 1:
        with suppress(ValueError):  # a year of one bare number to a line is common, and worth reading quickly
            bare = list(map(float, lines))
            if math.isfinite(sum(bare)):
                return [bare]
    if not any(lines):
        return [[] for _ in range(count)]
    if _SEMICOLON_ROW.match(lines[0]):
        raise InputError(f"{path}: OpenDSS does not split cells at semicolons; save it with commas and decimal points")
    if lines[0].lower().startswith("sep="):
        raise InputError(f'{path}: OpenDSS would read the line "{lines[0]}" as a point; delete it')
    notes = [] if notes is None else notes
    if count == first == 1 and "," in "".join(lines) and all(map(_DECIMAL_COMMA_ROW.fullmatch, lines)):
        notes.append(f"{path.name}: as in OpenDSS, a comma ends a number; write decimals with a point, and no commas")
    rows = list(map(_cells, lines))
    return [_column(path, rows, index, 1 + header, notes) for index in range(first - 1, first - 1 + count)]


def _binary_columns(path: Path, dtype: np.dtype, count: int) -> list[list[float]]:
    """Read a binary file of rows with `count` numbers each, and return its columns."""
    data = read_bytes(path)
    whole_rows = len(data) // dtype.itemsize // count
    values = np.frombuffer(data, dtype, whole_rows * count)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: holds a value that is not a number")
    return values.reshape(-1, count).T.tolist()


def _cells(line: str) -> list[str]:
    """Split a row as a line of a script is split: at a comma or at spaces, but not inside quotes."""
    if _SYNTAX.search(line):
        return [item.value.strip() for item in split(line)]
    return _SEPARATOR.split(line.strip())


def _column(path: Path, rows: list[list[str]], index: int, first_line: int, notes: list[str]) -> list[float]:
    """Read one column of numbers. As in OpenDSS, a cell that is empty or missing is 0, even in an empty row."""
    cells = [row[index] if index < len(row) else "" for row in rows]
    if not any(cells):
        raise InputError(f"{path}: has nothing in column {index + 1}")
    values = []
    for line, cell in enumerate(cells, start=first_line):
        try:
            value = float(cell or 0)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f'{path}, line {line}: "{cell[:40]}" in column {index + 1} is not a number')
        values.append(value)
    if empty := cells.count(""):
        where = f"line {first_line + cells.index('')}" + f" and {empty - 1} more" * (empty > 1)
        notes.append(f"{path.name}: column {index + 1} is empty in {where}, which OpenDSS reads as 0")
    return values


def inline(name: str, values: list[float]) -> Parameter:
    return Parameter(name, " ".join(map(repr, values)), quoted=True)


def read_coordinates(path: Path) -> dict[str, tuple[float, float]]:
    """Read rows of bus, x and y. Other rows, such as headers and comments, are passed over."""
    coordinates = {}
    for line in read_text(path).split("\n"):
        try:
            bus, x, y = (item.value for item in split(line)[:3])
            if math.isfinite(float(x) + float(y)):
                coordinates[bus.lower()] = (float(x), float(y))
        except ValueError:
            continue
    return coordinates
