"""What each converter injects, and what is curtailed."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.levels import feeding_phase
from sdpflow.report.study_keys import has_control
from sdpflow.results.records import Injection, Operation, Topology
from sdpflow.results.results import Result

_MOST_CONVERTERS = 36
_BAR = 0.25
"""A bar's width, where converters are 1 apart."""
NOTABLE_KW = 1e-3
_PALE_RED = "#FBE9DC"

Converters = dict[str, list[Injection]]


def converters(result: Result, dispatch: list[Injection]) -> Converters:
    """The rows of each converter that is not a fixed generator, by a label for it."""
    found: dict[tuple[str, str], list[Injection]] = {}
    for row in dispatch:
        if not has_control(result, row.device, "fixed"):
            found.setdefault((row.device, row.bus), []).append(row)
    ends = Counter(device for device, _ in found)
    return {device if ends[device] == 1 else f"{device} at {bus}": rows for (device, bus), rows in found.items()}


def _short_names(names: list[str]) -> list[str]:
    """Shorten each `table:class.element` to its element, if the names then still differ."""
    short = [name.rpartition(":")[2].partition(".")[2] or name if ":" in name else name for name in names]
    return short if len(set(short)) == len(names) else names


def _curtailed(result: Result, now: Operation) -> dict[Injection, float]:
    """Return each row's curtailed kW, its output before less that now; or nothing if they miss the result's total."""
    before = getattr(now, "before", None)
    if before is None or len(before.dispatch) != len(now.dispatch) or (now.curtailed_kw or 0.0) < NOTABLE_KW:
        return {}
    pairs = zip(before.dispatch, now.dispatch, strict=True)
    lost = {row: max(old.p_kw - row.p_kw, 0.0) for old, row in pairs if has_control(result, row.device, "curtail")}
    return lost if np.isclose(sum(lost.values()), now.curtailed_kw or 0.0, rtol=1e-3) else {}


def _largest(every: Converters, curtailed: dict[Injection, float]) -> Converters:
    def size(name: str) -> float:
        return sum(float(np.hypot(row.p_kw + curtailed.get(row, 0.0), row.q_kvar)) for row in every[name])

    kept = set(sorted(every, key=size, reverse=True)[:_MOST_CONVERTERS])
    return {name: rows for name, rows in every.items() if name in kept}


def _places(shown: Converters) -> Iterator[tuple[float, Injection]]:
    """Yield the place of each bar. A converter's phases stand side by side around its number."""
    for number, rows in enumerate(shown.values(), start=1):
        for k, row in enumerate(rows):
            yield number + _BAR * (k - (len(rows) - 1) / 2), row


def _bars(axes: Axes, shown: Converters, key: str, topology: Topology) -> None:
    """Draw a bar of active or reactive power for each converter's phase."""
    by_phase = defaultdict(list)
    for x, row in _places(shown):
        phase = feeding_phase(topology, row.bus, row.phase) if row.bus in topology.fed_from else row.phase
        by_phase[phase].append((x, getattr(row, key)))
    for phase, bars in sorted(by_phase.items()):
        look: dict[str, Any] = {"color": style.PHASE_COLOURS.get(phase[0], style.GREY), "ec": "white", "lw": 0.3}
        x_values, heights = np.transpose(bars)
        axes.bar(x_values, heights, _BAR, hatch="////" if len(phase) > 1 else None, label=f"Phase {phase}", **look)
    axes.axhline(0, color=style.INK, linewidth=0.6)
    if np.abs(axes.dataLim.intervaly).max() < NOTABLE_KW:
        axes.set_ylim(-1, 1)


def _curtailed_bars(axes: Axes, shown: Converters, curtailed: dict[Injection, float]) -> None:
    """Draw the curtailed power on top of each bar of active power."""
    bars = [(x, curtailed[row], row.p_kw) for x, row in _places(shown) if curtailed.get(row, 0.0) >= NOTABLE_KW]
    if bars:
        x_values, heights, bottoms = np.transpose(bars)
        look: dict[str, Any] = {"color": _PALE_RED, "ec": style.RED, "lw": 0.6, "zorder": 1.5}  # over its neighbours
        axes.bar(x_values, heights, _BAR, bottoms, label="Curtailed", **look)
        axes.use_sticky_edges = False


@style.styled
def dispatch(result: Result, *, width: float = style.WIDE) -> Figure:
    """Draw the active and reactive injection of each controllable converter by phase, with the curtailed power.

    Parameters
    ----------
    result
        Of a solve, a comparison or an evaluation. Of many converters, the 36 largest are drawn.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result dispatches nothing.
    """
    answer = readings.single(result, "dispatch")
    by = "curtailed_kw" if (answer.curtailed_kw or 0.0) >= NOTABLE_KW else "loss_kw"
    now = readings.instant(answer, by)
    if not (every := converters(result, now.dispatch)) or answer.kind == "pf":
        raise readings.lacking(result, "dispatch")
    curtailed = _curtailed(result, now)
    shown = _largest(every, curtailed)
    figure, (active, reactive) = style.panels(3.6, 2, width=width, sharex=True)
    _curtailed_bars(active, shown, curtailed)
    for axes, key, label in ((active, "p_kw", "Active (kW)"), (reactive, "q_kvar", "Reactive (kvar)")):
        _bars(axes, shown, key, readings.topology(answer))
        axes.set_ylabel(label)
    remarks = [f"The {len(shown)} largest of {len(every):,} converters"] if len(shown) < len(every) else []
    if (now.curtailed_kw or 0.0) >= NOTABLE_KW:
        on_average = " on average" if getattr(now, "steps", ()) else ""  # only a horizon's summary was kept
        remarks.append(f"{now.curtailed_kw:,.1f} kW curtailed in all{on_average}")
    style.title(active, readings.title(result, answer, *remarks, by=by))
    style.name_axis(reactive, _short_names(list(shown)), "Converter", "in the study")
    figure.supylabel("Injection into the network", fontsize=8)
    figure.align_ylabels()
    style.legend(figure, active)
    return figure
