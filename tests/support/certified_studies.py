"""Small studies whose certificates have every kind of part, for the tests of the writer and of the checker."""

from controlled_feeders import BANK, GANGED, JUMPER, RELAY, script

import sdpflow

SOP = {"name": "tie", "buses": ["a", "c"], "kva": 200, "loss_coefficient": 0.02}
LIMITS = {"v_min": 0.9, "v_max": 1.08}
_SHORT_RANGE = f"{GANGED} wdg=2 mintap=0.98 maxtap=1.04 numtaps=6"
_WYE_LOAD = "new load.zip bus1=c.1 phases=1 kv=7.2 kw=200 kvar=80 model=5"


def study_of(folder, text=None, **settings):
    """A study on a script, which by default has a regulator, a capacitor bank, and delta and wye loads."""
    master = folder / "feeder.dss"
    master.write_text(text or script(_SHORT_RANGE, f"{RELAY} r=2 x=4 band=4\n{BANK}\n{_WYE_LOAD}"))
    return sdpflow.load({"format": 1, "feeder": str(master), "limits": LIMITS} | settings)


RING = script(
    JUMPER,
    "new line.tie bus1=a bus2=c linecode=c length=2 units=km\nopen line.tie 2\n"
    "new line.spur phases=1 bus1=s.1 bus2=c.1 r1=1 x1=1 enabled=no",
)
"""Its tie is open at one end, and its spur has too few phases to supply anything alone."""


def two_steps(folder):
    (folder / "day.csv").write_text("hour,load,price\n0,0.6,0.5\n1,1.0,1.5\n")
    return {"profiles": str(folder / "day.csv"), "load": "load", "price": "price"}
