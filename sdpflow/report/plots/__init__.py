"""Figures, each a function from a result to a matplotlib `Figure`."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from matplotlib.figure import Figure

from sdpflow.report.plots import (
    curves,
    gaps,
    hosting,
    injections,
    inspection,
    maps,
    models,
    network,
    pareto,
    profiles,
    ratios,
    series,
    siting,
    switching,
)
from sdpflow.report.plots.style import NothingToDrawError
from sdpflow.results.results import Result

FIGURES: dict[Callable[..., Figure], str] = {
    inspection.labelled_map: "The feeder, with its phases and equipment.",
    models.comparison: "The models side by side. Errors are each model's voltages against the AC power flow.",
    pareto.pareto: "The trade-off between the objective's terms, from the AC power flow.",
    maps.exactness: "Exactness over the swept keys.",
    gaps.gaps: "How far the dispatch lies above the bound of the branch-flow SDP, and above the proven bound.",
    siting.ranking: "The leading places for the soft open point.",
    hosting.hosting: "The largest plant that each bus can take, with no other added.",
    switching.topologies: "The open lines before reconfiguration and in the plan.",
    network.feeder: "The feeder and its devices.",
    profiles.voltages: "Voltages from the AC power flow. Each customer is drawn on the phase that feeds it.",
    profiles.unbalance: "The voltage unbalance factor from the AC power flow.",
    injections.dispatch: "The dispatch of the controllable devices.",
    curves.watt_var: "The designed watt-var curves.",
    series.day: "The horizon, step by step.",
    ratios.ratios: "The second eigenvalue of each line's block over the first, in the raw relaxation.",
    models.convergence: "The iterative model's approach to the AC power flow.",
}
"""These are the figures with their captions, in the order of the report."""


def drawable(result: Result, width: float | None = None) -> Iterator[tuple[str, str, Figure]]:
    """The name, the caption and the drawing of every figure that a result has data for."""
    size = {} if width is None else {"width": width}
    for draw, caption in FIGURES.items():
        with suppress(NothingToDrawError):
            yield draw.__name__, caption, draw(result, **size)
