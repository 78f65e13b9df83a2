"""The branch-flow SDP: Li et al.'s problem (23), relaxed to their (29) by dropping the rank constraint.

`SdpStep.__init__` is the list of its constraints. `branch_flow.py` has the network's, each with its equation.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations import objective
from sdpflow.formulations.blocks.coordinates import with_common_mode_scaled
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.formulations.branch_flow import load_laws, ranks
from sdpflow.formulations.branch_flow import view as branch_flow
from sdpflow.formulations.branch_flow.angles import Angles
from sdpflow.formulations.branch_flow.load_laws import Ranges
from sdpflow.formulations.branch_flow.port_blocks import PortBlocks
from sdpflow.formulations.branch_flow.prices import nodal_prices
from sdpflow.formulations.branch_flow.tethers import Tethers, tethers
from sdpflow.formulations.checks import LimitPrices
from sdpflow.formulations.devices import add_devices, add_storage
from sdpflow.formulations.lifted_view import LiftedView
from sdpflow.formulations.limits import limit_prices
from sdpflow.formulations.relaxation import LiftedModel, RankReport
from sdpflow.formulations.view import Context
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Step

_PORT_RESISTANCE = 1e-3
"""The price of a port block's squared current in `current_cost`: about that of a short line."""


class SdpStep(LiftedView):
    """One step's variables and constraints. It is also the view that objective terms and limits are written against."""

    def __init__(
        self,
        program: Program,
        net: TwoPorts,
        flat: FlowSolution,
        operating_point: FlowSolution,
        ranges: Ranges,
        tethers: Tethers,
    ) -> None:
        """Add one step to a program.

        The power flow `operating_point` sets the scaling, which has no effect on the optimum.
        """
        self.program = program
        self.net = net
        self.problem = net.problem
        self.flat = flat
        self.step = operating_point.step
        demand = net.problem.demand
        self._typical = typical = operating_point if operating_point.converged else flat
        admittance, other_loads = load_laws.split_impedance(demand, self.step)

        self.blocks = branch_flow.add_semidefinite_blocks(program, net, typical)  # (15)
        self.devices = add_devices(program, demand.device_phases, self.step.idle)  # (1)-(7), (20)-(22), (26)-(28)
        branch_flow.fix_source_voltage(program, net, self.blocks)  # (19)
        branch_flow.add_ohms_law(program, net, self.blocks)  # (13)
        self.port_blocks = PortBlocks(program, net, self.blocks, typical, other_loads)
        s = branch_flow.bus_injections(net, self.blocks, self._drawn_by_ports(other_loads, ranges), admittance)  # (14)
        self.balance_rows, self._source_power = branch_flow.add_power_balance(program, net, self.blocks, s)  # (12)
        self.limit_ranges = branch_flow.add_operating_limits(program, self)  # (17), (18)
        self._add_tethers(tethers)

        context = Context(self.problem, self.step, flat.V, self, self.devices)
        self.terms = {name: term.gathered() for name, term in objective.terms(context).items()}  # (9)-(11)
        self.cost = objective.weighted(self.problem, self.terms).gathered()  # (8)

    def _drawn_by_ports(self, loads: Step, ranges: Ranges) -> Affine:
        """What the ports take from each coordinate: `loads` by their laws, less what the devices inject."""
        demand = self.problem.demand
        needs_voltages = demand.curved_ports.any() or len(self.port_blocks.ports)
        E = self.port_squared if needs_voltages else Affine.constant(demand.nominal_voltage**2)
        tangent = self.problem.options.load_laws == "tangent"
        self.loads = load_laws.add_port_loads(self.program, demand, loads, E, ranges, tangent=tangent)
        power = self.loads.power - self.devices.power.scattered(demand.device_port, len(demand.ports))
        return self.port_blocks.draw(
            power, lambda: load_laws.current_ceiling(demand, loads, E, ranges, tangent=tangent)
        )

    def _add_tethers(self, tethers: Tethers) -> None:
        """Add |u − κ u₀|² ≤ δ² for the voltages that nothing else holds; see `tethers.py`."""
        if len(tethers.lengths):
            self.program.between(self.blocks.product(tethers.forms, tethers.forms).real, upper=tethers.lengths**2)

    # The view

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self.blocks.product(self.net.nodes.combine(left), self.net.nodes.combine(right))

    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self.blocks.product(self.net.conductors.combine(left), self.net.conductors.combine(right))

    def terminal_current_squared(self, series: sp.csr_array, shunts: sp.csr_array) -> Affine:
        currents = self.net.conductors.combine(series)
        conductors = series.indices[series.indptr[:-1]]
        shunts = with_common_mode_scaled(shunts, conductors, self.problem.grid, self._typical.V)
        terminal = currents + self.net.beside(currents.block, shunts)
        return self.blocks.product(terminal, terminal).real

    def power_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        """Entries of Li's S: `left` holds voltages at a branch's sending end, and `right` its currents."""
        currents = self.net.conductors.combine(right)
        return self.blocks.product(self.net.beside(currents.block, left), currents)

    def source_power(self) -> Affine:
        return self._source_power

    @cached_property
    def _angles(self) -> Angles:
        return Angles(self.net, self.blocks, self.flat)

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        """The stand-in of `angles.py` for the angles of `rows V`, since the SDP has no angles."""
        return self._angles.of(rows) + np.angle((rows @ self.flat.V) * reference.conj())

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        """The stand-in is Im(v_12 e^(−j nominal)) = |V_1| |V_2| sin(θ_1 − θ_2 − nominal), over the no-load sizes."""
        sizes = np.abs((first @ self.flat.V) * (second @ self.flat.V))
        return (self.voltage_product(first, second) * (np.exp(-1j * nominal) / sizes)).imag

    def head_current_squared(self) -> Affine:
        """The head's squared currents, which are diag(l) of the source's impedance."""
        head = self.net.conductors[:3]
        if head.block[0] > 0:
            return self.blocks.product(head, head).real
        # Several blocks draw on the source, so their cross terms are not lifted: all that is known is l ≥ |I|².
        top, side, real, imaginary = map(Affine.variables, self.program.declare("soc", 3, 4).T)
        self.program.equal(top - side - 1.0)
        self.program.equal(real + 1j * imaginary - self.head_current())
        return top + side  # top² − side² = top + side

    # What the checks and the recovery ask of a relaxation

    @cached_property
    def port_squared(self) -> Affine:
        """|u|² at each port."""
        voltage = self.net.voltage.combine(self.net.ports)
        return self.blocks.product(voltage, voltage).real

    def current_cost(self) -> Cost:
        """A cost that rises with every current that the relaxation is free to invent."""
        converters = Cost(self.devices.loss) + Cost(self.devices.losses.store)
        return self.network_loss() + converters + Cost(self.port_blocks.squared_current * _PORT_RESISTANCE)

    def measure(self, x: np.ndarray) -> RankReport:
        ports = self.port_blocks.lifted.matrices(x) if len(self.port_blocks.ports) else None
        return ranks.measure(self.net, self.blocks.matrices(x), self.conductor_loss.value(x), ports)

    def prices(self, y: np.ndarray) -> np.ndarray:
        return nodal_prices(self.net, y[self.balance_rows])

    def limit_prices(self, solution: Solution) -> list[LimitPrices]:
        """The price of each of the network's limits, and of the converters' ratings."""
        ratings = self.devices.rating_prices(self.problem.demand.device_phases, solution)
        return [*limit_prices(self, self.limit_ranges, solution), ratings]

    def write(self, state: FlowSolution, x: np.ndarray) -> None:
        """Put the lift of a power flow into the program's variables x: its blocks, loads and devices."""
        self.blocks.write(self.net.vectors(state), x)
        self.port_blocks.write(state, x)
        self.loads.write(np.abs(self.problem.demand.across @ state.V), x)
        self.devices.write(self.problem.demand.device_phases, state.dispatch, state.sizes, x)


SdpModel = LiftedModel[SdpStep]


def relax(
    networks: list[TwoPorts], flows: list[PowerFlow], operating_point: list[FlowSolution], ranges: list[Ranges]
) -> SdpModel:
    """Build Li's (29).

    Each list has an entry for each step: its blocks, a power flow, and its ports' voltage ranges.
    """
    program = Program()
    steps = [
        SdpStep(program, net, flow.flat, state, step_ranges, tethers(net, flow, state))
        for net, flow, state, step_ranges in zip(networks, flows, operating_point, ranges, strict=True)
    ]
    add_storage(program, networks[0].problem, [step.devices for step in steps])  # (34)-(36)
    return LiftedModel(program, steps, Cost.total([step.cost for step in steps]))
