"""A page as text for a terminal."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TextIO

from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from sdpflow.report.page import Page, Table, footer
from sdpflow.report.text import encodable

_STYLES = {"good": "bold green", "warning": "bold yellow", "bad": "bold red"}
_GAP = 2
_NARROWEST, _WIDEST = 40, 120
_LEAST_LABEL = 12
_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)


def _widths(table: Table, room: int) -> list[int]:
    """Headers wrap between words and labels anywhere, but a figure keeps its full width."""
    widths = [
        max(map(cell_len, ["-", *name.split(), *(row[index] for row in table.rows)]))
        for index, name in enumerate(table.header)
    ]
    labels, figures = widths[: table.labels], [width + _GAP for width in widths[table.labels :]]
    allowed = room - min(sum(figures), max([room // 2, *figures])) - _GAP * (len(labels) - 1)
    while sum(labels) > allowed and max(labels, default=0) > _LEAST_LABEL:
        labels[labels.index(max(labels))] -= 1
    widths[: table.labels] = labels
    whole = [max(width, cell_len(name)) for width, name in zip(widths, table.header, strict=True)]
    return whole if _span(whole) <= room else widths


def _span(widths: list[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _grids(table: Table, room: int) -> Iterator[Grid]:
    """A table that is too wide goes on below, with its labels repeated."""
    widths, labels = _widths(table, room), list(range(table.labels))
    parts = [labels]
    for index in range(table.labels, len(widths)):
        if len(parts[-1]) > len(labels) and _span([widths[i] for i in [*parts[-1], index]]) > room:
            parts.append(labels)
        parts[-1] = [*parts[-1], index]
    for part in parts:
        grid = Grid(box=_RULED, show_edge=False, padding=(0, _GAP - 1, 0, 0), pad_edge=False, header_style="none")
        grid.width = _span([widths[i] for i in part])
        for i in part:
            justify = "left" if i < table.labels else "right"
            grid.add_column(Text(table.header[i]), width=widths[i], overflow="fold", justify=justify)  # type: ignore[arg-type]
        for row in table.rows:
            grid.add_row(*(Text(row[i]) for i in part))
        yield grid


def render(page: Page, stream: TextIO) -> str:
    """The text to write to a stream, fitted to its width, colours and encoding."""
    console = Console(file=stream, markup=False, emoji=False, highlight=False)
    console.size = (min(max(console.width, _NARROWEST), _WIDEST), console.height)

    def plain(text: str) -> str:
        return encodable(text, console.encoding)

    def prose(text: str, style: str = "") -> list[RenderableType]:
        return [Text(plain(text), style)] if text else []

    summary = prose(page.summary, _STYLES[page.tone])
    blocks = [([] if page.summary_last else summary) + prose(page.subject, "dim")]
    for table in page.tables:
        rows = [list(map(plain, row)) for row in table.rows[: table.brief]]
        first, *others = _grids(replace(table, header=list(map(plain, table.header)), rows=rows), console.width)
        blocks.append([*prose(table.title, "bold"), first])
        blocks.extend([grid] for grid in others)
        blocks[-1] += prose(footer(table, table.brief), "dim")
    if page.notes:
        blocks.append(prose("Notes", "bold"))
        for note in page.notes:
            item = Grid.grid()
            item.add_column(width=2)
            item.add_column(overflow="fold")
            item.add_row("-", *prose(note))
            blocks[-1].append(item)
    blocks.append(summary if page.summary_last else [])
    with console.capture() as capture:
        for number, block in enumerate(filter(None, blocks)):
            if number:
                console.line()
            for part in block:
                console.print(part, crop=False)
    return "".join(line.rstrip() + "\n" for line in capture.get().splitlines())
