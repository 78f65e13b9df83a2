"""Small OpenDSS scripts, each showing one thing that feeders have, and how two solutions are compared."""

from itertools import combinations, product
from pathlib import Path

HEAD = """Clear
New Circuit.small basekv=12.47 pu=1.02 angle=10 mvasc3=200 mvasc1=180
New Linecode.open nphases=3 units=km rmatrix=[.35|.16 .34|.15 .14 .36] xmatrix=[1.0|.5 1.05|.42 .38 1.03]
~ cmatrix=[10|-3 9.5|-2 -1.5 9.8]
New Line.main bus1=sourcebus bus2=a linecode=open length=2 units=km
New Load.base bus1=a.1 phases=1 kv=7.2 kw=300 kvar=100
"""
TAIL = "Set VoltageBases=[12.47 4.16 0.416 0.208]\nCalcVoltageBases\n"

_WYE_LOADS = """New Load.b1 bus1=b.1 phases=1 kv=2.4 kw=300 kvar=120
New Load.b2 bus1=b.2 phases=1 kv=2.4 kw=150 kvar=40
"""
_DELTA_LOADS = """New Load.b12 bus1=b.1.2 phases=1 conn=delta kv=4.16 kw=300 kvar=120
New Load.b bus1=b conn=delta kv=4.16 kw=450 kvar=100
"""
_STEP_DOWN = "New Transformer.t kvs=[12.47 4.16] kvas=[2000 2000] xhl=5 %loadloss=1 %noloadloss=0.2 %imag=1 "
_LATERAL = "New Line.lateral bus1=a bus2=b linecode=open length=3 units=km\n"
_FAR_LOAD = "New Load.far bus1=b kv=12.47 kw=2000 kvar=700\n"
_EVERY_MODEL = "".join(
    f"New Load.m{model}{i} {place} kw=90 kvar=50 model={model} cvrwatts=0.7 cvrvars=2.6 zipv=[.2 .3 .5 .6 -.1 .5 0]\n"
    for model in range(1, 9)
    for i, place in enumerate(
        ("bus1=b kv=13.2", "bus1=b conn=delta kv=12", "bus1=b.2.3 phases=1 kv=13", "bus1=b.1.3 phases=2 kv=12")
    )
)

