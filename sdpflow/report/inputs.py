"""The files that a study was read from, which no output may replace."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io import catalog
from sdpflow.io.text import find_file
from sdpflow.network.study import ProfileFile, Study


def _script_files(master: Path, names: set[str]) -> Iterator[Path | None]:
    """The scripts that an OpenDSS master redirects to, and those of its data files that have one of these names."""
    from sdpflow.io.opendss.script import locate, read_statements  # loading the engine takes a while

    mention = re.compile("|".join(map(re.escape, names)), re.IGNORECASE)
    with suppress(InputError):
        statements = read_statements(master, [])
        yield from {statement.file for statement in statements}
        for statement in statements:
            for item in statement.parameters:
                if found := mention.search(item.value):
                    yield locate(item.value[: found.end()].rpartition("=")[2].strip(" \"'"), statement.folder, [])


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
    if feeder is not None and feeder.suffix.lower() not in (".toml", ".m"):
        files.update(_script_files(feeder, {path.name for path in existing}))
    return next((path for path in existing if any(map(path.samefile, filter(None, files)))), None)
