"""Earthed and floating conductors, against OpenDSS, in the power flow and with devices to dispatch."""

import re

import numpy as np
import pytest
from opendss_oracle import solve_in_opendss

import sdpflow

CABLE = """new linecode.c nphases=4 units=km
~ rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.37]
~ xmatrix=[0.78|0.70 0.78|0.68 0.70 0.78|0.72 0.69 0.66 0.78]
~ cmatrix=[{own}|{mutual} {own}|{mutual} {mutual} {own}|{mutual} {mutual} {mutual} {own}]
"""
SOURCE = "new circuit.lv basekv=0.4 bus1=lv r1=0.002 x1=0.008 r0=0.002 x0=0.008\n"
GRID = "new circuit.mv basekv=11 r1=0 x1=0.001 r0=0 x0=0.001\n"
STAR = (
    GRID + "new transformer.t buses=[sourcebus lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[200 200] %loadloss=1\n"
)
CENTRE_TAP = (
    GRID
    + "new transformer.t phases=1 windings=3 buses=[sourcebus.1 lv.1.{0} lv.{0}.2] kvs=[6.35 0.23094 0.23094]"
    + " kvas=[100 100 100] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]\n"
    + "new reactor.rod phases=1 bus1=lv.{0} r=5 x=0\n"
    + "new line.a phases=3 bus1=lv.1.2.{0} bus2=end.1.2.{0} r1=0.3 x1=0.1 r0=0.4 x0=0.3 c1=0 c0=0 length=0.2\n"
    + "new load.farm phases=1 bus1=end.1.{0} kv=0.23 kw=15 kvar=5\n"
    + "new load.shed phases=1 bus1=end.2.{0} kv=0.23 kw=3 kvar=1\n"
)


def street(head, first, second, third, farm="end.1", charged=False, more=""):
    """Two spans of four wires, whose last two wires end at these nodes of the three buses."""
    return (
        head
        + CABLE.format(own=300 * charged, mutual=-60 * charged)
        + f"new line.a phases=4 bus1=lv.1.2.{first} bus2=mid.1.2.{second} linecode=c length=0.15 units=km\n"
        + f"new line.b phases=4 bus1=mid.1.2.{second} bus2=end.1.2.{third} linecode=c length=0.15 units=km\n"
        + f"new load.farm phases=1 bus1={farm} kv=0.23 kw=15 kvar=5\n"
        + "new load.shed phases=1 bus1=mid.2 kv=0.23 kw=3 kvar=1\n"
        + more
    )


def rod(place, ohms=0.3):
    return f"new reactor.{place.replace('.', '_')} phases=1 bus1={place} r={ohms} x=0\n"


FEEDERS = {
    "earthed at every pole": street(SOURCE, "3.0", "3.0", "3.0"),
    "earthed at its ends": street(SOURCE, "3.0", "3.4", "3.0"),
    "earthed by rods": street(SOURCE, "3.4", "3.4", "3.4", more=rod("lv.4") + rod("end.4")),
    "earthed by one rod": street(SOURCE, "3.4", "3.4", "3.4", more=rod("lv.4")),
    "floating": street(SOURCE, "3.4", "3.4", "3.4", charged=True),
    "floating loop": street(
        SOURCE,
        "3.4",
        "3.4",
        "3.4",
        charged=True,
        more="new line.back phases=1 bus1=lv.4 bus2=end.4 r1=0.05 x1=0.01 r0=0.05 x0=0.01\n",
    ),
    "spare phase": street(SOURCE, "5.0", "3.0", "3.0", charged=True),
    "open phase": street(SOURCE, "3.0", "3.0", "3.0", charged=True, more="open line.a 1 3\n"),
    "phase wire as the return": street(SOURCE, "0.0", "3.0", "3.0", farm="end.1.3"),
    "star point with a rod": street(STAR + rod("lv.4"), "3.4", "3.4", "3.4", farm="end.1.4"),
    "rod at the far end": street(STAR + rod("end.4"), "3.4", "3.4", "3.4", farm="end.1.4"),
    "rod on a bus of its own": street(
        STAR + "new reactor.lead phases=1 bus1=lv.4 bus2=pit.1 r=0.01 x=0.01\n" + rod("pit.1"),
        *["3.4"] * 3,
        farm="end.1.4",
    ),
    "centre tap on node 4": CENTRE_TAP.format(4),
    "centre tap on node 3": CENTRE_TAP.format(3),
}
NODE_NAMES = {1: "a", 2: "b", 3: "c"}


