"""The map of the feeder, with its devices."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations
from typing import Literal, get_args

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from sdpflow.errors import InputError
from sdpflow.report.plots import readings, style
from sdpflow.report.plots.drawing import Branch, Drawing, drawing_height
from sdpflow.report.plots.labels import Label, place_labels
from sdpflow.report.plots.layout import Layout, arrange
from sdpflow.report.plots.levels import Meter
from sdpflow.report.study_keys import device_kind, limits_currents, ratio_tolerance
from sdpflow.results.records import Injection, Operation, Topology
from sdpflow.results.results import Result
from sdpflow.workflows.solve.registry import SDP

Colour = Literal["voltage", "loading", "ratio"]

_DEVICES = {
    "dg": ("Generator", "^", style.ORANGE, 9),
    "volt_var": ("Volt-var inverter", "v", style.SKY, 9),
    "der": ("DER", "o", style.PURPLE, 5),
    "ess": ("Storage", "P", style.SKY, 7),
    "sop": ("Soft open point", "D", style.RED, 5),
}
"""Label, marker, colour and size. Later ones are drawn on top, and leave the corners of earlier ones in sight."""
_ALL_NAMED = 60
"""Up to so many buses, every name that fits is written."""
_MOST_NOTABLE = 20
_BAR_INCHES = 0.8
_LEAST_WIDER = 2.4
"""Points. A branch above its limit stands out even among the hairlines of a large map."""
_HARDLY_LOW = 0.975
"""A voltage under this is a real drop, which the map shows even if regulators lift other buses further."""


@dataclass(frozen=True)
class _Colouring:
    values: dict[Branch, float]
    """The branches that matter most come last, and are drawn on top."""
    scale: ScalarMappable
    label: str
    without: str
    """What the legend calls a branch with no value."""
    limit: float | None = None
    """A branch above it is drawn wider."""
    worst_bus: str | None = None
    worst_label: str = ""
    """What the legend calls the ring round that bus."""


def _known_state(answer: readings.Operated) -> Operation:
    """The answer, or if it has no power flow, the feeder before it."""
    return answer if answer.voltages else getattr(answer, "before", None) or answer


def _ascending(branches: list[Branch], values: dict[str, float]) -> dict[Branch, float]:
    known = sorted((branch for branch in branches if branch[0] in values), key=lambda branch: values[branch[0]])
    return {branch: values[branch[0]] for branch in known}


def _worst_above(values: dict[Branch, float], limit: float) -> str | None:
    """The second bus of the worst branch, if that is above the limit. On a large map the branch is a mere speck."""
    above = [branch for branch, value in values.items() if value > limit]
    return max(above, key=values.__getitem__)[2] if above else None


def _by_ratio(answer: readings.Operated, branches: list[Branch]) -> _Colouring:
    """Colour each line by its λ2/λ1."""
    tolerance = ratio_tolerance(answer)
    ratios = {line.name: max(line.ratio, style.LEAST_RATIO) for line in getattr(answer, "lines", ())}
    label = f"Worst {style.RATIO} of any step" if answer.steps else style.RATIO
    scale = style.ratio_colours(tolerance)
    values = _ascending(branches, ratios)
    worst = _worst_above(values, tolerance)
    return _Colouring(values, scale, f"{label} (line: threshold)", "No block", tolerance, worst, "Worst line")


def _by_loading(answer: readings.Operated, branches: list[Branch]) -> _Colouring:
    percent = {name: 100 * share for name, share in answer.loading.items()}
    scale = ScalarMappable(Normalize(0.0, max([100.0, *percent.values()])), style.SHADES)
    values = _ascending(branches, percent)
    worst = _worst_above(values, 100.0)
    return _Colouring(values, scale, "Loading (% of the rated current)", "No rating", 100.0, worst, "Worst overload")


def _by_voltage(answer: readings.Operated, branches: list[Branch]) -> _Colouring:
    """Colour each branch by the voltage of its worse end. High is worse only where voltages rise and hardly drop."""
    magnitudes = Meter.of(answer).magnitudes(_known_state(answer))
    levels = {bus: list(nodes.values()) for bus, nodes in magnitudes.items() if nodes}
    every = [pu for some in levels.values() for pu in some] or [1.0]
    high = max(every) - 1 > 1 - min(every) and min(every) > _HARDLY_LOW
    worse = max if high else min
    at_bus = {bus: worse(some) for bus, some in levels.items()}
    values = {b: worse(at_bus[b[1]], at_bus[b[2]]) for b in branches if b[1] in at_bus and b[2] in at_bus}
    return _Colouring(
        dict(sorted(values.items(), key=lambda item: item[1], reverse=not high)),
        ScalarMappable(Normalize(), style.SHADES if high else style.SHADES.reversed()),
        f"{'Highest' if high else 'Lowest'} phase voltage (pu)",
        "No voltage",
        worst_bus=worse(at_bus, key=at_bus.__getitem__) if at_bus else None,
        worst_label=f"{'Highest' if high else 'Lowest'} voltage",
    )


_COLOURINGS = {"voltage": _by_voltage, "loading": _by_loading, "ratio": _by_ratio}


def _telling_colour(answer: readings.Operated) -> Colour:
    """The ratios tell something only where rank is really lost. Otherwise they are the solver's noise."""
    cause = getattr(getattr(answer, "diagnosis", None), "cause", None)
    lost_rank = (getattr(answer, "max_ratio", None) or 0.0) > ratio_tolerance(answer) and cause != "envelope"
    if lost_rank and getattr(answer, "verdict", None) == "inexact":
        return "ratio"
    return "loading" if answer.loading and limits_currents(answer) else "voltage"


