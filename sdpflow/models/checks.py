"""What the replay and the diagnosis are told about a limit, be it the network's or a device's."""

from dataclasses import dataclass

import numpy as np

from sdpflow.models.view import Labeller


@dataclass(frozen=True)
class Check:
    """One limit at one operating point. The arrays have an entry for each place where it applies."""

    limit: str
    excess: np.ndarray
    """How far the limit is broken; negative where it holds. In per unit of voltage, or as a share of a rating."""
    value: np.ndarray
    bound: np.ndarray
    """These two are in the limit's own unit."""
    label: Labeller


@dataclass(frozen=True)
class LimitPrices:
    """What one limit costs in a solved program."""

    limit: str
    multipliers: np.ndarray
    """Of the program's rows, which are all of a size: this says whether the limit binds."""
    prices: np.ndarray
    """The objective's fall for easing the limit by one per unit."""
    label: Labeller
