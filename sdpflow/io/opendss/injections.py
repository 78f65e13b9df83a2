"""Loads, generators, PV systems and storage."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdpflow.io.opendss.branches import Fields, tidy
from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Element, Engine, Unsupported, complex_array, elements
from sdpflow.io.opendss.shapes import ShapeLibrary
from sdpflow.io.opendss.windings import rated_over_coil_voltage
from sdpflow.network.feeder import Law

GENERATORS = ("generator", "pvsystem", "storage")

# The exponents of voltage in active and reactive power, by OpenDSS's model number.
_LOAD_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
_GENERATOR_EXPONENTS = {2: (2, 2), 5: (0, 2)}


def _pairs(data: dict[str, Any], conductors: int) -> list[tuple[int, int]]:
    """The conductors across which each phase is connected."""
    delta = data["conn"] == "delta"
    return [(i, (i + 1) % conductors if delta else conductors - 1) for i in range(data["phases"])]


def _connection(element: Element, data: dict[str, Any]) -> Fields:
    (nodes,) = element.nodes()
    kv = data["kv"] / rated_over_coil_voltage(data["phases"], data["conn"] == "delta")
    ports = [(nodes[start], nodes[end]) for start, end in _pairs(data, len(nodes))]
    fields = {"bus": element.buses()[0], "kv": kv, "ports": [port for port in ports if port[0] != port[1]]}
    low = max(data["vminpu"], data["zipv"][6] if data["model"] == 8 else 0)
    return fields | {"band": (low, data["vmaxpu"]) if low > 0.01 or data["vmaxpu"] < 10 else None}


def _laws(element: Element, data: dict[str, Any]) -> tuple[Law, Law]:
    if data["model"] == 8:
        shares = data["zipv"]
        p, q = (tuple((s, 2 - i) for i, s in enumerate(part) if s) for part in (shares[:3], shares[3:6]))
        return p or ((0, 0),), q or ((0, 0),)
    exponents = (data["cvrwatts"], data["cvrvars"]) if data["model"] == 4 else _LOAD_EXPONENTS.get(data["model"])
    if exponents is None:
        raise Unsupported(element, f"there is no load model {data['model']}")
    return ((1, exponents[0]),), ((1, exponents[1]),)


def _growth(engine: Engine) -> dict[str | None, float]:
    """How much loads have grown by the script's year, for each growth shape and for loads without one."""
    year = engine.Solution.Year()
    factors: dict[str | None, float] = {None: (1 + engine.Solution.PctGrowth() / 100) ** (year - 1) if year else 1.0}
    for element in elements(engine, "growthshape") if year else ():
        data = element.properties()
        years, rates = data["year"] or [year], data["mult"] or [1.0]
        starts = np.searchsorted(years, np.arange(years[0], year), side="right") - 1
        factors[element.name] = float(np.prod(np.array(rates)[starts]))
    return factors


def read_loads(engine: Engine, shapes: ShapeLibrary, notes: list[str]) -> Iterator[Fields]:
    growth, multiplier = _growth(engine), engine.Solution.LoadMult()
    as_admittances = engine.Solution.LoadModel() == 2
    shorted = []
    for element in elements(engine, "load"):
        if not element.enabled or element.has_open_terminal():
            continue
        data = element.properties()
        if data["model"] == 8 and len(data["zipv"] or ()) < 7:
            raise Unsupported(element, "model 8 needs seven ZIPV values")
        fields = _connection(element, data)
        if len(fields["ports"]) < data["phases"]:
            shorted.append(str(element))
            if not fields["ports"]:
                continue
        if as_admittances:
            data["model"] = 2
        status, share = data["status"].lower(), len(fields["ports"]) / data["phases"]
        factor = growth.get((data["growth"] or "").lower(), growth[None]) * (multiplier if status == "variable" else 1)
        kw, kvar = data["kw"] * factor, data["kvar"] * (1 if data["model"] in (6, 7) else factor)
        fields["p_law"], fields["q_law"] = _laws(element, data)
        fields["shape"] = None if status == "fixed" else shapes.name_for(data, kw, kvar)
        yield fields | {
            "name": element.name,
            "kw": tidy(kw * share),
            "kvar": tidy(kvar * share),
            "fixed": status == "fixed",
        }
    if shorted:
        notes.append(f"phases connected from a node to the same node draw nothing: {listed(shorted)}")


def read_generators(engine: Engine, shapes: ShapeLibrary, notes: list[str]) -> list[Fields]:
    """Each unit at the power where the engine has settled. This changes the voltage bands of the circuit."""
    units: dict[str, tuple[Fields, dict[str, Any]]] = {}
    regulating = []
    for element in elements(engine, *GENERATORS):
        if not element.enabled or element.has_open_terminal():
            continue
        data = element.properties()
        if data["model"] in (3, 7) or data["balanced"] or data.get("limitcurrent"):
            regulating.append(str(element))
        exponents = _GENERATOR_EXPONENTS.get(data["model"], (0, 0))
        fields = _connection(element, data) | {"name": str(element), "kva": max(data["kva"], 0) or None}
        fields |= {"kwh": data.get("kwhrated") or None, "p_law": ((1, exponents[0]),), "q_law": ((1, exponents[1]),)}
        units[str(element)] = fields | _settled_power(element, data, fields), data
    if units and _solve_without_bands(engine):
        for element in elements(engine, *GENERATORS):
            if str(element) in units:
                fields, data = units[str(element)]
                fields |= _settled_power(element, data, fields)
    for name, (fields, data) in units.items():
        if not name.startswith("storage.") and str(data.get("status")).lower() != "fixed":
            fields["shape"] = shapes.name_for(data, fields["kw"], fields["kvar"])
    if regulating:
        notes.append(f"held at their settled power, with no control of voltage or current: {listed(regulating)}")
    return [fields for fields, _ in units.values()]


def _solve_without_bands(engine: Engine) -> bool:
    """Outside its band the engine makes an element an impedance, which would hide the power that it is set to."""
    engine.Text.Command("set controlmode=off tolerance=1e-11 maxiterations=500")
    engine.Text.Command("batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=1000")
    for kind in GENERATORS:
        engine.Text.Command(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000")
    engine.Solution.SolveNoControl()
    return bool(engine.Solution.Converged())


def _settled_power(element: Element, data: dict[str, Any], fields: Fields) -> Fields:
    """The power at rated voltage that gives the solved power, or the stated one if the unit has no voltage."""
    engine = element.engine
    volts = complex_array(engine.CktElement.Voltages())
    per_unit = np.array([abs(volts[i] - volts[j]) for i, j in _pairs(data, len(volts))]) / (1e3 * fields["kv"])
    if engine.Solution.Converged() and per_unit.min() > 0.01:
        power = -complex_array(engine.CktElement.Powers()).sum()
        kw = power.real / np.mean(per_unit ** fields["p_law"][0][1])
        kvar = power.imag / np.mean(per_unit ** fields["q_law"][0][1])
    else:
        kw, kvar = engine.PVsystems.kW() if element.kind == "pvsystem" else data["kw"], data["kvar"]
    digits = 8 - math.floor(math.log10(max(math.hypot(kw, kvar), 1e-3)))
    return {"kw": round(float(kw), digits) + 0.0, "kvar": round(float(kvar), digits) + 0.0}
