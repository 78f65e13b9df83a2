"""Exactness over the keys of a sweep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.objectives import ObjectiveScale
from sdpflow.report.plots.sweep_axes import Plane, Scale, chosen_keys
from sdpflow.report.study_keys import has_stand_in, ratio_tolerance
from sdpflow.results.results import Result, SweepResult, SweepRow
from sdpflow.workflows.solve.registry import SDP

_LOOKS = {
    "exact": ("Exact", "o", style.BLUE),
    "tight": ("Tight", "s", style.GREEN),
    "undecided": ("Undecided", "D", style.ORANGE),
    "envelope": ("Inexact: slack load envelopes", "<", style.PURPLE),
    "loss_cone": ("Inexact: a converter burns power", "v", style.PURPLE),
    "loop": ("Inexact: a loop does not close", ">", style.PURPLE),
    "replay": ("Inexact: its replay differs", "p", style.PURPLE),
    "unknown": ("Inexact: bound not attained", "h", style.PURPLE),
    "inexact": ("Inexact: not rank one", "^", style.RED),
    "infeasible": ("Relaxation infeasible", "X", style.INK),
    "failed": ("Failed", "P", style.GREY),
}
"""The label, marker and colour of each outcome, from best to worst."""


def _outcome(row: SweepRow, tolerance: float) -> str:
    """The verdict; or for an inexact point that has not simply lost rank, what else is wrong."""
    if row.verdict == "inexact" and row.cause in _LOOKS:
        return row.cause
    if row.verdict == "inexact" and row.max_ratio is not None and row.max_ratio <= tolerance:
        return "unknown"
    return row.verdict or ("failed" if row.status == "solved" else row.status)


def _by_outcome(rows: Sequence[SweepRow], tolerance: float) -> dict[str, list[SweepRow]]:
    groups = {outcome: [row for row in rows if _outcome(row, tolerance) == outcome] for outcome in _LOOKS}
    return {outcome: some for outcome, some in groups.items() if some}


def _ratio(row: SweepRow) -> float:
    return np.nan if row.max_ratio is None else max(row.max_ratio, style.LEAST_RATIO)


def _ratios_along(axes: Axes, result: SweepResult, scale: Scale, rows: list[SweepRow]) -> None:
    """Draw each point's worst λ2/λ1 along one key."""
    tolerance = ratio_tolerance(result)
    size = 1.3 * style.marker_size(len(rows))
    for outcome, some in _by_outcome(rows, tolerance).items():
        label, marker, colour = _LOOKS[outcome]
        look: dict[str, Any] = {"color": colour, "label": label, "mew": 0, "markersize": size}
        x = [scale.place(row) for row in some]
        if outcome in ("infeasible", "failed"):  # these have no ratio, and stand along the top
            axes.plot(x, [0.96] * len(x), marker, transform=axes.get_xaxis_transform(), **look)
        else:
            axes.plot(x, [_ratio(row) for row in some], marker, **look)
    style.threshold(axes, tolerance, [_ratio(row) for row in rows if row.max_ratio is not None])
    if len(result.boundaries) == 1:
        (boundary,) = result.boundaries
        if boundary.key == scale.key and boundary.exact_at is not None and boundary.inexact_at is not None:
            label = f"Exactness lost at {boundary.exact_at:.4g}"
            axes.axvline(boundary.exact_at, color=style.GREY, linestyle=":", label=label)
    axes.set_ylabel(f"Worst {style.RATIO}")


def _replays_along(axes: Axes, result: SweepResult, scale: Scale, rows: list[SweepRow], joined: bool) -> None:
    """Draw each model's replayed objective along one key, and cross the points that break a limit."""
    size = style.marker_size(len(rows))
    for model, series, marker in zip(result.models, style.SERIES[::-1], "vo*sD", strict=False):
        some = [row for row in rows if row.model == model]
        look: dict[str, Any] = series | {
            "marker": marker,
            "markersize": size,
            "linestyle": series["linestyle"] if joined else "",
        }
        y = np.array([row.objective for row in some], float)
        axes.plot([scale.place(row) for row in some], y, label=f"{style.model_name(model)} in replay", **look)
    if broken := [row for row in rows if row.feasible is False and row.objective is not None]:
        x = [scale.place(row) for row in broken]
        y = np.array([row.objective for row in broken])
        axes.plot(x, y, "x", color=style.INK, mew=0.7, ms=1.4 * size, label="Breaks a limit")


def _bound_along(axes: Axes, x: list[float], bounds: list[float | None], span: ObjectiveScale, **look: Any) -> None:
    """A bound that is off the scale is marked at the foot of the axes instead."""
    y = np.array(bounds, float)
    beyond = y < span.least
    if np.isfinite(y[~beyond]).any():
        axes.plot(x, np.where(beyond, np.nan, y), linewidth=0.8, marker="_", zorder=3, **look)
    if beyond.any():
        foot = {"color": look["color"], "label": f"{look['label']}, off the scale", "fillstyle": "none", "mew": 0.7}
        axes.plot(np.array(x)[beyond], [0.02] * beyond.sum(), "v", transform=axes.get_xaxis_transform(), **foot)


