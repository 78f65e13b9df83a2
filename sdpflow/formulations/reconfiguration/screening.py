"""The loss of many topologies at once, where the switches are the only decision.

A topology differs from the starting one in a few switches. Each that closes must have no voltage across it, and each
that opens no current, which is a small linear system in their own inputs. Thousands are solved as one stack.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.formulations.reconfiguration.condensed import SLACK, Condensed, condense
from sdpflow.formulations.reconfiguration.response import Equations, Sample

_STACK_ENTRIES = 2_000_000
"""Numbers in one stack: enough to hide Python's overhead, and few enough to stay near the processor's cache."""
_HOPELESS = np.array([0.05, 0.05, 0.25])
"""An excess over v_min, v_max or a current limit that is far beyond the linear model's error."""


@dataclass(frozen=True)
class Estimates:
    """What the linear model says of some topologies."""

    closed: np.ndarray
    """(topologies, switches)"""
    loss: np.ndarray
    """The mean over the samples."""
    excess: np.ndarray
    """(topologies, 3): the worst over v_min and v_max in pu, and over a current limit as its share. Negative within."""

    @property
    def within_limits(self) -> np.ndarray:
        return np.asarray((self.excess <= SLACK).all(axis=1))

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, rows: np.ndarray) -> "Estimates":
        return Estimates(self.closed[rows], self.loss[rows], self.excess[rows])

    def __add__(self, other: "Estimates") -> "Estimates":
        return Estimates(
            np.concatenate([self.closed, other.closed]),
            np.concatenate([self.loss, other.loss]),
            np.concatenate([self.excess, other.excess]),
        )


class Screen:
    def __init__(self, equations: Equations, samples: list[Sample]) -> None:
        self.equations = equations
        network = equations.network
        self.inputs, self.tables = condense(equations, samples, network.start, switching=True)
        self._losses = [np.asarray(np.linalg.qr(table.losses, mode="r")) for table in self.tables]
        inputs = len(self.inputs.switch)
        loops = int(np.count_nonzero(~network.start))
        unknowns = min(2 * loops * int(np.bincount(self.inputs.switch).max()), inputs)
        limit_rows = sum(len(rows) for rows, _, _ in self.tables[0].limits(network.problem))
        entries = unknowns**2 + 10 * inputs + limit_rows
        self.work = entries * len(samples)
        """A measure of what one topology costs."""
        self.batch = max(_STACK_ENTRIES // entries, 1)
        """How many topologies to pass at a time."""

    def _inputs_of(self, table: Condensed, closed: np.ndarray) -> np.ndarray:
        """(topologies, inputs + 1): the inputs that bring about each topology, and a 1 for the constant."""
        start = self.equations.network.start
        changed = (closed != start)[:, self.inputs.switch]
        vanishing = np.where(start[self.inputs.switch, None], table.flows, table.gaps)
        x = np.zeros((len(closed), changed.shape[1] + 1))
        x[:, -1] = 1.0
        counts = changed.sum(axis=1)
        for count in np.unique(counts[counts > 0]):  # systems of one size make one stack
            rows = np.flatnonzero(counts == count)
            own = np.nonzero(changed[rows])[1].reshape(len(rows), count)
            system = vanishing[own[:, :, None], own[:, None, :]]
            x[rows[:, None], own] = np.linalg.solve(system, -vanishing[own, -1:])[..., 0]
        return x

    def estimates(self, closed: np.ndarray) -> Estimates:
        """For the rows of `closed`, without those that are hopelessly far outside a limit."""
        found = Estimates(closed, np.full(len(closed), self.equations.core_loss), np.full((len(closed), 3), -1.0))
        for table, losses in zip(self.tables, self._losses, strict=True):
            x = self._inputs_of(table, found.closed)
            loss = found.loss + np.sum((x @ losses.T) ** 2, axis=1) / len(self.tables)
            excess = np.maximum(found.excess, table.excess(self.equations.network.problem, x))
            found = Estimates(found.closed, loss, excess)[(excess <= _HOPELESS).all(axis=1)]
        return found
