"""Reading a script: its syntax, its files, what is refused, and the absence of side effects."""

import math
from pathlib import Path

import numpy as np
import pytest
from io_scripts import BODIES, HEAD, TAIL, write_script

from sdpflow.errors import InputError
from sdpflow.io.feeders import read_feeder
from sdpflow.io.opendss import properties, script
from sdpflow.io.opendss.commands import read_script
from sdpflow.network.caps import MAX_REDIRECT_DEPTH

LOAD = "New Load.x bus1=a.2 phases=1 kv=7.2 kw=12 kvar=5\n"


@pytest.fixture
def read(tmp_path):
    return lambda body: read_feeder(write_script(tmp_path, body))


def notes(feeder):
    return "\n".join(feeder.notes)


def test_a_line_has_the_impedance_and_charging_of_its_code(read):
    (line,) = read("").lines
    assert line.r_ohm[1] == (0.32, 0.68, 0.28)
    assert line.x_ohm[2] == (0.84, 0.76, 2.06)
    assert line.b_us[0] == pytest.approx(2 * math.pi * 60 * 2e-3 * np.array([10, -3, -2]))


def test_open_disabled_and_dead_parts_are_kept(read):
    lines = {line.name: line for line in read(BODIES["open-terminals"]).lines}
    assert lines["tie"].open_at == ((2, 1), (2, 2), (2, 3))
    assert lines["broken"].open_at == ((1, 2),)
    assert not lines["spare"].enabled
    assert lines["spare"].r_ohm[0][0] == 0.35
    feeder = read(BODIES["dead-section"])
    assert [(line.switch, line.enabled) for line in feeder.lines if line.name == "switch"] == [(True, False)]
    bases = {bus.name: bus.kv_ln * math.sqrt(3) for bus in feeder.buses}
    assert (bases["d"], bases["e"]) == pytest.approx((12.47, 4.16))


@pytest.mark.parametrize(
    "spelling",
    [
        "n LOAD.X 1 A.2 7.2 12 kvar=5",
        "New object=load.x bus1 = a.2, ph=1, k=7.2 ! kw=99\n~kw=(3 4 *)\nmore kvar='5' // kvar=99",
        "New Load.x bus1=a.2 phases=1 kv=7.2\nLoad.x.kw=12 kvar=5",
        "New Load.x bus1=a.2 phases=1 kv=7.2\nBatchEdit load.^x$ kw=12 kvar=5",
        "var @bus=a @kw=12\n/* New Load.y\nNew Load.z */\nNew Load.x bus1=@bus.2 phases=1 kv=7.2 kw=@kw kvar=5",
        "New Load.x bus1=a.2 phases=1 kv=7.2\nSelect line.main\nSelect load.x\n~ kw=12 kvar=5",
        "New Load.x bus1=a.2 phases=1 kv=7.2 kw=1\nNew Load.x kw=12 kvar=5",
    ],
)
def test_every_spelling_gives_the_same_load(read, spelling):
    assert read(spelling + "\n").loads == read(LOAD).loads


def test_redirects_are_followed_as_on_windows(tmp_path, read):
    (tmp_path / "Sub Folder").mkdir()
    (tmp_path / "Sub Folder" / "Empty.dss").touch()
    (tmp_path / "Sub Folder" / "Loads.TXT").write_bytes(LOAD.replace("\n", "\r\n").encode("utf-16"))
    expected = read(LOAD).loads
    for body in (
        r'Redirect "sub folder\loads.txt"',
        r"Redirect sub folder\loads.txt",
        r'Redirect "C:\Users\me\Sub Folder\loads.txt"',
        "Compile (sub folder/empty)\nRedirect loads.txt",
        "CD [sub folder]\nRedirect loads.txt",
    ):
        assert read(body + "\n").loads == expected
    with pytest.raises(InputError, match=r'line 8: cannot find the file "loads\.txt"'):
        read("Redirect (sub folder/empty)\nRedirect loads.txt\n")


def test_runaway_scripts_are_refused(tmp_path, read, monkeypatch):
    (tmp_path / "other.dss").write_text("Redirect SMALL.dss")
    with pytest.raises(InputError, match=r"circular redirect: small.dss -> other.dss -> small.dss"):
        read("Redirect other.dss\n")
    for depth in range(MAX_REDIRECT_DEPTH + 2):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n" * 2 * (depth <= MAX_REDIRECT_DEPTH))
    with pytest.raises(InputError, match="nested too deeply"):
        read("Redirect 0.dss\n")
    monkeypatch.setattr(script, "MAX_REDIRECTS", 50)
    with pytest.raises(InputError, match="too many redirects"):  # in this process, where the limit is lowered
        read_script(write_script(tmp_path, "Redirect 10.dss\n"))
    monkeypatch.setattr(properties, "MAX_BUSES", 5)
    with pytest.raises(InputError, match="too many buses"):
        read_script(write_script(tmp_path, "".join(f"New Line.l{i} bus1=a bus2=b{i}\n" for i in range(9))))


