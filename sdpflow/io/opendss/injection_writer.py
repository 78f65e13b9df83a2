"""Loads and generators with their shapes, as OpenDSS elements that keep their law at any voltage."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sdpflow.io.opendss.draft import Draft
from sdpflow.network.feeder import CONSTANT_POWER, Feeder, Generator, Load, Shape

_NO_BAND = {"vminpu": 0.001, "vmaxpu": 1000}
_MODELS = {(0.0, 0.0): 1, (2.0, 2.0): 2, (0.0, 2.0): 3, (1.0, 1.0): 5}
"""OpenDSS's load model, by the exponents of voltage in active and reactive power. Model 4 takes any."""


class _Part(NamedTuple):
    """One OpenDSS element of those that together make a load or generator."""

    kind: str
    p_share: float
    q_share: float
    properties: dict[str, Any]


def _connections(draft: Draft, element: Load | Generator) -> list[dict[str, Any]]:
    """Return one three-phase connection where OpenDSS has it, and otherwise one for each port."""
    starts, ends = zip(*element.ports, strict=True)
    if len(starts) == 3 and len(set(ends)) == 1:
        return [{"phases": 3, "bus1": draft.bus(element.bus, [*starts, ends[0]]), "kv": element.kv * math.sqrt(3)}]
    if len(starts) == 3 and ends == (*starts[1:], starts[0]):
        return [{"phases": 3, "bus1": draft.bus(element.bus, starts), "conn": "delta", "kv": element.kv}]
    return [
        {"phases": 1, "bus1": draft.bus(element.bus, port), "conn": "delta" if all(port) else None, "kv": element.kv}
        for port in element.ports
    ]


def _load_models(element: Load | Generator) -> Iterator[tuple[float, float, dict[str, Any]]]:
    """Yield the openDSS loads that together follow the element's laws, each with its shares of kW and kvar."""
    laws = element.p_law, element.q_law
    terms = max(map(len, laws))
    if terms > 1 and all(exponent in (0, 1, 2) for law in laws for _, exponent in law):
        shares = [sum(share for share, e in law if e == exponent) for law in laws for exponent in (2, 1, 0)]
        yield 1.0, 1.0, {"model": 8, "zipv": [*shares, 0]}
        return
    for term in range(terms):
        (p_share, p_exponent), (q_share, q_exponent) = (law[term] if term < len(law) else (0.0, 0.0) for law in laws)
        model = _MODELS.get((p_exponent, q_exponent), 4)
        exponents = {"cvrwatts": p_exponent, "cvrvars": q_exponent} if model == 4 else {}
        yield p_share, q_share, {"model": model, **exponents}


def _parts(draft: Draft, element: Load | Generator) -> Iterator[_Part]:
    """A generator that is not of constant power becomes negative loads, which have every law."""
    connections = _connections(draft, element)
    share = 1 / len(connections)
    for connection in connections:
        if isinstance(element, Generator) and element.p_law == element.q_law == CONSTANT_POWER:
            ratings = {"kva": element.kva and element.kva * share}
            ratings["minkvar"] = element.kvar_min and element.kvar_min * share
            ratings["maxkvar"] = element.kvar_max and element.kvar_max * share
            yield _Part("Generator", share, share, connection | ratings | {"model": 1})
            continue
        sign = -1 if isinstance(element, Generator) else 1
        status = "fixed" if isinstance(element, Load) and element.fixed else None
        for p_share, q_share, model in _load_models(element):
            properties = connection | model | {"vlowpu": 0.0001, "status": status}
            yield _Part("Load", sign * share * p_share, sign * share * q_share, properties)


def _write_actual_shape(draft: Draft, shape: Shape, part: _Part) -> str:
    """Write the load shape of one part of an element, and return its name. Actual powers are not scaled by an element's
    rating, so each part needs its own."""
    p = (part.p_share * np.array(shape.p)).tolist()
    q = (part.q_share * np.array(shape.q or np.zeros(len(p)))).tolist()
    return draft.new("LoadShape", shape.name, npts=len(p), minterval=shape.minutes, mult=p, qmult=q, useactual="yes")


def write_injections(draft: Draft, feeder: Feeder, **common: Any) -> None:
    """Write every load and generator, with its shape as the daily one and the `common` properties."""
    actual = {shape.name: shape for shape in feeder.shapes if shape.actual}
    written = {
        shape.name: draft.new(
            "LoadShape", shape.name, npts=len(shape.p), minterval=shape.minutes, mult=shape.p, qmult=shape.q
        )
        for shape in feeder.shapes
        if not shape.actual
    }
    injections: list[Load | Generator] = [*feeder.loads, *feeder.generators]
    for element in injections:
        for part in _parts(draft, element):
            shape = element.shape or ""
            daily = _write_actual_shape(draft, actual[shape], part) if shape in actual else written.get(shape)
            # The order counts: a shape of actual powers resets kW and kvar, and those reset a Generator's kvar limits.
            place = {key: value for key, value in part.properties.items() if key in ("phases", "bus1", "conn", "kv")}
            power = {"daily": daily, "kw": element.kw * part.p_share, "kvar": element.kvar * part.q_share}
            name = element.name.removeprefix("generator.")
            draft.new(part.kind, name, **place | power | part.properties | common, **_NO_BAND)
