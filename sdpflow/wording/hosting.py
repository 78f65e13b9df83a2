"""The headline of `host`."""

import math
from collections.abc import Callable

from sdpflow.errors import counted, listing
from sdpflow.results.hosting import HostRow
from sdpflow.wording.gaps import gap_text


def kilowatts(kw: float | None, rounded: Callable[[float], int] = math.floor) -> str:
    """A size to about five digits. One that fits is rounded down, and one that does not must be rounded up."""
    size = kw or 0.0
    places = 0 if size >= 1e4 else 1 if size >= 100 else 3
    return f"{rounded(size * 10**places) / 10**places:,.{places}f} kW"


def _stopped_by(row: HostRow) -> str:
    if row.limit is None:
        return "no limit was found to stop it"
    when = f" in step {row.step}" if row.step else ""
    return (
        f"the power flow then collapses{when}"
        if row.limit == "collapse"
        else f'{row.limit} at "{row.element}" stops it{when}'
    )


def _bound(row: HostRow) -> str:
    if row.bound_kw is None:
        return "No bound is proven, so a larger plant may fit."
    if row.covers_kw is None:
        return f"It is proven that no plant above {kilowatts(row.bound_kw, math.ceil)} fits."
    between = f"between {kilowatts(row.bound_kw, math.ceil)} and {kilowatts(row.covers_kw)}"
    return f"It is proven that no plant {between} fits; larger ones are not ruled out."


def _one_bus(row: HostRow) -> list[str]:
    if row.kw is None:
        return [f'Failed at bus "{row.bus}": {row.message}']
    if not row.kw:
        fault = "has no power flow" if row.limit == "collapse" else f'breaks {row.limit} at "{row.element}"'
        return [f'No plant was found to fit at bus "{row.bus}": even with none, the feeder {fault}.', _bound(row)]
    sentences = [f'Bus "{row.bus}" can take {kilowatts(row.kw)}; {_stopped_by(row)}.', _bound(row)]
    if row.breaks_kw is not None:
        size = f"one of {kilowatts(row.breaks_kw, math.ceil)}" if row.breaks_kw else "with none, the feeder"
        fault = (
            "has no power flow"
            if row.breaks_limit == "collapse"
            else f'breaks {row.breaks_limit} at "{row.breaks_element}"'
        )
        sentences.append(f"Not every smaller plant fits: {size} {fault}.")
    return sentences


def _many_buses(rows: list[HostRow]) -> list[str]:
    answered = [row for row in rows if row.kw is not None]
    sentences = []
    if answered:
        least, most = (pick(answered, key=lambda row: row.kw or 0.0) for pick in (min, max))
        sentences.append(
            f"Taken one at a time, {counted(len(answered), 'bus', 'buses')} can take from {kilowatts(least.kw)} "
            f'(bus "{least.bus}") to {kilowatts(most.kw)} (bus "{most.bus}").'
        )
    gaps = [row.bound_kw / row.kw - 1 for row in answered if row.kw and row.bound_kw is not None]
    if gaps:
        sentences.append(f"The widest gap between a capacity and its proven bound is {gap_text(max(gaps))}.")
    if any(row.kw == 0 or row.breaks_kw == 0 for row in answered):
        sentences.append("Even with no plant, no way was found to meet the limits.")
    unbounded = [row for row in answered if row.bound_kw is None]
    if answered and unbounded == answered:
        sentences.append("No bound is proven, so larger plants may fit.")
        unbounded = []
    groups = {
        "No plant was found to fit at bus {}.": [row for row in answered if not row.kw],
        "Some smaller plant breaks a limit at bus {}.": [row for row in answered if row.breaks_kw is not None],
        "No bound is proven at bus {}.": unbounded,
        "At bus {} the bound covers plants only up to a size that the row gives.": [
            row for row in rows if row.covers_kw
        ],
        "The search failed at bus {}.": [row for row in rows if row.kw is None],
    }
    return sentences + [text.format(listing([row.bus for row in some])) for text, some in groups.items() if some]


def summary(rows: list[HostRow], domain: list[str]) -> str:
    """What the buses can take, what is proven of that, and on which conditions."""
    return " ".join([*(_one_bus(rows[0]) if len(rows) == 1 else _many_buses(rows)), *domain])
