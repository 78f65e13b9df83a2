"""The rows of a limit that the moment relaxation keeps.

One block may hold the voltages of a hundred buses along a line where nothing is drawn. Their rows say nearly the same,
and a solve costs the cube of their number. Leaving rows out can only lower the bound, so it stays valid.
"""

import numpy as np

from sdpflow.formulations.moment.network import FoldedNetwork
from sdpflow.formulations.view import Band
from sdpflow.network.sparse import rank_in_group
from sdpflow.powerflow.solution import FlowSolution

_KEPT = 3
"""In each block and on each phase, so many rows are kept for each side of a limit: the nearest to it."""
_BINDING = 1e-4
"""Every row that is within this share of its limit, or beyond it, is kept too."""


def _nearest(band: Band, block: np.ndarray, V: np.ndarray, I: np.ndarray) -> np.ndarray:
    """Whether each row is among the nearest to a limit at node voltages V and series currents I."""
    quantity = band.quantity
    phasors = quantity.phasors(V, I)
    sector = np.round(np.angle(phasors) * 3 / np.pi).astype(np.intp) % 6  # tells the phases apart
    group = 6 * block + sector
    magnitude = quantity.measure(V, I)
    kept = np.zeros(len(quantity), bool)
    for room, limited in (
        (1 - magnitude / band.upper, np.isfinite(band.upper)),
        (1 - band.lower / np.maximum(magnitude, _BINDING), band.lower > 0),
    ):
        order = np.lexsort((room, group))
        kept[order] |= (rank_in_group(group[order]) < _KEPT) & limited[order]
        kept |= room < _BINDING
    return kept


def nearest_rows(network: FoldedNetwork, band: Band, states: list[FlowSolution]) -> Band:
    """The part of a band that comes nearest to its limits at the network's origin, or in any of the power flows."""
    quantity = band.quantity
    block = (network.voltages if quantity.of == "voltage" else network.currents).combine(quantity.rows).block
    kept = _nearest(band, block, network.voltages.coef[:, 0], network.currents.coef[:, 0])
    for state in states:
        kept |= _nearest(band, block, state.V, state.I)
    return band[np.flatnonzero(kept & ~network.depends_on_a_tap(quantity))]
