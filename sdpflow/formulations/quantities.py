"""The physical quantities that a user's own constraints are written in.

Any model that offers the methods of `Quantities` can take such constraints: Li's relaxation, the joint one, the tangent
model, and a power flow, for which they are constants.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.network.grid import Grid
from sdpflow.powerflow.solution import FlowSolution


class Injections(Protocol):
    @property
    def power(self) -> Affine:
        """The complex injection of every device phase."""


class Quantities(Protocol):
    """One step of a model. The products are taken row by row, over the node voltages V and the series currents I."""

    @property
    def devices(self) -> Injections: ...

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        """`(left V) conj(right V)` within one bus: entries of Li's v."""

    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        """`(left I) conj(right I)` within one branch: entries of Li's l."""

    def power_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        """`(left V) conj(right I)` at the end of one branch that is nearer the source: entries of Li's S."""

    def source_power(self) -> Affine:
        """`emf conj(I)` for each of the sources' ideal voltages."""


Formula = Callable[[Quantities], Affine]
"""A quantity's entries in any model, a matrix's row by row."""


@dataclass(frozen=True)
class FlowQuantities:
    """The quantities of a power flow."""

    state: FlowSolution

    @property
    def devices(self) -> "FlowQuantities":
        return self

    @property
    def power(self) -> Affine:
        return Affine.constant(self.state.dispatch)

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return Affine.constant((left @ self.state.V) * (right @ self.state.V).conj())

    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return Affine.constant((left @ self.state.I) * (right @ self.state.I).conj())

    def power_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return Affine.constant((left @ self.state.V) * (right @ self.state.I).conj())

    def source_power(self) -> Affine:
        emf = self.state.problem.grid.emf
        return Affine.constant(emf * self.state.I[: len(emf)].conj())


def every_pair(left: sp.csr_array, right: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """Repeat two sets of rows, so that their row-by-row products are the entries of the outer product."""
    i, j = np.indices((left.shape[0], right.shape[0])).reshape(2, -1)
    return sp.csr_array(left[i]), sp.csr_array(right[j])


def head_power(model: Quantities, grid: Grid) -> Affine:
    """What the first source delivers to its bus, phase by phase: emf conj(I) − diag(z l)."""
    count = len(grid.branches[0].conductors)
    delivered = model.source_power().split(count)[0]
    drops = sp.csr_array(grid.Z[:count], copy=True)
    drops.eliminate_zeros()
    used = np.flatnonzero(np.diff(drops.indptr))
    if not len(used):
        return delivered
    currents = sp.csr_array(sp.eye_array(grid.Z.shape[0], format="csr")[used])
    return delivered - model.current_product(sp.csr_array(drops[used]), currents).scattered(used, count)
