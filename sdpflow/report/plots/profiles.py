"""Voltage and unbalance against the distance from the source."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.distances import Distances, distances
from sdpflow.report.plots.levels import Magnitudes, Meter, feeding_phase
from sdpflow.report.study_keys import unbalance_limit, voltage_limits
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.records import Topology
from sdpflow.results.results import Result
from sdpflow.study.study import VoltageLimit

USUAL_UNBALANCE_LIMIT = 0.02
"""That of IEC 61000-2-2 and EN 50160."""
_LIMIT_PATTERNS = (":", "-.", (0, (6, 2, 1, 2, 1, 2)))
"""The legend tells this many `[[limits.voltage]]` tables apart. Any more share one name and one pattern."""
_BALANCED = 1e-6
"""An unbalance under so many per cent is rounding error, and no bus is named as the worst."""
_MOST_HOLLOW = 300
"""Above so many points, marks are too small to be drawn hollow."""


class _Point(NamedTuple):
    bus: str
    value: float


@dataclass(frozen=True)
class _State:
    """The feeder before or after."""

    name: str
    magnitudes: Magnitudes
    distances: Distances

    def on_phase(self, phase: str, topology: Topology) -> list[_Point]:
        """List the voltages that are fed from one phase."""
        return [
            _Point(bus, pu)
            for bus, nodes in self.magnitudes.items()
            for node, pu in nodes.items()
            if feeding_phase(topology, bus, node) == phase
        ]


def _joins(points: list[_Point], way: Distances) -> list[list[tuple[float, float]]]:
    """A segment from each point to the nearest in value at the bus before it. A split-phase bus has two."""
    at_bus: dict[str, list[float]] = {}
    for bus, value in points:
        at_bus.setdefault(bus, []).append(value)
    segments = []
    for bus, value in points:
        if (parent := way.parent.get(bus)) in at_bus:
            _, nearest = min((abs(other - value), other) for other in at_bus[parent])
            segments.append([(way.to[parent], nearest), (way.to.get(bus, 0.0), value)])
    return segments


def _profile(axes: Axes, name: str, points: list[_Point], way: Distances) -> None:
    """Draw one state's voltages on one phase against the distance from the source."""
    before = name == "Before"
    few = len(points) <= _MOST_HOLLOW
    colour = style.GREY if before else style.BLUE
    layer = 2.0 if before else 2.2
    axes.add_collection(LineCollection(_joins(points, way), colors=colour, lw=0.7 if few else 0.3, zorder=layer))
    look: dict[str, Any] = {"color": colour, "markersize": 0.85 * style.marker_size(len(points)), "zorder": layer + 0.1}
    look |= {"markerfacecolor": "white", "markeredgewidth": 0.7} if before and few else {"markeredgewidth": 0}
    x = [way.to.get(point.bus, 0.0) for point in points]
    axes.plot(x, [point.value for point in points], "o", label=name, **look)


def _single_out(axes: Axes, point: _Point, way: Distances, marker: str, label: str) -> None:
    """Mark one point, with its name in the legend, where it can hide no data."""
    look: dict[str, Any] = {"markersize": 8, "fillstyle": "none", "color": style.INK, "mew": 0.8, "zorder": 4}
    axes.plot(way.to.get(point.bus, 0.0), point.value, marker, label=label, **look)


def _where_limited(table: VoltageLimit) -> str:
    if table.buses is None:
        return f"Limits at {table.kv_ln:g} kV"
    others = f" and {len(table.buses) - 1} more" if len(table.buses) > 1 else ""
    return f"Limits at bus {style.literal(table.buses[0])}{others}"


def limit_lines(axes: Axes, result: Result) -> None:
    """Draw each voltage limit as a line. Those of some buses or of one level get a pattern and a name of their own."""
    (_, general), *tables = voltage_limits(result)
    for limit in general:
        axes.axhline(limit, color=style.RED, linestyle="--", linewidth=0.8, label="Voltage limits")
    named = len(tables) <= len(_LIMIT_PATTERNS)
    for number, (table, limits) in enumerate(tables):
        label = _where_limited(table) if table and named else "Limits at some buses"
        pattern = _LIMIT_PATTERNS[number if named else 0]
        for limit in limits:
            axes.axhline(limit, color=style.ORANGE, linestyle=pattern, linewidth=1.0, label=label)


def unbalance_lines(axes: Axes, result: Result) -> None:
    """The study's limit and the usual one, on an axis in percent."""
    own = unbalance_limit(result)
    if own is not None:
        axes.axhline(100 * own, color=style.RED, linestyle="--", linewidth=0.8, label=f"Limit, {100 * own:g} %")
    if own != USUAL_UNBALANCE_LIMIT:
        usual = 100 * USUAL_UNBALANCE_LIMIT
        axes.axhline(usual, color=style.ORANGE, linestyle=":", linewidth=1.0, label=f"Usual limit, {usual:g} %")


def _way_of(state: str, answer: readings.Operated) -> Distances:
    """Measure the distances in a state's own topology, since other lines may have been open before."""
    opened = getattr(answer, "open_before", None) if state == "Before" else None
    return distances(readings.topology(answer), opened or None)


