"""A slip that OpenDSS swallows is quoted in a note, or in the refusal that it leads to."""

import pytest

from sdpflow.errors import InputError
from sdpflow.io.feeders import read_feeder

CLEAN = """New Circuit.town basekv=12.47
New Linecode.wire nphases=2 rmatrix=[0.3 | 0.1, 0.3] xmatrix=[0.6 0.2 | 0.2 0.6] units=km
New Line.north bus1=sourcebus bus2=mill length=4.5 units=km enabled=yes
New Line.spur bus1=mill.1.2 bus2=farm.1.2 linecode=wire length=(2 3 *), units=miles
New Transformer.t buses=[mill, low] kvs=[12.47 0.48] kvas=[500,500]
New Loadshape.day npts=3 mult=[1 2 3]
New Load.mill bus1=mill kv=12.47 kw=2400 kvar=1100
New Load.kiln bus1=farm.1 phases=1 kv=7.2 kw=35 pf=0.95 ! not kw=3,5
Set voltagebases=[12.47, 0.48] loadmult=0.5
CalcVoltageBases
"""


def said(tmp_path, script):
    path = tmp_path / "master.dss"
    path.write_text(script, encoding="utf-8")
    try:
        return read_feeder(path).notes
    except InputError as refusal:
        return [str(refusal)]


def test_a_clean_script_has_no_note(tmp_path):
    assert not said(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("kw=2400", "kw=2,400"),
        ("kw=2400", "kw=2 400"),
        ("kw=2400", "kw=1,200,000"),
        ("length=4.5", "length=4,5"),
        ("loadmult=0.5", "loadmult=0,5"),
        ("kvs=[12.47 0.48]", "kvs=[12,47 0,48]"),
        ("kvs=[12.47 0.48]", "kvs=[12.47]"),
        ("bus1=farm.1 ", "bus1=farm.b "),
        ("bus1=mill.1.2", "bus1=mill.1,2"),
        ("bus1=mill.1.2", "bus1=mill.12"),
        ("bus1=mill kv", "bus1=mill.2 kv"),
        ("units=miles", "units=feet"),
        ("units=miles", "units=km;"),
        ("enabled=yes", "enabled=1"),
        ("kvar=1100", "conn=dleta"),
        ("kw=2400", "kw=2400kW"),
        ("kw=2400", "kw 2400"),
        ("bus2=mill", "bus2=“mill”"),
        ("pf=0.95", "pf=95"),
        ("phases=1", "phases=1.5"),
        ("length=(2 3 *)", "length=(2 * 3)"),
        ("mult=[1 2 3]", "mult=[1 2]"),
        ("rmatrix=[0.3 | 0.1, 0.3]", "rmatrix=[0.3 | 0.3]"),
        ("kvar=1100", "kw=1100"),
        ("kvar=1100", "kvar="),
        ("CalcVoltageBases", "/*"),
    ],
)
def test_a_slip_is_quoted(tmp_path, right, wrong):
    quotation = wrong.removesuffix("kv").strip().replace("(", "[").replace(")", "]")
    line = CLEAN[: CLEAN.index(right)].count("\n") + 1
    assert f'master.dss, line {line}: "{quotation}"' in " ".join(said(tmp_path, CLEAN.replace(right, wrong, 1)))
