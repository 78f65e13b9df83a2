"""The branch-flow SDP's gap and the proven gap, side by side over a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from sdpflow.report.plots import readings, style
from sdpflow.report.plots.sweep_axes import SEED, Plane, Scale, chosen_keys, varied_keys
from sdpflow.report.study_keys import gap_tolerance, has_stand_in
from sdpflow.results.results import Result, SweepResult, SweepRow
from sdpflow.workflows.solve.registry import SDP

_NO_BOUND = "No bound"
_FAILED = "Failed"
_NOT_FOUND = "No feasible dispatch found"
_RELAXATION_INFEASIBLE = "Relaxation infeasible"
_INFEASIBLE = "Proven infeasible"
_MARKS = {
    _NO_BOUND: ("_", style.GREY),
    _FAILED: ("P", style.GREY),
    _NOT_FOUND: ("D", style.ORANGE),
    _RELAXATION_INFEASIBLE: ("x", style.INK),
    _INFEASIBLE: ("X", style.INK),
}
"""Why a point has no gap, from the least grave reason to the most."""
_DECADES_BELOW = 2
"""The scale ends so far under the tolerance. A smaller gap says more of the solver than of the relaxation."""


@dataclass(frozen=True)
class _Side:
    """One of the two panels."""

    title: str
    key: str
    tolerance: float
    proven: bool

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the scale, in percent. A useless bound has a gap far above 100 %, and is drawn at 100 %."""
        return min(100 * self.tolerance, 1.0) / 10**_DECADES_BELOW, 100.0

    def percent(self, row: SweepRow) -> float:
        gap = getattr(row, self.key)
        return np.nan if gap is None else float(np.clip(100 * gap, *self.limits))

    def closed(self, row: SweepRow) -> bool:
        gap = getattr(row, self.key)
        return gap is not None and gap <= self.tolerance

    def reason(self, row: SweepRow) -> str | None:
        """Say why the row has no gap here. Only the proof's panel speaks of what is proven."""
        if getattr(row, self.key) is not None:
            return None
        if self.proven and row.proof_status == "infeasible":
            return _INFEASIBLE
        if not self.proven and row.status == "infeasible":
            return _RELAXATION_INFEASIBLE
        if row.feasible:
            return _NO_BOUND
        return _FAILED if row.status == "failed" and row.feasible is None else _NOT_FOUND

    def badness(self, row: SweepRow) -> tuple[int, float]:
        reason = self.reason(row)
        return (0, self.percent(row)) if reason is None else (1 + list(_MARKS).index(reason), 0.0)

    def without_gap(self, rows: Sequence[SweepRow]) -> dict[str, list[SweepRow]]:
        groups = {reason: [row for row in rows if self.reason(row) == reason] for reason in _MARKS}
        return {reason: some for reason, some in groups.items() if some}

    def heading(self, rows: Sequence[SweepRow]) -> str:
        closed = sum(map(self.closed, rows))
        feasible = sum(bool(row.feasible) for row in rows)
        return f"{self.title}\nClosed at {closed:,} of {feasible:,} feasible points"


def _percent_ticks(side: _Side) -> FuncFormatter:
    """Make the formatter of a scale of gaps, whose ends read as at most and at least."""
    low, high = side.limits

    def label(value: float, _: int | None) -> str:
        sign = "≤ " if np.isclose(value, low) else "≥ " if np.isclose(value, high) else ""
        return sign + np.format_float_positional(value, precision=12, trim="-")

    return FuncFormatter(label)


def _points(axes: Axes, side: _Side, rows: Sequence[SweepRow], places: Sequence[float]) -> None:
    """Draw the gaps on a log scale, and in a strip above it the points that have none."""
    x = np.array(places)
    size = 1.3 * style.marker_size(len(rows))
    percent = np.array([side.percent(row) for row in rows])
    closed = np.array([side.closed(row) for row in rows])
    still_open = np.isfinite(percent) & ~closed
    for chosen, label, marker, colour in ((closed, "Closed", "o", style.BLUE), (still_open, "Open", "^", style.RED)):
        if chosen.any():
            axes.plot(x[chosen], percent[chosen], marker, color=colour, ms=size, mew=0, label=f"{label} gap")
    low, high = side.limits
    for reason in side.without_gap(rows):
        marker, colour = _MARKS[reason]
        at = x[[side.reason(row) == reason for row in rows]]
        axes.plot(at, np.full(len(at), 5 * high), marker, color=colour, ms=size, mew=0.6, label=reason)
    label = f"Tolerance, {100 * side.tolerance:g} %"
    axes.axhline(100 * side.tolerance, color=style.INK, linestyle="--", linewidth=0.8, label=label)
    axes.set(yscale="log", ylim=(low / 2, 12 * high), ylabel="Gap (%)")
    axes.set_yticks(10.0 ** np.arange(np.ceil(np.log10(low) - 1e-9), 3))
    axes.yaxis.set_major_formatter(_percent_ticks(side))
    axes.tick_params(which="minor", left=False)


