"""The linearised network, solved once for each sample so that only the decisions remain as unknowns.

The equations are the AC power flow's, with each current taken as its power over the *no-load* voltage. A current is
then a power flow, Kirchhoff's law is Singh et al.'s lossless (4), and the in-phase part of the voltage law is their
(5); with three phases these are LinDist3Flow's. Every load and shunt is linear in its voltage magnitude, their (2).
Unlike `Linearisation`, this form keeps a row for each conductor, which is what a switch or a tap acts on.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sdpflow.formulations.blocks.twoports import NEUTRAL
from sdpflow.formulations.limits import voltage_band
from sdpflow.formulations.linear.phasors import loss_factor
from sdpflow.formulations.reconfiguration.network import Network, TapChanger
from sdpflow.network.sparse import GROUND, assemble, scaled
from sdpflow.powerflow.circuit import held_shunts


def _real(matrix: sp.csr_array) -> sp.csr_array:
    """The rows that give `Re(matrix @ w)` from [Re w; Im w]."""
    return sp.hstack([matrix.real, -matrix.imag], format="csr")


def _stacked(matrix: sp.csr_array) -> sp.csr_array:
    return sp.vstack([matrix.real, matrix.imag], format="csr")


def _direction(phasors: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(1j * np.angle(phasors)))


@dataclass(frozen=True)
class Sample:
    """One step's equations `matrix z = right` in z = [Re w; Im w], with every switch closed."""

    matrix: sp.csr_array
    right: np.ndarray
    output: np.ndarray
    """Of each inverter, as a fraction of its rated output."""
    most_current: np.ndarray
    """Bounds on the parts of a switch's current in phase with its voltage, and at right angles, over all phases."""


