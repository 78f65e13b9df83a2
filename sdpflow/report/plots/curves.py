"""The watt-var curves that a reconfiguration designs."""

import math
from collections import defaultdict
from itertools import cycle

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdpflow.report.plots import readings, style
from sdpflow.results.plan import Curve
from sdpflow.results.results import Result

_MOST_DEVICES = 12
_MOST_LABELS = 6


def _device(axes: Axes, curves: dict[int, Curve]) -> None:
    """Draw one generator's curves. Periods whose curves cannot be told apart share one line."""
    alike = defaultdict(list)
    for number, curve in curves.items():
        alike[tuple(round(breakpoint, 3) for breakpoint in curve.watt_var)].append(number)
    for numbers, look in zip(alike.values(), cycle(style.SERIES)):
        curve = curves[numbers[0]]
        label = f"Period{'s' * (len(numbers) > 1)} {style.literal(', '.join(map(str, numbers)), 16)}"
        kw = [0, curve.p1_kw, curve.p2_kw, max(curve.kw, curve.p2_kw)]
        kvar = [0, 0, -curve.kvar, -curve.kvar]
        axes.plot(kw, kvar, label=label, **look)
        for number in numbers:
            axes.plot(curves[number].sample_kw, curves[number].sample_kvar, "o", color=look["color"], ms=2.5, mew=0)
    if len(alike) <= _MOST_LABELS:
        axes.legend(loc="lower left", fontsize=6)


@style.styled
def watt_var(result: Result, *, width: float | None = None) -> Figure:
    """Draw each generator's curve in every period, with the samples that the program saw.

    Parameters
    ----------
    result
        Of a reconfiguration. At most its first 12 generators are drawn.
    width
        In inches. By default 7, or 3.5 for a single generator.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If no curve was designed.
    """
    devices: dict[str, dict[int, Curve]] = defaultdict(dict)
    for period in getattr(result, "periods", ()):
        for curve in period.curves:
            devices[curve.device][period.number] = curve
    if not devices:
        raise readings.lacking(result, "watt-var curves")
    shown = list(devices)[:_MOST_DEVICES]
    if width is None:
        width = style.WIDE if len(shown) > 1 else style.NARROW
    columns = 1 if style.is_narrow(width) else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure, grid = style.panels(0.8 + 1.6 * rows, rows, columns, width)
    for axes, device in zip(grid, shown, strict=False):
        _device(axes, devices[device])
        axes.set_title(style.literal(device))
    for axes in grid[len(shown) :]:
        axes.set_axis_off()
    figure.supxlabel("Active output per phase (kW); dots are the samples", fontsize=8)
    figure.supylabel("Reactive injection per phase (kvar)", fontsize=8)
    return figure
