"""What a reader is shown, apart from how: the terminal and the HTML report draw the same page."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from sdpflow.report.text import cell

Tone = Literal["good", "warning", "bad"]


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    """A table with no header is a list of labelled sentences."""
    rows: list[list[str]]
    labels: int = 1
    """So many leading columns name the row. They may wrap, and are repeated if the table has to be split."""
    brief: int = 50
    """The rows that a terminal shows."""
    least: int | None = None
    """A first screen that is short of room may show as few rows as this. With None it shows all the `brief` ones."""
    caption: str = ""
    rest: str = "the JSON"
    """This says where to find the rows that are not shown."""
    total: int | None = None
    """If the result keeps only the leading rows, this is how many there really are."""
    detail: bool = False
    """It is about the model or the solver rather than the feeder, and comes last."""
    leading: bool = False
    """It is the answer itself, and stands before a report's figures."""
    seam: str = ""
    """The heading of the column before which the table is best split, if it has to be."""
    keys: Sequence[str] = ()
    """The headings that are study keys, which may break after a dot or an underscore."""


@dataclass(frozen=True)
class Highlight:
    """One of the answer's main figures."""

    label: str
    value: str
    """The value is text, with its unit."""
    aside: str = ""


@dataclass(frozen=True)
class Page:
    summary: str
    tone: Tone = "good"
    subject: str = ""
    """What was run, in a line."""
    tables: list[Table] = field(default_factory=list)
    notes: Sequence[str] = ()
    summary_last: bool = False
    """This says whether the summary closes the page in a terminal."""
    title: str = ""
    highlights: Sequence[Highlight] = ()
    """These two are for HTML alone."""
    remarks: Sequence[str] = ()
    """They follow the summary."""
    spare_notes: Sequence[str] = ()
    """These of the notes are left to `--details`, in this order, if the first screen is short of room."""
    hidden_notes: int = 0
    """So many notes have been left to `--details`."""
    is_abridged: bool = False
    """This says whether `--details` shows more."""


@dataclass(frozen=True)
class Field:
    """One figure of a record."""

    label: str
    read: str | Callable[[Any], Any]
    """An attribute or a function."""
    spec: str = ".6g"

    def value(self, record: Any) -> Any:
        return getattr(record, self.read, None) if isinstance(self.read, str) else self.read(record)

    def shown(self, record: Any) -> str:
        return cell(self.value(record), self.spec)


def _known(fields: Iterable[Field], records: Sequence[Any]) -> list[Field]:
    return [each for each in fields if any(each.value(record) is not None for record in records)]


def down(title: str, records: Sequence[Any], labels: Sequence[Field], figures: Sequence[Field], **rest: Any) -> Table:
    """Make a table with one row for each record. A column with nothing in it is left out."""
    labels = _known(labels, records)
    fields = [*labels, *_known(figures, records)]
    rows = [[each.shown(record) for each in fields] for record in records]
    return Table(title, [each.label for each in fields], rows, len(labels), **rest)


def numbered(title: str, records: Sequence[Any], label: str, figures: Sequence[Field], **rest: Any) -> Table:
    """Make a table with one row for each record, counted from 1."""
    table = down(title, records, (), figures, **rest)
    rows = [[str(number), *row] for number, row in enumerate(table.rows, start=1)]
    return replace(table, header=[label, *table.header], rows=rows, labels=1)


def across(title: str, records: dict[str, Any], figures: Sequence[Field], **rest: Any) -> Table:
    """Make a table with one column for each record. A row with nothing in it is left out."""
    fields = _known(figures, list(records.values()))
    rows = [[each.label, *map(each.shown, records.values())] for each in fields]
    return Table(title, ["", *records], rows, **rest)


def footer(table: Table, shown: int) -> str:
    """Return what to say under a table of which at most so many rows are shown."""
    kept = len(table.rows)
    total = max(table.total or 0, kept)
    shown = min(shown, kept)
    if shown == total:
        return table.caption
    rest = "the rest" if kept == total else f"the first {kept:,}"
    where = f"; {rest} are in {table.rest}" if shown < kept and table.rest else ""
    return f"{table.caption} The first {shown:,} of {total:,} rows{where}.".strip()
