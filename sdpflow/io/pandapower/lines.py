"""Lines, series impedances and the switches between buses."""

import math
from typing import Any

import numpy as np

from sdpflow.io.pandapower.tables import Draft, Row, phase_matrix

_REFERENCE_CELSIUS = 20.0
_ALPHA = 4e-3
"""pandapower's default for the rise of a resistance per kelvin."""


def _end(draft: Draft, row: Row, bus: str) -> str:
    """Return the bus at which a branch ends.

    No study may feed a bus that is out of service, whatever it closes. So a branch to one ends at an empty bus of its
    own instead.
    """
    if bus not in draft.out_of_service:
        return bus
    stub = {"name": f"{bus}@{row.name}", "kv_ln": draft.kv(bus) / math.sqrt(3)}
    if stub != draft.parts["buses"][-1]:
        draft.parts["buses"].append(stub)
    return f"{bus}@{row.name}"


def _series(draft: Draft, row: Row, buses: list[str], ohms: np.ndarray) -> dict[str, Any]:
    """Return the keys that lines, impedances and switches share."""
    if not math.isclose(draft.kv(buses[0]), draft.kv(buses[1]), rel_tol=1e-6):
        row.refuse(f"joins buses of {draft.kv(buses[0]):g} and {draft.kv(buses[1]):g} kV; use a transformer")
    ends = [_end(draft, row, bus) for bus in buses]
    return {"name": row.name, "buses": ends, "r_ohm": ohms.real.tolist(), "x_ohm": ohms.imag.tolist()}


def _shunt_keys(microsiemens: np.ndarray) -> dict[str, Any]:
    parts = {"g_us": microsiemens.real, "b_us": microsiemens.imag}
    return {key: part.tolist() for key, part in parts.items() if part.any()}


def _resistance_per_km(draft: Draft, row: Row) -> float:
    """Return the positive-sequence resistance, which at a temperature T is r (1 + α (T − 20 °C))."""
    r = row.number("r_ohm_per_km")
    if draft.options.tdpf and row.flag("tdpf"):
        draft.remark(row, "the resistance is frozen at the temperature that tdpf gives it in runpp")
        return float(np.nan_to_num(draft.settled(row, "r_ohm_per_km"), nan=r))
    if not draft.options.consider_line_temperature:
        return r
    alpha = row.number("alpha", 0.0 if "alpha" in draft.net["line"] else _ALPHA)
    return r * (1 + alpha * (row.number("temperature_degree_celsius") - _REFERENCE_CELSIUS))


def _line_ohms_per_km(draft: Draft, row: Row) -> np.ndarray:
    z1 = complex(_resistance_per_km(draft, row), row.number("x_ohm_per_km"))
    z0 = complex(row.number("r0_ohm_per_km", 0.0), row.number("x0_ohm_per_km", 0.0))
    if not z0:
        draft.remark(row, "lines with no zero-sequence impedance get the positive-sequence one, so no phase couples")
    return phase_matrix(z0 or z1, z1)


def _line_microsiemens(draft: Draft, row: Row, km: float, parallel: float) -> np.ndarray:
    nanofarads = row.number("c_nf_per_km", 0.0)
    capacitance = phase_matrix(row.number("c0_nf_per_km", nanofarads), nanofarads) * km * parallel
    g1 = row.number("g_us_per_km", 0.0)
    g0 = row.number("g0_us_per_km", g1)
    return phase_matrix(g0, g1) * km * parallel + 2e-3j * math.pi * float(draft.net["f_hz"]) * capacitance


def _line_amps(draft: Draft, row: Row, parallel: float) -> float | None:
    """Return the lowest of the ratings of a line and its switches."""
    own = 1e3 * (row.optional("max_i_ka") or math.inf) * draft.allowed_share(row) * parallel
    amps = min([own, *(switch.amps for switch in draft.switches[row.name])])
    if amps < own:
        draft.remark(row, "rated by the in_ka of a switch, which is below the line's own rating")
    return amps if amps < math.inf else None


