"""Small scripts with controls of every kind, and where OpenDSS settles them under a series of loads."""

import opendssdirect

LOADS = [1.0, 0.2, 0.5, 1.5, 1.1, 0.05, 0.8, 1.7, 0.35, 1.0, 0.1, 1.3]
"""Multipliers for a day in steps of two hours. They jump, so that hysteresis shows."""

_HEAD = """new circuit.t basekv=12.47 pu=1.0 bus1=s mvasc3=200 mvasc1=210
new linecode.c nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=300 c0=150 units=km
new line.up bus1=s bus2=a linecode=c length=2 units=km
"""
_TAIL = """new line.down bus1=b bus2=c linecode=c length=3 units=km
new load.all bus1=c kv=12.47 kw=1500 kvar=900 conn=delta
new load.one bus1=c.2.3 phases=1 kv=12.47 kw=500 kvar=300 conn=delta
{controls}
batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=100
set voltagebases=[12.47] tolerance=1e-9 maxiterations=100 maxcontroliter=200
calcv
"""
GANGED = "new transformer.r phases=3 buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] xhl=1 %imag=2"
RELAY = "new regcontrol.r transformer=r winding=2 vreg=122 band=2 ptratio=60 ctprim=100"
JUMPER = "new line.jumper bus1=a bus2=b linecode=c length=0.1 units=km"
BANK = "new capacitor.k bus1=c kv=12.47 kvar=600"
SWITCH = "new capcontrol.kc capacitor=k element=line.down"


def script(link, controls=""):
    """A source, the `link` from bus a to bus b, and an unbalanced load at bus c."""
    return f"{_HEAD}{link}\n{_TAIL.format(controls=controls)}"


def _single_phase(ports, transformer, relay):
    return "\n".join(
        f"new transformer.r{k} phases=1 {transformer.format(port)}\n"
        f"new regcontrol.r{k} transformer=r{k} winding=2 {relay.format(port, k=k)}"
        for k, port in enumerate(ports)
    )


