"""A tap or a capacitor whose position is free, in the coordinates of a folded network. Its sources are b = σ ξ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.formulations.rest import Condition
from sdpflow.powerflow.compensation import Compensation

_LEAST_CURRENT = 0.01
"""A coil's current is scaled as if it were at least this share of all the ports' currents."""

Span = tuple[Compensation, int, int]
"""An element's sources, with the first and the last of the positions that are open to it."""


def typical_sizes(part: Compensation, V: np.ndarray, I: np.ndarray, port_currents: float) -> np.ndarray:
    """The size of each of an element's own quantities a, at voltages and currents with b = 0. It is only a scale."""
    a = np.abs(part.own @ np.concatenate([V[list(part.nodes)], I[list(part.conductors)], np.zeros(len(part))]))
    if not part.coils:
        return np.full(len(a), max(a.max(), 1.0))
    voltage, current = a.reshape(2, -1).max(axis=1)
    return np.repeat([max(voltage, 1.0), max(current, _LEAST_CURRENT * port_currents) or 1.0], part.coils)


@dataclass(frozen=True, eq=False)
class FreeElement:
    compensation: Compensation
    first: int
    last: int
    """The element may take the positions from `first` to `last`."""
    typical: np.ndarray
    """The size of each entry of a."""
    size: np.ndarray
    """The σ of each source."""
    block: int
    quantities: np.ndarray
    """The voltages of its nodes, the currents of its conductors and its sources, as forms in the block's vector."""

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.first, self.last + 1)

    @property
    def multiples(self) -> np.ndarray:
        return self.compensation.between(self.first, self.last)

    @property
    def sources(self) -> np.ndarray:
        """The forms of b."""
        return self.quantities[-len(self.size) :]

    @cached_property
    def own(self) -> np.ndarray:
        """The forms of a."""
        return np.asarray(self.compensation.own @ self.quantities)

    @property
    def scales(self) -> np.ndarray:
        """The size of each of `quantities`."""
        part = self.compensation
        return np.concatenate([np.ones(len(part.nodes)), np.full(len(part.conductors), self.typical[-1]), self.size])

    def voltages(self, nodes: Sequence[int]) -> np.ndarray:
        """The forms of some of its nodes' voltages."""
        return self.quantities[[self.compensation.nodes.index(node) for node in nodes]]

    def holds(self, condition: Condition, free: Sequence["FreeElement"]) -> bool:
        """Whether a condition is its own control's, and measures nothing but its own quantities.

        The current into another winding is none of those, if another of the `free` taps is on the same transformer.
        """
        part, phasors = self.compensation, condition.phasors
        has_twin = any(each is not self and each.compensation.conductors == part.conductors for each in free)
        if has_twin and phasors.on_I.any() and condition.tapped_inflow is None:
            return False
        own_nodes = set(phasors.nodes[phasors.on_V.any(axis=0)].tolist()) <= set(part.nodes)
        own_conductors = set(phasors.conductors[phasors.on_I.any(axis=0)].tolist()) <= set(part.conductors)
        return condition.element == part.element and own_nodes and own_conductors

    def forms_of(self, condition: Condition) -> np.ndarray:
        """The forms of a condition's phasors. The current into a tapped winding includes what its sources draw."""
        part, phasors = self.compensation, condition.phasors
        on_V = phasors.on_V @ (phasors.nodes[:, None] == np.array(part.nodes, np.intp))
        on_I = phasors.on_I @ (phasors.conductors[:, None] == np.array(part.conductors, np.intp))
        on_b = np.zeros((len(on_V), len(part)), complex)
        if condition.tapped_inflow is not None:
            node, weight = condition.tapped_inflow
            on_b += weight * part.drawn[part.nodes.index(node)]
        return np.asarray(np.hstack([on_V, on_I, on_b]) @ self.quantities)
