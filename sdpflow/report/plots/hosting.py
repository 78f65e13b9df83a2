"""The map of hosting capacity."""

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.drawing import Drawing, drawing_height
from sdpflow.report.plots.labels import Label, place_labels
from sdpflow.report.plots.layout import arrange
from sdpflow.results.hosting import HostResult, HostRow
from sdpflow.results.results import Result

_MARKERS = "oD^vPh"
"""Each limit that stops some plant takes the next of these."""
_LOGARITHMIC = 10.0
"""The colours have a logarithmic scale if the largest capacity is more than so many times the least."""
_OFF_THE_SCALE = 20.0
"""The colours end at this multiple of the median, since a bus beside a stiff source can take almost anything."""
_MOST_LABELLED = 12
"""With more buses, only the least and the greatest capacity are written on the map."""


def _colours(sizes: list[float]) -> ScalarMappable:
    least = min(sizes, default=0.0)
    most = min(max(sizes), _OFF_THE_SCALE * float(np.median(sizes))) if sizes else 1.0
    return ScalarMappable(LogNorm(least, most) if 0 < _LOGARITHMIC * least < most else Normalize(0, most), style.SHADES)


def _mark_capacities(drawing: Drawing, rows: list[HostRow], colours: ScalarMappable, size: float) -> None:
    """The colour gives the capacity, and the shape the limit that stops the plant."""
    for number, limit in enumerate(dict.fromkeys(row.limit for row in rows)):
        some = [row for row in rows if row.limit == limit]
        marker = _MARKERS[number % len(_MARKERS)]
        x, y = np.array([drawing.places[row.bus] for row in some]).T
        fills = colours.to_rgba(np.array([row.kw for row in some]))
        drawing.axes.scatter(x, y, s=size**2, c=fills, marker=marker, ec=style.INK, lw=0.3, zorder=5)
        look: dict[str, Any] = {"color": "white", "mec": style.INK, "mew": 0.6, "ms": 5}
        drawing.axes.plot([], [], marker, label=f"Stopped by {limit}" if limit else "No limit found", **look)


@style.styled
def hosting(result: Result, *, width: float = style.WIDE) -> Figure:
    """The feeder, with each bus coloured by its hosting capacity.

    Parameters
    ----------
    result
        Of `host`.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result has no hosting capacities.
    """
    if not isinstance(result, HostResult):
        raise readings.lacking(result, "hosting capacities")
    topology = readings.topology(result)
    layout = arrange(topology)
    figure, (axes,) = style.panels(drawing_height(layout, style.checked_width(width)) + 0.4, width=width)
    drawing = Drawing(axes, layout, topology.source)
    drawing.lines(drawing.drawn(topology.branches), color="#b0b0b0", linewidths=0.7 * drawing.weight)
    rows = sorted((row for row in result.rows if row.kw and row.bus in layout.places), key=lambda row: row.kw or 0.0)
    colours = _colours([row.kw or 0.0 for row in rows])
    size = float(np.clip(40 / len(rows) ** 0.4, 2.5, 9)) if rows else 0.0
    _mark_capacities(drawing, rows, colours, size)
    drawing.mark([row.bus for row in result.rows if row.kw == 0], "No plant fits", "X", style.RED, 6)
    drawing.mark([row.bus for row in result.rows if row.kw is None], "Failed", "P", style.GREY, 6)
    for number, row in enumerate(row for row in rows if row.breaks_kw is not None):
        drawing.ring(row.bus, "" if number else "Some smaller plant does not fit")
    if rows:
        ends = "max" if (rows[-1].kw or 0.0) > np.max(colours.norm.vmax or 0.0) else "neither"
        bar = style.colour_bar(figure, axes, colours, "Hosting capacity (kW)", extend=ends)
        if isinstance(colours.norm, LogNorm):
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            bar.ax.yaxis.set_minor_formatter(NullFormatter())
        bar.ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    style.legend(figure, axes)
    named = rows if len(rows) <= _MOST_LABELLED else [rows[0], rows[-1]]
    place_labels(axes, [Label(f"{row.bus}: {row.kw:,.0f} kW", layout.places[row.bus], mark=size) for row in named])
    return figure