def test_reading_writes_nothing_and_stays_in_the_working_directory(tmp_path, read, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    feeder = read(
        BODIES["regulator"]
        + f"""Set DataPath="{tmp_path}" DemandInterval=yes Log=yes Recorder=yes trace=yes querylog=yes
        Edit RegControl.reg debug=yes
        Edit RegControl.reg tapdelay=2 yes
        New Generator.g bus1=b kw=10 userm=absent.so debugtrace=yes
        New LoadShape.s npts=2 interval=1 mult=[1 2] act=dblsave
        New Monitor.m line.main action=save
        New EnergyMeter.m line.main action=zonedump
        Solve
        Solve mode=yearly number=100000000 overloadreport=yes
        sh voltages
        Export voltages
        Save circuit
        Dump
        DOScmd echo
        """
    )
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["small.dss", "work"]
    assert Path.cwd() == tmp_path / "work"
    (summary,) = [note for note in feeder.notes if note.startswith("skipped")]
    for name in ("Show", "Export", "DOScmd", "Set Log", "debugtrace (2)", "usermodel", "outside snapshot mode"):
        assert name in summary


def test_nothing_leaks_into_the_next_script(read):
    before = read(LOAD)
    assert read("Set DefaultBaseFrequency=50 LoadMult=2 EarthModel=Carson\n").frequency_hz == 50
    assert read(LOAD) == before


def test_the_last_circuit_is_read(read):
    feeder = read("New Load.first bus1=a\nSolve\n" + HEAD + LOAD)
    assert [load.name for load in feeder.loads] == ["base", "x"]
    assert "2 circuits" in notes(feeder)


def test_bases_follow_the_nameplates_where_the_script_sets_none(tmp_path):
    (tmp_path / "master.txt").write_text(
        HEAD + BODIES["three-winding"] + BODIES["centre-tap"].replace("b.", "s.").replace(".t ", ".u ")
    )
    bases = {bus.name: bus.kv_ln for bus in read_feeder(tmp_path / "master.txt").buses}
    expected = {"sourcebus": 12.47, "a": 12.47, "b": 4.16, "c": 0.416, "s": 12.47 / 60}
    assert bases == pytest.approx({bus: kv / math.sqrt(3) for bus, kv in expected.items()})


def test_controls_are_frozen_where_they_settle(read):
    feeder = read(BODIES["regulator"])
    (regulator,), tap = feeder.regulators, feeder.transformers[0].windings[1].tap
    assert regulator.v_ref == pytest.approx(125 * 60 / (12470 / math.sqrt(3)))
    assert tap > 1
    assert (tap - 1) / 0.00625 == pytest.approx(round((tap - 1) / 0.00625))
    assert sum(feeder.shunts[0].b_us) == pytest.approx(3e3 * 600 / 12.47**2)
    assert "regulator taps (1 RegControl), capacitor steps (1 CapControl)" in notes(feeder)


def test_generators_inject_what_they_are_set_to_even_outside_their_band(read):
    units = {unit.name: unit for unit in read(BODIES["generators"]).generators}
    assert (units["generator.high"].kw, units["generator.high"].kvar) == pytest.approx((45, -18))
    assert (units["generator.impedance"].kw, units["generator.impedance"].p_law) == (pytest.approx(90), ((1, 2),))
    assert (units["pvsystem.roof"].kw, units["pvsystem.roof"].kva) == pytest.approx((80, 120))
    assert (units["storage.bank"].kw, units["storage.bank"].kwh) == pytest.approx((-120, 800))


def test_an_inverter_keeps_the_reactive_power_that_its_control_chose(read):
    feeder = read(
        """New PVSystem.roof bus1=a kv=12.47 kva=600 pmpp=400
        New XYCurve.flat npts=2 xarray=[0.5 1.5] yarray=[-0.5 -0.5]
        New InvControl.roof mode=voltvar vvc_curve1=flat refreactivepower=varmax
        """
    )
    assert feeder.generators[0].kvar == pytest.approx(-300, rel=0.1)
    assert "1 InvControl" in notes(feeder)


@pytest.mark.parametrize(
    "shape",
    [
        "npts=3 minterval=30 mult=[0.5 1 2]",
        "npts=9 minterval=30 mult=(file=DAY.csv, col=2, header=yes)",
        "minterval=30 csvfile=plain.csv",
        "npts=3 minterval=30 mult=(sngfile=day.sng)",
        "npts=3 minterval=30 dblfile=day.dbl",
        "npts=2 interval=0 hour=[1 1.5] mult=[1 2]",
    ],
)
def test_load_shapes_come_from_every_kind_of_file(tmp_path, read, shape):
    (tmp_path / "day.csv").write_text("hour,load\n0,0.5\n1,1\n2,2\n", encoding="utf-16")
    (tmp_path / "plain.csv").write_text("0.5\n1\n2\n\n", encoding="utf-8-sig")
    np.array([0.5, 1, 2], "<f4").tofile(tmp_path / "day.sng")
    np.array([0.5, 1, 2], "<f8").tofile(tmp_path / "day.dbl")
    feeder = read(f"New LoadShape.day {shape}\n{LOAD}~ yearly=day\n")
    assert feeder.loads[1].shape == "day"
    assert (feeder.shapes[0].minutes, feeder.shapes[0].p) == (30, (1, 1, 2) if "hour" in shape else (0.5, 1, 2))


def test_a_shape_of_actual_power_becomes_multipliers(read):
    feeder = read(f"New LoadShape.day npts=2 interval=1 mult=[4 16] qmult=[1 2] useactual=yes\n{LOAD}~ daily=day\n")
    load, (shape,) = feeder.loads[1], feeder.shapes
    assert np.outer([load.kw], shape.p).tolist() + np.outer([load.kvar], shape.q).tolist() == [[4, 16], [1, 2]]


def test_missing_shapes_and_coordinates_are_notes(tmp_path, read):
    (tmp_path / "xy.csv").write_text("bus,x,y\nA, 1.5, 2\n")
    shape = "New LoadShape.day npts=9 mult=(file=absent.csv) useactual=yes action=normalize\n"
    feeder = read(f"{shape}{LOAD}~ daily=day\nBusCoords XY.csv\nBusCoords nowhere.csv\nSetBusXY sourcebus y=4 x=3\n")
    assert (feeder.loads[1].kw, feeder.loads[1].shape) == (12, None)
    assert [bus.xy for bus in feeder.buses] == [(3, 4), (1.5, 2)]
    assert "absent.csv" in notes(feeder)
    assert "nowhere.csv" in notes(feeder)


def test_what_is_left_out_is_named(read):
    feeder = read(LOAD + "Disable load.x\nEdit load.typo kw=3\nNew Isource.off bus1=a enabled=no\n")
    assert len(feeder.loads) == 1
    assert "load.x" in notes(feeder)
    assert "load.typo" in notes(feeder)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("Nwe Load.x", 'line 7: unknown OpenDSS command "Nwe"'),
        ("New Laod.x", 'line 7: .*did you mean "load"'),
        ("New Load.x kwat=3", 'line 7: load "x" has no "kwat"'),
        ("New Load.x kw=many", "line 7: OpenDSS says"),
        ("New Line.x bus1=a bus2=b linecode=absent", "line 7: OpenDSS says.*absent"),
        ("New Line.x bus1=a bus2=b phases=100000", "phases=100000 should be"),
        ("New Line.x bus1=a bus2=b r1=0 x1=0 r0=0 x0=0", '"x"'),
        ("New XYCurve.x npts=2 csvfile=absent.csv", "line 7: .*absent.csv"),
        ("New Isource.x bus1=a amps=5", 'isource "x": sdpflow has no model'),
        ("New AutoTrans.x buses=[a b]", 'autotrans "x"'),
        ("New Generator.x bus1=a model=6 usermodel=absent.so", 'generator "x": .*library'),
        ("New Load.x bus1=a\nOpen load.x 1 2", 'load "x": only some'),
        ("New Load.x bus1=a model=8", "ZIPV"),
        ("New Load.x bus1=a phases=9", "phases=9 should be from 1 to 3"),
        ("New Load.x bus1=a kw=5 pf=100", 'load "x": its .* does not come out as a number'),
        ("New Load.x bus1=a kv=0", '"x"'),
        ("New Transformer.x buses=[a b] kvs=[0 0]", '"x"'),
        ("New Vsource.x bus1=a bus2=sourcebus", 'vsource "x": its second terminal'),
        ("Disable Vsource.source", "no source"),
        ("MakePosSeq", "line 7: MakePosSeq"),
        ("Set DefaultBaseFrequency=fifty", "line 7: .*not a frequency"),
    ],
)
def test_bad_scripts_name_the_place_and_the_cause(read, body, message):
    with pytest.raises(InputError, match=f"small.dss.*{message}"):
        read(body + "\n")


def test_a_file_that_is_not_a_master_is_named(tmp_path):
    (tmp_path / "loads.dss").write_text(LOAD + TAIL)
    with pytest.raises(InputError, match="no New Circuit"):
        read_feeder(tmp_path / "loads.dss")


def test_a_run_script_with_reports_writes_nothing(shared, tmp_path, monkeypatch):
    folder = shared / "feeders" / "ieee" / "123Bus"
    before = sorted(folder.iterdir())
    monkeypatch.chdir(tmp_path)
    feeder = read_feeder(folder / "Run_IEEE123Bus.DSS")
    assert feeder.transformers[0].windings[1].tap == 1 + 7 * 0.00625
    assert sum(load.kw for load in feeder.loads) == 3490
    assert (sorted(folder.iterdir()), list(tmp_path.iterdir())) == (before, [])