def _draw_coloured(figure: Figure, drawing: Drawing, branches: list[Branch], colouring: _Colouring) -> None:
    drawing.lines([b for b in branches if b not in colouring.values], colouring.without, color="#c4c4c4")
    if not colouring.values:
        return
    values = np.array(list(colouring.values.values()))
    wider = max(1.5 * drawing.weight, _LEAST_WIDER)
    widths = np.where(values > (colouring.limit or np.inf), wider, drawing.weight)
    drawing.lines(list(colouring.values), colors=colouring.scale.to_rgba(values), linewidths=widths)
    bar = style.colour_bar(figure, drawing.axes, colouring.scale, colouring.label)
    if colouring.limit is not None:
        style.mark_on_bar(bar, colouring.limit)


def _sop_links(result: Result) -> list[Branch]:
    return [(sop["name"], *ends) for sop in result.study.get("sop", ()) for ends in combinations(sop["buses"], 2)]


def _draw_open_lines(drawing: Drawing, result: Result, topology: Topology) -> None:
    """An open line that a soft open point spans is drawn as that."""
    sops = _sop_links(result)
    spanned = [set(ends) for _, *ends in sops]
    opened = [branch for branch in drawing.drawn(topology.open) if set(branch[1:]) not in spanned]
    drawing.open_lines(opened, color=style.GREY, linestyle="--", linewidth=0.8)
    drawing.links(drawing.drawn(sops), "", color=style.RED, linestyle=":", linewidth=1.2)


def _mark_devices(drawing: Drawing, result: Result, dispatch: list[Injection]) -> list[str]:
    """Mark the devices, and return the buses of those that are worth naming."""
    buses: dict[str, dict[str, None]] = defaultdict(dict)
    for row in dispatch:
        buses[device_kind(result, row.device)][row.bus] = None
    for kind in dict.fromkeys([*_DEVICES, *buses]):
        drawing.mark(buses[kind], *_DEVICES.get(kind, (kind.replace("_", " ").capitalize(), "X", style.GREEN, 6)))
    named = [*buses["sop"], *buses["ess"], *buses["der"]]
    return named if len(named) <= _MOST_NOTABLE else list(buses["sop"])[:_MOST_NOTABLE]


def _labels(layout: Layout, ringed: str | None, notable: list[str]) -> list[Label]:
    """The most wanted first."""
    others = layout.places if len(layout.places) <= _ALL_NAMED else ()
    named = dict.fromkeys([ringed, *notable, *others])
    return [Label(bus, layout.places[bus]) for bus in named if bus in layout.places]


def _answer_and_colour(result: Result, colour: Colour | None) -> tuple[readings.Operated, Colour]:
    """Pick the answer to draw, and what to colour it by. Of a comparison, the ratios are the SDP's, and everything else
    is the trusted model's."""
    if colour is not None and colour not in _COLOURINGS:
        raise InputError(f"colour: should be one of {', '.join(get_args(Colour))}, but is {colour!r}")
    relaxed = readings.single(result, "feeder", SDP.name)
    colour = colour or _telling_colour(relaxed)
    if colour == "ratio" and not getattr(relaxed, "lines", ()):
        raise readings.lacking(result, "relaxation")
    answer = relaxed if colour == "ratio" else readings.single(result, "feeder")
    if colour == "loading" and not answer.loading:
        raise readings.lacking(result, "loading")
    return answer, colour


@style.styled
def feeder(result: Result, *, colour: Colour | None = None, width: float = style.WIDE) -> Figure:
    """The feeder with its devices, transformers and regulators.

    Parameters
    ----------
    result
        Of a power flow, a solve, a comparison or an evaluation.
    colour
        What the lines show: "voltage", "loading" or "ratio", which is λ2/λ1. By default the ratio where the relaxation
        has lost rank, the loading where the study limits currents, and otherwise the voltage.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result has no feeder, or nothing for that colour.
    """
    answer, colour = _answer_and_colour(result, colour)
    topology = readings.topology(answer)
    layout = arrange(topology)
    legend_inches = 0.8 if style.is_narrow(width) else 0.4
    figure, (axes,) = style.panels(max(drawing_height(layout, width - _BAR_INCHES), 2.0) + legend_inches, width=width)
    drawing = Drawing(axes, layout, topology.source)
    branches = drawing.drawn(topology.branches)
    colouring = _COLOURINGS[colour](answer, branches)
    _draw_coloured(figure, drawing, branches, colouring)
    _draw_open_lines(drawing, answer, topology)
    drawing.buses()
    drawing.transformers(topology)
    notable = _mark_devices(drawing, answer, _known_state(answer).dispatch)
    if colouring.worst_bus is not None:
        drawing.ring(colouring.worst_bus, colouring.worst_label)
    if colour != "ratio":
        unsolved = "" if _known_state(answer) is answer else "Before: there is no dispatch to show"
        style.title(axes, readings.title(result, answer, unsolved))
    style.legend(figure, axes)
    place_labels(axes, _labels(layout, colouring.worst_bus, notable))
    return figure
