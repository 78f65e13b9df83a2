"""The columns of a horizon, one value per step: from tables, the feeder's load shapes, or the synthetic day."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sdpflow.errors import InputError, suggestion
from sdpflow.io.profiles.synthetic import synthetic_day
from sdpflow.io.profiles.table import read_table
from sdpflow.io.profiles.time_columns import DAY_MINUTES, read_timing
from sdpflow.io.text import find_file
from sdpflow.network.caps import MAX_STEPS
from sdpflow.network.feeder import Feeder
from sdpflow.network.study import Horizon, ProfileFile

Columns = dict[str, np.ndarray]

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


def _means(values: Sequence[float] | np.ndarray, minutes: float, edges: np.ndarray) -> np.ndarray:
    """The mean between each pair of edges of a repeating curve that holds each value for `minutes`."""
    totals = np.concatenate([[0.0], np.cumsum(values)])
    cycles, position = np.divmod(edges / minutes, len(values))
    integral = np.interp(position, np.arange(len(totals)), totals)
    return (np.diff(cycles) * totals[-1] + np.diff(integral)) / np.diff(edges / minutes)


def _from_feeder(horizon: Horizon, feeder: Feeder, origin: str) -> Columns:
    if not feeder.shapes:
        raise InputError(f'{origin}: horizon: profiles = "feeder", but nothing in {feeder.name} has a load shape')
    edges = _step_edges(horizon, origin)
    columns = {shape.name: _means(shape.p, shape.minutes, edges) for shape in feeder.shapes}
    return columns | {f"{shape.name}:q": _means(shape.q, shape.minutes, edges) for shape in feeder.shapes if shape.q}


def _from_table(
    path: Path, stated_minutes: float | None, step_minutes: float, notes: list[str]
) -> tuple[Columns, float | None]:
    """The profiles in a table, and the minute of the day at which they start, if it says."""
    table = read_table(path, notes)
    timing = read_timing(table, step_minutes, stated_minutes, notes)
    if timing.minutes and stated_minutes and _whole(timing.minutes / stated_minutes) != 1:
        raise InputError(f"{path}: its rows are {timing.minutes:g} minutes apart, but `minutes` is {stated_minutes:g}")
    minutes = timing.minutes or stated_minutes or step_minutes
    rows, per_step = len(table.lines), _whole(step_minutes / minutes)
    if per_step is None:
        relation = "is longer than" if minutes > step_minutes else "does not divide"
        raise InputError(
            f"{path}: its rows are {minutes:g} minutes apart, which {relation} step_minutes = {step_minutes:g}"
        )
    if rows % per_step:
        raise InputError(f"{path}: has {rows:,} rows, which do not fill whole steps of {per_step} rows each")
    if rows // per_step > MAX_STEPS:
        raise InputError(f"{path}: gives {rows // per_step:,} steps; the limit is {MAX_STEPS:,}")
    others = [column for column in range(len(table.names)) if column not in timing.columns]
    wanted = [column for column in others if not table.is_text(column)]
    if not wanted:
        raise InputError(f"{path}: has no column of numbers besides the time")
    if words := [table.names[column] for column in others if column not in wanted]:
        notes.append(f"{path.name}: columns of text are not profiles: {', '.join(words)}")
    if per_step > 1:
        notes.append(f"{path.name}: rows {minutes:g} min apart are averaged to steps of {step_minutes:g} min")
    means = (values.reshape(-1, per_step).mean(axis=1) for values in table.numbers(wanted))
    return {table.names[column]: mean for column, mean in zip(wanted, means, strict=True)}, timing.start


def _table_path(name: str, folder: Path, origin: str) -> Path:
    path = find_file(name, folder)
    if path is None:
        raise InputError(f'{origin}: horizon: cannot find the table "{name}" in {folder}{suggestion(name, _BUILT_IN)}')
    return path


def read_profiles(horizon: Horizon, feeder: Feeder, folder: Path, origin: str, notes: list[str]) -> Columns:
    """Every column that `horizon.profiles` offers, all of one length. `origin` names the study in messages."""
    entries = (horizon.profiles,) if isinstance(horizon.profiles, str) else horizon.profiles
    if not entries:
        raise InputError(f"{origin}: horizon: profiles names no table")
    profiles: Columns = {}
    starts: dict[str, float] = {}
    length, length_from = horizon.steps, "`steps` is"
    for entry in entries:
        name, minutes = (entry.file, entry.minutes) if isinstance(entry, ProfileFile) else (entry, None)
        if entry == "feeder":
            columns = _from_feeder(horizon, feeder, origin)
        elif entry == "synthetic":
            edges = _step_edges(horizon, origin)
            columns = {key: _means(values, 1.0, edges) for key, values in synthetic_day(horizon.seed).items()}
            notes.append(f"the profiles are synthetic (seed {horizon.seed}), not measured")
        else:
            columns, start = _from_table(_table_path(name, folder, origin), minutes, horizon.step_minutes, notes)
            starts |= {} if start is None else {name: start}
        steps = len(next(iter(columns.values())))
        if length is not None and steps != length:
            hint = "; if its rows are not one step apart, give its `minutes`" * (
                entry not in _BUILT_IN and name not in starts
            )
            raise InputError(f'{origin}: horizon: "{name}" gives {steps:,} steps, but {length_from} {length:,}{hint}')
        for column in sorted(profiles.keys() & columns.keys()):
            raise InputError(f'{origin}: horizon: the column "{column}" of "{name}" is also in an earlier table')
        profiles |= columns
        length, length_from = steps, length_from if horizon.steps else f'"{name}" gives'
    if horizon.start_hour and not any(entry in _BUILT_IN for entry in entries):
        raise InputError(f"{origin}: horizon: start_hour does not apply to tables, which are read from their first row")
    if starts and max(starts.values()) - min(starts.values()) > horizon.step_minutes:
        notes.append(f"{' and '.join(starts)} start at different times of day, but are lined up by their first rows")
    return profiles
