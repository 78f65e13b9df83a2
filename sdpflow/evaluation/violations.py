"""From the checks on limits to the violations that results list, and their wording."""

from collections.abc import Iterable

import numpy as np

from sdpflow.errors import listing
from sdpflow.evaluation.radial import RADIAL
from sdpflow.formulations.checks import Check
from sdpflow.formulations.devices.kinds import UNITS
from sdpflow.formulations.limits import LIMITS
from sdpflow.formulations.rest import CONTROL
from sdpflow.results.records import Violation

MOST_VIOLATIONS = 50
"""So many breaches of each limit are listed. More would swell a result and tell a reader nothing new."""
_NAMED = 3
"""A sentence names so many of the places at which a limit is broken."""


def violation(check: Check, place: int, step: int | None) -> Violation:
    """The record of a check's breach at one place."""
    element, phase = check.label(place)
    return Violation(
        limit=check.limit,
        element=element,
        phase=phase,
        value=check.value[place],
        bound=check.bound[place],
        excess=check.excess[place],
        step=step,
    )


def violations(checks: Iterable[Check], tolerance: float, step: int | None) -> list[Violation]:
    """The breaches in one step, the worst first."""
    found = []
    for check in checks:
        places = np.flatnonzero(check.excess > tolerance)
        worst = places[np.argsort(-check.excess[places])[:MOST_VIOLATIONS]]
        found += [violation(check, place, step) for place in worst]
    return sorted(found, key=lambda each: -each.excess)


def count_unlisted(checks: Iterable[Check], tolerance: float) -> int:
    """Count the breaches that `violations` leaves out, which are those beyond the worst few of each limit."""
    return sum(max(int((check.excess > tolerance).sum()) - MOST_VIOLATIONS, 0) for check in checks)


def unit_of(limit: str) -> str | None:
    """The unit of a violation's value and bound."""
    return LIMITS[limit].unit if limit in LIMITS else UNITS.get(limit)


def broken(breach: Violation) -> str:
    """Word a breach, as in: breaks v_min = 0.95 pu at bus "18" phase a (0.91309 pu)."""
    if breach.limit == CONTROL:
        when = f" in step {breach.step}" if breach.step else ""
        return f'leaves the control of "{breach.element}" about to move{when}'
    if breach.limit == RADIAL:
        return "leaves a loop closed or a bus unsupplied, which switches.choose does not allow"
    if breach.limit == "constraint":
        return f'breaks the added constraint "{breach.element}" by {breach.value:.6g}'
    noun = LIMITS[breach.limit].element if breach.limit in LIMITS else ""
    place = f'{noun} "{breach.element}"'.lstrip()
    if breach.phase:
        place += f" phase {breach.phase}"
    if breach.step:
        place += f" in step {breach.step}"
    unit = f" {name}" if (name := unit_of(breach.limit)) else ""
    return f"breaks {breach.limit} = {breach.bound:g}{unit} at {place} ({breach.value:.6g}{unit})"


def missed(breaches: Iterable[Violation], more: bool = False) -> str:
    """Word each broken limit once, as in: v_min by up to 0.037 pu (bus "18", "17", "16" and 9 more).

    The worst limit and the worst places come first. With `more`, there are further breaches than these.
    """
    by_limit: dict[str, list[Violation]] = {}
    for breach in sorted(breaches, key=lambda each: -each.excess):
        by_limit.setdefault(breach.limit, []).append(breach)
    clauses = []
    for limit, some in by_limit.items():
        amount = f"{max(abs(each.value - each.bound) for each in some):.3g} {unit_of(limit) or ''}".rstrip()
        noun = LIMITS[limit].element if limit in LIMITS else ""
        elements = list(dict.fromkeys(each.element for each in some))
        places = f"{noun} {listing(elements, _NAMED)}".lstrip()
        at_least = ", at least" if more and len(elements) > _NAMED else ""
        clauses.append(f"{limit} by {'up to ' if len(some) > 1 else ''}{amount} ({places}{at_least})")
    return " and ".join(clauses)
