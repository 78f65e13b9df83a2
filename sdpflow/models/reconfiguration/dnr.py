"""Singh et al.'s problem (DNR) for one period's samples, over one topology or over all."""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.mixed_integer import ALWAYS, Squares
from sdpflow.conic.program import Program
from sdpflow.models.reconfiguration.condensed import SLACK, Condensed, Inputs, condense, drop_angles
from sdpflow.models.reconfiguration.curves import CurveDesign, absorption_range, add_curve
from sdpflow.models.reconfiguration.network import Network
from sdpflow.models.reconfiguration.products import dense, extent, zero_unless
from sdpflow.models.reconfiguration.regulators import LAST_TAP, RANGE, add_local, add_remote
from sdpflow.models.reconfiguration.response import Equations, Sample
from sdpflow.network.problem import Problem
from sdpflow.network.switching import TAP_STEP

_LOWEST, _HIGHEST, _WIDEST_ANGLE = 0.5, 1.5, 0.5
"""What voltages are taken to stay within where the study sets no limit; the last in radians, across an open switch."""


@dataclass(frozen=True)
class Configuration:
    closed: np.ndarray
    taps: list[int]
    """For each controlled regulator; a local one's is for the first sample."""
    curves: list[tuple[float, float]]
    absorbed: np.ndarray
    """(inverters, samples), as shares of the reactive ratings."""
    loss: float


@dataclass(frozen=True)
class ReconfigurationModel:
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

    def plan(self, x: np.ndarray) -> Configuration:
        taps = np.rint(self.boosts.value(x) / self.primaries.value(x) / TAP_STEP).clip(-LAST_TAP, LAST_TAP)
        return Configuration(
            self.closed.value(x) > 0.5,
            taps.astype(int).tolist(),
            [curve.breakpoints(x) for curve in self.curves],
            np.array([curve.absorbed.value(x) for curve in self.curves]),
            self.cost.value(x),
        )


def _widest_gaps(network: Network, inputs: Inputs) -> np.ndarray:
    """The voltage across an open switch is bounded by the limits, where they apply to its own conductors."""
    problem, grid = network.problem, network.problem.grid
    emf = np.abs(grid.emf)
    monitored = min(max(problem.v_max, emf.max()), _HIGHEST) - max(min(problem.v_min, emf.min()), _LOWEST)
    sources = {source.bus for source in grid.feeder.sources}
    plain = [
        all(
            grid.ungrounded_section[n] < 0 and grid.terminals[n][1] < 4 and grid.terminals[n][0] not in sources
            for n in s.nodes
        )
        for s in network.radial.switches
    ]
    magnitude = np.where(np.array(plain, bool)[inputs.switch], monitored, _HIGHEST - _LOWEST)
    return np.where(inputs.angular, _WIDEST_ANGLE, magnitude)


