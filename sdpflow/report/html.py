"""A result as HTML: a fragment for notebooks, and a self-contained report."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import tomli_w
from jinja2 import Environment, PackageLoader, StrictUndefined

from sdpflow.report import content
from sdpflow.report.page import Table, footer
from sdpflow.report.text import printable
from sdpflow.results.results import Result

_MOST_ROWS = 300
_PIXELS_PER_INCH = 128
_PAGE_INCHES = 8.0
"""A wider picture scrolls, since shrinking it to the page would make its names too small to read."""
_DETAIL_FIGURES = ("ratios", "convergence")
_TEMPLATES = Environment(
    loader=PackageLoader("sdpflow.report"),
    autoescape=True,
    finalize=lambda value: printable(value) if type(value) is str else value,  # a macro's markup is no plain str
    undefined=StrictUndefined,
    trim_blocks=True,
)


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes
    inches: float
    """Its width."""
    name: str = ""
    """That of the function that drew it."""


def _shown(tables: Iterable[Table], most_rows: int | None = None) -> list[tuple[Table, int, str]]:
    """Return each table, how many of its rows to show, and its footer. Without `most_rows`, as many as in a
    terminal."""
    return [(table, most_rows or table.brief, footer(table, most_rows or table.brief)) for table in tables]


def _embedded(pictures: list[Picture], first_number: int) -> list[dict[str, Any]]:
    """Number the pictures, and encode each for embedding in the HTML."""
    return [
        {
            "number": number,
            "caption": picture.caption,
            "png": base64.b64encode(picture.png).decode(),
            "width": round(picture.inches * _PIXELS_PER_INCH),
            "pans": picture.inches > _PAGE_INCHES,
        }
        for number, picture in enumerate(pictures, start=first_number)
    ]


def fragment(result: Result) -> str:
    page = content.page(result)
    return _TEMPLATES.get_template("result.html").render(page=page, tables=_shown(page.tables))


def report(result: Result, pictures: Iterable[Picture]) -> str:
    """Write the report as one HTML file, with no scripts, that asks nothing of the network."""
    page = content.page(result)
    later_tables = [table for table in page.tables if not table.leading]
    pictures = list(pictures)
    of_feeder = [picture for picture in pictures if picture.name not in _DETAIL_FIGURES]
    of_model = [picture for picture in pictures if picture.name in _DETAIL_FIGURES]
    return _TEMPLATES.get_template("report.html").render(
        page=page,
        leading_tables=_shown((table for table in page.tables if table.leading), _MOST_ROWS),
        pictures=_embedded(of_feeder, 1),
        tables=_shown((table for table in later_tables if not table.detail), _MOST_ROWS),
        detail_pictures=_embedded(of_model, len(of_feeder) + 1),
        detail_tables=_shown((table for table in later_tables if table.detail), _MOST_ROWS),
        versions=", ".join(f"{name} {version}" for name, version in result.versions.items()),
        feeder_sha256=result.feeder_sha256,
        study=tomli_w.dumps(result.study).splitlines(),
    )
