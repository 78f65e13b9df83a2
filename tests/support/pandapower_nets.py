"""Small pandapower nets, and how far a result lies from pandapower's own power flows."""

import copy
import functools

import numpy as np
import pytest

pp = pytest.importorskip("pandapower")


def phasor(pu, deg):
    return pu * np.exp(1j * np.radians(deg))


def largest_difference(result, net, *, three_phase=False):
    """Solve the net in pandapower, and return the largest difference from the result in any voltage phasor."""
    if three_phase:
        pp.runpp_3ph(net, numba=False)
        theirs = {p: phasor(net.res_bus_3ph[f"vm_{p}_pu"], net.res_bus_3ph[f"va_{p}_degree"]) for p in "abc"}
    else:
        pp.runpp(net, numba=False)
        theirs = {p: phasor(net.res_bus.vm_pu, net.res_bus.va_degree - 120 * k) for k, p in enumerate("abc")}
    assert set(result.voltages) == set(map(str, theirs["a"].dropna().index))
    return max(
        abs(phasor(ours[p]["pu"], ours[p]["deg"]) - theirs[p][int(bus)])
        for bus, ours in result.voltages.items()
        for p in "abc"
    )


def edit(net, table, **cells):
    for column, value in cells.items():
        net[table][column] = value


@functools.cache
def _empty():
    return pp.create_empty_network()


def with_buses(*kvs, sn_mva=0.01):
    """A net of buses alone. `sn_mva` is the base of pandapower's tolerances."""
    net = copy.deepcopy(_empty())
    net.sn_mva = sn_mva
    for kv in kvs:
        pp.create_bus(net, kv)
    return net


def village():
    """A transformer to bus 1, and a ring 1-2-3 that is open at one end of line 2."""
    net = with_buses(20, 0.4, 0.4, 0.4)
    net.name = "village"
    pp.create_ext_grid(net, 0, 1.02, 10, s_sc_max_mva=20, rx_max=0.3, x0x_max=1.5, r0x0_max=0.2)
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 300, "mag0_rx": 0.1, "si0_hv_partial": 0.9}
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -1, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(
        net, 0, 1, 0.4, 20, 0.41, 1.2, 6, 1.5, 1.0, shift_degree=150, vector_group="Dyn", **zero, **taps
    )
    cable = {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 150}
    for ends in ((1, 2), (2, 3), (1, 3)):
        pp.create_line_from_parameters(net, *ends, 0.15, 0.2, 0.08, 250, 0.3, **cable)
    pp.create_switch(net, 3, 2, "l", closed=False)
    pp.create_load(net, 2, 0.06, 0.02, scaling=0.9)
    pp.create_sgen(net, 3, 0.02, 0.0, sn_mva=0.03, type="wye")
    return net
