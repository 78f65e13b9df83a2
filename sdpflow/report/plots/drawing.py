"""A feeder's lines, marks and names on one set of axes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import FancyArrowPatch
from matplotlib.patheffects import withStroke

from sdpflow.report.plots import style
from sdpflow.report.plots.layout import Layout, Point
from sdpflow.results.records import Topology

Branch = tuple[str, str, str]

HALO = [withStroke(linewidth=1.8, foreground="white")]
_BOW: dict[str, Any] = {"arrowstyle": "-", "connectionstyle": "arc3,rad=0.15", "shrinkA": 0, "shrinkB": 0}
_MOST_FULL_SIZE = 50
"""More marks of one kind are drawn at half the size."""
_CROWDED = 300
"""More buses get no dots, and more transformers only a dot."""
_LEAST_VISIBLE = 0.03
"""A line that is shorter than this share of the map cannot be told by its colour or its dashes."""


class Drawing:
    """A feeder on one set of axes."""

    def __init__(self, axes: Axes, layout: Layout, source: str) -> None:
        self.axes = axes
        self.layout = layout
        self.places = layout.places
        self.weight = float(np.clip(14 / len(self.places) ** 0.4, 0.7, 2.4))
        extent = np.ptp(list(self.places.values()), axis=0)
        self._least_visible = _LEAST_VISIBLE * (extent.max() if layout.geographic else extent)
        axes.set_axis_off()
        axes.margins(0.04, 0.1 if not layout.geographic else 0.04)
        axes.update_datalim(list(self.places.values()))
        if layout.geographic:
            axes.set_aspect("equal", adjustable="datalim")
        self.sources([source])

    def drawn(self, branches: Iterable[Branch]) -> list[Branch]:
        return [b for b in branches if b[1] in self.places and b[2] in self.places and b[1] != b[2]]

    def lines(self, branches: list[Branch], label: str = "", **look: Any) -> None:
        if branches:
            segments = [(self.places[first], self.places[second]) for _, first, second in branches]
            look.setdefault("linewidths", self.weight)
            self.axes.add_collection(LineCollection(segments, label=label, capstyle="round", **look))

    def links(self, branches: list[Branch], label: str, **look: Any) -> None:
        """Draw lines that are no part of the tree. In a tidy layout long ones bow, so as not to hide what lies
        between."""
        straight = []
        for _, first, second in branches:
            start, end = sorted((self.places[first], self.places[second]))
            if self.layout.geographic or end[0] - start[0] == 1:
                straight.append((start, end))
            else:
                self.axes.add_artist(FancyArrowPatch(start, end, **_BOW, **look))
        self.axes.add_collection(LineCollection(straight, **look))
        if branches:
            self.axes.plot([], [], label=label, **look)

    def middle(self, branch: Branch) -> Point:
        x, y = np.mean([self.places[branch[1]], self.places[branch[2]]], axis=0)
        return x, y

    def is_tiny(self, branch: Branch) -> bool:
        """Whether a branch is too short to see, as a switch is on the map of a real feeder."""
        reach = np.abs(np.subtract(self.places[branch[1]], self.places[branch[2]]))
        return bool((reach <= self._least_visible).all())

    def open_lines(self, branches: list[Branch], **look: Any) -> None:
        """Draw the open lines. Those that are too short to see get a cross."""
        self.links([branch for branch in branches if not self.is_tiny(branch)], "Open line", **look)
        self.mark_tiny(branches, "Open point", "X", look["color"])

    def mark_tiny(self, branches: list[Branch], label: str, marker: str, colour: str) -> None:
        self._mark_points(
            [self.middle(branch) for branch in branches if self.is_tiny(branch)], label, marker, colour, 6
        )

    def mark(self, buses: Iterable[str], label: str, marker: str, colour: str, size: float) -> None:
        self._mark_points([self.places[bus] for bus in buses if bus in self.places], label, marker, colour, size)

    def _mark_points(self, points: list[Point], label: str, marker: str, colour: str, size: float) -> None:
        if not points:
            return
        if len(points) > _MOST_FULL_SIZE:
            size /= 2
        look: dict[str, Any] = {"markersize": size, "markeredgecolor": style.INK, "markeredgewidth": 0.5}
        self.axes.plot(*zip(*points, strict=True), marker, color=colour, label=label, zorder=4, **look)

    def sources(self, buses: Iterable[str]) -> None:
        """Mark the sources, large enough to show behind a transformer or regulator that is drawn later."""
        self.mark(buses, "Source", "s", style.INK, 9)

    def ring(self, bus: str, label: str) -> None:
        if bus in self.places:
            look: dict[str, Any] = {"markersize": 10, "fillstyle": "none", "color": style.INK, "mew": 0.9, "zorder": 5}
            self.axes.plot(*self.places[bus], "o", label=label, **look)

    def transformers(self, topology: Topology) -> None:
        """Mark transformers and regulators halfway along their branches. The units of a bank share one mark."""
        middles: dict[bool, dict[Point, None]] = {False: {}, True: {}}
        for branch in self.drawn(topology.branches):
            if branch[0].startswith("transformer."):
                middles[branch[0] in topology.regulators][self.middle(branch)] = None
        plain = list(middles[False])
        if len(plain) > _CROWDED:
            self.axes.plot(*zip(*plain, strict=True), ".", color=style.INK, ms=1.5, mew=0, label="Transformer")
        else:
            self._mark_points(plain, "Transformer", "h", "white", 6.5)
        self._mark_points(list(middles[True]), "Regulator", "*", style.YELLOW, 10)

    def buses(self) -> None:
        if len(self.places) <= _CROWDED:
            self.axes.plot(*zip(*self.places.values(), strict=True), ".", color=style.INK, markersize=1.5 * self.weight)


def drawing_height(layout: Layout, width: float) -> float:
    """Return the height for a map of this width. A crowded one may fill a page, rather than shrink."""
    tallest = 1.2 if layout.geographic and len(layout.places) > _CROWDED else 0.8
    across, up = np.ptp(list(layout.places.values()), axis=0)
    wanted = width * up / max(across, 1e-12) if layout.geographic else 0.9 + 0.045 * width * up
    return float(np.clip(wanted, 0.36 * width, tallest * width))
