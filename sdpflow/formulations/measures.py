"""The voltages that terms, limits and results measure, as rows over the node voltages."""

import numpy as np
import scipy.sparse as sp

from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid, MonitoredVoltages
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
    """The rows over the node voltages that give V₋ at each three-phase bus."""
    return per_bus(NEGATIVE_SEQUENCE, grid.monitored) @ grid.monitored.rows


def reference_voltages(problem: Problem) -> MonitoredVoltages:
    """The voltages that `v_min` and `v_max` apply to.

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
