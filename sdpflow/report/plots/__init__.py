"""Figures, each a function from a result to a matplotlib `Figure`."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from matplotlib.figure import Figure

from sdpflow.report.plots import curves, gaps, inspection, maps, models, network, profiles, series, siting
from sdpflow.report.plots.style import NothingToDrawError
from sdpflow.results.results import Result

FIGURES: dict[Callable[[Result], Figure], str] = {
    inspection.labelled_map: "The feeder, with its phases and equipment.",
    models.comparison: "The models side by side. Errors are each model's voltages against the AC power flow.",
    maps.exactness: "Exactness over the swept keys.",
    gaps.gaps: "How far the dispatch lies above the bound of the paper's relaxation, and above the proven bound.",
    siting.ranking: "The leading places for the soft open point.",
    network.topologies: "The open lines before reconfiguration and in the plan.",
    curves.watt_var: "The designed watt-var curves.",
    series.day: "The horizon, step by step.",
    profiles.ratios: "The second eigenvalue of each line's block over the first, in the raw relaxation.",
    network.feeder: "The feeder and its devices.",
    profiles.voltages: "Voltages from the AC power flow.",
    profiles.unbalance: "Voltage unbalance from the AC power flow.",
    profiles.dispatch: "The dispatch of the controllable devices.",
    models.convergence: "The iterative model's approach to the AC power flow.",
}
"""With their captions, in the order of the report."""


def drawable(result: Result) -> Iterator[tuple[str, str, Figure]]:
    """The name, the caption and the drawing of every figure that a result has data for."""
    for draw, caption in FIGURES.items():
        with suppress(NothingToDrawError):
            yield draw.__name__, caption, draw(result)
