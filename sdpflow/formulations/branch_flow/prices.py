"""Nodal prices: the multipliers of the power balance, Li's (12)."""

import numpy as np

from sdpflow.formulations.blocks.partition import Role
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.network.sparse import GROUND

_SAME_VOLTAGE = 1e-3
"""Two forms whose coefficients differ by less than this in all are the same voltage but for a stub's charging."""
_NONE = -1


def _priced_coordinates(net: TwoPorts) -> np.ndarray:
    """The coordinate whose price each node has, or `_NONE`.

    A stub carries no current, so at the margin its nodes cost what the nodes that feed them cost.
    """
    coordinate = net.coordinates.index.copy()
    is_stub = np.array([role == Role.STUB for role in net.parts.role])
    for node in np.flatnonzero(is_stub[net.parts.tree.vertex]):
        candidates = np.flatnonzero(net.voltage.block == net.nodes.block[node])
        distance = np.abs(net.voltage.coef[candidates] - net.nodes.coef[node]).sum(axis=1)
        is_fed = len(candidates) and distance.min() < _SAME_VOLTAGE
        coordinate[node] = candidates[distance.argmin()] if is_fed else _NONE
    return coordinate


def nodal_prices(net: TwoPorts, multipliers: np.ndarray) -> np.ndarray:
    """For each node, the objective's derivatives by its active and reactive load, as one complex number.

    `multipliers` are those of the balance's real rows, then of its imaginary ones. A price is NaN where the model has
    no balance of power to ground: inside a block, at a neutral, and on ungrounded sections.
    """
    real, imaginary = np.split(multipliers, 2)
    at_sources = np.zeros(len(net.problem.grid.emf))
    prices = np.concatenate([at_sources, -(real + 1j * imaginary), [np.nan]])  # the last is for `_NONE`
    coordinate = _priced_coordinates(net)
    is_phase_to_ground = (net.coordinates.reference == GROUND) & (net.lead[coordinate] == coordinate)
    return np.where(is_phase_to_ground, prices[coordinate], np.nan)
