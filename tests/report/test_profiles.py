"""Profiles and maps put each bus at its distance and on the phase that feeds it."""

import io
import itertools
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from report_samples import sample

import sdpflow
from sdpflow import figures
from sdpflow.report.plots.distances import distances

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

FORMATS = Path(__file__).parents[1] / "formats" / "1"
SCRIPT = """New Circuit.c basekv=12.47 bus1=s
New Line.trunk bus1=s bus2=m r1=0.3 x1=0.6 r0=0.9 x0=1.8 c1=0 c0=0 length=2 units=km normamps=100
New Line.service phases=1 bus1=m.2 bus2=house.1 r1=0.3 x1=0.1 r0=0.3 x0=0.1 c1=0 c0=0 length=0.5 units=km normamps=20
New Transformer.pole phases=1 windings=3 buses=[m.3.0 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1
New Transformer.pair phases=1 buses=[m.1.2 y.1.0] kvs=[12.47 0.24] kvas=[25 25] xhl=2
New Load.house phases=1 bus1=house.1 kv=7.2 kw=72 kvar=0 vminpu=0.5
New Load.x1 phases=1 bus1=x.1 kv=0.12 kw=20 kvar=0 vminpu=0.5
New Load.x2 phases=1 bus1=x.2 kv=0.12 kw=20 kvar=0 vminpu=0.5
New Load.y phases=1 bus1=y.1 kv=0.24 kw=5 kvar=0 vminpu=0.5
Set voltagebases=[12.47 0.416 0.208]
Calcvoltagebases
"""


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    """Saved and loaded, so that the figures have nothing but the JSON."""
    folder = tmp_path_factory.mktemp("services")
    (folder / "feeder.dss").write_text(SCRIPT)
    result = sdpflow.power_flow(folder / "feeder.dss")
    (folder / "result.json").write_text(result.model_dump_json())
    return sdpflow.load_result(folder)


def line(axes, label):
    return next(each for each in axes.lines if each.get_label().startswith(label))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_customers_are_traced_to_the_phase_that_feeds_them(flow):
    assert flow.topology.fed_from == {"house": {"a": "b"}, "x": {"a": "c", "b": "c"}, "y": {"a": "ab"}}


def test_each_panel_holds_its_phases_customers_at_their_distances(flow):
    def point(km, bus, node):
        return pytest.approx((km, flow.voltages[bus][node]["pu"]))

    a, b, c = ([tuple(xy) for xy in line(axes, "Devices idle").get_xydata()] for axes in figures.voltages(flow).axes)
    assert (len(a), len(b), len(c)) == (3, 3, 4)
    assert point(2.0, "y", "a") in a
    assert point(2.5, "house", "a") in b
    assert point(2.0, "x", "a") in c and point(2.0, "x", "b") in c


def test_loading_is_the_current_over_the_rating(flow):
    house_amps = 72e3 / flow.voltages["house"]["a"]["volts"]
    assert flow.loading["service"] == pytest.approx(house_amps / 20, rel=1e-6)
    assert flow.loading["transformer.pole"] == pytest.approx(40 / 50, rel=0.02)


def test_a_switch_with_no_length_hides_no_distance(tmp_path):
    switched = SCRIPT.replace("bus1=s bus2=m", "bus1=t bus2=m") + "New Line.sw bus1=s bus2=t switch=yes\n"
    (tmp_path / "feeder.dss").write_text(switched + "Calcvoltagebases")
    result = sdpflow.inspect(tmp_path / "feeder.dss")
    house = next(bus for bus in result.buses if bus.name == "house")
    assert house.distance_km == distances(result.topology).to["house"] == pytest.approx(2.5)


def test_without_lengths_distance_is_impedance():
    way = distances(sdpflow.power_flow("baran-wu-33").topology)
    assert "Ω" in way.label
    assert way.to["3"] == pytest.approx(abs(0.0922 + 0.047j) + abs(0.493 + 0.2511j), rel=1e-3)  # Baran and Wu's table


@pytest.mark.parametrize("case", ["lv-rooftop", "delta"])
def test_the_voltages_drawn_are_those_that_the_limits_see(case, tmp_path):
    if case == "delta":
        case = tmp_path / "delta.dss"
        case.write_text("""New Circuit.c basekv=12.47 bus1=s
            New Transformer.t buses=[s d] conns=[delta delta] kvs=[12.47 4.8] kvas=[500 500] xhl=6
            New Load.l phases=1 bus1=d.1.2 conn=delta kv=4.8 kw=200 kvar=100 vminpu=0.5""")
    result = sdpflow.power_flow(case)
    drawn = np.concatenate([line(axes, "Devices idle").get_ydata() for axes in figures.voltages(result).axes])
    assert (drawn.min(), drawn.max()) == pytest.approx((result.v_min_pu, result.v_max_pu))


