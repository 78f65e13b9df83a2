"""The limits and the controls' conditions that some multipliers price, and where such a price is allowed."""

import math
from collections.abc import Mapping

from flint import arb

from .forms import Quantity, Symbol, total
from .model import Step
from .schema import Json, require


def _condition(step: Step, number: int, case: int, place: int) -> tuple[Json, Json]:
    """A control, and one condition of one of its cases."""
    control = step.problem["controls"][number]
    return control, control["cases"][case][place]


def priced_limits(step: Step, given: Json) -> Quantity:
    """Σ multiplier × room, over some limits and some ends of the controls' bands."""
    rooms = [step.limit_named[name](arb(0)) * multiplier for name, multiplier in given["limits"].items()]
    for place, side, position, multiplier in given["rest"]:
        control, condition = _condition(step, *place)
        rooms.append(
            step.room_in_band(condition, side, arb(step.band(control, condition, position)[side])) * multiplier
        )
    return total(rooms)


def check_bands(step: Step, given: Json, positions: dict[int, list[int]]) -> None:
    """The end of a band that is priced must hold at all the positions that are open."""
    for place, side, position, _ in given["rest"]:
        control, condition = _condition(step, *place)
        priced = step.band(control, condition, position)[side]
        ends = [step.band(control, condition, other)[side] for other in positions[control["setting"]]]
        holds = all(end is not None and (end <= priced if side else end >= priced) for end in ends)
        require(holds, "a control's band is priced at a position where it does not apply")


def check_cases(step: Step, given: Json, box: Mapping[Symbol, tuple[float, float]]) -> None:
    """A condition may be priced only where the box leaves its control no other case."""
    at_positions = [own for setting in given["settings"] if setting for own in setting["positions"].values()]
    for (number, case, _), *_ in (entry for own in (given, *at_positions) for entry in own["rest"]):
        low, high = box.get(("case", step.index, number), (-math.inf, math.inf))
        cases = range(len(step.problem["controls"][number]["cases"]))
        is_alone = all(other == case for other in cases if low <= other <= high)
        require(is_alone, "a control's condition is priced where the control may rest in another way")
