"""Tap changers. At a position n, one multiplies its side's turns by 1 + (n − neutral) × step_percent / 100."""

from typing import Any

from sdpflow.io.pandapower.tables import Draft, Row

_RATIO_CHANGERS = ("ratio", "symmetrical")


def changer_ratio(row: Row, position: float, tap: str = "tap") -> float:
    """Return what one changer, "tap" or "tap2", gives at a position."""
    return 1 + (position - row.number(f"{tap}_neutral")) * row.number(f"{tap}_step_percent", 0.0) / 100


def tap_ratio(draft: Draft, row: Row, side: str) -> float:
    """Return the ratio that the tap changers on one side give."""
    if row.flag("tap_dependency_table") or row.flag("tap_dependent_impedance"):
        row.refuse("its taps follow a characteristic table, which sdpflow has no model of")
    ratio = 1.0
    for tap in ("tap", "tap2"):
        is_set = {f"{tap}_pos", f"{tap}_neutral"} <= row.cells.keys() and row.text(f"{tap}_side") == side
        if not is_set or row.number(f"{tap}_pos") == row.number(f"{tap}_neutral"):
            continue
        kind = row.text(f"{tap}_changer_type")
        if kind not in (*_RATIO_CHANGERS, "ideal"):
            draft.remark(row, "as in pandapower, a tap position has no effect without a tap_changer_type")
        elif kind == "ideal" or row.number(f"{tap}_step_degree", 0.0):
            row.refuse("its tap shifts the phase, which sdpflow has no model of")
        else:
            ratio *= changer_ratio(row, row.number(f"{tap}_pos"), tap)
            if row.flag("tap_at_star_point") and "tap_step_degree" not in row.cells:
                draft.remark(row, "the tap at the star point counts; runpp ignores it while tap_step_degree is empty")
    if ratio <= 0:
        row.refuse(f"its tap position leaves the {side} winding no turns")
    return ratio


def _positions(draft: Draft, row: Row) -> tuple[float, float] | None:
    """Return the lowest and the highest position that a study may choose, an even number of steps apart."""
    columns = {"tap_min", "tap_max", "tap_neutral", "tap_pos", "tap_step_percent"}
    if not columns <= row.cells.keys() or row.text("tap_changer_type") not in _RATIO_CHANGERS:
        return None
    if not row.number("tap_step_percent") or row.number("tap_step_degree", 0.0) or row.flag("tap_at_star_point"):
        return None
    lowest, highest = sorted((row.number("tap_min"), row.number("tap_max")))
    if (highest - lowest) % 2 == 1 and highest - lowest > 1:
        draft.remark(
            row, "a study's taps count from a middle position, so it cannot choose the end furthest from tap_pos"
        )
        is_low = row.number("tap_pos") < (lowest + highest) / 2
        lowest, highest = (lowest, highest - 1) if is_low else (lowest + 1, highest)
    return (lowest, highest) if highest > lowest and (highest - lowest) % 2 == 0 else None


def add_tap_changer(draft: Draft, row: Row, transformer: dict[str, Any], sides: list[str]) -> None:
    """Give the tapped winding its range, and a regulator with no relay, named as the transformer is."""
    if row.text("tap_side") not in sides or (positions := _positions(draft, row)) is None:
        return
    number = 1 + sides.index(row.text("tap_side"))
    winding = transformer["windings"][number - 1]
    second_changer = winding["tap"] / changer_ratio(row, row.number("tap_pos"))
    least, most = sorted(second_changer * changer_ratio(row, position) for position in positions)
    if least <= 0:
        return
    winding |= {"min_tap": least, "max_tap": most, "num_taps": round(positions[1] - positions[0])}
    name = transformer["name"]
    draft.parts["regulators"].append({"name": name, "transformer": name, "winding": number, "max_tap_change": 0})
    if sum(positions) or row.number("tap_step_percent") < 0:
        draft.remark(row, "a study's tap is not tap_pos: it is 0 in the middle of the range, and rises with the turns")
    if any(place[0] == number for place in transformer["grounding_us"]):
        draft.remark(row, "if a study moves the tap, the core and star-point admittances on its side stay as they are")
