"""The keys of a sweep as the axes of a figure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from sdpflow.errors import InputError, suggestion
from sdpflow.report.plots import style
from sdpflow.report.plots.key_names import key_label
from sdpflow.report.text import cell
from sdpflow.results.results import SweepResult, SweepRow

SEED = "scale.seed"
_TICKS_PER_INCH = 2.4


class Scale:
    """Places the values of one key: by size, on a log scale if they are spread like one, or as categories."""

    def __init__(self, key: str, rows: Sequence[SweepRow]) -> None:
        self.key = key
        values: list[Any] = [row.values.get(key) for row in rows]
        numbers = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
        self.numeric = numbers and key != SEED  # the size of a seed means nothing
        self.levels: list[Any] = sorted(set(values)) if self.numeric else list(dict.fromkeys(map(cell, values)))
        self._rank = {level: rank for rank, level in enumerate(self.levels)}

    def rank(self, row: SweepRow) -> int:
        value = row.values.get(self.key)
        return self._rank[value if self.numeric else cell(value)]

    def place(self, row: SweepRow) -> float:
        return float(row.values[self.key] if self.numeric else self.rank(row))

    def label(self, axes: Axes, axis: str, inches: float, *, ranked: bool = False) -> None:
        """Label and scale one axis. `inches` is about the axis's length. `ranked` is for a grid, whose cells have one
        size."""
        line = axes.xaxis if axis == "x" else axes.yaxis
        line.set_label_text("Scenario" if self.key == SEED else style.literal(key_label(self.key), 60))
        if ranked or not self.numeric:
            stride = int(np.ceil(len(self.levels) / (_TICKS_PER_INCH * inches)))
            ranks = range(0, len(self.levels), stride)
            line.set_ticks(ranks, self._tick_labels(ranks))
        elif self._spans_decades():
            set_scale = axes.set_xscale if axis == "x" else axes.set_yscale
            if self.levels[0] == 0:
                set_scale("symlog", linthresh=self.levels[1], linscale=0.5)
            else:
                set_scale("log")

    def _tick_labels(self, ranks: range) -> list[str]:
        """Label the levels of these ranks, with enough digits to tell them apart."""
        if self.key == SEED:
            return [str(rank + 1) for rank in ranks]
        labels = [cell(self.levels[rank], ".3g") for rank in ranks]
        if len(set(labels)) < len(labels):
            labels = [cell(self.levels[rank]) for rank in ranks]
        return [style.literal(label) for label in labels]

    def _spans_decades(self) -> bool:
        """Whether the values cover two decades or more, and crowd at the low end."""
        positive = [level for level in self.levels if level > 0]
        if not positive or self.levels[0] < 0:
            return False
        return bool(positive[-1] >= 100 * positive[0] and np.median(positive) < 0.15 * positive[-1])


class Plane:
    """A sweep's rows over two keys: cells if they fill a grid, and otherwise scattered points.

    Of the rows that share a place, the one with the greatest `badness` is kept.
    """

    def __init__(self, keys: Sequence[str], rows: Sequence[SweepRow], badness: Callable[[SweepRow], Any]) -> None:
        self.x = Scale(keys[0], rows)
        self.y = Scale(keys[1], rows)
        self._cells = {(self.y.rank(row), self.x.rank(row)): row for row in sorted(rows, key=badness)}
        self.rows = list(self._cells.values())
        self.gridded = len(self.rows) == len(self.x.levels) * len(self.y.levels)
        self.overlaid = len(self.rows) < len(rows)

    @property
    def marker_size(self) -> float:
        if self.gridded:
            return float(np.clip(90 / max(len(self.x.levels), len(self.y.levels)), 2.0, 6.0))
        return float(np.clip(60 / np.sqrt(len(self.rows)), 2.0, 6.0))

    def places(self, rows: Sequence[SweepRow]) -> tuple[list[float], list[float]]:
        place = Scale.rank if self.gridded else Scale.place
        return [place(self.x, row) for row in rows], [place(self.y, row) for row in rows]

    def fill(self, axes: Axes, value: Callable[[SweepRow], float], colours: ScalarMappable) -> None:
        """Colour the cells of a grid. One whose value is NaN stays white."""
        values = np.full((len(self.y.levels), len(self.x.levels)), np.nan)
        for place, row in self._cells.items():
            values[place] = value(row)
        edges = [np.arange(len(scale.levels) + 1) - 0.5 for scale in (self.x, self.y)]
        look: dict[str, Any] = {"norm": colours.norm, "cmap": colours.cmap, "ec": "face", "lw": 0.1}
        axes.pcolormesh(*edges, np.ma.masked_invalid(values), **look)

    def label(self, axes: Axes, inches: float) -> None:
        axes.grid(False)
        self.x.label(axes, "x", inches, ranked=self.gridded)
        self.y.label(axes, "y", 1.5 * inches, ranked=self.gridded)  # labels stack more closely than they line up


def varied_keys(result: SweepResult) -> list[str]:
    """The keys that take more than one value. The scenarios' seed counts only if no other does."""
    varied = [key for key in result.keys if len(Scale(key, result.rows).levels) > 1]
    return [key for key in varied if key != SEED] or varied or result.keys[:1]


def chosen_keys(result: SweepResult, keys: str | Sequence[str] | None, most: int) -> list[str]:
    """The keys that were asked for, or by default the first that vary."""
    chosen = [keys] if isinstance(keys, str) else list(keys or varied_keys(result)[:most])
    for key in chosen:
        if key not in result.keys:
            raise InputError(f'{result.case}: the sweep has no key "{key}"{suggestion(key, result.keys)}')
    if len(chosen) > most:
        raise InputError(f"{result.case}: a map has one key, or two if the sweep ran the SDP")
    return chosen
