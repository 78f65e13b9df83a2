"""Seeded random studies, written as OpenDSS scripts so that OpenDSS can judge them too."""

from pathlib import Path
from typing import Any

import numpy as np

import sdpflow

_CODES = """New Circuit.random basekv=12.47 pu=1.02 {source}
New Linecode.c3 nphases=3 units=km rmatrix=[.22|.1 .21|.1 .09 .22] xmatrix=[.63|.31 .65|.26 .24 .64]
~ cmatrix=[9|-2 9|-1 -1 9]
New Linecode.c2 nphases=2 units=km rmatrix=[.82|.13 .83] xmatrix=[.84|.29 .84] cmatrix=[7|-1 7]
New Linecode.c1 nphases=1 units=km rmatrix=[.83] xmatrix=[.84] cmatrix=[7]
"""


def random_study(
    seed: int, folder: Path, *, plain: bool = False, meshed: bool = False, changes: dict[str, Any] | None = None
) -> sdpflow.Study:
    """A `plain` feeder has only lines and constant-power wye loads."""
    rng = np.random.default_rng(seed)
    stiff = plain or rng.random() < 0.5
    script = [_CODES.format(source="r1=0 x1=1e-8 r0=0 x0=1e-8" if stiff else "mvasc3=300 mvasc1=280")]
    buses = {"sourcebus": ([1, 2, 3], 12.47)}
    for number in range(int(rng.integers(7, 14))):
        name = f"b{number}"
        parent = str(rng.choice(list(buses)[-4:])) if number > 2 else list(buses)[-1]
        nodes, kv = buses[parent]
        kind = "line" if plain or number < 3 else rng.choice(["line"] * 5 + ["switch", "regulator", "transformer"])
        if number > 2 and kind == "line" and rng.random() < 0.35:
            nodes = sorted(rng.choice(nodes, rng.integers(1, len(nodes) + 1), replace=False).tolist())
        at = "".join(f".{node}" for node in nodes)
        ends = f"bus1={parent}{at} bus2={name}{at} phases={len(nodes)}"
        if kind == "switch":
            script.append(f"New Line.{name} {ends} r1=1e-6 r0=1e-6 x1=0 x0=0 c1=0 c0=0")
        elif kind == "regulator":
            script += [
                f"New Transformer.{name}{node} phases=1 buses=[{parent}.{node} {name}.{node}] kvs=[{kv / 3**0.5} "
                f"{kv / 3**0.5}] kvas=[2000 2000] xhl=0.1 %loadloss=0.02 taps=[1 {1 + 0.00625 * rng.integers(-3, 4)}]"
                for node in nodes
            ]
        elif kind == "transformer" and len(nodes) == 3 and kv > 5:
            high, kv = rng.choice(["wye", "delta"]), 4.16
            script.append(
                f"New Transformer.{name} buses=[{parent} {name}] conns=[{high} wye] kvs=[12.47 4.16] "
                "kvas=[3000 3000] xhl=4 %loadloss=1 %noloadloss=0.1 %imag=0.5"
            )
        else:
            length = rng.uniform(0.2, 1.5) * (kv / 12.47) ** 2
            script.append(f"New Line.{name} {ends} linecode=c{len(nodes)} length={length} units=km")
        buses[name] = (nodes, kv)
        for node in nodes if rng.random() < 0.75 else ():
            across = not plain and len(nodes) > 1 and rng.random() < 0.25
            place = (
                f"{name}.{node}.{nodes[nodes.index(node) - 1]} kv={kv}" if across else f"{name}.{node} kv={kv / 3**0.5}"
            )
            model = 1 if plain else rng.choice([1, 1, 2, 4, 5])
            script.append(
                f"New Load.{name}_{node} phases=1 bus1={place} kw={rng.uniform(10, 150)} kvar={rng.uniform(0, 70)} "
                f"model={model} cvrwatts=0.8 cvrvars=3 vminpu=0.5 vmaxpu=1.5"
            )
        if not plain and len(nodes) == 3 and rng.random() < 0.2:
            script.append(f"New Capacitor.{name} bus1={name} kv={kv} kvar=150")
    if meshed:
        script.append("New Line.tie bus1=b0 bus2=b2 linecode=c3 length=2 units=km")
    (folder / "random.dss").write_text("\n".join([*script, "Set VoltageBases=[12.47 4.16]", "CalcVoltageBases", ""]))

    names, whole = list(buses)[1:], [name for name, (nodes, _) in buses.items() if len(nodes) == 3][1:]
    settings: dict[str, Any] = {
        "sop": [{"name": "sop", "buses": [whole[0], whole[-1]], "kva": rng.uniform(50, 300), "loss_coefficient": 0.01}],
        "dg": [{"name": "pv", "bus": str(rng.choice(names)), "kw": rng.uniform(0, 200), "kva": 200}],
        "limits": {"v_min": rng.uniform(0.85, 0.95), "v_max": 1.1},
        "objective": {"loss": 10 ** rng.uniform(-2, 0), "voltage_unbalance": rng.uniform(0, 1)},
    }
    if not plain:
        settings["der"] = [
            {"name": "der", "bus": str(rng.choice(names)), "kva": 80, "control": rng.choice(["pq", "q"])}
        ]
        settings["volt_var"] = [
            {"name": "vv", "bus": str(rng.choice(names)), "kvar": 40, "v_low": 0.98, "v_high": 1.02}
        ]
        extra = rng.choice(["current_unbalance", "voltage_spread", "current_spread", "magnitude_balance", "effort"])
        settings["objective"][str(extra)] = rng.uniform(0, 0.1)
    return sdpflow.load(folder / "random.dss", settings | (changes or {}))


