"""A decision: all that an operator chooses. Models propose one, the replay judges it, and results report it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sdpflow.network.feeder import Feeder
from sdpflow.study.controls import Positions, with_positions
from sdpflow.study.switching import with_switches


@dataclass(frozen=True)
class Configuration:
    """The discrete part of a decision at one step. Whatever it does not name stays as the study has it."""

    positions: Positions = field(default_factory=lambda: Positions({}, {}))
    """The tap numbers and the capacitors' steps."""
    opened: frozenset[str] = frozenset()
    closed: frozenset[str] = frozenset()
    """The lines that are opened and closed, by name."""

    @property
    def switches_lines(self) -> bool:
        return bool(self.opened or self.closed)

    def applied_to(self, feeder: Feeder) -> Feeder:
        """The feeder in this configuration. It is the same object if nothing moves."""
        return with_positions(with_switches(feeder, self.opened, self.closed), self.positions)


AS_STUDIED = Configuration()
"""The network as the study has it."""


@dataclass(frozen=True, eq=False)
class Decision:
    """A dispatch of the devices, and a configuration of the network, for each of some steps."""

    dispatch: np.ndarray
    """(steps, device phases): the complex injections, in per unit."""
    configurations: tuple[Configuration, ...]
    sizes: np.ndarray | None = None
    """(sized devices, 2): the shares of their largest kVA and kWh that are built, for all the steps.

    None, or an entry that is NaN, stands for the least that the dispatch needs.
    """

    @classmethod
    def of_devices(cls, dispatch: np.ndarray) -> "Decision":
        """A decision that leaves the network as the study has it."""
        return cls(dispatch, (AS_STUDIED,) * len(dispatch))

    @classmethod
    def joined(cls, parts: Sequence["Decision"]) -> "Decision":
        """The decisions of consecutive groups of steps, as one. Sized devices join all the steps into one group."""
        configurations = tuple(each for part in parts for each in part.configurations)
        return cls(np.concatenate([part.dispatch for part in parts]), configurations, parts[0].sizes)
