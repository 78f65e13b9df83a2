"""The watt-var curves that a reconfiguration designs."""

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
    """Periods whose curves cannot be told apart share one line."""
    alike = defaultdict(list)
    for number, curve in curves.items():
        alike[tuple(round(breakpoint, 3) for breakpoint in curve.watt_var)].append(number)
    for numbers, look in zip(alike.values(), cycle(style.SERIES)):
        curve = curves[numbers[0]]
        label = f"Period{'s' * (len(numbers) > 1)} {style.literal(', '.join(map(str, numbers)), 16)}"
        kw, kvar = [0, curve.p1_kw, curve.p2_kw, max(curve.kw, curve.p2_kw)], [0, 0, -curve.kvar, -curve.kvar]
        axes.plot(kw, kvar, label=label, **look)
        for number in numbers:
            axes.plot(curves[number].sample_kw, curves[number].sample_kvar, "o", color=look["color"], ms=2.5, mew=0)
    if len(alike) <= _MOST_LABELS:
        axes.legend(loc="lower left", fontsize=6)


@style.styled
def watt_var(result: Result) -> Figure:
    """Each generator's curve in every period, with the samples that the program saw. At most 12 generators."""
    devices: dict[str, dict[int, Curve]] = defaultdict(dict)
    for period in getattr(result, "periods", ()):
        for curve in period.curves:
            devices[curve.device][period.number] = curve
    if not devices:
        raise readings.lacking(result, "watt-var curves")
    shown = list(devices)[:_MOST_DEVICES]
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure, grid = style.panels(0.8 + 1.6 * rows, rows, columns, width=style.WIDE if columns > 1 else style.NARROW)
    for axes, device in zip(grid, shown, strict=False):
        _device(axes, devices[device])
        axes.set_title(style.literal(device))
    for axes in grid[len(shown) :]:
        axes.set_axis_off()
    figure.supxlabel("Active output per phase (kW); dots are the samples", fontsize=8)
    figure.supylabel("Reactive injection per phase (kvar)", fontsize=8)
    return figure
