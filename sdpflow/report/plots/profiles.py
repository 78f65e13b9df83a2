"""Figures with one point for each line, bus or converter."""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdpflow.analysis.registry import SDP
from sdpflow.report.plots import readings, style
from sdpflow.report.plots.layout import bus_order
from sdpflow.report.study_keys import fixed_devices, ratio_tolerance, voltage_limits
from sdpflow.results.records import Injection, Operation
from sdpflow.results.results import Result

_ORDER = "along the trunk and then each lateral"
_MOST_JOINED = 300
_MOST_CONVERTERS = 30
_TURN = np.exp(2j * np.pi / 3 * np.arange(3))


@style.styled
def ratios(result: Result) -> Figure:
    """λ2/λ1 of every line on a log scale, with the threshold. Over a horizon, each line's worst."""
    answer = readings.single(result, "relaxation", SDP.name)
    if not (lines := getattr(answer, "lines", ())):
        raise readings.lacking(result, "relaxation")
    topology, tolerance = readings.topology(answer), ratio_tolerance(result)
    order = bus_order(topology)
    rank = {name: max(order[first], order[second]) for name, first, second in topology.branches}
    lines = sorted(lines, key=lambda line: rank.get(line.name, -1))
    values = np.maximum([line.ratio for line in lines], style.LEAST_RATIO)
    figure, (axes,) = style.panels(2.7)
    x, size = np.arange(1, len(lines) + 1), style.marker_size(len(lines))
    for label, marker, colour, chosen in (
        ("Rank one", "o", style.BLUE, values <= tolerance),
        ("Not rank one", "^", style.RED, values > tolerance),
    ):
        if chosen.any():
            look: dict[str, Any] = {"markersize": size * 1.2, "markeredgewidth": 0, "color": colour}
            axes.plot(x[chosen], values[chosen], marker, label=f"{label} ({chosen.sum():,})", **look)
    worst = int(values.argmax())
    label = f"Worst: {style.literal(lines[worst].name)}, {style.power_of_ten(values[worst])}"
    axes.plot(x[worst], values[worst], "o", markersize=8, fillstyle="none", color=style.INK, mew=0.7, label=label)
    style.threshold(axes, tolerance, values.tolist())
    axes.set_ylabel(f"Worst {style.RATIO} of any step" if answer.steps else f"Eigenvalue ratio {style.RATIO}")
    style.name_axis(axes, [line.name for line in lines], "Line", _ORDER)
    style.legend(figure, axes)
    return figure


def _phasors(operation: Operation, ungrounded: Collection[str] = ()) -> dict[str, np.ndarray]:
    """Phases a, b, c of each bus, NaN where it has none; line to line over √3 on ungrounded buses."""
    phasors = {}
    for bus, phases in operation.voltages.items():
        V = np.array(
            [phases[p]["pu"] * np.exp(1j * np.radians(phases[p]["deg"])) if p in phases else np.nan for p in "abc"]
        )
        phasors[bus] = (V - np.roll(V, -1)) / np.sqrt(3) if bus in ungrounded else V
    return phasors


def _profile(axes: Axes, result: Result, buses: list[str], values: np.ndarray, state: str) -> None:
    """Neighbours on the axis are joined only where a line joins them."""
    x, before = np.arange(1, len(buses) + 1), state == "Before"
    look: dict[str, Any] = {"color": style.GREY if before else style.BLUE, "markersize": style.marker_size(len(buses))}
    few = len(buses) <= _MOST_JOINED
    if few:
        joined = {frozenset(ends) for _, *ends in readings.topology(result).branches}
        breaks = [k for k in range(1, len(buses)) if frozenset(buses[k - 1 : k + 1]) not in joined]
        axes.plot(np.insert(x * 1.0, breaks, np.nan), np.insert(values, breaks, np.nan), linewidth=0.7, **look)
    hollow = {"markerfacecolor": "white", "markeredgewidth": 0.7} if before and few else {"markeredgewidth": 0}
    axes.plot(x, values, "o", label=state, **look, **hollow)


def _by_bus(result: Result, what: str) -> tuple[dict[str, dict[str, np.ndarray]], list[str], str]:
    """Each state's phasors, the buses in their order, and a title."""
    answer = readings.single(result, what)
    predicted = getattr(getattr(answer, "predicted", None), "voltages", {})
    ungrounded = {bus for bus, phases in predicted.items() if any(len(phase) == 2 for phase in phases)}
    states = {name: _phasors(operation, ungrounded) for name, operation in readings.states(answer).items()}
    if not states:
        raise readings.lacking(result, what)
    order = bus_order(readings.topology(result))
    buses = sorted(next(iter(states.values())), key=lambda bus: order.get(bus, 0))
    return states, buses, readings.title(result, answer, "Line to line over √3 where ungrounded" * bool(ungrounded))


