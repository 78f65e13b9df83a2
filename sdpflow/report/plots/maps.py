"""Exactness over the keys of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdpflow.analysis.registry import SDP
from sdpflow.errors import InputError, suggestion
from sdpflow.models.objective import ANGLE_TERMS
from sdpflow.report.plots import readings, style
from sdpflow.report.study_keys import has_stand_in, ratio_tolerance
from sdpflow.report.text import cell
from sdpflow.results.results import Result, SweepResult, SweepRow

_OUTCOMES = {
    "exact": ("o", style.BLUE),
    "tight": ("s", style.GREEN),
    "undecided": ("D", style.ORANGE),
    "inexact": ("^", style.RED),
    "infeasible": ("X", style.INK),
    "failed": ("P", style.GREY),
}
"""From best to worst."""
_MOST_TICKS = 12


def _outcome(row: SweepRow) -> str:
    return row.verdict or ("failed" if row.status == "solved" else row.status)


class _Scale:
    """Places the values of one key: by size, on a log scale if they are spread like one, or as categories."""

    def __init__(self, key: str, rows: Sequence[SweepRow]) -> None:
        self.key = key
        values: list[Any] = [row.values.get(key) for row in rows]
        self.numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
        self.levels: list[Any] = sorted(set(values)) if self.numeric else list(dict.fromkeys(map(cell, values)))
        self._rank = {level: rank for rank, level in enumerate(self.levels)}

    def rank(self, row: SweepRow) -> int:
        value = row.values.get(self.key)
        return self._rank[value if self.numeric else cell(value)]

    def place(self, row: SweepRow) -> float:
        return float(row.values[self.key] if self.numeric else self.rank(row))

    def label(self, axes: Axes, axis: str, *, ranked: bool = False) -> None:
        """`ranked` is for a grid, whose cells have one size whatever their values."""
        line = axes.xaxis if axis == "x" else axes.yaxis
        line.set_label_text(style.literal(self.key, 60))
        if ranked or not self.numeric:
            ranks = range(0, len(self.levels), -(-len(self.levels) // _MOST_TICKS))
            labels = [cell(self.levels[rank], ".3g") for rank in ranks]
            if len(set(labels)) < len(labels):
                labels = [cell(self.levels[rank]) for rank in ranks]
            line.set_ticks(ranks, [style.literal(label) for label in labels])
        elif (positive := [v for v in self.levels if v > 0]) and self.levels[0] >= 0:
            spread = positive[-1] >= 100 * positive[0] and np.median(positive) < 0.15 * positive[-1]
            if spread and self.levels[0] == 0:
                (axes.set_xscale if axis == "x" else axes.set_yscale)("symlog", linthresh=positive[0], linscale=0.5)
            elif spread:
                (axes.set_xscale if axis == "x" else axes.set_yscale)("log")


def _by_outcome(rows: Sequence[SweepRow]) -> dict[str, list[SweepRow]]:
    return {outcome: some for outcome in _OUTCOMES if (some := [row for row in rows if _outcome(row) == outcome])}


def _ratio(row: SweepRow) -> float:
    return np.nan if row.max_ratio is None else max(row.max_ratio, style.LEAST_RATIO)


def _ratios_along(axes: Axes, result: SweepResult, scale: _Scale, rows: list[SweepRow]) -> None:
    for outcome, some in _by_outcome(rows).items():
        marker, colour = _OUTCOMES[outcome]
        look: dict[str, Any] = {"color": colour, "label": outcome.capitalize(), "mew": 0}
        look["markersize"] = 1.3 * style.marker_size(len(rows))
        x = [scale.place(row) for row in some]
        if outcome in ("infeasible", "failed"):
            axes.plot(x, [0.96] * len(x), marker, transform=axes.get_xaxis_transform(), **look)
        else:
            axes.plot(x, [_ratio(row) for row in some], marker, **look)
    style.threshold(axes, ratio_tolerance(result), [_ratio(row) for row in rows if row.max_ratio is not None])
    for boundary in result.boundaries if len(result.boundaries) == 1 else ():
        if boundary.key == scale.key and boundary.exact_at is not None and boundary.inexact_at is not None:
            label = f"Exactness lost at {boundary.exact_at:.4g}"
            axes.axvline(boundary.exact_at, color=style.GREY, linestyle=":", label=label)
    axes.set_ylabel(f"Worst {style.RATIO}")


def _objectives_along(axes: Axes, result: SweepResult, scale: _Scale) -> None:
    rows, values = sorted(result.rows, key=scale.place), []
    joined = scale.numeric and len(rows) == len(scale.levels) * len(result.models) and len(result.keys) == 1
    size = style.marker_size(len(rows))
    for model, look, marker in zip(result.models, style.SERIES[3:], "vo*", strict=False):
        some = [row for row in rows if row.model == model]
        y = [np.nan if row.objective is None else row.objective for row in some]
        look = (
            look
            | {"marker": marker, "label": f"{style.model_name(model)} in replay"}
            | ({} if joined else {"linestyle": ""})
        )
        axes.plot(list(map(scale.place, some)), y, markersize=size, **look)
        values += [value for value in y if not np.isnan(value)]
    if broken := [row for row in rows if row.feasible is False and row.objective is not None]:
        y = [row.objective or 0.0 for row in broken]
        axes.plot(list(map(scale.place, broken)), y, "x", color=style.INK, mew=0.7, ms=size, label="Breaks a limit")
    bounded = [row for row in rows if row.model == SDP.name and row.lower_bound is not None]
    if bounded and not has_stand_in(result) and not any(term in key for key in result.keys for term in ANGLE_TERMS):
        y = [row.lower_bound or 0.0 for row in bounded]
        axes.plot(
            list(map(scale.place, bounded)), y, "-" if joined else "_", color=style.INK, lw=0.7, label="SDP bound"
        )
    if values and min(values) > 0 and max(values) > 30 * min(values):
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], min(values) / 100))
    axes.set_ylabel("Objective (pu)")


def _one_key(result: SweepResult, key: str, relaxed: list[SweepRow]) -> Figure:
    scale = _Scale(key, result.rows)
    figure, grid = style.panels(3.1, 1, 2 if relaxed else 1, sharex=True)
    if relaxed:
        _ratios_along(grid[0], result, scale, relaxed)
    _objectives_along(grid[-1], result, scale)
    for axes in grid:
        scale.label(axes, "x")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return figure


def _frontier(axes: Axes, result: SweepResult, x_key: str, y_key: str) -> None:
    """Join the values that bisection found, if it ran over one of these keys at each value of the other."""
    found: list[dict[str, Any]] = [
        b.values | {b.key: b.exact_at} for b in result.boundaries if None not in (b.exact_at, b.inexact_at)
    ]
    if found and all(values.keys() == {x_key, y_key} for values in found):
        found.sort(key=lambda values: values[y_key if result.boundaries[0].key == x_key else x_key])
        x, y = ([values[key] for values in found] for key in (x_key, y_key))
        axes.plot(x, y, color=style.RED, zorder=0.9, label="Edge of exactness")


def _two_keys(result: SweepResult, keys: Sequence[str], rows: list[SweepRow]) -> Figure:
    x, y = (_Scale(key, rows) for key in keys)
    worst: dict[tuple[int, int], SweepRow] = {}
    for row in sorted(rows, key=lambda row: (list(_OUTCOMES).index(_outcome(row)), row.max_ratio or 0.0)):
        worst[y.rank(row), x.rank(row)] = row
    gridded, tolerance = len(worst) == len(x.levels) * len(y.levels), ratio_tolerance(result)
    colours = style.ratio_colours(tolerance)
    figure, (axes,) = style.panels(3.9, width=5.2)
    axes.grid(False)
    if gridded:
        cells = [[_ratio(worst[i, j]) for j in range(len(x.levels))] for i in range(len(y.levels))]
        edges = [np.arange(len(scale.levels) + 1) - 0.5 for scale in (x, y)]
        axes.pcolormesh(
            *edges, np.ma.masked_invalid(cells), norm=style.ratio_scale(tolerance), cmap=style.SHADES, ec="face", lw=0.1
        )
    size = float(np.clip(110 / max(len(x.levels), len(y.levels)) if gridded else 60 / len(worst) ** 0.5, 2.0, 6.0))
    for outcome, some in _by_outcome(list(worst.values())).items():
        marker = _OUTCOMES[outcome][0]
        across, up = ([(scale.rank if gridded else scale.place)(row) for row in some] for scale in (x, y))
        fill = "white" if gridded else colours.to_rgba(np.ma.masked_invalid([_ratio(row) for row in some]))
        if outcome != "exact" or not gridded:
            axes.scatter(across, up, s=size**2, c=fill, marker=marker, edgecolors=style.INK, linewidths=0.4)
            axes.plot([], [], marker, color="white", mec=style.INK, mew=0.6, ms=5, label=outcome.capitalize())
        else:
            axes.plot([], [], " ", label="No mark: exact")
    if not gridded and x.numeric and y.numeric:
        _frontier(axes, result, x.key, y.key)
    x.label(axes, "x", ranked=gridded)
    y.label(axes, "y", ranked=gridded)
    axes.set_title("The worst of the points at each place" if len(worst) < len(rows) else "")
    style.ratio_bar(figure, axes, tolerance, f"Worst {style.RATIO}")
    style.legend(figure, axes, columns=4)
    return figure


@style.styled
def exactness(result: Result, keys: str | Sequence[str] | None = None) -> Figure:
    """A sweep's verdicts over one key, beside the objectives, or as a map over two. By default its first keys."""
    if not isinstance(result, SweepResult) or not result.rows or not result.keys:
        raise readings.lacking(result, "swept keys")
    relaxed = [row for row in result.rows if row.model == SDP.name]
    varied = [key for key in result.keys if len(_Scale(key, result.rows).levels) > 1] or result.keys[:1]
    chosen = [keys] if isinstance(keys, str) else list(keys or varied[: 2 if relaxed else 1])
    for key in chosen:
        if key not in result.keys:
            raise InputError(f'{result.case}: the sweep has no key "{key}"{suggestion(key, result.keys)}')
    if len(chosen) > (2 if relaxed else 1):
        raise InputError(f"{result.case}: a map has one key, or two if the sweep ran the SDP")
    return _one_key(result, chosen[0], relaxed) if len(chosen) == 1 else _two_keys(result, chosen, relaxed)
