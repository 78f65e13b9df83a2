"""Dates and times of day, as people and spreadsheets write them in a cell."""

import re
from datetime import date

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:(?<![\d:])(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?<!\d)(\d\d?)(?=\s*[ap]\.?m))"
    r"\s*(?:([ap])\.?m\.?)?\s*(?:z|utc|gmt|uhr|h)?\s*(?:([-+])(\d\d):?(\d\d)?)?$"
)


def split_clock(cell: str) -> tuple[str, float | None]:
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


def day_number(text: str, day_first: bool) -> int:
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


def has_open_order(cell: str) -> bool:
    """Whether a date is written like 01/02/2024, which may have the day or the month first."""
    return bool(re.search(r"(?<!\d)\d\d?[-/]\d\d?[-/]\d", cell)) and not cell[:4].isdigit()
