"""The tables of a reconfiguration."""

from collections.abc import Iterator

from sdpflow.report.content.operation import ENERGY_LOSS, HIGHEST, LOSS, LOWEST, WITHIN_LIMITS, violations
from sdpflow.report.page import Field, Table, across
from sdpflow.report.text import cell
from sdpflow.results.plan import Period, ReconfigureResult
from sdpflow.wording.gaps import gap_percent


def hours(period: Period) -> str:
    return f"{period.start_h:.4g}-{period.end_h:.4g}"


def _periods(periods: list[Period]) -> Table:
    """Tabulate the plan, with one column for each period."""
    fields = [
        *([Field("Hours", hours)] if len(periods) > 1 else ()),
        Field("Result", lambda period: "time limit" if period.timed_out else period.status),
        Field("Loss before (kW)", "loss_before_kw", LOSS.spec),
        LOSS,
        ENERGY_LOSS,
        LOWEST,
        HIGHEST,
        Field(WITHIN_LIMITS.label, lambda period: None if period.loss_kw is None else period.feasible),
        Field("Steps outside them", lambda period: period.violated_steps or None),
        Field("Proven bound (kW)", "proven_bound_kw", LOSS.spec),
        Field("Proven gap (%)", lambda period: gap_percent(period.proof.gap)),
        Field("Estimated loss (kW)", "estimated_loss_kw", LOSS.spec),
        Field("Chosen by", "chosen_by"),
        Field("Plans replayed", lambda period: period.plans_replayed or None),
        Field("Linear model's best (kW)", "linear_best_kw", LOSS.spec),
        Field("Linear model's bound (kW)", "bound_kw", LOSS.spec),
        Field("Linear model's gap (%)", lambda period: gap_percent(period.mip_gap)),
        Field("Time (s)", "time_s", ".1f"),
    ]
    caption = "Losses and voltages are from the AC replay of every step; the estimate is the program's, on its samples."
    return across("The plan", {f"Period {period.number}": period for period in periods}, fields, caption=caption)


def reconfigure(result: ReconfigureResult) -> Iterator[Table]:
    """Yield the tables of a reconfiguration."""
    periods = result.periods
    yield _periods(periods)
    opened = [
        ("before", result.open_before),
        *((str(p.number), p.open) for p in periods if p.estimated_loss_kw is not None),
    ]
    yield Table("Open lines", ["Period", "Lines"], [[when, ", ".join(names) or "none"] for when, names in opened], 2)
    rows = [
        [str(period.number), tap.regulator, tap.control, *map(cell, (tap.tap, tap.lowest, tap.highest, tap.operations))]
        for period in periods
        for tap in period.taps
    ]
    yield Table("Taps", ["Period", "Regulator", "Control", "Tap", "Lowest", "Highest", "Changes"], rows, 3)
    rows = [
        [str(period.number), curve.device, *(cell(x, ".1f") for x in (curve.kw, curve.p1_kw, curve.p2_kw, curve.kvar))]
        for period in periods
        for curve in period.curves
    ]
    header = ["Period", "Device", "Rated kW", "From kW", "Full at kW", "Absorbs kvar"]
    yield Table("Watt-var curves", header, rows, 2, least=4, caption="Powers are per phase.")
    for period in periods:
        yield violations(f"Broken limits in period {period.number}", period)
