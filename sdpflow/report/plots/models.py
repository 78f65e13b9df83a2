"""Figures that judge the models: side by side, and from one iteration to the next."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.objectives import ObjectiveScale
from sdpflow.report.study_keys import has_stand_in
from sdpflow.results.results import CompareResult, Result, Row

_LEAST_ERROR = 1e-16
_ERRORS = {
    "magnitude_error_pu": "Magnitude error (pu)",
    "angle_error_deg": "Angle error (°)",
    "tie_angle_gap_deg": "Tie angle gap (°)",
}


def _row_name(row: Row) -> str:
    """A model with no replay says why beside its name, where no mark or bound can cover it."""
    name = style.model_name(row.model)
    return name if row.objective is not None else f"{name} ({row.status})"


def _replay(axes: Axes, row: Row, y: int) -> None:
    """Mark the objective that one model's dispatch has in its replay."""
    if row.objective is None:
        return
    marker, colour = ("o", style.BLUE) if row.feasible else ("X", style.RED)
    label = "Replay, within limits" if row.feasible else "Replay, breaks a limit"
    axes.plot(row.objective, y, marker, color=colour, markersize=5.5, mew=0, label=label, zorder=3)
    text: dict[str, Any] = {"ha": "center", "size": 6.5, "bbox": {"color": "white", "pad": 0.5}}
    axes.annotate(f"{row.objective:.5g}", (row.objective, y), (0, 7), textcoords="offset points", **text)


def _prediction(axes: Axes, predicted: float, y: int, span: ObjectiveScale) -> None:
    look: dict[str, Any] = {"color": style.INK, "fillstyle": "none", "mew": 0.7, "markersize": 7}
    if span.shows(predicted):
        axes.plot(predicted, y, "s", label="Predicted", **look)
    else:
        axes.plot(0.02, y, "<", label="Predicted, off the scale", transform=axes.get_yaxis_transform(), **look)


def _bound(axes: Axes, bound: float | None, name: str, span: ObjectiveScale, **look: Any) -> None:
    if bound is not None and span.shows(bound):
        axes.axvline(bound, linewidth=0.8, label=name, **look)
    elif bound is not None:
        axes.plot([], [], " ", label=f"{name}, off the scale: {bound:.4g}")


def _objectives(axes: Axes, result: CompareResult) -> None:
    """Draw each model's objective. With angle terms the SDP predicts and bounds only a stand-in, which has no place
    among true objectives."""
    span = ObjectiveScale.of(row.objective for row in result.rows)
    stand_in = has_stand_in(result)
    for y, row in enumerate(result.rows):
        _replay(axes, row, y)
        if row.predicted_objective is not None and not (stand_in and row.verdict):
            _prediction(axes, row.predicted_objective, y, span)
    _bound(axes, result.proof.lower_bound, "Proven bound", span, color=style.INK)
    if not stand_in:
        _bound(axes, result.lower_bound, "SDP's bound", span, color=style.GREY, linestyle="--")
    if span.logarithmic:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.margins(x=0.14)
    axes.set_xlabel("Objective (pu)")


def _errors(axes: Axes, rows: list[Row], key: str) -> None:
    values = np.maximum(np.array([getattr(row, key) for row in rows], float), _LEAST_ERROR)
    axes.plot(values, range(len(rows)), "D", color=style.INK, markersize=3.5)
    axes.set(xscale="log", xlabel=_ERRORS[key], xlim=(np.nanmin(values) / 10, np.nanmax(values) * 10))
    axes.xaxis.set_major_locator(LogLocator(numticks=3))
    axes.minorticks_off()


@style.styled
def comparison(result: Result, *, width: float = style.WIDE) -> Figure:
    """Draw each model's true and predicted objective against the proven bound, and the errors of its voltages.

    Parameters
    ----------
    result
        Of a comparison.
    width
        In inches. Under 5, only the objectives are drawn.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result is no comparison, or no model has an objective.
    """
    if not isinstance(result, CompareResult) or all(row.objective is None for row in result.rows):
        raise readings.lacking(result, "comparison")
    rows = result.rows
    known = [key for key in _ERRORS if any(getattr(row, key) is not None for row in rows)]
    errors = [] if style.is_narrow(width) else known
    height = (1.3 if style.is_narrow(width) else 1.0) + 0.34 * len(rows)
    figure, grid = style.panels(height, 1, 1 + len(errors), width, sharey=True, width_ratios=[2.2] + [1] * len(errors))
    _objectives(grid[0], result)
    for axes, key in zip(grid[1:], errors, strict=True):
        _errors(axes, rows, key)
    grid[0].set_yticks(range(len(rows)), [_row_name(row) for row in rows])
    grid[0].set_ylim(len(rows) - 0.5, -0.7)
    style.legend(figure, grid[0])
    return figure


@style.styled
def convergence(result: Result, *, width: float = style.WIDE) -> Figure:
    """The iterative model's distance from the AC power flow, and its objective, at each iteration.

    Parameters
    ----------
    result
        Of a solve with the iterative model, or of a comparison.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result has no iterations.
    """
    answer = readings.single(result, "iterations", "iterative")
    if not (history := getattr(answer, "history", ())):
        raise readings.lacking(result, "iterations")
    figure, (errors, objective) = style.pair(2.6, width, sharex=True)
    x = range(1, len(history) + 1)
    series = {"magnitude_error_pu": "Magnitude (pu)", "angle_error_deg": "Angle (°)", "mismatch_pu": "Phasor (pu)"}
    for (key, label), look, marker in zip(series.items(), style.SERIES, "os^", strict=False):
        errors.plot(x, [max(getattr(each, key), _LEAST_ERROR) for each in history], marker=marker, label=label, **look)
    errors.set(yscale="log", ylabel="Largest model error")
    failure = "The iteration failed" if answer.status == "failed" else ""
    style.title(errors, readings.title(answer, answer, failure), min(width, style.NARROW))
    errors.minorticks_off()
    objective.plot(x, [each.objective for each in history], "o-", color=style.INK)
    objective.set_ylabel("Objective in replay (pu)")
    for axes in (errors, objective):
        axes.set(xlabel="Iteration", xlim=(0.5, len(history) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if style.is_narrow(width):
        errors.label_outer()
    style.legend(figure, errors)
    return figure
