"""The claims of 200 seeded unbalanced feeders with switches to choose, held against enumeration in OpenDSS.

The radial topologies are found here by trying every set of open lines. Each is solved at every tap and capacitor
setting, with the devices idle, at the returned dispatch, and on a grid of reactive power.
"""

import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
from scipy.cluster.hierarchy import DisjointSet

import sdpflow
from experiments.claims import false_claims
from experiments.tools import save_table
from sdpflow.runtime.parallel import workers

_KV = 12.47
_KVA = 150.0
_AGREEMENT = 1e-5
"""OpenDSS must give the returned decision's objective to this share, and its voltages within the limits to this."""
_SPAN = "vminpu=0.3 vmaxpu=1.7"
_CODES = """New Linecode.c3 nphases=3 units=km rmatrix=[.62|.1 .6|.1 .09 .63] xmatrix=[.63|.31 .65|.26 .24 .64]
~ cmatrix=[60|-9 60|-5 -5 60]
New Linecode.c1 nphases=1 units=km rmatrix=[.83] xmatrix=[.84] cmatrix=[7]
New Linecode.plain nphases=3 units=km r1=.5 r0=.5 x1=.4 x0=.4 c1=30 c0=30"""

Dispatch = dict[tuple[str, str], complex]
"""The kVA that is injected at each bus and phase."""


@dataclass(frozen=True)
class Link:
    """A line, or the regulator."""

    name: str
    buses: tuple[str, str]
    phases: tuple[int, ...]


@dataclass(frozen=True)
class Case:
    study: sdpflow.Study
    script: str
    """It has every line closed."""
    links: list[Link]
    sources: list[str]
    switches: list[str]
    dangling: list[str]
    """These ties are open at their second end alone, for as long as they stay open."""
    settings: list[tuple[int, int]]
    """Each pair is a tap number and whether the capacitor is on."""


def _network(rng: np.random.Generator, *, plain: bool) -> tuple[list[Link], list[Link], list[str]]:
    """A tree of three-phase buses with two laterals, its ties, and the buses of the sources."""
    trunk = ["s", *(f"b{k}" for k in range(int(rng.integers(4, 7))))]
    tree = [
        Link(f"l{k}", (str(rng.choice(trunk[max(k - 2, 0) : k + 1])), bus), (1, 2, 3))
        for k, bus in enumerate(trunk[1:])
    ]
    unjoined = [pair for pair in combinations(trunk, 2) if all(set(pair) != set(link.buses) for link in tree)]
    pairs = [unjoined[k] for k in rng.choice(len(unjoined), 3, replace=False)]
    ties = [Link("t0", pairs[0], (1, 2, 3))]
    sources = ["s", "s2"] if rng.random() < 0.3 else ["s"]
    ties.append(Link("t1", ("s2", trunk[-1]) if len(sources) > 1 else pairs[1], (1, 2, 3)))
    if not plain and rng.random() < 0.5:
        phase = (int(rng.integers(1, 4)),)
        tree += [Link(f"m{k}", (str(rng.choice(trunk[1:])), f"c{k}"), phase) for k in range(2)]
        ties.append(Link("t2", ("c0", "c1") if rng.random() < 0.7 else pairs[2], phase))
    return tree, ties, sources


def _customers(rng: np.random.Generator, tree: list[Link], *, plain: bool, exporting: bool) -> Iterator[str]:
    for link in tree:
        bus = link.buses[1]
        for node in link.phases:
            is_delta = len(link.phases) == 3 and rng.random() < 0.2
            place = f"{bus}.{node}.{node % 3 + 1} kv={_KV}" if is_delta else f"{bus}.{node} kv={_KV / 3**0.5}"
            law = 1 if plain else rng.choice(["1", "1", "2", "5", "8 zipv=[.3 .3 .4 .5 .2 .3 0]"])
            power = f"kw={rng.uniform(20, 250)} kvar={rng.uniform(-10, 110)}"
            yield f"New Load.{bus}_{node} phases=1 bus1={place} {power} model={law} {_SPAN}"
    for number in range(2 if exporting else int(rng.integers(2))):
        link = tree[int(rng.integers(len(tree)))]
        at, kv = ".".join([link.buses[1], *map(str, link.phases)]), _KV / (3**0.5 if len(link.phases) == 1 else 1)
        kw = len(link.phases) * (rng.uniform(400, 900) if exporting else rng.uniform(50, 300))
        yield f"New Generator.g{number} phases={len(link.phases)} bus1={at} kv={kv} kw={kw} kvar=0 {_SPAN}"


