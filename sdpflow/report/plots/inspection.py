"""A map of the feeder for looking things up."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.drawing import Drawing, drawing_height
from sdpflow.report.plots.labels import Label, place_labels
from sdpflow.report.plots.layout import Layout, arrange
from sdpflow.results.inspection import InspectResult
from sdpflow.results.records import Topology
from sdpflow.results.results import Result

_WIDEST = 10.0
"""In a map of more inches, the names are too small to read once it is fitted to a screen."""
_CROWDED = 300
"""Above so many buses, ordinary names keep their distance and loads get no mark, so that the lines stay in sight."""
_LEAST_WEIGHT = 1.4
"""Points, for a three-phase line. This map is larger than the other figures, so its lines can be wider."""
_PHASE_LOOKS = {
    3: ("Three phases", style.BLUE, 1.0),
    2: ("Two phases", style.GREEN, 0.75),
    1: ("One phase", style.GREY, 0.55),
}
"""Label, colour, and share of the full width."""


def _width(layout: Layout) -> float:
    return float(np.clip(1.05 * len(layout.places) ** 0.5, style.WIDE, _WIDEST))


def _draw_branches(drawing: Drawing, result: InspectResult, topology: Topology) -> None:
    branches = drawing.drawn(topology.branches)
    phases = {line.name: len(line.phases) for line in result.lines}
    if result.find is None:
        for count, (label, colour, share) in _PHASE_LOOKS.items():
            some = [branch for branch in branches if phases.get(branch[0]) == count]
            drawing.lines(some, label, color=colour, linewidths=share * drawing.weight)
    else:
        drawing.lines([branch for branch in branches if branch[0] in phases], "Line found", color=style.RED, zorder=3)
    others = [branch for branch in branches if not phases.get(branch[0])]
    if result.find is None:  # they are transformers, which must not pass for one-phase lines
        drawing.lines(others, color=style.INK, linewidths=0.4 * drawing.weight, linestyles=":")
    else:
        drawing.lines(others, color="#b0b0b0", linewidths=0.55 * drawing.weight)
    drawing.open_lines(drawing.drawn(topology.open), color=style.RED, linestyle="--", linewidth=1.0)
    drawing.buses()


def _mark_elements(drawing: Drawing, result: InspectResult) -> None:
    drawing.sources(source.bus for source in result.sources)
    regulated = {regulator.transformer for regulator in result.regulators}
    transformers = [each.buses[-1] for each in result.transformers if each.name not in regulated]
    if result.find is not None or len(drawing.places) <= _CROWDED:
        drawing.mark({load.bus: None for load in result.loads}, "Load", "o", "white", 4)
    if len(transformers) <= _CROWDED:
        drawing.mark(transformers, "Transformer", "h", "white", 6.5)
    drawing.mark([generator.bus for generator in result.generators], "Generator", "^", style.ORANGE, 7)
    drawing.mark([shunt.bus for shunt in result.shunts], "Shunt", "P", style.GREEN, 6)
    drawing.mark([regulator.bus for regulator in result.regulators], "Regulator", "*", style.YELLOW, 10)
    if result.find is not None:
        drawing.mark([bus.name for bus in result.buses], "Bus found", "D", style.RED, 7)


def _notable_buses(result: InspectResult, topology: Topology) -> Iterator[str]:
    """Yield the buses whose names come first on the map."""
    if result.find is not None:
        yield from (bus.name for bus in result.buses)
        yield from (bus for line in result.lines for bus in line.buses)
        yield from (bus for transformer in result.transformers for bus in transformer.buses)
        yield from (element.bus for element in (*result.loads, *result.generators))
    yield topology.source
    yield from (source.bus for source in result.sources)
    yield from (regulator.bus for regulator in result.regulators)
    yield from (shunt.bus for shunt in result.shunts)
    yield from (bus for _, *ends in topology.open for bus in ends)


def _labels(layout: Layout, result: InspectResult, topology: Topology) -> Iterator[Label]:
    """Yield the labels by priority: notable buses, open ties, junctions, then other buses, on more phases first."""
    notable = dict.fromkeys(bus for bus in _notable_buses(result, topology) if bus in layout.places)
    yield from (Label(bus, layout.places[bus]) for bus in notable)
    for name, first, second in topology.open if layout.geographic else ():  # elsewhere a tie bows off its middle
        if first in layout.places and second in layout.places:
            x, y = np.mean([layout.places[first], layout.places[second]], axis=0)
            yield Label(name, (x, y), style.RED)
    branches = Counter(bus for _, *ends in topology.branches for bus in ends)
    phases = {bus.name: len(bus.phases) for bus in result.buses}
    room = 14.0 if len(layout.places) > _CROWDED else 1.0
    for bus in sorted(layout.places, key=lambda bus: (-phases.get(bus, 0), -branches[bus])):
        if bus not in notable:
            yield Label(bus, layout.places[bus], "#555555", room)


@style.styled
def labelled_map(result: Result, *, width: float | None = None) -> Figure:
    """The feeder's phases and equipment, with as many bus names as fit.

    Parameters
    ----------
    result
        Of `inspect`.
    width
        In inches. By default from 7 to 10, by the number of buses.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result is of another kind.
    """
    if not isinstance(result, InspectResult):
        raise readings.lacking(result, "list of elements")
    topology = readings.topology(result)
    layout = arrange(topology)
    width = _width(layout) if width is None else style.checked_width(width)
    figure, (axes,) = style.panels(drawing_height(layout, width) + 0.5, width=width)
    drawing = Drawing(axes, layout, topology.source)
    drawing.weight = max(drawing.weight, _LEAST_WEIGHT)
    _draw_branches(drawing, result, topology)
    _mark_elements(drawing, result)
    style.legend(figure, axes, columns=6 if width < 10 else 12)
    remark = figure.supxlabel(" ", fontsize=7, color="#555555")
    placed = place_labels(axes, _labels(layout, result, topology))
    named = [label.at for label in placed if label.colour != style.RED]
    if 0 < len(named) < len(layout.places):
        axes.plot(*zip(*named, strict=True), ".", color=style.INK, markersize=3.5, zorder=3, scalex=False, scaley=False)
        remark.set_text(f"{len(named):,} of {len(layout.places):,} buses are named. A search names any other.")
    return figure
