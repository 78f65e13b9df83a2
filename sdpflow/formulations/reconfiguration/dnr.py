"""Singh et al.'s problem (DNR) for one period's samples, over one topology or over all."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.mixed_integer import ALWAYS, Squares
from sdpflow.conic.program import Program
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.formulations.reconfiguration.condensed import (
    NO_LIMITS,
    NO_MARGINS,
    SLACK,
    Condensed,
    Inputs,
    Margins,
    condense,
    drop_angles,
)
from sdpflow.formulations.reconfiguration.curves import CurveDesign, absorption_range, add_curve
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.formulations.reconfiguration.products import dense, extent, zero_unless
from sdpflow.formulations.reconfiguration.regulators import LAST_TAP, RANGE, add_local, add_remote
from sdpflow.formulations.reconfiguration.response import Equations, Sample
from sdpflow.study.problem import Problem
from sdpflow.study.switching import TAP_STEP

_LOWEST = 0.5
_HIGHEST = 1.5
"""What voltages are taken to stay within where the study sets no limit."""
_WIDEST_ANGLE = 0.5
"""Radians, across an open switch."""
_BOX_ROUNDS = 3
"""A boost's range and its primary voltage's narrow each other; regulators in series need a round each."""
_SOLVER_SLACK = 1e-5
"""By how much a solver's own answer may miss its constraints."""


@dataclass(frozen=True)
class Configuration:
    closed: np.ndarray
    taps: list[int]
    """For each controlled regulator; a local one's is for the first sample."""
    curves: list[tuple[float, float]]
    absorbed: np.ndarray
    """(inverters, samples), as shares of the reactive ratings."""
    loss: float
    excess: np.ndarray
    """The worst over v_min, v_max and a current limit in the linear model. It is negative within them."""


@dataclass(frozen=True)
class ReconfigurationModel:
    problem: Problem
    program: Program
    cost: Squares
    """The mean loss."""
    impossible: bool
    """Whether bounds alone show that some limit cannot be met."""
    closed: Affine
    boosts: Affine
    primaries: Affine
    """One of each for every controlled regulator, at the first sample."""
    curves: list[CurveDesign]
    tables: list[Condensed]
    inputs: np.ndarray
    """(samples, inputs): the variables that the tables act on."""

    def plan(self, x: np.ndarray) -> Configuration:
        taps = np.rint(self.boosts.value(x) / self.primaries.value(x) / TAP_STEP).clip(-LAST_TAP, LAST_TAP)
        samples = zip(self.tables, self.inputs, strict=True)
        excess = [table.excess(self.problem, np.append(x[own], 1.0)) for table, own in samples]
        return Configuration(
            self.closed.value(x) > 0.5,
            taps.astype(int).tolist(),
            [curve.breakpoints(x) for curve in self.curves],
            np.array([curve.absorbed.value(x) for curve in self.curves]),
            self.cost.value(x),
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
    """The voltage across an open switch is bounded by the limits, where they apply to its own conductors."""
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


def _box(network: Network, inputs: Inputs, table: Condensed, sample: Sample, switches: np.ndarray) -> _Box:
    """`switches` bounds the switches' inputs."""
    least, most = absorption_range(sample.output)
    changers = [network.controlled[number] for number in inputs.changer]
    overshoot = np.array([changer.bandwidth / 2 if changer.control == "local" else 0.0 for changer in changers])
    high = np.full(len(changers), _HIGHEST)
    for _ in range(_BOX_ROUNDS):
        boost = RANGE * high + overshoot
        lower = np.r_[least, -boost, -switches]
        upper = np.r_[most, boost, switches]
        low, high = np.clip(extent(table.primary, lower, upper), _LOWEST, _HIGHEST)
    return _Box(lower, upper, low, high)


def _add_limits(program: Program, limits: list[tuple[np.ndarray, Any, Any]], x: np.ndarray, box: _Box) -> bool:
    """(1a) and (3a), floor ≤ rows x ≤ ceiling, for the rows that can bind within the box.

    Returns whether the box leaves room for every one.
    """
    possible = True
    for rows, floor, ceiling in limits:
        low, high = extent(rows, box.lower, box.upper)
        possible &= bool((high >= floor - SLACK).all() and (low <= ceiling + SLACK).all())
        ranged = np.column_stack([rows, np.broadcast_to(floor, len(rows)), np.broadcast_to(ceiling, len(rows))])
        ranged = ranged[((low < floor) | (high > ceiling)) & (high > low)]
        ranged = ranged[np.sort(np.unique(ranged.round(9) + 0.0, axis=0, return_index=True)[1])]
        program.between(dense(ranged[:, :-2], x), ranged[:, -2], ranged[:, -1])
    return possible


def _add_switch_laws(
    program: Program, table: Condensed, x: np.ndarray, y: Affine, most_current: np.ndarray, widest_gap: np.ndarray
) -> None:
    """(3b), |current| ≤ y M, and (6), |voltage across| ≤ (1 − y) M: one of the two vanishes at every switch."""
    zero_unless(program, dense(table.flows, x), y, -most_current, most_current)
    zero_unless(program, dense(table.gaps, x), 1.0 - y, -widest_gap, widest_gap)


def _squares(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """As few rows as give the same sum of squares, with a constant."""
    used = np.append(np.abs(rows[:, :-1]).max(axis=0, initial=0.0) > 1e-12, True)
    triangle = np.linalg.qr(np.vstack([rows[:, used], np.zeros((used.sum(), used.sum()))]), mode="r")
    fewer = np.zeros((len(triangle), rows.shape[1]))
    fewer[:, used] = triangle
    varies = np.abs(fewer[:, :-1]).max(axis=1, initial=0.0) > 1e-9
    return fewer[varies], float(np.sum(fewer[~varies, -1] ** 2))


def _switch_squares(rows: np.ndarray) -> np.ndarray:
    """One switch's loss, in as few rows as it has independent currents. They all vanish when it opens."""
    vectors, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-7 * sizes[0]].T @ rows)


