"""The watt-var curves that a reconfiguration designs."""

from collections import defaultdict
from itertools import cycle

from matplotlib.figure import Figure

from sdpflow.io.plan import Curve
from sdpflow.io.results import Result
from sdpflow.report.plots import readings, style

_MOST_DEVICES = 12


@style.styled
def watt_var(result: Result) -> Figure:
    """Each generator's curve in every period, with the samples that the program saw. At most 12 generators."""
    devices: dict[str, dict[int, Curve]] = defaultdict(dict)
    periods = getattr(result, "periods", ())
    for period in periods:
        for curve in period.curves:
            devices[curve.device][period.number] = curve
    if not devices:
        raise readings.lacking(result, "watt-var curves")
    shown = list(devices)[:_MOST_DEVICES]
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure, grid = style.panels(0.8 + 1.6 * rows, rows, columns, width=style.WIDE if columns > 1 else style.NARROW)
    looks = {period.number: look for period, look in zip(periods, cycle(style.SERIES))}
    for axes, device in zip(grid, shown, strict=False):
        for number, curve in devices[device].items():
            points = [0, curve.p1_kw, curve.p2_kw, max(curve.kw, curve.p2_kw)], [0, 0, -curve.kvar, -curve.kvar]
            axes.plot(*points, label=f"Period {number}", **looks[number])  # type: ignore[arg-type]
            axes.plot(curve.sample_kw, curve.sample_kvar, "o", color=looks[number]["color"], markersize=2.5, mew=0)
        axes.set_title(style.literal(device))
    grid[0].plot([], [], "o", color=style.INK, markersize=2.5, mew=0, label="Samples")
    for axes in grid[len(shown) :]:
        axes.set_axis_off()
    figure.supxlabel("Active output per phase (kW)", fontsize=8)
    figure.supylabel("Reactive injection per phase (kvar)", fontsize=8)
    style.legend(figure, *grid, columns=2 * columns)
    return figure
