"""The columns of a horizon, one value per step: from tables, the feeder's load shapes, or the synthetic day."""

import math
import re
from collections.abc import Collection, Mapping
from datetime import date
from itertools import combinations
from pathlib import Path

import numpy as np

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.io.profiles.curves import means
from sdpflow.io.profiles.dates import DAY_MINUTES
from sdpflow.io.profiles.feeder_day import Columns, feeder_columns
from sdpflow.io.profiles.synthetic import synthetic_day
from sdpflow.io.profiles.table import Table, read_table
from sdpflow.io.profiles.time_columns import Timing, read_timing
from sdpflow.io.text import find_file
from sdpflow.network.caps import MAX_STEPS
from sdpflow.network.feeder import Feeder
from sdpflow.study.study import Horizon, ProfileFile

BUILT_IN = ("feeder", "synthetic")
_FIRST_DATE = DAY_MINUTES * date(1800, 1, 1).toordinal()
"""A time in minutes that is later than this has a date."""
_PER_CENT = ("%", "percent", "per cent")
_UTC_OFFSET = re.compile(r":\d\d ?[-+]\d\d:?\d\d$")


def _whole(ratio: float) -> int | None:
    return round(ratio) if 0.5 < ratio < 1e15 and math.isclose(ratio, round(ratio), rel_tol=1e-6) else None


def _step_edges(horizon: Horizon, origin: str) -> np.ndarray:
    """Return the minutes at which steps begin and end."""
    steps = horizon.steps or _whole(DAY_MINUTES / horizon.step_minutes)
    if steps is None:
        raise InputError(
            f"{origin}: horizon: steps of {horizon.step_minutes:g} minutes do not fill a day; give `steps`"
        )
    if steps > MAX_STEPS:
        raise InputError(f"{origin}: horizon: a day has {steps:,} such steps; the limit is {MAX_STEPS:,}")
    return 60 * horizon.start_hour + horizon.step_minutes * np.arange(steps + 1)


def _rows_per_step(path: Path, rows: int, minutes: float, step_minutes: float) -> int:
    """Count the table's rows in one step, and refuse a step that is no whole number of them."""
    per_step = _whole(step_minutes / minutes)
    if per_step is None:
        relation = "is longer than" if minutes > step_minutes else "does not divide"
        raise InputError(
            f"{path}: its rows are {minutes:g} minutes apart, which {relation} step_minutes = {step_minutes:g}"
        )
    if rows % per_step:
        raise InputError(f"{path}: has {rows:,} rows, which do not fill whole steps of {per_step} rows each")
    if rows // per_step > MAX_STEPS:
        raise InputError(f"{path}: gives {rows // per_step:,} steps; the limit is {MAX_STEPS:,}")
    return per_step


def _profile_values(table: Table, offered: list[int], needed: list[int], notes: list[str]) -> dict[int, np.ndarray]:
    """Read the columns of numbers among those `offered`. If the study needs some, the others may hold anything."""
    values = dict(zip(needed, table.numbers(needed), strict=True))
    for column in offered:
        if table.is_text(column) or column in values:
            continue
        try:
            (values[column],) = table.numbers([column])
        except InputError as error:
            if not needed:
                raise
            cause = str(error).removeprefix(f"{table.path}, ")
            notes.append(f'{table.path.name}: the unused column "{table.names[column]}" is left out: {cause}')
    if not values:
        raise InputError(f"{table.path}: has no column of numbers besides the time")
    if words := [table.names[column] for column in offered if column not in values and table.is_text(column)]:
        notes.append(f"{table.path.name}: columns of text are not profiles: {', '.join(words)}")
    return dict(sorted(values.items()))


def _apply_units(table: Table, values: dict[int, np.ndarray], notes: list[str]) -> None:
    """Turn per cent into fractions. A profile has no other unit, so the note lists those that are passed over."""
    if table.units is None:
        return
    per_cent = [i for i in values if table.unit(i).lower() in _PER_CENT and not table.columns[i][0].endswith("%")]
    for column in per_cent:
        values[column] = values[column] / 100
    note = f"{table.path.name}: line {table.units.line} is read as a row of units"
    if per_cent:
        note += f"; values in % are divided by 100 in {listing([table.names[column] for column in per_cent])}"
    if others := [table.unit(column) for column in values if table.unit(column) and column not in per_cent]:
        note += f"; values in {listing(list(dict.fromkeys(others)))} are used as they stand, without conversion"
    notes.append(note)


def _from_table(
    path: Path, text: str | None, stated_minutes: float | None, step_minutes: float, used: set[str], notes: list[str]
) -> tuple[Columns, Timing]:
    """Return the profiles in a table, averaged over each step, and what its time columns say."""
    table = read_table(path, notes, text, expected=used, totals=True)
    needed = [column for column, name in enumerate(table.names) if name.lower() in used]
    timing = read_timing(table, step_minutes, stated_minutes, set(needed), notes)
    if timing.minutes and stated_minutes and _whole(timing.minutes / stated_minutes) != 1:
        raise InputError(f"{path}: its rows are {timing.minutes:g} minutes apart, but `minutes` is {stated_minutes:g}")
    minutes = timing.minutes or stated_minutes or step_minutes
    per_step = _rows_per_step(path, len(table.lines), minutes, step_minutes)
    offered = [column for column in range(len(table.names)) if column not in timing.columns]
    values = _profile_values(table, offered, needed, notes)
    _apply_units(table, values, notes)
    if per_step > 1:
        notes.append(f"{path.name}: rows {minutes:g} min apart are averaged to steps of {step_minutes:g} min")
    return {table.names[i]: rows.reshape(-1, per_step).mean(axis=1) for i, rows in values.items()}, timing


