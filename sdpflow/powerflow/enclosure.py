"""Ranges that hold the port voltages for every dispatch within the devices' ratings.

Port voltages obey `u = u₀ − Z i(u)`. Around a solution u*, a change of at most r in the injections and of at most ρ in
u changes the right side by at most `|Z| (L(ρ) ρ + r / (|u*| − ρ))`, where L bounds the slope of the load currents.
If that is no more than ρ, Brouwer's theorem puts a solution within ρ of u* for every dispatch.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.powerflow.circuit import LEAK, Circuit
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.problem import Problem

_MAX_PORTS = 8000
"""|Z| is dense, and at this size takes 256 MB."""
_CHUNK = 128
"""The columns of Z that are solved for at a time."""
_ROUNDS = 200
_NARROWEST = 1e-3
_WIDEST = 0.3
"""A range reaches at most this share of the port's voltage to each side. A range that would be wider is cut here, and
is then an assumption."""
_USUAL = 0.1
"""An assumed range also reaches this far from the no-load voltage, where a good dispatch may bring the port."""
_GROWTH = 1.01
"""Each round asks for a little more than it needs, so that the rounds end."""
_ENERGISED = 0.1
"""A port with less than this share of its nominal voltage at no load is fed through other loads."""


class Enclosure:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def _impedance(self) -> np.ndarray:
        """The magnitudes |Z| of the impedances between ports."""
        grid = self._problem.grid
        circuit = Circuit(grid, sp.csr_array(grid.Y + LEAK * sp.eye_array(len(grid.nodes))))
        into = circuit.port_columns(self._problem.demand.across).tocsc()
        chunks = (into[:, start : start + _CHUNK].toarray() + 0j for start in range(0, into.shape[1], _CHUNK))
        return np.hstack([np.abs(into.T @ circuit.solve(chunk)).astype(np.float32) for chunk in chunks])

    def _reach(self, state: FlowSolution) -> np.ndarray:
        """Return r, which is how far the devices can change each port's injection."""
        demand = self._problem.demand
        active = demand.device_phases.dispatched
        return np.asarray(demand.to_ports[:, active] @ (demand.device_phases.rating + np.abs(state.dispatch))[active])

    @staticmethod
    def _curve_swing(state: FlowSolution, radius: np.ndarray) -> np.ndarray | float:
        """Return how far the inverters' curves can change each port's injection within the radius."""
        curves = state.step.curves
        return (
            0.0 if curves is None else curves.at_ports(curves.steepness * radius[curves.readings.watched].max(axis=1))
        )

    def _radius(self, state: FlowSolution, u: np.ndarray) -> tuple[np.ndarray, bool]:
        """Grow the radius ρ about the magnitudes u until it holds or meets its cap. Return it, and whether it holds.

        A load c |u|ᵉ draws a current whose slope is at most |c| max(1, |e − 1|) |u|ᵉ⁻².
        """
        demand = self._problem.demand
        reach = self._reach(state)
        sizes = np.abs(state.step.coefficients)
        sizes[:, 0] = np.abs(state.step.coefficients[:, 0] - demand.to_ports @ state.dispatch)
        sizes = sizes * np.maximum(1.0, np.abs(demand.exponents - 1))
        radius = _NARROWEST * u
        for _ in range(_ROUNDS):
            least = u - radius
            at_ends = np.stack([least, u + radius])[:, :, None] ** (demand.exponents - 2)
            slope = (sizes * at_ends.max(axis=0)).sum(axis=1)
            needed = self._impedance @ (slope * radius + (reach + self._curve_swing(state, radius)) / least).astype(
                np.float32
            )
            if (needed <= radius).all():
                return radius, True
            wider = np.clip(_GROWTH * needed, radius, _WIDEST * u)
            if (wider == radius).all():
                break
            radius = wider
        return radius, False

    def ranges(self, state: FlowSolution, flat: FlowSolution) -> tuple[np.ndarray, np.ndarray, bool]:
        """The least and the greatest magnitude at each port, and whether they are proven.

        Ranges that are not proven reach to the no-load voltages in `flat` as well. The idle voltages may be depressed
        or raised, and a good dispatch then takes them back.
        """
        demand = self._problem.demand
        unloaded = np.abs(demand.across @ flat.V)
        unloaded = np.where(unloaded > _ENERGISED * demand.nominal_voltage, unloaded, demand.nominal_voltage)
        u = np.abs(demand.across @ state.V) if state.converged else unloaded
        radius, proven = self._radius(state, u) if state.converged and len(u) <= _MAX_PORTS else (_WIDEST * u, False)
        if proven:
            return u - radius, u + radius, True
        about_unloaded = np.minimum(radius / u, _USUAL) * unloaded
        return (
            np.minimum(u - radius, unloaded - about_unloaded),
            np.maximum(u + radius, unloaded + about_unloaded),
            False,
        )
