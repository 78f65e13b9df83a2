"""The loss of many topologies at once, where the switches are the only decision.

A topology differs from the starting one in a few switches. Each that closes must have no voltage across it, and each
that opens no current, which is a small linear system in their own inputs. Thousands are solved as one stack.
"""

import numpy as np

from sdpflow.models.reconfiguration.condensed import SLACK, condense
from sdpflow.models.reconfiguration.response import Equations, Sample

_STACK_ENTRIES = 2_000_000


class Screen:
    def __init__(self, equations: Equations, samples: list[Sample]) -> None:
        self.equations, network = equations, equations.network
        self.inputs, self.tables = condense(equations, samples, network.start, switching=True)
        self._losses = [np.asarray(np.linalg.qr(table.losses, mode="r")) for table in self.tables]
        inputs, loops = len(self.inputs.switch), int(np.count_nonzero(~network.start))
        unknowns = min(2 * loops * int(np.bincount(self.inputs.switch).max()), inputs)
        entries = unknowns**2 + 10 * inputs + sum(len(rows) for rows, _, _ in self.tables[0].limits(network.problem))
        self.work = entries * len(samples)
        """A measure of what one topology costs."""
        self.batch = max(_STACK_ENTRIES // entries, 1)
        """How many topologies to pass at a time."""

    def losses(self, closed: np.ndarray) -> np.ndarray:
        """The mean loss for each row of `closed`; infinite where a limit is broken."""
        network = self.equations.network
        changed, was_closed = (closed != network.start)[:, self.inputs.switch], network.start[self.inputs.switch]
        counts, total = changed.sum(axis=1), np.zeros(len(closed))
        for table, losses in zip(self.tables, self._losses, strict=True):
            vanishing, alive = np.where(was_closed[:, None], table.flows, table.gaps), np.isfinite(total)
            x = np.zeros((len(closed), changed.shape[1] + 1))
            x[:, -1] = 1.0
            for count in np.unique(counts[alive & (counts > 0)]):
                rows = np.flatnonzero(alive & (counts == count))
                own = np.nonzero(changed[rows])[1].reshape(len(rows), count)
                system = vanishing[own[:, :, None], own[:, None, :]]
                x[rows[:, None], own] = np.linalg.solve(system, -vanishing[own, -1:])[..., 0]
            total += np.sum((x @ losses.T) ** 2, axis=1)
            for limited, floor, ceiling in table.limits(network.problem):
                values = x @ limited.T
                total[((values < floor - SLACK) | (values > ceiling + SLACK)).any(axis=1)] = np.inf
        return total / len(self.tables) + self.equations.core_loss
