"""Figures over the time of a horizon."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.injections import NOTABLE_KW, converters
from sdpflow.report.plots.profiles import limit_lines, unbalance_lines
from sdpflow.report.settings import POSITIONS, moving_kinds
from sdpflow.report.study_keys import device_kind, ratio_tolerance, step_hours
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.results import Result
from sdpflow.runtime.stored_steps import outlines

Values = np.ndarray
"""A series has one value for each step, which is NaN where there is none."""
Panel = Callable[[Axes], None]
Looks = dict[str, dict[str, Any]]
"""The colour and dashes of each device."""

_MOST_HOURS = 7 * 24
"""A longer horizon is counted in days."""
_PAGE_INCHES = 9.5
"""The height of a journal's text."""
_MOST_THICK = 400
"""More steps are drawn with thin lines, which would otherwise run together."""
_SET_OFF = 0.03
"""Lines of positions lie this share of one position apart."""
_DWARFS = 4.0
"""Beside a converter that is so many times larger, another's line is nearly flat."""
_POSITION_LOOKS = [*style.SERIES, {"color": style.INK, "linestyle": ":"}]
"""There is one more than for devices, since IEEE 123 has seven regulators."""


@dataclass(frozen=True)
class _Clock:
    """Draws values that hold for one step each."""

    edges: np.ndarray
    unit: str

    @classmethod
    def of(cls, result: Result, steps: int) -> "_Clock":
        start = result.study.get("horizon", {}).get("start_hour", 0.0)
        hours = start + step_hours(result) * np.arange(steps + 1)
        return cls(hours, "h") if hours[-1] - start <= _MOST_HOURS else cls(hours / 24, "days")

    def line(self, axes: Axes, values: Values, label: str, **look: Any) -> None:
        linewidth = 1.2 if len(values) <= _MOST_THICK else 0.4
        axes.stairs(values, self.edges, baseline=None, label=label, linewidth=linewidth, **look)

    def amount(self, axes: Axes, states: dict[str, Values], label: str) -> None:
        """Draw a quantity that is never negative."""
        for name, values in states.items():
            self.line(axes, values, name, **_look(name))
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
        axes.set_ylabel(label)

    def voltages(self, axes: Axes, result: Result, lowest: dict[str, Values], highest: dict[str, Values]) -> None:
        for name in lowest:
            self.line(axes, lowest[name], name, **_look(name))
            self.line(axes, highest[name], "", **_look(name))
        limit_lines(axes, result)
        axes.set_ylabel("Lowest and highest\nvoltage (pu)")

    def unbalance(self, axes: Axes, result: Result, states: dict[str, Values]) -> None:
        unbalance_lines(axes, result)
        self.amount(axes, {name: 100 * values for name, values in states.items()}, "Worst voltage\nunbalance (%)")

    def devices(self, axes: Axes, series: dict[str, Values], label: str, looks: Looks, instants: bool = False) -> None:
        """Draw one series for each device. `instants` is for values at the ends of the steps, the last of which is also
        the first."""
        largest = _looks_of_largest(series, looks)
        for name, look in largest.items():
            text = " " + style.literal(name)  # matplotlib drops a label that starts with an underscore
            if instants:
                axes.plot(self.edges, [series[name][-1], *series[name]], label=text, **look)
            else:
                self.line(axes, series[name], text, **look)
        if len(largest) < len(series):
            axes.plot([], [], " ", label=f"and {len(series) - len(largest):,} smaller")
        axes.set_ylabel(label)

    def positions(self, axes: Axes, series: dict[str, Values], label: str) -> None:
        """Draw the positions of the elements that move most. Each line is set off a little, so that none hides
        another."""
        busiest = sorted(series, key=lambda name: -np.nansum(np.abs(np.diff(series[name]))))[: len(_POSITION_LOOKS)]
        shown = [name for name in series if name in busiest]
        for number, (name, look) in enumerate(zip(shown, _POSITION_LOOKS, strict=False)):
            offset = _SET_OFF * (number - (len(shown) - 1) / 2)
            self.line(axes, series[name] + offset, " " + style.literal(name), **look)
        if len(shown) < len(series):
            axes.plot([], [], " ", label=f"and {len(series) - len(shown):,} that move less")
        axes.set_ylabel(label)
        axes.margins(y=0.1)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))

    def ratios(self, axes: Axes, result: Result, values: Values) -> None:
        floored = np.maximum(values, style.LEAST_RATIO)
        self.line(axes, floored, "", color=style.BLUE)
        style.threshold(axes, ratio_tolerance(result), floored[np.isfinite(floored)].tolist())
        axes.set_ylabel(f"Worst {style.RATIO}")


