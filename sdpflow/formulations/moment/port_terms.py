"""The ports' laws and cuts as terms of the Lagrangian of `lagrangian.py`, and the weights that make it convex."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdpflow.conic.convex_form import Minimum, Subspace
from sdpflow.formulations.moment.cuts import Cut, Form, Symbol, symbols
from sdpflow.formulations.moment.device_cuts import DeviceRanges, device_cuts, squared_distance
from sdpflow.formulations.moment.lagrangian import CutMultipliers, LagrangianStep, LocalMultipliers, RelaxedMultipliers
from sdpflow.formulations.moment.laws import AnchoredLaws
from sdpflow.formulations.moment.load_cuts import load_cuts
from sdpflow.formulations.moment.products import HermitianForm

P, Q, E, D, DRIFT, p, q = symbols("P", "Q", "E", "D", "drift", "p", "q")

_LEAST_PRICE = 0.1
"""A port's cut is weighed as if its price were at least this share of the ports' mean, so that none is left flat."""
_SPLIT = 0.2
"""This is the θ in `of_devices`. It is small because the term in |s − s*|² / (1 − θ) is what lowers the bound."""
_DEVICE_SLOPE = 3.0
"""A device's cut is weighed like that of a load of its rating, whose √K is this multiple of its current."""


@dataclass(frozen=True)
class CutWeights:
    """How the free multipliers c are chosen."""

    stiffness: float
    """A load's cut has the multiplier  c = stiffness × |π| / (2 √K).

    The load's law puts a product of δu and δi into L, which the cut's squares must outweigh for L to be convex.
    """
    spending: float = 0.0
    """The devices' cuts may take about this share of the cost off the bound."""
    unanchored: float = 0.0
    """This share of each load's cut is a line in E, which has no term in D but is not tight at the anchor."""


def _weighed(cuts: list[Cut], multipliers: list[np.ndarray]) -> Form:
    """Σ λ × cut, where λ is not negative for an inequality, and is 0 where a cut does not apply."""
    total = Form({})
    for cut, values in zip(cuts, multipliers, strict=True):
        values = values if cut.is_equation else np.maximum(values, 0.0)
        total += cut.form * (values if cut.where is None else values * cut.where)
    return total


