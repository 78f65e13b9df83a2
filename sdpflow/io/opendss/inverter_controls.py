"""The volt-var and volt-watt curves that InvControls give to PV systems and storage."""

from typing import Any

from sdpflow.io.opendss.branches import Fields
from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Engine, elements

_MODES = {"voltvar": ("volt_var",), "voltwatt": ("volt_watt",), "vv_vw": ("volt_var", "volt_watt")}
"""The modes that are read, each with the curves that it follows."""
_CURVE_KEYS = {"volt_var": "vvc_curve1", "volt_watt": "voltwatt_curve"}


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
    }
    return [name for name, is_set in settings.items() if is_set]


def _points(engine: Engine, name: str, scale: float = 1.0) -> list[tuple[float, float]]:
    curves = engine.XYCurves
    curves.Name(name)
    return sorted((float(x), float(y) * scale) for x, y in zip(curves.XArray(), curves.YArray(), strict=True))


def _kw_base(axis: str, unit: dict[str, Any]) -> float:
    """The kW that 1 on a volt-watt curve stands for. The rated power stands in for the available, which is no more."""
    rated, percentage = ("pmpp", "pctpmpp") if "pmpp" in unit else ("kwrated", "pctkwrated")
    if axis == "kvaratingpu":
        return float(unit["kva"])
    return float(unit[rated] * (unit[percentage] / 100 if axis == "pctpmpppu" else 1))


def _control(engine: Engine, data: dict[str, Any], unit: dict[str, Any]) -> Fields:
    """One unit's `InverterControl`."""
    scales = {"volt_var": 1.0, "volt_watt": _kw_base(data["voltwattyaxis"].lower(), unit)}
    return {
        "name": data["name"],
        "kvar_base": "limit" if data["refreactivepower"].lower() == "varmax" else "available",
        "watt_priority": unit["wattpriority"],
        "reading": data["monvoltagecalc"].lower(),
        "tolerance": abs(data["varchangetolerance"]),
    } | {curve: _points(engine, data[_CURVE_KEYS[curve]], scales[curve]) for curve in _MODES[_mode(data)]}


def read_inverter_controls(engine: Engine, units: dict[str, dict[str, Any]], notes: list[str]) -> dict[str, Fields]:
    """The control of each unit that has one. `units` holds each unit's properties by its class and name."""
    unread = [str(element) for element in elements(engine, "expcontrol") if element.enabled]
    inverters = [name for name in units if not name.startswith("generator.")]
    controls: dict[str, Fields] = {}
    for data in [element.properties() for element in elements(engine, "invcontrol") if element.enabled]:
        if settings := _unmodelled(data):
            unread.append(f"invcontrol.{data['name'].lower()} ({', '.join(settings)})")
            continue
        named = [name.lower() for name in data["derlist"] or inverters]
        controls |= {name: _control(engine, data, units[name]) for name in named if name in inverters}
    if unread:
        notes.append(f"sdpflow has no model of these controls, so it cannot tell when they act: {listed(unread)}")
    return controls
