"""The columns of a table that tell the time, and the spacing of rows that follows from them."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.profiles.dates import DAY_MINUTES, day_number, has_open_order, month_number, plain_moments, split_clock
from sdpflow.io.profiles.headers import UNIT_MINUTES, Role, likely_role, role
from sdpflow.io.profiles.table import Table, is_moment

_SPACING_TOLERANCE = 0.1
"""A gap may differ from the usual one by this share. Times that were rounded stay within it; a missing row does not."""
_SAMPLE_ROWS = 9
"""So many rows show whether a column holds dates or times."""
_EPOCH_SECONDS = (3e8, 4.2e9)
"""Seconds since 1970 lie in this range from 1980 to 2100."""
_SERIAL_DAYS = (29_000, 74_000)
"""A spreadsheet's day numbers lie in this range over the same years."""
_SERIAL_ROUNDING_S = 5
"""A day number printed with four decimals is within so many seconds of its time."""


@dataclass(frozen=True)
class Timing:
    """What the time columns of a table say."""

    columns: list[int]
    """These tell the time or count the rows, and so are not profiles."""
    minutes: float | None = None
    """The time between rows, if the table says."""
    start: float | None = None
    """The time of the first row in minutes. It is more than a day only if the table has dates."""
    start_label: str = ""
    """The same as the table writes it."""


def _numbers(table: Table, column: int) -> np.ndarray | None:
    with suppress(InputError):
        return table.numbers([column])[0]
    return None


def _counted_moments(values: np.ndarray, header: Role) -> list[str] | None:
    """Write out the dates that programs store as numbers: time since 1970, and a spreadsheet's days since 1900."""

    def within(numbers: np.ndarray, limits: tuple[float, float]) -> bool:
        return bool(limits[0] < numbers.min() and numbers.max() < limits[1])

    def written(origin: datetime, seconds: np.ndarray) -> list[str]:
        return [f"{origin + timedelta(seconds=each):%Y-%m-%d %H:%M:%S}" for each in seconds.round().tolist()]

    for per_second in (1, 1e3, 1e6, 1e9):
        seconds = values / per_second
        if within(seconds, _EPOCH_SECONDS):
            gaps = np.diff(seconds).round()
            whole_minutes = len(gaps) and (gaps > 0).all() and not (gaps % 60).any()  # no meter reading does that
            if header is not None or whole_minutes:
                return written(datetime(1970, 1, 1), seconds)
    whole_days = np.array_equal(values, values.round())
    if within(values, _SERIAL_DAYS) and (header == "date" or (header == "time" and not whole_days)):
        seconds = 60 * DAY_MINUTES * values
        on_the_minute = 60 * (seconds / 60).round()
        was_rounded = np.abs(seconds - on_the_minute).max() < _SERIAL_ROUNDING_S
        moments = written(datetime(1899, 12, 30), on_the_minute if was_rounded else seconds)
        return [moment.split()[0] for moment in moments] if whole_days else moments
    return None


def _calendar_dates(table: Table, year: int | None, month: int, day: int) -> list[str]:
    """Join the columns of a date. With no year, it is a leap year only if the table has a 29 February."""
    parts: list[tuple[int | None, int, int]] = []
    for row, (month_cell, day_cell) in enumerate(zip(table.columns[month], table.columns[day], strict=True)):
        try:
            stated = None if year is None else int(float(table.columns[year][row]))
            parts.append((stated, month_number(month_cell), int(float(day_cell))))
            date(stated or 2000, *parts[-1][1:])
        except (ValueError, OverflowError):
            raise table.error(row, f'month "{month_cell}" and day "{day_cell}" are not a date') from None
    new_years = np.cumsum(np.diff([part[1] for part in parts], prepend=0) == -11).tolist()
    leap_days = [passed for passed, part in zip(new_years, parts, strict=True) if part[1:] == (2, 29)]
    first_year = 2004 - leap_days[0] if leap_days else 2001
    return [f"{y or first_year + passed}-{m:02}-{d:02}" for passed, (y, m, d) in zip(new_years, parts, strict=True)]


def _with_plain_moments(table: Table, roles: dict[int, Role]) -> Table:
    """Return the table with each way of telling a date or a time rewritten in the one form that `_moments` reads."""
    columns = list(table.columns)
    for column, header in roles.items():
        cells = columns[column]
        is_number = re.fullmatch(r"[\d.,]+(?:e\+?\d+)?", cells[0], re.IGNORECASE)
        if not is_number or header is not None or len(set(cells)) == len(cells):  # 20240131 may be a meter's number
            columns[column] = tuple(plain_moments(cells))
        if is_number and columns[column] == cells and len(cells[0]) >= 5:
            values = _numbers(table, column)
            header = header if header is not None else likely_role(table.names[column])
            columns[column] = cells if values is None else tuple(_counted_moments(values, header) or cells)
    place = {header: column for column, header in roles.items() if not _holds_moments(columns[column])}
    if "month" in place and DAY_MINUTES in place and not table.is_text(day := place[DAY_MINUTES]):
        columns[day] = tuple(_calendar_dates(table, place.get("year"), place["month"], day))
    return replace(table, columns=columns)


