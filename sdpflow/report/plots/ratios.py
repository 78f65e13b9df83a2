"""How far each line of the relaxation is from rank one."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.layout import bus_order
from sdpflow.report.study_keys import ratio_tolerance
from sdpflow.results.records import LineRank, Topology
from sdpflow.results.results import Result
from sdpflow.workflows.solve.registry import SDP

_ALSO_WRONG = {
    "envelope": "the envelopes of delta or voltage-dependent loads are slack",
    "loop": "the angles do not close a loop",
    "loss_cone": "a converter burns power in a slack loss cone",
    "replay": "its voltages differ from the AC power flow's",
}


def _outwards(lines: list[LineRank], topology: Topology) -> list[LineRank]:
    order = bus_order(topology)
    rank = {name: max(order[first], order[second]) for name, first, second in topology.branches}
    return sorted(lines, key=lambda line: rank.get(line.name, -1))


def _why_inexact(answer: readings.Operated, rank_one: bool) -> str:
    """Say why an answer is inexact, where the ratios themselves do not show it."""
    if getattr(answer, "verdict", None) != "inexact":
        return ""
    cause = getattr(getattr(answer, "diagnosis", None), "cause", None)
    if cause in _ALSO_WRONG:
        return f"Inexact because {_ALSO_WRONG[cause]}"
    return "Inexact, though every line is rank one: no dispatch found attains the bound" if rank_one else ""


@style.styled
def ratios(result: Result, *, width: float = style.WIDE) -> Figure:
    """Draw λ2/λ1 of every line on a log scale, with the threshold. Over a horizon each line shows its worst.

    Parameters
    ----------
    result
        Of a solve with the SDP, or of a comparison.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If no relaxation was solved.
    """
    answer = readings.single(result, "relaxation", SDP.name)
    if not (lines := getattr(answer, "lines", [])):
        raise readings.lacking(result, "relaxation")
    lines = _outwards(lines, readings.topology(answer))
    tolerance = ratio_tolerance(result)
    values = np.maximum([line.ratio for line in lines], style.LEAST_RATIO)
    x = np.arange(1, len(lines) + 1)
    figure, (axes,) = style.panels(2.7, width=width)
    for label, marker, colour, chosen in (
        ("Rank one", "o", style.BLUE, values <= tolerance),
        ("Not rank one", "^", style.RED, values > tolerance),
    ):
        if chosen.any():
            look: dict[str, Any] = {"markersize": 1.2 * style.marker_size(chosen.sum()), "mew": 0, "color": colour}
            axes.plot(x[chosen], values[chosen], marker, label=f"{label} ({chosen.sum():,})", **look)
    worst = int(values.argmax())
    label = f"Worst: {style.literal(lines[worst].name)}, {style.power_of_ten(values[worst])}"
    axes.plot(x[worst], values[worst], "o", markersize=8, fillstyle="none", color=style.INK, mew=0.7, label=label)
    style.threshold(axes, tolerance, values.tolist())
    axes.set_ylabel(f"Worst {style.RATIO} of any step" if answer.steps else f"Eigenvalue ratio {style.RATIO}")
    style.title(axes, _why_inexact(answer, rank_one=values.max() <= tolerance))
    style.name_axis(axes, [line.name for line in lines], "Line", "trunk, then laterals")
    style.legend(figure, axes)
    return figure
