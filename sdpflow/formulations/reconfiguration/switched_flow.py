"""LinDist3Flow with switches that may open and regulators that may boost, for Singh et al.'s (2), (4) and (5).

The equations are those of `Linearisation` about the no-load voltages, with a branch for each conductor. The unknowns z
are its y, but with voltages counted from zero, so that Re ξ is Singh et al.'s v over its no-load value. The rows are in
the order of the unknowns: the power balance at each node, and then the voltage law of each conductor.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from sdpflow.formulations.limits import voltage_band
from sdpflow.formulations.linear.branches import conductor_branches
from sdpflow.formulations.linear.linearisation import Linearisation
from sdpflow.formulations.linear.phasors import loss_factor
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.formulations.reconfiguration.regulators import direction, rises
from sdpflow.network.sparse import GROUND, assemble, differences, scaled
from sdpflow.powerflow.circuit import held_shunts
from sdpflow.powerflow.relays import RegulatorRelay, build_relays
from sdpflow.study.controls import TapChanger

_CURRENT_MARGIN = 1.25
"""The big-M of a switch's current exceeds all that the feeder draws by this factor."""


def _stacked(matrix: sp.csr_array) -> sp.csr_array:
    """Return the real parts of the rows, above their imaginary parts."""
    return sp.vstack([matrix.real, matrix.imag], format="csr")


def _in_phase(rows: sp.csr_array, phasors: np.ndarray) -> sp.csr_array:
    """Rotate each row so that its real part is in phase with its entry of `phasors`."""
    return scaled(rows, np.exp(-1j * np.angle(phasors)))


@dataclass(frozen=True)
class Sample:
    """One step's equations `matrix z = right`, with every switch closed."""

    matrix: sp.csr_array
    right: np.ndarray
    output: np.ndarray
    """This is each inverter's output, as a fraction of its rating."""
    most_current: np.ndarray
    """No switch's current exceeds these two, in phase with its voltage and at right angles to it."""


