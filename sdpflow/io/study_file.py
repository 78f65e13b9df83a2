"""From a case name, a study file or a feeder file to a validated study."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from sdpflow.errors import InputError, suggestion
from sdpflow.io import catalog
from sdpflow.io.feeder_file import feeder_text, is_feeder_document
from sdpflow.io.feeders import read_feeder
from sdpflow.io.in_memory import PREFIX, as_feeder, digest, take_feeder, take_tables
from sdpflow.io.overrides import assign, from_working_directory, map_tables
from sdpflow.io.profiles.columns import BUILT_IN, read_profiles
from sdpflow.io.text import find_file, read_toml
from sdpflow.network.feeder import Feeder, Generator
from sdpflow.network.record import plain_data
from sdpflow.study.device_base import Unit
from sdpflow.study.magnitudes import check_feeder_magnitudes
from sdpflow.study.placement import is_named
from sdpflow.study.shared import check_shared_names
from sdpflow.study.study import FORMAT, Settings, Study
from sdpflow.study.volt_var import VoltVar

FeederReader = Callable[[Path], Feeder]

_NOT_SCRIPTS = (".toml", ".m", ".json")


def _feeder(settings: Settings, folder: Path, origin: str, read: FeederReader) -> Feeder:
    """Read the feeder that a study names, from a file or from the built-in ones."""
    path = find_file(settings.feeder, folder)
    path = path if path is not None and path.is_file() else catalog.feeder_path(settings.feeder)
    if path is None:
        cause = "is neither a file nor a built-in feeder"
        hint = suggestion(settings.feeder, catalog.feeder_names())
        raise InputError(f'{origin}: feeder: "{settings.feeder}" {cause}{hint}')
    return read(path)


def script_path(settings: Settings, folder: Path) -> Path | None:
    """The OpenDSS script that is the study's feeder, or None if the feeder has another origin."""
    path = find_file(settings.feeder, folder)
    return path if path is not None and path.is_file() and path.suffix.lower() not in _NOT_SCRIPTS else None


def _followed(settings: Settings) -> set[str]:
    """Return the names of the profiles that devices follow."""
    return {dg.profile for dg in settings.dg if dg.profile}


def _on_curves(settings: Settings, feeder: Feeder) -> list[str]:
    """Return the feeder's units that have a control of their own, and that follow its curves or a table's."""

    def is_in(unit: Generator, tables: Iterable[VoltVar | Unit]) -> bool:
        return any(table.element and is_named(unit, table.element) for table in tables)

    return [
        unit.name
        for unit in feeder.generators
        if unit.control
        and (settings.inverters_act or is_in(unit, settings.volt_var))
        and not is_in(unit, (*settings.dg, *settings.der, *settings.ess))
    ]


def _with_profiles(study: Study) -> Study:
    """Return the study with its horizon's profiles read."""
    horizon = study.settings.horizon
    if horizon is None:
        return study
    check_shared_names(study)
    notes: list[str] = []
    script = script_path(study.settings, study.folder)
    followed = _followed(study.settings)
    uncut = _on_curves(study.settings, study.feeder)
    profiles = read_profiles(
        horizon, study.feeder, study.folder, study.name, notes, script, study.tables, followed, uncut
    )
    if study.settings.feeder.startswith(PREFIX) and any(shape.name in profiles for shape in study.feeder.shapes):
        notes.append("a feeder given in Python follows its own shapes; OpenDSS is not asked for its run of the day")
    return replace(study, profiles=profiles, notes=tuple(notes))


def _assemble(
    name: str,
    data: dict[str, Any],
    overrides: Mapping[str, Any],
    folder: Path,
    read: FeederReader,
    earlier: Study | None = None,
) -> Study:
    """Validate a study's data with its overrides, and read whatever an `earlier` form of it does not already hold."""
    if not data.get("objective"):
        data["objective"] = {"loss": 1.0}
    for key, value in overrides.items():
        assign(data, key, from_working_directory(key, plain_data(value), folder), name)
    feeder = take_feeder(data)
    tables = take_tables(data, earlier.tables if earlier else {}, name)
    settings = Settings.parse(data, name)
    if feeder is None and earlier is not None and settings.feeder == earlier.settings.feeder:
        new, old = (
            (each.horizon, _followed(each), _on_curves(each, earlier.feeder)) for each in (settings, earlier.settings)
        )
        if new == old:
            revised = replace(earlier, settings=settings)
            check_shared_names(revised)
            return revised
        feeder = earlier.feeder
    feeder = feeder or _feeder(settings, folder, name, read)
    check_feeder_magnitudes(feeder, name)
    return _with_profiles(Study(name, settings, feeder, folder=folder, tables=tables))


