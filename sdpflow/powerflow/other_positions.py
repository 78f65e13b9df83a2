"""One step's power flow at many positions of its taps and capacitors at once, on a single factorisation."""

from dataclasses import dataclass

import numpy as np

from sdpflow.powerflow.compensation import Sources, compensation, free_elements
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.study.demand import Step

_TOLERANCE = 1e-8
"""These flows only rank positions, and the best is replayed. So they stop at this change in a port's voltage."""
_SWEEPS = 30


@dataclass(frozen=True)
class PositionFlows:
    """Arrays are (batch, ...), and NaN where a power flow did not converge."""

    w: np.ndarray
    """The voltages and the series currents, [V; I], on the bases of the one grid."""
    b: np.ndarray
    """The sources that stand for the positions."""


class OtherPositions:
    """Power flows at other taps and capacitor steps, on one factorisation. With w₀ a sweep of the usual iteration, a
    flow is w = w₀ + W b, where b = μ a is solved for exactly."""

    def __init__(self, flow: PowerFlow, step: Step, dispatch: np.ndarray) -> None:
        problem = flow.problem
        self.sources = Sources(problem.grid, [compensation(problem, element) for element in free_elements(problem)])
        self._flow = flow
        self._step = step
        self._injected = flow.injected(dispatch)
        self._W = -flow.circuit.solve(self.sources.columns.toarray() + 0j)
        self._a_from_b = self.sources.on_w @ self._W + self.sources.on_b

    def solve(self, positions: np.ndarray, near: np.ndarray) -> PositionFlows:
        """Solve a power flow for each row of positions. `positions` is (batch, free elements), and the iteration starts
        from the [V; I] of `near`."""
        mu = self.sources.multiples(positions)
        b_from_a0 = np.linalg.pinv(np.eye(len(self.sources)) - mu[:, :, None] * self._a_from_b) * mu[:, None, :]
        u = np.tile(self._flow.port_voltages(near), (len(positions), 1))
        with np.errstate(all="ignore"):
            for _ in range(_SWEEPS):
                w0 = self._flow.sweep(self._step, self._injected, u)
                b = np.einsum("kij,jk->ki", b_from_a0, self.sources.on_w @ w0.T)
                w = w0 + b @ self._W.T
                previous, u = u, self._flow.port_voltages(w)
                unsettled = ~(np.abs(u - previous).max(axis=1, initial=0.0) < _TOLERANCE)
                if not unsettled.any():
                    break
        w[unsettled] = np.nan
        return PositionFlows(w, b)
