"""A two-winding transformer's zero sequence.

pandapower gives it as a T circuit: z₀ is split into z_h on the high side and z_l on the low one, with a magnetising
impedance z_m from the middle to the ground. A delta shorts its end of the T, and an unearthed star leaves it open.

Coils alone give z₀ = z₁. So a star point is earthed through z_n = (z₀ − z₁)/3, which only the zero sequence meets.
Between two stars, z_m is a third winding, in delta, as the tank of such a transformer is.
"""

import math
from typing import Any

from sdpflow.io.pandapower.tables import Draft, Row

_FIRST_SPARE_NODE = 5
"""Node 4 would be taken for a neutral wire that devices connect to."""
_SAME_IMPEDANCE = 1e-3
"""A zero-sequence impedance that is relatively this near the positive-sequence one needs no z_n."""
_ZIGZAG_SHARE = math.sqrt(3) / 2
"""pandapower gives a zigzag winding this share of a star's zero-sequence impedance."""
_BUILT_AS = {"dyn": "dyn", "yzn": "dyn", "ynd": "ynd", "ynyn": "ynyn", "yyn": "ynyn", "dd": "dd"}
"""The connections of the coils that can take on each vector group's zero sequence."""


def leakage(row: Row, vk: str, vkr: str) -> complex:
    """Return an impedance in per unit, from the columns of the short-circuit voltage and its real part."""
    z = row.number(vk) / 100
    r = row.number(vkr) / 100
    if abs(r) > abs(z):
        row.refuse(f"{vkr} is above {vk}")
    return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))


def _t_circuit(draft: Draft, row: Row) -> tuple[complex, complex, complex | None]:
    """Return z_h, z_l and z_m in per unit. z_m is None if the net does not give it.

    As in pandapower, a `vk0_percent` of 0 stands for `vk_percent`, and so does a `vkr0_percent` of 0 for `vkr_percent`
    if no transformer of the vector group has another.
    """
    peers = (other for other in draft.rows("trafo") if other.text("vector_group") == row.text("vector_group"))
    has_vkr0 = row.number("vkr0_percent", 0.0) or (
        "vkr0_percent" in row.cells and any(other.number("vkr0_percent", 0.0) for other in peers)
    )
    vk = "vk0_percent" if row.number("vk0_percent", 0.0) else "vk_percent"
    z0 = leakage(row, vk, "vkr0_percent" if has_vkr0 else "vkr_percent")
    high = row.number("si0_hv_partial", 0.5) * z0
    if not row.optional("mag0_percent") or "si0_hv_partial" not in row.cells:
        return high, z0 - high, None
    r_over_x = row.number("mag0_rx", 0.0)
    magnetising = abs(z0) * row.number("mag0_percent") / 100 * complex(r_over_x, 1) / math.hypot(r_over_x, 1)
    return high, z0 - high, magnetising


def _parallel(one: complex, other: complex | None) -> complex:
    return one if other is None else one * other / (one + other)


def _spare_node(draft: Draft, bus: str) -> int:
    draft.spare_nodes[bus] += 1
    return _FIRST_SPARE_NODE + draft.spare_nodes[bus] - 1


def _lift_star_point(draft: Draft, winding: dict[str, Any]) -> int:
    """Part a winding's star point from the ground, and return its new node."""
    star = _spare_node(draft, winding["bus"])
    winding["coils"] = [(start or star, end or star) for start, end in winding["coils"]]
    return star


def _earth(draft: Draft, transformer: dict[str, Any], number: int, extra_pu: complex, earthing_ohms: complex) -> None:
    """Add `extra_pu` and three times `earthing_ohms` to the zero-sequence impedance of a winding, counted from 1."""
    winding = transformer["windings"][number - 1]
    base_ohms = 3e3 * (winding["kv"] * winding["tap"]) ** 2 / transformer["kva"]
    if ohms := extra_pu * base_ohms / 3 + earthing_ohms:
        microsiemens = 1e6 / ohms
        transformer["grounding_us"].append(
            (number, _lift_star_point(draft, winding), microsiemens.real, microsiemens.imag)
        )


