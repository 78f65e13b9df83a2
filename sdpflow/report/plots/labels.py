"""As many names on a drawing as fit without overlapping, the most wanted first."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from sdpflow.report.plots import style
from sdpflow.report.plots.drawing import HALO
from sdpflow.report.plots.layout import Point

_FONT_POINTS = 6
_LETTER = 0.64 * _FONT_POINTS
"""A digit's width in DejaVu Sans, in points."""
_CLEAR = 3.0
"""Points between a mark and its name."""
_CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


@dataclass(frozen=True)
class Label:
    text: str
    at: Point
    colour: str = style.INK
    room: float = 1.0
    """Points to leave free around it. More thins out the names on a crowded map."""


def place_labels(axes: Axes, labels: Iterable[Label]) -> list[Label]:
    """Try the four corners of each point in turn. Returns the labels that found a place."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    figure.draw_without_rendering()  # settles the layout, and with it the scale
    figure.set_layout_engine("none")
    to_points = 72 / figure.dpi
    frame = np.array(figure.bbox.size) * to_points
    taken = np.zeros((0, 4))  # left, bottom, right, top
    placed = []
    for label in labels:
        text = style.literal(label.text)
        size = np.array([_LETTER * len(text), _FONT_POINTS])
        anchor = axes.transData.transform(label.at) * to_points
        for corner in np.array(_CORNERS):
            offset = np.where(corner > 0, _CLEAR, -_CLEAR - size)
            low = anchor + offset
            high = low + size
            overlaps = ((taken[:, :2] < high + label.room) & (taken[:, 2:] > low - label.room)).all(axis=1)
            if (low > 0).all() and (high < frame).all() and not overlaps.any():
                look = {"fontsize": _FONT_POINTS, "color": label.colour, "path_effects": HALO, "zorder": 6}
                axes.annotate(text, label.at, tuple(offset), textcoords="offset points", **look)  # type: ignore[arg-type]
                taken = np.vstack([taken, np.r_[low, high]])
                placed.append(label)
                break
    return placed