def write(folder, text):
    path = folder / "street.dss"
    path.write_text(text + "set voltagebases=[11 0.4]\ncalcv\nsetkvbase bus=end kvll=0.4\n")
    return path


@pytest.fixture(params=FEEDERS)
def script(request, tmp_path):
    return write(tmp_path, FEEDERS[request.param])


def phasor(result, bus, node):
    entry = result.voltages[bus][NODE_NAMES.get(node, str(node))]
    return entry["volts"] * np.exp(1j * np.radians(entry["deg"]))


def test_every_wire_has_the_voltage_that_opendss_gives_it(script):
    theirs = solve_in_opendss(script)
    ours = sdpflow.power_flow(script)
    for (bus, node), volts in theirs.volts.items():
        assert phasor(ours, bus, node) == pytest.approx(volts, abs=2e-3), (bus, node)
    assert ours.source_kw == pytest.approx(theirs.source_kva.real, rel=1e-6)


def test_limits_see_the_phases_to_ground_and_no_other_wire(script):
    theirs = solve_in_opendss(script)
    assert sdpflow.power_flow(script).v_min_pu == pytest.approx(abs(theirs.volts["end", 1]) / 230.94, rel=1e-5)


def test_the_sdp_refuses_a_loop_that_closes_on_a_floating_wire_alone(tmp_path):
    with pytest.raises(sdpflow.InputError, match="a loop that closes on its neutral alone"):
        sdpflow.solve(write(tmp_path, FEEDERS["floating loop"]))


@pytest.mark.parametrize("model", ["sdp", "linear", "iterative"])
@pytest.mark.parametrize(
    "script",
    ["earthed at its ends", "floating", "phase wire as the return", "rod at the far end", "centre tap on node 3"],
    indirect=True,
)
def test_a_dispatch_lifts_the_lowest_voltage_to_its_limit(script, model):
    idle = sdpflow.power_flow(script)
    v_min = idle.v_min_pu + 0.003
    overrides = {
        "base_kva": 20,
        "limits.v_min": v_min,
        "objective": {"effort": 1.0},
        "der": [{"name": "d", "bus": "end", "phases": "a", "kva": 12}],
    }
    result = sdpflow.solve(sdpflow.load(script, overrides), model=model, prove=False)
    assert result.status == "solved"
    assert result.v_min_pu == pytest.approx(v_min, abs=3e-3 if model == "linear" else 1e-5)
    if model == "sdp":
        assert result.feasible
        assert result.lower_bound <= result.objective * (1 + 1e-6)


@pytest.mark.parametrize("name", ["earthed at every pole", "floating", "star point with a rod", "centre tap on node 3"])
def test_the_least_loss_is_proven_and_opendss_agrees_with_it(name, tmp_path):
    script = write(tmp_path, FEEDERS[name])
    result = sdpflow.solve(sdpflow.load(script, {"der": [{"name": "d", "bus": "end", "phases": "a", "kva": 12}]}))
    assert result.proof.status == "optimal"
    (row,) = result.dispatch
    farm = re.search(r"load.farm phases=1 bus1=(\S+)", FEEDERS[name])[1]
    theirs = solve_in_opendss(script, [f"new generator.d phases=1 bus1={farm} kv=0.23 kw={row.p_kw} kvar={row.q_kvar}"])
    assert result.source_kw == pytest.approx(theirs.source_kva.real, rel=1e-5)


def test_a_current_limit_holds_the_wire_that_is_earthed_at_both_ends(tmp_path):
    study = sdpflow.load(write(tmp_path, FEEDERS["earthed at every pole"]), {"limits.line_amps": {"b": 50}})
    assert {violation.phase for violation in sdpflow.power_flow(study).violations} == {"a", "0"}


def test_an_indefinite_line_in_our_own_format_is_named():
    line = {"name": "odd", "buses": ["s", "t"], "nodes": [[1, 2]] * 2, "r_ohm": [[1], [2, 1]], "x_ohm": [[1], [0, 1]]}
    buses = [{"name": name, "kv_ln": 1} for name in "st"]
    feeder = sdpflow.Feeder(name="f", buses=buses, sources=[{"bus": "s", "kv_ln": 1}], lines=[line])
    assert any('"odd" has an indefinite' in note for note in sdpflow.power_flow(feeder).notes)
