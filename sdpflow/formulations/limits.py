"""The network's limits, each written once.

An entry of `LIMITS` says which magnitudes a limit applies to and what bounds them. From that alone come its rows in
every model, its price when it binds, its check in the replays, and its wording in results.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.checks import Check, LimitPrices
from sdpflow.formulations.lifted_view import LiftedView
from sdpflow.formulations.measures import (
    POSITIVE_SEQUENCE,
    coil_loading,
    negative_sequence,
    per_bus,
    reference_voltages,
)
from sdpflow.formulations.view import Band, Quantity, View
from sdpflow.network.cache import cached
from sdpflow.network.sparse import GROUND, assemble
from sdpflow.study.problem import Problem
from sdpflow.study.study import Limits


@dataclass(frozen=True)
class Limit:
    quantity: Callable[[Problem], Quantity]
    side: Literal["lower", "upper"]
    bound: Callable[[Problem], float | np.ndarray | None]
    """In per unit: one number, or one for each row of the quantity. None if the study sets no such limit."""
    unit: str | None
    """Of a violation's value and bound."""
    element: str = ""
    """The word that stands before an element's name in a sentence."""


def phase_voltages(problem: Problem) -> Quantity:
    """Li's (17): the voltage of each phase at every bus but a source's."""
    voltages = reference_voltages(problem)
    sources = {source.bus for source in problem.grid.feeder.sources}
    chosen = np.flatnonzero([bus not in sources for bus, _ in voltages.labels])
    rows = sp.csr_array(voltages.rows[chosen])
    return Quantity("voltage", rows, lambda row: voltages.labels[chosen[row]], near_one=True)


def _unbalance_factors(problem: Problem) -> Quantity:
    """Li's (30): |V₋| / |V₊| at each three-phase bus."""
    monitored = problem.grid.monitored
    buses = [monitored.labels[phase][0] for phase in monitored.three_phase[:, 0]]
    negative = negative_sequence(problem.grid)
    positive = per_bus(POSITIVE_SEQUENCE, monitored) @ monitored.rows
    return Quantity("voltage", negative, lambda row: (buses[row], ""), over=positive)


def _neutral_voltages(problem: Problem) -> Quantity:
    """Each explicit neutral's voltage to ground. On an ungrounded section that has no meaning."""
    grid = problem.grid
    nodes = [node for node in map(grid.neutral_node, grid.bus_nodes) if node != GROUND]
    nodes = [node for node in nodes if grid.ungrounded_section[node] < 0]
    rows = assemble(np.arange(len(nodes)), nodes, 1.0, (len(nodes), len(grid.nodes)))
    return Quantity("voltage", rows, lambda row: (grid.terminals[nodes[row]][0], ""))


def _line_currents(problem: Problem) -> Quantity:
    """Li's (18): the series current in each conductor of the lines that have a rating."""
    grid = problem.grid
    conductors = problem.limited_conductors
    rows = assemble(np.arange(len(conductors)), conductors, 1.0, (len(conductors), len(grid.amps)))
    return Quantity("current", rows, lambda row: grid.conductor_label(conductors[row]), unit_size=grid.amps[conductors])


def _transformer_loading(problem: Problem) -> Quantity:
    """The current in each coil of each transformer's first winding, over its rated current."""
    rows, labels = coil_loading(problem.grid)
    return Quantity("current", rows, labels.__getitem__, unit_size=100.0)


def _limits(problem: Problem) -> Limits:
    return problem.study.settings.limits


LIMITS = {
    "v_min": Limit(phase_voltages, "lower", lambda problem: _limits(problem).v_min or None, "pu", "bus"),
    "v_max": Limit(phase_voltages, "upper", lambda problem: _limits(problem).v_max, "pu", "bus"),
    "i_max": Limit(_line_currents, "upper", lambda problem: problem.i_max, "A"),
    "vuf_max": Limit(_unbalance_factors, "upper", lambda problem: _limits(problem).vuf_max, None, "bus"),
    "neutral_v_max": Limit(_neutral_voltages, "upper", lambda problem: _limits(problem).neutral_v_max, "pu", "bus"),
    "transformer_ratings": Limit(
        _transformer_loading, "upper", lambda problem: 1.0 if _limits(problem).transformer_ratings else None, "%"
    ),
}


