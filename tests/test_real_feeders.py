"""Every model on feeders as they were saved."""

import pytest
from io_scripts import BODIES, write_script

import sdpflow
from experiments.feeders import MASTERS

# The relaxation is honestly loose on these: a neutral's voltage is barely pinned, and two sources close a loop.
LOOSE = {"explicit-neutral", "load-neutral-impedance", "second-source"}


@pytest.mark.parametrize("name", BODIES)
def test_each_kind_of_element_in_each_model(name, tmp_path):
    study = sdpflow.load(write_script(tmp_path, BODIES[name]))
    sdp, linear, iterative = (sdpflow.solve(study, model) for model in ("sdp", "linear", "iterative"))
    assert sdp.lower_bound <= sdp.objective * (1 + 1e-9)
    assert name in LOOSE or sdp.verdict == "exact"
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