def _box(
    network: Network, inputs: Inputs, table: Condensed, sample: Sample, switches: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Bounds on a sample's inputs, and on the regulators' primary voltages. `switches` bounds the switches' inputs."""
    least, most = absorption_range(sample.output)
    low, high = np.full(len(inputs.changer), _LOWEST), np.full(len(inputs.changer), _HIGHEST)
    local = np.array([network.controlled[number].control == "local" for number in inputs.changer], bool)
    overshoot = np.array([network.controlled[number].bandwidth / 2 for number in inputs.changer]) * local
    for _ in range(3):
        boost = RANGE * high + overshoot
        lower, upper = np.r_[least, -boost, -switches], np.r_[most, boost, switches]
        low, high = np.clip(extent(table.primary, lower, upper), _LOWEST, _HIGHEST)
    return lower, upper, low, high


def _add_limits(
    program: Program, problem: Problem, table: Condensed, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> bool:
    """Add those that can bind within the bounds. Returns whether the bounds leave room for every one."""
    possible = True
    for rows, floor, ceiling in table.limits(problem):
        low, high = extent(rows, lower, upper)
        possible &= bool((high >= floor - SLACK).all() and (low <= ceiling + SLACK).all())
        rows = rows[((low < floor) | (high > ceiling)) & (high > low)]
        distinct = np.unique(rows.round(9) + 0.0, axis=0, return_index=True)[1]
        program.between(dense(rows[np.sort(distinct)], x), floor, ceiling)
    return possible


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
    parts, indicators = [rows], [np.full(len(rows), ALWAYS)]
    for switch, binary in enumerate(y.cols if y is not None else []):
        real, imaginary = np.split(table.losses[owner == switch], 2)
        parts += [_switch_squares(real), _switch_squares(imaginary)]
        indicators.append(np.full(len(parts[-1]) + len(parts[-2]), binary))
    return Squares(constant + equations.core_loss, dense(np.vstack(parts), x), np.concatenate(indicators))


def _add_regulators(
    program: Program,
    network: Network,
    inputs: Inputs,
    boost: Affine,
    primary: Affine,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Arguments have an entry for each sample and coil. Returns the entry of each regulator's first."""
    owner, firsts = np.resize(inputs.changer, len(boost)), []
    for number, changer in enumerate(network.controlled):
        mine = np.flatnonzero(owner == number)
        firsts.append(mine[0])
        if changer.control == "remote":
            add_remote(program, boost[mine], primary[mine], low[mine], high[mine])
            continue
        coils = mine.reshape(-1, np.count_nonzero(inputs.changer == number))
        watched, others = coils[:, 0], coils[:, 1:]  # a ganged regulator watches its first phase
        add_local(program, changer, boost[watched], primary[watched], low[watched], high[watched])
        program.equal(boost[others.ravel()] - boost[np.repeat(watched, others.shape[1])])
    return np.array(firsts, np.intp)


def build_model(
    equations: Equations, samples: list[Sample], closed: np.ndarray, *, switching: bool
) -> ReconfigurationModel:
    """With `switching`, `closed` is only the topology that the others are described from."""
    network, program = equations.network, Program()
    inputs, tables = condense(equations, samples, closed, switching=switching)  # (2), (4), (5)
    if switching:
        drop_angles(inputs, tables, closed)
    y = network.radial.add(program) if switching else None  # (19), (20)
    gap, inverters = _widest_gaps(network, inputs), len(network.inverters)
    x = np.array([program.free(tables[0].losses.shape[1] - 1).cols for _ in samples])
    possible, costs, primaries, ranges = True, [], [], []
    for sample, table, own in zip(samples, tables, x, strict=True):
        current = sample.most_current[inputs.angular.astype(int)]
        lower, upper, *primary = _box(network, inputs, table, sample, np.where(closed[inputs.switch], gap, current))
        program.between(Affine.variables(own), lower, upper)
        possible &= _add_limits(program, network.problem, table, own, lower, upper)  # (1a), (3a)
        if y is not None:
            zero_unless(program, dense(table.flows, own), y[inputs.switch], -current, current)  # (3b)
            zero_unless(program, dense(table.gaps, own), 1.0 - y[inputs.switch], -gap, gap)  # (6)
        costs.append(_losses(equations, table, own, y))
        primaries.append(dense(table.primary, own))
        ranges.append(primary)

    outputs = np.array([sample.output for sample in samples])
    curves = [add_curve(program, outputs[:, i], Affine.variables(x[:, i])) for i in range(inverters)]  # (10)-(16)
    boost, primary_voltage = (
        Affine.variables(x[:, inverters:][:, : len(inputs.changer)].ravel()),
        Affine.stack(primaries),
    )
    firsts = _add_regulators(program, network, inputs, boost, primary_voltage, *np.hstack(ranges))  # (22), (23)
    cost = Squares(
        float(np.mean([cost.offset for cost in costs])),
        Affine.stack([cost.residuals for cost in costs]) * len(samples) ** -0.5,
        np.concatenate([cost.indicators for cost in costs]),
    )
    state = Affine.constant(closed) if y is None else y
    return ReconfigurationModel(program, cost, not possible, state, boost[firsts], primary_voltage[firsts], curves)
