"""Singh et al.'s problem (DNR) for one period's samples, over one topology or over all."""

from dataclasses import dataclass, field, replace

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.mixed_integer import ALWAYS, Squares
from sdpflow.conic.program import Program
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.formulations.reconfiguration.curves import CurveDesign, absorption_range, add_curve
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.formulations.reconfiguration.products import dense, extent, zero_unless
from sdpflow.formulations.reconfiguration.regulators import add_local, add_remote, rises
from sdpflow.formulations.reconfiguration.sensitivities import (
    NO_MARGINS,
    SLACK,
    Inputs,
    RangedRows,
    Sensitivities,
    drop_angles,
    sensitivities,
)
from sdpflow.formulations.reconfiguration.switched_flow import Sample, SwitchedFlow

_LOWEST = 0.5
_HIGHEST = 1.5
"""Where the study sets no limit, voltages are taken to stay between these two."""
_WIDEST_ANGLE = 0.5
"""The angle across an open switch is taken to stay below this, in radians."""
_BOX_ROUNDS = 3
"""A boost's range and its primary voltage's narrow each other; regulators in series need a round each."""
_SOLVER_SLACK = 1e-5
"""A solver's own answer may miss its constraints by this much."""


@dataclass(frozen=True)
class Plan:
    """A topology, taps and watt-var curves, with what the linear model predicts of them."""

    closed: np.ndarray
    taps: list[int]
    """There is one for each controlled regulator. A local one's is that of the first sample."""
    curves: list[tuple[float, float]]
    loss: float = np.nan
    """This and what follows are unknown for a plan that was found in the AC power flow alone."""
    absorbed: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Each inverter absorbs this share of its reactive rating, as (inverters, samples)."""
    excess: np.ndarray = field(default_factory=lambda: np.zeros(3))
    """This is the worst excess over v_min, v_max and a current limit. It is negative within them."""

    def with_tap(self, number: int, tap: int) -> "Plan":
        return replace(self, taps=[*self.taps[:number], tap, *self.taps[number + 1 :]])


@dataclass(frozen=True)
class ReconfigurationModel:
    """The program (DNR), with the expressions from which a plan is read."""

    network: Network
    program: Program
    cost: Squares
    """This is the mean loss."""
    impossible: bool
    """This is true if the inputs' bounds alone show that some limit cannot be met."""
    closed: Affine
    boosts: Affine
    primaries: Affine
    """Each controlled regulator has one boost and one primary voltage here, those of the first sample."""
    curves: list[CurveDesign]
    tables: list[Sensitivities]
    inputs: np.ndarray
    """The tables act on these variables, as (samples, inputs)."""

    def plan(self, x: np.ndarray) -> Plan:
        """Read the plan from a solution of the program."""
        shares = zip(self.network.controlled, self.boosts.value(x) / self.primaries.value(x), strict=True)
        taps = [changer.positions[np.abs(rises(changer) - share).argmin()] for changer, share in shares]
        samples = zip(self.tables, self.inputs, strict=True)
        excess = [table.excess(self.network.problem, np.append(x[own], 1.0)) for table, own in samples]
        return Plan(
            self.closed.value(x) > 0.5,
            taps,
            [curve.breakpoints(x) for curve in self.curves],
            self.cost.value(x),
            np.array([curve.absorbed.value(x) for curve in self.curves]),
            np.max(excess, axis=0),
        )


@dataclass(frozen=True)
class _Box:
    """Bounds on one sample's inputs, and on the regulators' primary voltages."""

    lower: np.ndarray
    upper: np.ndarray
    lowest_primary: np.ndarray
    highest_primary: np.ndarray


def _widest_gaps(network: Network, inputs: Inputs) -> np.ndarray:
    """Bound the voltage across each open switch: by the limits, where they apply to its own conductors."""
    problem = network.problem
    switches = network.radial.switches
    owner = np.repeat(np.arange(len(switches)), [len(switch.nodes) for switch in switches])
    floor, ceiling = port_voltage_limits(problem, [[node] for switch in switches for node in switch.nodes])
    emf = np.abs(problem.grid.emf if problem.demand.emf is None else problem.demand.emf)
    lowest = np.full(len(switches), emf.min())
    highest = np.full(len(switches), emf.max())
    np.minimum.at(lowest, owner, floor)
    np.maximum.at(highest, owner, ceiling)
    magnitude = (np.minimum(highest, _HIGHEST) - np.maximum(lowest, _LOWEST))[inputs.switch]
    return np.where(inputs.angular, _WIDEST_ANGLE, magnitude)


