"""Figures of results. Each function takes a result and returns a matplotlib `Figure`; none touches pyplot.

A function raises `InputError` if the result has nothing for it to draw. Given a comparison, `ratios` shows the SDP,
`convergence` the iterative model, and the others the trusted one. Each takes a `width` in inches, such as `ONE_COLUMN`.
"""

from pathlib import Path

from matplotlib.figure import Figure

from sdpflow.io.arguments import checked
from sdpflow.io.atomic import make_folder, write_atomically
from sdpflow.report.plots import drawable
from sdpflow.report.plots.curves import watt_var
from sdpflow.report.plots.gaps import gaps
from sdpflow.report.plots.hosting import hosting
from sdpflow.report.plots.injections import dispatch
from sdpflow.report.plots.inspection import labelled_map
from sdpflow.report.plots.maps import exactness
from sdpflow.report.plots.models import comparison, convergence
from sdpflow.report.plots.network import feeder
from sdpflow.report.plots.pareto import pareto
from sdpflow.report.plots.profiles import unbalance, voltages
from sdpflow.report.plots.ratios import ratios
from sdpflow.report.plots.series import day
from sdpflow.report.plots.siting import ranking
from sdpflow.report.plots.style import NARROW, WIDE, rendered
from sdpflow.report.plots.switching import topologies
from sdpflow.results.results import Result

__all__ = [
    "ONE_COLUMN",
    "TWO_COLUMNS",
    "comparison",
    "convergence",
    "day",
    "dispatch",
    "draw_all",
    "exactness",
    "feeder",
    "gaps",
    "hosting",
    "labelled_map",
    "pareto",
    "ranking",
    "ratios",
    "save",
    "topologies",
    "unbalance",
    "voltages",
    "watt_var",
]

ONE_COLUMN = NARROW
"""The width of one column of a journal, in inches."""
TWO_COLUMNS = WIDE
"""The width of its whole page, which most figures have by default."""


@checked
def draw_all(result: Result, *, width: float | None = None) -> dict[str, Figure]:
    """Every figure that the result has data for.

    Parameters
    ----------
    result
        Of any command, computed or loaded.
    width
        In inches. By default each figure has its own.

    Returns
    -------
    dict
        The figures by the names of their functions.

    Raises
    ------
    InputError
        If the width is not from 3 to 30 inches.
    """
    return {name: figure for name, _, figure in drawable(result, width)}


@checked
def save(figure: Figure, path: str | Path) -> list[Path]:
    """Write a figure as PNG and as PDF, each atomically.

    Parameters
    ----------
    figure
        Any matplotlib figure.
    path
        With no suffix. Its folder is made if need be.

    Returns
    -------
    list of pathlib.Path
        The two files.

    Raises
    ------
    InputError
        If a file cannot be written.
    """
    make_folder(Path(path).parent)
    files = {Path(f"{path}{suffix}"): content for suffix, content in rendered(figure).items()}
    for file, content in files.items():
        write_atomically(file, content)
    return list(files)
