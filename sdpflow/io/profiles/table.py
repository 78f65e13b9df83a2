"""A table of numbers as spreadsheets and people save it."""

import csv
import io
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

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
_OTHER_MARK = {".": ",", ",": "."}
_NO_VALUE = {"", "nan", "na", "n/a", "#n/a", "null", "-"}
_SAMPLE_LINES = 30
"""From each end of a file: enough to get past a title, and to see the usual row."""
_SAMPLE_ROWS = 200
"""Among so many rows the data outnumber whatever stands above them."""


def is_moment(cell: str) -> bool:
    """Whether a cell looks like a date or a time of day."""
    return bool(_MOMENT.fullmatch(cell))


def _is_value(cell: str) -> bool:
    return bool(_DIGITS.fullmatch(cell)) or is_moment(cell)


def _number(cell: str, decimal: str) -> float:
    """NaN if the cell is not a number with this decimal mark."""
    text = cell.translate(_IGNORED).removesuffix("%")
    grouping = _OTHER_MARK[decimal]
    if _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouping, "")
    try:
        value = math.nan if grouping in text or "_" in text else float(text.replace(decimal, "."))
    except ValueError:
        return math.nan
    return value / 100 if cell.endswith("%") else value


class Row(NamedTuple):
    line: int
    cells: list[str]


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
        has_digits = any(re.search(r"\d", cell) for cell in cells)
        return bool(cells - _NO_VALUE) and not has_digits

    def numbers(self, wanted: list[int]) -> list[np.ndarray]:
        """These columns, read with the one decimal mark that suits all of them."""
        decimal = self._decimal_mark(wanted)
        return [self._column_values(column, decimal) for column in wanted]

    def _column_values(self, column: int, decimal: str) -> np.ndarray:
        cells = self.columns[column]
        value_of = {cell: _number(cell, decimal) for cell in set(cells)}
        values = np.array([value_of[cell] for cell in cells])
        if np.isfinite(values).all():
            return values
        row = int(np.argmin(np.isfinite(values)))
        if not cells[row]:
            cause = "there is no value"
        elif math.isfinite(_number(cells[row], _OTHER_MARK[decimal])):
            cause = f'"{cells[row]}" does not have the decimal mark "{decimal}" of other rows'
        else:
            cause = f'"{cells[row][:40]}" is not a number'
        raise self.error(row, f'column "{self.names[column]}": {cause}')

    def _decimal_mark(self, wanted: list[int]) -> str:
        """That of the first cell that only one mark can read. 1,234 alone could be either, and is refused."""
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
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[:_SAMPLE_LINES] + lines[_SAMPLE_LINES:][-_SAMPLE_LINES:]]
    numeric = [line for line in sample if re.search(r"\d", line)] or sample
    for delimiter in "\t;|":
        if sum(delimiter in line.strip() for line in numeric) > len(numeric) / 2:
            return delimiter
    words = [line for line in sample if not _is_value(line.strip()) and not re.match(r"\s*[-+]?[\d.,]", line)]
    last_row = sample[-1]
    if words and "," not in words[-1] and all(map(_is_value, last_row.split())):
        return _delimiter_without_commas(words[-1], last_row)
    return "," if any("," in line for line in numeric) else ";"


def _delimiter_without_commas(header: str, row: str) -> str:
    """The header has no comma, so one in a row is a decimal mark, unless there are several and no blanks."""
    if len(header.split()) == len(row.split()) > 1:
        return " "
    return "," if row.count(",") > 1 else "\n"


def _split_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    if delimiter in " \n":
        cells = (line.split() if delimiter == " " else [line.rstrip(";")] for line in text.split("\n"))
        return [Row(line, [cell.strip().strip('"') for cell in row]) for line, row in enumerate(cells, start=1)]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: is not a table: {error}") from None


def _rows(path: Path, text: str) -> tuple[list[Row], str]:
    """The rows that hold anything, and the delimiter."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has more than {MAX_ROWS:,} rows, which is the limit")
    text = re.sub(r'(?im)^"?sep=."?$|^# .*$', "", text)  # Excel's line that names the delimiter, and comments
    lines = [line for line in text.split("\n") if line.strip(" \t,;")]
    if not lines:
        raise InputError(f"{path}: is empty")
    delimiter = _delimiter(lines)
    return [row for row in _split_rows(path, text, delimiter) if any(row.cells)], delimiter


def _first_data_row(path: Path, rows: list[list[str]]) -> int:
    """The first that has values in the columns in which most rows have them."""
    patterns = Counter(tuple(i for i, cell in enumerate(row) if _is_value(cell)) for row in rows[:_SAMPLE_ROWS])
    del patterns[()]
    if not patterns:
        raise InputError(f"{path}: has no rows of numbers")
    usual = max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)))
    return next(i for i, row in enumerate(rows) if all(j < len(row) and _is_value(row[j]) for j in usual))


def _header_index(path: Path, rows: list[list[str]]) -> int:
    """Of the rows above the data, the header has the most names: the lower of two, unless that one holds units."""
    first = _first_data_row(path, rows)
    names = [len({cell for cell in row if cell and not _is_value(cell)}) for row in rows[:first]]
    if not any(names):
        raise InputError(f"{path}: has no header; add a first row that names each column")
    header = max(range(first), key=lambda i: (names[i], i))
    is_units = header > 0 and names[header - 1] == names[header] and all(map(_UNIT.fullmatch, rows[header]))
    return header - is_units


def _check_width(path: Path, row: Row, width: int, delimiter: str) -> None:
    """A row may end in empty cells, but may neither be short nor hold more."""
    count = len(row.cells)
    if count >= width and not any(row.cells[width:]):
        return
    cause = f'"{delimiter.join(row.cells)[:40]}" has {count} values for {width} columns'
    if delimiter == "," and count > width:
        cause += "; with decimal commas, separate the columns by semicolons"
    raise InputError(f"{path}, line {row.line}: {cause}")


def read_table(path: Path, notes: list[str], text: str | None = None) -> Table:
    """With `text`, no file is read and `path` only names the table in messages."""
    rows, delimiter = _rows(path, read_text(path, notes) if text is None else text)
    header, *body = rows[_header_index(path, [row.cells for row in rows]) :]
    if all(map(_UNIT.fullmatch, body[0].cells)):
        del body[0]
    names = header.cells
    while not names[-1]:
        names.pop()
    for row in body:
        _check_width(path, row, len(names), delimiter)

    columns = list(zip(*(row.cells[: len(names)] for row in body), strict=True))
    kept = [i for i, name in enumerate(names) if name or any(columns[i])]
    for name, count in Counter(names[i] for i in kept).most_common(1):
        if count > 1:
            raise InputError(f'{path}, line {header.line}: {count} columns are named "{name}"')
    return Table(path, [names[i] for i in kept], [row.line for row in body], [columns[i] for i in kept], delimiter)
