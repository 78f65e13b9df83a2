"""The columns of a table that tell the time, and the spacing of rows that follows from them."""

import re
from dataclasses import dataclass

import numpy as np

from sdpflow.io.profiles.dates import day_number, has_open_order, split_clock
from sdpflow.io.profiles.table import Table, is_moment

DAY_MINUTES = 24 * 60

_UNITS = {
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "stunde", "hora", "heure"), 60.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten", "minuto"), 1.0),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1 / 60),
    **dict.fromkeys(("day", "days"), float(DAY_MINUTES)),
}
_TIME_WORDS = {"t", "time", "timestamp", "datetime", "date", "zeit", "uhrzeit", "datum", "tiempo", "fecha", "temps"}
_COUNTER_WORDS = {"step", "timestep", "index", "idx", "interval", "period", "row", "slot", "no", "nr", "unnamed"}
_FILLER = {"of", "the", "in", "ending", "beginning", "start", "end", "elapsed", "utc", "local", "stamp", "number"}
_SPACING_TOLERANCE = 0.1
"""Of the usual gap between rows. Times that were rounded for printing stay within it, and a missing row does not."""
_SAMPLE_ROWS = 9


@dataclass(frozen=True)
class Timing:
    columns: list[int]
    """Those that tell the time or count the rows, and so are not profiles."""
    minutes: float | None = None
    """Between rows, if the table says."""
    start: float | None = None
    """The minute of the day of the first row."""


def _role(name: str) -> float | str | None:
    """Minutes per unit for a header such as "hour" or "time (min)"; or "time", "counter" or None."""
    words = [word for word in re.findall(r"[^\W\d_]+", name.lower()) if word not in _FILLER]
    if re.search(r"\d", name) and words != ["unnamed"]:
        return None
    if not words:
        return "counter" if name in ("", "#") else None
    if not set(words) <= {*_UNITS, *_TIME_WORDS, *_COUNTER_WORDS} or words == ["s"]:
        return None
    return next(
        (_UNITS[word] for word in words if word in _UNITS), "counter" if set(words) & _COUNTER_WORDS else "time"
    )


def _moments(table: Table, column: int, day_first: bool) -> tuple[np.ndarray, bool, bool]:
    """A column in minutes, and whether it has dates and times of day. NaN marks a cell that is neither."""
    minutes = np.full(len(table.lines), np.nan)
    days = {"": 0}
    timed = False
    for row, cell in enumerate(table.columns[column]):
        try:
            text, clock = split_clock(cell)
            if text not in days:
                days[text] = day_number(text, day_first)
        except (ValueError, OverflowError):
            continue
        timed |= clock is not None
        minutes[row] = DAY_MINUTES * days[text] + (clock or 0.0) if cell else np.nan
    return minutes, len(days) > 1, timed


def _count_from_units(table: Table, units: dict[int, float]) -> np.ndarray:
    """Minutes, from columns such as "day" and "hour".

    The finest column may count on by itself (minute 0 to 1439), or restart with each coarser one.
    """
    parts = [values * unit for values, unit in zip(table.numbers(list(units)), units.values(), strict=True)]
    finest = parts[int(np.argmin(list(units.values())))]
    return finest if (np.diff(finest) > 0).all() else np.asarray(np.sum(parts, axis=0))


def _past_midnights(clock: np.ndarray) -> np.ndarray:
    """Times of day with a day added wherever they fall back by more than half of one."""
    falls_back = np.diff(clock, prepend=clock[0]) < -DAY_MINUTES / 2
    within_a_day = np.nan_to_num(clock).max() <= DAY_MINUTES
    return np.asarray(clock + DAY_MINUTES * np.cumsum(falls_back & within_a_day))


def _timeline(
    table: Table, moments: list[int], units: dict[int, float], day_first: bool
) -> tuple[np.ndarray, list[int]]:
    """Each row's time in minutes, and the columns that gave it: a date, a time of day, or both."""
    days = None
    clock = None
    used: list[int] = []
    for column in moments:
        minutes, dated, timed = _moments(table, column, day_first)
        if dated and timed:
            return minutes, [column]
        if dated and days is None:
            days = minutes
            used.append(column)
        elif not dated and clock is None:
            clock = minutes
            used.append(column)
    if clock is None and units:
        clock = _count_from_units(table, units)
        used += units
    if days is not None:
        return days + (0 if clock is None else clock), used
    assert clock is not None
    return _past_midnights(clock), used


