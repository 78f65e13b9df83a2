"""A script means here what it means in OpenDSS, which reads the same files by itself for comparison."""

import engine_probes
import pytest
from io_scripts import HEAD, TAIL

import sdpflow
from sdpflow.io.opendss.arithmetic import number
from sdpflow.io.opendss.child import call_in_child

FEEDER = HEAD + "New Line.far bus1=a bus2=b linecode=open length=3 units=km\nNew Load.b bus1=b kv=12.47 kw=1500\n"
SOLVED = TAIL + "Solve\n"
REGULATOR = """New Transformer.reg buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60
New Load.c bus1=c kv=12.47 kw=900 model=2
"""
TIE = """New Line.tie bus1=sourcebus bus2=b switch=yes
New SwtControl.tie switchedobj=line.tie normal=open state=closed
"""
PV = """New PVSystem.p bus1=b kv=12.47 kva=1200 pmpp=1000
New XYCurve.vv npts=4 xarray=[.5 .97 1.03 1.5] yarray=[1 1 -1 -1]
"""
METERED = "New EnergyMeter.m line.main\n" + SOLVED
STEP_DOWN = "New Load.c bus1=c kv=4.16 kw=300\nNew Transformer.t "
FILES = {
    "kw.dss": "Edit Load.b kw=100",
    "sub/kw.dss": "Edit Load.b kw=500",
    "sub/deep/kw.dss": "Edit Load.b kw=900",
    "sub/nested.dss": "Compile deep/empty.dss",
    "sub/deep/empty.dss": "",
    "units.txt": "p\n",
    "elements.txt": "PVSystem.p\n",
    "states.txt": "1\n0\n",
    "points.txt": "0\n.8\n1\n.9\n",
}

SCRIPTS = {
    "variable-in-a-calculation": "var @k=0.5\nSet LoadMult=(@k 1.5 *)",
    "variables-in-lists": f"var @kv=4.16 @bus=c\n{STEP_DOWN}buses=[b @bus] kvs=[12.47, @kv]",
    "variable-in-a-matrix": "var @r=.9\nEdit Line.far rmatrix=[@r|.1 @r|.1 .1 @r]",
    "variable-as-a-name": "var @n=x\nNew Load.@n bus1=b kv=12.47 kw=300\nEdit Load.x kw=700",
    "variable-in-a-reference": "var @l=far\nNew Relay.r monitoredobj=line.@l action=open",
    "variable-worked-out-when-used": "var @a=100\nvar @b=(@a 2 *)\nvar @a=300\nEdit Load.b kw=@b",
    "variable-copied-when-defined": "var @a=100\nvar @b=@a\nvar @a=300\nEdit Load.b kw=@b",
    "at-sign-inside-a-name": "var @b=c\nNew Load.a@b bus1=b kw=500\nEdit Load.a@b kw=100",
    "nested-compile": "Compile sub/nested.dss\nRedirect kw.dss",
    "compile-inside-redirect": "Redirect sub/nested.dss\nRedirect kw.dss",
    "pattern-keeps-its-case": "New Load.b7 bus1=b kw=900\nBatchEdit Load.^b\\D kw=10",
    "more-after-batchedit": "BatchEdit Load.base kw=100\n~ kvar=900",
    "more-after-an-unknown-object": "Edit Load.base\nEdit Load.typo kw=1\n~ kw=900",
    "more-after-a-question": "? Load.base.kw\n~ kw=10",
    "more-after-a-whole-class": "Disable Line.*\nEnable Line.*\n~ kw=10",
    "edit-circuit": "Edit Circuit.small pu=0.9",
    "reset-controls": TIE + SOLVED + "Reset controls",
    "reset-meters": TIE + SOLVED + "Reset meters",
    "mode-resets-controls": TIE + SOLVED + "Set mode=snapshot",
    "ends-in-daily-mode": TIE + SOLVED + "Set mode=daily",
    "event-control": REGULATOR + "Set ControlMode=event",
    "multirate-control": REGULATOR + "Set ControlMode=multirate",
    "time-passes": REGULATOR + "Set ControlMode=time\n" + SOLVED + "Set sec=100\nSolve",
    "next-time-step": REGULATOR + "Set ControlMode=time stepsize=1h\n" + SOLVED + "Next t\nSolve",
    "one-control-step": REGULATOR
    + TAIL
    + "_InitSnap\n_SolveNoControl\n_SampleControls\n_DoControlActions\nSet ControlMode=off",
    "next-year": "Set Year=1\nNext year\nNext year",
    "remove": METERED + "Remove Line.far",
    "remove-and-edit-its-load": METERED + "Remove Line.far\nEdit Load.eq_far_a kw=10",
    "admittance-loads": "Set LoadModel=admittance LoadMult=0.7",
    "list-of-elements": PV + "New InvControl.i mode=voltvar vvc_curve1=vv derlist=(file=elements.txt)",
    "list-of-names": PV + "New ExpControl.i pvsystemlist=(file=units.txt)",
    "list-of-states": "New Capacitor.c bus1=b numsteps=2 kvar=[300 600] states=(file=states.txt)",
}

