"""A study's feeder written in another format."""

import os
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError
from sdpflow.io.atomic import make_folder, write_atomically
from sdpflow.io.feeder_file import feeder_text
from sdpflow.io.opendss.writer import opendss_script
from sdpflow.io.profiles.feeder_day import with_recorded_day
from sdpflow.io.study_file import script_path
from sdpflow.report.inputs import read_by
from sdpflow.report.ledger import check_writable
from sdpflow.report.page import Page
from sdpflow.report.text import counted
from sdpflow.study.study import FORMAT, Scale, Study
from sdpflow.study.switching import operated

_WRITERS = {".toml": feeder_text, ".dss": opendss_script}


def convert(study: Study, output: Path, force: bool) -> dict[str, Any]:
    """Write the feeder with the study's switches and taps, and return the command's JSON document."""
    writer = _WRITERS.get(output.suffix.lower())
    if writer is None:
        raise InputError(f"{output}: should end in .toml, for sdpflow's feeder format, or in .dss, for OpenDSS")
    check_writable(output.parent)
    if os.path.lexists(output):
        if output.is_dir():
            raise InputError(f"{output}: is a folder")
        if read_by(study, [output]):
            raise InputError(f"{output}: is an input of this case; choose another name")
        if not force:
            raise InputError(f"{output}: exists; choose another name, or give --force to replace it")
    settings = study.settings
    feeder = operated(study)
    if (script := script_path(settings, study.folder)) is not None:
        feeder = with_recorded_day(feeder, script, settings.horizon)
    text = writer(feeder)
    notes = list(feeder.notes)
    if settings.devices or settings.scale != Scale():
        notes.append(
            "The study's devices and scale factors are no part of the feeder and are left out; "
            '"sdpflow solve --out" writes an OpenDSS script with them.'
        )
    make_folder(output.parent)
    write_atomically(output, text)
    parts = [
        counted(len(feeder.buses), "bus", "buses"),
        counted(len(feeder.lines), "line"),
        counted(len(feeder.transformers), "transformer"),
    ]
    return {
        "format": FORMAT,
        "kind": "convert",
        "status": "solved",
        "case": study.name,
        "summary": f"Wrote {output}: {', '.join(parts)} and {counted(len(feeder.loads), 'load')}.",
        "notes": notes,
        "output": str(output),
    }


def page(document: dict[str, Any]) -> Page:
    return Page(document["summary"], notes=document["notes"])
