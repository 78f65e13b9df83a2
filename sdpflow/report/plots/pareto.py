"""The trade-off between the objective's terms, over a sweep of a weight."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdpflow.formulations.objective import TERMS
from sdpflow.report.plots import readings, style
from sdpflow.report.plots.key_names import key_label
from sdpflow.report.plots.labels import Label, place_labels
from sdpflow.report.plots.sweep_axes import varied_keys
from sdpflow.report.text import cell
from sdpflow.results.results import Result, SweepResult, SweepRow
from sdpflow.study.weights import Objective

_TABLE = "objective."
_MOST_LABELS = 40


def _swept_terms(result: SweepResult) -> list[str]:
    """List the terms whose weights vary."""
    return [term for key in varied_keys(result) if (term := key.removeprefix(_TABLE)) in TERMS]


def _axes_weights(result: SweepResult, swept: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """Return the weighted terms on each axis: the first that is swept, and what it is traded against.

    That is the second that is swept, or else the rest of the objective. A term that stands alone has no weight.
    """
    held = {key.removeprefix(_TABLE): value for key, value in result.rows[0].values.items() if key.startswith(_TABLE)}
    stated = result.study.get("objective", {}) | {term: held[term] for term in TERMS if term in held}
    rest = Objective.model_validate(stated | {swept[0]: 1.0}).weights
    across = {swept[0]: rest.pop(swept[0])}
    return across, rest if len(swept) == 1 and len(rest) > 1 else dict.fromkeys(swept[1:2] or rest, 1.0)


def _axis_label(weights: dict[str, float]) -> str:
    if len(weights) > 1:
        return "The other terms, weighted (pu)"
    return f"{next(iter(weights)).replace('_', ' ').capitalize()}, unweighted (pu)"


def _efficient(points: np.ndarray) -> np.ndarray:
    """Return the points that no other beats on both axes, from left to right."""
    ordered = points[np.lexsort(points.T[::-1])]
    return ordered[ordered[:, 1] <= np.minimum.accumulate(ordered[:, 1])]


def _front(axes: Axes, rows: Sequence[SweepRow], points: np.ndarray, label: str, number: int) -> None:
    """Draw one front. A point is filled only if its dispatch is proven optimal for its weights."""
    look = style.SERIES[number % len(style.SERIES)]
    axes.plot(*_efficient(points).T, label=label, **look)
    is_proven = np.array([row.proof_status == "optimal" for row in rows])
    axes.plot(*points[is_proven].T, "o", color=look["color"])
    axes.plot(*points[~is_proven].T, "o", color=look["color"], markerfacecolor="white")


def _front_name(result: SweepResult, row: SweepRow) -> str:
    """Name a row's front by its model and by the swept keys that are no weights."""
    held = [key for key in varied_keys(result) if not key.startswith(_TABLE)]
    values = [style.literal(f"{key} = {cell(row.values.get(key))}", 40) for key in held]
    return ", ".join([style.model_name(row.model), *values])


@style.styled
def pareto(result: Result, *, width: float = style.SQUARE) -> Figure:
    """The Pareto front of a sweep over a weight: that term against the others, both from the AC power flow.

    Only feasible dispatches are drawn, and each is labelled with its weight. A line joins those that no other beats.

    Parameters
    ----------
    result
        Of a sweep over a key of `objective`. Each model, and each value of any other key, has its own front.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If no weight is swept, the objective has one term, or no dispatch is feasible.
    """
    if not isinstance(result, SweepResult) or not (swept := _swept_terms(result)):
        raise readings.lacking(result, "swept weight")
    keys = [_TABLE + term for term in swept]
    across, up = _axes_weights(result, swept)
    rows = [row for row in result.rows if row.feasible and {*across, *up} <= row.terms.keys()]
    if not rows or not up:
        raise readings.lacking(result, "trade-off between terms")

    def place(row: SweepRow) -> tuple[float, float]:
        x, y = (sum(weight * row.terms[name] for name, weight in side.items()) for side in (across, up))
        return x, y

    fronts = defaultdict(list)
    for row in rows:
        fronts[_front_name(result, row)].append(row)
    figure, (axes,) = style.panels(0.5 + 0.62 * style.checked_width(width), width=width)
    for number, (name, some) in enumerate(fronts.items()):
        label = name if len(fronts) <= len(style.SERIES) else ""
        _front(axes, some, np.array(list(map(place, some))), label, number)
    for is_proven in sorted({row.proof_status == "optimal" for row in rows}, reverse=True):
        label, face = ("Proven optimal", style.INK) if is_proven else ("Feasible", "white")
        axes.plot([], [], "o", color=style.INK, markerfacecolor=face, label=label)
    axes.set(xlabel=_axis_label(across), ylabel=_axis_label(up))
    axes.locator_params(axis="x", nbins=int(width) + 1)
    axes.grid(axis="x")
    axes.margins(0.08)
    left_out = f" Not drawn: {len(result.rows) - len(rows)} with a weight of 0 or no feasible dispatch."
    beside = ", ".join(key_label(key).lower() for key in keys)
    style.title(axes, f"Beside each point: {beside}." + left_out * (len(rows) < len(result.rows)))
    style.legend(figure, axes)
    weights = [Label(", ".join(cell(row.values[key], ".3g") for key in keys), place(row)) for row in rows]
    place_labels(axes, weights[:_MOST_LABELS])
    return figure
