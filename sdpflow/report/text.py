"""Numbers and users' names as text that is safe to show."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

from sdpflow.errors import counted as counted

MISSING = "-"
_SPELLED = {"λ": "lambda", "°": " deg", "√": "sqrt ", "−": "-", "–": "-", "×": "x", "≤": "<=", "≥": ">=", "±": "+/-"}
_FORMULA_STARTS = ("=", "+", "-", "@")
_COMMENT_START = "# "
_KEY_WIDTH = 8
"""A key is broken to this width, which is that of most figures."""
_KEY_PIECE = re.compile(r"[^._]*[._]+|[^._]+")
"""A study key may break after a dot or an underscore."""


def _escaped(char: str) -> str:
    return char.encode("unicode_escape").decode()


def printable(text: str) -> str:
    """The text with control and other invisible characters written as escapes."""
    return text if text.isprintable() else "".join(char if char.isprintable() else _escaped(char) for char in text)


def encodable(text: str, encoding: str | None) -> str:
    """Return printable text in which whatever the encoding lacks is spelled out."""

    def spelled(char: str) -> str:
        return char if char.encode(encoding or "utf-8", "ignore") else _SPELLED.get(char) or _escaped(char)

    text = printable(text)
    return text if text.isascii() else "".join(map(spelled, text))


def key_lines(key: str) -> list[str]:
    """Break a study key into short lines."""
    lines = [""]
    for piece in _KEY_PIECE.findall(key):
        if lines[-1] and len(lines[-1] + piece) > _KEY_WIDTH:
            lines.append("")
        lines[-1] += piece
    return lines


def cell(value: Any, spec: str = ".6g") -> str:
    """A value as a table shows it; `spec` applies to floats. Nothing is shown as a negative zero."""
    if value is None:
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    text = format(value, spec if abs(value) < 1e9 else ".4e")
    return text.removeprefix("-") if float(text.replace(",", "")) == 0 else text


def percent(share: float | None) -> float | None:
    return None if share is None else 100 * share


def csv_text(header: Iterable[str], rows: Iterable[Sequence[Any]]) -> str:
    """Write rows as CSV. Numbers keep every digit. Text gets a leading apostrophe if a spreadsheet would run it as a
    formula, or if a reader would take its row for a comment."""

    def inert(value: Any) -> Any:
        if not isinstance(value, str):
            return None if value != value else value
        text = printable(value)
        return "'" + text if text.lstrip().startswith((*_FORMULA_STARTS, _COMMENT_START)) else text

    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(inert, header))
    writer.writerows(map(inert, row) for row in rows)
    return file.getvalue()
