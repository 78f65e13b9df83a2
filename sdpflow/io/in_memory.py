"""Feeders and profile tables that are Python objects. In a study's settings, a name stands for each."""

import hashlib
from collections.abc import Mapping
from typing import Any

from sdpflow.errors import InputError
from sdpflow.io.feeder_file import is_feeder_document
from sdpflow.io.overrides import map_tables
from sdpflow.network.feeder import Feeder

PREFIX = "python:"


def is_net(value: Any) -> bool:
    """Whether a value is a pandapower net. It tells without importing pandapower."""
    return type(value).__name__ == "pandapowerNet"


def as_feeder(value: Any) -> Feeder | None:
    """Make a feeder of a `Feeder`, a pandapower net or the tables of a feeder file. Anything else gives None."""
    if isinstance(value, Feeder):
        return Feeder.parse(dict(value), f'feeder "{value.name}"')  # pydantic's own copies are not validated
    if is_net(value):
        from sdpflow.io.pandapower.reader import feeder_from_net  # pandas takes a while to load

        return feeder_from_net(value)
    if isinstance(value, dict) and (is_feeder_document(value) or "buses" in value):
        return Feeder(**{str(key): item for key, item in value.items()})
    return None


def take_feeder(data: dict[str, Any]) -> Feeder | None:
    """If a study's `feeder` is an object, return it and leave its name in its place."""
    feeder = as_feeder(data.get("feeder"))
    if feeder is not None:
        data["feeder"] = PREFIX + feeder.name
    return feeder


def _csv(table: Any, origin: str) -> str:
    """The table as a file would hold it. An index of times, or one with a name, becomes the time column."""
    import pandas as pd

    try:
        frame = pd.DataFrame(table)
    except (ValueError, TypeError) as error:
        raise InputError(f"{origin}: horizon: profiles: cannot be made a table: {error}") from None
    if frame.empty or frame.columns.nlevels > 1 or frame.index.nlevels > 1:
        raise InputError(f"{origin}: horizon: profiles: a table needs rows, and plain columns and index")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.TimedeltaIndex):
        frame = frame.set_axis(pd.Index(frame.index.total_seconds(), name="second"))
    elif isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis("time")
    elif frame.index.name is None:
        frame = frame.reset_index(drop=True)
    has_text_header = all(isinstance(column, str) and not column.isdigit() for column in frame.columns)
    label = frame.index.name or (None if has_text_header else "step")
    return str(frame.to_csv(index=label is not None, index_label=label, na_rep="nan", lineterminator="\n"))


def take_tables(data: dict[str, Any], known: Mapping[str, str], origin: str) -> dict[str, str]:
    """Replace each DataFrame in a study's profiles by a name. Returns the CSV text of all that it then names.

    The name holds a digest of the content, so that studies with equal settings have equal profiles.
    """
    tables: dict[str, str] = {}

    def named(table: Any) -> Any:
        if isinstance(table, dict) or hasattr(table, "to_csv"):
            text = _csv(table, origin)
            table = f"{PREFIX}table-{digest(text)}"
            tables[table] = text
        elif isinstance(table, str) and table in known:
            tables[table] = known[table]
        return table

    horizon = data.get("horizon")
    if isinstance(horizon, dict) and "profiles" in horizon:
        profiles = horizon["profiles"]
        is_one_file = isinstance(profiles, dict) and "file" in profiles
        horizon["profiles"] = map_tables([profiles] if is_one_file else profiles, named)
    return tables


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]
