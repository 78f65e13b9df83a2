"""Sources, lines and shunts, from the admittances that the engine has worked out for them."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from sdpflow.io.opendss.engine import Element, Engine, Unsupported, elements

Fields = dict[str, Any]
"""The fields of one record of a `Feeder`, not yet validated."""

_ROUND_OFF = 16 * np.finfo(float).eps
_OPEN_SIEMENS = 2e-12
"""The engine leaves 1e-12 S on an open conductor."""
_KILOMETRES = {
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "ft": 3.048e-4,
    "in": 2.54e-5,
    "cm": 1e-5,
    "mm": 1e-6,
}


def tidy(value: float) -> float:
    """Round off a number's last digits, which hold only the round-off of unit conversions."""
    return float(f"{value:.13g}")


def _rows(matrix: np.ndarray, noise: float) -> list[list[float]]:
    """A real matrix without the digits below `noise`, and exactly symmetric if it is so to within that."""
    if np.abs(matrix - matrix.T).max() <= noise:
        matrix = (matrix + matrix.T) / 2
    digits = -math.ceil(math.log10(noise))
    return [[round(value, digits) + 0.0 for value in row] for row in matrix.tolist()]


def _impedance(element: Element, admittance: np.ndarray) -> Fields:
    """Invert a series admittance into the fields `r_ohm` and `x_ohm`."""
    try:
        Z = np.linalg.inv(admittance)
    except np.linalg.LinAlgError:
        raise Unsupported(element, "its series admittance is singular; check its impedances") from None
    noise = 1e-13 * np.abs(Z).max()
    return {"r_ohm": _rows(Z.real, noise), "x_ohm": _rows(Z.imag, noise)}


def read_sources(engine: Engine, frequency_hz: float) -> Iterator[tuple[Fields, float]]:
    """Yield each source, with the voltage base of its bus."""
    for element in elements(engine, "vsource"):
        if not element.enabled or element.has_open_terminal():
            continue
        data = element.properties()
        nodes, return_nodes = element.nodes()
        if any(return_nodes):
            raise Unsupported(element, "its second terminal is not the ground")
        if not math.isclose(data["frequency"], frequency_hz):
            raise Unsupported(element, f"runs at {data['frequency']:g} Hz in a circuit of {frequency_hz:g} Hz")
        phases = len(nodes)
        kv_base = data["basekv"] / side_over_radius(phases)
        step = {"p": -360, "n": 360, "z": 0}[data["sequence"][0].lower()] / phases
        fields = {"name": element.name, "bus": element.buses()[0], "nodes": nodes, "kv_ln": kv_base * data["pu"]}
        fields["angles_deg"] = [math.remainder(data["angle"] + i * step, 360) for i in range(phases)]
        yield fields | _impedance(element, element.admittance()[:phases, :phases]), kv_base


def side_over_radius(phases: int) -> float:
    """The voltage between neighbouring phases of a balanced set, over that to ground. A source is rated so."""
    return 2 * math.sin(math.pi / phases) if phases > 1 else 1


def is_series(element: Element) -> bool:
    """Whether OpenDSS treats a line, reactor, capacitor or fault as a branch, and so counts its loss."""
    return element.kind == "line" or len(set(element.buses())) == 2


def _whole_shunt_us(half: np.ndarray, noise: float) -> list[list[float]] | None:
    """Turn the siemens at one end of a line into the microsiemens of both, or None if only noise is left."""
    rows = _rows(2e6 * half, 2e6 * noise / 10)
    return rows if np.any(rows) else None


def _corrects_long_lines(engine: Engine) -> bool:
    engine.Text.Command("get longlinecorrection")
    return engine.Text.Result()[:1].lower() in ("y", "t")


def _length_km(line: Element) -> float | None:
    """Return a line's length in km, or None if the script gives it no unit."""
    properties = line.engine.Properties
    unit = _KILOMETRES.get(properties.Value("units").lower())
    return None if unit is None else abs(tidy(unit * float(properties.Value("length"))))


def read_line(element: Element) -> Fields:
    """A two-terminal element as a π section. All its conductors must be closed."""
    Y = element.admittance()
    k = len(Y) // 2
    fields: Fields = {"name": element.name if element.kind == "line" else str(element)}
    fields |= {"buses": element.buses(), "nodes": element.nodes(), **_impedance(element, -Y[:k, k:])}
    half_shunt = Y[:k, :k] + Y[:k, k:]
    noise = _ROUND_OFF * np.abs(Y).max()
    if np.abs(half_shunt.real).max() > noise and element.kind == "line" and _corrects_long_lines(element.engine):
        fields["g_us"] = _whole_shunt_us(half_shunt.real, noise)
    elif np.abs(half_shunt.real).max() > max(noise, 1e-9 * np.abs(Y).max()):
        raise Unsupported(element, "has a conductance to ground, which a line here cannot hold")
    if np.abs(half_shunt.imag).max() > noise:
        fields["b_us"] = _whole_shunt_us(half_shunt.imag, noise)
    if element.kind == "line":
        amps = element.engine.CktElement.NormalAmps()
        fields["amps"] = amps if amps > 0 else None
        fields["switch"] = element.engine.Properties.Value("switch")[0] in "YyTt"
    fields["length_km"] = _length_km(element) if element.kind == "line" and not fields["switch"] else 0.0
    return fields


def port_admittances(nodes: Sequence[int], Y: np.ndarray) -> dict[tuple[int, int], complex]:
    """A symmetric admittance matrix as single admittances: its row sums to ground, and −Y_ij between nodes."""
    to_ground = {(node, 0): Y[i].sum() for i, node in enumerate(nodes)}
    return to_ground | {(nodes[i], nodes[j]): -Y[i, j] for i, j in combinations(range(len(nodes)), 2)}


def read_shunt(element: Element) -> Fields | None:
    """The present steps of a capacitor, reactor or fault as admittances between nodes; None if it is off."""
    conductors = np.ravel(element.nodes())
    nodes = [int(node) for node in dict.fromkeys(conductors) if node]
    incidence = (conductors[:, None] == np.array(nodes, int)).astype(float)
    Y = incidence.T @ element.admittance() @ incidence
    noise = max(1e-13 * np.abs(Y).max(initial=0), _OPEN_SIEMENS * len(conductors))
    if np.abs(Y - Y.T).max(initial=0) > noise:
        raise Unsupported(element, "its negative-sequence impedance differs from its positive-sequence one")
    ports = {port: 1e6 * y for port, y in port_admittances(nodes, Y).items() if abs(y) > noise}
    if not ports:
        return None
    g_us = [tidy(y.real) if abs(y.real) > 1e-13 * abs(y) else 0.0 for y in ports.values()]
    fields = {"name": str(element), "bus": element.buses()[0], "ports": list(ports)}
    return fields | {"b_us": [tidy(y.imag) for y in ports.values()], "g_us": g_us if any(g_us) else None}