@cached
def bands(problem: Problem) -> list[Band]:
    """The study's limits. A lower and an upper limit on the same quantity share one band."""
    found: dict[Callable[[Problem], Quantity], Band] = {}
    for name, limit in LIMITS.items():
        bound = limit.bound(problem)
        if bound is None:
            continue
        band = found.get(limit.quantity)
        if band is None:
            quantity = limit.quantity(problem)
            band = Band(quantity, np.zeros(len(quantity)), np.full(len(quantity), np.inf))
        values = np.full(len(band.quantity), bound, float)
        if limit.side == "upper" and band.upper_name is None:
            found[limit.quantity] = replace(band, upper=values, upper_name=name)
        elif limit.side == "lower" and band.lower_name is None and band.quantity.near_one:
            found[limit.quantity] = replace(band, lower=values, lower_name=name)
        else:
            raise NotImplementedError(f"{name}: a quantity takes one upper limit, and one lower if it is near_one")
    return [band for band in found.values() if len(band.quantity)]


def add_limits(program: Program, problem: Problem, view: View) -> dict[Band, int]:
    """Add every limit to one step of a model. Returns the number of each band's range in the program."""
    return {band: view.add_band(program, band) for band in bands(problem)}


def limit_prices(view: LiftedView, ranges: dict[Band, int], solution: Solution) -> Iterator[LimitPrices]:
    """The price of each limit in a solved relaxation. `ranges` is what `add_limits` returned."""
    for band, number in ranges.items():
        names = band.lower_name, band.upper_name
        sides = zip(names, solution.multipliers(number), view.band_slopes(band, solution.x), strict=True)
        for name, multipliers, slope in sides:
            if name is not None:
                yield LimitPrices(name, multipliers, multipliers * slope, band.quantity.label)


def excess_unit(band: Band) -> np.ndarray:
    """What counts as an excess of 1, in per unit. For a current it is the limit, whatever the power base."""
    return band.upper if band.quantity.of == "current" else np.ones(len(band.quantity))


def check_limits(limits: list[Band], V: np.ndarray, I: np.ndarray) -> Iterator[Check]:
    """Hold a power flow's node voltages and series currents against the limits."""
    for band in limits:
        quantity = band.quantity
        magnitudes = quantity.measure(V, I)
        for name, bound, sign in ((band.lower_name, band.lower, -1), (band.upper_name, band.upper, 1)):
            if name is not None:
                excess = sign * (magnitudes - bound) / excess_unit(band)
                yield Check(name, excess, magnitudes * quantity.unit_size, bound * quantity.unit_size, quantity.label)


def limited_conductors(problem: Problem) -> np.ndarray:
    """The conductors whose current some limit needs, so that no model may simplify it away."""
    used = [band.quantity.rows.indices for band in bands(problem) if band.quantity.of == "current"]
    return np.unique(np.concatenate([np.zeros(0, np.intp), *used]))


def port_voltage_limits(problem: Problem, pairs: list[list[int]] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest voltage magnitude that the limits allow at each port; 0 and ∞ where they are silent.

    A limit on `|g (V_i − V_j)|` bounds the port between nodes i and j, where j may be the ground. Nothing is inferred
    for other ports, such as one between two phases that are each limited to ground. `pairs` of nodes may be given
    in the place of the problem's ports.
    """
    pairs = problem.demand.ports.tolist() if pairs is None else pairs
    ports: dict[frozenset[int], list[int]] = {}
    for number, nodes in enumerate(pairs):
        ports.setdefault(frozenset(nodes) - {GROUND}, []).append(number)
    low = np.zeros(len(pairs))
    high = np.full(len(pairs), np.inf)
    for band in bands(problem):
        if band.quantity.of != "voltage" or band.quantity.over is not None:
            continue
        rows = band.quantity.rows
        for row in range(len(band.quantity)):
            entries = slice(rows.indptr[row], rows.indptr[row + 1])
            gains = rows.data[entries]
            if len(gains) == 1 or (len(gains) == 2 and gains[0] == -gains[1]):
                for port in ports.get(frozenset(rows.indices[entries].tolist()), ()):
                    low[port] = max(low[port], band.lower[row] / abs(gains[0]))
                    high[port] = min(high[port], band.upper[row] / abs(gains[0]))
    return low, high
