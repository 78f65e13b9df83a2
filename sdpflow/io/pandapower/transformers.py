"""Transformers. pandapower gives each a phase shift and sequence impedances; here they become coils."""

import math
import re
from itertools import combinations
from typing import Any

from sdpflow.io.pandapower.tables import DELTA, WYE, Draft, Row
from sdpflow.io.pandapower.taps import add_tap_changer, tap_ratio
from sdpflow.io.pandapower.zero_sequence import add_zero_sequence, leakage

Coils = tuple[tuple[int, int], ...]


def _coils(clock: int) -> Coils:
    """Return the coils whose voltages lead those of phases a, b and c to ground by `clock` × 30°.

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


def _clock(draft: Draft, row: Row, column: str) -> int:
    """Return by how many times 30° the lower voltage lags."""
    degrees = row.number(column, 0.0) if draft.has_angles else 0.0
    if not math.isclose(degrees / 30, round(degrees / 30), abs_tol=1e-6):
        row.refuse(f"{column} is {degrees:g}, which no vector group gives; sdpflow has no model of a phase shifter")
    return round(degrees / 30)


def _rated_kva(draft: Draft, row: Row, side: str, mva: float) -> float:
    """Return what one side may carry at its rated voltage: its share of `mva`, or less if a switch there says so."""
    bus = draft.bus(row, f"{side}_bus")
    own = 1e3 * mva * draft.allowed_share(row)
    amps = min((switch.amps for switch in draft.switches[row.name] if switch.bus == bus), default=math.inf)
    through_switch = math.sqrt(3) * row.positive(f"vn_{side}_kv") * amps
    if through_switch < own:
        draft.remark(row, "rated by the in_ka of a switch, which is below the transformer's own rating")
    return min(own, through_switch)


def _winding(draft: Draft, row: Row, side: str, clock: int, r_pu: float) -> dict[str, Any]:
    """Return the fields of the winding on one side of a transformer."""
    kv = row.positive(f"vn_{side}_kv")
    return {
        "bus": draft.bus(row, f"{side}_bus"),
        "coils": _coils(clock),
        "kv": kv if clock % 2 else kv / math.sqrt(3),
        "r_pct": 100 * r_pu,
        "tap": tap_ratio(draft, row, side),
    }


def _core(row: Row, mva: float) -> complex:
    """Return the magnetising admittance in per unit."""
    g = row.number("pfe_kw", 0.0) / (1e3 * mva)
    y = row.number("i0_percent", 0.0) / 100
    return complex(g, -math.sqrt(max(y**2 - g**2, 0.0)))


def _base_siemens(row: Row, side: str, winding: dict[str, Any], mva: float) -> float:
    return float(mva / (row.number(f"vn_{side}_kv") * winding["tap"]) ** 2)


def _at_terminals(winding: int, siemens: complex) -> list[tuple[int, int, float, float]]:
    """Return an admittance on each phase of a winding as `grounding_us`, whose power counts as loss."""
    return [(winding, node, 1e6 * siemens.real, 1e6 * siemens.imag) for node in (1, 2, 3)] if siemens else []


def _clocks(draft: Draft, row: Row) -> tuple[int, int]:
    """Return the clocks of the two sides' coils. Coils on one leg are in phase, so the clocks differ by the shift."""
    shift = _clock(draft, row, "shift_degree")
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
    return low_clock - shift, low_clock


def _pi_circuit(draft: Draft, row: Row) -> tuple[complex, complex, complex]:
    """Return the series impedance and the two shunt admittances that equal pandapower's T circuit, in per unit."""
    z = leakage(row, "vk_percent", "vkr_percent")
    y = _core(row, row.positive("sn_mva"))
    if not y or not z or draft.options.trafo_model == "pi":
        return z, y / 2, y / 2
    high = complex(
        z.real * row.number("leakage_resistance_ratio_hv", 0.5), z.imag * row.number("leakage_reactance_ratio_hv", 0.5)
    )
    low = z - high
    series = z + high * low * y
    return series, y * low / series, y * high / series


def _add_idle_core(draft: Draft, row: Row, side: str, winding: dict[str, Any], mva: float) -> None:
    """Add what a transformer draws on one side when it is switched off on the other."""
    z, y_high, y_low = _pi_circuit(draft, row)
    near, far = (y_high, y_low) if side == "hv" else (y_low, y_high)
    if y := near + far / (1 + z * far):
        draft.remark(row, "switched off on one side, so its core is a shunt, whose power is not counted as loss")
        draft.add_shunt(row.name, winding["bus"], y * _base_siemens(row, side, winding, mva))


