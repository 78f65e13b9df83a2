"""The columns of a horizon, one value per step: from tables, the feeder's load shapes, or the synthetic day."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from sdpflow.errors import InputError, suggestion
from sdpflow.io.profiles.curves import means
from sdpflow.io.profiles.feeder_day import Columns, feeder_columns
from sdpflow.io.profiles.synthetic import synthetic_day
from sdpflow.io.profiles.table import Table, read_table
from sdpflow.io.profiles.time_columns import DAY_MINUTES, read_timing
from sdpflow.io.text import find_file
from sdpflow.network.caps import MAX_STEPS
from sdpflow.network.feeder import Feeder
from sdpflow.study.study import Horizon, ProfileFile

_BUILT_IN = ("feeder", "synthetic")


def _whole(ratio: float) -> int | None:
    return round(ratio) if 0.5 < ratio < 1e15 and math.isclose(ratio, round(ratio), rel_tol=1e-6) else None


def _step_edges(horizon: Horizon, origin: str) -> np.ndarray:
    """The minutes at which steps begin and end."""
    steps = horizon.steps or _whole(DAY_MINUTES / horizon.step_minutes)
    if steps is None:
        raise InputError(
            f"{origin}: horizon: steps of {horizon.step_minutes:g} minutes do not fill a day; give `steps`"
        )
    if steps > MAX_STEPS:
        raise InputError(f"{origin}: horizon: a day has {steps:,} such steps; the limit is {MAX_STEPS:,}")
    return 60 * horizon.start_hour + horizon.step_minutes * np.arange(steps + 1)


def _rows_per_step(path: Path, rows: int, minutes: float, step_minutes: float) -> int:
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


def _profile_columns(path: Path, table: Table, time_columns: Collection[int], notes: list[str]) -> list[int]:
    """Those that hold neither the time nor text."""
    others = [column for column in range(len(table.names)) if column not in time_columns]
    wanted = [column for column in others if not table.is_text(column)]
    if not wanted:
        raise InputError(f"{path}: has no column of numbers besides the time")
    if words := [table.names[column] for column in others if column not in wanted]:
        notes.append(f"{path.name}: columns of text are not profiles: {', '.join(words)}")
    return wanted


def _from_table(
    path: Path, stated_minutes: float | None, step_minutes: float, notes: list[str], text: str | None
) -> tuple[Columns, float | None]:
    """The profiles in a table, and the minute of the day at which they start, if it says."""
    table = read_table(path, notes, text)
    timing = read_timing(table, step_minutes, stated_minutes, notes)
    if timing.minutes and stated_minutes and _whole(timing.minutes / stated_minutes) != 1:
        raise InputError(f"{path}: its rows are {timing.minutes:g} minutes apart, but `minutes` is {stated_minutes:g}")
    minutes = timing.minutes or stated_minutes or step_minutes
    per_step = _rows_per_step(path, len(table.lines), minutes, step_minutes)
    wanted = _profile_columns(path, table, timing.columns, notes)
    if per_step > 1:
        notes.append(f"{path.name}: rows {minutes:g} min apart are averaged to steps of {step_minutes:g} min")
    averaged = (values.reshape(-1, per_step).mean(axis=1) for values in table.numbers(wanted))
    return {table.names[column]: mean for column, mean in zip(wanted, averaged, strict=True)}, timing.start


def _table_path(name: str, folder: Path, origin: str) -> Path:
    path = find_file(name, folder)
    if path is None:
        raise InputError(f'{origin}: horizon: cannot find the table "{name}" in {folder}{suggestion(name, _BUILT_IN)}')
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
        """An entry is `timed` if it says how far apart its rows are."""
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
    if horizon.start_hour and not any(entry in _BUILT_IN for entry in entries):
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
) -> Columns:
    """Every column that `horizon.profiles` offers, all of one length.

    `origin` names the study in messages. `script` is the OpenDSS script that the feeder was read from, if any.
    `texts` holds the tables that are no files, by name.
    """
    entries = (horizon.profiles,) if isinstance(horizon.profiles, str) else horizon.profiles
    _check_keys(horizon, entries, script, origin)
    profiles = _Profiles(horizon.steps, origin)
    starts: dict[str, float] = {}
    for entry in entries:
        if entry == "feeder":
            edges = _step_edges(horizon, origin)
            profiles.add("feeder", feeder_columns(horizon, feeder, script, edges, origin, notes), timed=True)
        elif entry == "synthetic":
            profiles.add("synthetic", _synthetic_columns(horizon, origin, notes), timed=True)
        else:
            table = entry if isinstance(entry, ProfileFile) else ProfileFile(file=entry)
            text = (texts or {}).get(table.file)
            path = _table_path(table.file, folder, origin) if text is None else Path(table.file)
            columns, start = _from_table(path, table.minutes, horizon.step_minutes, notes, text)
            profiles.add(table.file, columns, timed=start is not None)
            if start is not None:
                starts[table.file] = start
    if starts and max(starts.values()) - min(starts.values()) > horizon.step_minutes:
        notes.append(f"{' and '.join(starts)} start at different times of day, but are lined up by their first rows")
    return profiles.columns