def _first_irregular(times: np.ndarray) -> int | None:
    """The first row that cannot be read or does not follow the one before at the usual spacing."""
    if np.isnan(times).any():
        return int(np.argmax(np.isnan(times)))
    gaps = np.diff(times)
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1.0
    wrong = (gaps <= 0) | (np.abs(gaps - usual) > _SPACING_TOLERANCE * abs(usual))
    return int(np.argmax(wrong)) + 1 if wrong.any() else None


def _check_regular(table: Table, times: np.ndarray, columns: list[int]) -> None:
    def shown(row: int) -> str:
        return " ".join(table.columns[column][row] for column in columns)

    row = _first_irregular(times)
    if row is not None and np.isnan(times[row]):
        raise table.error(row, f'"{shown(row)}" is not a date or a time; write it like 2024-01-31 13:00')
    if row is not None:
        cause = "rows must rise in time" if times[row] <= times[row - 1] else "there is a gap, or the spacing changes"
        raise table.error(row, f'"{shown(row)}" follows "{shown(row - 1)}": {cause}')


def _settle_order(
    table: Table, column: int, day_first: np.ndarray, month_first: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Of two readings of the dates, the one that is valid; if both are and they differ, the evenly spaced one."""
    readings = (day_first, month_first)
    even = [_first_irregular(times) is None for times in readings]
    differs = ~np.isclose(np.diff(day_first), np.diff(month_first))
    if not np.isnan(day_first + month_first).any() and differs.any():
        row = int(np.argmax(differs)) + 1
        cell = table.columns[column][row]
        if even[0] == even[1]:
            raise table.error(row, f'"{cell}" could have the day or the month first; write dates like 2024-01-31')
        order = "day" if even[0] else "month"
        notes.append(f'{table.path.name}: "{cell}" is read with the {order} first, which alone spaces the rows evenly')
    return max(readings, key=lambda times: (-np.isnan(times).sum(), _first_irregular(times) is None))


def _row_times(table: Table, moments: list[int], units: dict[int, float], notes: list[str]) -> np.ndarray:
    """Each row's time in minutes, checked to be evenly spaced."""
    times, used = _timeline(table, moments, units, day_first=True)
    if any(has_open_order(table.columns[column][0]) for column in moments):
        month_first, _ = _timeline(table, moments, units, day_first=False)
        times = _settle_order(table, used[0], times, month_first, notes)
    _check_regular(table, times, used)
    return times


def _mean_gap(values: np.ndarray) -> float | None:
    return float(values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else None


def _check_counter(table: Table, column: int, step_minutes: float, stated_minutes: float | None) -> None:
    """A column with no unit must count the rows, or rise by one step in some unit of time."""
    (counts,) = table.numbers([column])
    if not table.names[column] and not np.array_equal(counts, counts.round()):
        raise table.error(0, f"column {column + 1} has no name")
    _check_regular(table, counts, [column])
    gap = _mean_gap(counts) or 1.0
    one_step = [1, *(step_minutes / unit for unit in _UNITS.values())]
    if stated_minutes is None and not np.isclose(gap, one_step, rtol=0.01).any():
        fix = 'name it "hour", "minute" or "second", or give the table\'s `minutes`'
        raise table.error(1, f'column "{table.names[column]}" rises by {gap:g} in no stated unit; {fix}')


def _holds_moments(cells: tuple[str, ...]) -> bool:
    sample = cells[:_SAMPLE_ROWS]
    return sum(map(is_moment, sample)) > len(sample) / 2


def read_timing(table: Table, step_minutes: float, stated_minutes: float | None, notes: list[str]) -> Timing:
    """Find the time columns, and check that the rows are evenly spaced with none missing."""
    roles = {i: _role(name) for i, name in enumerate(table.names) if not table.is_text(i)}
    moments = [i for i in roles if _holds_moments(table.columns[i])]
    units = {i: role for i, role in roles.items() if isinstance(role, float) and i not in moments}
    counters = [i for i, role in roles.items() if isinstance(role, str) and i not in moments]
    columns = [*moments, *units, *counters]
    if moments or units:
        times = _row_times(table, moments, units, notes)
        gap = _mean_gap(times)
        minutes = gap and round(60 * gap, 1) / 60  # to a tenth of a second
        return Timing(columns, minutes, float(times[0] % DAY_MINUTES))
    for column in counters:
        _check_counter(table, column, step_minutes, stated_minutes)
    return Timing(columns)
