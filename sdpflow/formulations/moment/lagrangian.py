"""One step's Lagrangian at a local optimum, as a Hermitian form over Kirchhoff's laws.

At every feasible point the cost is at least

    L = (a tangent under the cost) + Σ λ (a limit's excess) + Σ Re conj(π) (a port's law) + Σ c (a port's cut).

The multipliers λ and π are the optimum's own. The anchored cuts vanish there with their slopes, so each c is free, and
is chosen to make L convex. **L is a bound whatever the multipliers are**, as long as λ and c are not negative.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.convex_form import Subspace
from sdpflow.formulations.moment.network import Anchor, PortNetwork, folded_shunts
from sdpflow.formulations.moment.products import ProductView
from sdpflow.formulations.moment.region import Domain
from sdpflow.formulations.view import Band
from sdpflow.network.sparse import scaled
from sdpflow.powerflow.circuit import Circuit


@dataclass(frozen=True)
class PricedLimit:
    """Some rows of one side of a band, each with the multiplier of its squared magnitude."""

    band: Band
    is_lower: bool
    multipliers: np.ndarray

    def excess(self, view: ProductView) -> Affine:
        """The multipliers times  lower² − |a|²,  |a|² − upper²  or  |a|² − upper² |b|²."""
        quantity = self.band.quantity
        squared = view.squared_magnitudes(quantity)
        if self.is_lower:
            return (self.band.lower**2 - squared) * self.multipliers
        ceiling = self.band.upper**2 * (1.0 if quantity.over is None else view.squared(quantity.over))
        return (squared - ceiling) * self.multipliers


@dataclass(frozen=True)
class LocalMultipliers:
    """One step's multipliers at a local optimum, in the units of the objective."""

    prices: np.ndarray
    """The π of each free port, which is minus the cost of drawing more there."""
    limits: list[PricedLimit]
    moduli: np.ndarray
    """The y in |r| ≥ Re(conj(y) r) for each of the cost's moduli, with |y| ≤ 1."""
    firmness: np.ndarray
    """Each device phase's own part of L rises by at least this times |s − s*|², so its cut may use that up."""


@dataclass(frozen=True)
class CutMultipliers:
    """A multiplier at each port for each of the moment relaxation's own cuts, in the order in which it lists them."""

    loads: list[np.ndarray]
    devices: list[np.ndarray]


@dataclass(frozen=True)
class RelaxedMultipliers:
    """One step's multipliers in a solve of the moment relaxation. `LocalMultipliers` explains the first two."""

    limits: list[PricedLimit]
    moduli: np.ndarray
    cuts: CutMultipliers


def under_cost(cost: Cost, view: ProductView, moduli: np.ndarray) -> Affine:
    """A function under the cost:  |r|² ≥ 2 Re(conj(r₀) r) − |r₀|²  at the origin's r₀,  and  |r| ≥ Re(conj(y) r)."""
    r0 = view.at_origin(cost.squares)
    squares = (cost.squares * (2 * r0.conj())).real - np.abs(r0) ** 2
    return Affine.stack([cost.linear, squares, (cost.moduli * moduli.conj()).real])


@dataclass(frozen=True, eq=False)
class LagrangianStep:
    """One step's network in the variables z = [δV; δI; δu; ξ], which are 0 with every free port at its admittance."""

    network: PortNetwork
    anchor: Anchor
    flat: np.ndarray
    domain: Domain

    @cached_property
    def _circuit(self) -> Circuit:
        network = self.network
        return Circuit(network.problem.grid, folded_shunts(network.problem, network.step, network.ports))

    @cached_property
    def across(self) -> sp.csr_array:
        """The rows that give each free port's voltage from those of the nodes."""
        return sp.csr_array(self.network.problem.demand.across[self.network.ports.port])

    @cached_property
    def origin(self) -> np.ndarray:
        """The voltages and the currents at z = 0."""
        return np.asarray(self._circuit.solve(self._circuit.right))

    @cached_property
    def u_origin(self) -> np.ndarray:
        return np.asarray(self.across @ self.origin[: self._circuit.nodes])

    @cached_property
    def u_anchor(self) -> np.ndarray:
        return np.asarray(self.across @ self.anchor.V)

    @property
    def size(self) -> int:
        return len(self.origin) + 2 * len(self.u_origin)

    @property
    def port_entries(self) -> np.ndarray:
        """The numbers of the δu in z."""
        return len(self.origin) + np.arange(len(self.u_origin))

    def subspace(self) -> Subspace:
        """Kirchhoff's laws. Its basis is large, so it is not kept.

        A current's natural size is the geometric mean of the sum of the ports' currents and of its root sum square.
        With the sum, a large feeder's current law would be too weak to hold the ports; with less, rounding would win.
        """
        circuit, ports = self._circuit, self.network.ports
        currents = np.abs(ports.admittance) + ports.size
        row_sizes = np.ones(len(self.origin))
        row_sizes[circuit.sources : circuit.nodes] = np.sqrt(currents.sum() * np.linalg.norm(currents))
        drawn = circuit.port_columns(sp.csr_array(scaled(self.across, ports.size)))
        return Subspace(circuit.solve, circuit.matrix, drawn, self.across, row_sizes)