_FOUR_WIRE = """New Circuit.lv basekv=11 pu=1.03 mvasc3=60 mvasc1=50
New Transformer.t buses=[sourcebus b0.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[{kva} {kva}] xhl=4 %loadloss=1.2
~ taps=[{tap} 1]
New Reactor.earth phases=1 bus1=b0.4 bus2=b0.0 r={earth} x=0
New Linecode.c4 nphases=4 units=km cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .37] xmatrix=[.78|.69 .78|.67 .69 .78|.69 .67 .69 .78]
"""


def random_four_wire_study(seed: int, folder: Path, *, changes: dict[str, Any] | None = None) -> sdpflow.Study:
    """A low-voltage feeder with an explicit neutral, customers between phase and neutral, and curtailable PV."""
    rng = np.random.default_rng(seed)
    script = [_FOUR_WIRE.format(kva=rng.choice([100, 160]), tap=rng.choice([1, 1.025]), earth=rng.uniform(0.5, 5))]
    buses = ["b0"]
    for number in range(1, int(rng.integers(5, 8))):
        name = f"b{number}"
        ends = f"bus1={rng.choice(buses[-2:])}.1.2.3.4 bus2={name}.1.2.3.4"
        script.append(f"New Line.{name} {ends} phases=4 linecode=c4 length={rng.uniform(0.04, 0.1)} units=km")
        for node in (1, 2, 3):
            kw = rng.uniform(0.5, 3) * node
            script.append(
                f"New Load.{name}_{node} phases=1 bus1={name}.{node}.4 kv=0.23 kw={kw} kvar={kw * rng.uniform(0, 0.4)} "
                f"model={rng.choice([1, 1, 2, 5])} vminpu=0.5 vmaxpu=1.5"
            )
        buses.append(name)
    script.append(f"New Reactor.rod phases=1 bus1={buses[-1]}.4 bus2={buses[-1]}.0 r={rng.uniform(5, 20)} x=0")
    (folder / "random.dss").write_text("\n".join([*script, "Set VoltageBases=[11 0.4]", "CalcVoltageBases", ""]))
    roofs = [(buses[-1], "a"), (buses[-2], "a"), (buses[-3], "b")]
    settings: dict[str, Any] = {
        "base_kva": 50,
        "dg": [
            {"name": f"pv{k}", "bus": bus, "phases": phase, "kw": rng.uniform(15, 25), "kva": 26, "control": "curtail"}
            for k, (bus, phase) in enumerate(roofs)
        ],
        "objective": {"loss": 1, "curtailment": 1},
    }
    return sdpflow.load(folder / "random.dss", settings | (changes or {}))


def a_short_day(seed: int, folder: Path, *, kva: float, dc_link: str = "per-phase") -> dict[str, Any]:
    """The changes that give a random study three steps, a battery at bus "b2", and one negative price."""
    rng = np.random.default_rng(seed)
    prices = rng.permutation([-0.3, 0.6, 1.5])
    rows = [f"{hour},{rng.uniform(0.5, 1.1)},{price}" for hour, price in enumerate(prices)]
    (folder / "day.csv").write_text("\n".join(["hour,load,price", *rows, ""]))
    battery = {"name": "battery", "bus": "b2", "kva": kva, "kwh": 4 * kva, "loss_coefficient": 0.02, "dc_link": dc_link}
    return {"horizon": {"profiles": str(folder / "day.csv"), "load": "load", "price": "price"}, "ess": [battery]}
