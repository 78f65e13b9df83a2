"""The page of results and the README's headline figures, made from what the experiments saved."""

import json
import re
from pathlib import Path
from typing import Any

import jinja2

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "results"
RECORD = "figures.json"
_BLOCK = re.compile(r"(<!-- made by python -m experiments -->\n).*?(<!-- end -->)", re.DOTALL)


def _number(value: Any, form: str = ".3g") -> str:
    if value is None:
        return ""
    return format(value, form) if isinstance(value, int | float) and not isinstance(value, bool) else str(value)


def _table(rows: list[dict[str, Any]], *columns: str) -> str:
    """Each column is "Heading|key|format"."""
    specs = [[*column.split("|"), ""][:3] for column in columns]
    lines = [[heading for heading, _, _ in specs], ["--:" if form else "---" for _, _, form in specs]]
    lines += [[_number(row.get(key), form) for _, key, form in specs] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _row(rows: list[dict[str, Any]], **wanted: Any) -> dict[str, Any]:
    return next(row for row in rows if all(row[key] == value for key, value in wanted.items()))


def render() -> dict[Path, str]:
    """The text that each page should have."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    environment.filters |= {"n": _number, "table": _table, "row": _row}
    figures = {path.parent.name: json.loads(path.read_text()) for path in RESULTS.glob(f"*/{RECORD}")}
    headline, readme = environment.get_template("headline.md").render(figures), ROOT / "README.md"
    return {
        RESULTS / "README.md": environment.get_template("results.md").render(figures),
        readme: _BLOCK.sub(lambda match: match[1] + headline + match[2], readme.read_text(encoding="utf-8")),
    }
