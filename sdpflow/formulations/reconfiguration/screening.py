"""The loss of many topologies at once, where the switches are the only decision.

A topology differs from the starting one in a few switches. Each that closes must have no voltage across it, and each
that opens no current, which is a small linear system in their own inputs. Thousands are solved as one stack.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sdpflow.formulations.reconfiguration.sensitivities import SLACK, Sensitivities, sensitivities
from sdpflow.formulations.reconfiguration.switched_flow import Sample, SwitchedFlow

_STACK_ENTRIES = 2_000_000
"""A stack of so many numbers hides Python's overhead, and still stays near the processor's cache."""
_HOPELESS = np.array([0.05, 0.05, 0.25])
"""Such an excess over v_min, v_max or a current limit is far beyond the linear model's error."""


@dataclass(frozen=True)
class Estimates:
    """The linear model's loss and limits for some topologies, with a row for each."""

    closed: np.ndarray
    loss: np.ndarray
    excess: np.ndarray
    """These are as in a `Plan`."""

    @property
    def within_limits(self) -> np.ndarray:
        return np.asarray((self.excess <= SLACK).all(axis=1))

    def __len__(self) -> int:
        return len(self.loss)

    def __getitem__(self, rows: np.ndarray) -> "Estimates":
        return Estimates(self.closed[rows], self.loss[rows], self.excess[rows])

    def __add__(self, other: "Estimates") -> "Estimates":
        return Estimates(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class Screen:
    """Estimates topologies from the sensitivities of the starting one."""

    def __init__(self, flow: SwitchedFlow, samples: list[Sample]) -> None:
        self.flow = flow
        network = flow.network
        self.inputs, self.tables = sensitivities(flow, samples, network.start, switching=True)
        self._losses = [np.asarray(np.linalg.qr(table.losses, mode="r")) for table in self.tables]
        inputs = len(self.inputs.switch)
        loops = int(np.count_nonzero(~network.start))
        unknowns = min(2 * loops * int(np.bincount(self.inputs.switch).max()), inputs)
        limit_rows = sum(len(rows) for rows, _, _ in self.tables[0].limits(network.problem))
        entries = unknowns**2 + 10 * inputs + limit_rows
        self.work = entries * len(samples)
        """The time that one topology takes is in proportion to this."""
        self.batch = max(_STACK_ENTRIES // entries, 1)
        """So many topologies are estimated at a time."""

    def batches(self, topologies: Iterator[np.ndarray]) -> Iterator[Estimates]:
        """Estimate any number of topologies, a batch at a time."""
        while batch := list(islice(topologies, self.batch)):
            yield self.estimates(np.array(batch))

    def _inputs_of(self, table: Sensitivities, closed: np.ndarray) -> np.ndarray:
        """Return a row for each topology: the inputs that bring it about, and a 1 for the constant."""
        start = self.flow.network.start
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
        """Estimate each row of `closed`, and leave out those that are hopelessly far outside a limit."""
        found = Estimates(closed, np.full(len(closed), self.flow.core_loss), np.full((len(closed), 3), -1.0))
        for table, losses in zip(self.tables, self._losses, strict=True):
            x = self._inputs_of(table, found.closed)
            loss = found.loss + np.sum((x @ losses.T) ** 2, axis=1) / len(self.tables)
            excess = np.maximum(found.excess, table.excess(self.flow.network.problem, x))
            found = Estimates(found.closed, loss, excess)[(excess <= _HOPELESS).all(axis=1)]
        return found
