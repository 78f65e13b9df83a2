"""Seeded random nets with switches, outages, ratings and options, against pandapower's `runpp`."""

import numpy as np
import pytest
from pandapower_nets import largest_difference, pp, with_buses

import sdpflow

pytestmark = pytest.mark.filterwarnings("ignore")

MV_BUSES = 7
OPTIONS = {
    "neglect_open_switch_branches": True,
    "switch_rx_ratio": 0.3,
    "trafo_model": "pi",
    "consider_line_temperature": True,
    "enforce_q_lims": True,
    "enforce_p_lims": True,
    "calculate_voltage_angles": False,
}


def add_switches(net, rng, buses, element, kind):
    for bus in buses:
        if rng.random() < 0.6:
            in_ka = rng.uniform(0.01, 0.3) if rng.random() < 0.4 else np.nan
            pp.create_switch(net, bus, element, kind, closed=rng.random() > 0.2, in_ka=in_ka)


def add_branch(net, rng, ends):
    if rng.random() < 0.15:
        pp.create_switch(net, *ends, "b", closed=rng.random() > 0.3, z_ohm=rng.choice([0.0, 0.4]))
        return
    per_km = rng.uniform([0.1, 0.1, 10], [0.6, 0.4, 300])
    more = {"df": rng.uniform(0.6, 1), "parallel": rng.integers(1, 3), "g_us_per_km": rng.choice([0, 2])}
    more |= {"in_service": rng.random() > 0.1, "temperature_degree_celsius": rng.uniform(0, 80)}
    line = pp.create_line_from_parameters(net, *ends, rng.uniform(0.5, 4), *per_km, rng.uniform(0.05, 0.3), **more)
    add_switches(net, rng, ends, line, "l")


def add_substation(net, rng, high):
    low = pp.create_bus(net, 0.4, in_service=rng.random() > 0.1)
    more = {"tap_side": rng.choice(["hv", "lv"]), "tap_pos": rng.integers(-2, 3), "tap_changer_type": "Ratio"}
    more |= {"tap_neutral": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5, "shift_degree": 150}
    more |= {"df": rng.uniform(0.5, 1), "parallel": rng.integers(1, 3), "in_service": rng.random() > 0.1}
    trafo = pp.create_transformer_from_parameters(net, high, low, 0.4, 20, 0.41, 1.2, 6, 0.9, 0.3, **more)
    add_switches(net, rng, (high, low), trafo, "t")
    pp.create_load(net, low, rng.uniform(0.1, 0.4), 0.05)


def random_net(seed):
    rng = np.random.default_rng(seed)
    net = with_buses(*[20] * MV_BUSES)
    pp.create_ext_grid(net, 0, 1.02, rng.uniform(-30, 30), s_sc_max_mva=200, rx_max=0.1)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.2, 0.3, 10, 0.4, temperature_degree_celsius=20)
    for bus in range(2, MV_BUSES):
        add_branch(net, rng, (rng.integers(1, bus), bus))
    for _ in range(3):
        add_branch(net, rng, rng.choice(np.arange(1, MV_BUSES), 2, replace=False))
    for _ in range(2):
        add_substation(net, rng, rng.integers(1, MV_BUSES))
    buses = np.arange(1, MV_BUSES)
    pp.create_loads(net, buses, rng.uniform(0.2, 1.2, len(buses)), 0.2, scaling=rng.uniform(0.5, 1))
    pp.create_sgen(net, rng.choice(buses), 0.8, 0.3, scaling=0.9, max_p_mw=0.5, max_q_mvar=0.1)
    pp.create_shunt(net, rng.choice(buses), -0.1, step=rng.integers(0, 4), max_step=3)
    if rng.random() < 0.4:
        pp.create_gen(net, rng.choice(buses), 0.6, 1.015, min_q_mvar=-0.4, max_q_mvar=0.4, max_p_mw=0.5)
    if rng.random() < 0.3:
        pp.create_xward(net, rng.choice(buses), 0.3, 0.1, 0.1, 0.05, 3, 12, 1.01)
    net.bus.loc[2 : MV_BUSES - 1, "in_service"] = rng.random(MV_BUSES - 2) > 0.12
    net.user_pf_options = {name: value for name, value in OPTIONS.items() if rng.random() < 0.2}
    return net


def their_loadings(net):
    """Each line's and transformer's loading in percent, of its own rating or of a switch's if that is lower."""
    lines = net.res_line.loading_percent.fillna(0)
    in_ka = net.switch[net.switch.et == "l"].groupby("element").in_ka.min()
    lines = np.fmax(lines, 100 * net.res_line.i_ka / in_ka.reindex(lines.index))
    transformers = net.res_trafo.loading_percent.fillna(0)
    switches = net.switch[net.switch.et == "t"]
    by_switch = net.res_switch.loading_percent[switches.index].groupby(switches.element).max()
    return lines, np.fmax(transformers, by_switch.reindex(transformers.index))


@pytest.mark.parametrize("seed", range(12))
def test_a_random_net_has_the_voltages_losses_and_loadings_of_runpp(seed):
    net = random_net(seed)
    feeder = sdpflow.from_pandapower(net)
    limits = {"line_ratings": True, "transformer_ratings": True, "v_min": 0.5, "v_max": 1.5}
    result = sdpflow.power_flow({"feeder": feeder, "limits": limits, "options": {"drop_islands": True}})
    assert largest_difference(result, net) < 1e-7

    assert result.source_kw == pytest.approx(1e3 * net.res_ext_grid.p_mw.sum(), abs=1e-3)
    idle = [int(shunt.name.partition(".")[2]) for shunt in feeder.shunts if shunt.name.startswith("trafo.")]
    loss_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.drop(idle).sum()
    loss_mw += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    assert result.loss_kw == pytest.approx(1e3 * loss_mw, abs=1e-3)

    lines, transformers = their_loadings(net)
    transformers = transformers.drop(idle)
    ours = {name: 100 * share for name, share in result.loading.items()}
    assert [ours.get(str(index), 0) for index in lines.index] == pytest.approx(list(lines), abs=1e-3)
    # pandapower's current includes the core's, which is 0.3 % of the rating.
    found = [ours.get(f"transformer.{index}", 0) for index in transformers.index]
    assert found == pytest.approx(list(transformers), rel=0.01, abs=0.3)
    assert result.feasible == (max([*lines, *transformers]) <= 100)
