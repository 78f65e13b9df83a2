"""What a reader needs stays in sight: on a large map, beside large marks, and in a narrow terminal."""

import io

import numpy as np
import pytest
from matplotlib.transforms import Bbox

import sdpflow
from sdpflow import figures
from sdpflow.evaluation.describe import each_note_once, note_on_bands
from sdpflow.report import terminal
from sdpflow.report.content import rows
from sdpflow.report.page import Page
from sdpflow.report.plots import style
from sdpflow.report.plots.labels import Label, place_labels
from sdpflow.results.results import SweepResult, SweepRow

SPARE_PHASE = """New Circuit.c basekv=12.47 bus1=s
New Line.two phases=2 bus1=s.1.2 bus2=m.1.2 r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=10 c0=4
New Line.three bus1=m bus2=e r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=10 c0=4
New Load.a phases=1 bus1=e.1 kv=7.2 kw=300 kvar=100
"""


def marked(figure, label):
    return next(line for axes in figure.axes for line in axes.lines if line.get_label().startswith(label)).get_xydata()


@pytest.fixture(scope="module")
def switched():
    """A long overloaded feeder with an open switch of almost no length at its far end."""
    xy = {"s": (0, 0), "a": (1000, 0), "b": (1000, 2)}
    wire = {"r_ohm": 0.01 * np.eye(3), "x_ohm": 0.01 * np.eye(3)}
    feeder = sdpflow.Feeder(
        buses=[{"name": bus, "kv_ln": 1, "xy": at} for bus, at in xy.items()],
        sources=[{"bus": "s", "kv_ln": 1}],
        lines=[
            {"name": "sa", "buses": ["s", "a"], "amps": 50} | wire,
            {"name": "sb", "buses": ["s", "b"], "amps": 50} | wire,
            {"name": "tie", "buses": ["a", "b"], "enabled": False} | wire,
        ],
        loads=[{"name": "a", "bus": "a", "ports": [[1, 0], [2, 0], [3, 0]], "kv": 1, "kw": 600}],
    )
    return sdpflow.power_flow(feeder)


def test_a_tiny_open_switch_and_the_worst_overload_are_marked(switched):
    figure = figures.feeder(switched, colour="loading")
    assert marked(figure, "Open point").tolist() == [[1000, 1]]
    assert marked(figure, "Worst overload").tolist() == [[1000, 0]]


def test_the_highest_bus_is_not_called_that_under_a_higher_source(switched):
    loaded = switched.model_copy(update={"voltages": {bus: switched.voltages[bus] for bus in "sa"}})
    assert marked(figures.voltages(loaded), "Highest past the source: bus a")[0, 1] < 1


def test_a_name_keeps_off_its_own_mark_and_its_neighbours():
    figure, (axes,) = style.panels(1.0, width=3.0)
    axes.set(xlim=(0, 100), ylim=(0, 30))
    points = [(50.0, 15.0), (55.0, 18.5)]
    axes.plot(*zip(*points, strict=True), "s", markersize=9)
    assert place_labels(axes, [Label("151", points[0])])
    half = 4.5 * figure.dpi / 72
    squares = [Bbox([centre - half, centre + half]) for centre in axes.transData.transform(points)]
    assert not axes.texts[0].get_window_extent().count_overlaps(squares)
    assert axes.texts[0].get_window_extent().x1 < squares[0].x1  # on the side away from the neighbour


@pytest.mark.parametrize("reference", ["ground", "neutral"])
def test_a_spare_phase_is_neither_drawn_nor_taken_for_the_neutral(tmp_path, reference):
    (tmp_path / "feeder.dss").write_text(SPARE_PHASE)
    result = sdpflow.power_flow(sdpflow.load(tmp_path / "feeder.dss", {"limits.reference": reference}))
    assert 0.05 < result.voltages["e"]["c"]["pu"] < 0.5
    assert min(axes.dataLim.ymin for axes in figures.voltages(result).axes) == pytest.approx(result.v_min_pu)


def test_a_horizon_has_one_note_on_loads_outside_their_bands():
    first, second = note_on_bands(["mill"]) + note_on_bands(["mill", "farm"])
    assert each_note_once([first, "other", first]) == [first, "other"]
    assert each_note_once([first, "other", second]) == [f"{first} The list differs from step to step.", "other"]


def sweep_pieces(keys):
    """The lines of each piece of the table of points."""
    figures = {"max_ratio": 0.3, "objective": 0.0229207, "feasible": True, "gap": 0.0123, "proof_gap": 1e-9}
    words = {"model": "sdp", "status": "solved", "verdict": "inexact", "proof_status": "optimal"}
    row = SweepRow.model_construct(point=0, values=dict.fromkeys(keys, 0.125), **figures, **words)
    result = SweepResult.model_construct(keys=keys, models=["sdp"], rows=[row], boundaries=[], study={})
    *_, points = rows.sweep(result)
    return [piece.splitlines() for piece in terminal.render(Page("", tables=[points]), io.StringIO()).split("\n\n")]


def test_a_sweep_fits_80_columns_or_splits_between_the_relaxation_and_the_dispatch(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert len(sweep_pieces(["objective.loss"])) == 1
    relaxation, dispatch = sweep_pieces(["objective.voltage_unbalance", "sop.loss_coefficient", "scale.load"])
    assert relaxation[-1].split() == ["0", *["0.125"] * 3, "inexact", "3.0e-01", "1.23"]
    assert dispatch[-1].split() == ["0", *["0.125"] * 3, "0.0229207", "yes", "optimal", "<0.001"]


def test_a_regulator_shows_on_top_of_the_source_and_a_short_tie_gets_a_cross():
    xy = {"s": (0, 0), "r": (0, 0), "a": (1000, 0), "b": (1000, 25)}
    wire = {"r_ohm": 0.01 * np.eye(3), "x_ohm": 0.01 * np.eye(3)}
    windings = [{"bus": bus, "coils": [[1, 0], [2, 0], [3, 0]], "kv": 1} for bus in "sr"]
    feeder = sdpflow.Feeder(
        buses=[{"name": bus, "kv_ln": 1, "xy": at} for bus, at in xy.items()],
        sources=[{"bus": "s", "kv_ln": 1}],
        transformers=[{"name": "t", "kva": 1000, "windings": windings, "x_pct": [1]}],
        regulators=[{"name": "t", "transformer": "t"}],
        lines=[
            {"name": "ra", "buses": ["r", "a"]} | wire,
            {"name": "rb", "buses": ["r", "b"]} | wire,
            {"name": "tie", "buses": ["a", "b"], "enabled": False} | wire,
        ],
    )
    for figure in (figures.feeder(sdpflow.power_flow(feeder)), figures.labelled_map(sdpflow.inspect(feeder))):
        painted = sorted(figure.axes[0].lines, key=lambda line: line.get_zorder())
        on_source = [line.get_label() for line in painted if [0, 0] in line.get_xydata().tolist()]
        assert on_source.index("Regulator") > max(k for k, label in enumerate(on_source) if label == "Source")
        assert marked(figure, "Open point").tolist() == [[1000, 12.5]]