BODIES = {
    **{
        f"{high}-{low}-{shift}": _STEP_DOWN
        + f"buses=[a b] conns=[{high} {low}] leadlag={shift} taps=[1.025 0.99]\n"
        + (_WYE_LOADS if low == "wye" else _DELTA_LOADS)
        for high, low, shift in product(("wye", "delta"), ("wye", "delta"), ("lag", "lead"))
        if high != low or shift == "lag"
    },
    "step-up": "New Transformer.t buses=[b a] conns=[delta wye] kvs=[4.16 12.47] kvas=[2000 1500]\n" + _DELTA_LOADS,
    "ungrounded-wye": _STEP_DOWN + "buses=[a.1.2.3.4 b] conns=[wye delta]\n" + _DELTA_LOADS,
    "neutral-impedance": _STEP_DOWN + "buses=[a b.1.2.3.4] conns=[delta wye] wdg=2 rneut=0.4 xneut=0.3\n" + _WYE_LOADS,
    "open-delta": """New Transformer.t1 phases=1 buses=[a.1 b.1.2] kvs=[7.2 4.16] kvas=[1000 1000] xhl=4
        New Transformer.t2 like=t1 buses=[a.2 b.2.3]
        """
    + _DELTA_LOADS,
    "two-phase-transformer": _STEP_DOWN + "phases=2 buses=[a.1.2 b.1.2] kvs=[12.47 4.16] kvas=[900 900]\n" + _WYE_LOADS,
    "centre-tap": """New Transformer.t phases=1 windings=3 buses=[a.2.0 b.1.0 b.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]
        ~ %rs=[.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36 %imag=0.5 %noloadloss=0.2
        New Load.leg bus1=b.1 phases=1 kv=.12 kw=9 pf=0.95
        New Load.both bus1=b.1.2 phases=1 kv=.24 kw=20 pf=0.9
        """,
    "three-winding": """New Transformer.t windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 .416]
        ~ kvas=[3000 2000 1000] xhl=6 xht=8 xlt=4 %rs=[.3 .4 .5] %imag=1
        New Load.c bus1=c conn=delta kv=.416 kw=200 kvar=50
        """
    + _WYE_LOADS,
    "regulator": _LATERAL
    + """New Transformer.reg buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
        New RegControl.reg transformer=reg winding=2 vreg=125 band=2 ptratio=60
        New Load.c bus1=c kv=12.47 kw=2000 kvar=900
        New Capacitor.bank bus1=b kv=12.47 kvar=600 states=[0]
        New CapControl.bank capacitor=bank element=line.lateral type=kvar onsetting=400 offsetting=-400
        """,
    "explicit-neutral": """New Transformer.t buses=[a b.1.2.3.4] conns=[delta wye] kvs=[12.47 .416] kvas=[250 250]
        New Reactor.earth phases=1 bus1=b.4 bus2=b.0 r=0.5 x=0
        New Line.four phases=4 bus1=b.1.2.3.4 bus2=c.1.2.3.4 length=0.2 cmatrix=[0|0 0|0 0 0|0 0 0 0]
        ~ rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .4] xmatrix=[.7|.6 .7|.6 .6 .7|.6 .6 .6 .7]
        New Reactor.rod phases=1 bus1=c.4 bus2=c.0 r=10 x=0.1
        New Load.c1 bus1=c.1.4 phases=1 kv=.24 kw=25 kvar=5
        New Load.c bus1=c.1.2.3.4 kv=.416 kw=30 kvar=9
        """,
    "neutral-earthed-by-a-branch": _STEP_DOWN
    + "buses=[a b.1.2.3.4] conns=[delta wye]\nNew Reactor.earth phases=1 bus1=b.4 bus2=earth.0 r=0.5 x=0.1\n"
    + _WYE_LOADS,
    "load-neutral-impedance": _LATERAL + "New Load.far bus1=b.1.2.3.4 kv=12.47 kw=900 kvar=200 model=2 rneut=20\n",
    "load-models": _LATERAL + _EVERY_MODEL + "Set LoadMult=0.8\n",
    "load-status-and-growth": _LATERAL
    + """New GrowthShape.fast npts=2 year=[1 3] mult=[1.1 1.2]
        New Load.fixed bus1=b kv=12.47 kw=300 pf=0.9 status=fixed
        New Load.exempt bus1=b kv=12.47 kva=300 pf=-0.9 status=exempt growth=fast
        New Load.allocated bus1=b kv=12.47 xfkva=500 allocationfactor=0.7 pf=0.92
        New Load.billed bus1=b kv=12.47 kwh=40000 pf=0.92
        New Load.open-delta bus1=b.1.2.3 phases=2 conn=delta kv=12.47 kw=200 pf=0.92
        Set LoadMult=1.3 %growth=3 Year=5
        """,
    "allocated-loads": _LATERAL
    + """New Load.far bus1=b kv=12.47 xfkva=1000 pf=0.92
        New EnergyMeter.head element=line.lateral peakcurrent=[60 60 60]
        CalcVoltageBases
        AllocateLoads
        """,
    "open-terminals": _LATERAL
    + _FAR_LOAD
    + """New Line.tie bus1=sourcebus bus2=b linecode=open length=4 units=km
        Open Line.tie 2
        New Line.broken bus1=a bus2=b linecode=open length=5 units=km
        Open Line.broken term=1 cond=2
        New Line.spare bus1=a bus2=b linecode=open enabled=no
        """,
    "dead-section": _LATERAL
    + _FAR_LOAD
    + """New Line.switch bus1=b bus2=c switch=yes enabled=no
        New Line.beyond bus1=c bus2=d linecode=open
        New Transformer.spare buses=[b e] kvs=[12.47 4.16] enabled=no
        """,
    "closed-switches": _FAR_LOAD
    + """New Line.three bus1=a bus2=m switch=yes r1=2 r0=5
        New Line.two phases=2 bus1=m.1.2 bus2=b.1.2 switch=yes r0=40
        New Line.one phases=1 bus1=m.3 bus2=b.3 switch=yes
        """,
    "parallel-lines": _LATERAL + _FAR_LOAD + "New Line.second bus1=b bus2=a r1=.3 x1=.6 r0=.9 x0=1.9 length=2\n",
    "reactors-and-capacitors": _FAR_LOAD
    + """New Reactor.series bus1=a bus2=m r=0.2 x=2
        New Capacitor.series bus1=m bus2=b cuf=2000
        New Capacitor.delta bus1=b conn=delta kv=12.47 kvar=300
        New Capacitor.floating bus1=b bus2=b.4.4.4 kv=12.47 kvar=150
        New Capacitor.steps bus1=a kv=12.47 numsteps=3 kvar=[100 200 300] states=[1 1 0]
        New Reactor.shunt bus1=m.2 phases=1 kv=7.2 kvar=80 rp=9000
        New Fault.tree bus1=b.3 r=2000
        """,
    "geometry-and-cables": _FAR_LOAD
    + """New WireData.acsr rac=0.19 runits=km gmrac=0.74 gmrunits=cm diam=1.83 radunits=cm
        New LineGeometry.pole nconds=4 nphases=3 reduce=yes
        ~ cond=1 wire=acsr x=-1.2 h=9 units=m
        ~ cond=2 wire=acsr x=-0.4 h=9 units=m
        ~ cond=3 wire=acsr x=1 h=9 units=m
        ~ cond=4 wire=acsr x=0 h=7.5 units=m
        New CNData.cable k=13 diastrand=0.16 gmrstrand=0.06 rstrand=9.2 epsr=2.3 inslayer=0.56 diains=2.7 diacable=3.2
        ~ rac=0.25 runits=km gmrac=0.52 gmrunits=cm diam=1.44 radunits=cm
        New LineGeometry.trench nconds=3 nphases=3
        ~ cond=1 cncable=cable x=-0.15 h=-1 units=m
        ~ cond=2 cncable=cable x=0 h=-1 units=m
        ~ cond=3 cncable=cable x=0.15 h=-1 units=m
        Set EarthModel=Carson
        New Line.overhead bus1=a bus2=m geometry=pole length=2 units=km
        New Line.buried bus1=m bus2=b geometry=trench length=900 units=m
        """,
    "fifty-hertz": _LATERAL + _FAR_LOAD + "New Capacitor.c bus1=b cuf=5\nSet DefaultBaseFrequency=50\n",
    "generators": _LATERAL
    + _FAR_LOAD
    + """New Generator.mill bus1=b kv=12.47 kw=400 pf=0.9
        New Generator.impedance bus1=b kv=13.2 kw=100 kvar=30 model=2
        New Generator.high bus1=b.1.2 phases=1 conn=delta kv=10 kw=50 kvar=-20
        New PVSystem.roof bus1=b.3 phases=1 kv=7.2 kva=120 pmpp=100 irradiance=0.8 pf=-0.95
        New Storage.bank bus1=b kv=12.47 kwrated=200 kva=220 kwhrated=800 %stored=50 state=charging %charge=60
        Set GenMult=0.9
        """,
    "second-source": _LATERAL + _FAR_LOAD + "New Vsource.other bus1=b basekv=12.47 angle=9 mvasc3=50 mvasc1=40\n",
}


def write_script(folder: Path, body: str) -> Path:
    path = folder / "small.dss"
    path.write_text(HEAD + body + TAIL, encoding="utf-8")
    return path


def largest_difference(volts: dict, expected, bases: dict[str, float]) -> float:
    """In per unit, over the live nodes of the oracle's solution; between nodes where a section is ungrounded."""
    nodes: dict[str, dict[int, complex]] = {}
    for (bus, node), value in expected.volts.items():
        if abs(value) > 1e-3 * 1e3 * bases[bus]:
            nodes.setdefault(bus, {})[node] = (volts[bus, node] - value) / (1e3 * bases[bus])
    return max(
        abs(error)
        for bus, errors in nodes.items()
        for error in (
            [a - b for a, b in combinations(errors.values(), 2)] if bus in expected.ungrounded else errors.values()
        )
    )
