"""Nets that once went wrong, run from their JSON files. The right values are pandapower's."""

import pandas as pd
import pytest
from expected_results import CommandOutcome, check_outcome
from pandapower_nets import edit, pp, with_buses

from sdpflow.cli import main

pytestmark = pytest.mark.filterwarnings("ignore")


def zero_sequence(r0, x0, c0):
    return {"r0_ohm_per_km": r0, "x0_ohm_per_km": x0, "c0_nf_per_km": c0}


def town(s_sc_mva=100, **trafo):
    net = with_buses(20, 20, 0.4, 0.4)
    pp.create_ext_grid(net, 0, 1.02, s_sc_max_mva=s_sc_mva, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_line_from_parameters(net, 0, 1, 3, 0.3, 0.35, 200, 0.3, **zero_sequence(0.9, 1.2, 150))
    pp.create_line_from_parameters(net, 2, 3, 0.15, 0.2, 0.08, 260, 0.27, **zero_sequence(0.8, 0.32, 150))
    pp.create_transformer_from_parameters(net, 1, 2, 0.25, 20, 0.4, 1.4, 6, 0.8, 0.4, shift_degree=150)
    zero = {"vk0_percent": 6.0, "vkr0_percent": 1.4, "mag0_percent": 100.0, "si0_hv_partial": 0.9}
    edit(net, "trafo", vector_group="Dyn", **zero | trafo)
    pp.create_load(net, 3, 0.06, 0.02)
    return net


def unbalanced_town(**trafo):
    net = town(**trafo)
    pp.create_asymmetric_load(net, 3, p_a_mw=0.04, q_a_mvar=0.012, p_b_mw=0.005)
    return net


def town_with_busbar(z_ohm=0, z_percent=0, **options):
    net = town()
    pp.create_switch(net, 3, pp.create_bus(net, 0.4), "b", z_ohm=z_ohm)
    pp.create_load(net, 4, 0.05, 0.03, const_z_p_percent=z_percent, const_z_q_percent=z_percent)
    net.user_pf_options = options
    return net


def street(mva, **trafo):
    net = with_buses(11, 0.4, 0.4)
    pp.create_ext_grid(net, 0, s_sc_max_mva=120, rx_max=0.2, x0x_max=1.5, r0x0_max=0.2)
    pp.create_line_from_parameters(net, 1, 2, 0.2, 0.25, 0.08, 0, 0.4, **zero_sequence(1, 0.32, 0))
    pp.create_transformer_from_parameters(net, 0, 1, mva, 11, 0.4, 1.2, 4.5, 0, 0)
    edit(net, "trafo", vkr0_percent=1.2, si0_hv_partial=0.9, **trafo)
    return net


def country(kv=20):
    net = with_buses(*[kv] * 4)
    pp.create_ext_grid(net, 0, 1.02)
    for bus, (km, mw) in enumerate([(3, 0.8), (4, 1.1), (2.5, 0.6)], start=1):
        pp.create_line_from_parameters(net, bus - 1, bus, km, 0.31, 0.36, 10, 0.3)
        pp.create_load(net, bus, mw, 0.35 * mw)
    return net


def ring():
    """Three loads on long cables, and a short way round through bus 4. Each cable has a switch at both ends."""
    net = with_buses(*[20] * 5)
    pp.create_ext_grid(net, 0)
    for *ends, km in [(0, 1, 6), (1, 2, 6), (2, 3, 6), (0, 4, 1), (4, 3, 1)]:
        line = pp.create_line_from_parameters(net, *ends, km, 0.313, 0.132, 216, 0.252)
        pp.create_switches(net, ends, [line] * 2, "l")
    pp.create_loads(net, [1, 2, 3], 1.5, 0.5)
    return net


def asymmetric_sgen_rating():
    net = street(0.2, vector_group="Dyn", shift_degree=150, vk0_percent=4.5, mag0_percent=100)
    pp.create_asymmetric_load(net, 2, 0.018, 0.006, 0.005, q_a_mvar=0.011)
    pp.create_asymmetric_sgen(net, 2, 0.006, sn_mva=0.01)
    study = 'base_kva = 100\n[[dg]]\nname = "pv"\nelement = "asymmetric_sgen.0.a"\ncontrol = "q"'
    return net, "solve", study, {"optimum": 0.00302529}


def gen_holds_voltage():
    net = country()
    pp.create_gen(net, 3, 0.9, 1.015)
    return net, "pf", "", {"loss_kw": 8.36768, "v_min_pu": 1.01346, "says": "frozen"}


def grid_impedance_dropped():
    study = '[[dg]]\nname = "pv"\nbus = "1"\nkw = 150\nphases = "a"'
    return town(5, si0_hv_partial=0.001), "pf", study, {"v_max_pu": 1.04174}


def line_switch_rating():
    net = town()
    pp.create_switch(net, 2, 1, "l", in_ka=0.05)
    return net, "pf", "[limits]\nline_ratings = true", {"feasible": False}


def option_constant_loads():
    net = country(10)
    edit(net, "load", const_z_p_percent=100.0, const_z_q_percent=100.0)
    net.user_pf_options = {"voltage_depend_loads": False}
    return net, "pf", "", {"loss_kw": 118.26354, "v_min_pu": 0.94738}


def plan_through_dead_bus():
    net = ring()
    net.bus.loc[4, "in_service"] = False
    net.line.loc[4, "c_nf_per_km"] = 0.0
    return net, "reconfigure", "", {"loss_kw": 171.1721}


def simbench_profiles():
    net = country()
    pp.create_sgen(net, 2, 1.5)
    edit(net, "load", profile=["farm", "shop", "farm"])
    edit(net, "sgen", profile="sun")
    time = {"time": [f"01.01.2016 00:{minute:02}" for minute in (0, 15, 30, 45)]}
    farm = {"farm_pload": [0.3, 0.5, 0.9, 0.6], "farm_qload": [0.2, 0.5, 0.7, 0.4]}
    shop = {"shop_pload": [0.1, 0.8, 1.0, 0.4], "shop_qload": [0.1, 0.6, 0.9, 0.5]}
    tables = {"load": farm | shop, "renewables": {"sun": [0, 0.3, 0.8, 0.5]}, "powerplants": {}, "storage": {}}
    net["profiles"] = {name: pd.DataFrame(time | columns) for name, columns in tables.items()}
    expected = {"source_kw": [531.0, 1135.5, 1166.0, 531.4], "source_kvar": [125.3, 470.1, 684.2, 377.8]}
    return net, "pf", '[horizon]\nprofiles = "feeder"\nstep_minutes = 15\nsteps = 4', expected


def star_impedance():
    return unbalanced_town(rn_ohm=0.1), "pf", "", {"says": "rn_ohm .* three times"}


def storage_energy():
    net = town()
    pp.create_storage(net, 3, 0, 0.1, sn_mva=0.06, soc_percent=92, min_e_mwh=0.09)
    study = '[horizon]\nprofiles = "day.csv"\nload = "l"\n[[ess]]\nname = "b"\nelement = "storage.0"'
    return net, "solve", study, {"device_kw_at_most": 8.01}


def switch_rx_option():
    return town_with_busbar(0.05, switch_rx_ratio=0.1), "pf", "", {"v_min_pu": 0.96433}


def trafo_df():
    return town(df=0.2), "pf", "[limits]\ntransformer_ratings = true", {"feasible": False}


def two_open_ends():
    net = ring()
    edit(net, "switch", closed=net.switch.bus != 4)
    return net, "pf", "", {"loss_kw": 170.5512, "v_min_pu": 0.95122}


def vk0_zero():
    return unbalanced_town(vk0_percent=0.0, vkr0_percent=0.0), "pf", "", {"loss_kw": 6.0769, "v_min_pu": 0.92866}


def ynyn_zero_sequence():
    net = street(0.1, vector_group="YNyn", vk0_percent=3.6, mag0_percent=10)
    pp.create_asymmetric_load(net, 2, 0.026, 0.004, 0.009, q_a_mvar=0.008)
    return net, "pf", "", {"v_min_pu": 0.93218, "v_max_pu": 1.00195}


def zip_fused_buses():
    return town_with_busbar(z_percent=100), "pf", "", {"says": "voltage law"}


def frequency_as_text():
    net = town()
    net.f_hz = "n/a"
    return net, "pf", "", {"exit": [2], "says": "net.json: f_hz should be a number"}


FAULTS = [
    *(asymmetric_sgen_rating, gen_holds_voltage, grid_impedance_dropped, line_switch_rating, option_constant_loads),
    *(plan_through_dead_bus, simbench_profiles, star_impedance, storage_energy, switch_rx_option, trafo_df),
    *(two_open_ends, vk0_zero, ynyn_zero_sequence, zip_fused_buses, frequency_as_text),
]


@pytest.mark.parametrize("fault", FAULTS)
def test_fault(fault, tmp_path, capfd):
    net, command, study, expected = fault()
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "day.csv").write_text("l\n0.2\n1.4\n")
    (tmp_path / "study.toml").write_text(f'format = 1\nfeeder = "net.json"\n{study}\n')
    with pytest.raises(SystemExit) as stop:
        main([command, str(tmp_path / "study.toml"), "--json"])
    check_outcome(CommandOutcome(stop.value.code, *capfd.readouterr()), expected)