def _operated_states(result: Result) -> tuple[list[_State], str]:
    answer = readings.single(result, "voltages")
    meter = Meter.of(answer)
    states = [
        _State(name, meter.magnitudes(operation), _way_of(name, answer))
        for name, operation in readings.states(answer).items()
    ]
    return states, readings.title(result, answer, meter.remark)


def _planned_states(result: ReconfigureResult) -> tuple[list[_State], str]:
    """Return the states before and after in the period with the lowest voltage. Each state has its own distances, since
    the switches differ."""
    periods = [period for period in result.periods if period.voltages_pu]
    if not periods:
        return [], ""
    period = min(periods, key=lambda period: period.v_min_pu or np.inf)
    topology = readings.topology(result)
    states = [
        _State("Before", period.voltages_before_pu, distances(topology, result.open_before)),
        _State("After", period.voltages_pu, distances(topology, period.open)),
    ]
    if states[0].magnitudes == states[1].magnitudes:
        states = [replace(states[1], name=readings.UNCHANGED)]
    when = f"Step {period.profile_step}, which has the lowest voltage" if result.periods[-1].last_step > 1 else ""
    return [state for state in states if state.magnitudes], when


def _name_extremes(panels: dict[str, Axes], state: _State, topology: Topology) -> None:
    """Mark the lowest and the highest voltage, and name their buses."""
    every = [(point, phase) for phase in panels for point in state.on_phase(phase, topology)]
    limited = [(point, phase) for point, phase in every if point.bus != topology.source] or every
    for word, pick, marker in (("Lowest", min, "o"), ("Highest", max, "s")):
        point, phase = pick(limited, key=lambda found: found[0].value)
        outdone = pick(found.value for found, _ in every) != point.value  # by the source, which has no limits
        label = f"{word}{' past the source' if outdone else ''}: bus {style.literal(point.bus)}, {point.value:.4f} pu"
        _single_out(panels[phase], point, state.distances, marker, label)


@style.styled
def voltages(result: Result, *, width: float = style.WIDE) -> Figure:
    """Draw each phase's voltage against the distance from the source, before and after, with the limits.

    A customer is drawn on the phase that feeds it. The buses with the lowest and the highest voltage are named.

    Parameters
    ----------
    result
        Of a power flow, a solve, a comparison, an evaluation or a reconfiguration.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure
        With one set of axes for each phase.

    Raises
    ------
    InputError
        If the result has no voltages.
    """
    states, title = _planned_states(result) if isinstance(result, ReconfigureResult) else _operated_states(result)
    if not states:
        raise readings.lacking(result, "voltages")
    topology = readings.topology(result)
    phases = [phase for phase in "abc" if states[-1].on_phase(phase, topology)]
    if not phases:
        raise readings.lacking(result, "voltages")
    figure, grid = style.panels(1.1 + 1.2 * len(phases), len(phases), width=width, sharex=True, sharey=True)
    panels = dict(zip(phases, grid, strict=True))
    for phase, axes in panels.items():
        for state in states:
            _profile(axes, state.name, state.on_phase(phase, topology), state.distances)
        limit_lines(axes, result)
        axes.set_ylabel(f"Phase {phase} (pu)")
        axes.margins(0.02, 0.09)
    _name_extremes(panels, states[-1], topology)
    figure.supylabel("Voltage", fontsize=8)
    style.title(grid[0], title)
    grid[-1].set_xlabel(states[-1].distances.label)
    style.legend(figure, *grid)
    return figure


@style.styled
def unbalance(result: Result, *, width: float = style.WIDE) -> Figure:
    """The unbalance factor |V₋| / |V₊| of each three-phase bus against its distance from the source, with the limit.

    Parameters
    ----------
    result
        Of a power flow, a solve, a comparison or an evaluation.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result has no three-phase voltages.
    """
    answer = readings.single(result, "three-phase voltages")
    meter = Meter.of(answer)
    states = {
        name: [_Point(bus, 100 * factor) for bus, factor in meter.unbalance(operation).items()]
        for name, operation in readings.states(answer, "worst_vuf").items()
    }
    if not states or not all(states.values()):
        raise readings.lacking(result, "three-phase voltages")
    figure, (axes,) = style.panels(2.9, width=width)
    for name, points in states.items():
        way = _way_of(name, answer)
        _profile(axes, name, points, way)
    unbalance_lines(axes, result)
    worst = max(points, key=lambda point: point.value)
    if worst.value >= _BALANCED:
        _single_out(axes, worst, way, "o", f"Worst: bus {style.literal(worst.bus)}, {worst.value:.3g} %")
    axes.margins(0.02, 0.07)
    axes.set_ylim(bottom=0)
    axes.set(xlabel=way.label, ylabel=r"Voltage unbalance $|V_-|/|V_+|$ (%)")
    style.title(axes, readings.title(result, answer, by="worst_vuf"))
    style.legend(figure, axes)
    return figure
