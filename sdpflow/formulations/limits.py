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
from sdpflow.formulations.branch_currents import line_currents, winding_currents
from sdpflow.formulations.checks import Check, LimitPrices
from sdpflow.formulations.lifted_view import LiftedView
from sdpflow.formulations.measures import (
    POSITIVE_SEQUENCE,
    negative_sequence,
    per_bus,
    reference_voltages,
)
from sdpflow.formulations.rest import certain_conditions
from sdpflow.formulations.view import Band, Quantity, View
from sdpflow.network.cache import cached
from sdpflow.network.sparse import GROUND, assemble
from sdpflow.study.problem import Problem
from sdpflow.study.study import Limits
from sdpflow.study.voltage_limits import limits_at

_NEGLIGIBLE_CHARGING = 1e-3
"""Below this share of a current limit, a shift of 1 % in the common mode moves the current by under 1e-5 of it."""


@dataclass(frozen=True)
class Limit:
    """One kind of limit: the magnitudes that it applies to, and where a study gives its bound."""

    quantity: Callable[[Problem], Quantity]
    side: Literal["lower", "upper"]
    bound: Callable[[Problem], float | np.ndarray | None]
    """The limit in per unit: one number, or one for each of the quantity's subjects; None if there is no limit."""
    unit: str | None
    """The unit of a violation's value and bound."""
    element: str = ""
    """The word that stands before an element's name in a sentence."""


@cached
def phase_voltages(problem: Problem) -> Quantity:
    """Li's (17): the voltage of each phase at every bus but a source's."""
    voltages = reference_voltages(problem)
    sources = {source.bus for source in problem.grid.feeder.sources}
    chosen = np.flatnonzero([bus not in sources for bus, _ in voltages.labels])
    rows = sp.csr_array(voltages.rows[chosen])
    return Quantity("voltage", rows, lambda row: voltages.labels[chosen[row]], near_one=True)


@cached
def phase_voltage_limits(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The limits v_min and v_max on each row of `phase_voltages`. They are 0 and infinity where there are none."""
    limits = _limits(problem)
    voltages = phase_voltages(problem)
    if not limits.voltage:
        return np.full(len(voltages), limits.v_min or 0.0), np.full(len(voltages), limits.v_max or np.inf)
    at_bus = {bus.name: limits_at(limits, bus.kv_ln, bus.name) for bus in problem.grid.feeder.buses}
    v_min, v_max = np.array([at_bus[voltages.label(row)[0]] for row in range(len(voltages))]).reshape(-1, 2).T
    return v_min, v_max


def _v_min(problem: Problem) -> np.ndarray | None:
    v_min, _ = phase_voltage_limits(problem)
    return v_min if v_min.any() else None


def _v_max(problem: Problem) -> np.ndarray | None:
    _, v_max = phase_voltage_limits(problem)
    return v_max if np.isfinite(v_max).any() else None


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
    """Li's (18), but with the charging that he leaves out: the current at both ends of each limited conductor."""
    return line_currents(problem.grid, problem.limited_conductors)


def _transformer_loading(problem: Problem) -> Quantity:
    return winding_currents(problem.grid)


def _limits(problem: Problem) -> Limits:
    return problem.study.settings.limits


LIMITS = {
    "v_min": Limit(phase_voltages, "lower", _v_min, "pu", "bus"),
    "v_max": Limit(phase_voltages, "upper", _v_max, "pu", "bus"),
    "i_max": Limit(_line_currents, "upper", lambda problem: problem.i_max if len(problem.i_max) else None, "A"),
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
        values = np.full(band.quantity.subject_count, bound, float)
        if band.quantity.subject is not None:
            values = values[band.quantity.subject]
        if limit.side == "upper" and band.upper_name is None:
            found[limit.quantity] = replace(band, upper=values, upper_name=name)
        elif limit.side == "lower" and band.lower_name is None and band.quantity.near_one:
            found[limit.quantity] = replace(band, lower=values, lower_name=name)
        else:
            raise NotImplementedError(f"{name}: a quantity takes one upper limit, and one lower if it is near_one")
    return [band for band in found.values() if len(band.quantity)]


def _band_of(problem: Problem, quantity: Callable[[Problem], Quantity], *names: str) -> Band:
    """The band that holds the limits with these names. It has no rows if the study sets none of them."""
    for band in bands(problem):
        if band.lower_name in names or band.upper_name in names:
            return band
    return Band(quantity(problem)[np.zeros(0, np.intp)], np.zeros(0), np.zeros(0))


@cached
def voltage_band(problem: Problem) -> Band:
    """The phase voltages with their own v_min and v_max."""
    return _band_of(problem, phase_voltages, "v_min", "v_max")


@cached
def current_band(problem: Problem) -> Band:
    """The currents at the ends of the limited lines, with their limits."""
    return _band_of(problem, _line_currents, "i_max")


def add_limits(program: Program, problem: Problem, view: View) -> dict[Band, int]:
    """Add every limit to one step of a model. Returns the number of each band's range in the program."""
    return {band: view.add_band(program, band) for band in bands(problem)}


def limit_prices(view: LiftedView, ranges: dict[Band, int], solution: Solution) -> Iterator[LimitPrices]:
    """The price of each limit in a solved relaxation. `ranges` is what `add_limits` returned."""
    for band, number in ranges.items():
        total = band.quantity.total
        names = band.lower_name, band.upper_name
        sides = zip(names, solution.multipliers(number), view.band_slopes(band, solution.x), strict=True)
        for name, multipliers, slope in sides:
            if name is not None:
                yield LimitPrices(name, total(multipliers), total(multipliers * slope), band.quantity.label)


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
                shown = (excess, magnitudes * quantity.unit_size, bound * quantity.unit_size)
                excess, value, bound = map(quantity.largest, shown)
                yield Check(name, excess, value, bound, quantity.label)


def limited_conductors(problem: Problem) -> np.ndarray:
    """The conductors whose current some limit needs, so that no model may simplify it away."""
    used = [band.quantity.rows.indices for band in bands(problem) if band.quantity.of == "current"]
    used += [
        condition.phasors.conductors[condition.phasors.on_I.any(axis=0)] for condition in certain_conditions(problem)
    ]
    return np.unique(np.concatenate([np.zeros(0, np.intp), *used]))


def lines_limited_through_common_mode(problem: Problem) -> list[str]:
    """The ungrounded lines whose limited current has enough charging in it to depend on the common mode."""
    band = current_band(problem)
    if band.quantity.shunts is None:
        return []
    share = np.abs(band.quantity.shunts @ (problem.grid.ungrounded_section >= 0)) / band.upper
    return [band.quantity.label(row)[0] for row in np.flatnonzero(share > _NEGLIGIBLE_CHARGING).tolist()]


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