def _look(state: str) -> dict[str, str]:
    return {"color": style.GREY, "linestyle": "-."} if state == "Before" else {"color": style.BLUE}


def _peak(values: Values) -> float:
    return float(np.abs(np.nan_to_num(values)).max())


def _looks_of_largest(series: dict[str, Values], usual: Looks) -> Looks:
    """A device that has a usual look keeps it, so that it is the same in every panel."""
    largest = sorted(series, key=lambda name: -_peak(series[name]))[: len(style.SERIES)]
    taken = [usual[name] for name in largest if name in usual]
    free = (look for look in style.SERIES if look not in taken)
    return {name: usual.get(name) or next(free) for name in series if name in largest}


def _column(records: Sequence[Any], key: str) -> Values:
    return np.array([getattr(record, key, None) for record in records], float)


def _feeder_panels(result: Result, steps: Sequence[Any], clock: _Clock) -> Iterator[Panel]:
    """Yield the panels that show the whole feeder over the horizon."""
    solved = hasattr(steps[0], "before")
    states = {"Before": [step.before for step in steps], "After": steps} if solved else {"": steps}

    def of_each(key: str) -> dict[str, Values]:
        return {name: _column(records, key) for name, records in states.items()}

    yield partial(clock.amount, states=of_each("loss_kw"), label="Loss (kW)")
    yield partial(clock.voltages, result=result, lowest=of_each("v_min_pu"), highest=of_each("v_max_pu"))
    if np.isfinite(_column(steps, "worst_vuf")).any():
        yield partial(clock.unbalance, result=result, states=of_each("worst_vuf"))
    if ((curtailed := _column(steps, "curtailed_kw")) >= NOTABLE_KW).any():
        yield partial(clock.amount, states={"": curtailed}, label="Curtailed (kW)")


def _groups(apparent: dict[str, Values], sops: set[str]) -> list[tuple[set[str], tuple[str, str]]]:
    """Group the converters into pairs of panels, with their labels. The soft open points get a pair of their own if the
    others would crowd them out or dwarf them."""
    labels = ("Active\ninjection (kW)", "Reactive\ninjection (kvar)")
    others = apparent.keys() - sops
    of_sops, of_others = (max((_peak(apparent[name]) for name in group), default=0.0) for group in (sops, others))
    if sops and others and (len(apparent) > len(style.SERIES) or of_others > _DWARFS * of_sops):
        return [(sops, ("Soft open\npoints (kW)", "Soft open\npoints (kvar)")), (others, labels)]
    return [(set(apparent), labels)]


def _device_panels(result: Result, answer: readings.Operated, losses: Values, clock: _Clock) -> Iterator[Panel]:
    """Yield the panels that show the devices' powers and stored energy over the horizon."""
    blank = np.where(np.isfinite(losses), 0.0, np.nan)
    active: dict[str, Values] = defaultdict(blank.copy)
    reactive: dict[str, Values] = defaultdict(blank.copy)
    stored: dict[str, Values] = defaultdict(blank.copy)
    devices: dict[str, str] = {}
    for k, step in enumerate(outlines(answer.steps, "dispatch")):
        for name, rows in converters(result, step.dispatch).items():
            devices[name] = rows[0].device
            active[name][k] = sum(row.p_kw for row in rows)
            reactive[name][k] = sum(row.q_kvar for row in rows)
        for unit in getattr(step, "stored", ()):
            stored[unit.device][k] += unit.kwh
    apparent = {name: np.hypot(active[name], reactive[name]) for name in active}
    sops = {name for name, device in devices.items() if device_kind(result, device) == "sop"}
    looks: Looks = {}
    for group, labels in _groups(apparent, sops):
        looks = _looks_of_largest({name: values for name, values in apparent.items() if name in group}, {})
        for series, label in zip((active, reactive), labels, strict=True):
            if working := {name: s for name, s in series.items() if name in group and _peak(s) >= NOTABLE_KW}:
                yield partial(clock.devices, series=working, label=label, looks=looks)
    if stored:
        yield partial(clock.devices, series=stored, label="Stored (kWh)", looks=looks, instants=True)


