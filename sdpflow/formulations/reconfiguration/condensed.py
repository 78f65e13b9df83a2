"""Each sample's voltages, flows and losses as dense affine functions of its few inputs.

The inputs are what the inverters absorb, the regulators' boosts and, if the topology is free, two numbers for each
switch conductor. Relative to one radial topology, those are the current of a switch that is open there, and the voltage
across one that is closed.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.limits import current_band, voltage_band
from sdpflow.formulations.reconfiguration.response import Equations, Sample
from sdpflow.study.problem import Problem

SLACK = 1e-9
"""By how much round-off may break a limit."""
_SAME = 1e-7
"""Entries of the tables that differ by less are equal but for round-off."""
_POLYGON_SIDES = 24
"""Such a polygon gives up at most 0.9 % of a current limit."""


class Margins(NamedTuple):
    """How far each limit is drawn in, in per unit or as a share of the current limit. A negative one lets it out."""

    v_min: float
    v_max: float
    i_max: float


NO_MARGINS = Margins(0.0, 0.0, 0.0)
NO_LIMITS = Margins(-np.inf, -np.inf, -np.inf)


@dataclass(frozen=True)
class Inputs:
    """The inverters' come first, then the boosts, then the switches'."""

    changer: np.ndarray
    """For each boost, its regulator among the controlled ones."""
    switch: np.ndarray
    angular: np.ndarray
    """For each input of a switch: which, and whether it is at right angles to the voltage."""


@dataclass(frozen=True)
class Condensed:
    """Every table has a column for each input, and a last one for the constant."""

    voltages: np.ndarray
    currents: np.ndarray
    """Complex, and over their limits."""
    losses: np.ndarray
    primary: np.ndarray
    """For each boost, the voltage that it is added to."""
    flows: np.ndarray
    gaps: np.ndarray
    """For each input of a switch, that part of its current, and of the voltage across it."""

    def limits(self, problem: Problem, margins: Margins = NO_MARGINS) -> list[tuple[np.ndarray, Any, Any]]:
        """Tables with their floors and ceilings: the voltages, and the currents in polygons inside their circles."""
        sides = problem.options.polygon_sides or _POLYGON_SIDES
        normals = np.exp(-2j * np.pi * np.arange(sides) / sides)
        polygons = (normals[:, None, None] * self.currents).real.reshape(-1, self.currents.shape[1])
        band = voltage_band(problem)
        return [
            (self.voltages, np.where(band.lower > 0, band.lower, -np.inf) + margins.v_min, band.upper - margins.v_max),
            (polygons, -np.inf, np.cos(np.pi / sides) - margins.i_max),
        ]

    def excess(self, problem: Problem, x: np.ndarray) -> np.ndarray:
        """(..., 3): the worst excess over v_min, v_max and a current limit at the inputs `x`, which end in a 1."""
        (voltages, v_min, v_max), (polygons, _, i_max) = self.limits(problem)
        v = x @ voltages.T
        under = (v_min - v).max(axis=-1, initial=-np.inf)
        over = (v - v_max).max(axis=-1, initial=-np.inf)
        overload = (x @ polygons.T).max(axis=-1, initial=-np.inf) - i_max
        return np.maximum(np.stack([under, over, overload], axis=-1), -1.0)  # finite where there is no limit


def _tables(equations: Equations, sample: Sample, closed: np.ndarray, turned: sp.csr_array) -> Condensed:
    """`turned` picks the switches' currents from z, and their voltage laws from the equations."""
    network = equations.network
    columns = np.column_stack([equations.controls, turned.toarray().T, sample.right])
    z = equations.factorised(sample, closed).solve(columns)
    primary = np.vstack([z[:0], *(secondary @ z for secondary in equations.secondaries)])
    boosts = len(network.inverters) + np.arange(len(primary))
    primary[np.arange(len(primary)), boosts] -= 1.0  # the secondary voltage less its own boost
    band = current_band(network.problem)
    V = np.zeros((equations.nodes, z.shape[1]), complex)
    V[:, -1] = network.flat  # the charging at a line's ends is taken at the no-load voltages
    I = (z[: equations.size] + 1j * z[equations.size :])[equations.nodes :]
    currents = band.quantity.phasors(V, I) / band.upper[:, None]
    gaps = turned @ (sample.matrix @ z)
    return Condensed(equations.limited @ z, currents, equations.losses[0] @ z, primary, turned @ z, gaps)


def _with_columns(table: Condensed, mix: sp.csr_array) -> Condensed:
    return Condensed(**{key: value @ mix for key, value in vars(table).items()})


def _tied(inputs: Inputs, tables: list[Condensed], inverters: int) -> tuple[Inputs, list[Condensed]]:
    """If the phases of every switch and regulator behave alike when given the same inputs, give them one input."""
    _, boosts, boost_of = np.unique(inputs.changer, return_index=True, return_inverse=True)
    _, parts, part_of = np.unique(2 * inputs.switch + inputs.angular, return_index=True, return_inverse=True)
    if len(boosts) + len(parts) == len(boost_of) + len(part_of):
        return inputs, tables
    group = np.r_[np.arange(inverters), inverters + boost_of, inverters + len(boosts) + part_of]
    group = np.append(group, inverters + len(boosts) + len(parts))
    mix = sp.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
    tied = []
    for table in (_with_columns(table, mix) for table in tables):
        one = replace(table, primary=table.primary[boosts], flows=table.flows[parts], gaps=table.gaps[parts])
        spreads = (
            table.primary - one.primary[boost_of],
            table.flows - one.flows[part_of],
            table.gaps - one.gaps[part_of],
        )
        if any(np.abs(spread).max(initial=0.0) > _SAME for spread in spreads):
            return inputs, tables
        tied.append(one)
    return Inputs(inputs.changer[boosts], inputs.switch[parts], inputs.angular[parts]), tied


def drop_angles(inputs: Inputs, tables: list[Condensed], closed: np.ndarray) -> None:
    """If nothing depends on the voltages' angles, clear them from the tables: they need no constraint."""
    angles = np.flatnonzero(inputs.angular & closed[inputs.switch]) - len(inputs.switch) - 1
    for table in tables:
        affected = (
            table.voltages,
            table.currents,
            table.losses,
            table.primary,
            table.flows,
            table.gaps[~inputs.angular],
        )
        if any(np.abs(rows[:, angles]).max(initial=0.0) > _SAME for rows in affected):
            return
    for table in tables:
        table.gaps[inputs.angular] = 0.0
        for rows in vars(table).values():
            rows[:, angles] = 0.0


def condense(
    equations: Equations, samples: list[Sample], closed: np.ndarray, *, switching: bool
) -> tuple[Inputs, list[Condensed]]:
    """Without `switching` the topology stays at `closed`."""
    network = equations.network
    conductors = network.conductors if switching else []
    rows = np.concatenate([np.zeros(0, np.intp), *conductors])
    switch = np.repeat(np.arange(len(conductors)), [len(some) for some in conductors])
    coils = [secondary.shape[0] for secondary in equations.secondaries]
    inputs = Inputs(np.repeat(np.arange(len(coils)), coils), np.tile(switch, 2), np.repeat([False, True], len(rows)))
    turned = sp.csr_array(equations.turns[np.r_[rows, equations.size + rows]])
    tables = [_tables(equations, sample, closed, turned) for sample in samples]
    return _tied(inputs, tables, len(network.inverters))
