"""The claims of 300 seeded studies with free taps and capacitors, held against enumeration in OpenDSS.

Each study has one device with one degree of freedom. Every setting is tried on a grid over that, and the grid is
refined about the best points. A point counts if it meets the limits and, with local controls, OpenDSS moves nothing.
"""

import tempfile
from collections import Counter
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect

import sdpflow
from experiments.claims import false_claims
from experiments.tools import save_table
from sdpflow.runtime.parallel import workers

_GRID = 7
_REFINED_SETTINGS = 3
_REFINEMENTS = 5
_KVA = 300.0
_AGREEMENT = 1e-5
"""OpenDSS must give the returned decision's objective to this share, and its voltages within the limits to this."""

_CAPACITOR_CONTROLS = (
    "terminal=2 type=voltage on=118 off=123 ptphase=2",
    "terminal=2 type=voltage on=118 off=123 ptphase=max",
    "type=kvar on=450 off=-300",
    "type=current ctratio=1 on=75 off=50",
    "type=pf on=0.93 off=-0.98",
)


def _regulators(kind: str, rng: np.random.Generator) -> list[str]:
    """The link from bus a to bus b, with so few taps that every setting can be tried."""
    relay = f"winding=2 vreg={rng.uniform(119, 124):.2f} band=4 ctprim=100 r={rng.integers(3)} x={rng.integers(4)}"
    rating = (
        f"kvas=[4000 4000] xhl={rng.uniform(0.1, 2):.2f} %noloadloss={rng.choice([0, 0.3])} %imag={rng.integers(2)}"
    )
    taps = "wdg={} mintap=0.95 maxtap=1.05 numtaps={}"
    if kind in ("ganged", "primary", "four-wire"):
        buses = "a.1.2.3.4 b.1.2.3.4" if kind == "four-wire" else "a b"
        winding = 1 if kind == "primary" else 2
        phase = rng.choice(["1", "3", "max", "min"])
        return [
            f"new transformer.r buses=[{buses}] kvs=[12.47 12.47] {rating} {taps.format(winding, 8)}",
            f"new regcontrol.r transformer=r {relay} ptratio=60 tapwinding={winding} ptphase={phase}",
            *["new line.n phases=1 bus1=a.4 bus2=b.4 r1=.01 r0=.01 x1=0 x0=0 c1=0 c0=0"] * (kind == "four-wire"),
        ]
    if kind == "bank":
        ports, coil, ratio, count, rest = ["1", "2", "3"], "kvs=[7.2 7.2]", 60, 2, []
    else:
        ports, coil, ratio, count = ["1.2", "3.2"], "conns=[delta delta] kvs=[12.47 12.47]", 104, 4
        rest = ["new line.common phases=1 bus1=a.2 bus2=b.2 r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0"]
    for k, port in enumerate(ports):
        rest.append(f"new transformer.r{k} phases=1 buses=[a.{port} b.{port}] {coil} {rating} {taps.format(2, count)}")
        rest.append(f"new regcontrol.r{k} transformer=r{k} {relay} ptratio={ratio} band=7")
    return rest


