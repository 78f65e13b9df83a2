"""Dates and times of day, as people and spreadsheets write them in a cell."""

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

DAY_MINUTES = 24 * 60

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:(?<![\d:])(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?<!\d)(\d\d?)(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt|uhr|h)?\s*(?:([-+])(\d\d):?(\d\d)?)?$"
)
_INTERVAL = re.compile(
    r"[\[(]?(?P<start>.*?\d:\d\d(?::\d\d)?(?: ?[ap]m)?(?:z|[-+]\d\d:\d\d)?)"
    r"(?P<mark>\s*(?:[-–—/~]|\.\.|to|bis|, )\s*)(?P<end>.*\d:\d\d.*?)[\])]?",
    re.IGNORECASE,
)
_HOUR_RANGE = re.compile(r"(\d\d?) ?[-–] ?(\d\d?) ?h?")
_H_CLOCK = re.compile(r"(?<![\d:.,])(\d\d?) ?h(?: ?(\d\d))?(?!\w)", re.IGNORECASE)
"""In French and Portuguese a time of day is written 0h30, and a full hour 1h or 1h00."""
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:[T_ :]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?Z?)?"
)


def split_clock(cell: str) -> tuple[str, float | None]:
    """Return what stands before the time of day, and that time in minutes, less any offset from UTC."""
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


def day_number(text: str, day_first: bool) -> int:
    """Return the ordinal of a date. `day_first` matters only where the date itself does not show its order."""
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


def has_open_order(cell: str) -> bool:
    """Say whether a date is written like 01/02/2024, which may have the day or the month first."""
    return bool(re.search(r"(?<!\d)\d\d?[-/]\d\d?[-/]\d", cell)) and not cell[:4].isdigit()


def month_number(cell: str) -> int:
    """Return 1 to 12 for a month's number or its English name."""
    return _MONTHS.index(cell[:3].lower()) + 1 if cell[:1].isalpha() else int(float(cell))


def _ends_are_offsets(labels: list[re.Match[str]]) -> bool:
    """Say whether labels such as 2024-01-31 04:00-05:00 end in an offset from UTC rather than in a second time.

    An offset takes one value, or two over a change of the clocks. An interval ends where the next one starts.
    """
    ends = {label["end"] for label in labels}
    if len(ends) > 2 or any(label["mark"] != "-" for label in labels) or any(len(end) != 5 for end in ends):
        return False
    is_dated = len(labels[0]["start"]) > len("00:00:00")
    chained = all(earlier["end"] in later["start"] for earlier, later in pairwise(labels))
    return len(ends) == 1 or (is_dated and not chained)


def plain_moments(cells: Sequence[str]) -> Sequence[str]:
    """Rewrite a column's labels as single dates or times: an interval as its start, 0h30 as 0:30, and
    202401311300 with marks."""
    if any(map(_H_CLOCK.search, cells[:2])) and not all(map(_HOUR_RANGE.fullmatch, cells)):
        cells = [_H_CLOCK.sub(lambda clock: f"{clock[1]}:{clock[2] or '00'}", cell) for cell in cells]
    if _INTERVAL.fullmatch(cells[0]):
        labels = [_INTERVAL.fullmatch(cell) for cell in cells]
        if not _ends_are_offsets(list(filter(None, labels))):
            return [label["start"] if label else cell for label, cell in zip(labels, cells, strict=True)]
    if all(map(_HOUR_RANGE.fullmatch, cells)):
        hours = [[int(hour) for hour in re.findall(r"\d+", cell)] for cell in cells]
        if all((end - start) % 24 == 1 for start, end in hours):
            return [f"{start}:00" for start, _ in hours]
    if all(map(_COMPACT.fullmatch, cells)):
        return [_with_marks(*stamp.groups()) for stamp in map(_COMPACT.fullmatch, cells) if stamp]
    return cells


def _with_marks(year: str, month: str, day: str, hour: str | None, minute: str | None, second: str | None) -> str:
    return f"{year}-{month}-{day}" + (f" {hour}:{minute or '00'}:{second or '00'}" if hour else "")
