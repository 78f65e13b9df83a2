"""Trust regions, called tethers, for the few voltages that the relaxation would otherwise leave unconstrained.

Nothing in the lifted equations holds an explicit neutral, the common mode of a section that only loads or distant
windings ground, a phase that reaches its bus by a path of its own, or the voltage behind a branch with no resistance.
Each is held to the voltage u₀ that feeds its block: `|u − κ u₀|² ≤ δ²`, which is linear in the lift. κ is their ratio
in the idle power flow, and δ is twice what the devices can change to first order. That is assumed, not proven.
A volt-var curve counts as a device with its whole range: its slope at idle says nothing of where a dispatch takes it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.blocks.twoports import LinearForms, TwoPorts
from sdpflow.network.sparse import scaled
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution

_SAFETY = 2.0
"""A tether is this many times the first-order movement, to leave room for the higher orders."""
_SHORTEST = 3e-4
"""No tether is shorter than this, in per unit, since the solver needs an interior."""
_LOSSLESS_RATIO = 1e-3
"""A conductor counts as lossless if R/|Z| is below this."""


@dataclass(frozen=True)
class Tethers:
    """The constraints |form| ≤ length, where each form is u − κ u₀."""

    forms: LinearForms
    lengths: np.ndarray


def adrift(net: TwoPorts) -> np.ndarray:
    """The coordinates that need a tether."""
    grid = net.problem.grid
    resistive = grid.Z_lossy.diagonal().real > _LOSSLESS_RATIO * np.abs(grid.Z.diagonal())
    priced = np.bincount(net.conductors.block, resistive, len(net.sizes)) > 0
    is_neutral = net.lead != np.arange(len(net.lead))
    has_virtual_shunt = net.offsets.diagonal() != 0
    loose = is_neutral | has_virtual_shunt | ~priced[net.voltage.block]
    return np.flatnonzero(loose & (net.voltage.block > 0))


def _strongest_inlets(net: TwoPorts, idle: FlowSolution, blocks: np.ndarray) -> np.ndarray:
    """For each of some blocks, its inlet with the largest voltage."""
    inlets = net.inlets
    size = np.abs(net.vectors(idle)[inlets.block, inlets.position])
    return np.array([max(np.flatnonzero(inlets.block == block), key=size.__getitem__) for block in blocks])


def _first_order_reach(flow: PowerFlow, idle: FlowSolution, rows: sp.csr_array) -> np.ndarray:
    """How far the devices can move `rows V` from its idle value: Σ |d(rows V)/ds| (rating + |idle s|)."""
    demand = idle.problem.demand
    device_phases = demand.device_phases
    if not len(device_phases.dispatched):
        return np.zeros(rows.shape[0])
    moving = np.union1d(device_phases.dispatched, demand.volt_var)
    by_p, by_q = np.split(np.abs(rows @ flow.sensitivity(idle, moving, curves_held=True)[0]), 2, axis=1)
    if idle.step.curves is not None:
        by_p[:, np.isin(moving, demand.volt_var[~idle.step.curves.gains.real.any(axis=1)])] = 0.0
    return np.asarray(np.hypot(by_p, by_q) @ (device_phases.rating + np.abs(idle.dispatch))[moving])


def tethers(net: TwoPorts, flow: PowerFlow, idle: FlowSolution) -> Tethers:
    """Find one step's tethers. There are none if the idle power flow does not converge."""
    loose = adrift(net) if idle.converged else np.zeros(0, np.intp)
    voltage = net.voltage[loose]
    if not len(loose):
        return Tethers(voltage, np.zeros(0))
    inlet = _strongest_inlets(net, idle, voltage.block)
    own = sp.csr_array(net.coordinates.from_nodes[loose])
    feeding = sp.csr_array(net.coordinates.from_nodes[net.inlets.coordinate[inlet]])
    kappa = (own @ idle.V) / (feeding @ idle.V)
    reach = _first_order_reach(flow, idle, own - scaled(feeding, kappa))
    forms = LinearForms(voltage.block, voltage.coef - kappa[:, None] * net.inlets.voltage.coef[inlet])
    return Tethers(forms, _SHORTEST + _SAFETY * reach)