def _setting_panels(result: Result, steps: Sequence[Any], clock: _Clock) -> Iterator[Panel]:
    """The positions of the taps and of the capacitors. Those that never move are left out."""
    for kind, label in (("regulator", "Tap"), ("capacitor", "Capacitor\nsteps on")):
        positions = [getattr(step, POSITIONS[kind]) for step in steps]
        names = dict.fromkeys(name for each in positions for name in each if kind in moving_kinds(result))
        series = {name: np.array([each.get(name) for each in positions], float) for name in names}
        moving = {name: values for name, values in series.items() if np.nanmax(values) > np.nanmin(values)}
        if moving:
            yield partial(clock.positions, series=moving, label=label)


def _operated(result: Result) -> tuple[_Clock, list[Panel], str]:
    """The clock, the panels and the title."""
    answer = readings.single(result, "horizon")
    steps = list(outlines(answer.steps))
    losses = _column(steps, "loss_kw")
    if len(steps) < 2 or np.isnan(losses).all():
        raise readings.lacking(result, "horizon")
    clock = _Clock.of(result, len(steps))
    panels = list(_feeder_panels(result, steps, clock))
    panels += _setting_panels(answer, steps, clock)
    if answer.kind != "pf":
        panels += _device_panels(result, answer, losses, clock)
    if np.isfinite(ratios := _column(steps, "max_ratio")).any():
        panels.append(partial(clock.ratios, result=result, values=ratios))
    return clock, panels, readings.title(result, answer, instant=False)


def _planned(result: ReconfigureResult) -> tuple[_Clock, list[Panel], str]:
    """Return the clock, the panels and the title of a reconfiguration's day."""
    if result.loss_kw is None or (steps := result.periods[-1].last_step) < 2:
        raise readings.lacking(result, "horizon")

    def column(key: str) -> dict[str, Values]:
        values = np.full(steps, np.nan)
        for period in result.periods:
            if known := getattr(period, key):
                values[period.first_step - 1 : period.last_step] = np.array(known, float)
        return {"": values}

    clock = _Clock.of(result, steps)
    loss = partial(clock.amount, states=column("step_loss_kw"), label="Loss (kW)")
    voltages = partial(clock.voltages, result=result, lowest=column("step_v_min_pu"), highest=column("step_v_max_pu"))
    return clock, [loss, voltages], ""


def _legend(axes: Axes, width: float) -> None:
    handles, labels = style.entries(axes)
    if style.is_narrow(width):
        style.legend_above(axes, width - 0.6)
    elif labels:
        axes.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.3)


@style.styled
def day(result: Result, *, width: float = style.WIDE) -> Figure:
    """A horizon step by step: loss, voltages, unbalance, curtailment, taps, capacitors, powers, energy and λ2/λ1.

    Parameters
    ----------
    result
        Of any command that ran a horizon. A panel with nothing to show is left out.
    width
        In inches.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        If the result has fewer than two steps, or none has a solution.
    """
    clock, panels, title = _planned(result) if isinstance(result, ReconfigureResult) else _operated(result)
    panel_inches = 1.45 if style.is_narrow(width) else 1.15
    height = min(0.5 + panel_inches * len(panels), _PAGE_INCHES)
    figure, grid = style.panels(height, len(panels), width=width, sharex=True)
    for axes, draw in zip(grid, panels, strict=True):
        draw(axes)
        for period in getattr(result, "periods", ())[1:]:
            start = clock.edges[period.first_step - 1]
            axes.axvline(
                start, color=style.GREY, linestyle=":", linewidth=0.8, label="New period" if axes is grid[0] else ""
            )
        _legend(axes, width)
    if title:
        figure.suptitle(title, fontsize=8)
    grid[-1].set(xlabel=f"Time ({clock.unit})", xlim=(clock.edges[0], clock.edges[-1]))
    grid[-1].xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 3, 6, 10]))
    figure.align_ylabels()
    return figure
