"""`inspect`, on a script whose facts can be read off it."""

import itertools
import json

import pytest

import sdpflow
from sdpflow.cli import main

SCRIPT = """
new circuit.town basekv=11 bus1=head pu=1.02
new linecode.abc nphases=3 r1=0.3 x1=0.4 r0=0.9 x0=1.6 units=km
new transformer.reg buses=[head out] kvs=[11 11] kvas=[5000 5000] xhl=0.001 %loadloss=0 taps=[1 1.025]
new regcontrol.reg transformer=reg winding=2 vreg=122 ptratio=52.9 maxtapchange=0
new line.north bus1=out bus2=mill linecode=abc length=2000 units=m
new line.spur bus1=mill.3 bus2=farm.3 phases=1 r1=1 x1=0 r0=1 x0=0 length=0.5 units=km
new line.tie bus1=mill bus2=spare linecode=abc length=1 enabled=no
new transformer.pole buses=[mill street] conns=[delta wye] kvs=[11 0.433] kvas=[100 100] xhl=4 %loadloss=3
new load.barn bus1=farm.3 phases=1 kv=6.35 kw=30 kvar=5
new load.millrace bus1=street conn=delta kv=0.433 kw=20 kvar=5
new pvsystem.roof bus1=street kv=0.433 pmpp=10 kva=12
new capacitor.bank bus1=mill kv=11 kvar=150
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("town") / "town.dss"
    path.write_text(SCRIPT)
    return path


@pytest.fixture(scope="module")
def town(script):
    return sdpflow.inspect(script)


def test_buses_have_their_phases_base_and_distance(town):
    buses = {bus.name: bus for bus in town.buses}
    farm = buses["farm"]
    assert (farm.phases, farm.parent, farm.depth, farm.load_kw) == ("c", "mill", 3, 30)
    assert (farm.kv_ln, farm.distance_km, farm.distance_ohm) == pytest.approx((11 / 3**0.5, 2.5, 1.5), rel=1e-3)
    assert buses["street"].distance_ohm == pytest.approx((0.433 / 11) ** 2 + 0.05 * 0.433**2 / 0.1, rel=1e-3)
    assert (buses["spare"].live, buses["spare"].phases, buses["spare"].depth) == (False, "abc", None)


def test_the_elements_are_listed(town):
    assert [line.name for line in town.open_ties] == ["tie"]
    assert town.transformers[1].connections == ["delta", "wye"]
    assert (town.regulators[0].bus, town.regulators[0].tap) == ("out", 4)
    assert [load.phases for load in town.loads] == ["c", "ab bc ca"]
    assert (town.generators[0].kva, town.shunts[0].kvar, town.sources[0].v_pu) == pytest.approx((12, 150, 1.02))


def test_a_search_finds_names_and_what_is_at_a_bus(script):
    study = sdpflow.load(script)
    found = sdpflow.inspect(study, "MILL")
    assert [bus.name for bus in found.buses] == ["mill"]
    assert [line.name for line in found.lines] == ["north", "spur", "tie"]
    assert [load.name for load in found.loads] == ["millrace"]
    assert [line.name for line in sdpflow.inspect(study, "line.s*").lines] == ["spur"]
    assert 'did you mean "farm"' in sdpflow.inspect(study, "farn").summary


def test_a_study_with_wrong_names_can_still_be_inspected():
    wrong = {"switches.open": ["1-2"], "der": [{"name": "d", "bus": "nowhere", "kva": 1}]}
    result = sdpflow.inspect(sdpflow.load("baran-wu-33", wrong))
    assert (len(result.buses), len(result.open_ties)) == (33, 5)
    assert any('did you mean "1_2"' in note for note in result.notes)


def test_the_command_writes_the_map_and_its_result_loads(script, town, tmp_path, capfd):
    with pytest.raises(SystemExit, match="0"):
        main(["inspect", str(script), "--json", "--out", str(tmp_path)])
    assert json.loads(capfd.readouterr().out) == town.to_dict() == sdpflow.load_result(tmp_path).to_dict()
    assert {"labelled_map.png", "buses.csv"} <= {path.name for path in tmp_path.iterdir()}


def test_every_result_shows_its_limits_in_volts(script):
    result = sdpflow.power_flow(sdpflow.load(script, {"limits.v_max": 1.1}))
    assert [(round(1e3 * base.kv_ln), base.buses) for base in result.voltage_bases] == [(6351, 5), (250, 1)]
    assert "275.0" in result._repr_html_()


def test_the_map_names_nearly_every_bus_and_no_names_overlap():
    figure = sdpflow.figures.labelled_map(sdpflow.inspect("ieee123-sop"))
    figure.draw_without_rendering()
    boxes = [text.get_window_extent().padded(-1) for text in figure.axes[0].texts]
    assert len(boxes) > 115
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
