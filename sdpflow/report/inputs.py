"""The files that a study was read from, which no output may replace."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io import catalog
from sdpflow.io.text import find_file
from sdpflow.network.study import ProfileFile, Study


def _scripts(master: Path) -> tuple[set[Path], str]:
    """The files that an OpenDSS master redirects to, and the values in them, among which are data files' names."""
    from sdpflow.io.opendss.script import read_statements  # loading the engine takes a while

    with suppress(InputError):
        statements = read_statements(master, [])
        values = " ".join(item.value for statement in statements for item in statement.parameters)
        return {statement.file for statement in statements}, values.lower()
    return set(), ""


def read_by(study: Study, paths: Iterable[Path]) -> Path | None:
    """The first of these paths that is one of the study's inputs, under whatever name."""
    existing = [path for path in paths if path.is_file()]
    if not existing:
        return None
    horizon = study.settings.horizon
    tables = () if horizon is None else [horizon.profiles] if isinstance(horizon.profiles, str) else horizon.profiles
    names = [study.name, *(table.file if isinstance(table, ProfileFile) else table for table in tables)]
    feeder = find_file(study.settings.feeder, study.folder) or catalog.feeder_path(study.settings.feeder)
    files = {feeder, catalog.case_path(study.name), *(find_file(name, study.folder) for name in names)}
    scripts, values = _scripts(feeder) if feeder and feeder.suffix.lower() not in (".toml", ".m") else (set(), "")
    inputs = [file for file in files | scripts if file is not None]
    return next((path for path in existing if any(map(path.samefile, inputs)) or path.name.lower() in values), None)
