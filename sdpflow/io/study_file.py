"""From a case name, a study file or a feeder file to a validated study."""

import copy
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from sdpflow.errors import InputError, suggestion
from sdpflow.io import catalog
from sdpflow.io.feeder_file import is_feeder_document
from sdpflow.io.feeders import read_feeder
from sdpflow.io.profiles.columns import read_profiles
from sdpflow.io.text import find_file, read_toml
from sdpflow.network.feeder import Feeder
from sdpflow.network.study import FORMAT, ProfileFile, Settings, Study

FeederReader = Callable[[Path], Feeder]

_DEVICE_TABLES = ("sop", "dg", "der", "ess", "volt_var", "regulator")
_NOT_SCRIPTS = (".toml", ".m", ".json")


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it reads as TOML, else a number, else text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return None if text.strip().lower() == "none" else text.strip()


def _assign(data: dict[str, Any], key: str, value: Any, origin: str) -> None:
    """Set a dotted key. In a list of devices the second part is a name, a number from 0, or `*`; or it is left out."""
    head, _, rest = key.partition(".")
    if not rest:
        data[head] = copy.deepcopy(value)
        if value is None:
            del data[head]
    elif head in _DEVICE_TABLES and isinstance(tables := data.get(head, []), list):
        which, _, leaf = rest.rpartition(".")
        names = [str(table.get("name")) for table in tables]
        chosen = [t for t, name in zip(tables, names, strict=True) if which in (name, "*", "")]
        chosen = chosen or [table for number, table in enumerate(tables) if which == str(number)]
        if not chosen:
            named = f' "{which}"{suggestion(which, names)}' if which not in ("", "*") else ""
            raise InputError(f"{origin}: {key}: the study has no {head}{named}")
        for table in chosen:
            _assign(table, leaf, value, origin)
    elif isinstance(inner := data.setdefault(head, {}), dict):
        _assign(inner, rest, value, origin)
    else:
        raise InputError(f'{origin}: {key}: "{head}" is a value, not a table')


def _overridden(data: dict[str, Any], overrides: Mapping[str, Any], origin: str) -> Settings:
    if not data.get("objective"):
        data["objective"] = {"loss": 1.0}
    for key, value in overrides.items():
        _assign(data, key, value, origin)
    return Settings.parse(data, origin)


def _feeder(settings: Settings, folder: Path, origin: str, read: FeederReader) -> Feeder:
    path = find_file(settings.feeder, folder)
    path = path if path is not None and path.is_file() else catalog.feeder_path(settings.feeder)
    if path is None:
        cause = "is neither a file beside the study nor a built-in feeder"
        hint = suggestion(settings.feeder, catalog.feeder_names())
        raise InputError(f'{origin}: feeder: "{settings.feeder}" {cause}{hint}')
    return read(path)


def script_path(settings: Settings, folder: Path) -> Path | None:
    """The OpenDSS script that is the study's feeder, or None if the feeder has another origin."""
    path = find_file(settings.feeder, folder)
    return path if path is not None and path.is_file() and path.suffix.lower() not in _NOT_SCRIPTS else None


def _study(name: str, settings: Settings, feeder: Feeder, folder: Path) -> Study:
    if settings.horizon is None:
        return Study(name, settings, feeder, {}, folder)
    notes: list[str] = []
    profiles = read_profiles(settings.horizon, feeder, folder, name, notes, script_path(settings, folder))
    return Study(name, settings, feeder, profiles, folder, tuple(notes))


def read_study(case: str | Path, overrides: Mapping[str, Any], read: FeederReader = read_feeder) -> Study:
    """A built-in case, a study file or a feeder file. `read` lets a higher layer check the feeder as it is read."""
    path = find_file(str(case), Path())
    name = path.name if path is not None and path.is_file() else str(case)
    if path is None or not path.is_file():
        built_in = catalog.case_path(name)
        if built_in is None:
            hint = suggestion(name, catalog.case_names()) or '; "sdpflow cases" lists them'
            what = "is a folder, not a study or feeder file" if path else f"is neither a file nor a built-in case{hint}"
            raise InputError(f"{name}: {what}")
        path = built_in
    data = read_toml(path) if path.suffix.lower() == ".toml" else None
    if data is None or is_feeder_document(data):
        data = {"format": FORMAT, "feeder": path.name}
    folder = path.absolute().parent
    settings = _overridden(data, overrides, name)
    return _study(name, settings, _feeder(settings, folder, name, read), folder)


def revise(study: Study, overrides: Mapping[str, Any], read: FeederReader = read_feeder) -> Study:
    """The study with some keys changed. Files are read again only if the keys that name them change."""
    settings = _overridden(study.settings.to_dict(), overrides, study.name)
    same_feeder = settings.feeder == study.settings.feeder
    if same_feeder and settings.horizon == study.settings.horizon:
        return Study(study.name, settings, study.feeder, study.profiles, study.folder, study.notes)
    feeder = study.feeder if same_feeder else _feeder(settings, study.folder, study.name, read)
    return _study(study.name, settings, feeder, study.folder)


def study_text(study: Study) -> str:
    """A study file that works from any folder."""

    def located(name: str) -> str:
        path = find_file(name, study.folder)
        return str(path.absolute()) if path is not None and path.is_file() else name

    def table(entry: str | ProfileFile) -> Any:
        if isinstance(entry, str):
            return located(entry)
        return entry.model_dump(exclude_none=True) | {"file": located(entry.file)}

    data = study.settings.model_dump(mode="json", exclude_none=True, exclude_defaults=True)
    data["feeder"] = located(study.settings.feeder)
    if (horizon := study.settings.horizon) is not None:
        tables = horizon.profiles
        data["horizon"]["profiles"] = table(tables) if isinstance(tables, str) else list(map(table, tables))
    return tomli_w.dumps(data)