def _minutes_apart(first: float, second: float) -> float:
    """Return the time between two starts. Unless both have a date, only their times of day are compared."""
    apart = abs(first - second)
    return apart if min(first, second) > _FIRST_DATE else min(apart % DAY_MINUTES, -apart % DAY_MINUTES)


def _start_notes(horizon: Horizon, timings: dict[str, Timing], built_in: list[str]) -> list[str]:
    """Entries are lined up by their first rows, so say if those are at different times."""
    starts = {name: timing.start for name, timing in timings.items() if timing.start is not None}
    shown = {name: f"{name} at {timings[name].start_label}" for name in starts}
    if any(_minutes_apart(*pair) > 1e-6 for pair in combinations(starts.values(), 2)):
        return [
            f"the tables start at different times, but are lined up by their first rows: {', '.join(shown.values())}"
        ]
    for name, start in starts.items():
        is_local = not _UTC_OFFSET.search(timings[name].start_label)
        # A row may be labelled by the end of its step.
        if built_in and is_local and _minutes_apart(start, 60 * horizon.start_hour) > horizon.step_minutes:
            both = f'{shown[name]}, "{built_in[0]}" at start_hour = {horizon.start_hour:g}'
            return [f"the profiles start at different times of day, but are lined up by their first rows: {both}"]
    return []


def _table_path(name: str, folder: Path, origin: str) -> Path:
    path = find_file(name, folder)
    if path is None:
        raise InputError(f'{origin}: horizon: cannot find the table "{name}" in {folder}{suggestion(name, BUILT_IN)}')
    return path


def _synthetic_columns(horizon: Horizon, origin: str, notes: list[str]) -> Columns:
    edges = _step_edges(horizon, origin)
    notes.append(f"the profiles are synthetic (seed {horizon.seed}), not measured")
    return {name: means(values, 1.0, edges) for name, values in synthetic_day(horizon.seed).items()}


class _Profiles:
    """The columns of a horizon's entries so far, which must have one length and distinct names."""

    def __init__(self, steps: int | None, origin: str) -> None:
        self.columns: Columns = {}
        self._origin = origin
        self._steps = steps
        self._steps_from = "`steps` is"

    def add(self, name: str, columns: Columns, *, timed: bool) -> None:
        """Add the columns of one entry of `horizon.profiles`. An entry is `timed` if it says how far apart its rows
        are."""
        steps = len(next(iter(columns.values())))
        if self._steps is None:
            self._steps = steps
            self._steps_from = f'"{name}" gives'
        if steps != self._steps:
            cause = f'"{name}" gives {steps:,} steps, but {self._steps_from} {self._steps:,}'
            hint = "" if timed else "; if its rows are not one step apart, give its `minutes`"
            raise InputError(f"{self._origin}: horizon: {cause}{hint}")
        if twice := self.columns.keys() & columns.keys():
            cause = f'the column "{min(twice)}" of "{name}" is also in an earlier table'
            raise InputError(f"{self._origin}: horizon: {cause}")
        self.columns |= columns


def _check_keys(horizon: Horizon, entries: Collection[str | ProfileFile], script: Path | None, origin: str) -> None:
    """Refuse a key that would have no effect."""
    if not entries:
        raise InputError(f"{origin}: horizon: profiles names no table")
    if horizon.start_hour and not any(entry in BUILT_IN for entry in entries):
        raise InputError(f"{origin}: horizon: start_hour does not apply to tables, which are read from their first row")
    if horizon.average is not None and "feeder" not in entries:
        raise InputError(f'{origin}: horizon: average applies only to profiles = "feeder"')
    if horizon.mode is not None and ("feeder" not in entries or script is None):
        raise InputError(f'{origin}: horizon: mode applies only to profiles = "feeder" with an OpenDSS script')


def read_profiles(
    horizon: Horizon,
    feeder: Feeder,
    folder: Path,
    origin: str,
    notes: list[str],
    script: Path | None = None,
    texts: Mapping[str, str] | None = None,
    device_columns: Collection[str] = (),
    uncut: Collection[str] = (),
) -> Columns:
    """Return every column that `horizon.profiles` offers, all of one length.

    `origin` names the study in messages. `script` is the OpenDSS script that the feeder was read from, if any.
    `texts` holds the tables that are no files, by name. `device_columns` are those that the study's devices follow.
    The feeder's units `uncut` follow curves, so their columns hold the power that is available to them.
    """
    entries = (horizon.profiles,) if isinstance(horizon.profiles, str) else horizon.profiles
    _check_keys(horizon, entries, script, origin)
    profiles = _Profiles(horizon.steps, origin)
    named = (horizon.load, horizon.price, horizon.weight, *horizon.loads.values(), *device_columns)
    used = {name.strip().lower() for name in named if name}
    timings: dict[str, Timing] = {}
    for entry in entries:
        if entry == "feeder":
            edges = _step_edges(horizon, origin)
            profiles.add("feeder", feeder_columns(horizon, feeder, script, edges, origin, notes, uncut), timed=True)
        elif entry == "synthetic":
            profiles.add("synthetic", _synthetic_columns(horizon, origin, notes), timed=True)
        else:
            table = entry if isinstance(entry, ProfileFile) else ProfileFile(file=entry)
            text = (texts or {}).get(table.file)
            path = _table_path(table.file, folder, origin) if text is None else Path(table.file)
            columns, timings[table.file] = _from_table(path, text, table.minutes, horizon.step_minutes, used, notes)
            profiles.add(table.file, columns, timed=timings[table.file].start is not None)
    notes += _start_notes(horizon, timings, [name for name in BUILT_IN if name in entries])
    return profiles.columns