def _script(kind: str, rng: np.random.Generator) -> str:
    wires, nodes, star = (4, ".1.2.3.4", ".4") if kind == "four-wire" else (3, "", "")
    lines = [
        f"new circuit.t basekv=12.47 pu={rng.uniform(0.98, 1.04):.3f} bus1=s mvasc3=300 mvasc1=310",
        f"new linecode.c nphases={wires} r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5 units=km",
        f"new line.up phases={wires} bus1=s{nodes.replace('4', '0')} bus2=a{nodes} linecode=c length=2 units=km",
        *_regulators(kind, rng),
        f"new line.down phases={wires} bus1=b{nodes} bus2=c{nodes} linecode=c length={rng.uniform(2, 6):.2f} units=km",
        f"new load.near bus1=a kv=12.47 kw={rng.uniform(100, 900):.0f} pf=0.9 model=5",
        f"new load.far bus1=c.1.2 phases=1 conn=delta kv=12.47 kw={rng.uniform(50, 400):.0f} pf=0.9",
    ]
    for phase in (1, 2, 3):
        power = f"kw={rng.uniform(100, 600):.0f} pf={rng.uniform(0.8, 0.95):.2f} model={rng.choice([1, 2, 5])}"
        lines.append(f"new load.p{phase} bus1=c.{phase}{star} phases=1 kv=7.2 {power}")
    bank = rng.choice(["", "conn=delta", "bus2=c.5.5.5", "numsteps=2"])
    control = rng.choice(_CAPACITOR_CONTROLS[2:] if "delta" in bank else _CAPACITOR_CONTROLS)
    return "\n".join(
        [
            *lines,
            f"new capacitor.k bus1=c kv=12.47 kvar={rng.uniform(300, 700):.0f} {bank}",
            f"new capcontrol.k capacitor=k element=line.down {control}",
            "batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=100",
            "set voltagebases=[12.47] tolerance=1e-10 maxiterations=100 controlmode=off",
            "calcv",
        ]
    )


@dataclass(frozen=True)
class Case:
    kind: str
    script: Path
    mode: str
    term: str
    v_min: float
    v_max: float
    curtails: bool
    """The device on phase a of bus c curtails a PV plant, or else gives reactive power."""

    @property
    def study(self) -> sdpflow.Study:
        device = {"name": "d", "bus": "c", "phases": "a", "connection": "wye", "kva": _KVA}
        pv = {"kw": _KVA, "control": "curtail", "q_min_kvar": 0, "q_max_kvar": 0}
        settings = {
            "controls": {"regulators": self.mode, "capacitors": self.mode},
            "objective": {self.term: 1.0},
            "limits": {"v_min": self.v_min, "v_max": self.v_max},
            **({"dg": [device | pv]} if self.curtails else {"der": [device | {"control": "q"}]}),
        }
        return sdpflow.load(self.script, settings)


def random_case(seed: int, folder: Path) -> Case:
    rng = np.random.default_rng(seed)
    kind = ("ganged", "bank", "open delta", "primary", "four-wire")[seed % 5]
    (folder / "case.dss").write_text(_script(kind, rng))
    mode, term = ("remote", "local")[seed % 2], str(rng.choice(["loss", "energy_cost"]))
    limits = round(rng.uniform(0.93, 0.98), 3), round(rng.uniform(1.03, 1.06), 3)
    return Case(kind, folder / "case.dss", mode, term, *limits, curtails=seed % 3 == 0)


