"""A page as text for a terminal."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TextIO

from rich import box
from rich.cells import cell_len
from rich.console import Console, RenderableType
from rich.table import Table as Grid
from rich.text import Text

from sdpflow.report.page import Page, Table, footer
from sdpflow.report.text import counted, encodable, key_lines

_STYLES = {"good": "bold green", "warning": "bold yellow", "bad": "bold red"}
_GAP = 2
_NARROWEST = 40
_WIDEST = 120
_LEAST_LABEL = 12
_SCREEN = 60
"""The first screen has at most so many lines."""
_RULED = box.Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)

Block = list[RenderableType]
"""What stands between two empty lines."""


def _least_widths(table: Table) -> list[int]:
    """Return each column's least width. Headers wrap between words, but every cell keeps its full width."""
    return [
        max(map(cell_len, ["-", *name.split(), *(row[index] for row in table.rows)]))
        for index, name in enumerate(table.header)
    ]


def _narrowed(labels: list[int], allowed: int) -> list[int]:
    """The widths of the label columns, the widest giving way first."""
    labels = list(labels)
    while _span(labels) > allowed and max(labels, default=0) > _LEAST_LABEL:
        labels[labels.index(max(labels))] -= 1
    return labels


def _widths(table: Table, room: int) -> list[int]:
    """Share the room among the columns. Labels wrap if that keeps the table in one piece. If it must be split anyway,
    they take up to half the room."""
    widths = _least_widths(table)
    labels = widths[: table.labels]
    figures = widths[table.labels :]
    needed = [width + _GAP for width in figures]
    widths = _narrowed(labels, room - sum(needed)) + figures
    if _span(widths) > room:
        widths = _narrowed(labels, room - min(sum(needed), max([room // 2, *needed]))) + figures
    unwrapped = [max(width, *map(cell_len, name.split("\n"))) for width, name in zip(widths, table.header, strict=True)]
    return unwrapped if _span(unwrapped) <= room else widths


def _span(widths: list[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _parts(table: Table, room: int) -> list[list[int]]:
    """The columns of each piece. A table that is too wide goes on below, with its labels repeated."""
    widths = _widths(table, room)
    labels = list(range(table.labels))
    parts = [labels.copy()]
    for index in range(table.labels, len(widths)):
        at_seam = table.header[index] == table.seam and _span(widths) > room
        is_full = _span([widths[i] for i in [*parts[-1], index]]) > room
        if parts[-1] != labels and (at_seam or is_full):
            parts.append(labels.copy())
        parts[-1].append(index)
    return parts


def _fitted(table: Table, room: int) -> Table:
    """Break a table's study keys over lines, if it is too wide with them whole."""
    if _span(_least_widths(table)) <= room:
        return table
    return replace(table, header=["\n".join(key_lines(name)) if name in table.keys else name for name in table.header])


def _grids(table: Table, room: int) -> Iterator[Grid]:
    """Lay a table out in as many parts as the terminal's width needs."""
    table = _fitted(table, room)
    widths = _widths(table, room)
    for part in _parts(table, room):
        grid = Grid(box=_RULED, show_edge=False, padding=(0, _GAP - 1, 0, 0), pad_edge=False, header_style="none")
        grid.width = _span([widths[i] for i in part])
        for i in part:
            justify = "left" if i < table.labels else "right"
            grid.add_column(Text(table.header[i]), width=widths[i], overflow="fold", justify=justify)  # type: ignore[arg-type]
        for row in table.rows:
            grid.add_row(*(Text(row[i]) for i in part))
        yield grid


def _listed(rows: list[list[str]], gap: int) -> Grid:
    """Lay labelled sentences out, each wrapping beside its label."""
    grid = Grid.grid()
    grid.add_column(width=gap + max((cell_len(label) for label, _ in rows), default=0))
    grid.add_column(overflow="fold")
    for row in rows:
        grid.add_row(*map(Text, row))
    return grid


class _Writer:
    """Makes blocks of text and tables in the console's encoding."""

    def __init__(self, console: Console) -> None:
        self._console = console

    def _plain(self, text: str) -> str:
        return encodable(text, self._console.encoding)

    def prose(self, text: str, style: str = "") -> Block:
        return [Text(self._plain(text), style)] if text else []

    def table(self, table: Table) -> list[Block]:
        """Lay a table out, with its title above and its footer below."""
        header = list(map(self._plain, table.header))
        rows = [list(map(self._plain, row)) for row in table.rows[: table.brief]]
        grids = (
            _grids(replace(table, header=header, rows=rows), self._console.width) if header else [_listed(rows, _GAP)]
        )
        blocks: list[Block] = [[grid] for grid in grids]
        blocks[0] = self.prose(table.title, "bold") + blocks[0]
        blocks[-1] += self.prose(footer(table, table.brief), "dim")
        return blocks

    def notes(self, notes: Sequence[str]) -> Block:
        """Lay the notes out as a list."""
        items = _listed([["-", self._plain(note)] for note in notes], 1)
        return [*self.prose("Notes", "bold"), items] if notes else []


def _more(page: Page) -> str:
    """Say what `--details` adds to an abridged page."""
    notes = f" and {counted(page.hidden_notes, 'more note')}" if page.hidden_notes else ""
    return f"--details shows the full tables{notes}." if page.is_abridged else ""


def _blocks(page: Page, writer: _Writer) -> list[Block]:
    """Lay a page out as blocks, in the order in which they are printed."""
    summary = writer.prose(page.summary, _STYLES[page.tone])
    remarks = writer.prose(" ".join(page.remarks))
    subject = writer.prose(page.subject, "dim")
    body = [block for table in page.tables for block in writer.table(table)]
    body.append(writer.notes(page.notes) + writer.prose(_more(page), "dim"))
    blocks = [subject, *body, remarks, summary] if page.summary_last else [summary + remarks + subject, *body]
    return [block for block in blocks if block]


def render(page: Page, stream: TextIO) -> str:
    """The text to write to a stream, fitted to its width, colours and encoding."""
    console = Console(file=stream, markup=False, emoji=False, highlight=False)
    console.size = (min(max(console.width, _NARROWEST), _WIDEST), console.height)
    with console.capture() as capture:
        for number, block in enumerate(_blocks(page, _Writer(console))):
            if number:
                console.line()
            for part in block:
                console.print(part, crop=False)
    return "".join(line.rstrip() + "\n" for line in capture.get().splitlines())


def _shortened(page: Page, excess: int) -> Page | None:
    """Take rows from the table with the most to spare, or failing that a spare note. None means that nothing can go."""
    shown = [min(table.brief, len(table.rows)) for table in page.tables]
    spare = [rows - (table.least or rows) for table, rows in zip(page.tables, shown, strict=True)]
    if max(spare, default=0) > 0:
        k = spare.index(max(spare))
        cut = max(1, min(excess, spare[k]) // 3)  # a row may take several lines, and the other tables give way too
        shorter = replace(page.tables[k], brief=shown[k] - cut, rest="")
        return replace(page, tables=[*page.tables[:k], shorter, *page.tables[k + 1 :]], is_abridged=True)
    if not page.spare_notes:
        return None
    spared, *kept = page.spare_notes
    notes = [note for note in page.notes if note != spared]
    return replace(page, notes=notes, spare_notes=kept, hidden_notes=page.hidden_notes + 1)


def render_screen(page: Page, stream: TextIO, lines_after: int = 0) -> str:
    """Render a page in one screen, with some lines to follow. It runs over only if what must stay needs more."""
    text = render(page, stream)
    while (excess := text.count("\n") + lines_after - _SCREEN) > 0 and (shorter := _shortened(page, excess)):
        page = shorter
        text = render(page, stream)
    return text
