"""Drawings of the feeder."""

from collections import defaultdict
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from sdpflow.analysis.registry import SDP
from sdpflow.report.content.plan import hours
from sdpflow.report.plots import readings, style
from sdpflow.report.plots.drawing import Drawing, drawing_height
from sdpflow.report.plots.layout import Layout, arrange
from sdpflow.report.study_keys import device_kind, ratio_tolerance
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.records import Injection, Topology
from sdpflow.results.results import Result

_DEVICES = {
    "dg": ("Generator", "^", style.ORANGE, 7),
    "volt_var": ("Volt-var inverter", "v", style.SKY, 9),
    "der": ("DER", "o", style.PURPLE, 5),
    "ess": ("Storage", "P", style.SKY, 7),
    "sop": ("Soft open point", "D", style.RED, 5),
}
"""Label, marker, colour and size. Later ones are drawn on top, and leave the corners of earlier ones in sight."""
_MOST_LETTERS = 330
"""Every bus is named if all the names together are no longer than this."""
_MOST_OPEN_NAMES = 12
_MOST_PERIODS = 12


def _devices(drawing: Drawing, result: Result, dispatch: list[Injection]) -> list[str]:
    """Mark the devices, and return the buses of those that are worth naming."""
    buses: dict[str, dict[str, None]] = defaultdict(dict)
    for row in dispatch:
        buses[device_kind(result, row.device)][row.bus] = None
    sops = [(sop["name"], *ends) for sop in result.study.get("sop", ()) for ends in combinations(sop["buses"], 2)]
    drawing.links(drawing.drawn(sops), "", color=style.RED, linestyle=":", linewidth=1.2)
    for kind, look in _DEVICES.items():
        drawing.mark(buses[kind], *look)
    named = [bus for kind in ("sop", "ess", "der") for bus in buses[kind] if bus in drawing.places]
    return list(dict.fromkeys(named)) if len(named) <= 20 else []


@style.styled
def feeder(result: Result) -> Figure:
    """The feeder with its devices. Lines are coloured by λ2/λ1, or without a relaxation by their lowest voltage."""
    answer = readings.single(result, "feeder", SDP.name)
    topology, tolerance = readings.topology(answer), ratio_tolerance(result)
    layout = arrange(topology)
    figure, (axes,) = style.panels(drawing_height(layout, style.WIDE - 0.8) + 0.3)
    drawing = Drawing(axes, layout, topology.source)
    branches = drawing.drawn(topology.branches)
    ratios = {line.name: max(line.ratio, style.LEAST_RATIO) for line in getattr(answer, "lines", ())}
    lowest = {
        bus: min(levels)
        for bus, phases in answer.voltages.items()
        if (levels := [voltage["pu"] for phase, voltage in phases.items() if phase.isalpha()])
    }
    if ratios:
        coloured = sorted((b for b in branches if b[0] in ratios), key=lambda b: ratios[b[0]])
        values = np.array([ratios[name] for name, *_ in coloured])
        widths = drawing.weight * np.where(values > tolerance, 1.5, 1.0)
        colours = style.ratio_colours(tolerance).to_rgba(values)
        style.ratio_bar(figure, axes, tolerance, f"Worst {style.RATIO} of any step" if answer.steps else style.RATIO)
    else:
        coloured = [b for b in branches if b[1] in lowest and b[2] in lowest]
        values = np.array([min(lowest[first], lowest[second]) for _, first, second in coloured])
        scale = ScalarMappable(Normalize(), style.SHADES.reversed())
        colours, widths = scale.to_rgba(values), np.full(len(values), drawing.weight)
        if coloured:
            figure.colorbar(scale, ax=axes, fraction=0.04, pad=0.02, aspect=28, label="Lowest phase voltage (pu)")
            axes.set_title(readings.title(result, answer))
    rest = sorted(set(branches) - set(coloured))
    drawing.lines(rest, "No block of its own" if ratios else "No voltage", color="#c4c4c4")
    drawing.lines(coloured, colors=colours, linewidths=widths)
    soft = [set(ends) for sop in result.study.get("sop", ()) for ends in combinations(sop["buses"], 2)]
    opened = [branch for branch in drawing.drawn(topology.open) if set(branch[1:]) not in soft]
    drawing.links(opened, "Open line", color=style.GREY, linestyle="--", linewidth=0.8)
    drawing.buses()
    notable = _devices(drawing, result, answer.dispatch)
    drawing.name(layout.places if sum(map(len, layout.places)) <= _MOST_LETTERS else notable)
    style.legend(figure, axes)
    return figure


def _switching(axes: Axes, topology: Topology, layout: Layout, opened: list[str], switches: list[str]) -> Drawing:
    drawing = Drawing(axes, layout, topology.source)
    branches = drawing.drawn([*topology.branches, *topology.open])
    some = len(switches) < len(branches) / 2
    closed = [b for b in branches if b[0] not in opened]
    plain = [b for b in closed if not (some and b[0] in switches)]
    drawing.links(plain, "Closed line", color="#555555", linewidth=0.5 * drawing.weight)
    drawing.links(sorted(set(closed) - set(plain)), "Closed switch", color=style.BLUE, linewidth=drawing.weight)
    drawing.links([b for b in branches if b[0] in opened], "Open", color=style.RED, linestyle=":", linewidth=1.4)
    drawing.buses()
    return drawing


@style.styled
def topologies(result: Result) -> Figure:
    """The feeder before reconfiguration and in each period, with its open lines. At most the first 12 periods."""
    planned = [p for p in getattr(result, "periods", ()) if p.estimated_loss_kw is not None][:_MOST_PERIODS]
    if not isinstance(result, ReconfigureResult) or not planned:
        raise readings.lacking(result, "switching plan")
    topology = readings.topology(result)
    layout = arrange(topology, result.open_before)
    plans = [("Before", result.open_before)]
    plans += [(f"Period {p.number}, {hours(p)} h" if len(result.periods) > 1 else "After", p.open) for p in planned]
    columns = 1 if len(plans) == 2 and not layout.geographic else 2
    rows = -(-len(plans) // columns)
    figure, grid = style.panels(rows * drawing_height(layout, style.WIDE / columns) + 0.3, rows, columns)
    for axes, (title, opened) in zip(grid, plans, strict=False):
        drawing = _switching(axes, topology, layout, opened, result.switches)
        names = ", ".join(map(style.literal, opened)) or "none"
        fits = len(opened) <= _MOST_OPEN_NAMES and len(title + names) <= 100 / columns
        axes.set_title(f"{title}; open: {names if fits else f'{len(opened)} lines'}", fontsize=7)
        if columns == 1 and sum(map(len, layout.places)) <= _MOST_LETTERS:
            drawing.name(layout.places)
        elif fits:
            every = drawing.drawn([*topology.branches, *topology.open])
            drawing.name(dict.fromkeys(bus for name, *ends in every if name in opened for bus in ends))
    for axes in grid[len(plans) :]:
        axes.set_axis_off()
    style.legend(figure, *grid)
    return figure
