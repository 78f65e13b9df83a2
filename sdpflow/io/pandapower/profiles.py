"""SimBench's time series, in `net.profiles`, as shapes.

An element names its profile in its `profile` column. A load's p and q follow the columns NAME_pload and NAME_qload.
Any other element's p follows the column NAME, and its q stays as it is.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sdpflow.io.pandapower.tables import Draft, Row

_PROFILE_TABLES = {
    "load": ("load",),
    "sgen": ("renewables", "powerplants"),
    "gen": ("powerplants", "renewables"),
    "storage": ("storage",),
}
_SIMBENCH_MINUTES = 15.0
_SIMBENCH_TIME = "%d.%m.%Y %H:%M"
_ROWS_TIMED = 50
"""The first rows are enough to tell the interval. SimBench's clock jumps twice a year, while its rows go on evenly."""


def _minutes(draft: Draft, row: Row, table: pd.DataFrame) -> float:
    """Return the time between a table's rows."""
    labels = table["time"].iloc[:_ROWS_TIMED] if "time" in table else pd.Series([], dtype=str)
    for form in (_SIMBENCH_TIME, "ISO8601"):
        gaps = pd.to_datetime(labels.astype(str), format=form, errors="coerce", utc=True).diff().dropna()
        if len(gaps) and (minutes := gaps.median().total_seconds() / 60) > 0:
            return float(minutes)
    draft.remark(row, f"the profile has no times that can be read, so its rows are {_SIMBENCH_MINUTES:g} minutes apart")
    return _SIMBENCH_MINUTES


def _shape(draft: Draft, row: Row, profiles: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the keys of an element's shape, or None if its columns are missing or have a gap."""
    name = str(row.cells["profile"])
    columns = [f"{name}_pload", f"{name}_qload"] if row.table == "load" else [name]
    for table in map(profiles.get, _PROFILE_TABLES[row.table]):
        if isinstance(table, pd.DataFrame) and len(table) and set(columns) <= set(table.columns):
            values = table[columns].apply(pd.to_numeric, errors="coerce").to_numpy(float).T
            if not np.isfinite(values).all():
                return None
            q = values[1] if row.table == "load" else np.ones(len(table))
            return {"minutes": _minutes(draft, row, table), "p": values[0].tolist(), "q": q.tolist()}
    return None


def shape_of(draft: Draft, row: Row) -> str | None:
    """Return the name of the shape that an element follows, and add that shape if it is new."""
    profiles = draft.net.get("profiles")
    if row.table not in _PROFILE_TABLES or not row.text("profile") or not isinstance(profiles, Mapping):
        return None
    name = f"{row.table}.{row.text('profile')}"
    if all(shape["name"] != name for shape in draft.parts["shapes"]):
        if (shape := _shape(draft, row, profiles)) is None:
            draft.remark(row, "follows no profile, since its columns in net.profiles are missing or have a gap")
            return None
        draft.parts["shapes"].append({"name": name} | shape)
    return name
