"""How a certificate names nodes, branches and limits, and writes complex numbers."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from sdpflow.checker.circuit import GROUND as GROUND_NAME
from sdpflow.checker.schema import Json
from sdpflow.formulations.branch_currents import limited_coils
from sdpflow.formulations.view import Band
from sdpflow.network.feeder import Shunt, Transformer
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.sparse import GROUND
from sdpflow.study.problem import Problem


def complex_pairs(values: Sequence[complex] | np.ndarray) -> Json:
    """Complex numbers as the lists [real, imaginary]."""
    array = np.asarray(values, complex)
    return (np.stack([array.real, array.imag], axis=-1) + 0.0).tolist()


def node_names(grid: Grid, nodes: Sequence[int] | np.ndarray) -> list[str]:
    """Names such as "632.1". A dead node counts as the ground, as it does in the grid."""
    return [GROUND_NAME if node == GROUND else "{}.{}".format(*grid.terminals[node]) for node in nodes]


def pairs_of(grid: Grid, rows: sp.csr_array) -> list[list[str]]:
    """The two nodes of each row that gives the voltage from a node to the ground or to another node."""
    pairs = []
    for start, stop in zip(rows.indptr, rows.indptr[1:], strict=False):
        ends = rows.indices[start:stop][np.argsort(-rows.data[start:stop].real)]
        pairs.append(node_names(grid, [*ends, GROUND][:2]))
    return pairs


def live_phases(branch: Branch, transformer: Transformer) -> list[int]:
    """The phases of a transformer that a certificate states, counted from 0."""
    return sorted({place % len(transformer.windings[0].coils) for place in branch.places})


def limit_names(problem: Problem, band: Band) -> list[str]:
    """The checker's name for the upper limit on each row of a whole band. A lower one has "v_min" for "v_max"."""
    grid, quantity = problem.grid, band.quantity
    if band.upper_name == "vuf_max":
        return [f"vuf_max {quantity.label(row)[0]}" for row in range(len(quantity))]
    if band.upper_name == "transformer_ratings":
        return [
            f"rating {coil.branch.name} {coil.winding} {live_phases(coil.branch, coil.transformer).index(coil.phase)}"
            for coil in limited_coils(grid)
        ]
    if band.upper_name == "i_max":
        conductors = [(grid.branch_of[k], k) for k in quantity.rows.indices.tolist()]
        ends = (np.arange(len(quantity)) >= quantity.subject_count).astype(int)
        return [
            f"i_max {each.name} {k - each.conductors[0]} {end}" for (each, k), end in zip(conductors, ends, strict=True)
        ]
    return ["v_max {} {}".format(*pair) for pair in pairs_of(grid, quantity.rows)]


def node_at(grid: Grid, bus: str, number: int) -> int | None:
    """The grid's number for a node of a bus, or None if it is dead."""
    return grid.nodes.get((bus, number)) if number else GROUND


def live_ports(grid: Grid, shunt: Shunt) -> list[tuple[int, int, complex]]:
    """The two nodes of each port of a shunt that a certificate states, and its admittance in microsiemens."""
    admittances = np.add(shunt.g_us or 0.0, 1j * np.array(shunt.b_us)).tolist()
    ports = [(node_at(grid, shunt.bus, i), node_at(grid, shunt.bus, j)) for i, j in shunt.ports]
    return [
        (i, j, y) for (i, j), y in zip(ports, admittances, strict=True) if i is not None and j is not None and i != j
    ]


def branch_number(grid: Grid, branch: Branch) -> int:
    """A live line's place among the live lines, or a transformer's among the transformers."""
    return [each.name for each in grid.branches if each.kind == branch.kind].index(branch.name)