def _objectives_along(axes: Axes, result: SweepResult, scale: Scale) -> None:
    """Draw the objectives and the bound along one key."""
    rows = sorted(result.rows, key=scale.place)
    joined = scale.numeric and len(rows) == len(scale.levels) * len(result.models) and len(result.keys) == 1
    _replays_along(axes, result, scale, rows, joined)
    span = ObjectiveScale.of(row.objective for row in rows)
    relaxed = [row for row in rows if row.model == SDP.name]
    x = [scale.place(row) for row in relaxed]
    proven = [row.proof_lower_bound for row in relaxed]
    _bound_along(axes, x, proven, span, label="Proven bound", color=style.INK, linestyle="-" if joined else "")
    if not has_stand_in(result):
        papers = [row.lower_bound for row in relaxed]
        _bound_along(axes, x, papers, span, label="SDP's bound", color=style.GREY, linestyle="--" if joined else "")
    if span.logarithmic:
        axes.set_yscale("log")
    axes.set_ylabel("Objective (pu)")


def _one_key(result: SweepResult, key: str, relaxed: list[SweepRow], width: float) -> Figure:
    """Draw a sweep over one key."""
    scale = Scale(key, result.rows)
    figure, grid = style.pair(3.3, width, sharex=True) if relaxed else style.panels(3.1, width=width)
    if relaxed:
        _ratios_along(grid[0], result, scale, relaxed)
    _objectives_along(grid[-1], result, scale)
    for axes in grid:
        scale.label(axes, "x", 0.8 * min(width, style.NARROW))
        style.legend_above(axes, 0.8 * min(width, style.NARROW))
    if style.is_narrow(width):
        grid[0].label_outer()
    return figure


def _frontier(axes: Axes, result: SweepResult, x_key: str, y_key: str) -> None:
    """Join the values that bisection found, if it ran over one of these keys at each value of the other."""
    closed = [each for each in result.boundaries if each.exact_at is not None and each.inexact_at is not None]
    found: list[dict[str, Any]] = [each.values | {each.key: each.exact_at} for each in closed]
    if found and all(values.keys() == {x_key, y_key} for values in found):
        held = y_key if closed[0].key == x_key else x_key
        found.sort(key=lambda values: values[held])
        x = [values[x_key] for values in found]
        y = [values[y_key] for values in found]
        axes.plot(x, y, color=style.RED, zorder=0.9, label="Edge of exactness")


def _mark_outcomes(axes: Axes, plane: Plane, tolerance: float) -> None:
    """Mark each point's outcome. On a grid the cells have the colours, and an exact one has no mark. Scattered marks
    are coloured themselves."""
    for outcome, some in _by_outcome(plane.rows, tolerance).items():
        label, marker, _ = _LOOKS[outcome]
        if outcome == "exact" and plane.gridded:
            axes.plot([], [], " ", label="No mark: exact")
            continue
        ratios = np.ma.masked_invalid([_ratio(row) for row in some])
        fill = "white" if plane.gridded else style.ratio_colours(tolerance).to_rgba(ratios)
        axes.scatter(*plane.places(some), s=plane.marker_size**2, c=fill, marker=marker, ec=style.INK, lw=0.4)
        axes.plot([], [], marker, color="white", mec=style.INK, mew=0.6, ms=5, label=label)


def _two_keys(result: SweepResult, keys: Sequence[str], rows: list[SweepRow], width: float) -> Figure:
    """Draw a sweep over two keys, as a map of the worst λ2/λ1."""
    tolerance = ratio_tolerance(result)
    plane = Plane(keys, rows, lambda row: (list(_LOOKS).index(_outcome(row, tolerance)), row.max_ratio or 0.0))
    figure, (axes,) = style.panels(1.0 + 0.56 * width, width=width)
    if plane.gridded:
        plane.fill(axes, _ratio, style.ratio_colours(tolerance))
    elif plane.x.numeric and plane.y.numeric:
        _frontier(axes, result, *keys)
    _mark_outcomes(axes, plane, tolerance)
    plane.label(axes, 0.7 * width)
    axes.set_title("The worst of the points at each place" if plane.overlaid else "")
    bar = style.colour_bar(figure, axes, style.ratio_colours(tolerance), f"Worst {style.RATIO} (line: threshold)")
    style.mark_on_bar(bar, tolerance)
    style.legend(figure, axes)
    return figure


@style.styled
def exactness(result: Result, keys: str | Sequence[str] | None = None, *, width: float | None = None) -> Figure:
    """A sweep's verdicts over one key, beside the objectives and their bounds, or as a map over two keys.

    Parameters
    ----------
    result
        Of a sweep.
    keys
        One swept key or two. By default the first that vary.
    width
        In inches. By default 7 over one key, and 5.2 for a map.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result is no sweep, or lacks one of the keys.
    """
    if not isinstance(result, SweepResult) or not result.rows or not result.keys:
        raise readings.lacking(result, "swept keys")
    relaxed = [row for row in result.rows if row.model == SDP.name]
    chosen = chosen_keys(result, keys, 2 if relaxed else 1)
    if len(chosen) == 1:
        return _one_key(result, chosen[0], relaxed, style.WIDE if width is None else width)
    return _two_keys(result, chosen, relaxed, style.SQUARE if width is None else width)
