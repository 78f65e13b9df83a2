"""pandapower nets, against pandapower's own power flows."""

import copy
import json
import pickle
import sqlite3
import sys

import numpy as np
import pandas as pd
import pytest
from opendss_oracle import solve_in_opendss
from pandapower_nets import edit, largest_difference, phasor, pp, village

import sdpflow
from sdpflow.cli import main
from sdpflow.io.opendss.writer import opendss_script

networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def original():
    return village()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


NETWORKS = ["case33bw", "create_cigre_network_mv", "create_cigre_network_lv", "mv_oberrhein"]
NETWORKS += ["example_simple", "example_multivoltage", "case14"]


@pytest.mark.parametrize("name", NETWORKS)
def test_its_networks_solve_as_in_runpp(name):
    net = getattr(networks, name)()
    result = sdpflow.power_flow(sdpflow.from_pandapower(net))
    assert largest_difference(result, net) < 1e-7
    loss_mw = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
    assert result.loss_kw == pytest.approx(1e3 * loss_mw, rel=1e-6)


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


def shared_slack(net):
    second_grid(net)
    pp.create_gen(net, 2, 0.01, 1.03, slack_weight=0.5)
    net.user_pf_options = {"distributed_slack": True}


def hot_lines(net):
    weather = {"air_temperature_degree_celsius": 35.0, "reference_temperature_degree_celsius": 20.0}
    edit(net, "line", tdpf=True, alpha=0.004, temperature_degree_celsius=20.0, r_theta_kelvin_per_mw=2e3, **weather)
    edit(net, "line", conductor_outer_diameter_m=0.02)
    net.user_pf_options = {"tdpf": True, "tdpf_update_r_theta": False}


def star_point_tap(net, side):
    three_windings(net)
    edit(net, "trafo3w", tap_at_star_point=True, tap_side=side, tap_step_degree=0.0)


