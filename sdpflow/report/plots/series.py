"""Figures over the time of a horizon."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.profiles import converters, limit_lines
from sdpflow.report.study_keys import ratio_tolerance, step_hours
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.results import Result
from sdpflow.results.stored_steps import outlines

Values = Sequence[float | None]
Panel = Callable[[Axes], None]


@dataclass(frozen=True)
class _Clock:
    """Draws values that hold for one step each."""

    edges: np.ndarray

    def line(self, axes: Axes, values: Values, label: str, **look: Any) -> None:
        axes.stairs(np.array(values, float), self.edges, baseline=None, label=label, linewidth=1.2, **look)

    def loss(self, axes: Axes, states: dict[str, Values]) -> None:
        for name, values in states.items():
            self.line(axes, values, name, **_look(name))
        axes.set_ylim(bottom=0)
        axes.set_ylabel("Loss (kW)")

    def voltages(self, axes: Axes, result: Result, states: dict[str, tuple[Values, Values]]) -> None:
        for name, (lowest, highest) in states.items():
            self.line(axes, lowest, name, **_look(name))
            self.line(axes, highest, "", **_look(name))
        limit_lines(axes, result)
        axes.set_ylabel("Lowest and highest\nvoltage (pu)")

    def devices(self, axes: Axes, series: dict[str, list[float]], label: str, *, instants: bool = False) -> None:
        """`instants` is for values at the ends of the steps, the last of which is also the first."""
        names = sorted(series, key=lambda name: -np.abs(np.nan_to_num(series[name])).max())[: len(style.SERIES)]
        for name, look in zip((name for name in series if name in names), style.SERIES, strict=False):
            text = " " + style.literal(name)  # matplotlib drops a label that starts with an underscore
            if instants:
                axes.plot(self.edges, [series[name][-1], *series[name]], label=text, **look)
            else:
                self.line(axes, series[name], text, **look)
        axes.set(ylabel=label, title=f"The {len(names)} largest of {len(series)}" if len(names) < len(series) else "")

    def ratios(self, axes: Axes, result: Result, values: Values) -> None:
        floored = [None if value is None else max(value, style.LEAST_RATIO) for value in values]
        self.line(axes, floored, "", color=style.BLUE)
        style.threshold(axes, ratio_tolerance(result), [value for value in floored if value is not None])
        axes.set_ylabel(f"Worst {style.RATIO}")


def _look(state: str) -> dict[str, str]:
    return {"color": style.GREY, "linestyle": "-."} if state == "Before" else {"color": style.BLUE}


def _operated(result: Result, steps: Sequence[Any], dispatched: Sequence[Any], clock: _Clock) -> list[Panel]:
    """`steps` may be outlines, and `dispatched` the same with their dispatch."""
    solved = hasattr(steps[0], "before")
    states = {"Before": [step.before for step in steps], "After": steps} if solved else {"": steps}

    def column(key: str, records: Sequence[Any] = steps) -> Values:
        return [getattr(record, key, None) for record in records]

    extremes = {name: (column("v_min_pu", each), column("v_max_pu", each)) for name, each in states.items()}
    drawn: list[Panel] = [
        partial(clock.loss, states={name: column("loss_kw", each) for name, each in states.items()}),
        partial(clock.voltages, result=result, states=extremes),
    ]
    blank = [np.nan if step.loss_kw is None else 0.0 for step in steps]
    active, reactive, stored = (defaultdict[str, list[float]](blank.copy) for _ in range(3))
    for k, step in enumerate(dispatched if result.kind != "pf" else ()):
        for name, rows in converters(result, step.dispatch).items():
            active[name][k], reactive[name][k] = sum(row.p_kw for row in rows), sum(row.q_kvar for row in rows)
        for unit in getattr(step, "stored", ()):
            stored[unit.device][k] += unit.kwh
    if active:
        drawn.append(partial(clock.devices, series=active, label="Active\ninjection (kW)"))
        drawn.append(partial(clock.devices, series=reactive, label="Reactive\ninjection (kvar)"))
    if stored:
        drawn.append(partial(clock.devices, series=stored, label="Stored (kWh)", instants=True))
    if any(ratio is not None for ratio in column("max_ratio")):
        drawn.append(partial(clock.ratios, result=result, values=column("max_ratio")))
    return drawn


def _planned(result: ReconfigureResult, clock: _Clock) -> list[Panel]:
    def column(key: str) -> Values:
        values: list[float | None] = [None] * (len(clock.edges) - 1)
        for period in result.periods:
            if known := getattr(period, key):
                values[period.first_step - 1 : period.last_step] = known
        return values

    return [
        partial(clock.loss, states={"": column("step_loss_kw")}),
        partial(clock.voltages, result=result, states={"": (column("step_v_min_pu"), column("step_v_max_pu"))}),
    ]


@style.styled
def day(result: Result) -> Figure:
    """Loss, voltages, converter powers, stored energy and λ2/λ1 through a horizon; or the replay of a plan."""
    title = ""
    dispatched: Sequence[Any] = ()
    if isinstance(result, ReconfigureResult):
        steps: Sequence[Any] = range(result.periods[-1].last_step if result.loss_kw is not None else 0)
    else:
        answer = readings.single(result, "horizon")
        steps = list(outlines(answer.steps))
        dispatched = outlines(answer.steps, "dispatch")
        title = readings.title(result, answer, instant=False)
    if len(steps) < 2 or all(getattr(step, "loss_kw", 0.0) is None for step in steps):
        raise readings.lacking(result, "horizon")
    start = result.study.get("horizon", {}).get("start_hour", 0.0)
    clock = _Clock(start + step_hours(result) * np.arange(len(steps) + 1))
    drawn = (
        _planned(result, clock)
        if isinstance(result, ReconfigureResult)
        else _operated(result, steps, dispatched, clock)
    )
    figure, grid = style.panels(0.5 + 1.25 * len(drawn), len(drawn), sharex=True)
    for axes, draw in zip(grid, drawn, strict=True):
        draw(axes)
        for period in getattr(result, "periods", ())[1:]:
            axes.axvline(start + period.start_h, color=style.GREY, linestyle=":", linewidth=0.8, label="New period")
        handles, labels = style.entries(axes)
        if labels:
            axes.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5))
    grid[0].set_title(title)
    grid[-1].set(xlabel="Time (h)", xlim=(clock.edges[0], clock.edges[-1]))
    grid[-1].xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 3, 6, 10]))
    figure.align_ylabels()
    return figure
