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

from sdpflow.network.feeder import Line, Matrix, Transformer

Terminal = tuple[str, int]
"""A bus and one of its nodes."""


@dataclass(frozen=True, slots=True)
class Primitive:
    """One branch's matrices C, Z and Y, over its own terminals."""

    terminals: list[Terminal]
    """The terminals may repeat a node, and may hold the ground."""
    C: np.ndarray
    Z: np.ndarray
    Y: np.ndarray | None
    joined: list[tuple[int, int]]
    """Pairs of terminals with copper between them."""


@cache
def series_incidence(conductors: int) -> np.ndarray:
    return np.vstack([np.eye(conductors), -np.eye(conductors)])


def complex_matrix(real: Matrix | None, imaginary: Matrix | None, size: int) -> np.ndarray:
    """A square matrix from an element's two tables. One that is not given is zero."""
    matrix = np.empty((size, size), complex)
    matrix.real = real or 0.0
    matrix.imag = imaginary or 0.0
    return matrix


def line_primitive(line: Line) -> Primitive:
    k = len(line.nodes[0])
    terminals = [(bus, node) for bus, nodes in zip(line.buses, line.nodes, strict=True) for node in nodes]
    Y = None
    if line.b_us is not None or line.g_us is not None:
        Y = np.zeros((2 * k, 2 * k), complex)
        Y[:k, :k] = Y[k:, k:] = 0.5e-6 * complex_matrix(line.g_us, line.b_us, k)
    Z = complex_matrix(line.r_ohm, line.x_ohm, k)
    return Primitive(terminals, series_incidence(k), Z, Y, [(i, k + i) for i in range(k)])


def _phase_rating(transformer: Transformer) -> float:
    """One phase's rating in volt-amperes. On a base of one volt per coil, it is also the base admittance in siemens."""
    return 1e3 * transformer.kva / len(transformer.windings[0].coils)


def _leakage_impedance(transformer: Transformer) -> np.ndarray:
    """One phase's impedance between the windings after the first: Z_ij = (z_1i + z_1j − z_ij) / 2.

    z_ij = r_i + r_j + j x_ij is what a short-circuit test between windings i and j measures.
    """
    windings = transformer.windings
    count = len(windings)
    short_circuit = np.zeros((count, count), complex)
    for (i, j), x_pct in zip(combinations(range(count), 2), transformer.x_pct, strict=True):
        z_pct = windings[i].r_pct + windings[j].r_pct + 1j * x_pct
        short_circuit[i, j] = short_circuit[j, i] = z_pct / 100 / _phase_rating(transformer)
    to_first = short_circuit[0, 1:]
    return np.asarray((to_first[:, None] + to_first[None, :] - short_circuit[1:, 1:]) / 2)


def _coil_incidence(transformer: Transformer, terminals: int) -> np.ndarray:
    """The array (windings, terminals, phases) that gives each coil's voltage e = (V_start − V_end) / (kv × tap)."""
    windings = transformer.windings
    phases = len(windings[0].coils)
    coil = np.zeros((len(windings), terminals, phases))
    for w, winding in enumerate(windings):
        for phase in range(phases):
            start = 2 * (w * phases + phase)
            coil[w, start : start + 2, phase] = np.array([1, -1]) / (1e3 * winding.kv * winding.ratio)
    return coil


def _shunt_admittance(transformer: Transformer, coil: np.ndarray) -> np.ndarray:
    """The core's g − j b across each coil of the second winding, and the groundings, which are the last terminals."""
    core = (transformer.no_load_loss_pct - 1j * transformer.magnetising_pct) / 100 * _phase_rating(transformer)
    Y: np.ndarray = core * coil[1] @ coil[1].T
    first_grounding = len(Y) - len(transformer.grounding_us)
    for row, (_, _, g, b) in enumerate(transformer.grounding_us, start=first_grounding):
        Y[row, row] = 1e-6 * (g + 1j * b)
    return Y


def transformer_primitive(transformer: Transformer) -> Primitive:
    """Each phase has one series current for each winding after the first, on a base of one volt per coil.

    With e_w the per-unit voltage of winding w's coil, the voltage law of one phase is e_1 − e_i = Σ_j Z_ij I_j.
    """
    windings = transformer.windings
    phases = len(windings[0].coils)
    coil_ends = [(winding.bus, node) for winding in windings for coil in winding.coils for node in coil]
    groundings = [(windings[winding - 1].bus, node) for winding, node, _, _ in transformer.grounding_us]
    terminals = coil_ends + groundings
    incidence = _coil_incidence(transformer, len(terminals))
    return Primitive(
        terminals,
        C=np.hstack(list(incidence[0] - incidence[1:])),
        Z=np.kron(_leakage_impedance(transformer), np.eye(phases)),
        Y=_shunt_admittance(transformer, incidence),
        joined=[(start, start + 1) for start in range(0, len(coil_ends), 2)],
    )
