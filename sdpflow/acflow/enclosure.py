"""Ranges that hold the port voltages for every dispatch within the devices' ratings.

Port voltages obey `u = u₀ − Z i(u)`. Around a solution u*, a change of at most r in the injections and of at most ρ in
u changes the right side by at most `|Z| (L(ρ) ρ + r / (|u*| − ρ))`, where L bounds the slope of the load currents.
If that is no more than ρ, Brouwer's theorem puts a solution within ρ of u* for every dispatch.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.acflow.circuit import LEAK, Circuit
from sdpflow.acflow.solution import FlowSolution
from sdpflow.network.problem import Problem

_MAX_PORTS = 8000
_NARROWEST = 1e-3
_WIDEST = 0.3
"""Of the port's voltage. A range that would be wider is cut here, and is then an assumption."""


class Enclosure:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def _impedance(self) -> np.ndarray:
        """|Z| between ports."""
        grid, across = self._problem.grid, self._problem.demand.across
        circuit = Circuit(grid, sp.csr_array(grid.Y + LEAK * sp.eye_array(len(grid.nodes))))
        into = circuit.port_columns(across).tocsc()
        chunks = [into[:, start : start + 128].toarray() + 0j for start in range(0, into.shape[1], 128)]
        return np.hstack([np.abs(into.T @ circuit.solve(chunk)).astype(np.float32) for chunk in chunks])

    def ranges(self, state: FlowSolution) -> tuple[np.ndarray, np.ndarray, bool]:
        """The least and greatest magnitude at each port, and whether they are proven."""
        demand, device_phases = self._problem.demand, self._problem.demand.device_phases
        u = np.abs(demand.across @ state.V)
        if not state.converged or len(u) > _MAX_PORTS:
            return (1 - _WIDEST) * demand.nominal_voltage, (1 + _WIDEST) * demand.nominal_voltage, False
        reach, steepness, curved = np.zeros(len(device_phases)), np.zeros(len(device_phases)), demand.volt_var
        reach[device_phases.dispatched] = (device_phases.rating + np.abs(state.dispatch))[device_phases.dispatched]
        steepness[curved] = (
            2 * device_phases.curve[curved, 2] / (device_phases.curve[curved, 1] - device_phases.curve[curved, 0])
        )
        reach, steepness = demand.to_ports @ reach, demand.to_ports @ steepness
        sizes = np.abs(state.step.coefficients)
        sizes[:, 0] = np.abs(state.step.coefficients[:, 0] - demand.to_ports @ state.dispatch)
        sizes = sizes * np.maximum(1.0, np.abs(demand.exponents - 1))
        radius = _NARROWEST * u
        for _ in range(200):
            ends = np.stack([u - radius, u + radius])[:, :, None] ** (demand.exponents - 2)
            slope = (sizes * ends.max(axis=0)).sum(axis=1) + steepness / (u - radius)
            needed = self._impedance @ (slope * radius + reach / (u - radius)).astype(np.float32)
            wider = np.clip(1.01 * needed, radius, _WIDEST * u)
            if (needed <= radius).all() or (wider == radius).all():
                break
            radius = wider
        return u - radius, u + radius, bool((needed <= radius).all())
