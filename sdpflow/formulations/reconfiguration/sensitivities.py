"""Each sample's voltages, flows and losses as dense affine functions of its few inputs.

The inputs are what the inverters absorb, the regulators' boosts and, if the topology is free, two numbers for each
switch conductor. Relative to one radial topology, those are the current of a switch that is open there, and the voltage
across one that is closed.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.limits import current_band, voltage_band
from sdpflow.formulations.reconfiguration.switched_flow import Sample, SwitchedFlow
from sdpflow.network.sparse import scaled
from sdpflow.study.problem import Problem

SLACK = 1e-9
"""Round-off may break a limit by this much."""
_SAME = 1e-7
"""Sensitivities that differ by less than this are equal but for round-off."""
_POLYGON_SIDES = 24
"""A polygon with so many sides gives up at most 0.9 % of a current limit."""
NO_MARGINS = np.zeros(3)
"""Margins tighten v_min and v_max, in per unit, and the current limits, as a share of them. Negative ones ease them."""

RangedRows = tuple[np.ndarray, np.ndarray, np.ndarray]
"""This is a table, with a floor and a ceiling for each of its rows."""


@dataclass(frozen=True)
class Inputs:
    """What the inputs belong to. The inverters' inputs come first, then the boosts, then the switches'."""

    changer: np.ndarray
    """Each boost belongs to this one of the controlled regulators."""
    switch: np.ndarray
    angular: np.ndarray
    """Each input of a switch belongs to `switch`, and is `angular` if it is at right angles to the voltage."""


@dataclass(frozen=True)
class Sensitivities:
    """One sample's quantities. Every table has a column for each input, and a last one for the constant."""

    voltages: np.ndarray
    currents: np.ndarray
    """These are complex, and divided by their limits."""
    losses: np.ndarray
    primary: np.ndarray
    """Each boost is added to this voltage."""
    flows: np.ndarray
    gaps: np.ndarray
    """Each input of a switch has one part of the switch's current, and of the voltage across it."""

    def limits(self, problem: Problem, margins: np.ndarray = NO_MARGINS) -> list[RangedRows]:
        """Return the voltages, and the currents in polygons inside their circles, each with a floor and a ceiling."""
        sides = problem.options.polygon_sides or _POLYGON_SIDES
        normals = np.exp(-2j * np.pi * np.arange(sides) / sides)
        polygons = (normals[:, None, None] * self.currents).real.reshape(-1, self.currents.shape[1])
        band = voltage_band(problem)
        side = np.full(len(polygons), np.cos(np.pi / sides))
        return [
            (self.voltages, np.where(band.lower > 0, band.lower, -np.inf) + margins[0], band.upper - margins[1]),
            (polygons, np.full(len(polygons), -np.inf), side - margins[2]),
        ]

    def excess(self, problem: Problem, x: np.ndarray) -> np.ndarray:
        """Return the worst excess over v_min, v_max and a current limit, (..., 3), at inputs `x` that end in a 1."""
        (voltages, v_min, v_max), (polygons, _, i_max) = self.limits(problem)
        v = x @ voltages.T
        excesses = v_min - v, v - v_max, x @ polygons.T - i_max
        return np.stack([each.max(axis=-1, initial=-1.0) for each in excesses], axis=-1)  # −1 where there is no limit


def _solve(flow: SwitchedFlow, sample: Sample, closed: np.ndarray, conductors: np.ndarray) -> Sensitivities:
    """Solve one sample's equations for each input. `conductors` are those of the switches that may change."""
    band = current_band(flow.network.problem)
    chosen = sp.eye_array(flow.model.size, format="csr")[flow.rows_of(conductors)]
    voltage = np.tile(np.abs(flow.voltage[conductors]), 2)  # a current or a gap, times this, is a power or a law
    columns = np.column_stack([flow.controls, chosen.toarray().T * voltage, sample.right])
    z = flow.factorised(sample, closed).solve(columns)
    primary = np.vstack([z[:0], *(secondary @ z for secondary in flow.secondaries)])
    boosts = np.arange(len(primary))
    primary[boosts, len(flow.network.inverters) + boosts] -= 1.0  # the secondary voltage less its own boost
    V = np.zeros((len(flow.model.unit), z.shape[1]), complex)
    V[:, -1] = flow.network.no_load.V  # the charging at a line's ends is taken at the no-load voltages
    currents = band.quantity.phasors(V, flow.model.dI @ z) / band.upper[:, None]
    chosen = scaled(chosen, 1 / voltage)
    return Sensitivities(flow.limited @ z, currents, flow.losses @ z, primary, chosen @ z, chosen @ sample.matrix @ z)


def _merge_phases(inputs: Inputs, tables: list[Sensitivities], inverters: int) -> tuple[Inputs, list[Sensitivities]]:
    """If the phases of every switch and regulator behave alike when given the same inputs, give them one input."""
    _, boosts, boost_of = np.unique(inputs.changer, return_index=True, return_inverse=True)
    _, parts, part_of = np.unique(2 * inputs.switch + inputs.angular, return_index=True, return_inverse=True)
    if len(boosts) + len(parts) == len(boost_of) + len(part_of):
        return inputs, tables
    group = np.r_[np.arange(inverters), inverters + boost_of, inverters + len(boosts) + part_of]
    group = np.append(group, inverters + len(boosts) + len(parts))
    mix = sp.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
    merged = []
    for table in tables:
        each = Sensitivities(**{key: value @ mix for key, value in vars(table).items()})
        one = replace(each, primary=each.primary[boosts], flows=each.flows[parts], gaps=each.gaps[parts])
        spreads = each.primary - one.primary[boost_of], each.flows - one.flows[part_of], each.gaps - one.gaps[part_of]
        if any(np.abs(spread).max(initial=0.0) > _SAME for spread in spreads):
            return inputs, tables
        merged.append(one)
    return Inputs(inputs.changer[boosts], inputs.switch[parts], inputs.angular[parts]), merged


def drop_angles(inputs: Inputs, tables: list[Sensitivities], closed: np.ndarray) -> None:
    """If nothing depends on the voltages' angles, clear them from the tables, so that they need no constraint."""
    angles = np.flatnonzero(inputs.angular & closed[inputs.switch]) - len(inputs.switch) - 1
    for table in tables:
        but_angles = replace(table, gaps=table.gaps[~inputs.angular])
        if any(np.abs(rows[:, angles]).max(initial=0.0) > _SAME for rows in vars(but_angles).values()):
            return
    for table in tables:
        table.gaps[inputs.angular] = 0.0
        for rows in vars(table).values():
            rows[:, angles] = 0.0


def sensitivities(
    flow: SwitchedFlow, samples: list[Sample], closed: np.ndarray, *, switching: bool
) -> tuple[Inputs, list[Sensitivities]]:
    """Solve the linear network for each sample. Without `switching` the topology stays at `closed`."""
    switch, conductors = flow.network.switch_conductors[:, : None if switching else 0]
    boosts = [secondary.shape[0] for secondary in flow.secondaries]
    inputs = Inputs(
        np.repeat(np.arange(len(boosts)), boosts), np.tile(switch, 2), np.repeat([False, True], len(switch))
    )
    tables = [_solve(flow, sample, closed, conductors) for sample in samples]
    return _merge_phases(inputs, tables, len(flow.network.inverters))
