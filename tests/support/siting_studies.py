"""A small unbalanced feeder with 28 pairs of three-phase buses: enough to be screened, and few enough to solve."""

import numpy as np

import sdpflow

PARENTS = {"1": "0", "2": "1", "3": "2", "4": "3", "5": "1", "6": "5", "7": "6"}
XY = {"0": (0, 0), "1": (1, 0), "2": (2, 1), "3": (3, 1), "4": (4, 1), "5": (2, -1), "6": (3, -1), "7": (4, -1)}


def forked_study(changes=None, delta=False):
    random = np.random.default_rng(3)
    z = 0.7 * np.eye(3) + 0.3

    def line(first, second, **rest):
        size = random.uniform(0.006, 0.016)
        return {"name": f"{first}_{second}", "buses": [first, second], "r_ohm": size * z, "x_ohm": size * z} | rest

    lateral = {"nodes": [[2], [2]], "r_ohm": [[0.01]], "x_ohm": [[0.01]]}
    lines = [line(parent, bus) for bus, parent in PARENTS.items()]
    lines += [line("4", "7", enabled=False), line("3", "spur", **lateral), line("spur", "6", enabled=False, **lateral)]
    loads = [
        {"name": f"{bus}{node}", "bus": bus, "ports": [[node, 0]], "kv": 1, "kw": kw, "kvar": 0.4 * kw}
        for bus in PARENTS
        for node, kw in enumerate(random.uniform(20, 300 if bus in "234" else 80, 3), start=1)
    ]
    if delta:
        loads.append({"name": "delta", "bus": "6", "ports": [[1, 2]], "kv": 3**0.5, "kw": 60})
    feeder = sdpflow.Feeder(
        buses=[{"name": bus, "kv_ln": 1, "xy": xy} for bus, xy in (XY | {"spur": (3, 0)}).items()],
        sources=[{"bus": "0", "kv_ln": 1}],
        lines=lines,
        loads=loads,
    )
    sop = {"name": "link", "buses": ["here", "there"], "kva": 150, "loss_coefficient": 0.005}
    return sdpflow.load({"feeder": feeder, "sop": [sop]}, changes)