def read_study(case: str | Path, overrides: Mapping[str, Any], read: FeederReader = read_feeder) -> Study:
    """A built-in case, a study file or a feeder file. `read` lets a higher layer check the feeder as it is read."""
    path = find_file(str(case), Path())
    name = path.name if path is not None and path.is_file() else str(case)
    if path is None or not path.is_file():
        built_in = catalog.case_path(name) or catalog.feeder_path(name)
        if built_in is None:
            hint = suggestion(name, catalog.case_names()) or '; "sdpflow cases" lists them'
            what = "is a folder, not a study or feeder file" if path else f"is neither a file nor a built-in case{hint}"
            raise InputError(f"{name}: {what}")
        path = built_in
    data = read_toml(path) if path.suffix.lower() == ".toml" else None
    if data is None or is_feeder_document(data):
        data = {"format": FORMAT, "feeder": path.name}
    return _assemble(name, data, overrides, path.absolute().parent, read)


def make_study(case: Any, overrides: Mapping[str, Any], read: FeederReader = read_feeder) -> Study:
    """Make a study from a feeder that is a Python object, or from a dictionary with the keys of a study file."""
    if (feeder := as_feeder(case)) is not None:
        case = {"feeder": feeder}
    data = {"format": FORMAT} | plain_data(dict(case))
    if (feeder := as_feeder(data.get("feeder"))) is not None:
        data["feeder"] = feeder
    name = feeder.name if feeder else Path(data["feeder"]).name if isinstance(data.get("feeder"), str) else "study"
    return _assemble(name, data, overrides, Path.cwd(), read)


def revise(study: Study, overrides: Mapping[str, Any], read: FeederReader = read_feeder) -> Study:
    """The study with some keys changed. Files are read again only if the keys that name them change."""
    return _assemble(study.name, study.settings.to_dict(), overrides, study.folder, read, study)


def window(study: Study, steps: slice) -> Study:
    """Return the study with its horizon cut to some steps. The rows that its tables have there become one new table."""
    horizon = study.settings.horizon
    assert horizon is not None
    entries = (horizon.profiles,) if isinstance(horizon.profiles, str) else horizon.profiles
    built_in = [entry for entry in entries if entry in BUILT_IN]
    changes: dict[str, Any] = {"horizon.steps": steps.stop - steps.start}
    if built_in:
        changes["horizon.start_hour"] = horizon.start_hour + steps.start * study.step_hours
    if tables := tuple(entry for entry in entries if entry not in BUILT_IN):
        alone = horizon.model_copy(update={"profiles": tables, "start_hour": 0.0, "average": None, "mode": None})
        followed = _followed(study.settings)
        columns = read_profiles(alone, study.feeder, study.folder, study.name, [], None, study.tables, followed)
        changes["horizon.profiles"] = [*built_in, {name: values[steps].tolist() for name, values in columns.items()}]
    return revise(study, changes)


def _input_files(study: Study) -> dict[str, tuple[str, str]]:
    """A file name and a text for each input that came from Python. No file of the user's has such a name by chance."""
    files = {name: (f"profiles-{digest(text)}.csv", text) for name, text in study.tables.items()}
    if study.settings.feeder.startswith(PREFIX):
        text = feeder_text(study.feeder)
        files[study.settings.feeder] = (f"feeder-{digest(text)}.toml", text)
    return files


def companion_files(study: Study) -> dict[str, str]:
    """Return what must be written beside `study_text`, by file name. It is empty for a study that was read from
    files."""
    return dict(_input_files(study).values())


def _seen_from(path: Path, folder: Path | None) -> str:
    """Name a file relative to a folder, so that the two can be moved together. If only the root of the file system
    holds both, the name is absolute."""
    path = path.parent.resolve() / path.name
    if folder is None or not set(path.parents[:-1]) & {folder.resolve(), *folder.resolve().parents}:
        return str(path)
    return Path(os.path.relpath(path, folder.resolve())).as_posix()


def study_text(study: Study, folder: Path | None = None) -> str:
    """Write a study file for a folder that holds its `companion_files`. With no folder named, it works from any."""
    companions = _input_files(study)

    def located(name: str) -> str:
        if name in companions:
            return companions[name][0]
        path = find_file(name, study.folder)
        return _seen_from(path, folder) if path is not None and path.is_file() else name

    data = study.settings.model_dump(mode="json", exclude_none=True, exclude_defaults=True)
    data["feeder"] = located(study.settings.feeder)
    if "horizon" in data:
        data["horizon"]["profiles"] = map_tables(data["horizon"]["profiles"], located)
    return tomli_w.dumps(data)