def _moments(table: Table, column: int, day_first: bool) -> tuple[np.ndarray, bool, bool]:
    """Return a column in minutes, and whether it has dates and times of day. NaN marks a cell that is neither."""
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
    """Return the minutes that columns such as "day" and "hour" count.

    The finest column may count on by itself (minute 0 to 1439), or restart with each coarser one.
    """
    parts = [values * unit for values, unit in zip(table.numbers(list(units)), units.values(), strict=True)]
    finest = parts[int(np.argmin(list(units.values())))]
    next_unit = sorted(units.values())[:2][-1]
    counts_on = (np.diff(finest) > 0).all() and finest.max() >= next_unit
    return finest if counts_on else np.asarray(np.sum(parts, axis=0))


def _past_midnights(clock: np.ndarray) -> np.ndarray:
    """Add a day to times of day wherever they fall back by more than half of one."""
    falls_back = np.diff(clock, prepend=clock[0]) < -DAY_MINUTES / 2
    within_a_day = np.nan_to_num(clock).max() <= DAY_MINUTES
    return np.asarray(clock + DAY_MINUTES * np.cumsum(falls_back & within_a_day))


def _timeline(
    table: Table, moments: list[int], units: dict[int, float], day_first: bool
) -> tuple[np.ndarray, list[int]]:
    """Return each row's time in minutes, and the columns that gave it: a date, a time of day, or both."""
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
    if days is not None:  # a column "day" only repeats the date
        units = {column: unit for column, unit in units.items() if unit < DAY_MINUTES}
    if clock is None and units:
        clock = _count_from_units(table, units)
        used += units
    if days is not None:
        return days + (0 if clock is None else clock), used
    assert clock is not None
    return _past_midnights(clock), used


def _usual_gap(times: np.ndarray) -> float:
    gaps = np.diff(times)
    return float(np.quantile(gaps[gaps > 0], 0.5, method="lower")) if (gaps > 0).any() else 1.0


def _first_irregular(times: np.ndarray) -> int | None:
    """Return the first row that cannot be read or does not follow the one before at the usual spacing."""
    if np.isnan(times).any():
        return int(np.argmax(np.isnan(times)))
    gaps = np.diff(times)
    usual = _usual_gap(times)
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
        if times[0] > DAY_MINUTES and abs(times[row] - times[row - 1] - _usual_gap(times)) == 60:
            cause += "; if the clocks changed for daylight saving, give the times in UTC or with their offsets (+01:00)"
        elif not (times % DAY_MINUTES).any() and times[row] == times[row - 1]:
            cause += '; add the time of day, or number the rows in a column "period" and give the table\'s `minutes`'
        raise table.error(row, f'"{shown(row)}" follows "{shown(row - 1)}": {cause}')


