"""A result as HTML: a fragment for notebooks, and a self-contained report."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import tomli_w
from jinja2 import Environment, PackageLoader, StrictUndefined

from sdpflow.report import content
from sdpflow.report.page import footer
from sdpflow.report.text import printable
from sdpflow.results.results import Result

_MOST_ROWS = 300
_PIXELS_PER_INCH = 128
_TEMPLATES = Environment(
    loader=PackageLoader("sdpflow.report"),
    autoescape=True,
    finalize=lambda value: printable(value) if isinstance(value, str) else value,
    undefined=StrictUndefined,
    trim_blocks=True,
)


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes
    inches: float
    """Its width."""


def _render(template: str, result: Result, most_rows: int | None, **rest: Any) -> str:
    """Without `most_rows`, tables are as short as in a terminal."""
    page = content.page(result)
    tables = [(table, shown := most_rows or table.brief, footer(table, shown)) for table in page.tables]
    return _TEMPLATES.get_template(template).render(page=page, tables=tables, **rest)


def fragment(result: Result) -> str:
    return _render("result.html", result, None)


def report(result: Result, pictures: Iterable[Picture]) -> str:
    """One file with no scripts that asks nothing of the network."""
    return _render(
        "report.html",
        result,
        _MOST_ROWS,
        pictures=[
            {"caption": p.caption, "png": base64.b64encode(p.png).decode(), "width": round(p.inches * _PIXELS_PER_INCH)}
            for p in pictures
        ],
        versions=", ".join(f"{name} {version}" for name, version in result.versions.items()),
        feeder_sha256=result.feeder_sha256,
        study=tomli_w.dumps(result.study).splitlines(),
    )