def _opening(name: str, dangling: list[str]) -> str:
    return f"Open Line.{name} 2" if name in dangling else f"Line.{name}.enabled=no"


def _devices(rng: np.random.Generator, tie: Link) -> dict[str, Any]:
    """Nothing, an inverter on one phase, or a soft open point across a tie that is free to close."""
    kind = rng.integers(3)
    if kind == 1:
        return {"der": [{"name": "d", "bus": "b2", "phases": "b", "kva": _KVA, "control": "q"}]}
    if kind == 2 and "s2" not in tie.buses:
        return {"sop": [{"name": "d", "buses": list(tie.buses), "kva": _KVA, "loss_coefficient": 0.01}]}
    return {}


def random_case(seed: int, folder: Path) -> Case:
    """One feeder in five is *plain*: its lines couple no phases, and its loads are of constant power."""
    rng = np.random.default_rng(seed)
    plain = seed % 5 == 0
    tree, ties, sources = _network(rng, plain=plain)
    stiffness = "r1=0.05 r0=0.05 x1=0.3 x0=0.3" if plain else "mvasc3=400 mvasc1=350"
    script = [f"New Circuit.random bus1=s basekv={_KV} pu=1.02 {stiffness}", _CODES]
    if len(sources) > 1:
        script.append(f"New Vsource.second bus1=s2 basekv={_KV} pu={rng.uniform(0.99, 1.03)} angle=-4 {stiffness}")
    regulated = tree[1] if not plain and rng.random() < 0.25 else None
    for link in (*tree, *ties):
        ends = [".".join([bus, *map(str, link.phases)]) for bus in link.buses]
        if link is regulated:
            script.append(
                f"New Transformer.reg buses=[{' '.join(ends)}] kvs=[{_KV} {_KV}] kvas=[5000 5000] xhl=1 %loadloss=0.2 "
                "%noloadloss=0.02 ppm=0 wdg=2 mintap=0.975 maxtap=1.025 numtaps=2"
            )
            continue
        code = "plain" if plain else f"c{len(link.phases)}"
        size = f"phases={len(link.phases)} linecode={code} length={rng.uniform(0.5, 3)} units=km"
        script.append(f"New Line.{link.name} bus1={ends[0]} bus2={ends[1]} {size}")
    script += _customers(rng, tree, plain=plain, exporting=rng.random() < 0.35)
    script += [f"New Capacitor.k bus1=b1 kv={_KV} kvar=450", f"Set VoltageBases=[{_KV}]", "CalcVoltageBases"]
    dangling = [tie.name for tie in ties if rng.random() < 0.3]
    (folder / "random.dss").write_text("\n".join([*script, *(_opening(tie.name, dangling) for tie in ties), ""]))

    lines = [link.name for link in (*tree, *ties) if link is not regulated]
    switches = lines if rng.random() < 0.7 else [name for name in lines if name[0] == "t" or rng.random() < 0.6]
    has_free_bank = rng.random() < 0.3
    limits = {"v_min": rng.uniform(0.92, 0.99), "v_max": rng.uniform(1.03, 1.08)}
    changes = {
        "switches": {"choose": switches},
        "limits": limits | ({"i_max_a": rng.uniform(70, 150)} if rng.random() < 0.3 else {}),
        "objective": {"energy_cost": 1} if rng.random() < 0.2 else {"loss": 1},
        "regulator": [{"name": "reg", "control": "remote"}] if regulated else [],
        "capacitor": [{"name": "k", "control": "remote"}] if has_free_bank else [],
    }
    study = sdpflow.load(folder / "random.dss", changes | _devices(rng, ties[0]))
    settings = list(product((-1, 0, 1) if regulated else (0,), (0, 1) if has_free_bank else (1,)))
    return Case(study, "\n".join(script), [*tree, *ties], sources, switches, dangling, settings)


def radial_topologies(case: Case) -> Iterator[tuple[str, ...]]:
    """The open lines of each topology with no loop, no path between two sources, and no phase cut off."""
    nodes = {(bus, phase) for link in case.links for bus in link.buses for phase in link.phases}
    buses = {bus for bus, _ in nodes} | set(case.sources)
    for opened in combinations(case.switches, len(case.links) - len(buses) + len(case.sources)):
        by_bus, by_node = DisjointSet(buses), DisjointSet(nodes | {("s", 0)})
        for bus, phase in product(case.sources, (1, 2, 3)):
            by_bus.merge("s", bus)
            by_node.add((bus, phase))
            by_node.merge(("s", 0), (bus, phase))
        for link in (link for link in case.links if link.name not in opened):
            by_bus.merge(*link.buses)
            for phase in link.phases:
                by_node.merge(*((bus, phase) for bus in link.buses))
        if by_bus.n_subsets == by_node.n_subsets == 1:
            yield opened