CHANGES = {
    "shared slack": shared_slack,
    "hot lines": hot_lines,
    "star-point tap, high": lambda n: star_point_tap(n, "hv"),
    "star-point tap, low": lambda n: star_point_tap(n, "lv"),
    "middle winding off": lambda n: (three_windings(n), pp.create_switch(n, 4, 0, "t3", closed=False)),
    "impedance with shunts": lambda n: pp.create_impedance(n, 1, 3, 0.1, 0.2, 0.5, gf_pu=0.01, bf_pu=0.1),
    "impedance with one shunt": lambda n: pp.create_impedance(n, 1, 3, 0.1, 0.2, 0.5, bf_pu=0.1, bt_pu=0),
    "two grids on one busbar": lambda n: (
        pp.create_switch(n, 0, pp.create_bus(n, 20), "b"),
        pp.create_ext_grid(n, 4, 1.02, 10),
    ),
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
        (lambda n: edit(n, "switch", bus=2), "switch 0: bus is 2, which is not an end of line 2"),
        (lambda n: edit(n, "switch", element=7), "switch 0: element is 7, which is not in the line table"),
        (lambda n: edit(n, "switch", closed="no"), "switch 0: closed should be True or False"),
        (lambda n: pp.create_storage(n, 3, 0, 1, soc_percent=140), "storage 0: soc_percent should lie between"),
        (lambda n: pp.set_user_pf_options(n, switch_rx_ratio="two"), "switch_rx_ratio should be a number"),
        (lambda n: pp.create_gen(n, 3, 500), "runpp settles them, but it fails"),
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


@pytest.mark.parametrize(("group", "shift"), [("YNyn", 0), ("Yzn", 150)])
def test_other_vector_groups_have_the_zero_sequence_of_runpp_3ph(net, group, shift):
    net.sn_mva = 1.0  # runpp_3ph's zigzag is right on this base alone
    edit(net, "trafo", vector_group=group, shift_degree=shift, pfe_kw=0.0, i0_percent=0.0)
    pp.create_asymmetric_load(net, 3, 0.03, 0.005, 0.0, 0.01)
    assert largest_difference(sdpflow.power_flow(net), net, three_phase=True) < 1e-5


def zero_sequence_ohms(net, bus):
    """V₀/I₀ at a bus, from a small load on one phase."""
    pp.create_asymmetric_load(net, bus, 1e-3)
    phases = sdpflow.power_flow(net).voltages[str(bus)]
    volts = [1e3 * net.bus.vn_kv[bus] / 3**0.5 * phasor(phases[p]["pu"], phases[p]["deg"]) for p in "abc"]
    return -sum(volts) / np.conj(1e3 / volts[0])


@pytest.mark.parametrize(("group", "shift", "share"), [("Dyn", 150, 0.1 + 0.9 * 3 / 3.9), ("Yyn", 0, 0.1 + 3)])
def test_a_star_point_impedance_counts_three_times(net, group, shift, share):
    edit(net, "trafo", vector_group=group, shift_degree=shift, pfe_kw=0.0, i0_percent=0.0, rn_ohm=0.2)
    edit(net, "trafo", vkr0_percent=1e-9, mag0_rx=0.0)
    for table in ("line", "load", "sgen"):
        edit(net, table, in_service=False)
    assert zero_sequence_ohms(net, 1) == pytest.approx(3 * 0.2 + 1j * share * 0.05 * 0.41**2 / 0.4, rel=1e-6)


def test_a_ynd_transformer_earths_its_high_side(net):
    edit(net, "trafo", vector_group="YNd", tap_pos=0, pfe_kw=0.0, i0_percent=0.0, vkr0_percent=1e-9, mag0_rx=0.0)
    edit(net, "ext_grid", rx_max=0.0, r0x0_max=0.0)
    for table in ("line", "load", "sgen"):
        edit(net, table, in_service=False)
    grid, transformer = 1.5 * 1.1 * 20**2 / 20, (0.9 + 0.1 * 3 / 3.1) * 0.05 * 20**2 / 0.4
    assert zero_sequence_ohms(net, 0) == pytest.approx(1j / (1 / grid + 1 / transformer), rel=1e-6)


def test_each_of_three_windings_has_its_own_rating(net):
    three_windings(net)
    pp.runpp(net, numba=False)
    loading = sdpflow.power_flow(net).loading["transformer.trafo3w.0"]
    assert 100 * loading == pytest.approx(net.res_trafo3w.loading_percent[0], rel=1e-6)


def test_the_headline_says_when_a_frozen_gen_would_have_moved(net):
    pp.create_gen(net, 2, 0.01, 1.08, min_q_mvar=-0.01, max_q_mvar=0.01)
    assert sdpflow.power_flow(net).would_move == []
    assert 'would have moved: generator "gen.0"' in sdpflow.power_flow({"feeder": net, "scale": {"load": 2}}).summary
    pp.set_user_pf_options(net, enforce_q_lims=True)  # now it is at its limit, and more load cannot move it
    assert sdpflow.power_flow({"feeder": net, "scale": {"load": 2}}).would_move == []


def test_a_store_keeps_its_unequal_limits(net):
    pp.create_storage(net, 2, 0, 1, sn_mva=0.1, min_p_mw=-0.004, max_p_mw=0.009, min_q_mvar=-0.002, max_q_mvar=0.05)
    result = sdpflow.solve({"feeder": net, "base_kva": 100, "der": [{"name": "store", "element": "storage.0"}]})
    assert sum(row.p_kw for row in result.dispatch) == pytest.approx(4, abs=1e-3)
    assert sum(row.q_kvar for row in result.dispatch) == pytest.approx(2, abs=1e-3)


def test_no_study_feeds_through_a_bus_that_is_out_of_service(net):
    edit(net, "bus", in_service=[True, True, False, True])
    pp.create_switch(net, 1, 2, "b")
    result = sdpflow.power_flow({"feeder": net, "switches": {"close": ["0", "1", "switch.1"]}})
    assert not {"2", "3"} & set(result.voltages)


def test_taps_steps_profiles_and_frozen_units_are_written_back(net):
    edit(net, "trafo", tap_min=-2, tap_max=2, pfe_kw=0.0, i0_percent=0.0)
    pp.create_shunt(net, 3, -0.01, step=1, max_step=3)
    pp.create_gen(net, 2, 0.01, 1.06)
    pp.create_xward(net, 3, 0.01, 0.002, 0.003, 0.001, 0.01, 0.1, 1.05)
    edit(net, "load", profile="shop")
    net["profiles"] = {"load": pd.DataFrame({"shop_pload": [0.5], "shop_qload": [1.5]})}
    study = {"feeder": net, "regulator": [{"name": "0", "tap": 2}], "capacitor": [{"name": "shunt.0", "steps_on": 3}]}
    result = sdpflow.power_flow(study | {"horizon": {"profiles": "feeder", "steps": 1}})
    written = sdpflow.to_pandapower(result, net)
    assert (written.trafo.tap_pos[0], written.shunt.step[0]) == (2, 3)
    assert largest_difference(result.steps[0], written) < 1e-7
    with pytest.raises(sdpflow.InputError, match="tap should be from -2 to 2"):
        sdpflow.power_flow({"feeder": net, "regulator": [{"name": "0", "tap": 3}]})


def test_each_step_is_written_with_its_own_settings(net):
    edit(net, "trafo", tap_min=-2, tap_max=2, pfe_kw=0.0, i0_percent=0.0)
    pp.create_shunt(net, 3, -0.01, step=1, max_step=3)
    horizon = {"profiles": {"load": [0.5, 1.0]}, "load": "load"}
    study = {"feeder": net, "horizon": horizon, "controls": {"regulators": "remote", "capacitors": "remote"}}
    wanted = [(-1, 0), (2, 3)]
    settings = [{"taps": {"0": tap}, "capacitors": {"shunt.0": steps}} for tap, steps in wanted]
    result = sdpflow.evaluate(study, settings=settings, prove=False)
    for number, positions in enumerate(wanted, start=1):
        written = sdpflow.to_pandapower(result, net, step=number)
        assert (written.trafo.tap_pos[0], written.shunt.step[0]) == positions
        assert largest_difference(result.steps[number - 1], written) < 1e-7


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("Dyn", 30), ("YNyn", 0), ("Yyn", 180)])
def test_an_export_shows_opendss_the_whole_loss(net, group, shift, tmp_path):
    edit(net, "trafo", vector_group=group, shift_degree=shift)
    pp.create_asymmetric_load(net, 3, 0.03)
    feeder = sdpflow.from_pandapower(net)
    (tmp_path / "net.dss").write_text(opendss_script(feeder), encoding="utf-8")
    loss_kw = sdpflow.power_flow(feeder).loss_kw
    assert solve_in_opendss(tmp_path / "net.dss").loss_kw == pytest.approx(loss_kw, rel=1e-5)
    assert sdpflow.power_flow(tmp_path / "net.dss").loss_kw == pytest.approx(loss_kw, rel=1e-5)


@pytest.mark.parametrize("name", ["net.p", "pickled.json", "net.db", "net.xlsx", "old.json"])
def test_a_net_in_another_format_is_told_to_use_to_json(name, tmp_path):
    path = tmp_path / name
    if name == "net.db":
        sqlite3.connect(path).execute("create table bus (vn_kv)").connection.close()
    elif name == "old.json":
        path.write_text(json.dumps({"bus": {"vn_kv": {"0": 20}}, "line": {}, "version": 1.6}))
    else:
        path.write_bytes(b"PK\x03\x04" if name == "net.xlsx" else pickle.dumps({"bus": []}, protocol=2))
    for read in (sdpflow.load, sdpflow.from_pandapower):
        with pytest.raises(sdpflow.InputError, match=rf"{name}: .*pandapower\.to_json"):
            read(path)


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
