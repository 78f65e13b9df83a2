"""Small studies for the tests of the command line, reports and figures."""

from functools import cache

import tomli_w

import sdpflow

SCRIPT_TAG = "<script>alert(1)</script>"
AWKWARD = [SCRIPT_TAG, "[bold]x[/red]", "=1+1", r"$\nosuch{$", "\x1b[2jwiped", "母线", "../up"]
"""Names that are markup to HTML, rich, a spreadsheet, matplotlib, a terminal, a Latin font and a file system."""


def awkward_study(folder):
    """A chain of buses with those names, and on each a load and a device of the same name."""
    buses = ["head", *AWKWARD]
    ohms = [[0.3], [0.1, 0.3], [0.1, 0.1, 0.3]]
    feeder = {
        "format": 1,
        "kind": "feeder",
        "buses": [{"name": bus, "kv_ln": 2.4} for bus in buses],
        "sources": [{"bus": "head", "kv_ln": 2.4}],
        "lines": [
            {"name": bus, "buses": [buses[k], bus], "r_ohm": ohms, "x_ohm": ohms} for k, bus in enumerate(AWKWARD)
        ],
        "loads": [{"name": bus, "bus": bus, "ports": [[1, 0]], "kv": 2.4, "kw": 20, "kvar": 9} for bus in AWKWARD],
        "notes": AWKWARD,
    }
    devices = [{"name": bus, "bus": bus, "kva": 5} for bus in AWKWARD]
    study = {"format": 1, "feeder": "feeder.toml", "description": SCRIPT_TAG, "der": devices}
    (folder / "feeder.toml").write_text(tomli_w.dumps(feeder), "utf-8")
    (folder / "study.toml").write_text(tomli_w.dumps(study), "utf-8")
    return folder / "study.toml"


def _day():
    storage = {"name": "store", "bus": "18", "kva": 100, "kwh": 600, "loss_coefficient": 0.02}
    horizon = {"profiles": "synthetic", "step_minutes": 480, "load": "load"}
    return sdpflow.load("ieee33-sop", {"horizon": horizon, "ess": [storage]})


def _plan():
    changes = {"horizon.step_minutes": 120, "reconfiguration.interval_minutes": 240, "reconfiguration.mip_gap": 0.2}
    return sdpflow.load("ieee37-reconfigure", changes | {"reconfiguration.period_starts_h": [0, 12]})


_RUNS = {
    "pf": lambda: sdpflow.power_flow("ieee13-var", linear=True),
    "diverged": lambda: sdpflow.power_flow(sdpflow.load("ieee33-sop", {"scale.load": 40})),
    "exact": lambda: sdpflow.solve("ieee33-sop"),
    "inexact": lambda: sdpflow.solve(sdpflow.load("ieee123-sop", {"limits.v_min": 1.04}), recover=False),
    "infeasible": lambda: sdpflow.solve(sdpflow.load("ieee33-sop", {"limits.v_min": 1.04})),
    "closings": lambda: sdpflow.solve("ieee37-ties", "iterative"),
    "day": lambda: sdpflow.solve(_day()),
    "partly": lambda: sdpflow.solve(sdpflow.load(_day(), {"ess": [], "limits.v_min": 0.97, "sop.kva": 40})),
    "compare": lambda: sdpflow.compare(sdpflow.load("ieee13-tie", {"options.proof_solves": 1})),
    "line": lambda: sdpflow.sweep(
        "ieee13-tie", {"objective.loss": "0,0.1,10"}, models=["sdp", "linear"], recover=False
    ),
    "grid": lambda: sdpflow.sweep(
        "ieee33-sop", {"limits.v_min": "0.95,1.04,2", "options.load_laws": "envelope,tangent"}, recover=False
    ),
    "plan": lambda: sdpflow.reconfigure(_plan()),
}
KINDS = list(_RUNS)


@cache
def sample(kind):
    return _RUNS[kind]()
