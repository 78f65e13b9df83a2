"""The volt-var and volt-watt curves that InvControls give to PV systems and storage."""

import math
from typing import Any

from sdpflow.io.opendss.branches import Fields
from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Engine, elements

_MODES = {"voltvar": ("volt_var",), "voltwatt": ("volt_watt",), "vv_vw": ("volt_var", "volt_watt")}
"""The modes that are read, each with the curves that it follows."""
_CURVE_KEYS = {"volt_var": "vvc_curve1", "volt_watt": "voltwatt_curve"}
_FAR = (0.0, 3.0)
"""A curve is continued to these voltages, in per unit, which no power flow passes."""
_ROUNDING = 1e-9


def _mode(data: dict[str, Any]) -> str:
    return str(data["combimode"] or data["mode"]).lower()


def _unmodelled(data: dict[str, Any]) -> list[str]:
    """The settings under which an inverter's powers do not follow from its own present voltage."""
    settings = {
        f"mode={_mode(data)}": _mode(data) not in _MODES,
        "no curve": not all(data[_CURVE_KEYS[curve]] for curve in _MODES.get(_mode(data), ())),
        "hysteresis_offset": data["hysteresis_offset"],
        "voltage_curvex_ref": data["voltage_curvex_ref"].lower() != "rated",
        "monbus": data["monbus"],
        "monvoltagecalc": data["monvoltagecalc"].lower() not in ("max", "min", "avg"),
        "rateofchangemode": data["rateofchangemode"].lower() != "inactive",
        "voltwattch_curve": data["voltwattch_curve"],
    }
    return [name for name, is_set in settings.items() if is_set]


def _points(engine: Engine, name: str, scale: float = 1.0) -> list[tuple[float, float]]:
    """A curve's points. OpenDSS continues its first and last pieces, so each that slopes gets a far point."""
    curves = engine.XYCurves
    curves.Name(name)
    points = sorted((float(x), float(y) * scale) for x, y in zip(curves.XArray(), curves.YArray(), strict=True))
    ends = []
    for far, ((x, y), (next_x, next_y)) in zip(_FAR, (points[:2], points[-2:]), strict=True) if points[1:] else ():
        if y != next_y and x != next_x and not points[0][0] <= far <= points[-1][0]:
            ends.append((far, y + (next_y - y) * (far - x) / (next_x - x)))
    return sorted(points + ends)


def _kw_base(axis: str, unit: dict[str, Any]) -> float:
    """The kW that 1 on a volt-watt curve stands for. A share of the available power stays a share."""
    rated, percentage = ("pmpp", "pctpmpp") if "pmpp" in unit else ("kwrated", "pctkwrated")
    bases = {"kvaratingpu": unit["kva"], "pavailablepu": 1.0, "pctpmpppu": unit[rated] * unit[percentage] / 100}
    return float(bases.get(axis, unit[rated]))


def available_kw(engine: Engine, unit: dict[str, Any]) -> float:
    """Return what the active PV system would inject if no curve and no limit cut its power. `unit` holds its
    properties."""
    variables = dict(zip(engine.CktElement.AllVariableNames(), engine.CktElement.AllVariableValues(), strict=True))
    panel = variables["PanelkW"]
    is_off = panel < unit["pctcutout"] * unit["kva"] / 100
    if not is_off and panel < unit["pctcutin"] * unit["kva"] / 100:  # between the two it stays as it was
        is_off = abs(sum(engine.CktElement.Powers()[::2])) < _ROUNDING * panel
    return 0.0 if is_off else float(panel * variables["Efficiency"])


