"""Figures of results. Each function takes a result and returns a matplotlib `Figure`; none touches pyplot.

A function raises `InputError` if the result has nothing for it to draw. Given a comparison, `ratios` and `feeder` show
the SDP, `convergence` the iterative model, and the others the trusted one.
"""

from pathlib import Path

from matplotlib.figure import Figure

from sdpflow.io.atomic import make_folder, write_atomically
from sdpflow.report.plots import drawable
from sdpflow.report.plots.curves import watt_var
from sdpflow.report.plots.gaps import gaps
from sdpflow.report.plots.inspection import labelled_map
from sdpflow.report.plots.maps import exactness
from sdpflow.report.plots.models import comparison, convergence
from sdpflow.report.plots.network import feeder, topologies
from sdpflow.report.plots.profiles import dispatch, ratios, unbalance, voltages
from sdpflow.report.plots.series import day
from sdpflow.report.plots.siting import ranking
from sdpflow.report.plots.style import rendered
from sdpflow.results.results import Result

__all__ = [
    "comparison",
    "convergence",
    "day",
    "dispatch",
    "draw_all",
    "exactness",
    "feeder",
    "gaps",
    "labelled_map",
    "ranking",
    "ratios",
    "save",
    "topologies",
    "unbalance",
    "voltages",
    "watt_var",
]


def draw_all(result: Result) -> dict[str, Figure]:
    """Every figure that the result has data for, by the name of its function."""
    return {name: figure for name, _, figure in drawable(result)}


def save(figure: Figure, path: str | Path) -> list[Path]:
    """Write a figure as PNG and as PDF, each atomically. `path` has no suffix."""
    make_folder(Path(path).parent)
    files = {Path(f"{path}{suffix}"): content for suffix, content in rendered(figure).items()}
    for file, content in files.items():
        write_atomically(file, content)
    return list(files)
