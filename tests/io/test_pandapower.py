"""pandapower nets, against pandapower's own power flows."""

import copy
import json
import sys

import numpy as np
import pytest

import sdpflow
from sdpflow.cli import main

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore")

CABLE = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.08, "c_nf_per_km": 250, "max_i_ka": 0.3}
CABLE |= {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 150}


def phasor(pu, deg):
    return pu * np.exp(1j * np.radians(deg))


def largest_difference(result, net, *, three_phase=False):
    if three_phase:
        pp.runpp_3ph(net, numba=False)
        theirs = {p: phasor(net.res_bus_3ph[f"vm_{p}_pu"], net.res_bus_3ph[f"va_{p}_degree"]) for p in "abc"}
    else:
        pp.runpp(net, numba=False, calculate_voltage_angles=True)
        theirs = {p: phasor(net.res_bus.vm_pu, net.res_bus.va_degree - 120 * k) for k, p in enumerate("abc")}
    assert set(result.voltages) == set(map(str, theirs["a"].dropna().index))
    return max(
        abs(phasor(ours[p]["pu"], ours[p]["deg"]) - theirs[p][int(bus)])
        for bus, ours in result.voltages.items()
        for p in "abc"
    )


@pytest.fixture(scope="module")
def original():
    """A transformer to bus 1, and a ring 1-2-3 that is open at one end of line 2."""
    net = pp.create_empty_network(name="village", sn_mva=0.01)  # the base of its tolerances
    for kv in (20, 0.4, 0.4, 0.4):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, 1.02, 10, s_sc_max_mva=20, rx_max=0.3, x0x_max=1.5, r0x0_max=0.2)
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 300, "mag0_rx": 0.1, "si0_hv_partial": 0.9}
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -1, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.4, 20, 0.41, 1.2, 6, 1.5, 1.0, shift_degree=150, vector_group="Dyn", **zero, **taps
    )
    for ends in ((1, 2), (2, 3), (1, 3)):
        pp.create_line_from_parameters(net, *ends, 0.15, **CABLE)
    pp.create_switch(net, 3, 2, "l", closed=False)
    pp.create_load(net, 2, 0.06, 0.02, scaling=0.9)
    pp.create_sgen(net, 3, 0.02, 0.0, sn_mva=0.03, type="wye")
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def edit(net, table, **cells):
    for column, value in cells.items():
        net[table][column] = value


@pytest.mark.parametrize("name", ["case33bw", "create_cigre_network_mv", "create_cigre_network_lv", "mv_oberrhein"])
def test_its_networks_solve_as_in_runpp(name):
    net = getattr(networks, name)()
    result = sdpflow.power_flow(sdpflow.from_pandapower(net))
    assert largest_difference(result, net) < 1e-7
    assert result.loss_kw == pytest.approx(1e3 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()), rel=1e-6)


def test_the_european_feeder_differs_only_by_the_tolerance_of_runpp_3ph():
    net = networks.ieee_european_lv_asymmetric()
    result = sdpflow.power_flow(net)
    assert largest_difference(result, net, three_phase=True) < 1e-5
    net.sn_mva /= 1000
    assert largest_difference(result, net, three_phase=True) < 1e-7


def three_windings(net):
    middle, low = pp.create_bus(net, 10), pp.create_bus(net, 6)
    ratings = (20, 10.2, 6, 4, 3, 1.5, 7, 5, 9, 0.5, 0.4, 0.6, 0, 0)
    taps = {"tap_side": "mv", "tap_neutral": 0, "tap_pos": 2, "tap_step_percent": 1, "tap_changer_type": "Ratio"}
    pp.create_transformer3w_from_parameters(
        net, 0, middle, low, *ratings, shift_mv_degree=150, shift_lv_degree=150, **taps
    )
    pp.create_loads(net, [middle, low], [2, 1], [0.5, 0.3])


def busbars(net):
    bars = [pp.create_bus(net, 0.4) for _ in range(3)]
    for ends in ((2, bars[0]), (bars[0], bars[1]), (bars[1], 2)):
        pp.create_switch(net, *ends, "b")
    pp.create_switch(net, bars[1], bars[2], "b", z_ohm=0.05)
    pp.create_load(net, bars[2], 0.02)


def second_grid(net):
    pp.create_transformer(net, far := pp.create_bus(net, 20), 3, "0.25 MVA 20/0.4 kV")
    pp.create_ext_grid(net, far, 1.0, 10)


