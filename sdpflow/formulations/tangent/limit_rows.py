"""The network's limits near a power flow. A large feeder has thousands, and few of them matter to any one step."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.formulations.limits import excess_unit
from sdpflow.formulations.rest import CONTROL, nearest_conditions, rest_excess
from sdpflow.formulations.tangent.view import TangentView
from sdpflow.formulations.view import Band, Quantity

_BATCH = 12
"""How many of the worst rows join the program at a time, and how many others."""


@dataclass(frozen=True)
class LimitRows:
    """The rows of a limit, in an `Expansion`'s z.

    Each row's excess is `linear + |phasor|`, as the replay measures it.
    """

    name: str
    band: Band
    linear: Affine
    phasor: Affine | None = None

    def excess(self, z: np.ndarray) -> np.ndarray:
        linear = self.linear.value(z)
        return linear if self.phasor is None else linear + np.abs(self.phasor.value(z))


def limit_rows(view: TangentView, band: Band) -> list[LimitRows]:
    """Expand a band about a power flow.

    A magnitude near 1 per unit is held through its tangent, and any other by a cone.
    """
    quantity = band.quantity
    if quantity.near_one:
        magnitude = view.magnitude(quantity.rows)
        sides = ((band.lower_name, band.lower - magnitude), (band.upper_name, magnitude - band.upper))
        return [LimitRows(name, band, excess) for name, excess in sides if name is not None]
    phasor = quantity.affine_phasors(view.dV + view.reference.V, view.dI + view.reference.I)
    scale = 1 / excess_unit(band)
    name = band.upper_name or ""
    if quantity.over is None:
        return [LimitRows(name, band, Affine.constant(-band.upper * scale), phasor * scale)]
    over = view.magnitude(quantity.over)  # |a| / |b| − k is near (|a| − k |b|) / |b₀|
    scale = scale / over.const
    return [LimitRows(name, band, over * (-band.upper * scale), phasor * scale)]


def rest_rows(view: TangentView) -> LimitRows:
    """The rows that keep the local controls at rest, each in the case that it is nearest to. A band names them."""
    problem = view.reference.problem
    conditions = nearest_conditions(view.reference)
    excesses = [rest_excess(problem, view, condition) for condition in conditions]
    names = [each.element.name for each, rows in zip(conditions, excesses, strict=True) for _ in range(len(rows))]
    quantity = Quantity("voltage", sp.csr_array((len(names), len(problem.grid.nodes))), lambda row: (names[row], ""))
    return LimitRows(CONTROL, Band(quantity, np.zeros(len(names)), np.ones(len(names))), Affine.stack(excesses))


def rows_to_add(excess: np.ndarray, allowed: float, chosen: np.ndarray) -> np.ndarray:
    """Choose more rows from those whose excess is above `allowed`: the worst, and an even sample of the rest.

    The worst are mostly neighbours on one lateral, and the sample reaches the other laterals in the same round.
    """
    is_new = excess > allowed
    is_new[chosen] = False
    broken = np.flatnonzero(is_new)
    broken = broken[np.argsort(-excess[broken], kind="stable")]
    worst, rest = broken[:_BATCH], broken[_BATCH:]
    return np.concatenate([worst, rest[:: max(len(rest) // _BATCH, 1)]])