@style.styled
def voltages(result: Result) -> Figure:
    """The voltage of every bus, phase by phase, before and after the dispatch, with the limits."""
    states, buses, title = _by_bus(result, "voltages")
    levels = {name: np.abs([phasors[bus] for bus in buses]) for name, phasors in states.items()}
    present = [k for k in range(3) if np.isfinite(next(iter(levels.values()))[:, k]).any()] or [0]
    figure, grid = style.panels(0.9 + 1.25 * len(present), len(present), sharex=True, sharey=True)
    for axes, k in zip(grid, present, strict=True):
        for name, values in levels.items():
            _profile(axes, result, buses, values[:, k], name)
        limit_lines(axes, result)
        axes.set_ylabel(f"Phase {'abc'[k]}")
    figure.supylabel("Voltage magnitude (pu)", fontsize=8)
    grid[0].set_title(title)
    style.name_axis(grid[-1], buses, "Bus", _ORDER)
    style.legend(figure, grid[0])
    return figure


def limit_lines(axes: Axes, result: Result) -> None:
    for limit in voltage_limits(result):
        axes.axhline(limit, color=style.RED, linestyle="--", linewidth=0.8, label="Voltage limits")


@style.styled
def unbalance(result: Result) -> Figure:
    """Negative over positive sequence voltage at every three-phase bus, before and after the dispatch."""
    states, buses, title = _by_bus(result, "three-phase voltages")
    buses = [bus for bus in buses if np.isfinite(next(iter(states.values()))[bus]).all()]
    if not buses:
        raise readings.lacking(result, "three-phase voltages")
    figure, (axes,) = style.panels(2.7)
    for name, phasors in states.items():
        V = np.array([phasors[bus] for bus in buses])
        _profile(axes, result, buses, 100 * np.abs(V @ _TURN.conj()) / np.abs(V @ _TURN), name)
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.01))
    axes.set(ylabel=r"Voltage unbalance $|V^-|/|V^+|$ (%)", title=title)
    style.name_axis(axes, buses, "Three-phase bus", _ORDER)
    style.legend(figure, axes)
    return figure


def converters(result: Result, dispatch: list[Injection]) -> dict[str, list[Injection]]:
    """The rows of each converter that is not a fixed generator, by a label for it."""
    fixed, found = fixed_devices(result), dict[tuple[str, str], list[Injection]]()
    for row in dispatch:
        if row.device not in fixed and row.device.rpartition(":")[0] not in fixed:
            found.setdefault((row.device, row.bus), []).append(row)
    ends = Counter(device for device, _ in found)
    return {device if ends[device] == 1 else f"{device} at {bus}": rows for (device, bus), rows in found.items()}


@style.styled
def dispatch(result: Result) -> Figure:
    """Active and reactive injection of each controllable converter, by phase. At most the 30 largest."""
    answer = readings.single(result, "dispatch")
    every = converters(result, answer.dispatch) if answer.kind != "pf" else {}
    if not every:
        raise readings.lacking(result, "dispatch")
    largest = sorted(every, key=lambda name: -sum(np.hypot(row.p_kw, row.q_kvar) for row in every[name]))
    names = [name for name in every if name in largest[:_MOST_CONVERTERS]]
    figure, grid = style.panels(3.6, 2, sharex=True)
    for axes, key, label in zip(grid, ("p_kw", "q_kvar"), ("Active (kW)", "Reactive (kvar)"), strict=True):
        bars = defaultdict(list)
        for x, name in enumerate(names, start=1):
            for k, row in enumerate(every[name]):
                bars[row.phase].append((x + 0.25 * (k - (len(every[name]) - 1) / 2), getattr(row, key)))
        for phase, places in sorted(bars.items()):
            colour, hatch = style.PHASE_COLOURS.get(phase[0], style.GREY), "////" if len(phase) > 1 else None
            x_values, heights = np.transpose(places)
            axes.bar(x_values, heights, 0.25, color=colour, hatch=hatch, ec="white", lw=0.4, label=f"Phase {phase}")
        axes.axhline(0, color=style.INK, linewidth=0.6)
        axes.set_ylabel(label)
        if np.abs(axes.get_ylim()).max() < 1e-3:
            axes.set_ylim(-1, 1)
    shown = f"The {len(names)} largest of {len(every):,} converters" if len(names) < len(every) else ""
    grid[0].set_title(readings.title(result, answer, shown))
    style.name_axis(grid[1], names, "Converter (injection into the network is positive)", "")
    figure.align_ylabels()
    style.legend(figure, grid[0])
    return figure
