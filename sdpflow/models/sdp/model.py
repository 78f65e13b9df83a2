"""The branch-flow SDP: Li et al.'s problem (23), relaxed to their (29) by dropping the rank constraint."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sdpflow.acflow.flow import PowerFlow
from sdpflow.acflow.solution import FlowSolution
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.models import objective
from sdpflow.models.blocks.lifting import Lifted, natural_basis
from sdpflow.models.blocks.partition import Role
from sdpflow.models.blocks.twoports import LinearForms, TwoPorts
from sdpflow.models.checks import LimitPrices
from sdpflow.models.devices import add_devices, add_storage
from sdpflow.models.lifted_view import LiftedView
from sdpflow.models.limits import add_limits, limit_prices
from sdpflow.models.sdp import load_laws
from sdpflow.models.sdp.angles import Angles
from sdpflow.models.sdp.load_laws import Ranges
from sdpflow.models.sdp.port_blocks import PortBlocks
from sdpflow.models.sdp.tethers import Tethers, tethers
from sdpflow.models.view import Context
from sdpflow.network.sparse import GROUND, scaled

_CURRENT_FLOOR = 0.3
"""A block's currents are scaled to their expected size, but to no less than this share of the head's:
an inexact relaxation invents large currents on small lines."""


class SdpStep(LiftedView):
    """One step's variables and constraints; it is also the `View` that objective terms are written against."""

    def __init__(
        self,
        program: Program,
        net: TwoPorts,
        flat: FlowSolution,
        operating_point: FlowSolution,
        ranges: Ranges,
        tethers: Tethers,
    ) -> None:
        """`operating_point` is a power flow of this step. It sets the scaling, which has no effect on the optimum."""
        self.program, self.net, self.flat, self.step = program, net, flat, operating_point.step
        self.problem = problem = net.problem
        self.blocks = self._lift_blocks(operating_point if operating_point.converged else flat)
        self.devices = add_devices(program, problem.demand.device_phases, self.step.idle)  # (1)-(7), (20)-(22)
        self._add_ohms_law()  # (13), (19)
        self._add_power_balance(operating_point if operating_point.converged else flat, ranges)  # (12), (14)
        self.limit_ranges = add_limits(program, problem, self)  # (17), (18)
        self._no_rows = program.between(Affine.constant([]))
        if len(tethers.lengths):
            program.between(self.blocks.product(tethers.forms, tethers.forms).real, upper=tethers.lengths**2)
        context = Context(problem, self.step, flat.V, self, self.devices.power, self.devices.apparent)
        self.terms = objective.terms(context)
        self.cost = objective.weighted(problem, self.terms)

    def _lift_blocks(self, operating_point: FlowSolution) -> Lifted:
        """(15)"""
        net, outlets = self.net, self.net.outlets
        x = net.vectors(operating_point)
        expected = net.parts.current[net.parts.tree.vertex[net.coordinates.node[outlets.coordinate]]]
        impedance = np.abs(outlets.voltage.coef[np.arange(len(expected)), outlets.position])
        expected = (
            np.maximum(expected, _CURRENT_FLOOR * net.parts.feeder_current + 1e-6)
            + 0.1 * abs(net.offsets.diagonal())[outlets.coordinate]
        )
        current = np.ones(x.shape)
        current[outlets.block, outlets.position] = np.minimum(expected, 1 / np.maximum(impedance, 1e-9))
        return Lifted(self.program, net.sizes, net.inputs, natural_basis(x, net.inputs, current))

    def _add_ohms_law(self) -> None:
        net, inlets, outlets, blocks = self.net, self.net.inlets, self.net.outlets, self.blocks
        feed = net.voltage[inlets.coordinate]
        at_source = inlets.coordinate < len(net.problem.grid.emf)
        feed.coef[at_source, 0] = 1.0
        first = np.unique(inlets.block * blocks.T.shape[1] + inlets.position, return_index=True)[1]
        first = first[inlets.block[first] > 0]
        blocks.tie_inputs(self.program, inlets.block[first], inlets.position[first], blocks, feed[first])
        closing = np.flatnonzero(~net.defining)
        for target in np.unique(net.voltage.block[outlets.coordinate[closing]]):
            index = closing[net.voltage.block[outlets.coordinate[closing]] == target]
            own = np.matmul(outlets.voltage.coef[index, None, :], blocks.T[outlets.block[index]])[:, 0]
            blocks.tie(self.program, outlets.block[index], own, blocks, net.voltage[outlets.coordinate[index]])

    def _add_power_balance(self, operating_point: FlowSolution, ranges: Ranges) -> None:
        net, demand, product = self.net, self.net.problem.demand, self.blocks.product
        size, sources = len(net.lead), len(net.problem.grid.emf)
        admittance, rest = load_laws.split_impedance(demand, self.step)
        self.port_blocks = PortBlocks(self.program, net, self.blocks, operating_point, rest)
        needs_ranges = demand.curved_ports.any() or len(self.port_blocks.ports)
        E = self.port_squared if needs_ranges else Affine.constant(demand.nominal_voltage**2)
        tangent = net.problem.options.load_laws == "tangent"
        power = load_laws.port_power(self.program, demand, rest, E, ranges, tangent=tangent)
        power = power - self.devices.power.scattered(demand.device_port, len(demand.ports))
        drawn = self.port_blocks.draw(power, lambda: load_laws.current_ceiling(demand, rest, E, ranges))

        for taps, sign in ((net.inlets, 1.0), (net.outlets, -1.0)):
            keys, wanted = taps.block * size + taps.coordinate, taps.block * size + net.lead[taps.coordinate]
            order = np.argsort(keys)
            found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)] if len(keys) else order
            if (keys[found] != wanted).any():
                raise net.unsupported(
                    taps.coordinate[keys[found] != wanted][0], "a loop that closes on its neutral alone"
                )
            drawn = drawn + product(taps.voltage[found], taps.current).scattered(taps.coordinate, size) * sign
        if admittance.any() or net.offsets.nnz:
            Y = sp.csr_array(net.offsets + net.ports.T @ scaled(net.ports, admittance.conj()))
            drawn = drawn + product(net.voltage[net.lead], LinearForms(net.voltage.block, Y @ net.voltage.coef))
        # The rows of the sources' ideal voltages are no constraints: they give the power that the sources deliver.
        self._source_power, balance = drawn.split(sources)
        self.balance_rows = self.program.equal(balance)

    @cached_property
    def port_squared(self) -> Affine:
        voltage = self.net.voltage.combine(self.net.ports)
        return self.blocks.product(voltage, voltage).real

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self.blocks.product(self.net.nodes.combine(left), self.net.nodes.combine(right))

    def current_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        return self.blocks.product(self.net.conductors.combine(left), self.net.conductors.combine(right))

    def source_power(self) -> Affine:
        return self._source_power

    @property
    def voltage_rows(self) -> int:
        return self._range_of("voltage")

    @property
    def current_rows(self) -> int:
        return self._range_of("current")

    def _range_of(self, kind: str) -> int:
        return next((number for band, number in self.limit_ranges.items() if band.quantity.of == kind), self._no_rows)

    def limit_prices(self, solution: Solution) -> list[LimitPrices]:
        """The price of each of the network's limits, and of the converters' ratings."""
        ratings = self.devices.rating_prices(self.problem.demand.device_phases, solution)
        return [*limit_prices(self, self.limit_ranges, solution), ratings]

    def angle(self, rows: sp.csr_array, reference: np.ndarray) -> Affine:
        return self._angles.of(rows) + np.angle((rows @ self.flat.V) * reference.conj())

    @cached_property
    def _angles(self) -> Angles:
        return Angles(self.net, self.blocks, self.flat)

    def angle_between(self, first: sp.csr_array, second: sp.csr_array, nominal: np.ndarray) -> Affine:
        """The stand-in is the sine of the angle times the two magnitudes, from the off-diagonal of v."""
        v = self.blocks.product(self.net.nodes.combine(first), self.net.nodes.combine(second))
        return (v * (np.exp(-1j * nominal) / np.abs((first @ self.flat.V) * (second @ self.flat.V)))).imag

    def head_current_squared(self) -> Affine:
        head = self.net.conductors[:3]
        if head.block[0] > 0:
            return self.blocks.product(head, head).real
        # Several blocks draw on the source, so their cross terms are not lifted: all that is known is l ≥ |I|².
        index = self.program.declare("soc", 3, 4).T
        top, side, real, imaginary = map(Affine.variables, index)
        self.program.equal(top - side - 1.0)
        self.program.equal(real + 1j * imaginary - self.head_current())
        return top + side

    def write(self, state: FlowSolution, x: np.ndarray) -> None:
        """Put the lift of a power flow into the program's variables x: blocks and devices, but no auxiliary ones."""
        self.blocks.write(self.net.vectors(state), x)
        self.port_blocks.write(state, x)
        self.devices.write(self.net.problem.demand.device_phases, state.dispatch, x)

    def prices(self, y: np.ndarray) -> np.ndarray:
        """For each node, the objective's derivatives by its active and reactive load, as one complex number.

        It is NaN where the model has no balance of power to ground: inside a block, and on ungrounded sections.
        """
        real, imaginary = np.split(y[self.balance_rows], 2)
        net = self.net
        at = np.concatenate([np.zeros(len(net.problem.grid.emf)), -(real + 1j * imaginary), [np.nan]])
        index = net.coordinates.index.copy()
        # A stub carries no current, so at the margin its nodes cost what the nodes that feed them cost.
        stubs = np.flatnonzero(np.array([role == Role.STUB for role in net.parts.role])[net.parts.tree.vertex])
        for node in stubs:
            mine = np.flatnonzero(net.voltage.block == net.nodes.block[node])
            distance = np.abs(net.voltage.coef[mine] - net.nodes.coef[node]).sum(axis=1)
            index[node] = mine[distance.argmin()] if len(mine) and distance.min() < 1e-3 else -1
        priced = (net.coordinates.reference == GROUND) & (net.lead[index] == index)
        return np.where(priced, at[index], np.nan)


@dataclass(frozen=True)
class SdpModel:
    program: Program
    steps: list[SdpStep]
    cost: Cost

    def lift(self, states: list[FlowSolution]) -> np.ndarray:
        x = np.zeros(self.program.size)
        for step, state in zip(self.steps, states, strict=True):
            step.write(state, x)
        return x


def relax(net: TwoPorts, flow: PowerFlow, operating_point: list[FlowSolution], ranges: list[Ranges]) -> SdpModel:
    program = Program()
    steps = [
        SdpStep(program, net, flow.flat, state, each, tethers(net, flow, state))
        for state, each in zip(operating_point, ranges, strict=True)
    ]
    add_storage(program, net.problem, [step.devices for step in steps])  # (34)-(36)
    return SdpModel(program, steps, Cost.total([step.cost for step in steps]))