def _add_line(draft: Draft, row: Row) -> None:
    """Add a line. As in pandapower, one that is open at one end still draws its charging current at the other."""
    km = row.number("length_km")
    if km < 0:
        row.refuse(f"length_km should not be negative, but is {km:g}")
    parallel = row.positive("parallel", 1)
    buses = [draft.bus(row, "from_bus"), draft.bus(row, "to_bus")]
    line = _series(draft, row, buses, _line_ohms_per_km(draft, row) * km / parallel)
    line |= _shunt_keys(_line_microsiemens(draft, row, km, parallel))
    line |= {"name": str(row.index), "length_km": km, "amps": _line_amps(draft, row, parallel)}
    line["switch"] = bool(draft.switches[row.name]) and draft.out_of_service.isdisjoint(buses)

    open_ends = draft.open_ends(row)
    joined = [bus for bus in buses if bus not in open_ends and bus not in draft.out_of_service]
    is_neglected = bool(open_ends) and draft.options.neglect_open_switch_branches
    line["enabled"] = row.in_service and bool(joined) and not is_neglected
    if len(joined) == 1:
        open_end = 2 - buses.index(joined[0])
        line["open_at"] = [(open_end, conductor) for conductor in (1, 2, 3)]
    draft.parts["lines"].append(line)


def _sequences(row: Row, real: str, imaginary: str, default: tuple[complex, complex]) -> tuple[complex, complex]:
    """Return an impedance's zero- and positive-sequence values, from columns such as `rft0_pu` and `rft_pu`."""
    positive = complex(row.number(f"{real}_pu", default[1].real), row.number(f"{imaginary}_pu", default[1].imag))
    zero = default[0] or positive
    return complex(row.number(f"{real}0_pu", zero.real), row.number(f"{imaginary}0_pu", zero.imag)), positive


def _add_impedance(draft: Draft, row: Row) -> None:
    z = _sequences(row, "rft", "xft", (0j, complex(row.number("rft_pu"), row.number("xft_pu"))))
    if z != _sequences(row, "rtf", "xtf", z):
        row.refuse("differs in its two directions, which sdpflow has no model of")
    buses = [draft.bus(row, "from_bus"), draft.bus(row, "to_bus")]
    base_ohms = draft.kv(buses[0]) ** 2 / row.positive("sn_mva")
    line = _series(draft, row, buses, phase_matrix(*z) * base_ohms)
    line |= {"enabled": row.in_service and draft.out_of_service.isdisjoint(buses), "length_km": 0.0}
    y_from, y_to = (_sequences(row, f"g{end}", f"b{end}", (0j, 0j)) for end in "ft")
    if draft.is_unbalanced and any((*y_from, *y_to)):
        draft.remark(row, "its shunt admittances are those of runpp; runpp_3ph takes larger ones")
    if y_from == y_to:
        line |= _shunt_keys(2e6 * phase_matrix(*y_from) / base_ohms)
    elif line["enabled"]:
        draft.remark(row, "its unequal ends are shunts of their positive-sequence values, whose power is not loss")
        for end, bus, (_, y) in zip("ft", buses, (y_from, y_to), strict=True):
            draft.add_shunt(f"{row.name}-{end}", bus, y / base_ohms)
    draft.parts["lines"].append(line)


def _add_bus_switch(draft: Draft, row: Row) -> None:
    """Add a switch as a line. pandapower fuses the buses of a closed one, but here they stay apart."""
    r_over_x = draft.options.switch_rx_ratio
    ohms = max(row.number("z_ohm", 0.0), 0.0) * complex(r_over_x, 1) / math.hypot(r_over_x, 1)
    buses = [draft.bus(row, "bus"), draft.bus(row, "element")]
    line = _series(draft, row, buses, ohms * np.eye(3))
    can_close = draft.out_of_service.isdisjoint(buses)
    closed = row.flag("closed", True) and can_close
    if closed and not ohms and not draft.fused.merge(*buses):
        draft.remark(row, "opened, since other switches of no impedance already join the same buses")
        closed = False
    if closed and ohms and draft.is_unbalanced:
        draft.remark(row, "z_ohm is in each phase, as in runpp; runpp_3ph takes another impedance")
    kiloamps = row.optional("in_ka")
    line |= {"switch": can_close, "enabled": closed, "length_km": 0.0, "amps": kiloamps and 1e3 * kiloamps}
    draft.parts["lines"].append(line)


def add_lines(draft: Draft) -> None:
    for row in draft.rows("line"):
        _add_line(draft, row)
    for row in draft.rows("impedance"):
        _add_impedance(draft, row)
    for row in draft.rows("switch"):
        if row.text("et") == "b":
            _add_bus_switch(draft, row)
