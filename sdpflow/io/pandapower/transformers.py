"""Transformers. pandapower gives each a phase shift and sequence impedances; here they become coils."""

import math
import re
from typing import Any

from sdpflow.io.pandapower.tables import DELTA, WYE, Draft, Row

Coils = tuple[tuple[int, int], ...]

_FIRST_STAR_POINT = 5
"""A node number. Node 4 would be taken for a neutral wire that devices connect to."""
_SAME_IMPEDANCE = 1e-3
"""Relative. A zero-sequence impedance this near the positive-sequence one needs no impedance at the star point."""


def _coils(clock: int) -> Coils:
    """The coils whose voltages lead those of phases a, b and c to ground by `clock` × 30°.

    An even number takes a wye winding and an odd one a delta. Turning the order of the phases adds 120°, and
    reversing every coil adds 180°.
    """
    coils: Coils = DELTA if clock % 2 else WYE
    sixties = clock // 2 % 6
    if sixties % 2:
        coils = tuple((end, start) for start, end in coils)
        sixties -= 3
    turns = -(sixties // 2) % 3
    return coils[turns:] + coils[:turns]


def _clock(row: Row, column: str) -> int:
    """By how many times 30° the lower voltage lags."""
    degrees = row.number(column, 0.0)
    if not math.isclose(degrees / 30, round(degrees / 30), abs_tol=1e-6):
        row.refuse(f"{column} is {degrees:g}, which no vector group gives; sdpflow has no model of a phase shifter")
    return round(degrees / 30)


def _tap(draft: Draft, row: Row, side: str) -> float:
    """The ratio that the tap changers on one side give."""
    if row.cells.get("tap_dependency_table") or row.cells.get("tap_dependent_impedance"):
        row.refuse("its taps follow a characteristic table, which sdpflow has no model of")
    ratio = 1.0
    for tap in ("tap", "tap2"):
        is_set = {f"{tap}_pos", f"{tap}_neutral"} <= row.cells.keys() and row.text(f"{tap}_side") == side
        steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral") if is_set else 0.0
        kind = row.text(f"{tap}_changer_type")
        if not steps:
            continue
        if kind not in ("ratio", "symmetrical", "ideal"):
            draft.remark(row, "as in pandapower, a tap position has no effect without a tap_changer_type")
        elif kind == "ideal" or row.number(f"{tap}_step_degree", 0.0):
            row.refuse("its tap shifts the phase, which sdpflow has no model of")
        elif row.cells.get("tap_at_star_point"):
            row.refuse("its tap is at the star point, which sdpflow has no model of")
        else:
            ratio *= 1 + steps * row.number(f"{tap}_step_percent", 0.0) / 100
    return ratio


def _winding(draft: Draft, row: Row, side: str, clock: int, r_pu: float) -> dict[str, Any]:
    kv = row.positive(f"vn_{side}_kv")
    return {
        "bus": draft.bus(row, f"{side}_bus"),
        "coils": _coils(clock),
        "kv": kv if clock % 2 else kv / math.sqrt(3),
        "r_pct": 100 * r_pu,
        "tap": _tap(draft, row, side),
    }


def _leakage(row: Row, vk: str, vkr: str) -> complex:
    """In per unit, from the short-circuit voltage and its real part."""
    z = row.number(vk) / 100
    r = row.number(vkr) / 100
    if abs(r) > abs(z):
        row.refuse(f"{vkr} is above {vk}")
    return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))


def _core(row: Row, mva: float) -> complex:
    """The magnetising admittance in per unit."""
    g = row.number("pfe_kw", 0.0) / (1e3 * mva)
    y = row.number("i0_percent", 0.0) / 100
    return complex(g, -math.sqrt(max(y**2 - g**2, 0.0)))


def _base_siemens(row: Row, side: str, winding: dict[str, Any], mva: float) -> float:
    return float(mva / (row.number(f"vn_{side}_kv") * winding["tap"]) ** 2)


def _on_high_side(siemens: complex) -> list[tuple[int, int, float, float]]:
    """As `grounding_us`, whose power counts as the transformer's loss."""
    return [(1, node, 1e6 * siemens.real, 1e6 * siemens.imag) for node in (1, 2, 3)] if siemens else []


def _clocks(draft: Draft, row: Row) -> tuple[int, int]:
    """For `_coils`, of the high and the low side. Coils on one leg are in phase, so the two differ by the shift."""
    shift = _clock(row, "shift_degree")
    group = re.fullmatch(r"(d|yn?|zn?)(d|yn?|zn?)\d*", row.text("vector_group"))
    if group is None:
        draft.remark(row, "with no vector_group, taken as Dyn where the shift is an odd multiple of 30°, else as YNyn")
        return -shift, 0
    high, low = group.groups()
    is_odd = (high[0] == "y") != (low[0] == "y")
    if is_odd != bool(shift % 2) and draft.is_unbalanced:
        draft.remark(row, "shift_degree does not fit the vector group, so angles beyond lag by a further 30°")
        shift += 1
    low_clock = int(low == "d")
    built = ("d" if (shift + low_clock) % 2 else "yn", "d" if low_clock else "yn")
    if built != (high, low):
        name = built[0].upper() + built[1]
        draft.remark(row, f"taken as {name} with the same phase shift, which changes only the zero sequence")
    return low_clock - shift, low_clock


def _zero_sequence_behind_delta(row: Row) -> complex:
    """In per unit, seen from the star side. pandapower's T circuit, with its high side shorted by the delta."""
    z0 = _leakage(row, "vk0_percent", "vkr0_percent")
    if not {"mag0_percent", "si0_hv_partial"} <= row.cells.keys():
        return z0
    r_over_x = row.number("mag0_rx", 0.0)
    magnetising = abs(z0) * row.positive("mag0_percent") / 100 * complex(r_over_x, 1) / math.hypot(r_over_x, 1)
    high = row.number("si0_hv_partial") * z0
    return z0 - high + high * magnetising / (high + magnetising)


