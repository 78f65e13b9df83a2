"""Conductors that are open at one bus stay apart there, whatever they belong to. OpenDSS gives the right values."""

import pytest
from opendss_oracle import solve_in_opendss

import sdpflow

CIRCUIT = """
new circuit.t basekv=12.47 bus1=s
new linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=300 c0=200 units=km
new line.long bus1=s bus2=a linecode=c length=6 units=km
new line.one bus1=s bus2=m linecode=c length=1 units=km
new line.two bus1=m bus2=a linecode=c length=1 units=km
new line.three bus1=s bus2=m linecode=c length=3 units=km
new transformer.one buses=[s m] kvs=[12.47 12.47] kvas=[900 900]
new transformer.two buses=[m a] kvs=[12.47 12.47] kvas=[900 900]
new load.a bus1=a kv=12.47 kw=2000 kvar=600
set voltagebases=[12.47]
calcv
"""
OPEN = {
    "every end at one bus": ["line.one 2", "line.two 1", "line.three 2", "transformer.one 2", "transformer.two 1"],
    "both ends of two lines": ["line.one 1", "line.one 2", "line.two 1", "line.two 2"],
    "two conductors of each": ["line.one 2 1", "line.one 2 2", "line.two 1 1", "line.two 1 2"],
    "two transformers": ["transformer.one 2", "transformer.two 1"],
}


@pytest.mark.parametrize("name", OPEN)
def test_no_power_passes_between_open_ends(name, tmp_path):
    script = tmp_path / "master.dss"
    script.write_text(CIRCUIT + "".join(f"open {end}\n" for end in OPEN[name]))
    assert sdpflow.power_flow(script).loss_kw == pytest.approx(solve_in_opendss(script).loss_kw, rel=1e-5)
