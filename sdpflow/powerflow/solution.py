"""A solved power flow, in per unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

_SEQUENCES = np.exp(2j * np.pi / 3 * np.array([[0, 1, 2], [0, 2, 1]]))


@dataclass(frozen=True, eq=False)
class FlowSolution:
    """For a batch of steps every array has the batch as its first axis."""

    problem: Problem
    step: Step
    V: np.ndarray
    I: np.ndarray
    port_currents: np.ndarray
    dispatch: np.ndarray
    """As given, with the volt-var device phases at their solved values."""
    converged: np.ndarray
    iterations: int
    mismatch: float
    """The last change in any port voltage."""
    sizes: np.ndarray | None = None
    """The sizes of a `Decision`, on which the converters' loss may depend. None stands for the largest."""

    @cached_property
    def monitored(self) -> np.ndarray:
        return np.asarray((self.problem.grid.monitored.rows @ self.V.T).T)

    @cached_property
    def network_loss(self) -> np.ndarray:
        grid, V, I = self.problem.grid, self.V.T, self.I.T
        return np.asarray((I.conj() * (grid.Z_lossy @ I)).sum(0).real + (V.conj() * (grid.Y_branches @ V)).sum(0).real)

    @property
    def converter_loss(self) -> np.ndarray:
        return np.asarray(self.problem.demand.device_phases.converter_loss(self.dispatch, self.sizes).sum(axis=-1))

    @property
    def loss(self) -> np.ndarray:
        return np.asarray(self.network_loss + self.converter_loss)

    @property
    def head_current(self) -> np.ndarray:
        return self.I[..., : len(self.problem.grid.branches[0].conductors)]

    @property
    def head_power(self) -> np.ndarray:
        """What the first source delivers to its bus, phase by phase."""
        head = self.problem.grid.branches[0]
        return np.asarray(self.V[..., head.nodes[len(head.conductors) :]] * self.head_current.conj())

    @property
    def unbalance(self) -> np.ndarray:
        """Li et al.'s (30) at each three-phase bus: negative over positive sequence."""
        sequences = np.abs(self.monitored[..., self.problem.grid.monitored.three_phase] @ _SEQUENCES.T)
        return np.asarray(sequences[..., 1] / sequences[..., 0])