class Engine:
    """OpenDSS with one case loaded. A setting is the regulators' tap numbers and then the capacitor's steps."""

    def __init__(self, case: Case) -> None:
        opendssdirect.Basic.AllowChangeDir(False)
        self._case = case
        self._script = case.script.read_text().splitlines()
        self._dss = dss = opendssdirect.NewContext()
        self._load()
        self.regulators = dss.RegControls.AllNames()
        dss.Capacitors.First()
        self._steps = dss.Capacitors.NumSteps()
        last = {"bank": 1, "open delta": 2}.get(case.kind, 4)
        self.settings = list(product(*[range(-last, last + 1)] * len(self.regulators), range(self._steps + 1)))
        names = [name.split(".") for name in dss.Circuit.AllNodeNames()]
        self._limited = np.array([bus != "s" and node in "123" for bus, node in names])

    def _load(self) -> None:
        """The device is a load of constant power."""
        star = ".4" if self._case.kind == "four-wire" else ""
        device = f"new load.d bus1=c.1{star} phases=1 kv=7.2 vlowpu=0.0001 vminpu=0.001 vmaxpu=100 kw=1 kvar=0"
        self._dss.Text.Commands(["clear", *self._script, device, "solve"])

    def _solve(self, setting: tuple[int, ...], share: float) -> None:
        dss = self._dss
        for name, tap in zip(self.regulators, setting, strict=False):
            dss.RegControls.Name(name)
            dss.RegControls.TapNumber(tap)
        states = [int(step < setting[-1]) for step in range(self._steps)]
        power = (1 + share) / 2 * _KVA if self._case.curtails else 1j * share * _KVA
        dss.Text.Command(f"{'close' if setting[-1] else 'open'} capacitor.k 1")
        dss.Text.Command(f"edit capacitor.k states={states}")
        dss.Text.Command(f"edit load.d kw={-power.real:.12g} kvar={-power.imag:.12g}")
        dss.Solution.SolveNoControl()

    def _is_at_rest(self, setting: tuple[int, ...], share: float) -> bool:
        """A control that wants to move puts an action in the queue. It does so only once, so all start afresh."""
        self._load()
        self._solve(setting, share)
        self._dss.Text.Command("set controlmode=static")
        self._dss.Solution.SampleControlDevices()
        return bool(self._dss.CtrlQueue.QueueSize() == 0)

    def objective(self, setting: tuple[int, ...], share: float, tolerance: float = 0.0) -> float:
        """The cost of a setting with the device at a share from −1 to 1 of its range; ∞ if that is not feasible."""
        self._solve(setting, share)
        case, circuit = self._case, self._dss.Circuit
        voltages = np.array(circuit.AllBusMagPu())[self._limited]
        kw = circuit.Losses()[0] / 1e3 if case.term == "loss" else -circuit.TotalPower()[0]
        within = case.v_min - tolerance <= voltages.min() and voltages.max() <= case.v_max + tolerance
        return kw / 1e3 if within and (case.mode == "remote" or self._is_at_rest(setting, share)) else np.inf

    def enumerated(self) -> float:
        """The least cost found over every setting."""
        grid = np.linspace(-1, 1, _GRID)
        best = sorted(min((self.objective(each, share), share, each) for share in grid) for each in self.settings)
        least = best[0][0]
        for cost, share, setting in best[:_REFINED_SETTINGS]:
            for halvings in range(1, _REFINEMENTS + 1):
                tries = np.clip(share + (grid[1] - grid[0]) / 2**halvings * np.array([-1, 1]), -1, 1)
                cost, share = min((cost, share), *((self.objective(setting, each), each) for each in tries))
            least = min(least, cost)
        return float(least)

    def replayed(self, result: sdpflow.SolveResult) -> float:
        (injection,) = result.dispatch
        share = 2 * injection.p_kw / _KVA - 1 if self._case.curtails else injection.q_kvar / _KVA
        return self.objective(
            (*map(result.taps.__getitem__, self.regulators), result.capacitors["k"]), share, _AGREEMENT
        )


def checked(seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        case = random_case(seed, Path(folder))
        result = sdpflow.solve(case.study)
        engine = Engine(case)
    enumerated = engine.enumerated()
    wrong = false_claims(result, enumerated)
    if result.feasible and not np.isclose(
        engine.replayed(result), result.true_objective or 0.0, rtol=_AGREEMENT, atol=0
    ):
        wrong.append("feasible")
    return {
        "seed": seed,
        "regulator": case.kind,
        "mode": case.mode,
        "settings": len(engine.settings),
        **{f"proof_{key}": getattr(result.proof, key) for key in ("status", "lower_bound", "solves")},
        "objective": result.true_objective if result.feasible else None,
        "enumerated": enumerated if np.isfinite(enumerated) else None,
        "false_claims": " ".join(wrong),
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    with workers(2) as pool:
        rows = save_table(pool.map(checked, range(2 if quick else 300), chunksize=2), out / "studies.csv")
    modes = []
    for mode in ("remote", "local"):
        own = [row for row in rows if row["mode"] == mode]
        statuses = Counter(row["proof_status"] for row in own)
        counts = {status: statuses[status] for status in ("optimal", "infeasible", "bounded", "none")}
        most = max(row["proof_solves"] for row in own)
        wrong = sum(bool(row["false_claims"]) for row in own)
        modes.append({"mode": mode, "studies": len(own), **counts, "most_solves": most, "false_claims": wrong})
    return {"modes": save_table(modes, out / "modes.csv")}
