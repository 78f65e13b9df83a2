"""What the header of a column says about time."""

import re
from typing import Literal

from sdpflow.io.profiles.dates import DAY_MINUTES

UNIT_MINUTES = {
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "stunde", "hora", "heure"), 60.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten", "minuto"), 1.0),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sekunde"), 1 / 60),
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1 / 60_000),
    **dict.fromkeys(("day", "days", "dd", "dy", "tag", "jour", "dia", "día"), float(DAY_MINUTES)),
}
_DATE_WORDS = {"date", "datum", "fecha"}
_TIME_WORDS = {"t", "ts", "time", "timestamp", "datetime", "unix", "epoch", "zeit", "uhrzeit", "tiempo", "temps"}
_COUNTER_WORDS = {"step", "timestep", "index", "idx", "interval", "period", "row", "slot", "no", "nr", "unnamed"}
_MONTH_WORDS = {"month", "mo", "mon", "monat", "mois", "mes"}
_YEAR_WORDS = {"year", "yr", "yyyy", "jahr", "année", "año"}
_FILLER = {"of", "the", "in", "ending", "beginning", "start", "end", "elapsed", "utc", "local", "stamp", "number"}

Role = float | Literal["year", "month", "date", "time", "counter"] | None
"""A number is the minutes in the column's unit. "date" and "time" state no unit, and None is a profile."""


def _words(name: str) -> list[str]:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)  # as in HourOfDay
    return [word for word in re.findall(r"[^\W\d_]+", apart.lower()) if word not in _FILLER]


def _role_of(words: list[str]) -> Role:
    if unit := next((UNIT_MINUTES[word] for word in words if word in UNIT_MINUTES), None):
        return unit
    if set(words) & _COUNTER_WORDS:
        return "counter"
    return "date" if set(words) <= _DATE_WORDS else "time"


def role(name: str) -> Role:
    """Return the role of a column whose header, such as "hour" or "time (min)", has only words about time."""
    words = _words(name)
    if re.search(r"\d", name) and words != ["unnamed"]:
        return None
    if not words:
        return "counter" if name.strip() in ("", "#") else None
    if set(words) <= _MONTH_WORDS | _YEAR_WORDS:
        return "month" if words[0] in _MONTH_WORDS else "year"
    known = {*UNIT_MINUTES, *_DATE_WORDS, *_TIME_WORDS, *_COUNTER_WORDS, *_MONTH_WORDS, *_YEAR_WORDS}
    return _role_of(words) if set(words) <= known and words not in (["s"], ["ms"]) else None


def likely_role(name: str) -> Role:
    """Return the role that a header such as "sim_time_min" has if its column rises evenly."""
    words = _words(name)
    return _role_of(words) if set(words) & _TIME_WORDS else None