class Equations:
    """What all samples share. Matrices of rows act on z; matrices of columns are right-hand sides."""

    def __init__(self, network: Network) -> None:
        self.network = network
        grid = network.problem.grid
        demand = network.problem.demand
        flat = network.flat
        self.nodes = len(grid.nodes)
        self.size = network.size
        self._voltages = sp.eye_array(self.nodes, self.size, format="csr")
        self._currents = sp.eye_array(self.size - self.nodes, self.size, k=self.nodes, format="csr")
        self._laws = scaled(self._voltages.T, np.arange(self.size) >= len(grid.emf))
        u = demand.across @ flat
        self._u = np.where(np.abs(u) > 1e-6, u, 1.0)
        self._into = sp.csr_array(self._laws @ demand.across.T)
        self._ports = self.magnitudes(demand.across)

        # A shunt on a phase draws a power linear in the magnitude. On a neutral, or with no ground, it stays exact.
        Y = held_shunts(grid)
        on_phase = (np.abs(flat) >= NEUTRAL) & (grid.ungrounded_section < 0)
        shunts = self._laws @ scaled(Y, cols=on_phase * 2 * _direction(flat))
        exact = self._laws @ (scaled(Y, cols=~on_phase) @ self._voltages + grid.C @ self._currents)
        exact += self._currents.T @ (grid.C.T @ self._voltages - grid.Z @ self._currents)
        exact += sp.diags_array((np.arange(self.size) < len(grid.emf)) * 1.0)
        self._matrix = sp.vstack([_real(exact), _real(-1j * exact)], format="csr")
        self._matrix += _stacked(shunts) @ self.magnitudes(sp.eye_array(self.nodes, format="csr"))
        for changer in network.changers:
            if changer.control == "fixed":
                self._matrix -= _stacked(network.boosts(changer)) @ self._secondary(changer) * (1 - 1 / changer.ratio)
        self._right = self._laws @ (Y @ (flat * on_phase))
        self._right[: len(grid.emf)] = grid.emf
        self._shunt_power = (flat * (Y @ flat).conj())[len(grid.emf) :]

    def magnitudes(self, rows: sp.csr_array) -> sp.csr_array:
        """The part of each voltage `rows @ V` that is in phase with its no-load value: Singh et al.'s v."""
        return _real(scaled(rows, _direction(rows @ self.network.flat).conj()) @ self._voltages)

    def _secondary(self, changer: TapChanger) -> sp.csr_array:
        return self.magnitudes(changer.coils(self.network.problem.grid)[1])

    @cached_property
    def secondaries(self) -> list[sp.csr_array]:
        """For each controlled regulator, the voltages of its tapped coils."""
        return [self._secondary(changer) for changer in self.network.controlled]

    @cached_property
    def controls(self) -> np.ndarray:
        """A column for each inverter, and then for a unit boost in each of those coils."""
        boosts = [_stacked(self.network.boosts(changer)) for changer in self.network.controlled]
        return np.asarray(sp.hstack([self._absorbing(), *boosts]).toarray())

    @cached_property
    def limited(self) -> sp.csr_array:
        """The voltages that `v_min` and `v_max` apply to; none if the study has neither."""
        return self.magnitudes(voltage_band(self.network.problem).quantity.rows)

    @cached_property
    def turns(self) -> sp.csr_array:
        """An orthogonal map of z that refers each series current to the no-load voltage at its start."""
        starts = sp.csc_array(self.network.problem.grid.C > 0)
        first = np.where(np.diff(starts.indptr) > 0, np.append(starts.indices, 0)[starts.indptr[:-1]], 0)
        turn = sp.diags_array(np.r_[np.ones(self.nodes), _direction(self.network.flat[first]).conj()], format="csr")
        return sp.vstack([_real(turn), _real(-1j * turn)], format="csr")

    @cached_property
    def losses(self) -> tuple[sp.csr_array, np.ndarray]:
        """Rows whose squares add up to the series loss, and for each the switch that it belongs to, or −1."""
        factor = loss_factor(self.network.problem.grid.Z_lossy) @ self._currents
        owner = np.full(self.size, -1)
        for number, rows in enumerate(self.network.conductors):
            owner[rows] = number
        factor = scaled(factor, _direction(factor @ self._aligned).conj())
        return sp.vstack([_real(factor), _real(-1j * factor)], format="csr"), np.tile(owner[self.nodes :], 2)

    @cached_property
    def _aligned(self) -> np.ndarray:
        """A w with unit currents in phase with the voltages."""
        real, imaginary = np.split(self.turns.T @ np.r_[np.ones(self.size), np.zeros(self.size)], 2)
        return np.asarray(real + 1j * imaginary)

    @cached_property
    def core_loss(self) -> float:
        """At the no-load voltages."""
        flat = self.network.flat
        return max(float((flat.conj() @ (self.network.problem.grid.Y_branches @ flat)).real), 0.0)

    def _absorbing(self) -> sp.csr_array:
        """One column for each inverter: absorbing all the reactive power that its curve allows."""
        demand = self.network.problem.demand
        inverters = self.network.inverters
        device_phase = np.concatenate([np.zeros(0, np.intp), *(inverter.device_phases for inverter in inverters)])
        owner = np.repeat(np.arange(len(inverters)), [len(inverter.device_phases) for inverter in inverters])
        port = demand.device_port[device_phase]
        currents = (1j * demand.device_phases.curve[device_phase, 2] / self._u[port]).conj()
        return _stacked(-self._into @ assemble(port, owner, currents, (len(self._u), len(inverters))))

    def sample(self, index: int) -> Sample:
        demand = self.network.problem.demand
        at = np.abs(self._u)
        step = demand.step(index)
        power = demand.law(step, at) - demand.to_ports @ step.idle
        slope = demand.slope(step, at)
        matrix = self._matrix + _stacked(scaled(self._into, cols=(slope / self._u).conj())) @ self._ports
        right = self._right - self._into @ ((power - slope * at) / self._u).conj()
        if step.emf is not None:
            right[: len(step.emf)] = step.emf
        output = demand.output[index, [inverter.device_phases[0] for inverter in self.network.inverters]]

        reactive = sum(
            demand.device_phases.curve[inverter.device_phases, 2].sum() for inverter in self.network.inverters
        )
        drawn = np.r_[power / at, slope / 2, 2 * self._shunt_power, 1j * reactive / at.min(initial=1.0)]
        most = np.array([np.abs(drawn.real).sum(), np.abs(drawn.imag).sum()])
        grid = self.network.problem.grid
        if (demand.ports[:, 1] != GROUND).any() or any(len(t.windings[0].coils) > 1 for t in grid.feeder.transformers):
            most[:] = 2 * np.abs(drawn).sum()  # phases share their currents, at other angles
        return Sample(sp.csr_array(matrix), np.r_[right.real, right.imag], output, 1.25 * most)

    def factorised(self, sample: Sample, closed: np.ndarray) -> SuperLU:
        """An open switch's voltage law gives way to a row that sets its current."""
        opened = np.tile(self.network.opened(closed), 2)
        return splu(sp.csc_array(scaled(sample.matrix, ~opened) + sp.diags_array(opened * 1.0)))