def _box(flow: SwitchedFlow, inputs: Inputs, table: Sensitivities, sample: Sample, switches: np.ndarray) -> _Box:
    """Bound one sample's inputs by interval arithmetic, given the bounds `switches` on the switches' own."""
    least, most = absorption_range(sample.output)
    share, overshoot = flow.widest_boosts[:, inputs.changer]
    high = np.full(len(share), _HIGHEST)
    for _ in range(_BOX_ROUNDS):
        boost = share * high + overshoot
        lower = np.r_[least, -boost, -switches]
        upper = np.r_[most, boost, switches]
        low, high = np.clip(extent(table.primary, lower, upper), _LOWEST, _HIGHEST)
    return _Box(lower, upper, low, high)


def _add_limits(program: Program, limits: list[RangedRows], x: np.ndarray, box: _Box) -> bool:
    """Add (1a) and (3a), floor ≤ rows x ≤ ceiling, for the rows that can bind within the box.

    Returns whether the box leaves room for every one.
    """
    possible = True
    for rows, floor, ceiling in limits:
        low, high = extent(rows, box.lower, box.upper)
        possible &= bool((high >= floor - SLACK).all() and (low <= ceiling + SLACK).all())
        ranged = np.column_stack([rows, floor, ceiling])[((low < floor) | (high > ceiling)) & (high > low)]
        ranged = ranged[np.sort(np.unique(ranged.round(9) + 0.0, axis=0, return_index=True)[1])]
        program.between(dense(ranged[:, :-2], x), ranged[:, -2], ranged[:, -1])
    return possible


def _add_switch_laws(
    program: Program, table: Sensitivities, x: np.ndarray, y: Affine, most_current: np.ndarray, widest_gap: np.ndarray
) -> None:
    """Add (3b), |current| ≤ y M, and (6), |voltage across| ≤ (1 − y) M: one of the two vanishes at every switch."""
    zero_unless(program, dense(table.flows, x), y, -most_current, most_current)
    zero_unless(program, dense(table.gaps, x), 1.0 - y, -widest_gap, widest_gap)


def _squares(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """Rewrite a sum of squared rows as a constant plus as few squared rows as possible."""
    used = np.append(np.abs(rows[:, :-1]).max(axis=0, initial=0.0) > 1e-12, True)
    triangle = np.linalg.qr(np.vstack([rows[:, used], np.zeros((used.sum(), used.sum()))]), mode="r")
    fewer = np.zeros((len(triangle), rows.shape[1]))
    fewer[:, used] = triangle
    varies = np.abs(fewer[:, :-1]).max(axis=1, initial=0.0) > 1e-9
    return fewer[varies], float(np.sum(fewer[~varies, -1] ** 2))


def _switch_squares(rows: np.ndarray) -> np.ndarray:
    """Write one switch's loss in as few rows as it has independent currents. They all vanish when it opens."""
    vectors, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-7 * sizes[0]].T @ rows)


def _losses(flow: SwitchedFlow, table: Sensitivities, x: np.ndarray, y: Affine | None) -> Squares:
    """Return one sample's loss. The squares of a switch's own current have its binary y as their indicator."""
    owner = np.full(len(flow.voltage), -1)
    if y is not None:
        switches, conductors = flow.network.switch_conductors
        owner[conductors] = switches
    owner = np.tile(owner, 2)
    rows, constant = _squares(table.losses[owner < 0])
    parts = [rows]
    indicators = [np.full(len(rows), ALWAYS)]
    for switch, binary in enumerate(y.cols if y is not None else []):
        real, imaginary = np.split(table.losses[owner == switch], 2)
        parts += [_switch_squares(real), _switch_squares(imaginary)]
        indicators.append(np.full(len(parts[-1]) + len(parts[-2]), binary))
    return Squares(constant + flow.core_loss, dense(np.vstack(parts), x), np.concatenate(indicators))


def _mean(costs: list[Squares]) -> Squares:
    return Squares(
        float(np.mean([cost.offset for cost in costs])),
        Affine.stack([cost.residuals for cost in costs]) * len(costs) ** -0.5,
        np.concatenate([cost.indicators for cost in costs]),
    )


