"""LinDist3Flow with angles: the network's equations, linear about a reference power flow.

About the flat profile these are Sankur et al.'s (27)-(31); about an AC solution, Brady and von Meier's (1)-(4) and (8).
The unknowns y are changes from the reference: `ξ = ΔE / 2E + j Δθ` at each coordinate, then the power ΔS that each
branch delivers. With a branch's open-circuit voltage W in the place of the sending voltage, the same rows serve
lines and transformers. A neutral has no angle to speak of, so there ξ is the change of voltage itself.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sdpflow.errors import InputError
from sdpflow.formulations.blocks.derivation import two_ports
from sdpflow.formulations.blocks.twoports import NEUTRAL
from sdpflow.formulations.linear.branches import Branches, summed_at, two_port_branches
from sdpflow.network.cache import cached
from sdpflow.network.sparse import assemble, scaled
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Step

_FOLLOWS = 0.5
"""An outlet follows its own branch's inlets if W is within this share of its voltage; else another feeds it."""
_NO_VOLTAGE = 1e-6
"""A port with less voltage than this is taken to have 1 pu, so that nothing is divided by zero."""
_MOST_PASSES = 200
_SETTLED = 1e-13
"""The linear power flow has converged when no port voltage moves by this."""


def _complex_unknowns(rows: np.ndarray, first: int, shape: tuple[int, int]) -> sp.csr_array:
    """Return the map from y to complex unknowns. Their real parts start at `first`, and imaginary ones follow."""
    return assemble(np.tile(rows, 2), first + np.arange(2 * len(rows)), np.repeat([1, 1j], len(rows)), shape)


