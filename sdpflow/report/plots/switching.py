"""The open lines before reconfiguration and in each period."""

import math

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdpflow.report.content.plan import hours
from sdpflow.report.plots import readings, style
from sdpflow.report.plots.drawing import Drawing, drawing_height
from sdpflow.report.plots.labels import Label, place_labels
from sdpflow.report.plots.layout import Layout, arrange
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.records import Topology
from sdpflow.results.results import Result, SolveResult

_MOST_OPEN_NAMES = 12
_LONGEST_LIST = 60
"""Letters. A longer list of open lines would take more room than the map."""
_MOST_PERIODS = 12
_ALL_NAMED = 60
"""Up to so many buses, a panel of the full width has every name that fits."""


def _plans(result: ReconfigureResult | SolveResult) -> dict[str, list[str]]:
    """The open lines under each panel's title."""
    if isinstance(result, SolveResult):
        return {"After": result.open} if result.switches and result.loss_kw is not None else {}
    planned = [period for period in result.periods if period.estimated_loss_kw is not None][:_MOST_PERIODS]
    if len(result.periods) == 1:
        return {"After": planned[0].open} if planned else {}
    return {f"Period {period.number}, {hours(period)} h": period.open for period in planned}


def _draw_plan(
    axes: Axes, topology: Topology, layout: Layout, opened: list[str], result: ReconfigureResult | SolveResult
) -> Drawing:
    """Draw one plan's topology. Switches stand out only where most lines are none."""
    switches = result.switches
    drawing = Drawing(axes, layout, topology.source)
    branches = drawing.drawn([*topology.branches, *topology.open])
    highlighted = set(switches) if len(switches) < len(branches) / 2 else set()
    closed = [branch for branch in branches if branch[0] not in opened]
    plain = [branch for branch in closed if branch[0] not in highlighted]
    closed_switches = [branch for branch in closed if branch[0] in highlighted]
    drawing.links(plain, "Closed line", color="#555555", linewidth=0.5 * drawing.weight)
    drawing.links(closed_switches, "Closed switch", color=style.BLUE, linewidth=drawing.weight)
    drawing.mark_tiny([b for b in closed if b[0] in result.open_before], "Newly closed", "o", style.BLUE)
    drawing.open_lines([b for b in branches if b[0] in opened], color=style.RED, linestyle=":", linewidth=1.4)
    drawing.buses()
    drawing.transformers(topology)
    return drawing


def _heading(title: str, opened: list[str]) -> str:
    names = ", ".join(map(style.literal, opened)) or "none"
    return f"{title}; open: {names if len(names) <= _LONGEST_LIST else f'{len(opened)} lines'}"


def _labels(drawing: Drawing, topology: Topology, opened: list[str], *, every_bus: bool) -> list[Label]:
    """Label the open lines. An open line is known by its two buses, or by its own name if they are too close to tell
    apart."""
    branches = drawing.drawn([*topology.branches, *topology.open]) if len(opened) <= _MOST_OPEN_NAMES else []
    open_lines = [branch for branch in branches if branch[0] in opened]
    points = [Label(branch[0], drawing.middle(branch), style.RED) for branch in open_lines if drawing.is_tiny(branch)]
    ends = [bus for branch in open_lines if not drawing.is_tiny(branch) for bus in branch[1:]]
    named = dict.fromkeys([*ends, *(drawing.places if every_bus else ())])
    return points + [Label(bus, drawing.places[bus]) for bus in named]


@style.styled
def topologies(result: Result, *, width: float = style.WIDE) -> Figure:
    """The feeder before reconfiguration and in each period, with its open lines.

    Parameters
    ----------
    result
        The result of `reconfigure`, of which the first 12 periods are drawn, or of `solve` with `switches.choose`.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result has no plan.
    """
    if not isinstance(result, ReconfigureResult | SolveResult) or not _plans(result):
        raise readings.lacking(result, "switching plan")
    plans = {"Before": result.open_before} | _plans(result)
    topology = readings.topology(result)
    layout = arrange(topology, result.open_before)
    columns = 1 if style.is_narrow(width) or (len(plans) == 2 and not layout.geographic) else 2
    rows = math.ceil(len(plans) / columns)
    figure, grid = style.panels(rows * (drawing_height(layout, width / columns) + 0.15) + 0.3, rows, columns, width)
    drawings = []
    for axes, (title, opened) in zip(grid, plans.items(), strict=False):
        drawings.append(_draw_plan(axes, topology, layout, opened, result))
        style.title(axes, _heading(title, opened), width / columns)
    for axes in grid[len(plans) :]:
        axes.set_axis_off()
    style.legend(figure, *grid)
    every_bus = columns == 1 and len(layout.places) <= _ALL_NAMED
    for drawing, opened in zip(drawings, plans.values(), strict=True):
        place_labels(drawing.axes, _labels(drawing, topology, opened, every_bus=every_bus))
    return figure