def _losses(equations: Equations, table: Condensed, x: np.ndarray, y: Affine | None) -> Squares:
    owner = equations.losses[1] if y is not None else np.full(len(table.losses), -1)
    rows, constant = _squares(table.losses[owner < 0])
    parts = [rows]
    indicators = [np.full(len(rows), ALWAYS)]
    for switch, binary in enumerate(y.cols if y is not None else []):
        real, imaginary = np.split(table.losses[owner == switch], 2)
        parts += [_switch_squares(real), _switch_squares(imaginary)]
        indicators.append(np.full(len(parts[-1]) + len(parts[-2]), binary))
    return Squares(constant + equations.core_loss, dense(np.vstack(parts), x), np.concatenate(indicators))


def _mean(costs: list[Squares]) -> Squares:
    return Squares(
        float(np.mean([cost.offset for cost in costs])),
        Affine.stack([cost.residuals for cost in costs]) * len(costs) ** -0.5,
        np.concatenate([cost.indicators for cost in costs]),
    )


def _add_curves(program: Program, samples: list[Sample], x: np.ndarray) -> list[CurveDesign]:
    """(10)-(16): what each inverter absorbs, its input, lies on one watt-var curve at every sample."""
    outputs = np.array([sample.output for sample in samples]).T
    return [add_curve(program, output, Affine.variables(x[:, i])) for i, output in enumerate(outputs)]


def _add_regulators(
    program: Program, network: Network, inputs: Inputs, tables: list[Condensed], x: np.ndarray, boxes: list[_Box]
) -> tuple[Affine, Affine]:
    """(22) and (23). Returns each regulator's boost and primary voltage at the first sample."""
    # These have an entry for each sample and coil.
    boost = Affine.variables(x[:, len(network.inverters) + np.arange(len(inputs.changer))].ravel())
    primary = Affine.stack([dense(table.primary, own) for table, own in zip(tables, x, strict=True)])
    low = np.concatenate([box.lowest_primary for box in boxes])
    high = np.concatenate([box.highest_primary for box in boxes])
    owner = np.tile(inputs.changer, len(tables))
    for number, changer in enumerate(network.controlled):
        mine = np.flatnonzero(owner == number)
        if changer.control == "remote":
            add_remote(program, boost[mine], primary[mine], low[mine], high[mine])
            continue
        coils = mine.reshape(len(tables), -1)
        watched = coils[:, 0]  # a ganged regulator watches its first phase
        others = coils[:, 1:]
        add_local(program, changer, boost[watched], primary[watched], low[watched], high[watched])
        program.equal(boost[others.ravel()] - boost[np.repeat(watched, others.shape[1])])
    firsts = np.unique(owner, return_index=True)[1]
    return boost[firsts], primary[firsts]


def build_model(
    equations: Equations, samples: list[Sample], closed: np.ndarray, *, switching: bool, margins: Margins = NO_MARGINS
) -> ReconfigurationModel:
    """With `switching`, `closed` is only the topology that the others are described from."""
    network = equations.network
    program = Program()
    inputs, tables = condense(equations, samples, closed, switching=switching)  # the network: (2), (4) and (5)
    if switching:
        drop_angles(inputs, tables, closed)
    y = network.radial.add(program) if switching else None  # radiality: (19) and (20)
    x = np.array([program.free(tables[0].losses.shape[1] - 1).cols for _ in samples])
    widest_gap = _widest_gaps(network, inputs)
    possible = True
    boxes = []
    for sample, table, own in zip(samples, tables, x, strict=True):
        most_current = sample.most_current[inputs.angular.astype(int)]
        boxes.append(_box(network, inputs, table, sample, np.where(closed[inputs.switch], widest_gap, most_current)))
        program.between(Affine.variables(own), boxes[-1].lower, boxes[-1].upper)
        possible &= _add_limits(program, table.limits(network.problem, margins), own, boxes[-1])
        if y is not None:
            _add_switch_laws(program, table, own, y[inputs.switch], most_current, widest_gap)
    curves = _add_curves(program, samples, x)
    boosts, primaries = _add_regulators(program, network, inputs, tables, x, boxes)
    return ReconfigurationModel(
        problem=network.problem,
        program=program,
        cost=_mean([_losses(equations, table, own, y) for table, own in zip(tables, x, strict=True)]),
        impossible=not possible,
        closed=Affine.constant(closed) if y is None else y,
        boosts=boosts,
        primaries=primaries,
        curves=curves,
        tables=tables,
        inputs=x,
    )


def model_of_plan(equations: Equations, samples: list[Sample], plan: Configuration) -> ReconfigurationModel:
    """A program with no limits in which only the local regulators are free, to value a plan from elsewhere."""
    model = build_model(equations, samples, plan.closed, switching=False, margins=NO_LIMITS)
    remote = np.flatnonzero([changer.control == "remote" for changer in equations.network.controlled])
    model.program.equal((model.boosts - model.primaries * (TAP_STEP * np.array(plan.taps)))[remote])
    for curve, absorbed in zip(model.curves, plan.absorbed, strict=True):
        model.program.between(curve.absorbed, absorbed - _SOLVER_SLACK, absorbed + _SOLVER_SLACK)
    return model