def _curves(engine: Engine, data: dict[str, Any], unit: dict[str, Any]) -> Fields:
    """The fields of an `InverterControl` that belong to the curves of one InvControl."""
    fields: Fields = {}
    if "volt_var" in _MODES[_mode(data)]:
        fields["volt_var"] = _points(engine, data["vvc_curve1"])
        fields["kvar_base"] = "limit" if data["refreactivepower"].lower() == "varmax" else "available"
        fields["kvar_bases"] = abs(unit["kvarmaxabs"]), abs(unit["kvarmax"])
    if "volt_watt" in _MODES[_mode(data)]:
        axis = data["voltwattyaxis"].lower()
        fields["volt_watt"] = _points(engine, data["voltwatt_curve"], _kw_base(axis, unit))
        fields["kw_base"] = "available" if axis == "pavailablepu" else "kw"
    return fields


def _control(engine: Engine, name: str, unit: dict[str, Any], controls: list[dict[str, Any]]) -> Fields:
    """The `InverterControl` of a unit that these InvControls name. One may give each of the two curves."""
    first = controls[0]
    if unmodelled := [setting for data in controls for setting in _unmodelled(data)]:
        return {"name": first["name"], "unmodelled": unmodelled}
    fields = {
        "name": first["name"],
        "watt_priority": unit["wattpriority"],
        "reading": first["monvoltagecalc"].lower(),
        "tolerance": abs(first["varchangetolerance"]),
    }
    for data in controls:
        fields |= _curves(engine, data, unit)
    curves = [curve for data in controls for curve in _MODES[_mode(data)]]
    settings = {
        "two controls of one curve": len(set(curves)) < len(curves),
        "two readings": len({data["monvoltagecalc"] for data in controls}) > 1,
        "a curve that jumps": any(len(dict(fields[curve])) < len(fields[curve]) for curve in curves),
        "%pminkvarmax": unit["pctpminkvarmax"] > 0,
        "%pminnovars with volt-watt": unit["pctpminnovars"] > 0 and "volt_watt" in curves,
        "pfpriority with volt-watt alone": unit["pfpriority"] and "volt_var" not in curves,
    }
    if unmodelled := [setting for setting, is_set in settings.items() if is_set]:
        return {"name": first["name"], "unmodelled": unmodelled}

    engine.Circuit.SetActiveElement(name)
    if "volt_var" not in curves and '"kvar"' not in engine.Element.ToJSON(0).lower() and unit["pf"]:
        fields["kvar_per_kw"] = math.copysign(math.sqrt(max(1 / unit["pf"] ** 2 - 1, 0.0)), unit["pf"])
    return fields


def _uncut_power(engine: Engine, name: str, unit: dict[str, Any]) -> Fields:
    """The fields of an `InverterControl` that tell a PV system's active power before its curves act."""
    if not name.startswith("pvsystem."):
        return {}
    engine.PVsystems.Name(name.partition(".")[2])
    available = available_kw(engine, unit)
    is_cut = not math.isclose(available, engine.PVsystems.kW(), rel_tol=_ROUNDING)
    return {"kw_max": unit["pmpp"] * unit["pctpmpp"] / 100, "available_kw": available if is_cut else None}


def read_inverter_controls(engine: Engine, units: dict[str, dict[str, Any]], notes: list[str]) -> dict[str, Fields]:
    """The control of each unit that has one. `units` holds each unit's properties by its class and name."""
    inverters = [name for name in units if not name.startswith("generator.")]
    named: dict[str, list[dict[str, Any]]] = {}
    for data in [element.properties() for element in elements(engine, "invcontrol") if element.enabled]:
        for name in map(str.lower, data["derlist"] or inverters):
            named.setdefault(name, []).append(data)
    controls = {
        name: _control(engine, name, units[name], named[name]) | _uncut_power(engine, name, units[name])
        for name in inverters
        if name in named
    }
    unread = [str(element) for element in elements(engine, "expcontrol") if element.enabled]
    for fields in controls.values():
        if "unmodelled" in fields:
            unread.append(f"invcontrol.{fields['name'].lower()} ({', '.join(fields['unmodelled'])})")
    if unread := list(dict.fromkeys(unread)):
        notes.append(f"sdpflow has no model of these controls, so it cannot tell when they act: {listed(unread)}")
    return controls
