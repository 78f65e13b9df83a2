"""OpenDSS's own snapshot and run of a whole circuit, and how far a result of ours is from them."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import opendssdirect

PHASES = {"1": "a", "2": "b", "3": "c"}


class NoAnswer(Exception):
    """OpenDSS did not settle, converge or give a voltage, so there is nothing to compare with."""


@dataclass(frozen=True)
class Instant:
    volts: dict[str, complex]
    """By node, such as "end.4"."""
    source_kva: complex


@cache
def _engine():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


def _solved(dss):
    dss.Solution.Solve()
    if not dss.Solution.Converged():
        raise NoAnswer
    volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
    if np.abs(volts).max() < 1:  # an hour array can take a source's shape through zero
        raise NoAnswer
    dss.Vsources.First()
    powers = np.array(dss.CktElement.Powers()).view(complex)
    return Instant(dict(zip(dss.Circuit.AllNodeNames(), volts, strict=True)), -powers[: len(powers) // 2].sum())


def _settle(master):
    """Let the controls settle, freeze them, and turn the voltage bands off."""
    dss = _engine()
    run = dss.Text.Command
    run("clear")
    run(f'compile "{master}"')
    run("set maxiterations=200 maxcontroliter=200")
    try:
        run("solve")
    except opendssdirect.DSSException as error:
        raise NoAnswer from error
    run("set controlmode=off tolerance=1e-9 maxiterations=500")
    run("batchedit capcontrol..* enabled=no")  # a change of mode would reset its capacitor
    run("batchedit load..* vlowpu=0.0001")
    for kind in ("load", "generator", "pvsystem", "storage"):
        run(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000")
    return dss


def snapshot_in_opendss(master):
    return _solved(_settle(master))


def run_in_opendss(master, steps, step_minutes=60, start_hour=0, mode="daily"):
    dss = _settle(master)
    hour, second = divmod(3600 * start_hour, 3600)
    dss.Text.Command(f"set mode={mode} number=1 stepsize={60 * step_minutes} hour={hour:.0f} sec={second}")
    return [_solved(dss) for _ in range(steps)]


def distance(operation, instant):
    """The worst difference: of any node's voltage over its bus's largest, and of the source's power in MVA."""
    worst = abs(complex(operation.source_kw, operation.source_kvar) - instant.source_kva) / 1e3
    for node, theirs in instant.volts.items():
        bus, _, number = node.partition(".")
        at_bus = operation.voltages[bus]
        ours = at_bus[PHASES.get(number, number)]
        difference = ours["volts"] * np.exp(1j * np.radians(ours["deg"])) - theirs
        worst = max(worst, abs(difference) / max(each["volts"] for each in at_bus.values()))
    return worst
