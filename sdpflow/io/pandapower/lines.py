"""Lines, series impedances and the switches between buses."""

import math
from typing import Any

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from sdpflow.io.pandapower.tables import Draft, Row, phase_matrix

_SWITCH_R_OVER_X = 2.0
"""pandapower's default `switch_rx_ratio`."""


def _series(draft: Draft, row: Row, columns: tuple[str, str], ohms: np.ndarray) -> dict[str, Any]:
    buses = [draft.bus(row, column) for column in columns]
    if not math.isclose(draft.kv(buses[0]), draft.kv(buses[1]), rel_tol=1e-6):
        row.refuse(f"joins buses of {draft.kv(buses[0]):g} and {draft.kv(buses[1]):g} kV; use a transformer")
    return {"name": row.name, "buses": buses, "r_ohm": ohms.real.tolist(), "x_ohm": ohms.imag.tolist()}


def _line_ohms_per_km(draft: Draft, row: Row) -> np.ndarray:
    z1 = complex(row.number("r_ohm_per_km"), row.number("x_ohm_per_km"))
    z0 = complex(row.number("r0_ohm_per_km", 0.0), row.number("x0_ohm_per_km", 0.0))
    if not z0:
        draft.remark(row, "lines with no zero-sequence impedance get the positive-sequence one, so no phase couples")
    return phase_matrix(z0 or z1, z1)


def _add_line(draft: Draft, row: Row, switched_at: set[str] | None) -> None:
    """As in pandapower, a line that is open at one end still draws its charging current at the other."""
    km = row.number("length_km")
    parallel = row.positive("parallel", 1)
    line = _series(draft, row, ("from_bus", "to_bus"), _line_ohms_per_km(draft, row) * km / parallel)
    line |= {"name": str(row.index), "switch": switched_at is not None, "length_km": km}
    nanofarads = row.number("c_nf_per_km", 0.0)
    capacitance = phase_matrix(row.number("c0_nf_per_km", nanofarads), nanofarads) * km * parallel
    if capacitance.any():
        line["b_us"] = (2e-3 * math.pi * float(draft.net["f_hz"]) * capacitance).tolist()
    if microsiemens := row.number("g_us_per_km", 0.0) * km * parallel:
        line["g_us"] = (microsiemens * np.eye(3)).tolist()
    if kiloamps := row.optional("max_i_ka"):
        line["amps"] = 1e3 * kiloamps * row.positive("df", 1) * parallel
    joined = [bus for bus in line["buses"] if bus not in (switched_at or ()) and draft.buses[bus].in_service]
    line["enabled"] = row.in_service and bool(joined)
    if len(joined) == 1:
        open_end = 2 - line["buses"].index(joined[0])
        line["open_at"] = [(open_end, conductor) for conductor in (1, 2, 3)]
    draft.parts["lines"].append(line)


def _add_impedance(draft: Draft, row: Row) -> None:
    z1 = complex(row.number("rft_pu"), row.number("xft_pu"))
    z0 = complex(row.number("rft0_pu", z1.real), row.number("xft0_pu", z1.imag))
    if z1 != complex(row.number("rtf_pu", z1.real), row.number("xtf_pu", z1.imag)):
        row.refuse("differs in its two directions, which sdpflow has no model of")
    base_ohms = draft.kv(draft.bus(row, "from_bus")) ** 2 / row.positive("sn_mva")
    line = _series(draft, row, ("from_bus", "to_bus"), phase_matrix(z0, z1) * base_ohms)
    enabled = row.in_service and all(draft.buses[bus].in_service for bus in line["buses"])
    draft.parts["lines"].append(line | {"enabled": enabled, "length_km": 0.0})
    for end, bus in zip("ft", line["buses"], strict=True):
        if enabled and (y := complex(row.number(f"g{end}_pu", 0.0), row.number(f"b{end}_pu", 0.0))):
            draft.add_shunt(f"{row.name}-{end}", bus, y / base_ohms)


def _add_bus_switches(draft: Draft) -> None:
    """pandapower fuses the buses of a closed switch. Here they stay apart, joined by a line of no impedance."""
    fused = DisjointSet(draft.buses)
    for row in draft.rows("switch"):
        if row.text("et") != "b":
            continue
        ohms = row.number("z_ohm", 0.0) * complex(_SWITCH_R_OVER_X, 1) / math.hypot(_SWITCH_R_OVER_X, 1)
        line = _series(draft, row, ("bus", "element"), ohms * np.eye(3))
        closed = bool(row.cells.get("closed", True)) and all(draft.buses[bus].in_service for bus in line["buses"])
        if closed and not ohms and not fused.merge(*line["buses"]):
            draft.remark(row, "opened, since other switches of no impedance already join the same buses")
            closed = False
        kiloamps = row.optional("in_ka")
        line |= {"switch": True, "enabled": closed, "length_km": 0.0, "amps": kiloamps and 1e3 * kiloamps}
        draft.parts["lines"].append(line)


def add_lines(draft: Draft) -> None:
    switched_at = draft.switch_states("l")
    for row in draft.rows("line"):
        _add_line(draft, row, switched_at.get(row.index))
    for row in draft.rows("impedance"):
        _add_impedance(draft, row)
    _add_bus_switches(draft)