def _add_tertiary(draft: Draft, transformer: dict[str, Any], z1: complex, high: complex, magnetising: complex) -> None:
    """Add a delta that is earthed at one corner. The three windings then have `high`, z₁ − `high` and z_m."""
    first, second = transformer["windings"]
    one, other = (_spare_node(draft, second["bus"]) for _ in range(2))
    low = z1 - high
    first["r_pct"] = 100 * high.real
    second["r_pct"] = 100 * low.real
    coils = [(one, other), (other, 0), (0, one)]
    transformer["windings"].append(
        {"bus": second["bus"], "coils": coils, "kv": second["kv"], "r_pct": 100 * magnetising.real}
    )
    transformer["x_pct"] += [100 * (high + magnetising).imag, 100 * (low + magnetising).imag]


def _connections(transformer: dict[str, Any]) -> str:
    return "".join("yn" if 0 in winding["coils"][0] else "d" for winding in transformer["windings"])


def _remark_on_runpp_3ph(draft: Draft, row: Row, group: str, earthing_ohms: complex) -> None:
    """Say where the circuit keeps to physics and pandapower does not."""
    if earthing_ohms:
        draft.remark(
            row, "rn_ohm and xn_ohm at the star point count three times in the zero sequence, but once in runpp_3ph"
        )
    if group == "yzn" and draft.is_unbalanced:
        draft.remark(
            row, "the zigzag's zero sequence is that of runpp_3ph with net.sn_mva = 1, on which it depends there"
        )
    if group == "ynyn" and draft.is_unbalanced and round(row.number("shift_degree", 0.0)) % 180:
        draft.remark(row, "shift_degree does not turn the zero sequence, as it does in runpp_3ph")


def add_zero_sequence(draft: Draft, row: Row, transformer: dict[str, Any]) -> None:
    """Give a transformer's coils the zero sequence of its row, or say that they have another."""
    group = row.text("vector_group").rstrip("0123456789")
    built = _connections(transformer)
    z1 = complex(sum(winding["r_pct"] for winding in transformer["windings"]), transformer["x_pct"][0]) / 100
    earthing_ohms = complex(row.number("rn_ohm", 0.0), row.number("xn_ohm", 0.0))
    has_data = "vk0_percent" in row.cells or "mag0_percent" in row.cells or bool(earthing_ohms)
    if not has_data:
        high, low, magnetising = z1 / 2, z1 / 2, None
    else:
        high, low, magnetising = _t_circuit(draft, row)
    group = group or built
    if draft.options.trafo_model == "pi" and group in ("dyn", "ynd"):  # pandapower's π model has no z_m behind a delta
        magnetising = None
    if _BUILT_AS.get(group) != built or (group != built and magnetising is None):
        name = {"dyn": "Dyn", "ynd": "YNd", "ynyn": "YNyn", "dd": "Dd"}[built]
        return draft.remark(row, f"taken as {name} with the same phase shift, which changes only the zero sequence")
    if not has_data or group == "dd":
        return None
    _remark_on_runpp_3ph(draft, row, group, earthing_ohms)

    if group == "dyn":
        z0 = low + _parallel(high, magnetising)
    elif group == "ynd":
        z0 = high + _parallel(low, magnetising)
    elif group == "yzn" and magnetising is not None:
        z0 = _ZIGZAG_SHARE * (low + magnetising)
    else:
        z0 = high + low
        if magnetising is not None:
            _add_tertiary(draft, transformer, z1, high, magnetising)
    extra = 0j if abs(z0 - z1) <= _SAME_IMPEDANCE * abs(z1) else z0 - z1
    if group == "ynyn":  # pandapower has its earthing impedance on the high side
        _earth(draft, transformer, 1, 0j, earthing_ohms)
        earthing_ohms = 0j
    if group == "yyn":
        _lift_star_point(draft, transformer["windings"][0])
    return _earth(draft, transformer, 1 if group == "ynd" else 2, extra, earthing_ohms)
