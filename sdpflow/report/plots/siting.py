"""The ranking of places for a soft open point, on the feeder and as a chart."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.drawing import Drawing, drawing_height
from sdpflow.report.plots.labels import Label, place_labels
from sdpflow.report.plots.layout import arrange
from sdpflow.results.results import Result
from sdpflow.results.siting import SiteResult, SiteRow

_DRAWN = 5
"""The leading places that the map shows."""
_CHARTED = 12
_CHART_INCHES = 2.1
_COLOURS = (style.RED, style.BLUE, style.GREEN, style.ORANGE, style.PURPLE)
_BOW = 0.12
"""Each rank bows this much more than the last, since leading places often share a bus."""


def _name(row: SiteRow) -> str:
    return "–".join(style.literal(bus, 12) for bus in row.buses)


def _draw_place(drawing: Drawing, row: SiteRow, number: int) -> None:
    """Draw one place on the map. Its `number` counts from 0."""
    colour = _COLOURS[number]
    width = 2.4 if number == 0 else 1.2
    points = sorted(drawing.places[bus] for bus in row.buses if bus in drawing.places)
    bow = _BOW * (1 + number // 2) * (-1) ** number
    for other in points[1:]:
        if drawing.layout.geographic:  # the map must hold the arc's apex too
            dx, dy = np.subtract(other, points[0])
            drawing.axes.update_datalim([(np.add(points[0], other) + bow * np.array([dy, -dx])) / 2])
        look = {"arrowstyle": "-", "connectionstyle": f"arc3,rad={bow}", "shrinkA": 0, "shrinkB": 0, "zorder": 3}
        drawing.axes.add_artist(FancyArrowPatch(points[0], other, color=colour, linewidth=width, **look))  # type: ignore[arg-type]
    size = 8 if number == 0 else 5
    x, y = np.array(points).reshape(-1, 2).T
    drawing.axes.plot(x, y, "o", color=colour, markersize=size, markeredgecolor="white", zorder=5 - 0.1 * number)
    drawing.axes.plot([], [], "o-", color=colour, linewidth=width, label=f"{row.rank}. {_name(row)}")


def _chart(axes: Axes, result: SiteResult, leading: list[SiteRow]) -> None:
    """Draw each rating's objective at the leading places, and the lowest bound of all that were only screened."""
    names = [_name(row) for row in leading]
    for ranking, look in zip(result.rankings, style.SERIES * len(result.rankings), strict=False):
        rows = [row for row in result.rows if row.kva == ranking.kva]
        known = {tuple(row.buses): row.objective for row in rows}
        objectives = np.array([known[tuple(row.buses)] for row in leading], float)
        colour = look["color"] if len(result.rankings) > 1 else style.INK
        is_sized = any(row.sized_kva is not None for row in rows)
        rating = f"Sized, up to {ranking.kva:g} kVA" if is_sized else f"{ranking.kva:g} kVA"
        axes.plot(range(1, len(leading) + 1), objectives, "o", color=colour, label=rating)
        bounds = [row.lower_bound for row in rows if row.status == "screened" and row.feasible is None]
        if bounds and None not in bounds:
            least = min(bound for bound in bounds if bound is not None)
            axes.axhline(
                least, color=colour, linestyle=":", linewidth=0.9, label="Bound on all that were only screened"
            )
    if result.without.objective is not None:
        axes.axhline(result.without.objective, color=style.GREY, linestyle="--", linewidth=0.9, label="Without the SOP")
    style.name_axis(axes, names, "Place", "by rank")
    axes.set_ylabel("Objective (pu)")
    axes.margins(y=0.12)


@style.styled
def ranking(result: Result, *, width: float = style.WIDE) -> Figure:
    """The leading places of the winning rating on the feeder, and their objectives.

    Parameters
    ----------
    result
        Of `site`.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If no place has a feasible dispatch.
    """
    if not isinstance(result, SiteResult) or result.rows[0].objective is None:
        raise readings.lacking(result, "ranking of places")
    leading = [row for row in result.rows if row.kva == result.rows[0].kva and row.rank is not None]
    topology = readings.topology(result)
    layout = arrange(topology)
    height = drawing_height(layout, style.checked_width(width))
    figure, (above, below) = style.panels(
        height + _CHART_INCHES + 0.4, 2, 1, width, height_ratios=[height, _CHART_INCHES]
    )
    drawing = Drawing(above, layout, topology.source)
    drawing.lines(drawing.drawn(topology.branches), color="#b0b0b0", linewidths=0.7 * drawing.weight)
    drawing.buses()
    for number, row in enumerate(leading[:_DRAWN]):
        _draw_place(drawing, row, number)
    style.legend(figure, above)
    _chart(below, result, leading[:_CHARTED])
    style.legend_above(below, width - 0.6)
    named = dict.fromkeys(bus for row in leading[:_CHARTED] for bus in row.buses if bus in layout.places)
    place_labels(above, [Label(bus, layout.places[bus]) for bus in named])
    return figure
