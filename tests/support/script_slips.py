"""Ordinary OpenDSS scripts with one token wrong, as people mistype them.

`python tests/support/script_slips.py FIRST_SEED COUNT` tries many, and lists each that is neither solved nor refused
with a plain message.
"""

import random
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

from io_scripts import BODIES, HEAD, TAIL

import sdpflow
from sdpflow.io.opendss.server import EngineFailure

_FAR = "New Line.far bus1=a bus2=b linecode=open length=3 units=km\nNew Load.far bus1=b kv=12.47 kw=900 kvar=300\n"
MORE_BODIES = {
    "protection": _FAR
    + """New TCC_Curve.slow npts=3 c_array=[2 5 10] t_array=[10 2 0.5]
        New Fuse.f monitoredobj=line.far monitoredterm=1 fusecurve=slow ratedcurrent=200 action=close
        New Recloser.r monitoredobj=line.main monitoredterm=1 phasetrip=600 shots=3 recloseintervals=[1 2]
        New Relay.r monitoredobj=line.main switchedobj=line.main switchedterm=1 phasecurve=slow phasetrip=800
        New Line.tie bus1=sourcebus bus2=b switch=yes
        New SwtControl.tie switchedobj=line.tie switchedterm=1 normal=open state=open
        """,
    "inverters": _FAR
    + """New XYCurve.eff npts=3 points=[0.1 0.86 0.4 0.93 1 0.97]
        New XYCurve.vv npts=4 xarray=[0.5 0.97 1.03 1.5] yarray=[1 1 -1 -1]
        New TShape.warm npts=3 interval=8 temp=[15 40 20]
        New LoadShape.sun npts=3 interval=8 mult=[0 1 0.2] qmult=[0 0.5 0.1]
        New PVSystem.p phases=3 bus1=b kv=12.47 kva=600 pmpp=500 effcurve=eff daily=sun tdaily=warm
        New InvControl.p mode=voltvar vvc_curve1=vv derlist=[pvsystem.p] deltaq_factor=0.2
        """,
    "storage": _FAR
    + """New LoadShape.day npts=3 interval=0 hour=[0 6 18] mult=[0.4 1 0.7] action=normalize
        New Storage.s phases=3 bus1=b kv=12.47 kwrated=200 kwhrated=800 %stored=50 daily=day
        New StorageController.s element=line.main terminal=1 kwtarget=1100 elementlist=[s] weights=[1]
        New Generator.g bus1=b kv=12.47 kw=200 model=3 vpu=1 maxkvar=100 minkvar=-100
        BatchEdit Load..* daily=day
        """,
    "spacing-and-codes": """New WireData.w gmrac=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
        New LineSpacing.pole nconds=4 nphases=3 units=ft x=[-4 -1 3 0] h=[28 28 28 24]
        New Line.far bus1=a bus2=b spacing=pole wires=[w w w w] length=1 units=mi
        New LineGeometry.g nconds=4 nphases=3 spacing=pole wires=[w w w w] reduce=yes
        New Line.on bus1=b bus2=c geometry=g length=1 units=mi
        New XfmrCode.pole phases=1 windings=2 kvs=[7.2 0.24] kvas=[50 50] xhl=2
        New Transformer.t xfmrcode=pole
        ~ wdg=1 bus=c.1
        ~ wdg=2 bus=d.1
        New Load.d bus1=d.1 phases=1 kv=0.24 kw=20
        """,
    "commands": _FAR
    + """var @kw=400
        New EnergyMeter.m element=line.main terminal=1
        New Line.end bus1=b bus2=c linecode=open
        New Load.c like=far bus1=c kw=(@kw 2 /)
        Set VoltageBases=[12.47] ControlMode=static
        CalcVoltageBases
        SetkVBase bus=c kvll=12.47
        Solve mode=snapshot
        Reconductor line1=main line2=far linecode=open
        Remove elementname=line.end keepload=yes
        Load.far.kw=700
        Reset controls
        """,
}
ORDINARY = [HEAD + body + TAIL for body in (BODIES | MORE_BODIES).values()]

_TOKEN = re.compile(r"(?:[^\s\[(]|\[[^\]]*\]|\([^)]*\))+")
_NUMBER = re.compile(r"(?<![A-Za-z\d])\d+")
_ODD_NUMBERS = ("0", "1", "2", "3", "4", "7", "-1", "0.5", "99", "1e9", "1e-9", "")


def _wrong_number(token, others, rng):
    numbers = list(_NUMBER.finditer(token))
    if not numbers:
        return ""
    number = rng.choice(numbers)
    return token[: number.start()] + rng.choice(_ODD_NUMBERS) + token[number.end() :]


def _wrong_count(token, others, rng):
    """An entry of a list, or a node of a bus, too few or too many."""
    entries = list(re.finditer(r"[ |.][\w-]+", token))
    if not entries:
        return _wrong_number(token, others, rng)
    entry = rng.choice(entries)
    return token[: entry.start()] + entry[0] * rng.choice((0, 2)) + token[entry.end() :]


def _dropped_character(token, others, rng):
    position = rng.randrange(len(token))
    return token[:position] + token[position + 1 :]


SLIPS = (
    lambda token, others, rng: "",
    lambda token, others, rng: token.rpartition("=")[2],  # the name is left out
    lambda token, others, rng: token.partition("=")[0] + "=" + rng.choice(others).rpartition("=")[2],
    lambda token, others, rng: rng.choice(others),
    _wrong_number,
    _wrong_number,
    _wrong_count,
    _dropped_character,
)


def slipped_script(seed):
    """A script with one slip, and the line that has it."""
    rng = random.Random(seed)
    rich = [script for script in ORDINARY if len(script) > len(HEAD + TAIL) + 350]
    script = rng.choice(rng.choice((ORDINARY, rich)))
    tokens = list(_TOKEN.finditer(script))
    own = [token for token in tokens if token.start() >= len(HEAD)]  # every script has the same head
    token = rng.choice(tokens if rng.random() < 0.2 else own)
    wrong = token[0]
    while wrong == token[0]:
        wrong = rng.choice(SLIPS)(token[0], [other[0] for other in tokens], rng)
    text = script[: token.start()] + wrong + script[token.end() :]
    return text, f"{token[0]} -> {wrong}: " + text.split("\n")[script.count("\n", 0, token.start())].strip()


def outcome(text, folder):
    """What `pf` makes of a script, and its words. Any error but an `InputError` would be a traceback, and is raised."""
    path = folder / "slip.dss"
    path.write_text(text)
    try:
        result = sdpflow.power_flow(path)
    except sdpflow.InputError as error:
        message = str(error)
        assert "slip.dss" in message, message
        unforeseen = isinstance(error, EngineFailure) or re.search("engine (crashed|hung)", message)
        return "engine failed" if unforeseen else "refused", message
    result.to_dict()
    for note in result.notes:
        if "differs from OpenDSS" in note:
            return "differs", note
    return result.status, result.summary


def main(first_seed, count):
    totals = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first_seed, first_seed + count):
            text, slip = slipped_script(seed)
            try:
                kind, words = outcome(text, Path(folder))
            except Exception as error:
                kind, words = "traceback", repr(error)
            totals[kind] += 1
            if kind not in ("solved", "failed", "refused"):
                print(f"{seed} {kind}: {slip}\n    {words.replace(folder, '')}", flush=True)
    print(dict(totals))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