def _settle_order(
    table: Table, column: int, day_first: np.ndarray, month_first: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Choose the reading of the dates that is valid. If both are and they differ, choose the evenly spaced one."""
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


def _row_times(
    table: Table, plain: Table, moments: list[int], units: dict[int, float], notes: list[str]
) -> tuple[np.ndarray, list[int]]:
    """Return each row's time in minutes, checked to be evenly spaced, and the columns that gave it."""
    times, used = _timeline(plain, moments, units, day_first=True)
    if any(has_open_order(plain.columns[column][0]) for column in moments):
        month_first, _ = _timeline(plain, moments, units, day_first=False)
        times = _settle_order(table, used[0], times, month_first, notes)
    _check_regular(table, times, used)
    return times, used


def _mean_gap(values: np.ndarray) -> float | None:
    return float(values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else None


def _check_counter(table: Table, column: int, step_minutes: float, stated_minutes: float | None) -> None:
    """Refuse a column with no unit unless it counts the rows, or rises by one step in some unit of time."""
    (counts,) = table.numbers([column])
    if not table.names[column] and not np.array_equal(counts, counts.round()):
        raise table.error(0, f"column {column + 1} has no name")
    _check_regular(table, counts, [column])
    gap = _mean_gap(counts) or 1.0
    one_step = [1, *(step_minutes / unit for unit in UNIT_MINUTES.values())]
    if stated_minutes is None and not np.isclose(gap, one_step, rtol=0.01).any():
        fix = 'name it "hour", "minute" or "second", or give the table\'s `minutes`'
        raise table.error(1, f'column "{table.names[column]}" rises by {gap:g} in no stated unit; {fix}')


def _holds_moments(cells: tuple[str, ...]) -> bool:
    sample = cells[:_SAMPLE_ROWS]
    return sum(map(is_moment, sample)) > len(sample) / 2


def _rises_evenly(table: Table, column: int) -> bool:
    values = _numbers(table, column)
    return values is not None and len(values) > 2 and _first_irregular(values) is None


def _roles(table: Table, profiles: Collection[int]) -> dict[int, Role]:
    """Return the role of each column that may tell the time. A row of units counts as part of the header."""
    roles: dict[int, Role] = {}
    for column, name in enumerate(table.names):
        if column not in profiles:
            header = f"{name} {table.unit(column)}" if table.unit(column) in UNIT_MINUTES else name
            roles[column] = role(header)
            if roles[column] is None and likely_role(header) is not None and _rises_evenly(table, column):
                roles[column] = likely_role(header)
    return roles


def _check_no_unread_time(table: Table, roles: dict[int, Role]) -> None:
    """Refuse a column that is named as the time, but whose labels, such as 0h30, are not understood."""
    for column, header in roles.items():
        cell = table.columns[column][0]
        if header not in (None, "counter", "month", "year", DAY_MINUTES) and re.search(r"\d", cell):
            fix = "write it like 2024-01-31 13:00, or give the table's `minutes`"
            raise table.error(0, f'"{cell}" is not a date or a time; {fix}')


def _check_untimed(table: Table, candidates: Collection[int], notes: list[str]) -> None:
    """Check a table that has no time column. With nothing to count the rows, an empty one may be a step whose values
    are missing."""
    for row in table.empty_rows:
        if row.cells and (row.line < table.lines[-1] or len(row.cells) == 1):  # spreadsheets pad the end with `,,`
            cause = (
                "holds no value, and the table has no time column; fill the row in, or delete it if it is not a step"
            )
            raise InputError(f"{table.path}, line {row.line}: {cause}")
    doubtful = [row for row in table.empty_rows if row.cells or (row.line < table.lines[-1] and len(table.names) == 1)]
    if doubtful:
        notes.append(f"{table.path.name}: empty rows, such as line {doubtful[0].line}, are not counted as steps")
    for column in candidates:
        if _rises_evenly(table, column):
            notes.append(
                f'{table.path.name}: "{table.names[column]}" rises evenly but is not read as the time; '
                'if it is, name it "hour", "minute" or "second"'
            )


def read_timing(
    table: Table, step_minutes: float, stated_minutes: float | None, profiles: Collection[int], notes: list[str]
) -> Timing:
    """Find the time columns, and check that the rows are evenly spaced with none missing.

    `profiles` are the columns that the study uses, which are never taken for the time.
    """
    roles = _roles(table, profiles)
    plain = _with_plain_moments(table, roles)
    moments = [i for i in roles if _holds_moments(plain.columns[i])]
    others = {i: header for i, header in roles.items() if i not in moments and not table.is_text(i)}
    units = {i: header for i, header in others.items() if isinstance(header, float)}
    counters = [i for i, header in others.items() if header in ("date", "time", "counter")]
    calendar = [i for i, header in others.items() if header in ("year", "month") and moments]
    columns = [*moments, *units, *counters, *calendar]

    moments.sort(key=lambda i: len(set(plain.columns[i])) == 1)  # the time of an export must not hide that of the rows
    if units:
        moments = [i for i in moments if len(set(plain.columns[i])) > 1 or ":" not in plain.columns[i][0]]
    only_dates = moments and not units and not any(":" in plain.columns[i][0] for i in moments)
    if only_dates and counters and stated_minutes and len(set(plain.columns[moments[0]])) < len(table.lines):
        units = {counters[-1]: stated_minutes}  # the periods of each day
    if moments or units:
        times, used = _row_times(table, plain, moments, units, notes)
        gap = _mean_gap(times)
        minutes = gap and round(60 * gap, 1) / 60  # to a tenth of a second
        return Timing(columns, minutes, float(times[0]), " ".join(table.columns[column][0] for column in used))
    for column in counters:
        _check_counter(table, column, step_minutes, stated_minutes)
    if not counters and stated_minutes is None:
        _check_no_unread_time(table, roles)
    if not counters:
        _check_untimed(table, others if profiles and not stated_minutes else (), notes)
    return Timing(columns)
