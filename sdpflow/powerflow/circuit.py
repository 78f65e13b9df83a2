"""The linear part of the network, factorised once.

The unknowns are the node voltages and the series currents together (modified nodal analysis). Unlike a nodal
admittance matrix, this loses no digits on a switch of a micro-ohm.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import circuit_triplets

LEAK = 1e-10
"""An admittance to ground, in per unit, that gives a voltage to nodes that nothing else holds."""


class Circuit:
    """Solves `C I + Y V = −drawn`, `Cᵀ V = Z I` for w = [V; I], with the sources' voltages given."""

    def __init__(self, grid: Grid, Y: sp.csr_array) -> None:
        self.nodes = len(grid.nodes)
        self.sources = len(grid.emf)
        size = self.nodes + grid.Z.shape[0]
        rows, cols, values = circuit_triplets(Y, grid.C, grid.Z)
        fixed = np.arange(self.sources)  # their rows say V = emf, in the place of the current law
        kept = rows >= self.sources
        entries = (
            np.append(values[kept], np.ones(self.sources)),
            (np.append(rows[kept], fixed), np.append(cols[kept], fixed)),
        )
        self.matrix = sp.csc_array(entries, shape=(size, size))
        self.right = np.zeros(size, complex)
        self.right[fixed] = grid.emf
        self.solve = splu(self.matrix, panel_size=1, relax=1).solve

    def port_columns(self, across: sp.csr_array) -> sp.csr_array:
        """Return Pᵀ, which takes port currents to the rows of the equations."""
        return sp.csr_array((across.data, across.indices, across.indptr), (across.shape[0], len(self.right))).T.tocsr()


def held_shunts(grid: Grid) -> sp.csr_array:
    """The grid's Y, with a leak on any ungrounded section that has no admittance to ground at all."""
    floating = grid.ungrounded_section >= 0
    if not floating.any():
        return grid.Y
    held = np.bincount(grid.ungrounded_section[floating], np.abs(grid.Y.sum(axis=1))[floating]) > LEAK
    leak = np.zeros(len(floating))
    leak[floating] = LEAK * ~held[grid.ungrounded_section[floating]]
    return sp.csr_array(grid.Y + sp.diags_array(leak))


@cached
def no_load(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return the voltages and currents with no load and no shunt: the flat profile, carried through taps and phase
    shifts."""
    circuit = Circuit(grid, LEAK * sp.eye_array(len(grid.nodes), format="csr"))
    w = circuit.solve(circuit.right)
    w.flags.writeable = False
    return w[: circuit.nodes], w[circuit.nodes :]
