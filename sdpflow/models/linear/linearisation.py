"""LinDist3Flow with angles: the network's equations, linear about a reference power flow.

About the flat profile these are Sankur et al.'s (27)-(31); about an AC solution, Brady and von Meier's (1)-(4) and (8).
The unknowns y are changes from the reference: `ξ = ΔE / 2E + j Δθ` at each coordinate, then the power ΔS that each
branch delivers. With a two-port's open-circuit voltage W in the place of the sending voltage, the same rows serve
lines and transformers. A neutral has no angle to speak of, so there ξ is the change of voltage itself.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sdpflow.acflow.solution import FlowSolution
from sdpflow.errors import InputError
from sdpflow.models.blocks.twoports import NEUTRAL, TwoPorts
from sdpflow.network.demand import Step
from sdpflow.network.device_phases import volt_var
from sdpflow.network.sparse import assemble, scaled


def _complex_unknowns(rows: np.ndarray, first: int, shape: tuple[int, int]) -> sp.csr_array:
    return assemble(np.tile(rows, 2), first + np.arange(2 * len(rows)), np.repeat([1, 1j], len(rows)), shape)


class Linearisation:
    """Holds `voltage_law y = 0` and `balance y + offset + share · (port powers) = 0`.

    The first rows of the balance belong to the sources: they are no equations, but the power delivered.
    """

    def __init__(self, net: TwoPorts, reference: FlowSolution, *, flat: bool) -> None:
        self.net, self.reference = net, reference
        inlets, outlets = net.inlets, net.outlets
        self.sources = sources = len(net.problem.grid.emf)
        coordinates, branches = len(net.lead), len(net.defining)
        self.size = 2 * (coordinates - sources + branches)
        self.u = u = net.coordinates.from_nodes @ reference.V
        is_phase = np.abs(u) >= NEUTRAL
        self.mu = mu = np.where(is_phase, u, 1.0)
        self.xi = _complex_unknowns(np.arange(sources, coordinates), 0, (coordinates, self.size))
        self.dS = _complex_unknowns(np.arange(branches), 2 * (coordinates - sources), (branches, self.size))
        self.du = du = scaled(self.xi, mu)
        at, mu_out = outlets.coordinate, mu[outlets.coordinate]
        self.dJ = dJ = scaled(self.dS, 1 / mu_out).conj()

        # (29) and (30); Brady's (3) and (8)
        unloaded = net.vectors(reference, loaded=not flat)
        unloaded[outlets.block, outlets.position] = 0
        W = outlets.voltage.at(unloaded)
        W = np.where(is_phase[at] & (np.abs(W - u[at]) < 0.5 * np.abs(u[at])), W, mu_out)
        dW, cosine = net.on_inlets(outlets.voltage) @ du, (W * mu_out.conj()).real
        drop = scaled(net.on_outlets(outlets.voltage) @ dJ, mu_out.conj())
        magnitude = scaled(dW, W.conj()) - scaled(self.xi[at], np.abs(mu_out) ** 2) + drop
        angle = scaled(dW, cosine / W) - scaled(self.xi[at], cosine) + drop
        self.voltage_law = sp.vstack([magnitude.real, angle.imag], format="csr")

        # (28); Brady's (1): losses stay as they are in the reference
        gather = assemble(
            inlets.coordinate, np.arange(len(inlets.coordinate)), 1.0, (coordinates, len(inlets.coordinate))
        )
        # Beside a neutral the currents must sum exactly: any rest would flow through the earthing and shift them all.
        sending = np.where(np.isin(outlets.block, outlets.block[~is_phase[at]]), mu_out, W)
        drawn = gather @ (
            net.on_inlets(inlets.current) @ du + net.on_outlets(inlets.current) @ scaled(self.dS, 1 / sending).conj()
        )
        shunt_power = mu * (net.shunts @ u).conj()
        held = (shunt_power + mu * (gather @ inlets.current.at(unloaded)).conj()) * is_phase
        self.balance = sp.csr_array(
            scaled((drawn + (net.shunts + net.offsets) @ du).conj(), mu)
            + scaled(self.xi, held)
            - assemble(at, np.arange(branches), 1.0, (coordinates, branches)) @ self.dS
        )
        self.offset = shunt_power * flat - mu * (net.ports.T @ reference.port_currents).conj()
        port_voltage = net.ports @ u
        port_voltage = np.where(np.abs(port_voltage) > 1e-6, port_voltage, 1.0)
        self.port_magnitude = np.abs(port_voltage)
        self.share = scaled(net.ports.T, mu, 1 / port_voltage)
        self.port_change = sp.csr_array(scaled(net.ports @ du, self.port_magnitude / port_voltage).real)
        """y to the change in each port's voltage magnitude."""

    @cached_property
    def dV(self) -> sp.csr_array:
        return sp.csr_array(self.net.coordinates.to_nodes @ self.du)

    @cached_property
    def dI(self) -> sp.csr_array:
        net = self.net
        return sp.csr_array(net.on_inlets(net.conductors) @ self.du + net.on_outlets(net.conductors) @ self.dJ)

    def port_law(self, step: Step, segment: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """(27); Brady's (2): each port's power at the reference, and its slope in the voltage magnitude.

        Volt-var curves follow the straight piece that holds the magnitudes `segment`, by default the reference's.
        """
        demand, at = self.net.problem.demand, self.port_magnitude
        power, slope = demand.law(step, at), demand.slope(step, at)
        if segment is not None and len(curved := demand.volt_var):
            ports, curves, gather = (
                demand.device_port[curved],
                demand.device_phases.curve[curved],
                demand.to_ports[:, curved],
            )
            (here, here_slope), (there, there_slope) = (volt_var(m[..., ports], curves) for m in (at, segment))
            power = power - 1j * (gather @ (there + there_slope * (at - segment)[..., ports] - here).T).T
            slope = slope - 1j * (gather @ (there_slope - here_slope).T).T
        return power, slope

    def _factorised(self, slope: np.ndarray) -> SuperLU:
        balance = (self.balance + self.share @ scaled(self.port_change, slope))[self.sources :]
        try:
            return splu(sp.vstack([self.voltage_law, balance.real, balance.imag], format="csc"))
        except RuntimeError:
            cause = "the linear power flow is singular; look for a star point that only loads of constant power hold"
            raise InputError(f"{self.net.problem.study.name}: {cause}") from None

    def power_flow(self, step: Step, dispatch: np.ndarray) -> np.ndarray:
        """y for a dispatch, or one row of y for each of a batch. The factorisation is shared; the rest is iterated."""
        injected = (self.net.problem.demand.to_ports @ dispatch.T).T
        shared = (
            self.port_law(step)[1].reshape(-1, len(self.port_magnitude)).mean(axis=0) if injected.size else np.zeros(0)
        )
        factor, change = self._factorised(shared), np.zeros(injected.shape)
        for _ in range(200):
            power, slope = self.port_law(step, self.port_magnitude + change)
            right = -((self.share @ (power + (slope - shared) * change - injected).T).T + self.offset)[
                ..., self.sources :
            ]
            zeros = np.zeros((*right.shape[:-1], self.voltage_law.shape[0]))
            y = factor.solve(np.concatenate([zeros, right.real, right.imag], axis=-1).T)
            previous, change = change, (self.port_change @ y).T
            if np.abs(change - previous).max(initial=0.0) < 1e-13:
                break
        return np.asarray(y.T)

    def monitored(self, y: np.ndarray) -> np.ndarray:
        """The predicted phasors: the root of E, at the angle θ."""
        reference = self.reference.monitored
        xi = ((self.net.problem.grid.monitored.rows @ self.dV) @ y.T).T / reference
        return np.asarray(reference * np.sqrt(np.maximum(1 + 2 * xi.real, 0.0)) * np.exp(1j * xi.imag))
