"""Every branch in one form, in ohms and siemens.

A branch has k series currents I and touches n nodes with voltages V:

    Cᵀ V = Z I          the voltage law; C (n × k) holds incidences and turns ratios
    C I + Y V           the currents that it draws from its nodes; Y never couples two buses

Its primitive admittance is C Z⁻¹ Cᵀ + Y, but Z is never inverted, so an impedance of zero is no special case.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from sdpflow.network.feeder import Line, Transformer

Terminal = tuple[str, int]
"""A bus and one of its nodes."""


@dataclass(frozen=True, slots=True)
class Primitive:
    terminals: list[Terminal]
    """May repeat a node, and may hold the ground."""
    C: np.ndarray
    Z: np.ndarray
    Y: np.ndarray | None
    joined: list[tuple[int, int]]
    """Pairs of terminals with copper between them."""


@cache
def series_incidence(conductors: int) -> np.ndarray:
    return np.vstack([np.eye(conductors), -np.eye(conductors)])


def line_primitive(line: Line) -> Primitive:
    k = len(line.nodes[0])
    terminals = [(bus, node) for bus, nodes in zip(line.buses, line.nodes, strict=True) for node in nodes]
    Y = None
    if line.b_us is not None or line.g_us is not None:
        Y = np.zeros((2 * k, 2 * k), complex)
        Y[:k, :k] = Y[k:, k:] = 0.5e-6 * (np.array(line.g_us or 0.0) + 1j * np.array(line.b_us or 0.0))
    Z = np.array(line.r_ohm) + 1j * np.array(line.x_ohm)
    return Primitive(terminals, series_incidence(k), Z, Y, [(i, k + i) for i in range(k)])


def transformer_primitive(transformer: Transformer) -> Primitive:
    """Each phase has one series current for each winding after the first, on a base of one volt per coil."""
    windings = transformer.windings
    count, phases = len(windings), len(windings[0].coils)
    watts = 1e3 * transformer.kva / phases
    short_circuit = np.zeros((count, count), complex)
    for (i, j), x_pct in zip(combinations(range(count), 2), transformer.x_pct, strict=True):
        short_circuit[i, j] = short_circuit[j, i] = (windings[i].r_pct + windings[j].r_pct + 1j * x_pct) / 100 / watts
    to_first = short_circuit[0, 1:]
    leakage = (to_first[:, None] + to_first[None, :] - short_circuit[1:, 1:]) / 2

    terminals = [(winding.bus, node) for winding in windings for coil in winding.coils for node in coil]
    joined = [(i, i + 1) for i in range(0, len(terminals), 2)]
    terminals += [(windings[winding - 1].bus, node) for winding, node, _, _ in transformer.grounding_us]
    coil = np.zeros((count, len(terminals), phases))  # terminal voltages -> per-unit coil voltages
    for w, winding in enumerate(windings):
        for phase in range(phases):
            start = 2 * (w * phases + phase)
            coil[w, start : start + 2, phase] = np.array([1, -1]) / (1e3 * winding.kv * winding.tap)
    core = (transformer.no_load_loss_pct - 1j * transformer.magnetising_pct) / 100 * watts
    Y = core * coil[1] @ coil[1].T
    for row, (_, _, g, b) in enumerate(transformer.grounding_us, start=2 * count * phases):
        Y[row, row] = 1e-6 * (g + 1j * b)
    return Primitive(terminals, np.hstack(list(coil[0] - coil[1:])), np.kron(leakage, np.eye(phases)), Y, joined)
