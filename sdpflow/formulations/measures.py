"""What terms, limits and results measure, as rows over the node voltages or the series currents."""

import numpy as np
import scipy.sparse as sp

from sdpflow.network.cache import cached
from sdpflow.network.feeder import Transformer, node_name
from sdpflow.network.grid import Branch, Grid, MonitoredVoltages
from sdpflow.network.primitives import transformer_primitive
from sdpflow.network.sparse import GROUND, assemble, differences
from sdpflow.study.problem import Problem

_A = np.exp(2j * np.pi / 3)
POSITIVE_SEQUENCE = np.array([[1, _A, _A**2]]) / 3
NEGATIVE_SEQUENCE = np.array([[1, _A**2, _A]]) / 3


def per_bus(matrix: np.ndarray, monitored: MonitoredVoltages) -> sp.csr_array:
    """Apply a matrix with three columns to the monitored voltages of each three-phase bus, one bus after another."""
    phases = monitored.three_phase
    shape = (len(phases), len(matrix), 3)
    rows = np.broadcast_to(np.arange(shape[0] * shape[1]).reshape(*shape[:2], 1), shape)
    columns = np.broadcast_to(phases.reshape(-1, 1, 3), shape)
    values = np.broadcast_to(matrix, shape)
    return assemble(rows.ravel(), columns.ravel(), values.ravel(), (shape[0] * shape[1], len(monitored.labels)))


@cached
def negative_sequence(grid: Grid) -> sp.csr_array:
    """Rows over the node voltages: V₋ at each three-phase bus."""
    return per_bus(NEGATIVE_SEQUENCE, grid.monitored) @ grid.monitored.rows


def reference_voltages(problem: Problem) -> MonitoredVoltages:
    """The voltages that `v_min` and `v_max` are about.

    They are the grid's monitored voltages. With `reference = "neutral"`, a bus that has a neutral is measured from it.
    """
    grid = problem.grid
    if problem.study.settings.limits.reference != "neutral":
        return grid.monitored
    labels: list[tuple[str, str]] = []
    chosen = []  # among the monitored voltages, followed by the `pairs`
    pairs: list[tuple[int, int]] = []
    at_bus: dict[str, dict[str, int]] = {}
    for bus in grid.bus_nodes:
        if grid.neutral_node(bus) == GROUND:
            phases = {grid.monitored.labels[row][1]: row for row in grid.monitored.at_bus.get(bus, {}).values()}
        else:
            ports = grid.phase_ports(bus, delta=False, neutral=True)
            phases = {phase: len(grid.monitored.labels) + len(pairs) + k for k, phase in enumerate(ports)}
            pairs += ports.values()
        for phase, row in phases.items():
            at_bus.setdefault(bus, {})[phase[0]] = len(labels)
            labels.append((bus, phase))
            chosen.append(row)
    both = sp.vstack([grid.monitored.rows, differences(pairs, len(grid.nodes))], format="csr")
    return MonitoredVoltages(labels, sp.csr_array(both[np.array(chosen, np.intp)]), at_bus)


def _live_conductors(branch: Branch, transformer: Transformer) -> np.ndarray:
    """The numbers, within a transformer, of its live conductors.

    It has a conductor for each phase of each winding after the first. One is live if it touches a live node.
    """
    phases = len(transformer.windings[0].coils)
    if len(branch.conductors) == phases * (len(transformer.windings) - 1):  # all are live, as is usual
        return np.arange(len(branch.conductors))
    touches = transformer_primitive(transformer).C != 0
    live = touches[np.array(branch.nodes) != GROUND].any(axis=0)
    return np.flatnonzero(live)


@cached
def coil_loading(grid: Grid) -> tuple[sp.csr_array, list[tuple[str, str]]]:
    """Rows over the series currents, and their labels, for the coils of each rated winding.

    Each winding after the first has series currents of its own, on a base of one volt per coil, and the first carries
    their sum. A coil's rated current is its share of the rating at its rated voltage. So its loading is
    Σ I / (tap × kVA / phases).
    """
    transformers = {transformer.name: transformer for transformer in grid.feeder.transformers}
    labels: list[tuple[str, str]] = []
    rows: list[int] = []
    conductors: list[int] = []
    gains: list[float] = []
    for branch in grid.branches:
        if branch.kind != "transformer":
            continue
        transformer = transformers[branch.name]
        phases = len(transformer.windings[0].coils)
        later_winding, phase = np.divmod(_live_conductors(branch, transformer), phases)
        for number, winding in enumerate(transformer.windings):
            kva = winding.rated_kva if number else winding.rated_kva or transformer.kva
            if kva is None:
                continue
            carried = (later_winding == number - 1) | (number == 0)
            own = np.array(branch.conductors)[carried]
            live_coils, coil = np.unique(phase[carried], return_inverse=True)
            rows += (len(labels) + coil).tolist()
            conductors += own.tolist()
            gains += (grid.amps[own] / (abs(winding.ratio) * 1e3 * kva / phases)).tolist()
            for ends in map(winding.coils.__getitem__, live_coils):
                letters = "".join(node_name(node) for node in ends if 0 < node < 4)
                labels.append((branch.label, f"{letters} (winding {number + 1})" if number else letters))
    return assemble(rows, conductors, np.array(gains), (len(labels), len(grid.amps))), labels
