"""The records that say how well a limit holds and what it costs, be it the network's or a device's."""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.formulations.view import Labeller


@dataclass(frozen=True)
class Check:
    """A limit held against an operating point.

    The arrays have an entry for each place where the limit applies, and over a horizon a row for each step.
    """

    limit: str
    excess: np.ndarray
    """How far the limit is broken, in per unit, or for a current as a share of its limit. Negative where it holds."""
    value: np.ndarray
    bound: np.ndarray
    label: Labeller
    size: np.ndarray | float = 1.0
    """The excess is compared with this size, such as a rating, so that it does not depend on the power base."""

    def in_unit(self, unit_size: np.ndarray | float) -> "Check":
        """The same check, with its value and its bound in the unit that results show."""
        return replace(self, value=self.value * unit_size, bound=self.bound * unit_size)

    def at(self, step: int) -> "Check":
        """One step of a check over a horizon."""
        return replace(self, excess=self.excess[step], value=self.value[step], bound=self.bound[step])

    @property
    def worst(self) -> float:
        """The largest excess as a share of its size; 0 if the limit holds everywhere."""
        return float((self.excess / np.where(self.size > 0, self.size, 1.0)).max(initial=0.0))


def at_most(limit: str, value: np.ndarray, bound: np.ndarray, label: Labeller, size: np.ndarray) -> Check:
    """Check that value ≤ bound."""
    return Check(limit, value - bound, value, np.broadcast_to(bound, value.shape), label, size)


def at_least(limit: str, value: np.ndarray, bound: np.ndarray, label: Labeller, size: np.ndarray) -> Check:
    """Check that value ≥ bound."""
    return Check(limit, bound - value, value, np.broadcast_to(bound, value.shape), label, size)


def equal_to(limit: str, value: np.ndarray, bound: np.ndarray | float, label: Labeller, size: np.ndarray) -> Check:
    """Check that value = bound."""
    return Check(limit, np.abs(value - bound), value, np.broadcast_to(bound, value.shape), label, size)


@dataclass(frozen=True)
class LimitPrices:
    """What one limit costs in a solved program."""

    limit: str
    multipliers: np.ndarray
    """The multipliers of the program's rows. The rows are scaled alike, so these say whether the limit binds."""
    prices: np.ndarray
    """The objective's fall for easing the limit by one per unit."""
    label: Labeller
