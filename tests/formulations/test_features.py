"""Each term, limit and converter against Ipopt on the exact equations, and its exported dispatch against OpenDSS."""

from functools import cache

import feature_studies
import numpy as np
import opendssdirect
import pytest
from feature_studies import FEATURES

import sdpflow
from experiments.peers import ipopt
from sdpflow.report.dispatch_scripts import scripts

BINDING = {
    "curtailment": ("v_max", feature_studies.to_ground),
    "reference": ("v_max", feature_studies.to_neutral),
    "vuf_max": ("vuf_max", feature_studies.unbalance_factor),
    "neutral_v_max": ("neutral_v_max", feature_studies.of_neutral),
}


@cache
def engine():
    return opendssdirect.NewContext()


def in_opendss(script):
    """{bus: {node: voltage in per unit}} as plain OpenDSS solves the script."""
    dss = engine()
    dss.Text.Commands(script)
    assert dss.Solution.Converged()
    buses = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        nodes = ("_abc4"[node] for node in dss.Bus.Nodes())
        buses[bus] = dict(zip(nodes, np.array(dss.Bus.PuVoltage()).view(complex), strict=True))
    return buses


def transformer_loading_in_opendss():
    dss = engine()
    dss.Transformers.First()
    amps = np.abs(np.array(dss.Transformers.WdgCurrents()).view(complex)).reshape(3, 2, 2)  # phase, winding, end
    loadings = []
    for winding, coil_share in ((1, 1.0), (2, 3**-0.5)):  # the first is in delta, and the second in wye
        dss.Transformers.Wdg(winding)
        rated = dss.Transformers.kVA() / 3 / (dss.Transformers.kV() * coil_share)
        loadings.append(amps[:, winding - 1].max() / rated)
    return max(loadings)


@pytest.mark.parametrize("name", FEATURES)
def test_the_optimum_is_ipopts_and_opendss_confirms_it(name, tmp_path):
    study = FEATURES[name](list(FEATURES).index(name), tmp_path)
    result = sdpflow.solve(study)
    peer = ipopt.optimise(study)
    assert (result.feasible, peer.success) == (True, True)
    assert result.objective == pytest.approx(peer.objective, rel=1e-4)
    assert max(result.lower_bound, result.proof.lower_bound) <= peer.objective + 1e-6 * abs(peer.objective)
    assert result.proof.gap < 1e-3

    truth = in_opendss(scripts(result, study)[0]["dispatch.dss"])
    for bus, nodes in result.voltages.items():
        for node, voltage in nodes.items():
            assert voltage["pu"] * np.exp(1j * np.radians(voltage["deg"])) == pytest.approx(truth[bus][node], abs=1e-6)
    if name in BINDING:
        key, measure = BINDING[name]
        low_voltage = {bus: nodes for bus, nodes in truth.items() if "4" in nodes}
        assert measure(low_voltage) == pytest.approx(getattr(study.settings.limits, key), abs=3e-6)
    if name == "transformer_ratings":
        assert transformer_loading_in_opendss() == pytest.approx(1.0, abs=1e-5)

    iterative = sdpflow.solve(study, "iterative")  # its fixed point keeps the limits, but need not be an optimum
    assert iterative.feasible
    assert iterative.objective == pytest.approx(peer.objective, rel=0.02)
    assert sdpflow.solve(study, "linear").objective == pytest.approx(peer.objective, rel=0.3)
