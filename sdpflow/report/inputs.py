"""The files that a study was read from, which no output may replace."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io import catalog
from sdpflow.io.opendss.child import call_in_child
from sdpflow.io.opendss.script import files_read
from sdpflow.io.text import find_file
from sdpflow.study.study import ProfileFile, Study


def _profile_tables(study: Study) -> list[str]:
    horizon = study.settings.horizon
    if horizon is None:
        return []
    tables = [horizon.profiles] if isinstance(horizon.profiles, str) else horizon.profiles
    return [table.file if isinstance(table, ProfileFile) else table for table in tables]


def read_by(study: Study, paths: Iterable[Path]) -> Path | None:
    """The first of these paths that is one of the study's inputs, under whatever name."""
    existing = [path for path in paths if path.is_file()]
    if not existing:
        return None
    names = [study.name, *_profile_tables(study)]
    feeder = find_file(study.settings.feeder, study.folder) or catalog.feeder_path(study.settings.feeder)
    files = {feeder, catalog.case_path(study.name), *(find_file(name, study.folder) for name in names)}
    if feeder is not None and feeder.suffix.lower() not in (".toml", ".m", ".json"):
        with suppress(InputError):
            files |= call_in_child(feeder, files_read, {path.name for path in existing})
    return next((path for path in existing if any(map(path.samefile, filter(None, files)))), None)