def _ranked(axes: Axes, side: _Side, rows: Sequence[SweepRow]) -> None:
    """Draw random scenarios, which have no order of their own, sorted by their gaps."""
    shares = 100 * np.arange(1, len(rows) + 1) / len(rows)
    _points(axes, side, sorted(rows, key=side.badness), shares.tolist())
    axes.set(xlabel="Share of the scenarios, sorted by gap (%)", xlim=(0, 103))


def _map(axes: Axes, side: _Side, plane: Plane, colours: ScalarMappable) -> None:
    """Draw one kind of gap as a map over two keys."""
    size = plane.marker_size
    measured = [row for row in plane.rows if side.reason(row) is None]
    if plane.gridded:
        plane.fill(axes, side.percent, colours)
    elif measured:
        fill = colours.to_rgba(np.array([side.percent(row) for row in measured]))
        axes.scatter(*plane.places(measured), s=size**2, c=fill, edgecolors=style.INK, linewidths=0.3)
    for reason, some in side.without_gap(plane.rows).items():
        marker, colour = _MARKS[reason]
        axes.plot(*plane.places(some), marker, color=colour, ms=size, mew=0.6, label=reason)


def _maps(figure: Figure, sides: dict[Axes, _Side], rows: list[SweepRow], keys: list[str], inches: float) -> None:
    """Draw a map of each kind of gap, with one colour bar for all."""
    first = next(iter(sides.values()))
    colours = ScalarMappable(LogNorm(*first.limits), style.SHADES)
    for axes, side in sides.items():
        plane = Plane(keys, rows, side.badness)
        _map(axes, side, plane, colours)
        plane.label(axes, inches)
    label = f"{'Worst gap at each place' if plane.overlaid else 'Gap'} (%; line: tolerance)"
    bar = style.colour_bar(figure, list(sides), colours, label, format=_percent_ticks(first))
    style.mark_on_bar(bar, 100 * first.tolerance)


def _sides(result: SweepResult) -> list[_Side]:
    tolerance = gap_tolerance(result)
    title = "Relaxation, in its stand-in for angles" if has_stand_in(result) else "Branch-flow relaxation alone"
    return [_Side(title, "gap", tolerance, proven=False), _Side("With the proof", "proof_gap", tolerance, proven=True)]


@style.styled
def gaps(result: Result, keys: str | Sequence[str] | None = None, *, width: float = style.WIDE) -> Figure:
    """The gap of the branch-flow SDP beside the proven gap, over one key of a sweep or as two maps over two.

    Points that are proven infeasible, or where no feasible dispatch was found, are marked.

    Parameters
    ----------
    result
        Of a sweep that ran the SDP and its proof.
    keys
        One swept key or two. By default the first two that vary. Random scenarios that differ only in their seed, or
        in more than two keys, are sorted by their gap instead.
    width
        In inches. Under 5, the panels stand one above the other.

    Returns
    -------
    matplotlib.figure.Figure
        Its first two axes are the relaxation's and the proof's.

    Raises
    ------
    InputError
        If the result is no sweep, has no proof, or lacks one of the keys.
    """
    rows = [row for row in result.rows if row.model == SDP.name] if isinstance(result, SweepResult) else []
    if not isinstance(result, SweepResult) or not result.keys or all(row.proof_status == "none" for row in rows):
        raise readings.lacking(result, "swept proofs")
    chosen = chosen_keys(result, keys, 2)
    unordered = not keys and SEED in result.keys and (chosen == [SEED] or len(varied_keys(result)) > 2)
    figure, grid = style.pair(3.3, width, sharex=True, sharey=True)
    sides = dict(zip(grid, _sides(result), strict=True))
    inches = 0.7 * width if style.is_narrow(width) else 0.38 * width
    if unordered:
        for axes, side in sides.items():
            _ranked(axes, side, rows)
    elif len(chosen) == 1:
        scale = Scale(chosen[0], rows)
        for axes, side in sides.items():
            _points(axes, side, rows, [scale.place(row) for row in rows])
            scale.label(axes, "x", inches)
    else:
        _maps(figure, sides, rows, chosen, inches)
    for axes, side in sides.items():
        axes.set_title(side.heading(rows))
        axes.label_outer()
    style.legend(figure, *grid)
    return figure
