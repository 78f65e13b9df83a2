"""As many names on a drawing as fit without overlapping, the most wanted first."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from rich.cells import cell_len

from sdpflow.report.plots import style
from sdpflow.report.plots.drawing import HALO
from sdpflow.report.plots.layout import Point

_FONT_POINTS = 6
_LETTER = 0.64 * _FONT_POINTS
"""A digit's width in DejaVu Sans, in points."""
_CLEAR = 3.0
"""Points between a bus and its name, along each axis."""
_GAP = 0.8
"""Points between the edge of a large mark and its name."""
_SMALL_MARK = 3.9
"""A mark up to this size, in points, is one of a crowd or a bus's dot. A name may cover it."""
_SQUARES = ("s", "D")
"""These markers reach √2 times as far as their size says."""
_NEARBY = 12.0
"""Points. A name this close to a mark may be read as that mark's."""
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
    mark: float = 0.0
    """The size of a coloured mark at its point, in points. The name stands clear of a whole row of those."""


def _settle(figure: Figure) -> None:
    """Fix the layout, and with it the scale. Several panels of one figure need that only once."""
    if isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine):
        figure.draw_without_rendering()
        figure.set_layout_engine("none")


class _Marks:
    """The marks on a set of axes, as discs measured in points."""

    def __init__(self, axes: Axes, to_points: float) -> None:
        centres: list[Point] = []
        radii: list[float] = []
        for line in axes.lines:
            if line.get_marker() != "None" and line.get_markersize() > _SMALL_MARK:
                reach = np.sqrt(2) if line.get_marker() in _SQUARES else 1.0
                points = np.asarray(line.get_xydata()).tolist()
                centres += points
                radii += [reach * line.get_markersize() / 2] * len(points)
        self._centres = axes.transData.transform(np.reshape(centres, (-1, 2))) * to_points
        self._radii = np.array(radii)

    def clearance(self, anchor: np.ndarray) -> float:
        """Return how far along each axis a name's corner must stand from a point, to be off the marks that cover it."""
        distances = np.hypot(*(self._centres - anchor).T)
        reach = (distances + self._radii)[distances < self._radii].max(initial=0.0)
        return max(_CLEAR, (reach + _GAP) / np.sqrt(2))

    def corners(self, anchor: np.ndarray) -> np.ndarray:
        """Order a point's corners, first those that face away from marks nearby, to which a name would seem to
        belong."""
        offsets = self._centres - anchor
        crowd = offsets[np.hypot(*offsets.T) < _NEARBY].sum(axis=0)
        corners = np.array(_CORNERS)
        return corners[np.argsort(np.round(corners @ crowd), kind="stable")]

    def touch(self, low: np.ndarray, high: np.ndarray) -> bool:
        """Whether any reaches into the box with these corners."""
        nearest = np.clip(self._centres, low, high)
        return bool((np.hypot(*(self._centres - nearest).T) < self._radii).any())


def place_labels(axes: Axes, labels: Iterable[Label]) -> list[Label]:
    """Try the four corners of each point in turn, keeping off every mark. Returns the labels that found a place."""
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    _settle(figure)
    to_points = 72 / figure.dpi
    least = np.maximum(np.array(axes.bbox.min) * to_points - _MARGIN, 0.0)
    most = np.minimum(np.array(axes.bbox.max) * to_points + _MARGIN, np.array(figure.bbox.size) * to_points)
    marks = _Marks(axes, to_points)
    taken = np.empty((0, 4))  # each name's left, bottom, right and top
    placed = []
    for label in labels:
        text = style.literal(label.text)
        size = np.array([_LETTER * cell_len(text), _FONT_POINTS])
        anchor = axes.transData.transform(label.at) * to_points
        clear = max(marks.clearance(anchor), label.mark / 2 + _GAP)
        for corner in marks.corners(anchor):
            offset = np.where(corner > 0, clear, -clear - size)
            low = anchor + offset
            high = low + size
            overlaps = ((taken[:, :2] < high + label.room) & (taken[:, 2:] > low - label.room)).all(axis=1)
            if (low > least).all() and (high < most).all() and not overlaps.any() and not marks.touch(low, high):
                look = {"fontsize": _FONT_POINTS, "color": label.colour, "path_effects": HALO, "zorder": 6}
                axes.annotate(text, label.at, tuple(offset), textcoords="offset points", **look)  # type: ignore[arg-type]
                taken = np.vstack([taken, np.r_[low, high]])
                placed.append(label)
                break
    return placed