def _add_two_windings(draft: Draft, row: Row) -> None:
    mva = row.positive("sn_mva") * row.positive("parallel", 1)
    z, y_high, y_low = _pi_circuit(draft, row)
    sides = dict(zip(("hv", "lv"), _clocks(draft, row), strict=True))
    windings = {side: _winding(draft, row, side, clock, z.real / 2) for side, clock in sides.items()}
    for side, winding in windings.items():
        kva = _rated_kva(draft, row, side, mva)
        if kva != 1e3 * mva or (side == "lv" and row.text("tap_side")):  # a tap makes the two loadings differ
            winding["rated_kva"] = kva
    open_ends = draft.open_ends(row)
    joined = [side for side, winding in windings.items() if winding["bus"] not in open_ends | draft.out_of_service]
    transformer = {
        "name": str(row.index),
        "kva": 1e3 * mva,
        "windings": list(windings.values()),
        "x_pct": [100 * z.imag],
        "no_load_loss_pct": 100 * y_low.real,
        "magnetising_pct": -100 * y_low.imag,
        "grounding_us": _at_terminals(1, y_high * _base_siemens(row, "hv", windings["hv"], mva)),
        "enabled": row.in_service and len(joined) == 2,
    }
    add_zero_sequence(draft, row, transformer)
    add_tap_changer(draft, row, transformer, list(windings))
    draft.parts["transformers"].append(transformer)

    open_sides = [side for side, winding in windings.items() if winding["bus"] in open_ends]
    if row.in_service and len(joined) == len(open_sides) == 1 and not draft.options.neglect_open_switch_branches:
        _add_idle_core(draft, row, joined[0], windings[joined[0]], mva)


def _star_equivalent(row: Row) -> dict[str, complex]:
    """Return each side's impedance to the middle of three windings, in per unit of the high side's rating.

    pandapower names each pair's impedance after one side, and gives it on the smaller rating of the two.
    """
    mva = {side: row.positive(f"sn_{side}_mva") for side in ("hv", "mv", "lv")}
    pairs = {"hv": ("hv", "mv"), "lv": ("hv", "lv"), "mv": ("mv", "lv")}
    z = {
        pair: leakage(row, f"vk_{name}_percent", f"vkr_{name}_percent") * mva["hv"] / min(mva[pair[0]], mva[pair[1]])
        for name, pair in pairs.items()
    }
    return {side: sum(value if side in pair else -value for pair, value in z.items()) / 2 for side in mva}


def _add_three_windings(draft: Draft, row: Row) -> None:
    """Add a three-winding transformer. If it is cut off on one side only, its other two windings stay."""
    z = _star_equivalent(row)
    if row.flag("tap_at_star_point"):  # then a side's impedance does not change with its tap
        z = {side: value / tap_ratio(draft, row, side) ** 2 for side, value in z.items()}
    shifts = {"hv": 0, "mv": _clock(draft, row, "shift_mv_degree"), "lv": _clock(draft, row, "shift_lv_degree")}
    high_clock = -shifts["mv"]  # so that the middle winding is a grounded wye
    windings = {
        side: _winding(draft, row, side, high_clock + shift, z[side].real)
        | {"rated_kva": _rated_kva(draft, row, side, row.number(f"sn_{side}_mva"))}
        for side, shift in shifts.items()
    }
    cut = draft.open_ends(row) | draft.out_of_service
    joined = [side for side, winding in windings.items() if winding["bus"] not in cut]
    enabled = row.in_service and len(joined) > 1
    if row.in_service and len(joined) == 1:
        draft.remark(row, "cut off on two sides, and left out with its core")
    if enabled and len(joined) == 2:  # a copy that is switched off shows that the third side is no island
        draft.parts["transformers"].append(_unit(row, windings, z) | {"name": f"{row.name}.off", "enabled": False})
        windings = {side: windings[side] for side in joined}

    loss_side = row.text("loss_side") or draft.options.trafo3w_losses
    core_side = loss_side if loss_side in windings else next(iter(windings))
    mva = row.number(f"sn_{loss_side}_mva" if loss_side in shifts else "sn_hv_mva")
    core = _core(row, mva) * _base_siemens(row, core_side, windings[core_side], mva)
    draft.remark(
        row, "the connections and the zero sequence follow from the phase shifts, and the core is at the terminals"
    )
    grounding = _at_terminals(1 + list(windings).index(core_side), core)
    transformer = _unit(row, windings, z) | {"grounding_us": grounding, "enabled": enabled}
    add_tap_changer(draft, row, transformer, list(windings))
    draft.parts["transformers"].append(transformer)


def _unit(row: Row, windings: dict[str, dict[str, Any]], z: dict[str, complex]) -> dict[str, Any]:
    """Return a transformer of some of a trafo3w's windings, whose impedances to its middle are `z`."""
    x_pct = [100 * (z[one] + z[other]).imag for one, other in combinations(windings, 2)]
    return {"name": row.name, "kva": 1e3 * row.number("sn_hv_mva"), "windings": list(windings.values()), "x_pct": x_pct}


def add_transformers(draft: Draft) -> None:
    for row in draft.rows("trafo"):
        _add_two_windings(draft, row)
    for row in draft.rows("trafo3w"):
        _add_three_windings(draft, row)