class PortTerms:
    """The ports' laws and cuts over some ranges of their voltages, as terms of the Lagrangian."""

    def __init__(self, step: LagrangianStep, m: np.ndarray) -> None:
        """`m` holds the range of each of the problem's ports."""
        self._step = step
        ports = step.network.ports
        phases = step.network.problem.demand.device_phases
        self.rating = phases.rating[phases.dispatched]
        self._s_star = step.anchor.dispatch[phases.dispatched]
        self._m = m[ports.port]
        self._low, high = self._m.T
        self._m_star = np.clip(np.abs(step.u_anchor), self._low, high)
        self.u_star = self._m_star * np.exp(1j * np.angle(step.u_anchor))
        self.laws = AnchoredLaws(ports.laws, self._low[ports.loads], high[ports.loads], self._m_star[ports.loads])
        self._f_star = ports.laws.power(self.laws.anchor)
        self.y_star = np.concatenate([self._f_star, -self._s_star]).conj() / self._m_star**2

    def most_xi(self) -> np.ndarray:
        """A bound on each port's |ξ| over its range, from σ ξ = i − y u."""
        ports, laws = self._step.network.ports, self.laws
        low, high = self._m.T
        distances = np.abs(laws.grid - laws.anchor)
        drift = (laws.current_slopes * np.maximum(distances[:-1], distances[1:])).max(axis=0)
        loads = drift + (np.abs(self.y_star - ports.admittance) * high)[ports.loads]
        devices = self.rating / low[ports.devices] + (np.abs(ports.admittance) * high)[ports.devices]
        return np.asarray(np.concatenate([loads, devices]) / ports.size)

    def of_relaxation(self, multipliers: CutMultipliers) -> tuple[Form, Form]:
        """The loads' and the devices' cuts of the moment relaxation, made anew for these ranges."""
        ports, region = self._step.network.ports, self._step.domain.region
        phases = self._step.network.problem.demand.device_phases
        ranges = DeviceRanges(
            rating=self.rating,
            lossy=phases.lossy[phases.dispatched],
            m=self._m[ports.devices],
            p=region.p,
            q=region.q,
            m_star=self._m_star[ports.devices],
            s_star=self._s_star / self.rating,
        )
        loads = _weighed(load_cuts(self.laws, ports.size[ports.loads]), multipliers.loads)
        return loads, _weighed(device_cuts(ranges), multipliers.devices)

    def _price_sizes(self, multipliers: LocalMultipliers) -> np.ndarray:
        prices = np.abs(multipliers.prices)
        return np.asarray(np.maximum(prices, _LEAST_PRICE * np.average(prices, weights=self._step.network.ports.size)))

    def _priced_laws(self, pi: np.ndarray) -> AnchoredLaws:
        """The real laws Re(conj(π) f)."""
        laws = self.laws.laws
        factor = pi[:, None].conj()
        priced = replace(laws, coefficients=factor * laws.coefficients, gains=factor * laws.gains)
        return replace(self.laws, laws=priced.real)

    def of_loads(self, multipliers: LocalMultipliers, weights: CutWeights) -> Form:
        """The loads' terms of L, none of which is positive at a power flow. With g = Re(conj(π) f), each is

        g − g(m*) − g′ (E − E*) − K₊ D  +  c (|i − y* u|² − K D).
        """
        loads = self._step.network.ports.loads
        pi = multipliers.prices[loads]
        law = self._priced_laws(pi)
        root_K = self.laws.current_slopes.max(axis=0)
        slope_size = np.maximum(root_K, self._step.network.ports.size[loads])
        c = weights.stiffness * self._price_sizes(multipliers)[loads] / (2 * slope_size)
        bend = law.curvature()[1]
        ceiling = (E - law.anchor**2) * law.slope + (pi.conj() * self._f_star).real + D * (bend + c * root_K**2)
        if theta := weights.unanchored:
            slope, _, intercept = law.band()
            drift_slope, drift_intercept = self.laws.current_ceiling()
            line = E * (slope + c * drift_slope) + intercept + c * drift_intercept
            ceiling = ceiling * (1 - theta) + line * theta
        return P * pi.real + Q * pi.imag + DRIFT * c - ceiling

    def of_devices(self, multipliers: LocalMultipliers, weights: CutWeights, cost_size: float) -> Form:
        """The devices' terms of L: the law Re conj(π) (P + jQ + s), which is 0, and a multiple of one cut.

        Since  s − s* = −u conj(i − y* u) + s* (E − E*) / E*,  the cut is

        |i − y* u|² ≤ |s − s*|² / ((1 − θ) E_min) + |s*|² ((m_min + m*) / (m_min E*))² D / θ.
        """
        devices = self._step.network.ports.devices
        price_sizes = self._price_sizes(multipliers)[devices]
        pi, low, m_star = multipliers.prices[devices], self._low[devices], self._m_star[devices]
        by_distance = (self.rating / low) ** 2 / (1 - _SPLIT)
        by_voltage = (np.abs(self._s_star) * (low + m_star) / (low * m_star**2)) ** 2 / _SPLIT
        cut = DRIFT - D * by_voltage - squared_distance(self._s_star / self.rating) * by_distance
        wanted = weights.stiffness * price_sizes / (2 * _DEVICE_SLOPE * self.rating)
        shares = price_sizes * self.rating
        affordable = multipliers.firmness + weights.spending * cost_size * shares / (shares.sum() or 1.0)
        law = (P + p * self.rating) * pi.real + (Q + q * self.rating) * pi.imag
        return law + cut * np.minimum(wanted, affordable / by_distance)

    def in_network(self, loads: Form, devices: Form) -> HermitianForm:
        """Write the loads' and the devices' terms as a Hermitian form in z, through u = u₀ + δu and i = y u + σ ξ.

        The terms in the devices' own variables p, q, t and M are left out, since the devices' program has them.
        """
        step = self._step
        ports = step.network.ports
        counts = ports.loads.stop, len(self.rating)

        def joined(of_loads: np.ndarray | float, of_devices: np.ndarray | float) -> np.ndarray:
            return np.concatenate([np.zeros(counts[0]) + of_loads, np.zeros(counts[1]) + of_devices])

        def weight(symbol: Symbol) -> np.ndarray:
            return joined(loads.weights.get(symbol, 0.0), devices.weights.get(symbol, 0.0))

        by_E, by_l, by_D, by_drift = weight("E"), weight("l"), weight("D"), weight("drift")
        pi = weight("P") + 1j * weight("Q")
        u0, sigma = step.u_origin, ports.size
        off = ports.admittance - self.y_star  # i − y* u = off u + σ ξ

        # The form is  a |u|² + Re(b u conj(ξ)) + (by_drift + by_l) σ² |ξ|² + by_D |u − u*|².
        a = (pi * ports.admittance).real + by_E + by_drift * np.abs(off) ** 2 + by_l * np.abs(ports.admittance) ** 2
        b = (pi.conj() + 2 * by_drift * off + 2 * by_l * ports.admittance) * sigma
        value = a * np.abs(u0) ** 2 + by_D * np.abs(u0 - self.u_star) ** 2 + joined(loads.constant, devices.constant)
        g = np.concatenate([np.zeros(len(step.origin)), a * u0 + by_D * (u0 - self.u_star), b * u0 / 2])
        u = step.port_entries
        xi = u + len(u)
        entries = np.concatenate([a + by_D, b, (by_drift + by_l) * sigma**2])
        return HermitianForm(float(value.sum()), g, np.concatenate([u, xi, xi]), np.concatenate([u, u, xi]), entries)


@dataclass(frozen=True)
class ConvexStep:
    """The ports' terms with which a step's Lagrangian is convex. `value` is the minimum of its part in z."""

    weights: CutWeights | None
    """It is None if the multipliers are the moment relaxation's."""
    terms: PortTerms
    loads: Form
    devices: Form
    value: float


def made_convex(
    subspace: Subspace,
    rest: HermitianForm,
    terms: PortTerms,
    multipliers: LocalMultipliers | RelaxedMultipliers,
    trials: list[CutWeights],
    cost_size: float,
) -> tuple[ConvexStep, Minimum] | None:
    """Try weights in turn, until the ports' terms and the `rest` of the Lagrangian are convex together."""

    def forms() -> Iterator[tuple[CutWeights | None, Form, Form]]:
        if isinstance(multipliers, RelaxedMultipliers):
            yield None, *terms.of_relaxation(multipliers.cuts)
            return
        for weights in trials:
            yield weights, terms.of_loads(multipliers, weights), terms.of_devices(multipliers, weights, cost_size)

    for weights, loads, devices in forms():
        form = rest + terms.in_network(loads, devices)
        if (minimum := subspace.minimum(form.Q, form.g, cost_size)) is not None:
            return ConvexStep(weights, terms, loads, devices, form.value + minimum.value), minimum
    return None