def _earth_star_point(draft: Draft, row: Row, transformer: dict[str, Any], z1: complex) -> None:
    """Give a Dyn transformer its zero-sequence impedance, through z_n = (z₀ − z₁)/3 at the star point."""
    z0 = _zero_sequence_behind_delta(row) if row.number("vk0_percent", 0.0) else z1
    earthing_ohms = complex(row.number("rn_ohm", 0.0), row.number("xn_ohm", 0.0))
    if abs(z0 - z1) <= _SAME_IMPEDANCE * abs(z1) and not earthing_ohms:
        return
    high, low = transformer["windings"]
    if not draft.is_unbalanced or low["coils"] != WYE or 0 in high["coils"][0]:
        return draft.remark(row, "the zero-sequence impedance is taken to equal the positive-sequence one")
    ohms = (z0 - z1) / 3 / _base_siemens(row, "lv", low, transformer["kva"] / 1e3) + earthing_ohms
    star = _FIRST_STAR_POINT + sum(other["windings"][1]["bus"] == low["bus"] for other in draft.parts["transformers"])
    low["coils"] = [(node, star) for node in (1, 2, 3)]
    transformer["grounding_us"].append((2, star, (1e6 / ohms).real, (1e6 / ohms).imag))


def _pi_circuit(draft: Draft, row: Row) -> tuple[complex, complex, complex]:
    """The series impedance and the two shunt admittances that equal pandapower's T circuit, in per unit."""
    z = _leakage(row, "vk_percent", "vkr_percent")
    y = _core(row, row.positive("sn_mva"))
    if not y or not z or draft.net.get("user_pf_options", {}).get("trafo_model") == "pi":
        return z, y / 2, y / 2
    high = complex(
        z.real * row.number("leakage_resistance_ratio_hv", 0.5), z.imag * row.number("leakage_reactance_ratio_hv", 0.5)
    )
    low = z - high
    series = z + high * low * y
    return series, y * low / series, y * high / series


def _add_two_windings(draft: Draft, row: Row, open_at: set[str]) -> None:
    mva = row.positive("sn_mva") * row.positive("parallel", 1)
    z, y_high, y_low = _pi_circuit(draft, row)
    sides = dict(zip(("hv", "lv"), _clocks(draft, row), strict=True))
    windings = {side: _winding(draft, row, side, clock, z.real / 2) for side, clock in sides.items()}
    in_service = row.in_service and all(draft.buses[winding["bus"]].in_service for winding in windings.values())
    transformer = {
        "name": str(row.index),
        "kva": 1e3 * mva,
        "windings": list(windings.values()),
        "x_pct": [100 * z.imag],
        "no_load_loss_pct": 100 * y_low.real,
        "magnetising_pct": -100 * y_low.imag,
        "grounding_us": _on_high_side(y_high * _base_siemens(row, "hv", windings["hv"], mva)),
        "enabled": in_service and not open_at,
    }
    _earth_star_point(draft, row, transformer, z)
    draft.parts["transformers"].append(transformer)
    for side, winding in windings.items():
        if in_service and open_at and winding["bus"] not in open_at and y_high:
            draft.remark(row, "switched off on one side, so its core is a shunt, whose power is not counted as loss")
            draft.add_shunt(row.name, winding["bus"], (y_high + y_low) * _base_siemens(row, side, winding, mva))


def _add_three_windings(draft: Draft, row: Row, open_at: set[str]) -> None:
    """pandapower names each pair's impedance after one side, and gives it on the smaller rating of the two."""
    mva = {side: row.positive(f"sn_{side}_mva") for side in ("hv", "mv", "lv")}
    pairs = {"hv": ("hv", "mv"), "lv": ("hv", "lv"), "mv": ("mv", "lv")}  # in the order of `x_pct`
    z = {
        pair: _leakage(row, f"vk_{name}_percent", f"vkr_{name}_percent") * mva["hv"] / min(mva[pair[0]], mva[pair[1]])
        for name, pair in pairs.items()
    }
    shifts = {"hv": 0, "mv": _clock(row, "shift_mv_degree"), "lv": _clock(row, "shift_lv_degree")}
    high_clock = -shifts["mv"]  # so that the middle winding is a grounded wye
    windings = []
    for side, shift in shifts.items():
        star = sum(value if side in pair else -value for pair, value in z.items()) / 2
        windings.append(_winding(draft, row, side, high_clock + shift, star.real))
    buses = {winding["bus"] for winding in windings}
    cut = open_at | {bus for bus in buses if not draft.buses[bus].in_service}
    if row.in_service and len(cut) == 1:
        row.refuse("is cut off on one side only, which sdpflow has no model of")
    draft.remark(row, "the connections follow from the phase shifts, and the core is at the high-voltage terminals")
    transformer = {
        "name": row.name,
        "kva": 1e3 * mva["hv"],
        "windings": windings,
        "x_pct": [100 * value.imag for value in z.values()],
        "grounding_us": _on_high_side(_core(row, mva["hv"]) * _base_siemens(row, "hv", windings[0], mva["hv"])),
        "enabled": row.in_service and not cut,
    }
    draft.parts["transformers"].append(transformer)


def add_transformers(draft: Draft) -> None:
    for table, switch_type, add in (("trafo", "t", _add_two_windings), ("trafo3w", "t3", _add_three_windings)):
        open_at = draft.switch_states(switch_type)
        for row in draft.rows(table):
            add(draft, row, open_at.get(row.index, set()))
