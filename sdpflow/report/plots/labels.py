"""As many names on a drawing as fit without overlapping, the most wanted first."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from sdpflow.report.plots import style
from sdpflow.report.plots.drawing import HALO
from sdpflow.report.plots.layout import Point

_FONT_POINTS = 6
_LETTER = 0.64 * _FONT_POINTS
"""A digit's width in DejaVu Sans, in points."""
_CLEAR = 3.0
"""Points between a mark and its name."""
_MARK = 1.9
"""Points round the centre of a mark that a name, with its room, keeps out of."""
_MARGIN = 6.0
"""Points that a name may reach beyond its panel."""
_CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


@dataclass(frozen=True)
class Label:
    text: str
    at: Point
    colour: str = style.INK
    room: float = 1.0
    """Points to leave free around it. More thins out the names on a crowded map."""
    clear: float = _CLEAR


def _settle(figure: Figure) -> None:
    """Fix the layout, and with it the scale. Several panels of one figure need that only once."""
    if isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        figure.draw_without_rendering()
        figure.set_layout_engine("none")


def place_labels(axes: Axes, labels: Iterable[Label], marks: Sequence[Point] = ()) -> list[Label]:
    """Try the four corners of each point in turn, keeping off `marks`. Returns the labels that found a place."""
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    _settle(figure)
    to_points = 72 / figure.dpi
    least = np.maximum(np.array(axes.bbox.min) * to_points - _MARGIN, 0.0)
    most = np.minimum(np.array(axes.bbox.max) * to_points + _MARGIN, np.array(figure.bbox.size) * to_points)
    centres = axes.transData.transform(np.reshape(marks, (-1, 2))) * to_points
    taken = np.hstack([centres - _MARK, centres + _MARK])  # left, bottom, right, top
    placed = []
    for label in labels:
        text = style.literal(label.text)
        size = np.array([_LETTER * len(text), _FONT_POINTS])
        anchor = axes.transData.transform(label.at) * to_points
        for corner in np.array(_CORNERS):
            offset = np.where(corner > 0, label.clear, -label.clear - size)
            low = anchor + offset
            high = low + size
            overlaps = ((taken[:, :2] < high + label.room) & (taken[:, 2:] > low - label.room)).all(axis=1)
            if (low > least).all() and (high < most).all() and not overlaps.any():
                look = {"fontsize": _FONT_POINTS, "color": label.colour, "path_effects": HALO, "zorder": 6}
                axes.annotate(text, label.at, tuple(offset), textcoords="offset points", **look)  # type: ignore[arg-type]
                taken = np.vstack([taken, np.r_[low, high]])
                placed.append(label)
                break
    return placed
