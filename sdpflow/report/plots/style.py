"""The look that all figures share, and their rendering to files."""

import io
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import cache, wraps
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import matplotlib as mpl
import numpy as np
from anyascii import anyascii
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from sdpflow.errors import InputError
from sdpflow.io.arguments import checked
from sdpflow.report.text import printable
from sdpflow.workflows.solve.registry import MODELS

BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
"""The colours are from Okabe and Ito's palette, which readers with any common colour blindness can tell apart."""
YELLOW = "#F0E442"
GREY = "#999999"
INK = "#222222"
SERIES: list[dict[str, Any]] = [
    {"color": colour, "linestyle": dashes}
    for colour, dashes in zip((BLUE, RED, GREEN, PURPLE, ORANGE, SKY), ("-", "--", "-.", ":", "-", "--"), strict=True)
]
PHASE_COLOURS = {"a": BLUE, "b": ORANGE, "c": GREEN}
SHADES = ListedColormap(mpl.colormaps["viridis_r"](np.linspace(0.14, 1, 220)))
"""Light to dark, without the yellow that vanishes on white."""

WIDE = 7.0
NARROW = 3.5
"""A journal's two columns and one, in inches."""
SQUARE = 5.2
"""The width of a figure with one square panel."""
_WIDTHS = (3.0, 30.0)
"""In less than 3 inches, 8-point labels leave no room for the data."""
_SIDE_BY_SIDE = 5.0
"""The least width for two panels in a row."""
RATIO = r"$\lambda_2/\lambda_1$"
LEAST_RATIO = 1e-16
_NAMES_PER_INCH = 6.5
"""So many upright names fit along an axis."""
_LONGEST_NAME = 24
_LETTER_INCHES = 0.05
_TITLE_LETTER_INCHES = 0.062
_LEGEND_LETTER_INCHES = 0.053
_LEGEND_HANDLE_INCHES = 0.45
_LEGEND_ROW_INCHES = 0.15
_DPI = 200
_FONT = "DejaVu Sans"
_OTHER_SCRIPTS = re.compile(
    r"Noto Sans( CJK SC| CJK JP| SC| JP| KR| Devanagari| Bengali| Tamil| Thai| Ethiopic)|Source Han Sans( SC)?"
    r"|WenQuanYi (Micro|Zen) Hei|Droid Sans Fallback|Microsoft YaHei|Yu Gothic|Malgun Gothic|Nirmala UI|Leelawadee UI"
    r"|PingFang SC|Hiragino Sans( GB)?|Apple SD Gothic Neo|Arial Unicode MS"
)
"""These fonts of Linux, Windows and macOS have scripts that matplotlib's own font lacks."""
_RC: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e4e4",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "text.usetex": False,
    "text.parse_math": True,
    "pdf.fonttype": 42,
}

P = ParamSpec("P")
T = TypeVar("T")


class NothingToDrawError(InputError):
    """The result does not hold what this figure shows."""


def _fonts() -> list[str]:
    """List our font, and then the installed ones that stand in for its missing letters."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return [_FONT, *sorted(filter(_OTHER_SCRIPTS.fullmatch, installed))]


def styled(function: Callable[P, T]) -> Callable[P, T]:
    """Check the arguments and run with our settings, and leave matplotlib's own as they were."""

    @checked
    @wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        with mpl.rc_context(_RC | {"font.family": _fonts()}):
            return function(*arguments, **keywords)

    return wrapped


def checked_width(width: float) -> float:
    if not isinstance(width, Real) or not _WIDTHS[0] <= width <= _WIDTHS[1]:
        raise InputError(f"width: should be from {_WIDTHS[0]:g} to {_WIDTHS[1]:g} inches, but is {width!r}")
    return float(width)


