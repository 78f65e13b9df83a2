"""OpenDSS's own answer for a script. Nothing here uses sdpflow."""

import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import opendssdirect

SHARED_MASTERS = (
    "epri/ckt5/Master_ckt5.dss",
    "ieee/123Bus/IEEE123Master.dss",
    "ieee/123Bus/Run_IEEE123Bus.DSS",
    "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee/34Bus/Run_IEEE34Mod1.dss",
    "ieee/34Bus/Run_IEEE34Mod2.dss",
    "ieee/34Bus/ieee34Mod1.dss",
    "ieee/34Bus/ieee34Mod2.dss",
    "ieee/37Bus/ieee37.dss",
    "ieee/4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "ieee/4Bus-GrdYD-Bal/4Bus-GrdYD-Bal.DSS",
    "ieee/4Bus-YY-Bal/4Bus-YY-Bal.DSS",
    "ieee/8500-Node/Master-unbal.dss",
    "ieee/8500-Node/Master.dss",
    "ieee/LVTestCase/Master.dss",
    "small/case3_balanced_pv.dss",
    "small/case3_lm_models.dss",
    "small/case3_unbalanced.dss",
    "small/case3_unbalanced_delta_loads.dss",
    "small/case3_unbalanced_switch.dss",
    "small/case4_phase_drop.dss",
    "small/case_mxshunt.dss",
    "small/trans_3w_center_tap.dss",
    "small/ut_trans_2w_dy_lag.dss",
    "small/ut_trans_2w_yy.dss",
    "study/baran_wu_33.dss",
    "study/ieee123_plain.dss",
    "study/ieee33_3ph.dss",
    "utility/iowa240/Master.dss",
    "utility/nando_lv/LVcircuit-master.txt",
    "utility/smartds_urban_p12udt1277/Master.dss",
)
"""Relative to the folder `feeders` of the `shared` fixture."""

_OUTPUT = re.compile(rb"(?im)^[ \t]*(show|plot|export|save|dump|help|visualize|summary|buscoords|interpolate)\b.*$")
_REDIRECT = re.compile(rb"""(?im)^([ \t]*(?:redirect|compile)[ \t]+)(?:[("']([^)"'\r\n]+)[)"']|([^\s!]+))""")
_FREQUENCY = re.compile(rb"(?im)^[ \t]*set[ \t]+defaultbasef\w*[ \t]*=[ \t]*(\d+)")


@dataclass(frozen=True)
class Solution:
    volts: dict[tuple[str, int], complex]
    kv_base: dict[str, float]
    """Phase to ground; 0 where the script sets none."""
    loss_kw: float
    source_kva: complex
    """Delivered by the first source at its bus."""
    ungrounded: frozenset[str]
    """Buses on a section that no source or winding grounds."""


def _copy_scripts(script: Path, folder: Path, frequencies: list[bytes]) -> Path:
    """Copy a script and those that it redirects to, without the commands that write or draw."""

    def redirected(match: re.Match[bytes]) -> bytes:
        target = script.parent
        for part in (match[2] or match[3]).decode().replace("\\", "/").split("/"):
            target = next((entry for entry in target.iterdir() if entry.name.lower() == part.lower()), target / part)
        return b'redirect "%s"' % bytes(_copy_scripts(target, folder, frequencies)) if target.exists() else match[0]

    text = _OUTPUT.sub(b"", script.read_bytes())
    text = re.sub(rb"(?i)(file=)([^\s)\]]+)", lambda m: b'%s"%s"' % (m[1], bytes(script.parent / m[2].decode())), text)
    frequencies += _FREQUENCY.findall(text)
    text = _REDIRECT.sub(redirected, text)
    copy = folder / f"{len(list(folder.iterdir()))}.dss"
    copy.write_bytes(text)
    return copy


def solve_in_opendss(
    master: Path, extra: Sequence[str] = (), workdir: Path | None = None, as_written: bool = False
) -> Solution:
    """Let the controls settle, freeze them, run `extra`, turn the load band off and solve to 1e-10.

    `as_written` runs the files where they are, and not copies without the commands that write or draw.
    """
    basic = opendssdirect.Basic
    for allow in (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms):
        allow(False)
    dss = opendssdirect.NewContext()
    run = dss.Text.Command
    folder = Path(tempfile.mkdtemp(dir=workdir))
    try:
        frequencies = [b"60"]
        copy = master if as_written else _copy_scripts(Path(master).resolve(), folder, frequencies)
        run(f"set defaultbasefrequency={frequencies[-1].decode()}")
        run(f'compile "{copy}"')
        run("set maxiterations=200 maxcontroliter=200")
        if dss.Solution.Mode() != 0:
            run("set mode=snapshot")
        run("solve")
        run("set controlmode=off")
        for command in extra:
            run(command)
        run("batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=1000")
        for kind in ("generator", "pvsystem", "storage"):
            run(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000")
        run("set tolerance=1e-10 maxiterations=500")
        run("solve")
        if not dss.Solution.Converged():
            # Round-off on a floating section can stay above the tolerance; the voltages are then as good as they get.
            run("set tolerance=1e-7")
            run("solve")
        assert dss.Solution.Converged(), f"OpenDSS did not converge on {master}"
        return _solution(dss)
    finally:
        dss.Basic.ClearAll()
        shutil.rmtree(folder)


def _ungrounded(dss) -> frozenset[str]:
    neighbours: dict[str, list[str]] = defaultdict(list)
    grounded = []
    for name in dss.Circuit.AllElementNames():
        kind = name.partition(".")[0].lower()
        dss.Circuit.SetActiveElement(name)
        if kind not in ("vsource", "transformer", "line", "reactor", "capacitor") or not dss.CktElement.Enabled():
            continue
        buses = [bus.partition(".")[0].lower() for bus in dss.CktElement.BusNames()]
        nodes = np.reshape(dss.CktElement.NodeOrder(), (len(buses), -1))
        if kind == "transformer":
            dss.Transformers.Name(name.partition(".")[2])
            for winding, bus in enumerate(buses):
                dss.Transformers.Wdg(winding + 1)
                has_neutral = len(nodes[winding]) == 2 or not dss.Transformers.IsDelta()
                if has_neutral and (0 in nodes[winding] or dss.Transformers.Rneut() >= 0):
                    grounded.append(bus)
        elif len(set(buses)) == 2 and nodes[1].any():
            neighbours[buses[0]].append(buses[1])
            neighbours[buses[1]].append(buses[0])
        elif kind != "capacitor":
            grounded.append(buses[0])
    reached = set(grounded)
    while grounded:
        further = set(neighbours[grounded.pop()]) - reached
        reached |= further
        grounded += further
    return frozenset(dss.Circuit.AllBusNames()) - reached


def _solution(dss) -> Solution:
    nodes = [name.rpartition(".") for name in dss.Circuit.AllNodeNames()]
    values = np.array(dss.Circuit.AllBusVolts()).view(complex)
    volts = {(bus, int(node)): complex(value) for (bus, _, node), value in zip(nodes, values, strict=True)}
    kv_base = {}
    for index in range(dss.Circuit.NumBuses()):
        dss.Circuit.SetActiveBusi(index)
        kv_base[dss.Bus.Name()] = dss.Bus.kVBase()
    loss_kw = dss.Circuit.Losses()[0] / 1e3
    dss.Vsources.First()
    powers = np.array(dss.CktElement.Powers()).view(complex)
    return Solution(volts, kv_base, loss_kw, complex(-powers[: len(powers) // 2].sum()), _ungrounded(dss))