class Linearisation:
    """The equations `voltage_law y = 0` and `balance y + offset + share · (port powers) = 0`.

    The first `sources` rows of the balance are no equations, but the change in the power that the sources deliver.

    Attributes
    ----------
    xi, du
        These map y to ξ, and to the change of voltage `unit` × ξ, at each coordinate.
    dS, dJ
        These map y to the changes of power and of current at each outlet.
    port_magnitude, port_change
        Each port's voltage magnitude at the reference, and the map from y to its change.
    share
        It maps the ports' powers to what they take from each coordinate.
    """

    def __init__(self, net: Branches, reference: FlowSolution, *, flat: bool) -> None:
        """`flat` says that the reference is the profile with no load, in which the shunts draw nothing yet."""
        self.net = net
        self.reference = reference
        self.sources = len(net.problem.grid.emf)
        self._u = net.from_nodes @ reference.V
        self.is_phase = np.abs(self._u) >= NEUTRAL
        self.unit = np.where(self.is_phase, self._u, 1.0)
        self._lay_out_unknowns()

        ports = sp.csr_array(net.problem.demand.across @ net.to_nodes)
        W = self._open_circuit_voltages()
        shunt_power = self.unit * (net.shunts @ self._u).conj()
        self.voltage_law = self._voltage_law(W)
        self.balance = self._power_balance(W, shunt_power)
        self.offset = shunt_power * flat - self.unit * (ports.T @ reference.port_currents).conj()
        self._connect(ports)

    def _lay_out_unknowns(self) -> None:
        coordinates = len(self._u)
        outlets = len(self.net.receiving)
        free = np.arange(self.sources, coordinates)
        self.size = 2 * (len(free) + outlets)
        self.xi = _complex_unknowns(free, 0, (coordinates, self.size))
        self.dS = _complex_unknowns(np.arange(outlets), 2 * len(free), (outlets, self.size))
        self.du = scaled(self.xi, self.unit)
        self.dJ = scaled(self.dS, 1 / self.unit[self.net.receiving]).conj()

    def _open_circuit_voltages(self) -> np.ndarray:
        """Return W at each outlet. Where W is far from the outlet's own voltage, that voltage stands in for it."""
        at = self.net.receiving
        W = self.net.open_circuit @ self._u + self.net.emf
        follows = self.is_phase[at] & (np.abs(W - self._u[at]) < _FOLLOWS * np.abs(self._u[at]))
        return np.where(follows, W, self.unit[at])

    def _voltage_law(self, W: np.ndarray) -> sp.csr_array:
        """Return Sankur's (29) and (30), Brady's (3) and (8), over each branch m → n. With M + jN = Γ ∘ conj(Z):

            E_m = E_n + 2 M P − 2 N Q,        θ_m = θ_n − N P − M Q.

        The rows are the changes of these, the first halved and the second times |W| |u| cos(θ_m − θ_n).
        """
        at = self.net.receiving
        u = self.unit[at]
        dW = self.net.open_circuit @ self.du
        drop = scaled(self.net.impedance @ self.dJ, u.conj())  # conj(u) Z dJ = conj((M + jN) ΔS)
        cosine = (W * u.conj()).real
        magnitude = scaled(dW, W.conj()) - scaled(self.xi[at], np.abs(u) ** 2) - drop
        angle = scaled(dW, cosine / W) - scaled(self.xi[at], cosine) - drop
        return sp.csr_array(sp.vstack([magnitude.real, angle.imag], format="csr"))

    def _power_balance(self, W: np.ndarray, shunt_power: np.ndarray) -> sp.csr_array:
        """Return Sankur's (28), Brady's (1), at each coordinate: the power that leaves less the power that arrives.

        A branch draws what it delivers, so its loss stays as it is in the reference.
        """
        net = self.net
        # Beside a neutral the currents must sum exactly: any rest would flow through the earthing and shift them all.
        has_neutral = np.isin(net.branch, net.branch[~self.is_phase[net.receiving]])
        sending = np.where(has_neutral, self.unit[net.receiving], W)
        drawn = net.passed_on @ scaled(self.dS, 1 / sending).conj()
        drawn += (net.admittance + net.shunts + net.offsets) @ self.du

        # Δ(u conj(I)) = u conj(ΔI) + ξ u conj(I); the second part counts for the currents that flow with no load.
        no_load_power = shunt_power + self.unit * (net.admittance @ self._u).conj()
        leaving = scaled(drawn.conj(), self.unit) + scaled(self.xi, no_load_power * self.is_phase)
        arriving = summed_at(net.receiving, len(self._u)) @ self.dS
        return sp.csr_array(leaving - arriving)

    def _connect(self, ports: sp.csr_array) -> None:
        voltage = ports @ self._u
        voltage = np.where(np.abs(voltage) > _NO_VOLTAGE, voltage, 1.0)
        self.port_magnitude = np.abs(voltage)
        self.share = scaled(ports.T, self.unit, 1 / voltage)
        self.port_change = sp.csr_array(scaled(ports @ self.du, self.port_magnitude / voltage).real)

    @cached_property
    def dV(self) -> sp.csr_array:
        """This maps y to the changes of the node voltages."""
        return sp.csr_array(self.net.to_nodes @ self.du)

    @cached_property
    def dI(self) -> sp.csr_array:
        """This maps y to the changes of the series currents."""
        by_voltage, by_current = self.net.conductors
        return sp.csr_array(by_voltage @ self.du + by_current @ self.dJ)

    def port_law(self, step: Step, segment: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the power and the slope of Sankur's (27), Brady's (2): s = power + slope Δ|u| at each port.

        Volt-var curves follow the straight piece that holds the magnitudes `segment`, by default the reference's.
        """
        demand = self.net.problem.demand
        here = self.port_magnitude
        power = demand.law(step.read_at(here), here)
        slope = demand.slope(step.read_at(here), here)
        if segment is None or step.curves is None:
            return power, slope
        curves = step.curves.read_at(here)
        there = step.curves.read_at(segment)
        extended = there.power(segment) + there.slope(segment) * (here - segment)[..., curves.readings.port]
        power_shift = curves.at_ports(extended - curves.power(here))
        return power - power_shift, slope - curves.at_ports(there.slope(segment) - curves.slope(here))

    def _factorised(self, slope: np.ndarray) -> SuperLU:
        balance = (self.balance + self.share @ scaled(self.port_change, slope))[self.sources :]
        try:
            return splu(sp.vstack([self.voltage_law, balance.real, balance.imag], format="csc"))
        except RuntimeError:
            cause = "the linear power flow is singular; look for a star point that only loads of constant power hold"
            raise InputError(f"{self.net.problem.study.name}: {cause}") from None

    def _solve(self, factor: SuperLU, drawn: np.ndarray) -> np.ndarray:
        """Return y when the ports draw `drawn` beyond what the factorised slopes give."""
        right = -((self.share @ drawn.T).T + self.offset)[..., self.sources :]
        zeros = np.zeros((*right.shape[:-1], self.voltage_law.shape[0]))
        return np.asarray(factor.solve(np.concatenate([zeros, right.real, right.imag], axis=-1).T).T)

    def power_flow(self, step: Step, dispatch: np.ndarray) -> np.ndarray:
        """Return y for a dispatch, or one row of y for each of a batch.

        The batch shares one factorisation, at the mean slope of the loads; the rest of each slope is iterated.
        """
        injected = (self.net.problem.demand.to_ports @ dispatch.T).T
        ports = len(self.port_magnitude)
        mean_slope = self.port_law(step)[1].reshape(-1, ports).mean(axis=0) if injected.size else np.zeros(0)
        factor = self._factorised(mean_slope)
        change = np.zeros(injected.shape)
        for _ in range(_MOST_PASSES):
            power, slope = self.port_law(step, self.port_magnitude + change)
            y = self._solve(factor, power + (slope - mean_slope) * change - injected)
            previous = change
            change = (self.port_change @ y.T).T
            if np.abs(change - previous).max(initial=0.0) < _SETTLED:
                break
        return y

    def monitored(self, y: np.ndarray) -> np.ndarray:
        """Return the phasors that y predicts at the monitored voltages: the root of E, at the angle θ."""
        reference = self.reference.monitored
        xi = ((self.net.problem.grid.monitored.rows @ self.dV) @ y.T).T / reference
        return np.asarray(reference * np.sqrt(np.maximum(1 + 2 * xi.real, 0.0)) * np.exp(1j * xi.imag))


@cached
def flat_model(flow: PowerFlow) -> Linearisation:
    """Return LinDist3Flow about the voltages with no load."""
    return Linearisation(two_port_branches(two_ports(flow.problem, flow.flat, simplify=False)), flow.flat, flat=True)
