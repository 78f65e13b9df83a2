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

Branch = tuple[str, str, str]

HALO = [withStroke(linewidth=1.8, foreground="white")]


class Drawing:
    """A feeder on one set of axes."""

    def __init__(self, axes: Axes, layout: Layout, source: str) -> None:
        self.axes, self.layout, self.places = axes, layout, layout.places
        self.weight = float(np.clip(14 / len(self.places) ** 0.4, 0.7, 2.4))
        axes.set_axis_off()
        axes.margins(0.04, 0.1 if not layout.geographic else 0.04)
        axes.update_datalim(list(self.places.values()))
        if layout.geographic:
            axes.set_aspect("equal", adjustable="datalim")
        self.mark([source], "Source", "s", style.INK, 6)

    def drawn(self, branches: Iterable[Branch]) -> list[Branch]:
        return [b for b in branches if b[1] in self.places and b[2] in self.places and b[1] != b[2]]

    def lines(self, branches: list[Branch], label: str = "", **look: Any) -> None:
        if branches:
            segments = [(self.places[first], self.places[second]) for _, first, second in branches]
            look.setdefault("linewidths", self.weight)
            self.axes.add_collection(LineCollection(segments, label=label, capstyle="round", **look))

    def links(self, branches: list[Branch], label: str, **look: Any) -> None:
        """Lines that are no part of the tree. In a tidy layout long ones bow, so as not to hide what lies between."""
        straight = []
        for _, first, second in branches:
            start, end = sorted((self.places[first], self.places[second]))
            if self.layout.geographic or end[0] - start[0] == 1:
                straight.append((start, end))
            else:
                bow: dict[str, Any] = {
                    "arrowstyle": "-",
                    "connectionstyle": "arc3,rad=0.15",
                    "shrinkA": 0,
                    "shrinkB": 0,
                }
                self.axes.add_artist(FancyArrowPatch(start, end, **bow, **look))
        self.axes.add_collection(LineCollection(straight, **look))
        if branches:
            self.axes.plot([], [], label=label, **look)

    def mark(self, buses: Iterable[str], label: str, marker: str, colour: str, size: float) -> None:
        if points := [self.places[bus] for bus in buses if bus in self.places]:
            size = size if len(points) <= 50 else size / 2
            look: dict[str, Any] = {"markersize": size, "markeredgecolor": style.INK, "markeredgewidth": 0.5}
            self.axes.plot(*zip(*points, strict=True), marker, color=colour, label=label, zorder=4, **look)

    def name(self, buses: Iterable[str]) -> None:
        inches = self.axes.get_position().width * style.WIDE
        letters = 17 * inches / max(float(np.ptp([x for x, _ in self.places.values()])), 1.0)  # that fit between buses
        reach, named = 0.035 * np.ptp(list(self.places.values()), axis=0).max(), list[Point]()
        for bus in buses:
            x, y = self.places[bus]
            # On a map, the second of two close buses is named below its mark and any further one not at all.
            close = sum(self.layout.geographic and abs(x - u) < reach and abs(y - v) < reach / 2 for u, v in named)
            if close > 1:
                continue
            named.append((x, y))
            label = style.literal(bus, 14)
            tilt = 40 if len(label) > letters and not self.layout.geographic else 0
            look: dict[str, Any] = {"fontsize": 6, "rotation": tilt, "path_effects": HALO, "zorder": 5}
            self.axes.annotate(label, (x, y), (3, -9 if close else 4), textcoords="offset points", **look)

    def buses(self) -> None:
        if len(self.places) <= 300:
            self.axes.plot(*zip(*self.places.values(), strict=True), ".", color=style.INK, markersize=1.5 * self.weight)


def drawing_height(layout: Layout, width: float) -> float:
    across, up = np.ptp(list(layout.places.values()), axis=0)
    wanted = width * up / max(across, 1e-12) if layout.geographic else 0.9 + 0.045 * width * up
    return float(np.clip(wanted, 0.36 * width, 0.8 * width))
