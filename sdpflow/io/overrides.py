"""Changes to a study's data by dotted keys, as `--set` gives them."""

import copy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError, suggestion
from sdpflow.io.text import find_file
from sdpflow.study.study import DEVICE_TABLES

_LISTS_OF_TABLES = (*DEVICE_TABLES, "regulator", "voltage", "capacitor")
_FEEDER_ELEMENTS = ("regulator", "capacitor")
"""These tables describe what the feeder already has, so a key that names a new one adds it."""
_NOT_FILES = ("feeder", "synthetic")


def _chosen_devices(tables: list[Any], which: str, where: str, kind: str) -> list[dict[str, Any]]:
    """Pick the device tables that a key refers to. `which` is a name, a number from 0, or `*`; or it is empty."""
    tables = [table for table in tables if isinstance(table, dict)]  # validation will name any other entry
    names = [str(table.get("name")) for table in tables]
    chosen = [table for table, name in zip(tables, names, strict=True) if which in (name, "*", "")]
    if kind in _FEEDER_ELEMENTS:  # the feeder's names ignore letter case
        chosen = chosen or [table for table, name in zip(tables, names, strict=True) if which.lower() == name.lower()]
    chosen = chosen or [table for number, table in enumerate(tables) if which == str(number)]
    if not chosen:
        named = f' "{which}"{suggestion(which, names)}' if which not in ("", "*") else ""
        raise InputError(f"{where}: the study has no {kind}{named}")
    return chosen


def _names_no_table(tables: list[Any], which: str) -> bool:
    """Say whether part of a key is a name that none of the tables has. A number within the list picks a table."""
    names = [str(table.get("name")).lower() for table in tables if isinstance(table, dict)]
    return which.lower() not in ("", "*", *names, *map(str, range(len(tables))))


def assign(data: dict[str, Any], key: str, value: Any, origin: str) -> None:
    """Set a dotted key in place. None removes it."""
    head, _, rest = key.partition(".")
    if not rest and value is None:
        data.pop(head, None)
    elif not rest:
        data[head] = copy.deepcopy(value)
    elif head in _LISTS_OF_TABLES and isinstance(tables := data.get(head, []), list):
        which, _, leaf = rest.rpartition(".")
        if head in _FEEDER_ELEMENTS and value is not None and _names_no_table(tables, which):
            tables = data[head] = [*tables, {"name": which}]
        for table in _chosen_devices(tables, which, f"{origin}: {key}", head):
            assign(table, leaf, value, origin)
    elif isinstance(inner := data.setdefault(head, {}), dict):
        assign(inner, rest, value, origin)
    else:
        raise InputError(f'{origin}: {key}: "{head}" is a value, not a table')


def map_tables(profiles: Any, change: Callable[[Any], Any]) -> Any:
    """Return `horizon.profiles` with each of its tables changed, in whichever of its forms they stand."""
    if isinstance(profiles, list | tuple):
        return [map_tables(entry, change) for entry in profiles]
    if isinstance(profiles, Mapping) and "file" in profiles:
        return {**profiles, "file": change(profiles["file"])}
    return profiles if isinstance(profiles, str) and profiles in _NOT_FILES else change(profiles)


def from_working_directory(key: str, value: Any, folder: Path) -> Any:
    """An override's value with its file names resolved. One not found stays relative to the study's `folder`."""

    def resolved(name: Any) -> Any:
        found = find_file(name, Path.cwd()) if isinstance(name, str) else None
        return name if found is None or found == find_file(name, folder) else str(found)

    if key == "feeder":
        return resolved(value)
    if key == "horizon.profiles":
        return map_tables(value, resolved)
    if key == "horizon" and isinstance(value, Mapping) and "profiles" in value:
        return {**value, "profiles": map_tables(value["profiles"], resolved)}
    return value
