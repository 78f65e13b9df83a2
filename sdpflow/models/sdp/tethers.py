"""Ranges for the few voltages that the relaxation would otherwise leave adrift.

Nothing in the lifted equations holds an explicit neutral, the common mode of a section that only loads or distant
windings ground, a phase that reaches its bus by a path of its own, or the voltage behind a branch with no resistance.
Each is tied to the voltage u₀ that feeds its block: `|u − κ u₀|² ≤ δ²`, which is linear in the lift. κ is their ratio
in the idle power flow, and δ is twice what the devices can change to first order. That is assumed, not proven.
"""

from dataclasses import dataclass

import numpy as np

from sdpflow.acflow.flow import PowerFlow
from sdpflow.acflow.solution import FlowSolution
from sdpflow.models.blocks.twoports import LinearForms, TwoPorts

_SAFETY = 2.0
_SHORTEST = 3e-4
_NO_RESISTANCE = 1e-3
"""Of a conductor's impedance."""


@dataclass(frozen=True)
class Tethers:
    forms: LinearForms
    lengths: np.ndarray


def adrift(net: TwoPorts) -> np.ndarray:
    """The coordinates that need a tether."""
    grid, block = net.problem.grid, net.conductors.block
    priced = np.bincount(
        block, grid.Z_lossy.diagonal().real > _NO_RESISTANCE * np.abs(grid.Z.diagonal()), len(net.sizes)
    )
    loose = (net.lead != np.arange(len(net.lead))) | (net.offsets.diagonal() != 0) | (priced[net.voltage.block] == 0)
    return np.flatnonzero(loose & (net.voltage.block > 0))


def tethers(net: TwoPorts, flow: PowerFlow, idle: FlowSolution) -> Tethers:
    loose = adrift(net) if idle.converged else np.zeros(0, np.intp)
    voltage = net.voltage[loose]
    if not len(loose):
        return Tethers(voltage, np.zeros(0))
    x, inlets, device_phases = net.vectors(idle), net.inlets, net.problem.demand.device_phases
    size = np.abs(x[inlets.block, inlets.position])
    feed = np.array([max(np.flatnonzero(inlets.block == block), key=size.__getitem__) for block in voltage.block])
    u = net.coordinates.from_nodes @ idle.V
    kappa = u[loose] / u[inlets.coordinate[feed]]
    lengths = np.full(len(loose), _SHORTEST)
    if len(active := device_phases.dispatched):
        du = net.coordinates.from_nodes @ flow.sensitivity(idle, active)[0]
        by_p, by_q = np.split(np.abs(du[loose] - kappa[:, None] * du[inlets.coordinate[feed]]), 2, axis=1)
        lengths += _SAFETY * np.hypot(by_p, by_q) @ (device_phases.rating + np.abs(idle.dispatch))[active]
    return Tethers(LinearForms(voltage.block, voltage.coef - kappa[:, None] * inlets.voltage.coef[feed]), lengths)
