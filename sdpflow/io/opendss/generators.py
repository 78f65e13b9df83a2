"""Generators, PV systems and storage, at the power that the engine has set them to, with their limits."""

import math
from typing import Any

from sdpflow.io.opendss.branches import Fields, tidy
from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Element, Engine, elements
from sdpflow.io.opendss.injections import AS_ADMITTANCES, read_connection
from sdpflow.io.opendss.inverter_controls import read_inverter_controls
from sdpflow.io.opendss.shapes import ShapeLibrary
from sdpflow.network.elements import LEAST_EFFICIENCY

GENERATORS = ("generator", "pvsystem", "storage")
HOLDS_VOLTAGE = 3
"""The model of a Generator that moves its reactive power to hold its voltage."""

_EXPONENTS = {2: (2, 2), 5: (0, 2)}
"""The exponents of voltage in active and reactive power, by OpenDSS's model number."""
_FIXED_KVAR = (4, 5)
"""The models of a Generator whose reactive power follows neither the multiplier nor the dispatch."""
IMPEDANCE_MODEL = 2
_LIMITS_CURRENT = 7
_DIGITS = 9
"""Of a unit's apparent power. Further ones hold only the engine's round-off."""


def _set_power(element: Element, data: dict[str, Any]) -> complex:
    """What the unit injects at rated voltage, after its inverter's limits and its controls.

    A solved power would not do: it is another outside the unit's band, and none without convergence.
    """
    engine = element.engine
    if element.kind == "storage":
        return complex(data["kw"], data["kvar"])
    interface = engine.PVsystems if element.kind == "pvsystem" else engine.Generators
    interface.Name(element.name)  # each interface has an active element of its own
    fixed = element.kind == "generator" and data["model"] in _FIXED_KVAR
    kvar = data["kvar"] if fixed else interface.kvar()
    return complex(interface.kW(), kvar if math.isfinite(kvar) else 0.0)  # none holds the voltage of a dead bus


def _rounded(power: complex) -> Fields:
    digits = _DIGITS - 1 - math.floor(math.log10(max(abs(power), 1e-3)))
    return {"kw": round(power.real, digits) + 0.0, "kvar": round(power.imag, digits) + 0.0}


def _limits(element: Element, data: dict[str, Any]) -> Fields:
    """The limits that say more than the unit's kVA does."""
    limits: dict[str, float] = {}
    if element.kind == "generator":
        stated = element.engine.Element.ToJSON(0).lower()  # unless stated they are twice its kvar, which is no limit
        limits |= {key: data[own] for key, own in (("kvar_min", "minkvar"), ("kvar_max", "maxkvar")) if own in stated}
    else:
        limits |= {"kvar_min": -abs(data["kvarmaxabs"]), "kvar_max": abs(data["kvarmax"])}
    if element.kind == "storage":
        limits["kw_max"] = abs(data["kwrated"] * data["pctkwrated"]) / 100
    limits = {key: tidy(value) for key, value in limits.items() if abs(value) < data["kva"]}
    if element.kind == "pvsystem" and (data["varfollowinverter"] or data["pctpminnovars"] > 0):
        # Below its cut-in the inverter's active power is 0.
        limits["kvar_above_kw"] = tidy(max(data["pctpminnovars"], 0) * data["pmpp"] / 100)
    if element.kind == "storage":
        for key, own in (("charge_efficiency", "pcteffcharge"), ("discharge_efficiency", "pcteffdischarge")):
            if data[own] < 100:
                limits[key] = tidy(max(data[own] / 100, LEAST_EFFICIENCY))
    if element.kind == "storage" and data["kwhrated"] > 0:
        for key, percentage in (("soc", data["pctstored"]), ("soc_min", data["pctreserve"])):
            limits[key] = tidy(min(max(percentage / 100, 0.0), 1.0))
    return limits


def _has_unkept_kvar_rule(name: str, data: dict[str, Any]) -> bool:
    """Say whether the unit's reactive limits depend on its active power in a way that a `Generator` cannot hold."""
    is_storage = name.startswith("storage.")
    needs_power = is_storage and (data["pctpminnovars"] > 0 or (data["varfollowinverter"] and data["pctcutout"] > 0))
    return bool(needs_power or data.get("pctpminkvarmax", 0) > 0)


