"""Figures that judge the models: side by side, and from one iteration to the next."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from sdpflow.report.plots import readings, style
from sdpflow.report.study_keys import has_stand_in
from sdpflow.results.results import CompareResult, Result, Row

_LEAST_ERROR = 1e-16
_LOG_SPAN = 30
"""Objectives that differ by more than this factor go on a log scale."""


def _objectives(axes: Axes, result: CompareResult) -> None:
    rows = result.rows
    true = [row.objective for row in rows if row.objective is not None]
    logarithmic = min(true) > 0 and max(true) > _LOG_SPAN * min(true)
    least = min(true) / _LOG_SPAN if logarithmic else -np.inf
    for y, row in enumerate(rows):
        if row.objective is None:
            axes.text(0.02, y, row.status, transform=axes.get_yaxis_transform(), va="center", fontsize=7)
            continue
        marker, colour = ("o", style.BLUE) if row.feasible else ("X", style.RED)
        label = "Replay, within limits" if row.feasible else "Replay, breaks a limit"
        axes.plot(row.objective, y, marker, color=colour, markersize=5.5, mew=0, label=label, zorder=3)
        text: dict[str, Any] = {"ha": "center", "size": 6.5, "bbox": {"color": "white", "pad": 0.5}}
        axes.annotate(f"{row.objective:.5g}", (row.objective, y), (0, 7), textcoords="offset points", **text)
        if row.predicted_objective is not None:
            beyond = row.predicted_objective < least
            look: dict[str, Any] = {"color": style.INK, "fillstyle": "none", "mew": 0.7, "markersize": 7}
            label = "Predicted, below the scale" if beyond else "Predicted"
            axes.plot(max(row.predicted_objective, least), y, "<" if beyond else "s", label=label, **look)
    if result.lower_bound is not None and result.lower_bound >= least and not has_stand_in(result):
        axes.axvline(result.lower_bound, color=style.INK, linestyle="--", linewidth=0.8, label="SDP bound")
    axes.set_xscale("log" if logarithmic else "linear")
    if not logarithmic:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.margins(x=0.14)
    axes.set_xlabel("Objective (pu)")


def _errors(axes: Axes, rows: list[Row], key: str, label: str) -> None:
    known = [(max(value, _LEAST_ERROR), y) for y, row in enumerate(rows) if (value := getattr(row, key)) is not None]
    values = [value for value, _ in known]
    axes.plot(values, [y for _, y in known], "D", color=style.INK, markersize=3.5)
    axes.set(xscale="log", xlabel=label, xlim=(min(values) / 10, max(values) * 10))
    axes.xaxis.set_major_locator(LogLocator(numticks=4))
    axes.minorticks_off()


@style.styled
def comparison(result: Result) -> Figure:
    """Each model's true and predicted objective against the SDP's bound, and the errors of its voltages."""
    if not isinstance(result, CompareResult) or all(row.objective is None for row in result.rows):
        raise readings.lacking(result, "comparison")
    rows = result.rows
    wanted = {
        "magnitude_error_pu": "Magnitude error (pu)",
        "angle_error_deg": "Angle error (°)",
        "tie_angle_gap_deg": "Tie angle gap (°)",
    }
    errors = {key: label for key, label in wanted.items() if any(getattr(row, key) is not None for row in rows)}
    widths = [2.2] + [1] * len(errors)
    figure, grid = style.panels(1.0 + 0.34 * len(rows), 1, len(widths), sharey=True, width_ratios=widths)
    _objectives(grid[0], result)
    for axes, (key, label) in zip(grid[1:], errors.items(), strict=True):
        _errors(axes, rows, key, label)
    grid[0].set_yticks(range(len(rows)), [style.model_name(row.model) for row in rows])
    grid[0].set_ylim(len(rows) - 0.5, -0.7)
    style.legend(figure, grid[0])
    return figure


@style.styled
def convergence(result: Result) -> Figure:
    """The iterative model's distance from the AC power flow, and its objective, at each iteration."""
    answer = readings.single(result, "iterations", "iterative")
    if not (history := getattr(answer, "history", ())):
        raise readings.lacking(result, "iterations")
    figure, (errors, objective) = style.panels(2.6, 1, 2, sharex=True)
    x = range(1, len(history) + 1)
    series = {"magnitude_error_pu": "Magnitude (pu)", "angle_error_deg": "Angle (°)", "mismatch_pu": "Phasor (pu)"}
    for (key, label), look, marker in zip(series.items(), style.SERIES, "os^", strict=False):
        errors.plot(x, [max(getattr(each, key), _LEAST_ERROR) for each in history], marker=marker, label=label, **look)
    errors.set(yscale="log", ylabel="Largest model error", title=readings.title(answer, answer))
    errors.minorticks_off()
    objective.plot(x, [each.objective for each in history], "o-", color=style.INK)
    objective.set_ylabel("Objective in replay (pu)")
    for axes in (errors, objective):
        axes.set(xlabel="Iteration", xlim=(0.5, len(history) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    style.legend(figure, errors)
    return figure
