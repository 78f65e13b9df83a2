"""A table of numbers as spreadsheets and people save it."""

import csv
import io
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.text import read_text

MAX_ROWS = 1_100_000
"""Two years of minutes."""

_DIGITS = re.compile(r"[-+−(]?[\d.,' \xa0\u202f’]*\d[\d.,]*(?:[eE][-+]?\d+)?\)?\s*%?")
_MOMENT = re.compile(
    r".*\d:\d\d.*|\d{1,4}([-/.])\d\d?\1\d{1,4}.*|"
    r"\d\d?[- ][A-Za-z]{3,9}[- ,]+\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4}|\d\d? ?[AaPp][Mm]"
)
_UNIT = re.compile(r"[\[(].*[\])]|(?:[km]?(?:wh?|var?)|p\.?u\.?|%|-|h|min|s|units?)?", re.IGNORECASE)
_IGNORED = str.maketrans("−", "-", "' \xa0\u202f’")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
"""A number with thousands separators, by its decimal mark."""


def is_moment(cell: str) -> bool:
    """Whether a cell looks like a date or a time of day."""
    return bool(_MOMENT.fullmatch(cell))


def _is_value(cell: str) -> bool:
    return bool(_DIGITS.fullmatch(cell)) or is_moment(cell)


def _number(cell: str, decimal: str) -> float:
    """NaN if the cell is not a number with this decimal mark."""
    text, grouping = cell.translate(_IGNORED).removesuffix("%"), "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouping, "")
    try:
        value = math.nan if grouping in text or "_" in text else float(text.replace(decimal, "."))
    except ValueError:
        return math.nan
    return value / 100 if cell.endswith("%") else value


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    lines: list[int]
    """The line of the file that each row is on."""
    columns: list[tuple[str, ...]]
    delimiter: str

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def is_text(self, column: int) -> bool:
        """Whether a column holds only words, such as weekdays or remarks."""
        cells = {cell.lower() for cell in self.columns[column]}
        return bool(cells - {"", "nan", "na", "n/a", "#n/a", "null", "-"}) and not any(
            re.search(r"\d", c) for c in cells
        )

    def numbers(self, wanted: list[int]) -> list[np.ndarray]:
        """These columns, read with the one decimal mark that suits all of them."""
        decimal = self._decimal_mark(wanted)
        arrays = []
        for column in wanted:
            cells = self.columns[column]
            values = {cell: _number(cell, decimal) for cell in set(cells)}
            arrays.append(np.array([values[cell] for cell in cells]))
            for row in np.flatnonzero(~np.isfinite(arrays[-1])).tolist():
                found = f'"{cells[row][:40]}" is not a number' if cells[row] else "there is no value"
                if math.isfinite(_number(cells[row], "," if decimal == "." else ".")):
                    found = f'"{cells[row]}" does not have the decimal mark "{decimal}" of other rows'
                raise self.error(row, f'column "{self.names[column]}": {found}')
        return arrays

    def _decimal_mark(self, wanted: list[int]) -> str:
        doubtful = None
        for column in wanted:
            for row, cell in enumerate(self.columns[column]):
                if "," in cell or "." in cell:
                    marks = [mark for mark in ".," if math.isfinite(_number(cell, mark))]
                    if len(marks) == 1:
                        return marks[0]
                    if marks and doubtful is None and ("," in cell or self.delimiter == ";"):
                        doubtful = row, cell
        if doubtful is not None:
            fix = "remove thousands separators, or give one value more or fewer decimals"
            raise self.error(doubtful[0], f'"{doubtful[1]}" could be a decimal or a number of thousands; {fix}')
        return "."


def _delimiter(lines: list[str]) -> str:
    """A space stands for any run of blanks, and a newline for a table of one column."""
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[:30] + lines[30:][-30:]]
    numeric = [line for line in sample if re.search(r"\d", line)] or sample
    for delimiter in "\t;|":
        if sum(delimiter in line.strip() for line in numeric) > len(numeric) / 2:
            return delimiter
    words = [line for line in sample if not _is_value(line.strip()) and not re.match(r"\s*[-+]?[\d.,]", line)]
    if all(_is_value(cell) for cell in sample[-1].split()) and words and "," not in words[-1]:
        # No comma in the header: those in the rows are decimal.
        return (
            " " if len(words[-1].split()) == len(sample[-1].split()) > 1 else "," if sample[-1].count(",") > 1 else "\n"
        )
    return "," if any("," in line for line in numeric) else ";"


def _rows(path: Path, text: str) -> tuple[list[tuple[int, list[str]]], str]:
    """The rows that hold anything, each with its line number, and the delimiter."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has more than {MAX_ROWS:,} rows, which is the limit")
    text = re.sub(r'(?im)^"?sep=."?$|^# .*$', "", text)
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    if not lines:
        raise InputError(f"{path}: is empty")
    delimiter = _delimiter(lines)
    if delimiter in " \n":
        cells = (line.split() if delimiter == " " else [line.rstrip(";")] for line in text.split("\n"))
        rows = [(number, [cell.strip().strip('"') for cell in row]) for number, row in enumerate(cells, start=1)]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: is not a table: {error}") from None
    return [(number, row) for number, row in rows if any(row)], delimiter


def _header_index(path: Path, rows: list[list[str]]) -> int:
    """Of the rows above the data, the header has the most names: the lower of two, unless that one holds units."""
    kinds = Counter(tuple(i for i, cell in enumerate(row) if _is_value(cell)) for row in rows[:200])
    del kinds[()]
    if not kinds:
        raise InputError(f"{path}: has no rows of numbers")
    usual = max(kinds, key=lambda kind: (kinds[kind], len(kind)))
    first = next(i for i, row in enumerate(rows) if all(j < len(row) and _is_value(row[j]) for j in usual))
    names = [len({cell for cell in row if cell and not _is_value(cell)}) for row in rows[:first]]
    if not any(names):
        raise InputError(f"{path}: has no header; add a first row that names each column")
    header = max(range(first), key=lambda i: (names[i], i))
    is_units = header > 0 and names[header - 1] == names[header] and all(map(_UNIT.fullmatch, rows[header]))
    return header - is_units


def read_table(path: Path, notes: list[str], text: str | None = None) -> Table:
    """With `text`, no file is read and `path` only names the table in messages."""
    numbered, delimiter = _rows(path, read_text(path, notes) if text is None else text)
    start = _header_index(path, [row for _, row in numbered])
    (header_line, names), body = numbered[start], numbered[start + 1 :]
    if all(_UNIT.fullmatch(cell) for cell in body[0][1]):
        del body[0]
    while not names[-1]:
        names.pop()
    for line, row in body:
        if len(row) < len(names) or any(row[len(names) :]):
            hint = "; with decimal commas, separate the columns by semicolons" * (
                delimiter == "," and len(row) > len(names)
            )
            shown = delimiter.join(row)[:40]
            raise InputError(f'{path}, line {line}: "{shown}" has {len(row)} values for {len(names)} columns{hint}')
    columns = list(zip(*(row[: len(names)] for _, row in body), strict=True))
    kept = [i for i, name in enumerate(names) if name or any(columns[i])]
    for name, count in Counter(names[i] for i in kept).most_common(1):
        if count > 1:
            raise InputError(f'{path}, line {header_line}: {count} columns are named "{name}"')
    return Table(path, [names[i] for i in kept], [line for line, _ in body], [columns[i] for i in kept], delimiter)