class SwitchedFlow:
    """The part of the linear network that all samples share."""

    def __init__(self, network: Network) -> None:
        self.network = network
        problem = network.problem
        grid = problem.grid
        flat = network.no_load
        self.model = model = Linearisation(conductor_branches(problem, flat.V), flat, flat=True)
        self.voltage = model.unit[model.net.receiving]
        """Each conductor's power and voltage law refer to this no-load voltage."""
        self._laws = np.arange(model.size - 2 * len(self.voltage), model.size)

        # (2): a shunt on a phase draws a power linear in the magnitude. On a neutral, or with no ground, it is exact.
        Y = held_shunts(grid)
        on_phase = model.is_phase & (grid.ungrounded_section < 0)
        shunts = Y @ (scaled(model.xi.real, 2 * flat.V * on_phase) + scaled(model.du, ~on_phase))
        self._shunt_offset = model.unit * (Y @ (flat.V * on_phase)).conj()
        self._matrix = self._in_balance(model.balance + scaled(shunts.conj(), model.unit))
        self._matrix += self._in_laws(model.voltage_law)
        for changer in network.changers:
            if changer.mode == "fixed":
                share = 1 - 1 / changer.value(changer.position)  # of the secondary voltage
                self._matrix -= self._boosts(changer) @ self.magnitudes(self._coils(changer)[1]) * share
        self._at_ports = self._in_balance(model.share), self._in_balance(1j * model.share)

    def _in_balance(self, powers: sp.csr_array) -> sp.csr_array:
        """Place complex rows, one for each node, among the equations."""
        rows = _stacked(powers[self.model.sources :])
        rows.resize(self.model.size, powers.shape[1])
        return rows

    def _in_laws(self, rows: sp.csr_array) -> sp.csr_array:
        """Place real rows, two for each conductor, among the equations."""
        return sp.vstack([sp.csr_array((self._laws[0], rows.shape[1])), rows], format="csr")

    def _coils(self, changer: TapChanger) -> tuple[np.ndarray, sp.csr_array]:
        """Return the nodes of each tapped coil, and the rows that give their voltages over the rated one."""
        grid = self.network.problem.grid
        winding = changer.winding
        ends = np.array([[grid.nodes.get((winding.bus, node), GROUND) for node in coil] for coil in winding.coils])
        return ends, scaled(differences(ends, len(grid.nodes)), cols=grid.volts / (1e3 * winding.kv))

    def _boosts(self, changer: TapChanger) -> sp.csr_array:
        """Return the right-hand side of a unit rise in each tapped coil's voltage, in phase with that voltage."""
        grid = self.network.problem.grid
        ends, rows = self._coils(changer)
        branch = next(b for b in grid.branches if b.kind == "transformer" and b.name == changer.transformer.name)
        conductor = np.array(branch.conductors)
        coil = np.arange(len(conductor)) % len(ends)
        node = np.where(ends[:, 0] != GROUND, *ends.T)[coil]
        rise = grid.C[node, conductor] / rows[coil, node] * np.exp(1j * np.angle(rows @ self.network.no_load.V))[coil]
        laws = assemble(conductor, coil, rise * self.voltage[conductor].conj(), (len(self.voltage), len(ends)))
        return self._in_laws(_stacked(laws))

    def _relay(self, changer: TapChanger) -> sp.csr_array:
        """Return the map from z to what a local regulator reads, per unit. Of several phases it takes the first."""
        relay = build_relays(self.network.problem.grid, [changer])[0]
        assert isinstance(relay, RegulatorRelay)
        form = relay.compensated.only([0]) * (changer.winding.tap_step / relay.step_volts)
        row = form.on_V @ self.model.dV[form.nodes] + form.on_I @ self.model.dI[form.conductors]
        return sp.csr_array(_in_phase(row, form.at(self.network.no_load.V, self.network.no_load.I)).real)

    def rows_of(self, conductors: np.ndarray) -> np.ndarray:
        """Return where in z the conductors' P are, and then their Q. Their voltage laws have the same rows."""
        return self._laws[np.r_[conductors, len(self.voltage) + conductors]]

    def magnitudes(self, rows: sp.csr_array) -> sp.csr_array:
        """Return the map from z to the magnitudes of the voltages `rows @ V`."""
        return sp.csr_array(_in_phase(rows @ self.model.dV, rows @ self.network.no_load.V).real)

    @cached_property
    def secondaries(self) -> list[sp.csr_array]:
        """These map z to the voltages that each controlled regulator boosts: its coils', or a local one's relay's."""
        return [
            self._relay(changer) if changer.mode == "local" else self.magnitudes(self._coils(changer)[1])
            for changer in self.network.controlled
        ]

    @cached_property
    def widest_boosts(self) -> np.ndarray:
        """Each controlled regulator's boost is at most row 0 times its primary voltage, plus row 1, by (22)."""
        changers = self.network.controlled
        overshoot = [changer.controls[0].bandwidth / 2 * (changer.mode == "local") for changer in changers]
        return np.array([[np.abs(rises(changer)).max() for changer in changers], overshoot])

    @cached_property
    def controls(self) -> np.ndarray:
        """These are the right-hand sides of each inverter absorbing all it may, and then of each unit boost."""
        demand = self.network.problem.demand
        kvar = np.zeros((len(demand.device_phases), len(self.network.inverters)))
        for number, phases in enumerate(self.network.inverters.values()):
            kvar[phases, number] = demand.device_phases.curve[phases, 2]
        boosts = []
        for changer in self.network.controlled:
            coils = self._boosts(changer).toarray() * direction(changer)
            boosts.append(coils.sum(axis=1, keepdims=True) if changer.mode == "local" else coils)  # ganged
        return np.hstack([-self._at_ports[1] @ (demand.to_ports @ kvar), *boosts])

    @cached_property
    def limited(self) -> sp.csr_array:
        """This maps z to the voltages that `v_min` and `v_max` apply to. It is empty if the study has neither."""
        return self.magnitudes(voltage_band(self.network.problem).quantity.rows)

    @cached_property
    def losses(self) -> sp.csr_array:
        """The series loss is ‖losses z‖². There is a row for each conductor's P, and then one for its Q."""
        factor = loss_factor(self.network.problem.grid.Z_lossy)
        return _stacked(_in_phase(factor @ self.model.dI, factor @ np.exp(1j * np.angle(self.voltage))))

    @cached_property
    def core_loss(self) -> float:
        """The branches' shunts lose this at the no-load voltages."""
        return max(float(self.network.no_load.network_loss), 0.0)

    def sample(self, index: int) -> Sample:
        """Return the equations of one step, whose loads are linear in their voltage: (1b), (1c) and (2)."""
        model = self.model
        grid = self.network.problem.grid
        demand = self.network.problem.demand
        step = demand.step(index)
        power, slope = model.port_law(step)
        power = power - demand.to_ports @ step.idle
        active, reactive = self._at_ports
        matrix = (
            self._matrix + (scaled(active, cols=slope.real) + scaled(reactive, cols=slope.imag)) @ model.port_change
        )
        balance = (self._shunt_offset - model.share @ (power - slope * model.port_magnitude))[model.sources :]
        emf = np.pad(grid.emf if step.emf is None else step.emf, (0, len(balance)))
        law = -self.voltage.conj() * (grid.C.T @ emf)
        right = np.r_[balance.real, balance.imag, law.real, law.imag]
        output = demand.output[index, [phases[0] for phases in self.network.inverters.values()]]
        return Sample(matrix, right, output, self._most_current(power, slope))

    def _most_current(self, power: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Add up the currents that all ports, shunts and inverters can draw."""
        grid = self.network.problem.grid
        demand = self.network.problem.demand
        at = self.model.port_magnitude
        absorbed = sum(demand.device_phases.curve[phases, 2].sum() for phases in self.network.inverters.values())
        V = self.network.no_load.V
        drawn = np.r_[power / at, slope / 2, 2 * V * (grid.Y @ V).conj(), 1j * absorbed / at.min(initial=1.0)]
        if (demand.ports[:, 1] != GROUND).any() or any(len(t.windings[0].coils) > 1 for t in grid.feeder.transformers):
            return np.full(2, 2 * _CURRENT_MARGIN * np.abs(drawn).sum())  # phases share currents, at other angles
        return _CURRENT_MARGIN * np.array([np.abs(drawn.real).sum(), np.abs(drawn.imag).sum()])

    def factorised(self, sample: Sample, closed: np.ndarray) -> SuperLU:
        """Factorise a sample's equations in one topology. An open switch has rows that set its flow, for its law."""
        opened = np.zeros(self.model.size, bool)
        opened[self.rows_of(self.network.open_conductors(closed))] = True
        return splu(sp.csc_array(scaled(sample.matrix, ~opened) + sp.diags_array(opened * 1.0)))
