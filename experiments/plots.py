"""The two figures that belong to an experiment and not to a result."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from experiments.tools import Rows
from sdpflow.report.plots import style


@style.styled
def error_scatter(samples: np.ndarray, paper: list[float]) -> Figure:
    figure, panels = style.panels(2.4, columns=3, sharex=True)
    labels = ("Magnitude error (% of base)", "Angle error (°)", "Line power error (% of base)")
    for axes, errors, scale, label, printed in zip(panels, samples.T[1:], (100, 1, 100), labels, paper, strict=True):
        axes.plot(
            samples[:, 0], scale * errors, ".", color=style.BLUE, markersize=1, rasterized=True, label="One scenario"
        )
        axes.plot(
            1.0,
            printed,
            "D",
            color=style.RED,
            markeredgecolor="white",
            markersize=6,
            label="Sankur et al., at rated power",
        )
        axes.set(xlabel="Substation power (pu)", ylabel=label)
    style.legend(figure, *panels)
    return figure


@style.styled
def scaling(rows: Rows) -> Figure:
    figure, panels = style.panels(3.0, columns=2)
    looks = [*style.SERIES, {"color": style.INK, "linestyle": ":"}, {"color": style.INK, "linestyle": "--"}]
    for route, look, marker in zip(dict.fromkeys(row["route"] for row in rows), looks, "osD^vP*X", strict=False):
        mine = [row for row in rows if row["route"] == route]
        for axes, key in zip(panels, ("total_s", "peak_mb"), strict=True):
            axes.loglog([row["buses"] for row in mine], [row[key] for row in mine], marker=marker, label=route, **look)
    for axes, label in zip(
        panels, ("Time to build, solve and check (s)", "Peak memory of the process (MB)"), strict=True
    ):
        axes.set(xlabel="Buses", ylabel=label)
        for axis, ticks in ((axes.xaxis, (1, 3)), (axes.yaxis, (1, 2, 3, 5))):
            axis.set_major_locator(LogLocator(subs=ticks))
            axis.set_major_formatter("{x:,g}")
        axes.minorticks_off()
    style.legend(figure, *panels, columns=4)
    return figure
