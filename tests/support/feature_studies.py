"""Seeded studies in which one term, limit or converter decides the optimum."""

import numpy as np
from random_feeders import a_short_day, random_four_wire_study, random_study

import sdpflow
from sdpflow.io.study_file import revise


def phasors(operation):
    """{bus: {node: voltage in per unit}} on the low-voltage side of a four-wire study."""
    return {
        bus: {node: voltage["pu"] * np.exp(1j * np.radians(voltage["deg"])) for node, voltage in nodes.items()}
        for bus, nodes in operation.voltages.items()
        if "4" in nodes
    }


def to_ground(buses):
    return max(abs(V[phase]) for V in buses.values() for phase in "abc")


def to_neutral(buses):
    return max(abs(V[phase] - V["4"]) for V in buses.values() for phase in "abc")


def of_neutral(buses):
    return max(abs(V["4"]) for V in buses.values())


def unbalance_factor(buses):
    a = np.exp(2j * np.pi / 3)
    return max(
        abs((V["a"] + a * a * V["b"] + a * V["c"]) / (V["a"] + a * V["b"] + a * a * V["c"])) for V in buses.values()
    )


def _with_limit(seed, folder, key, measure, share, **others):
    """A four-wire study whose limit is `share` of what its optimum would have without it."""
    study = random_four_wire_study(seed, folder)
    free = measure(phasors(sdpflow.solve(study, "iterative")))
    return revise(study, {"limits": {key: float(share * free), **others}})


def negative_sequence(seed, folder):
    return random_study(seed, folder, changes={"objective": {"loss": 1, "negative_sequence": 300}})


def curtailment(seed, folder):
    return _with_limit(seed, folder, "v_max", to_ground, 0.99)


def energy_cost(seed, folder):
    changes = a_short_day(seed, folder, kva=60) | {"objective": {"energy_cost": 1, "loss": 1}}
    return random_study(seed, folder, changes=changes)


def vuf_max(seed, folder):
    return _with_limit(seed, folder, "vuf_max", unbalance_factor, 0.5)


def reference(seed, folder):
    return _with_limit(seed, folder, "v_max", to_neutral, 0.99, reference="neutral")


def neutral_v_max(seed, folder):
    return _with_limit(seed, folder, "neutral_v_max", of_neutral, 0.7)


def transformer_ratings(seed, folder):
    return random_four_wire_study(
        seed, folder, changes={"limits.transformer_ratings": True, "scale": {"pv": 2.5, "load": 0.5}}
    )


def _with_sop(seed, folder, buses, dc_link):
    sop = {"name": "sop", "buses": buses, "kva": 120, "loss_coefficient": 0.001, "dc_link": dc_link}
    return random_study(seed, folder, changes={"sop": [sop], "objective": {"loss": 1, "negative_sequence": 30}})


def three_terminals(seed, folder):
    return _with_sop(seed, folder, ["b0", "b1", "b2"], "per-phase")


def shared_link(seed, folder):
    return _with_sop(seed, folder, ["b0", "b2"], "shared")


def phase_balancer(seed, folder):
    return _with_sop(seed, folder, ["b2"], "shared")


def shared_storage(seed, folder):
    changes = a_short_day(seed, folder, kva=8, dc_link="shared")
    return random_four_wire_study(seed, folder, changes=changes)


FEATURES = {
    make.__name__: make
    for make in (
        negative_sequence,
        curtailment,
        energy_cost,
        vuf_max,
        reference,
        neutral_v_max,
        transformer_ratings,
        three_terminals,
        shared_link,
        phase_balancer,
        shared_storage,
    )
}
