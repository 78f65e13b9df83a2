"""Every model on feeders as they were saved."""

import pytest
from io_scripts import BODIES, write_script

import sdpflow
from experiments.feeders import MASTERS

_DELTA = "New Transformer.t buses=[a b] conns=[delta delta] kvs=[12.47 4.16] kvas=[3000 3000] xhl=6\n"
_CABLE = "r1=.3 x1=.2 r0=.7 x0=.6 c1=250 c0=250 units=km length=3"
_SWITCH = "switch=y r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0"
_LOAD = "New Load.{0} bus1={0} kv=12.47 kw=900 pf=0.9\n"
AWKWARD = {
    "no-load": "",
    "charging-on-a-delta-lateral": f"""New Transformer.t buses=[a b] conns=[delta delta] kvs=[12.47 12.47]
        ~ kvas=[3000 3000]
        New Line.trunk bus1=b bus2=c {_CABLE}
        New Line.spur bus1=c.1.2 bus2=d.1.2 phases=2 {_CABLE}
        New Load.far bus1=d.1.2 phases=1 kv=12.47 kw=500 pf=0.9
        """,
    "wye-load-on-a-delta-section": _DELTA + "New Line.l bus1=b bus2=c length=0.2\nNew Load.c bus1=c kv=4.16 kw=900\n",
    "grounded-wye-on-a-delta-section": _DELTA
    + """New Load.b bus1=b conn=delta kv=4.16 kw=500
        New Transformer.y buses=[b c] conns=[wye wye] kvs=[4.16 .416] kvas=[500 500]
        New Load.c bus1=c conn=delta kv=.416 kw=200
        """,
    "ring-of-switches": "".join(f"New Line.{i}{j} bus1={i} bus2={j} {_SWITCH}\n" for i, j in ("ab", "bc", "cd", "da"))
    + "".join(map(_LOAD.format, "abcd")),
    "phases-apart": "".join(
        f"New Transformer.r{k} phases=1 buses=[a.{k} o{k}.{k}] kvs=[7.2 7.2] kvas=[2000 2000] xhl=.01 taps=[1 1.0{k}]\n"
        f"New Line.j{k} phases=1 bus1=o{k}.{k} bus2=b.{k} length=0.001\n"
        for k in (1, 2, 3)
    )
    + "New Line.l bus1=b bus2=c length=3\n"
    + _LOAD.format("c"),
    "series-capacitor": "New Capacitor.s bus1=a bus2=b kv=12.47 kvar=150000\nNew Line.l bus1=b bus2=c length=3\n"
    + "".join(map(_LOAD.format, "abc")),
}


@pytest.mark.parametrize("name", BODIES | AWKWARD)
def test_each_kind_of_element_in_each_model(name, tmp_path):
    study = sdpflow.load(write_script(tmp_path, (BODIES | AWKWARD)[name]))
    sdp, linear, iterative = (sdpflow.solve(study, model) for model in ("sdp", "linear", "iterative"))
    assert sdp.lower_bound <= sdp.objective * (1 + 1e-9)
    assert name == "second-source" or sdp.verdict in ("exact", "tight")  # two sources close a loop
    assert linear.predicted.magnitude_error_pu < 5e-3
    assert iterative.predicted.magnitude_error_pu < 1e-7


@pytest.mark.parametrize("name", MASTERS)
def test_the_bound_is_just_below_the_true_loss(name, shared):
    path, loss_kw = MASTERS[name]
    result = sdpflow.solve(shared / "feeders" / path)
    assert result.verdict == "exact"
    assert result.loss_kw == pytest.approx(loss_kw, rel=1e-5)
    assert 0.9999 * result.loss_kw <= 1000 * result.lower_bound <= result.loss_kw


def test_tightening_certifies_a_soft_open_point_on_ieee_13(shared):
    devices = {"sop": [{"name": "s", "buses": ["680", "633"], "kva": 200, "loss_coefficient": 0.02}]}
    study = sdpflow.load(shared / "feeders" / MASTERS["IEEE 13"][0], devices)
    loose, tight = sdpflow.solve(study), sdpflow.solve(sdpflow.load(study, {"options.tighten": 3}))
    assert tight.verdict == "exact"
    assert 0.99 * tight.objective < loose.lower_bound < tight.lower_bound <= loose.objective


def test_devices_on_an_ungrounded_section_are_line_to_line(tmp_path):
    study = sdpflow.load(
        write_script(tmp_path, BODIES["delta-delta-lag"]), {"der": [{"name": "d", "bus": "b", "kva": 100}]}
    )
    result = sdpflow.solve(study)
    assert [row.phase for row in result.dispatch] == ["ab", "bc", "ca"]
    assert result.lower_bound <= result.objective < 0.8 * result.before.objective
    with pytest.raises(sdpflow.InputError, match="ungrounded"):
        sdpflow.solve(sdpflow.load(study, {"der.connection": "wye"}))


def test_a_load_outside_its_band_is_noted(tmp_path):
    script = write_script(tmp_path, "New Load.edge bus1=a kv=14 kw=100\n")
    assert any('"edge"' in note and "vminpu" in note for note in sdpflow.power_flow(script).notes)


@pytest.mark.parametrize(
    "name", ["explicit-neutral", "charging-on-a-delta-lateral", "phases-apart", "series-capacitor"]
)
def test_the_bound_holds_with_a_device_where_the_model_assumes_something(name, tmp_path):
    study = sdpflow.load(write_script(tmp_path, (BODIES | AWKWARD)[name]))
    load = study.feeder.loads[-1]
    result = sdpflow.compare(sdpflow.load(study, {"der": [{"name": "d", "bus": load.bus, "kva": load.kw / 5}]}))
    assert result.results["sdp"].verdict != "undecided"
    assert all(row.objective >= result.lower_bound for row in result.rows)


def test_the_source_delivers_what_powermodelsdistribution_expects(shared):
    result = sdpflow.power_flow(shared / "feeders" / "small" / "case3_unbalanced.dss")
    assert (round(result.source_kw, 4), round(result.source_kvar, 4)) == (21.4812, 9.2726)
