"""The columns of a table that tell the time, and the spacing of rows that follows from them."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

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
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:(?<![\d:])(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?<!\d)(\d\d?)(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt|uhr|h)?\s*(?:([-+])(\d\d):?(\d\d)?)?$"
)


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


def _clock(cell: str) -> tuple[str, float | None]:
    """What stands before the time of day, and that time in minutes, less any offset from UTC."""
    match = _CLOCK.search(cell.lower())
    if match is None:
        return cell.lower(), None
    hour, minute, second, bare_hour, half, sign, offset_hours, offset_minutes = match.groups()
    hours = int(hour or bare_hour)
    if int(minute or 0) > 59 or (half and hours > 12):
        raise ValueError(cell)
    if half:
        hours = hours % 12 + 12 * (half == "p")
    offset = int(f"{sign}1") * (60 * int(offset_hours) + int(offset_minutes or 0)) if sign else 0
    minutes = 60 * hours + int(minute or 0) + float((second or "0").replace(",", ".")) / 60 - offset
    return cell.lower()[: match.start()].rstrip("t ,_"), minutes


def _day(text: str, day_first: bool) -> int:
    """The ordinal of a date. `day_first` matters only where the date itself does not show its order."""
    named = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]{3,}", text) if word[:3] in _MONTHS]
    parts = re.findall(r"\d+", text)
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if named and len(parts) == 2:
        parts.insert(1, str(named[0]))
        day_first = True
    if len(parts) != 3:
        raise ValueError(text)
    first, second, last = map(int, parts)
    if len(parts[0]) == 4:
        return date(first, second, last).toordinal()
    month, day = (second, first) if day_first or "." in text else (first, second)
    return date(last + 2000 * (last < 100), month, day).toordinal()


def _moments(table: Table, column: int, day_first: bool) -> tuple[np.ndarray, bool, bool]:
    """A column in minutes, and whether it has dates and times of day. NaN marks a cell that is neither."""
    minutes = np.full(len(table.lines), np.nan)
    days = {"": 0}
    timed = False
    for row, cell in enumerate(table.columns[column]):
        try:
            text, clock = _clock(cell)
            if text not in days:
                days[text] = _day(text, day_first)
        except (ValueError, OverflowError):
            continue
        timed |= clock is not None
        minutes[row] = DAY_MINUTES * days[text] + (clock or 0.0) if cell else np.nan
    return minutes, len(days) > 1, timed


def _timeline(
    table: Table, moments: list[int], units: dict[int, float], day_first: bool
) -> tuple[np.ndarray, list[int]]:
    """Each row's time in minutes, and the columns that gave it: a date, a time of day, or both."""
    days = clock = None
    used: list[int] = []
    for column in moments:
        minutes, dated, timed = _moments(table, column, day_first)
        if dated and timed:
            return minutes, [column]
        if dated and days is None:
            days, used = minutes, [*used, column]
        elif not dated and clock is None:
            clock, used = minutes, [*used, column]
    if clock is None and units:
        parts = [values * unit for values, unit in zip(table.numbers(list(units)), units.values(), strict=True)]
        # The finest column may count on by itself (minute 0 to 1439), or restart with each coarser one.
        finest = parts[int(np.argmin(list(units.values())))]
        clock, used = finest if (np.diff(finest) > 0).all() else np.sum(parts, axis=0), [*used, *units]
    if days is not None:
        return days + (0 if clock is None else clock), used
    assert clock is not None
    midnights = (np.diff(clock, prepend=clock[0]) < -DAY_MINUTES / 2) & (np.nan_to_num(clock).max() <= DAY_MINUTES)
    return clock + DAY_MINUTES * np.cumsum(midnights), used


def _first_irregular(times: np.ndarray) -> int | None:
    """The first row that cannot be read or does not follow the one before at the usual spacing."""
    if np.isnan(times).any():
        return int(np.argmax(np.isnan(times)))
    gaps = np.diff(times)
    usual = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1.0
    wrong = (gaps <= 0) | (np.abs(gaps - usual) > 0.1 * abs(usual))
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


def _clock_timing(
    table: Table, moments: list[int], units: dict[int, float], notes: list[str]
) -> tuple[np.ndarray, float | None]:
    times, used = _timeline(table, moments, units, day_first=True)
    if any(
        re.search(r"(?<!\d)\d\d?[-/]\d\d?[-/]\d", table.columns[column][0])
        and not table.columns[column][0][:4].isdigit()
        for column in moments
    ):
        other, _ = _timeline(table, moments, units, day_first=False)
        both_valid = not np.isnan(times + other).any()
        if both_valid and not np.allclose(np.diff(times), np.diff(other)):
            row = int(np.argmax(~np.isclose(np.diff(times), np.diff(other)))) + 1
            cell, fits = table.columns[used[0]][row], [_first_irregular(t) is None for t in (times, other)]
            if fits[0] == fits[1]:
                raise table.error(row, f'"{cell}" could have the day or the month first; write dates like 2024-01-31')
            order = "day" if fits[0] else "month"
            notes.append(
                f'{table.path.name}: "{cell}" is read with the {order} first, which alone spaces the rows evenly'
            )
        times = max(times, other, key=lambda t: (-np.isnan(t).sum(), _first_irregular(t) is None))
    _check_regular(table, times, used)
    return times, round(60 * (times[-1] - times[0]) / (len(times) - 1), 1) / 60 if len(times) > 1 else None


def read_timing(table: Table, step_minutes: float, stated_minutes: float | None, notes: list[str]) -> Timing:
    """Find the time columns, and check that the rows are evenly spaced with none missing."""
    roles = {i: _role(name) for i, name in enumerate(table.names) if not table.is_text(i)}
    moments = [i for i in roles if sum(map(is_moment, table.columns[i][:9])) > len(table.columns[i][:9]) / 2]
    units = {i: role for i, role in roles.items() if isinstance(role, float) and i not in moments}
    counters = [i for i, role in roles.items() if isinstance(role, str) and i not in moments]
    columns = [*moments, *units, *counters]
    if moments or units:
        times, minutes = _clock_timing(table, moments, units, notes)
        return Timing(columns, minutes, float(times[0] % DAY_MINUTES))
    for column in counters:
        (counts,) = table.numbers([column])
        if not table.names[column] and not np.array_equal(counts, counts.round()):
            raise table.error(0, f"column {column + 1} has no name")
        _check_regular(table, counts, [column])
        gap = (counts[-1] - counts[0]) / (len(counts) - 1) if len(counts) > 1 else 1.0
        if (
            stated_minutes is None
            and not np.isclose(gap, [1, *(step_minutes / unit for unit in _UNITS.values())], rtol=0.01).any()
        ):
            fix = 'name it "hour", "minute" or "second", or give the table\'s `minutes`'
            raise table.error(1, f'column "{table.names[column]}" rises by {gap:g} in no stated unit; {fix}')
    return Timing(columns)
