"""The list of built-in cases. It needs no NumPy, so that it appears at once."""

import json
import tomllib
from pathlib import Path
from typing import Any

from sdpflow.io import catalog
from sdpflow.report.ledger import RESULT, check_writable, new_ledger
from sdpflow.report.page import Page, Table
from sdpflow.report.text import csv_text

_COLUMNS = ("name", "description", "feeder", "path")


def _studies() -> dict[Path, dict[str, Any]]:
    paths = filter(None, map(catalog.case_path, catalog.case_names()))
    return {path: tomllib.loads(path.read_text("utf-8")) for path in paths}


def _rows() -> list[list[str]]:
    return [[path.stem, study.get("description", ""), study["feeder"], str(path)] for path, study in _studies().items()]


def json_text() -> str:
    cases = [dict(zip(_COLUMNS, row, strict=True)) for row in _rows()]
    version = max(study["format"] for study in _studies().values())
    return json.dumps({"format": version, "kind": "cases", "status": "solved", "cases": cases}, indent=1) + "\n"


def page() -> Page:
    rows = [row[:2] for row in _rows()]
    hint = "Give a name to any command, as in: sdpflow solve ieee123-sop"
    return Page("", tables=[Table("", ["Case", "Description"], rows, labels=2, brief=len(rows), caption=hint)])


def write(folder: Path) -> list[str]:
    """Write the list as JSON and CSV, and return what the user should be told."""
    check_writable(folder)
    with new_ledger(folder) as ledger:
        ledger.add({RESULT: json_text(), "cases.csv": csv_text(_COLUMNS, _rows())})
        ledger.commit()
    return ledger.remarks
