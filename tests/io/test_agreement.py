"""A script read by sdpflow and solved by its power flow gives OpenDSS's voltages and loss."""

import cmath
import math

import pytest
from io_scripts import BODIES, largest_difference, write_script
from opendss_oracle import SHARED_MASTERS, solve_in_opendss

import sdpflow

NODES = {"a": 1, "b": 2, "c": 3}


def check_agreement(master):
    study, expected = sdpflow.load(master), solve_in_opendss(master)
    result = sdpflow.power_flow(study).to_dict()
    volts = {
        (bus, NODES.get(phase) or int(phase)): cmath.rect(voltage["volts"], math.radians(voltage["deg"]))
        for bus, phases in result["voltages"].items()
        for phase, voltage in phases.items()
    }
    assert largest_difference(volts, expected, {bus.name: bus.kv_ln for bus in study.feeder.buses}) < 1e-5
    assert result["loss_kw"] == pytest.approx(expected.loss_kw, rel=1e-3)
    assert not [note for note in result["notes"] if "differs from OpenDSS" in note or "not checked" in note]


@pytest.mark.parametrize("name", BODIES)
def test_small_scripts(tmp_path, name):
    check_agreement(write_script(tmp_path, BODIES[name]))


@pytest.mark.parametrize("master", SHARED_MASTERS)
def test_public_feeders(shared, master):
    check_agreement(shared / "feeders" / master)