CURVE = PV + "New XYCurve.e {}\nEdit PVSystem.p effcurve=e"
ARRAYS = CURVE.format("npts=2 xarray=[0 1] yarray=[.8 .9]")
SPUR = "New Line.spur phases=1 bus1=b.2 bus2=c.2\nNew Load.c bus1=c.2 phases=1 kv=7.2 kw=400\n"
EQUIVALENTS = {
    "points": (CURVE.format("npts=2 points=[0 .8 1 .9]"), ARRAYS),
    "points-without-npts": (CURVE.format('points="0,.8  1,(.3 3 *)"'), ARRAYS),
    "points-in-pairs": (CURVE.format("2 [(0, .8), (1, .9)]"), ARRAYS),
    "more-points-than-npts": (CURVE.format("npts=2 points=[0 .8 1 .9 2 .1]"), ARRAYS),
    "points-from-a-file": (CURVE.format("npts=2 points=(file=points.txt)"), ARRAYS),
    "fuse-open": ("New Fuse.f line.far ratedcurrent=900 action=open", "Disable Load.b\nOpen Line.far 1"),
    "fuse-action-first": ("New Fuse.f act=o monitoredobj=line.far", "Disable Load.b\nOpen Line.far 1"),
    "fuse-closed-again": ("New Fuse.f line.far ratedcurrent=900 action=open\nFuse.f.action=close", ""),
    "fuse-on-one-phase": (SPUR + "New Fuse.f line.spur ratedcurrent=900 action=open", ""),
    "calculation-of-calculations": ("var @a=100\nvar @a=(@a 2 *)\nEdit Load.b kw=(@a 3 *)", "Edit Load.b kw=600"),
}
"""Scripts that the engine cannot read by itself, each with another way to say the same."""


@pytest.fixture
def write(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    def master(body):
        path = tmp_path / "master.dss"
        path.write_text(FEEDER + body + "\n" + ("" if TAIL in body else TAIL))
        return path

    return master


@pytest.mark.parametrize("name", SCRIPTS)
def test_the_loss_is_that_of_opendss(write, name):
    master = write(SCRIPTS[name])
    expected = call_in_child(master, engine_probes.untouched_loss_kw)
    assert sdpflow.power_flow(master).loss_kw == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", EQUIVALENTS)
def test_what_the_engine_cannot_read_is_put_another_way(write, name):
    ours, theirs = EQUIVALENTS[name]
    expected = call_in_child(write(theirs), engine_probes.untouched_loss_kw)
    assert sdpflow.power_flow(write(ours)).loss_kw == pytest.approx(expected, rel=1e-5)


def test_the_base_frequency_may_be_a_calculation(write):
    assert sdpflow.load(write("var @f=100\nSet DefaultBaseFrequency=(@f 2 /)")).feeder.frequency_hz == 50


@pytest.mark.parametrize(
    "text",
    ["7 2 - 3 /", "2 3 ^ sqrt inv", "30 sin 40 cos + tan", ".3 asin .2 acos atan2", "2 5 swap / ln exp sqr", "pi atan"],
)
def test_calculations_come_out_as_in_the_engine(write, text):
    load = sdpflow.load(write(f"Edit Load.b kw=({text})")).feeder.loads[1]
    assert number(text) == pytest.approx(load.kw)


def test_a_continuation_that_lands_elsewhere_is_noted(write):
    notes = sdpflow.load(write(SCRIPTS["more-after-batchedit"])).feeder.notes
    assert any("~ line" in note and "load.b (master.dss, line 10)" in note for note in notes)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("New Load.x bus1=b.-1 phases=1", "line 9: .*negative node"),
        ("New LineGeometry.g nphases=3\n~ cond=1", "line 10: .*nconds must come before cond"),
        ("New Line.x bus1=a bus2=b phases=(10 9 ^)", "line 9: .*should be from 1 to 100"),
        ("New XYCurve.e points=[1 2 3]", "line 9: points has 3 values"),
        ("New Fuse.f line.far action=blow", "line 9: .*open or close"),
        ("var @a=(@b 1 +) @b=(@a 1 +)\nEdit Load.b kw=@a", "line 10: .*defined by one another"),
        ("New Isource.x bus1=a amps=5", 'line 9: isource "x"'),
    ],
)
def test_a_slip_is_refused_at_its_own_line(write, body, message):
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.load(write(body))
