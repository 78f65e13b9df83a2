"""A power flow with no solution says how much the feeder carries, and where it gives way."""

import re

import pytest

import sdpflow

STREET = """new circuit.town basekv=0.4 r1=0 x1=1e-6 r0=0 x0=1e-6
new line.short bus1=sourcebus bus2=school r1=0.02 x1=0.01 r0=0.02 x0=0.01 c1=0 c0=0
new line.long phases=1 bus1=sourcebus.2 bus2=kiln.2 rmatrix=[1] xmatrix=[0] cmatrix=[0]
new line.last phases=1 bus1=kiln.2 bus2=shed.2 rmatrix=[0.1] xmatrix=[0] cmatrix=[0]
new load.school bus1=school kv=0.4 kw=400
new load.oven phases=1 bus1=kiln.2 kv=0.23 kw={oven} pf=1
new load.lamp phases=1 bus1=shed.2 kv=0.23 kw={lamp} pf=1
"""


def street(tmp_path, oven, lamp=0.0):
    path = tmp_path / "street.dss"
    path.write_text(STREET.format(oven=oven, lamp=lamp))
    return path


@pytest.mark.parametrize("kw", [16, 16_000])
def test_the_limit_is_that_of_a_resistor(tmp_path, kw):
    """A resistance R delivers at most V²/4R, at half the voltage."""
    result = sdpflow.power_flow(street(tmp_path, kw))
    note = result.notes[0]
    most_kw = 400**2 / 3 / 4 / 1e3
    assert float(re.search(r"about (\S+) %", note)[1]) == pytest.approx(100 * most_kw / kw, rel=0.03)
    assert 0.5 <= float(re.search(r"at (\S+) of its", note)[1]) < 0.58
    assert '"kiln", phase b' in note and 'load "oven"' in note
    assert 'The weakest bus is "kiln", with "oven"' in result.summary


def test_the_load_that_causes_it_is_named_beside_the_weakest_bus(tmp_path):
    notes = " ".join(sdpflow.power_flow(street(tmp_path, 16, lamp=1)).notes)
    assert 'weakest bus is "shed"' in notes and 'heaviest burden is load "oven"' in notes
    assert "with the bands on, OpenDSS solves the script" in notes


def test_solve_and_evaluate_name_it_too(tmp_path):
    study = sdpflow.load(street(tmp_path, 16), {"der": [{"name": "d", "bus": "kiln", "kva": 0.1}]})
    graded = sdpflow.evaluate(study, {"device": ["d"], "p_kw": [0], "q_kvar": [0]}, prove=False)
    for result in (graded, sdpflow.solve(study)):
        assert any('weakest bus is "kiln"' in note for note in result.notes)
