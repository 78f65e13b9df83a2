"""What ties a load's current to its voltage.

A load has voltage u, current i, m = |u| and E = m², and draws u conj(i) = f(m). Stars mark the anchor, and
D = |u − u*|² ≥ (m − m*)². The anchored cuts are zero, with zero slope, at the anchor. So they leave the relaxation
nothing to gain near it, and they hold wherever it is.
"""

from dataclasses import replace

import numpy as np

from sdpflow.conic.program import Program
from sdpflow.formulations.moment.cuts import PricedRows, Prices, add_cut
from sdpflow.formulations.moment.laws import AnchoredLaws
from sdpflow.formulations.moment.ports import PortMoments


class LoadCuts:
    def __init__(self, program: Program, laws: AnchoredLaws, ports: PortMoments, size: np.ndarray) -> None:
        """`size` is each load's σ, by which its rows are scaled."""
        self._program = program
        self._laws = laws
        self._ports = ports
        self._size = size
        self._law_rows = {part: self._add_law(part) for part in ("real", "imag")}
        self._current_rows = self._add_current_cuts()

    def _add_law(self, part: str) -> list[PricedRows]:
        """The real or the imaginary part of u conj(i) = f(m). A constant law is an equation. Any other has

        lines in E on both sides:   a E + b₋ ≤ f ≤ a E + b₊
        its tangent at the anchor:  K₋ D ≤ f − f(m*) − f′ (E − E*) ≤ K₊ D
        """
        own = replace(self._laws, laws=getattr(self._laws.laws, part))
        ports = self._ports
        size = self._size
        power = getattr(ports.power, part)
        residual = power - own.laws.power(own.anchor) - (ports.E - own.anchor**2) * own.slope
        self._program.equal((residual * (1 / size))[np.flatnonzero(own.laws.constant)])
        curved = ~own.laws.constant
        if not curved.any():
            return []
        slope, least, greatest = own.band()
        along_chord = power - ports.E * slope
        rows = [
            add_cut(self._program, least - along_chord, size, curved),
            add_cut(self._program, along_chord - greatest, size, curved),
        ]
        for K, sign in zip(own.curvature(), (-1.0, 1.0), strict=True):
            beyond = (residual - ports.D * K) * sign
            rows.append(add_cut(self._program, beyond, np.maximum(np.abs(K), size), curved & ~own.on_corner))
        return rows

    def _add_current_cuts(self) -> list[PricedRows]:
        """|i − y* u|² ≤ K D, and the same under its chord in E."""
        ports = self._ports
        K = self._laws.current_slopes.max(axis=0) ** 2
        slope, intercept = self._laws.current_ceiling()
        return [
            add_cut(self._program, ports.drift - ports.D * K, self._size**2),
            add_cut(self._program, ports.drift - ports.E * slope - intercept, self._size**2),
        ]

    def looseness(self, x: np.ndarray, prices: Prices) -> np.ndarray:
        """For each load, an estimate of what the bound would gain if the range of its voltage closed to a point.

        It is the price of each cut, times how far the solution x is from the law that the cut stands for.
        """
        laws = self._laws.laws
        anchor = self._laws.anchor
        m = np.clip(np.sqrt(np.abs(self._ports.E.value(x))), self._laws.low, self._laws.high)
        off_law = self._ports.power.value(x) - laws.power(m)
        true_drift = np.abs(laws.power(m) - laws.power(anchor) * (m / anchor) ** 2) ** 2 / m**2
        gain = prices(self._current_rows) * np.abs(self._ports.drift.value(x) - true_drift)
        for part, rows in self._law_rows.items():
            gain += prices(rows) * np.abs(getattr(off_law, part))
        return np.asarray(gain)
