"""Figures show the result's own numbers, for any result and any names."""

import io
import itertools

import matplotlib as mpl
import numpy as np
import pytest
from report_samples import awkward_study, sample

import sdpflow
from sdpflow import figures
from sdpflow.report.plots.layout import arrange, bus_order
from sdpflow.results.records import Topology

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

PROFILES = {"feeder", "voltages", "unbalance"}
EXPECTED = {
    "pf": PROFILES,
    "diverged": {"feeder"},
    "infeasible": PROFILES,
    "day": PROFILES | {"ratios", "dispatch", "day"},
    "partly": PROFILES | {"ratios", "dispatch", "day"},
    "compare": PROFILES | {"ratios", "dispatch", "comparison", "convergence"},
    "line": {"exactness", "pareto"},
    "grid": {"exactness"},
    "plan": {"topologies", "voltages", "watt_var", "day"},
}


def plotted(axes, label):
    return next(line.get_ydata() for line in axes.lines if line.get_label().startswith(label))


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_result_gets_the_figures_that_it_has_data_for(kind):
    size = mpl.rcParams["font.size"]
    drawn = figures.draw_all(sample(kind))
    assert drawn.keys() == EXPECTED[kind] and mpl.rcParams["font.size"] == size
    for name, figure in drawn.items():
        assert name in figures.__all__ and figure.canvas.manager is None
        if name not in PROFILES or kind == "diverged":
            figure.savefig(io.BytesIO(), format="raw", dpi=30)


def test_ratios_are_on_a_log_scale_with_the_threshold():
    result = sample("inexact")
    (axes,) = figures.ratios(result).axes
    assert axes.get_yscale() == "log" and plotted(axes, "Threshold")[0] == 1e-6
    assert sorted(plotted(axes, "Not rank one")) == sorted(line.ratio for line in result.lines if line.ratio > 1e-6)


def test_profiles_agree_with_the_results_own_figures():
    result = sample("exact")
    for label, state in (("Before", result.before), ("After", result)):
        assert min(plotted(axes, label).min() for axes in figures.voltages(result).axes) == pytest.approx(
            state.v_min_pu
        )
        factors = plotted(figures.unbalance(result).axes[0], label) / 100
        assert np.sum(factors**2) == pytest.approx(state.unbalance_index)


def test_dispatch_bars_are_the_controllable_injections():
    result = sample("exact")
    heights = [bar.get_height() for bar in figures.dispatch(result).axes[1].patches]
    assert sorted(heights) == pytest.approx(sorted(row.q_kvar for row in result.dispatch if "sop" in row.device))


def test_a_figure_without_data_is_refused_by_name():
    with pytest.raises(sdpflow.InputError, match="no relaxation"):
        figures.ratios(sample("pf"))
    with pytest.raises(sdpflow.InputError, match=r'did you mean "limits\.v_min"'):
        figures.exactness(sample("grid"), "limits.vmin")
    assert figures.exactness(sample("grid"), "options.load_laws").axes[0].get_xlabel() == "Load laws"


def test_a_whole_folder_with_awkward_names(tmp_path):
    written = sdpflow.solve(awkward_study(tmp_path)).save(tmp_path / "out")
    pictures = [path for path in written if path.suffix == ".png"]
    assert {path.stem for path in pictures} == PROFILES | {"ratios", "dispatch"}
    assert all(path.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for path in pictures)
    assert (tmp_path / "out/report.html").read_text("utf-8").count("data:image/png") == len(pictures)


def test_save_keeps_a_dot_in_the_name_and_embeds_real_fonts(tmp_path):
    png, pdf = figures.save(figures.convergence(sample("compare")), tmp_path / "new/v1.04")
    assert (png.name, pdf.name) == ("v1.04.png", "v1.04.pdf")
    assert png.read_bytes().startswith(b"\x89PNG") and b"/Type3" not in pdf.read_bytes()


def tree(parents, xy=None):
    branches = [(f"line-{k}", str(parent), str(k)) for k, parent in enumerate(parents, start=1)]
    return Topology(source="0", branches=branches, open=[], xy=xy or {})


def test_a_very_deep_feeder_is_laid_out():
    topology = tree(range(20_000))
    assert len(set(arrange(topology).places.values())) == len(bus_order(topology)) == 20_001


@pytest.mark.parametrize("seed", range(5))
def test_no_two_lines_of_a_tidy_tree_cross(seed):
    random = np.random.default_rng(seed)
    topology = tree([random.integers(max(k - 8, 0), k + 1) for k in range(150)])
    places = arrange(topology).places
    assert len(set(places.values())) == 151
    segments = [(*places[first], places[second][1]) for _, first, second in topology.branches]
    for (x, start, end), (other_x, other_start, other_end) in itertools.combinations(segments, 2):
        assert x != other_x or (start - other_start) * (end - other_end) >= 0


def test_partial_coordinates_are_kept_and_completed():
    known = {"0": (0.0, 0.0), "1": (10.0, 5.0)}
    layout = arrange(tree([0, 1, 1], known))
    assert layout.geographic and known.items() <= layout.places.items() and len(set(layout.places.values())) == 4
    assert not arrange(tree([0, 1, 1], dict.fromkeys("0123", (0.0, 0.0)))).geographic
