"""Transformers, from nameplate data, checked against the engine's admittance."""

from collections import defaultdict
from typing import Any

import numpy as np

from sdpflow.io.opendss.branches import Fields, tidy
from sdpflow.io.opendss.engine import Element, Unsupported
from sdpflow.io.opendss.windings import antifloat_us, coil_conductors, delta_step, rated_over_coil_voltage
from sdpflow.network.feeder import Transformer
from sdpflow.network.primitives import transformer_primitive

_SOLID_SIEMENS = 1e6
"""What the engine puts in place of a neutral impedance of zero."""
_AGREEMENT = 1e-8
"""Our admittance must agree with the engine's to this share: far above round-off, and far below a wiring mistake."""
_OPEN_SIEMENS = 1e-12
"""What the engine leaves on a conductor that has no admittance."""


def _grounding_us(data: dict[str, Any], w: int, coils: list[tuple[int, int]], kv: float) -> dict[int, complex]:
    """Return each conductor's admittance to ground: the reactors against floating, and the neutral impedance."""
    wye = data["conns"][w] == "wye"
    neutral = complex(data["rneut"][w], data["xneut"][w])  # a negative resistance stands for none
    per_ppm = antifloat_us(coils, data["kvas"][0], kv, open_neutral=wye and neutral.real < 0)
    grounding = {conductor: 1j * data["ppm_antifloat"] * b_us for conductor, b_us in per_ppm.items()}
    if wye and neutral.real >= 0:
        grounding[len(coils)] += 1e6 * (1 / neutral if neutral else _SOLID_SIEMENS)
    return grounding


def _read_windings(element: Element, data: dict[str, Any]) -> tuple[list[Fields], dict[tuple[int, int], complex]]:
    """The windings, and the microsiemens to ground by winding, counted from 1, and node."""
    deltas = [connection == "delta" for connection in data["conns"]]
    step = delta_step(deltas, data["kvs"], lead=data["leadlag"].lower() in ("lead", "euro"))
    windings = []
    grounding: dict[tuple[int, int], complex] = defaultdict(complex)
    for w, (bus, nodes) in enumerate(zip(element.buses(), element.nodes(), strict=True)):
        coils = coil_conductors(data["phases"], deltas[w], step)
        kv = data["kvs"][w] / rated_over_coil_voltage(data["phases"], deltas[w])
        winding = {"bus": bus, "coils": [(nodes[start], nodes[end]) for start, end in coils], "kv": kv}
        taps = {"min_tap": data["mintap"][w], "max_tap": data["maxtap"][w], "num_taps": max(data["numtaps"][w], 0)}
        tap = tidy(data["taps"][w])
        if tap <= 0 < taps["min_tap"]:  # a series winding whose range the script does not state
            taps["min_tap"] = tap
        windings.append(winding | {"r_pct": tidy(data["pctrs"][w]), "tap": tap} | taps)
        for conductor, y_us in _grounding_us(data, w, coils, kv).items():
            if nodes[conductor] and y_us:
                grounding[w + 1, nodes[conductor]] += y_us
    return windings, grounding


def read_transformer(element: Element, frequency_hz: float, enabled: bool, origin: str) -> Transformer:
    """A transformer from its nameplate, with its reactances brought to the circuit's frequency."""
    data = element.properties()
    if min(*data["kvs"], data["kvas"][0]) <= 0:
        raise Unsupported(element, "its kV and kVA must be above 0")
    windings, grounding = _read_windings(element, data)
    scale = frequency_hz / data["basefreq"]
    fields = {
        "name": element.name,
        "kva": data["kvas"][0],
        "windings": windings,
        "x_pct": [tidy(x * scale) for x in data["xscarray"]],
        "no_load_loss_pct": data["pctnoloadloss"],
        "magnetising_pct": data["pctimag"] / scale,
        "grounding_us": [(*place, tidy(y.real), tidy(y.imag)) for place, y in grounding.items()],
        "enabled": enabled,
    }
    transformer = Transformer.parse(fields, f'{origin}: transformer "{element.name}"')
    _verify(element, transformer)
    return transformer


def _verify(element: Element, transformer: Transformer) -> None:
    """Refuse a transformer whose C Z⁻¹ Cᵀ + Y is not the engine's, each entry measured against its two diagonal
    ones."""
    theirs = [(bus, node) for bus, nodes in zip(element.buses(), element.nodes(), strict=True) for node in nodes]
    live = [terminal for terminal in dict.fromkeys(theirs) if terminal[1]]

    def by_node(terminals: list[tuple[str, int]], Y: np.ndarray) -> np.ndarray:
        incidence = np.array([[terminal == node for node in live] for terminal in terminals], float)
        return incidence.T @ Y @ incidence

    ours = transformer_primitive(transformer)
    try:
        Y = ours.C @ np.linalg.solve(ours.Z, ours.C.T) + ours.Y
    except np.linalg.LinAlgError:
        raise Unsupported(element, "has no impedance between its windings") from None
    expected = by_node(theirs, element.admittance())
    size = np.sqrt(np.abs(expected.diagonal()))
    if np.any(np.abs(by_node(ours.terminals, Y) - expected) > _AGREEMENT * np.outer(size, size) + _OPEN_SIEMENS):
        raise Unsupported(element, "its admittance in OpenDSS does not follow from its windings and reactances")
