"""A result's main tables as LaTeX, for a paper."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace

from sdpflow.report import content
from sdpflow.report.page import Table, footer
from sdpflow.report.text import key_lines, printable
from sdpflow.results.results import Result

_PREAMBLE = "% These tables need \\usepackage{booktabs}. Names outside the Latin script need XeLaTeX or LuaLaTeX.\n"
_ESCAPES = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {char: "{" + char + "}" for char in "[]*"}  # after \\ they would be read as its options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "°": r"\textdegree{}",
        "λ": r"$\lambda$",
        "√": r"$\surd$",
        "−": "$-$",
    }
)
_LIGATURE = re.compile(r"(?<=[-`'!?,])(?=[-`',])")
"""TeX would join these pairs into a dash, a quotation mark or an inverted mark."""
_BREAK = r"\\"
_TEXT_WIDTH = 66
"""About so many characters fit across the text of an article."""
_GAP = 2
_LEAST_HEADING = 6
"""In characters, these are the space between two columns and the least width to which a heading is broken."""
_NEGATIVE = re.compile(r"^-(?=\d)")


def escaped(text: str) -> str:
    """Write any text so that LaTeX prints it and runs none of it."""
    plain = _LIGATURE.sub("{}", printable(text).translate(_ESCAPES))
    return plain.replace(r"$\lambda$2/$\lambda$1", r"$\lambda_2/\lambda_1$")


def _row(cells: list[str], labels: int) -> str:
    names = [re.sub(r"^ +", r"\\quad ", escaped(cell)) for cell in cells[:labels]]
    figures = [_NEGATIVE.sub("$-$", escaped(cell)) for cell in cells[labels:]]
    return " & ".join(names + figures) + r" \\"


def _broken_headings(table: Table, widths: list[int], columns: str) -> Iterator[str]:
    """Yield the headings on several lines, each about as wide as the cells of its column."""
    for name, width, side in zip(table.header, widths, columns, strict=True):
        room = max(width, _LEAST_HEADING)
        lines = key_lines(name) if name in table.keys else textwrap.wrap(name, room, break_long_words=False)
        yield rf"\shortstack[{side}]{{{_BREAK.join(map(escaped, lines))}}}"


def _table(table: Table, result: Result) -> str:
    """Write one floating table, with the rows that a terminal shows. A wide one is set small, with broken headings."""
    caption = f"{table.title or 'The models side by side'} ({result.case}). {footer(table, table.brief)}"
    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    rows = table.rows[: table.brief]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    natural = sum(max(width, len(name)) + _GAP for width, name in zip(widths, table.header, strict=True))
    is_wide = natural > _TEXT_WIDTH
    headings = _broken_headings(table, widths, columns) if is_wide else map(escaped, table.header)
    lines = [
        r"\begin{table}",
        r"\centering" + r"\footnotesize\setlength{\tabcolsep}{3pt}" * is_wide,
        rf"\caption{{{escaped(caption.strip())}}}",
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        " & ".join(headings) + r" \\",
        r"\midrule",
        *(_row(row, table.labels) for row in rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def tables(result: Result) -> str:
    """Write the tables that are about the feeder. The first one's caption has the claim, with its conditions."""
    main = [table for table in content.page(result).tables if not table.detail]
    main[:1] = [replace(table, caption=f"{result.summary} {table.caption}") for table in main[:1]]
    return "\n".join([_PREAMBLE, *(_table(table, result) for table in main)])