REGULATORS = {
    "ganged": script(GANGED, RELAY),
    "phase 2": script(GANGED, f"{RELAY} ptphase=2 r=2 x=4"),
    "highest phase": script(GANGED, f"{RELAY} ptphase=max r=2 x=4"),
    "lowest phase": script(GANGED, f"{RELAY} ptphase=min r=2 x=4"),
    "ldc_z": script(GANGED, f"{RELAY} ldc_z=4"),
    "remote bus": script(GANGED, f"{RELAY} bus=c.3 r=5 remoteptratio=61"),
    "first-house limit": script(GANGED, f"{RELAY} band=8 vreg=124 vlimit=122"),
    "band under a step": script(GANGED, f"{RELAY} band=0.2"),
    "short range": script(f"{GANGED} wdg=2 mintap=0.98 maxtap=1.04 numtaps=6", f"{RELAY} r=2 x=4"),
    "tap on the primary": script(GANGED, f"{RELAY} tapwinding=1 maxtapchange=2"),
    "locked": script(f"{GANGED} taps=[1 1.0125]", f"{RELAY} maxtapchange=0"),
    "two relays": script(GANGED, f"{RELAY} band=6\nnew regcontrol.q like=r ptphase=3 delay=30"),
    "delta winding": script(f"{GANGED} conns=[delta delta]", f"{RELAY} ptratio=104 ptphase=2 r=2 x=3"),
    "open delta": script(
        _single_phase(
            ["1.2", "3.2"],
            "buses=[a.{0} b.{0}] conns=[delta delta] kvs=[12.47 12.47] kvas=[2000 2000] xhl=1",
            "vreg=122 band=2 ptratio=104 ctprim=100 r=1 x={k}",
        ),
        "new line.common phases=1 bus1=a.2 bus2=b.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0",
    ),
    "series windings": script(
        _single_phase(
            "123",
            "buses=[m{0}.1.0 m{0}.1.2] kvs=[7.2 0.72] kvas=[200 200] xhl=1 wdg=2 maxtap=1 mintap=-1 tap=0",
            "bus=m{0}.1 vreg=118.5 band=1 ptratio=60 maxtapchange=1",
        ),
        "\n".join(
            f"new reactor.in{k} phases=1 bus1=a.{k} bus2=m{k}.2 r=0.001 x=0.001\n"
            f"new reactor.out{k} phases=1 bus1=m{k}.1 bus2=b.{k} r=0.001 x=0.001"
            for k in "123"
        ),
    ),
    "cascade": script(
        f"{GANGED.replace('a b', 'a m')}\n{GANGED.replace('.r ', '.q ').replace('a b', 'm b')}",
        f"{RELAY} delay=30 inversetime=yes\nnew regcontrol.q like=r transformer=q vreg=124 r=2 x=4 delay=20",
    ),
}
CAPACITORS = {
    "voltage": script(JUMPER, f"{BANK}\n{SWITCH} terminal=2 type=voltage on=116 off=120.5 ptphase=3"),
    "mean voltage": script(JUMPER, f"{BANK}\n{SWITCH} terminal=2 type=voltage on=116 off=120.5 ptphase=avg"),
    "delta bank": script(JUMPER, f"{BANK} conn=delta\n{SWITCH} terminal=2 type=voltage on=116 off=121 ptratio=104"),
    "floating star": script(JUMPER, f"{BANK} bus2=c.4.4.4\n{SWITCH} type=kvar on=500 off=-400"),
    "current": script(JUMPER, f"{BANK}\n{SWITCH} type=current ctratio=10 on=9 off=5 ctphase=2"),
    "current at the far end": script(JUMPER, f"{BANK}\n{SWITCH} terminal=2 type=current ctratio=1 on=70 off=31.5"),
    "least current": script(JUMPER, f"{BANK}\n{SWITCH} terminal=2 type=current ctratio=1 on=90 off=50 ctphase=min"),
    "steps": script(JUMPER, f"{BANK} kvar=1200 numsteps=4\n{SWITCH} type=kvar on=200 off=-200"),
    "unequal steps": script(
        JUMPER, f"new capacitor.k bus1=c kv=12.47 numsteps=3 cuf=[3 5 8]\n{SWITCH} type=kvar on=300 off=-300"
    ),
    "power factor": script(JUMPER, f"{BANK} numsteps=2\n{SWITCH} type=pf on=0.95 off=-0.97"),
    "power factor by default": script(JUMPER, f"{BANK}\n{SWITCH} type=pf pctminkvar=120"),
    "clock": script(JUMPER, f"{BANK}\n{SWITCH} type=time on=8 off=18"),
    "clock over midnight": script(JUMPER, f"{BANK}\n{SWITCH} type=time on=20 off=5"),
    "override": script(
        JUMPER, f"{BANK}\n{SWITCH} terminal=2 type=kvar on=5000 off=-5000 voltoverride=yes vmin=116 vmax=121"
    ),
    "at the source": script(JUMPER, f"{BANK}\n{SWITCH} element=vsource.source type=current ctratio=1 on=90 off=50"),
    "with a regulator": script(
        GANGED, f"{RELAY} r=2 x=4 delay=30\n{BANK}\n{SWITCH} element=transformer.r type=kvar on=500 off=-400"
    ),
}


def settled_in_opendss(master, loads, step_hours=2):
    """For each load in turn: the taps, the capacitors' steps, and the source's kW. The voltage bands are off."""
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    run = dss.Text.Command
    run(f'redirect "{master}"')
    run("set maxiterations=200 maxcontroliter=200")
    run("solve")
    run("batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=100")
    answers = []
    for number, load in enumerate(loads, start=1):
        run(f"set tolerance=1e-9 loadmult={load} hour={number * step_hours}")
        run("solve")
        taps = {each.Name(): each.TapNumber() for each in dss.RegControls}
        capacitors = {each.Name(): int(sum(each.States())) for each in dss.Capacitors}
        answers.append((taps, capacitors, -dss.Circuit.TotalPower()[0]))
    return answers