def _gives_a_third(data: dict[str, Any]) -> bool:
    """The engine divides the admittance of any delta unit by 3, though one of a single phase is rated line to line."""
    return bool(data["model"] in _EXPONENTS and data["conn"] == "delta" and data["phases"] == 1)


def _read_unit(element: Element, data: dict[str, Any]) -> Fields:
    p_exponent, q_exponent = _EXPONENTS.get(data["model"], (0, 0))
    power = _set_power(element, data)
    if _gives_a_third(data):
        power = complex(power.real / (3 if p_exponent else 1), power.imag / 3)
    fields = {
        "name": str(element),
        "kva": max(data["kva"], 0) or None,
        "kwh": data.get("kwhrated") or None,
        "p_law": ((1, p_exponent),),
        "q_law": ((1, q_exponent),),
    }
    return fields | read_connection(element, data) | _limits(element, data) | _rounded(power)


def _regulates(data: dict[str, Any]) -> bool:
    grid_forming = str(data.get("controlmode")).lower() == "gfm"
    limited = data["model"] == _LIMITS_CURRENT or data.get("limitcurrent")
    return bool(data["model"] == HOLDS_VOLTAGE or limited or data["balanced"] or grid_forming)


def _solve_without_bands(engine: Engine) -> bool:
    """Outside its band the engine makes an element an impedance, which would change what holds a voltage."""
    engine.Text.Command("set controlmode=off tolerance=1e-11 maxiterations=500")
    engine.Text.Command("batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=1000")
    for kind in GENERATORS:
        engine.Text.Command(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000")
    engine.Solution.SolveNoControl()
    return bool(engine.Solution.Converged())


def read_generators(engine: Engine, shapes: ShapeLibrary, notes: list[str]) -> list[Fields]:
    """Each unit in service. If one holds its voltage, this turns the circuit's voltage bands off and solves it."""
    units: dict[str, tuple[Fields, dict[str, Any]]] = {}
    for element in elements(engine, *GENERATORS):
        if not element.enabled or element.has_open_terminal():
            continue
        data = element.properties()
        if engine.Solution.LoadModel() == AS_ADMITTANCES:
            data["model"] = IMPEDANCE_MODEL
        units[str(element)] = _read_unit(element, data), data

    holding = {name for name, (_, data) in units.items() if data["model"] == HOLDS_VOLTAGE}
    if holding and _solve_without_bands(engine):
        for element in elements(engine, "generator"):
            if str(element) in holding:
                fields, data = units[str(element)]
                fields |= _rounded(_set_power(element, data))
                if data["minkvar"] < fields["kvar"] < data["maxkvar"] and data["vpu"] > 0:
                    fields["holds_pu"] = data["vpu"]
    for name, control in read_inverter_controls(engine, {name: unit[1] for name, unit in units.items()}, notes).items():
        units[name][0]["control"] = control

    for name, (fields, data) in units.items():
        if not name.startswith("storage.") and str(data.get("status")).lower() != "fixed":
            fields["shape"] = shapes.name_for(data, fields["kw"], fields["kvar"])
    if regulating := [name for name, (_, data) in units.items() if _regulates(data)]:
        notes.append(f"held at their settled power, with no control of voltage or current: {listed(regulating)}")
    if unkept := [name for name, (_, data) in units.items() if _has_unkept_kvar_rule(name, data)]:
        notes.append(
            "a dispatch is not held to %PminkvarMax, nor to a Storage's VarFollowInverter or %PminNoVars, which cut "
            f"reactive power at low output in OpenDSS: {listed(unkept)}"
        )
    if thirds := [name for name, (_, data) in units.items() if _gives_a_third(data)]:
        notes.append(
            f"as in OpenDSS, the impedance of a one-phase delta unit gives a third of its power: {listed(thirds)}"
        )
    return [fields for fields, _ in units.values()]
