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
_CELL = re.compile(r"[^\s,\"']+")


def array_file(value: str) -> tuple[str, str, int, bool] | None:
    """The kind, name, column and header flag in an array such as `(file=day.csv, column=2, header=yes)`."""
    if not _ARRAY_FILE.match(value):
        return None
    first, *rest = split(value)
    kind = {"f": "file", "s": "sngfile", "d": "dblfile"}[first.name[0].lower()]
    options = {item.name[0].lower(): item.value.lower() for item in rest if item.name}
    name = " ".join([first.value, *(item.value for item in rest if not item.name)])
    column = options.get("c", "1")
    return kind, name, max(int(column), 1) if column.isdecimal() else 1, options.get("h", "n")[:1] in ("y", "t")


def read_columns(path: Path, kind: str, count: int, header: bool = False, first: int = 1) -> list[list[float]]:
    """`count` columns of a text or binary file, from column `first` on."""
    if kind in _BINARY:
        data, dtype = read_bytes(path), np.dtype(_BINARY[kind])
        values = np.frombuffer(data, dtype, len(data) // dtype.itemsize // count * count)
        if not np.isfinite(values).all():
            raise InputError(f"{path}: holds a value that is not a number")
        return values.reshape(-1, count).T.tolist()
    lines = read_text(path).rstrip().split("\n")[header:]
    if count == first == 1:
        with suppress(ValueError):  # a year of one bare number to a line is common, and worth reading quickly
            bare = list(map(float, lines))
            if math.isfinite(sum(bare)):
                return [bare]
    columns: list[list[float]] = [[] for _ in range(count)]
    for number, line in enumerate(lines, start=1 + header):
        cells = _CELL.findall(line)
        for index, column in enumerate(columns if cells else (), start=first - 1):
            try:
                column.append(float(cells[index]))
            except (ValueError, IndexError):
                column.append(math.nan)
            if not math.isfinite(column[-1]):
                raise InputError(f'{path}, line {number}: column {index + 1} of "{line[:40]}" is not a number')
    return columns


def inline(name: str, values: list[float]) -> Parameter:
    return Parameter(name, " ".join(map(repr, values)), quoted=True)


def read_coordinates(path: Path) -> dict[str, tuple[float, float]]:
    """Rows of bus, x and y. Other rows, such as headers and comments, are passed over."""
    coordinates = {}
    for line in read_text(path).split("\n"):
        try:
            bus, x, y = (item.value for item in split(line)[:3])
            if math.isfinite(float(x) + float(y)):
                coordinates[bus.lower()] = (float(x), float(y))
        except ValueError:
            continue
    return coordinates