def in_opendss(
    case: Case, opened: tuple[str, ...], setting: tuple[int, int], dispatch: Dispatch, slack: float = 0.0
) -> float:
    """The objective of one decision, or infinity if it breaks a limit by more than `slack`."""
    dss = opendssdirect
    commands = ["Clear", case.script, *(_opening(name, case.dangling) for name in opened)]
    commands += [f"Transformer.reg.wdg=2 tap={1 + 0.025 * setting[0]}"] if setting[0] else []
    commands += [] if setting[1] else ["Capacitor.k.enabled=no"]
    for (bus, phase), kva in dispatch.items():
        place = f"bus1={bus}.{'abc'.index(phase) + 1} kv={_KV / 3**0.5}"
        commands.append(f"New Load.device_{bus}{phase} phases=1 {place} kw={-kva.real} kvar={-kva.imag} {_SPAN}")
    dss.Text.Commands("\n".join([*commands, "Set tolerance=1e-11 maxiterations=200", "Solve"]))

    settings = case.study.settings
    limits = settings.limits
    volts = np.abs(np.array(dss.Circuit.AllBusVolts()).view(complex))
    limited = [name.partition(".")[0] not in case.sources for name in dss.Circuit.AllNodeNames()]
    pu = volts[limited] / (1e3 * _KV / 3**0.5)
    excess = max((limits.v_min or 0) - pu.min(), pu.max() - (limits.v_max or np.inf))
    for _ in dss.Lines if limits.i_max_a else ():
        excess = max(excess, max(dss.CktElement.CurrentsMagAng()[::2]) / (limits.i_max_a or 1) - 1)
    if not dss.Solution.Converged() or excess > slack:
        return np.inf
    if "loss" in settings.objective.weights:
        converters = sum(0.01 * abs(kva) for kva in dispatch.values()) if settings.sop else 0.0
        return float((dss.Circuit.Losses()[0] / 1e3 + converters) / settings.base_kva)
    return float(-sum(sum(dss.CktElement.Powers()[:6:2]) for _ in dss.Vsources) / settings.base_kva)


def enumerated(case: Case, returned: Dispatch) -> dict[tuple[str, ...], float]:
    """The least objective that OpenDSS finds within the limits, for each radial topology."""
    dispatches: list[Dispatch] = [{}, *([returned] if returned else [])]
    if case.study.settings.der:
        dispatches += [{("b2", "b"): 1j * _KVA * share} for share in (-1, -0.5, 0.5, 1)]
    return {
        opened: min(in_opendss(case, opened, *point) for point in product(case.settings, dispatches))
        for opened in radial_topologies(case)
    }


def checked(seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        case = random_case(seed, Path(folder))
        result = sdpflow.solve(case.study)
    dispatch = {(each.bus, each.phase): complex(each.p_kw, each.q_kvar) for each in result.dispatch}
    objectives = enumerated(case, dispatch if result.feasible else {})
    least = min(objectives.values())
    wrong = false_claims(result, least)
    if result.feasible:
        opened = tuple(name for name in case.switches if name in result.open)
        setting = result.taps.get("reg", 0), result.capacitors["k"]
        replayed = in_opendss(case, opened, setting, dispatch, _AGREEMENT)
        if opened not in objectives or not np.isclose(replayed, result.true_objective or 0.0, _AGREEMENT, 1e-8):
            wrong.append("feasible")
    return {
        "seed": seed,
        "topologies": len(objectives),
        "exporting": result.feasible and (result.source_kw or 0.0) < 0,
        **{f"proof_{key}": getattr(result.proof, key) for key in ("status", "lower_bound", "solves")},
        "objective": result.true_objective if result.feasible else None,
        "enumerated": least if np.isfinite(least) else None,
        "false_claims": " ".join(wrong),
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    with workers(2) as pool:
        rows = save_table(pool.map(checked, range(2 if quick else 200), chunksize=2), out / "studies.csv")
    statuses = Counter(row["proof_status"] for row in rows)
    return {
        "studies": len(rows),
        **{status: statuses[status] for status in ("optimal", "infeasible", "bounded", "none")},
        **{key: sum(bool(row[key]) for row in rows) for key in ("exporting", "false_claims")},
        "topologies": sum(row["topologies"] for row in rows),
        "most_solves": max(row["proof_solves"] for row in rows),
    }