CHANGES = {
    **{f"shift {s}": lambda n, s=s: edit(n, "trafo", shift_degree=s, vector_group=None) for s in range(-30, 330, 30)},
    "YNd": lambda n: edit(n, "trafo", vector_group="YNd"),
    "Dd": lambda n: edit(n, "trafo", vector_group="Dd", shift_degree=0),
    "group against shift": lambda n: edit(n, "trafo", shift_degree=0),
    "low tap, in parallel": lambda n: edit(n, "trafo", tap_side="lv", parallel=2, leakage_reactance_ratio_hv=0.3),
    "tap of no type": lambda n: edit(n, "trafo", tap_changer_type=None),
    "lines": lambda n: edit(n, "line", parallel=2, g_us_per_km=5e4, c_nf_per_km=1e5),
    "ring": lambda n: edit(n, "switch", closed=True),
    "bus out of service": lambda n: edit(n, "bus", in_service=[True, True, True, False]),
    "ZIP": lambda n: edit(n, "load", const_z_p_percent=30.0, const_i_q_percent=50.0, type="delta"),
    "shunt": lambda n: pp.create_shunt(n, 3, -0.01, 0.001, vn_kv=0.42, step=2, max_step=3),
    "storage": lambda n: pp.create_storage(n, 3, 0.03, 0.1),
    "motor": lambda n: pp.create_motor(n, 3, 0.02, 0.8, efficiency_percent=90, loading_percent=70),
    "ward": lambda n: pp.create_ward(n, 3, 0.01, 0.002, 0.01, -0.004),
    "impedance": lambda n: pp.create_impedance(n, 1, 3, 0.1, 0.2, 0.5),
    "three windings": three_windings,
    "busbars": busbars,
    "second grid": second_grid,
    "transformer off": lambda n: (second_grid(n), pp.create_switch(n, 0, 0, "t", closed=False)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_each_element_solves_as_in_runpp(net, change):
    CHANGES[change](net)
    assert largest_difference(sdpflow.power_flow(net), net) < 1e-6


@pytest.mark.parametrize("connection", ["wye", "delta"])
@pytest.mark.parametrize("shift", [30, 150])
def test_unbalance_solves_as_in_runpp_3ph(net, connection, shift):
    edit(net, "trafo", shift_degree=shift, pfe_kw=0.0, i0_percent=0.0)
    pp.create_asymmetric_load(net, 3, 0.03, 0.005, 0.0, 0.01, type=connection)
    pp.create_asymmetric_sgen(net, 2, p_c_mw=0.01)
    assert largest_difference(sdpflow.power_flow(net), net, three_phase=True) < 1e-5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: pp.create_dcline(n, 2, 3, 0.01, 1, 0, 1, 1), "dcline 0: sdpflow has no model"),
        (lambda n: edit(n, "trafo", shift_degree=17), "trafo 0: shift_degree is 17"),
        (lambda n: edit(n, "trafo", tap_step_degree=2), "trafo 0: its tap shifts the phase"),
        (lambda n: edit(n, "line", length_km=np.nan), "line 0: length_km is missing"),
        (lambda n: edit(n, "load", bus=9), "load 0: bus is 9"),
        (lambda n: edit(n, "ext_grid", in_service=False), "has no ext_grid"),
    ],
)
def test_what_has_no_model_is_refused_by_name(net, change, message):
    change(net)
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.from_pandapower(net)


def test_a_dispatch_written_back_gives_the_same_voltages(net, tmp_path):
    # With z₀ = z₁ there is no star-point impedance, which would stay as it is when the study moves the tap.
    edit(net, "trafo", pfe_kw=0.0, i0_percent=0.0, vk0_percent=6.0, vkr0_percent=1.2, mag0_percent=1e9)
    pp.create_asymmetric_load(net, 3, 0.03, 0.005)
    pp.create_sgen(net, 2, 0.01, type="PV")
    pp.to_json(net, tmp_path / "net.json")
    study = {
        "feeder": tmp_path / "net.json",
        "horizon": {"profiles": {"load": [0.5, 1.2]}, "load": "load"},
        "switches": {"open": ["1"], "close": ["2"]},
        "regulator": [{"name": "0", "tap": 3}],
        "dg": [{"name": "pv", "element": "sgen.0", "control": "q"}],
        "sop": [{"name": "tie", "buses": [2, 3], "kva": 8}],
    }
    result = sdpflow.solve(study)
    for number, step in enumerate(result.steps, start=1):
        assert largest_difference(step, sdpflow.to_pandapower(result, net, number), three_phase=True) < 1e-5
    assert net.asymmetric_sgen.empty
    edit(net, "load", p_mw=0.07)
    with pytest.raises(sdpflow.InputError, match="not computed on this net"):
        sdpflow.to_pandapower(result, net)


def test_a_file_loads_no_class_that_it_names(net, tmp_path, monkeypatch):
    pp.control.ContinuousTapControl(net, 0, 1.0)
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "named_in_the_file", "_class": "Thing", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    (tmp_path / "named_in_the_file.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    result = sdpflow.power_flow(tmp_path / "net.json")
    assert "named_in_the_file" not in sys.modules
    assert result.loss_kw == pytest.approx(sdpflow.power_flow(net).loss_kw, rel=1e-9)
    assert any("controllers are not run" in note for note in result.notes)


def test_without_pandapower_its_file_names_the_extra(net, tmp_path, monkeypatch, capfd):
    pp.to_json(net, tmp_path / "net.json")
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(SystemExit, match="2"):
        main(["pf", str(tmp_path / "net.json")])
    assert "sdpflow[pandapower]" in capfd.readouterr().err


@pytest.mark.parametrize(
    "text", ["[]", "{", '{"_class": "pandapowerNet"}', '{"_class": "pandapowerNet", "_object": {}}']
)
def test_another_json_file_is_refused(text, tmp_path):
    (tmp_path / "other.json").write_text(text)
    with pytest.raises(sdpflow.InputError, match=r"other\.json"):
        sdpflow.load(tmp_path / "other.json")
