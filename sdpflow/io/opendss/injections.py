"""Loads, and how they and generators are connected."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sdpflow.io.opendss.branches import Fields, tidy
from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Element, Engine, Unsupported, elements
from sdpflow.io.opendss.shapes import ShapeLibrary
from sdpflow.io.opendss.windings import rated_over_coil_voltage
from sdpflow.network.feeder import Law

AS_ADMITTANCES = 2
"""The engine's number for `Set LoadModel=admittance`."""
CVR_MODEL = 4
FIXED_KVAR_MODELS = (6, 7)
"""The load models whose reactive power follows neither multiplier, growth nor shape."""
ZIP_MODEL = 8

_EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}
"""The exponents of voltage in active and reactive power, by OpenDSS's model number."""
_NO_BAND = (0.01, 10.0)
"""A voltage band as wide as this, in per unit, was written to turn it off. A band as wide as this was written to turn
it off."""


def read_connection(element: Element, data: dict[str, Any]) -> Fields:
    """Read an element's bus, its ports, their rated voltage and its voltage band. A phase from a node to the same node
    is left out."""
    (nodes,) = element.nodes()
    delta = data["conn"] == "delta"
    ports = [(nodes[i], nodes[(i + 1) % len(nodes)] if delta else nodes[-1]) for i in range(data["phases"])]
    cut_off = data["zipv"][6] if data["model"] == ZIP_MODEL else 0
    low = max(data["vminpu"], cut_off)
    high = data["vmaxpu"]
    return {
        "bus": element.buses()[0],
        "kv": data["kv"] / rated_over_coil_voltage(data["phases"], delta),
        "ports": [port for port in ports if port[0] != port[1]],
        "band": (low, high) if low > _NO_BAND[0] or high < _NO_BAND[1] else None,
    }


def _zip_law(shares: Sequence[float]) -> Law:
    """Make a voltage law from the shares of constant impedance, current and power."""
    return tuple((share, exponent) for share, exponent in zip(shares, (2, 1, 0), strict=True) if share) or ((0, 0),)


def _laws(element: Element, data: dict[str, Any]) -> tuple[Law, Law]:
    """Return a load's active and reactive voltage laws, from its OpenDSS model."""
    model = data["model"]
    if model == ZIP_MODEL:
        return _zip_law(data["zipv"][:3]), _zip_law(data["zipv"][3:6])
    exponents = (data["cvrwatts"], data["cvrvars"]) if model == CVR_MODEL else _EXPONENTS.get(model)
    if exponents is None:
        raise Unsupported(element, f"there is no load model {model}")
    return ((1, exponents[0]),), ((1, exponents[1]),)


def _growth(engine: Engine) -> dict[str | None, float]:
    """Return how much loads have grown by the script's year, for each growth shape and for loads without one."""
    year = engine.Solution.Year()
    if not year:
        return {None: 1.0}
    factors: dict[str | None, float] = {None: (1 + engine.Solution.PctGrowth() / 100) ** (year - 1)}
    for element in elements(engine, "growthshape"):
        data = element.properties()
        years = data["year"] or [year]
        rates = np.array(data["mult"] or [1.0])
        in_force = np.searchsorted(years, np.arange(years[0], year), side="right") - 1  # in each year so far
        factors[element.name] = float(np.prod(rates[in_force]))
    return factors


def _rated_power(data: dict[str, Any], growth: dict[str | None, float], multiplier: float) -> tuple[float, float]:
    """Return a load's kW and kvar after growth and the load multiplier, which only a variable load follows."""
    factor = growth.get((data["growth"] or "").lower(), growth[None])
    if data["status"].lower() == "variable":
        factor *= multiplier
    return data["kw"] * factor, data["kvar"] * (1 if data["model"] in FIXED_KVAR_MODELS else factor)


def load_gains(engine: Engine) -> dict[str, tuple[complex, complex]]:
    """Return what one kW + j one kvar of each load's own properties draws, at a load multiplier of 0 and of 1."""
    growth = _growth(engine)
    gains = {}
    for element in elements(engine, "load"):
        if element.enabled:
            data = element.properties() | {"kw": 1.0, "kvar": 1.0}
            if engine.Solution.LoadModel() == AS_ADMITTANCES:
                data["model"] = 2
            share = len(read_connection(element, data)["ports"]) / data["phases"]
            at_zero, at_one = (share * complex(*_rated_power(data, growth, multiplier)) for multiplier in (0.0, 1.0))
            gains[element.name] = at_zero, at_one
    return gains


def read_loads(engine: Engine, shapes: ShapeLibrary, notes: list[str]) -> Iterator[Fields]:
    """Yield the fields of each load in service."""
    growth = _growth(engine)
    multiplier = engine.Solution.LoadMult()
    as_admittances = engine.Solution.LoadModel() == AS_ADMITTANCES
    shorted = []
    for element in elements(engine, "load"):
        if not element.enabled or element.has_open_terminal():
            continue
        data = element.properties()
        if data["model"] == ZIP_MODEL and len(data["zipv"] or ()) < 7:
            raise Unsupported(element, "model 8 needs seven ZIPV values")
        fields = read_connection(element, data)
        share = len(fields["ports"]) / data["phases"]
        if share < 1:
            shorted.append(str(element))
        if share == 0:
            continue
        if as_admittances:
            data["model"] = 2
        kw, kvar = _rated_power(data, growth, multiplier)
        fixed = data["status"].lower() == "fixed"
        fields["p_law"], fields["q_law"] = _laws(element, data)
        fields["shape"] = None if fixed else shapes.name_for(data, kw, kvar)
        yield fields | {"name": element.name, "kw": tidy(kw * share), "kvar": tidy(kvar * share), "fixed": fixed}
    if shorted:
        notes.append(f"phases connected from a node to the same node draw nothing: {listed(shorted)}")