def panels(
    height: float, rows: int = 1, columns: int = 1, width: float = WIDE, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of panels."""
    figure = Figure((checked_width(width), height), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in grid:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    return figure, grid


def is_narrow(width: float) -> bool:
    return checked_width(width) < _SIDE_BY_SIDE


def pair(height: float, width: float, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """Make two panels side by side, or in a narrow figure one above the other."""
    if is_narrow(width):
        return panels(1.65 * height, 2, 1, width, **sharing)
    return panels(height, 1, 2, width, **sharing)


@cache
def _glyphs(font: str) -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont(font)).get_charmap())


def _drawable(char: str) -> str:
    """Return a letter itself if some font has it, and otherwise its spelling in Latin letters."""
    if ord(char) in _glyphs(_FONT) or any(ord(char) in _glyphs(font) for font in _fonts()):
        return char
    return anyascii(char)


def literal(name: object, longest: int = _LONGEST_NAME) -> str:
    """A user's name as a label: never mathtext, never a missing glyph, never wider than its panel."""
    text = "".join(map(_drawable, printable(str(name))))
    if len(text) > longest:
        text = text[: longest // 2] + "…" + text[1 - longest // 2 :]
    return text.replace("$", r"\$")


def _figure_of(axes: Axes) -> Figure:
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    return figure


def title(axes: Axes, text: str, inches: float | None = None) -> None:
    """A title that wraps to its panel, by default one as wide as the figure."""
    room = _figure_of(axes).get_figwidth() - 0.9 if inches is None else inches - 0.2
    axes.set_title(textwrap.fill(text, int(room / _TITLE_LETTER_INCHES), break_long_words=False))


def name_axis(axes: Axes, names: Sequence[str], noun: str, order: str) -> None:
    """Label the positions 1, 2, ... with names if they fit, and otherwise say how they are ordered."""
    figure = _figure_of(axes)
    axes.set_xlim(0.5 - 0.005 * len(names), len(names) + 0.5 + 0.005 * len(names))
    if len(names) > _NAMES_PER_INCH * figure.get_figwidth():
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axes.set_xlabel(f"{noun} (position: {order})")
        return
    labels = [literal(name) for name in names]
    longest = max(map(len, labels))
    level = len(names) * (longest + 1) * _TITLE_LETTER_INCHES <= figure.get_figwidth() - 0.8
    axes.set_xticks(range(1, len(names) + 1), labels, rotation=0 if level else 90)
    axes.set_xlabel(noun)
    if not level:
        figure.set_figheight(figure.get_figheight() + _LETTER_INCHES * longest)


def marker_size(count: int) -> float:
    return float(np.clip(30 / np.sqrt(max(count, 1)), 1.2, 4.0))


def model_name(model: str) -> str:
    """Word a model's name for a legend: "sdp recovered" becomes "SDP recovered"."""
    name, space, rest = model.partition(" ")
    return MODELS[name].label + space + rest if name in MODELS else model.capitalize()


def entries(*sources: Axes) -> tuple[list[Any], list[str]]:
    """The handles and labels for a legend, with each label once."""
    found: dict[str, Any] = {}
    for axes in sources:
        handles, labels = axes.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    return list(found.values()), list(found)


def _legend_columns(labels: Sequence[str], inches: float) -> int:
    """The most columns that fit, each as wide as its longest label."""
    letters = np.array([len(re.sub(r"\\[a-z]+|[$^_{}]", "", label)) for label in labels])
    for columns in range(len(labels), 1, -1):
        longest = sum(column.max() for column in np.array_split(letters, columns))
        if longest * _LEGEND_LETTER_INCHES + columns * _LEGEND_HANDLE_INCHES <= inches:
            rows = int(np.ceil(len(labels) / columns))
            return int(np.ceil(len(labels) / rows))
    return 1


def legend(figure: Figure, *sources: Axes, columns: int = 8) -> None:
    """Put one legend above the panels, in at most so many columns."""
    handles, labels = entries(*sources)
    if not labels:
        return
    columns = min(columns, _legend_columns(labels, figure.get_figwidth()))
    extra_rows = max(int(np.ceil(len(labels) / columns)) - 2, 0)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * extra_rows)
    drawn = figure.legend(handles, labels, loc="outside upper center", ncols=columns)
    for handle in drawn.legend_handles:
        if isinstance(handle, Line2D):
            handle.set_markersize(max(handle.get_markersize(), 4.0))


def legend_above(axes: Axes, inches: float) -> None:
    """A legend for one panel of about this width."""
    handles, labels = entries(axes)
    if labels:
        axes.legend(handles, labels, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=_legend_columns(labels, inches))


def threshold(axes: Axes, tolerance: float, ratios: Sequence[float]) -> None:
    """Make the axes a log scale of λ2/λ1, with the tolerance marked."""
    axes.set_yscale("log")
    axes.axhline(tolerance, color=INK, linestyle="--", linewidth=0.8, label=f"Threshold, {power_of_ten(tolerance)}")
    axes.set_ylim(max(min([tolerance, *ratios]), LEAST_RATIO) / 5, max([tolerance * 5, *ratios]) * 5)
    axes.minorticks_off()


def power_of_ten(value: float) -> str:
    mantissa, exponent = f"{value:.1e}".split("e")
    factor = "" if mantissa == "1.0" else mantissa + r"\times"
    return f"${factor}10^{{{int(exponent)}}}$"


def ratio_scale(tolerance: float) -> LogNorm:
    """The same in every figure, so that rounding noise never looks alarming."""
    return LogNorm(min(tolerance, 1e-2) * 1e-4, 1.0, clip=True)


def ratio_colours(tolerance: float) -> ScalarMappable:
    return ScalarMappable(ratio_scale(tolerance), SHADES)


def mark_on_bar(bar: Colorbar, value: float) -> None:
    bar.ax.axhline(value, color="white", linewidth=2.4)
    bar.ax.axhline(value, color=INK, linewidth=1.0)
    bar.ax.minorticks_off()


def colour_bar(figure: Figure, axes: Axes | list[Axes], colours: ScalarMappable, label: str, **look: Any) -> Colorbar:
    return figure.colorbar(colours, ax=axes, fraction=0.04, pad=0.02, aspect=28, label=label, **look)


@styled
def rendered(figure: Figure) -> dict[str, bytes]:
    """The figure as PNG and as PDF, by suffix. The same figure gives the same bytes."""
    png = io.BytesIO()
    pdf = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DPI)
    engine = figure.get_layout_engine()
    figure.set_layout_engine("none")  # the layout just found serves again
    try:
        figure.savefig(pdf, format="pdf", dpi=2 * _DPI, metadata={"CreationDate": None})
    finally:
        figure.set_layout_engine(engine)
    return {".png": png.getvalue(), ".pdf": pdf.getvalue()}
