"""A table of numbers as spreadsheets and people save it."""

import csv
import io
import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.text import read_text

MAX_ROWS = 1_100_000
"""A table may hold two years of minutes."""

_DIGITS = re.compile(r"[-+−(]?[\d.,' \xa0\u202f’]*\d[\d.,]*(?:[eE][-+]?\d+)?\)?\s*%?")
_MOMENT = re.compile(
    r"(?:\d.*[ T])?\d\d? ?[hH] ?(?:\d\d)?(?: ?[-–] ?\d\d? ?[hH] ?(?:\d\d)?)?|"
    r".*\d:\d\d.*|\d{1,4}([-/.])\d\d?\1\d{1,4}.*|"
    r"\d\d?[- ][A-Za-z]{3,9}[- ,]+\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4}|\d\d? ?[AaPp][Mm]"
)
_UNIT = re.compile(
    r"[\[(].*[\])]|(?:in )?(?:[kmg]?(?:wh?|va(?:rh?)?|v)|p\.?u\.?|per[ -]?(?:unit|cent)|%|h|min|s|units?|°[cf])"
    r"|\S+ ?/ ?(?:[km]?w[hp]?|m[2²])|[$€£]|eur|usd|hh:mm.*",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(?:grand )?(?:totals?|sum|summe|gesamt|average|mean|max(?:imum)?|min(?:imum)?):?", re.IGNORECASE)
_NOT_ROWS = re.compile(r'(?im)^"?sep=."?$|^# .*$|^```\w*$')
"""These lines are passed over: Excel's line that names the delimiter, a comment, and a Markdown code fence."""
_IGNORED = str.maketrans("−", "-", "' \xa0\u202f’")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
"""These match a number with thousands separators, for each decimal mark."""
_OTHER_MARK = {".": ",", ",": "."}
_NO_VALUE = re.compile(r"|-+|[-+]?(?:nan|inf(?:inity)?)|n/?a|null|none|#.+[!?]|#n/a", re.IGNORECASE)
"""Programs write these in the place of a missing number."""
_SAMPLE_LINES = 30
"""So many lines from each end of a file are enough to get past a title, and to see the usual row."""
_SAMPLE_ROWS = 200
"""Among so many rows the data outnumber whatever stands above them."""


def is_moment(cell: str) -> bool:
    """Say whether a cell looks like a date or a time of day."""
    return bool(_MOMENT.fullmatch(cell))


def _is_value(cell: str) -> bool:
    return bool(_DIGITS.fullmatch(cell)) or is_moment(cell)


def _number(cell: str, decimal: str) -> float:
    """Return the number in a cell, or NaN if it is none with this decimal mark."""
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
    """A blank line has none, whereas a row such as `,,` or `""` has empty ones."""

    @property
    def is_empty(self) -> bool:
        return all(cell in ("", "-") for cell in self.cells)


@dataclass(frozen=True)
class Table:
    """The cells of a table as text, column by column."""

    path: Path
    names: list[str]
    lines: list[int]
    """The line of the file that each row is on."""
    columns: list[tuple[str, ...]]
    delimiter: str
    units: Row | None
    """The row of units under the header, with a cell for each column, if there is one."""
    empty_rows: list[Row]
    """The rows under the header that hold nothing. They are in no column."""

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def unit(self, column: int) -> str:
        """Return what the row of units says of a column, without brackets, or "" if it says nothing."""
        return self.units.cells[column].strip("[]()- ").removeprefix("in ") if self.units else ""

    def is_text(self, column: int) -> bool:
        """Say whether a column holds no number or time at all, as one of weekdays or remarks does."""
        return not any(map(_is_value, self.columns[column]))

    def numbers(self, wanted: list[int]) -> list[np.ndarray]:
        """Read these columns with the one decimal mark that suits all of them."""
        decimal = self._decimal_mark(wanted)
        return [self._column_values(column, decimal) for column in wanted]

    def _column_values(self, column: int, decimal: str) -> np.ndarray:
        """Read one column as numbers, or refuse its first cell that is none."""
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
        """Return the mark of the first cell that only one mark can read.

        A cell such as 1,234 could have either. The other columns are then asked, and it is refused if none tells.
        """
        doubtful = None
        for asked, column in enumerate(chain(wanted, range(len(self.names)))):
            if asked == len(wanted) and doubtful is None:
                break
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


def _lies_inside_cells(mark: str, lines: list[str]) -> bool:
    """Say whether a mark is only part of some names: commas split every line alike, and the header lacks the mark."""
    commas = lines[-1].count(",")
    alike = list(takewhile(lambda line: line.count(",") == commas, reversed(lines)))
    header = alike[-1]
    is_header = commas > 0 and not any(_is_value(cell.strip()) for cell in header.split(","))
    return is_header and mark not in header and len(alike) > 1


def _delimiter(lines: list[str]) -> str:
    """Return what separates the cells. A space stands for any run of blanks, and a newline for a single column."""
    sample = lines[:_SAMPLE_LINES] + lines[_SAMPLE_LINES:][-_SAMPLE_LINES:]
    sample = [re.sub(r'"[^"]*"', lambda cell: "0" if _is_value(cell[0][1:-1]) else "x", line) for line in sample]
    numeric = [line for line in sample if re.search(r"\d", line)] or sample
    for delimiter in "\t;|":
        split = [line.strip().split(delimiter) for line in numeric]
        with_values = sum(len(cells) > 1 and any(_is_value(cell.strip()) for cell in cells) for cells in split)
        if with_values >= len(numeric) / 3 and not _lies_inside_cells(delimiter, sample):
            return delimiter
    words = [line for line in sample if not _is_value(line.strip()) and not re.match(r"\s*[-+]?[\d.,]", line)]
    words = [line for line in words if not _NO_VALUE.fullmatch(line.strip())]
    last_row = sample[-1]
    if words and "," not in words[-1] and all(map(_is_value, last_row.split())):
        return _delimiter_without_commas(words[-1], last_row)
    return "," if any("," in line for line in numeric) else ";"


def _delimiter_without_commas(header: str, row: str) -> str:
    """Choose the delimiter of a table. The header has no comma, so one in a row is a decimal mark, unless there are
    several and no blanks."""
    if len(header.split()) == len(row.split()) > 1:
        return " "
    return "," if row.count(",") > 1 else "\n"


def _split_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """Split a table's text into rows of cells, each with its line number."""
    if delimiter in " \n":
        lines = text.split("\n")
        cells = (line.split() if delimiter == " " or not line else [line.rstrip(";")] for line in lines)
        return [Row(line, [cell.strip().strip('"') for cell in row]) for line, row in enumerate(cells, start=1)]
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [Row(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: is not a table: {error}") from None


def _rows(path: Path, text: str) -> tuple[list[Row], str]:
    """Return every row, with the blank ones but without comments, and the delimiter."""
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has more than {MAX_ROWS:,} rows, which is the limit")
    lines = text.split("\n")
    passed_over = {number for number, line in enumerate(lines, start=1) if _NOT_ROWS.fullmatch(line)}
    lines = [
        line if line.strip(" ") and number not in passed_over else "" for number, line in enumerate(lines, start=1)
    ]
    filled = [line for line in lines if line.strip(' \t,;"')]
    if not filled:
        raise InputError(f"{path}: is empty")
    delimiter = _delimiter(filled)
    return [row for row in _split_rows(path, "\n".join(lines), delimiter) if row.line not in passed_over], delimiter


def _first_data_row(path: Path, rows: list[list[str]]) -> int:
    """Return the first row that has values in the columns in which most rows have them."""
    patterns = Counter(tuple(i for i, cell in enumerate(row) if _is_value(cell)) for row in rows[:_SAMPLE_ROWS])
    del patterns[()]
    if not patterns:
        raise InputError(f"{path}: has no rows of numbers")
    usual = max(patterns, key=lambda pattern: (patterns[pattern], len(pattern)))
    return next(i for i, row in enumerate(rows) if all(j < len(row) and _is_value(row[j]) for j in usual))


def _is_units(cells: list[str]) -> bool:
    """Say whether a row holds no number, and names a unit."""
    return any(map(_UNIT.fullmatch, cells)) and not any(map(_is_value, cells))


def _header_index(path: Path, rows: list[list[str]], expected: Collection[str]) -> int:
    """Find the header among the rows above the data.

    It has the most `expected` names, and then the most names of any kind. Of two such rows it is the lower, since the
    upper is a title, unless the lower holds units.
    """
    above = rows[: _first_data_row(path, rows)]
    names = [{cell.lower() for cell in row if not _is_value(cell) and not _NO_VALUE.fullmatch(cell)} for row in above]
    if not any(names):
        raise InputError(f"{path}: has no header; add a first row that names each column")
    merit = [(len(found.intersection(expected)), len(found)) for found in names]
    header = max(range(len(above)), key=lambda i: (merit[i], i))
    return header - (header > 0 and merit[header - 1] == merit[header] and _is_units(rows[header]))


def _without_totals(path: Path, body: list[Row], notes: list[str]) -> list[Row]:
    """Leave out the last rows if they are labelled as totals or means of the others."""

    def is_total(row: Row) -> bool:
        return bool(_TOTAL.fullmatch(next(filter(None, row.cells)))) and not any(map(is_moment, row.cells))

    totals = list(takewhile(is_total, reversed(body)))
    rest = body[: len(body) - len(totals)]
    if not rest or (totals and any(map(is_total, rest))) or len(rest) <= len(totals):  # these label cases, not totals
        return body
    notes += [f'{path.name}: line {row.line}, "{next(filter(None, row.cells))}", is not a step' for row in totals]
    return rest


def _cells_by_column(path: Path, body: list[Row], width: int, delimiter: str) -> list[tuple[str, ...]]:
    """Split the rows into cells, and return them column by column. A row may end in empty cells, and may stop before
    columns of remarks. Any other width is refused."""
    columns = list(zip(*((row.cells + [""] * width)[:width] for row in body), strict=True))
    needed = next((i + 1 for i in reversed(range(width)) if any(map(_is_value, columns[i]))), 0)
    for row in body:
        count = len(row.cells)
        if count < needed or any(row.cells[width:]):
            cause = f'"{delimiter.join(row.cells)[:40]}" has {count} values for {width} columns'
            if delimiter == "," and count > width:
                cause += "; with decimal commas, separate the columns by semicolons"
            raise InputError(f"{path}, line {row.line}: {cause}")
    return columns


def read_table(
    path: Path, notes: list[str], text: str | None = None, *, expected: Collection[str] = (), totals: bool = False
) -> Table:
    """Read a table. With `text`, no file is read and `path` only names the table in messages.

    `expected` holds names of columns in lower case, which tell the header from a title. With `totals`, rows at the
    end that are labelled as totals are left out.
    """
    every_row, delimiter = _rows(path, read_text(path, notes) if text is None else text)
    rows = [row for row in every_row if not row.is_empty]
    header, *body = rows[_header_index(path, [row.cells for row in rows], expected) :]
    units = body.pop(0) if _is_units(body[0].cells) else None
    if totals:
        body = _without_totals(path, body, notes)
    names = header.cells
    while not names[-1]:
        names.pop()
    columns = _cells_by_column(path, body, len(names), delimiter)

    kept = [i for i, name in enumerate(names) if name or any(columns[i])]
    for name, count in Counter(names[i] for i in kept).items():
        if count > 1 and any(_is_value(cell) for i in kept if names[i] == name for cell in columns[i]):
            raise InputError(f'{path}, line {header.line}: {count} columns are named "{name}"')
    return Table(
        path=path,
        names=[names[i] for i in kept],
        lines=[row.line for row in body],
        columns=[columns[i] for i in kept],
        delimiter=delimiter,
        units=units and Row(units.line, [(units.cells + [""] * len(names))[i] for i in kept]),
        empty_rows=[row for row in every_row if row.is_empty and row.line > header.line],
    )