def _add_curves(program: Program, samples: list[Sample], x: np.ndarray) -> list[CurveDesign]:
    """Add (10)-(16): what each inverter absorbs, its input, lies on one watt-var curve at every sample."""
    outputs = np.array([sample.output for sample in samples]).T
    return [add_curve(program, output, Affine.variables(x[:, i])) for i, output in enumerate(outputs)]


def _add_regulators(
    program: Program, network: Network, inputs: Inputs, tables: list[Sensitivities], x: np.ndarray, boxes: list[_Box]
) -> tuple[Affine, Affine]:
    """Add (22) and (23), and return each regulator's boost and primary voltage at the first sample."""
    # These have an entry for each sample and boost.
    boost = Affine.variables(x[:, len(network.inverters) + np.arange(len(inputs.changer))].ravel())
    primary = Affine.stack([dense(table.primary, own) for table, own in zip(tables, x, strict=True)])
    low = np.concatenate([box.lowest_primary for box in boxes])
    high = np.concatenate([box.highest_primary for box in boxes])
    owner = np.tile(inputs.changer, len(tables))
    for number, changer in enumerate(network.controlled):
        mine = np.flatnonzero(owner == number)
        add = add_remote if changer.mode == "remote" else add_local
        add(program, changer, boost[mine], primary[mine], low[mine], high[mine])
    firsts = np.unique(owner, return_index=True)[1]
    return boost[firsts], primary[firsts]


def build_model(
    flow: SwitchedFlow, samples: list[Sample], closed: np.ndarray, *, switching: bool, margins: np.ndarray = NO_MARGINS
) -> ReconfigurationModel:
    """Build (DNR) for the topology `closed`, or with `switching` for every topology, described relative to that one."""
    network = flow.network
    program = Program()
    inputs, tables = sensitivities(flow, samples, closed, switching=switching)  # the network: (2), (4) and (5)
    if switching:
        drop_angles(inputs, tables, closed)
    y = network.radial.add(program) if switching else None  # radiality: (19) and (20)
    x = np.array([program.free(tables[0].losses.shape[1] - 1).cols for _ in samples])
    widest_gap = _widest_gaps(network, inputs)
    possible = True
    boxes = []
    for sample, table, own in zip(samples, tables, x, strict=True):
        most_current = sample.most_current[inputs.angular.astype(int)]
        boxes.append(_box(flow, inputs, table, sample, np.where(closed[inputs.switch], widest_gap, most_current)))
        program.between(Affine.variables(own), boxes[-1].lower, boxes[-1].upper)
        possible &= _add_limits(program, table.limits(network.problem, margins), own, boxes[-1])
        if y is not None:
            _add_switch_laws(program, table, own, y[inputs.switch], most_current, widest_gap)
    curves = _add_curves(program, samples, x)
    boosts, primaries = _add_regulators(program, network, inputs, tables, x, boxes)
    return ReconfigurationModel(
        network=network,
        program=program,
        cost=_mean([_losses(flow, table, own, y) for table, own in zip(tables, x, strict=True)]),
        impossible=not possible,
        closed=Affine.constant(closed) if y is None else y,
        boosts=boosts,
        primaries=primaries,
        curves=curves,
        tables=tables,
        inputs=x,
    )


def model_of_plan(flow: SwitchedFlow, samples: list[Sample], plan: Plan) -> ReconfigurationModel:
    """Build a program with no limits in which only the local regulators are free. Its optimum is a plan's loss."""
    model = build_model(flow, samples, plan.closed, switching=False, margins=np.full(3, -np.inf))
    for number, (changer, tap) in enumerate(zip(flow.network.controlled, plan.taps, strict=True)):
        if changer.mode == "remote":
            rise = changer.value(0) - 1 + tap * changer.winding.tap_step
            model.program.equal((model.boosts - model.primaries * rise)[np.array([number])])
    for curve, breakpoints in zip(model.curves, plan.curves, strict=True):
        absorbed = np.interp(curve.output, breakpoints, [0.0, 1.0])
        model.program.between(curve.absorbed, absorbed - _SOLVER_SLACK, absorbed + _SOLVER_SLACK)
    return model