def test_the_worst_buses_are_named_and_the_usual_limit_is_drawn():
    result = sample("exact")
    lowest = min(result.voltages, key=lambda bus: min(node["pu"] for node in result.voltages[bus].values()))
    assert f"Lowest: bus {lowest}, {result.v_min_pu:.4f} pu" in legend(figures.voltages(result))
    (axes,) = figures.unbalance(result).axes
    assert line(axes, "Worst: bus").get_ydata()[0] == pytest.approx(100 * result.worst_vuf)
    assert line(axes, "Usual limit").get_ydata()[0] == 2


def test_a_reconfiguration_has_its_lowest_voltage_in_its_profile():
    result = sample("plan")
    (axes,) = figures.voltages(result).axes
    assert line(axes, "After").get_ydata().min() == pytest.approx(min(period.v_min_pu for period in result.periods))
    assert line(axes, "Before").get_ydata().min() < result.study["limits"]["v_min"]


def test_the_map_shows_ratios_only_where_rank_is_lost(flow):
    def coloured_by(result, **choice):
        return figures.feeder(result, **choice).axes[-1].get_ylabel()

    assert "voltage" in coloured_by(sample("exact"))
    assert "lambda" in coloured_by(sample("inexact"))
    assert "Loading" in coloured_by(flow, colour="loading")
    assert "Transformer" in legend(figures.feeder(flow))
    with pytest.raises(sdpflow.InputError, match="no relaxation"):
        figures.feeder(flow, colour="ratio")
    with pytest.raises(sdpflow.InputError, match="voltage, loading, ratio"):
        figures.feeder(flow, colour="red")


def test_no_name_on_a_small_map_covers_another():
    figure = figures.feeder(sample("exact"), width=figures.ONE_COLUMN)
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert len(boxes) > 10
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_curtailed_power_is_drawn():
    result = sdpflow.solve("lv-rooftop", "iterative")
    bars = next(each for each in figures.dispatch(result).axes[0].containers if each.get_label() == "Curtailed")
    assert sum(bar.get_height() for bar in bars) == pytest.approx(result.curtailed_kw, abs=0.01)
    assert result.curtailed_kw > 1


def test_a_horizon_shows_unbalance_and_curtailment_step_by_step():
    horizon = {"profiles": "synthetic", "step_minutes": 480, "load": "load"}
    result = sdpflow.solve(sdpflow.load("lv-rooftop", {"horizon": horizon}), "linear")
    panels = {axes.get_ylabel(): axes.patches[-1].get_data().values for axes in figures.day(result).axes}
    assert panels["Curtailed (kW)"] == pytest.approx([step.curtailed_kw for step in result.steps])
    assert panels["Worst voltage\nunbalance (%)"] == pytest.approx([100 * step.worst_vuf for step in result.steps])
    assert line(figures.unbalance(result).axes[0], "Worst").get_ydata()[0] == pytest.approx(100 * result.worst_vuf)


@pytest.mark.parametrize("name", ["pf", "solve", "compare", "sweep", "reconfigure"])
def test_a_released_result_is_drawn_in_one_column(name):
    drawn = figures.draw_all(sdpflow.load_result(FORMATS / f"{name}.json"), width=figures.ONE_COLUMN)
    assert drawn and {figure.get_figwidth() for figure in drawn.values()} == {3.5}
    next(iter(drawn.values())).savefig(io.BytesIO(), format="raw", dpi=30)


@pytest.mark.parametrize("width", [0, 89, float("nan")])
def test_a_bad_width_is_refused(flow, width):
    with pytest.raises(sdpflow.InputError, match="from 3 to 30 inches"):
        figures.feeder(flow, width=width)


def test_a_width_that_is_no_number_is_refused(flow):
    with pytest.raises(sdpflow.InputError, match="width: should be a number, but is 'wide'"):
        figures.feeder(flow, width="wide")


def test_a_device_has_one_look_in_every_panel_and_the_day_fits_a_page():
    figure = figures.day(sample("day"), width=figures.ONE_COLUMN)
    panels = {axes.get_ylabel(): axes for axes in figure.axes}
    power = next(each for each in panels["Active\ninjection (kW)"].patches if each.get_label() == " store")
    assert to_rgba(line(panels["Stored (kWh)"], " store").get_color()) == power.get_edgecolor()
    assert figure.get_figheight() <= 9.5
