"""Every forged or damaged certificate is rejected for its own reason, and every check has such a forgery."""

import ast
import copy
import gzip
import json
import math
import re
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from certified_studies import RING, SOP, study_of, two_steps

import sdpflow
from sdpflow.checker import bound, claim, forms, schema, topologies


@pytest.fixture(scope="module")
def genuine(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    odd_terms = {"loss": 1, "current_unbalance": 0.01, "angle_balance": 1}
    studies = {
        "plain": study_of(folder, sop=[SOP], objective=odd_terms),
        "other": study_of(folder, sop=[SOP], objective=odd_terms, scale={"load": 0.7}),
        "controls": study_of(
            folder,
            der=[{"name": "der", "bus": "c", "kva": 5, "balanced": True}],
            controls={"regulators": "local", "capacitors": "remote"},
        ),
        "ring": study_of(folder, RING, switches={"choose": "all"}),
        "day": study_of(folder, horizon=two_steps(folder)),
        "infeasible": study_of(folder, limits={"v_min": 0.999, "v_max": 1.08}),
    }
    for name, study in studies.items():
        sdpflow.solve(study, certificate=folder / name)
    return {name: json.loads((folder / name).read_text()) for name in studies}


MULTIPLIERS = "tree.parts.0.multipliers.0.steps.0"
NODES = "tree.parts.0.nodes"
POINT = "point.steps.0"


def changed(certificate, changes):
    """A copy with new values, or functions of the old ones, at dotted paths. A forger would mend the checksum too."""
    forged = copy.deepcopy(certificate)
    for path, value in changes.items():
        *outer, last = (int(key) if key.isdigit() else key for key in path.split("."))
        place = forged
        for key in outer:
            place = place[key]
        place[last] = value(place[last]) if callable(value) else value
    if "claim.problem_sha256" not in changes:
        forged["claim"]["problem_sha256"] = schema.checksum(forged["problem"])
    return forged


def times(factor):
    return lambda values: (np.array(values) * factor).tolist()


def twice(values):
    return values + values


NO_POINT = {"point": None, "claim.status": "bounded"}
ON_A_CONVERTER = {"limits": {"balanced p 1 +": 1.0}, "rest": []}
FORGERIES = {
    # The claim
    "raised bound": ("plain", NO_POINT | {"claim.lower_bound": times(1.001)}, "proves a lower bound of only"),
    "bound above the point": ("plain", {"claim.lower_bound": times(1.001)}, "above the point's cost"),
    "no bound": ("plain", {"claim.lower_bound": None}, "states no lower bound"),
    "open gap": ("plain", {"claim.lower_bound": times(0.99), "claim.status": "optimal"}, "gap is not closed"),
    "optimal with no point": ("plain", {"point": None, "claim.status": "optimal"}, "gap is not closed"),
    "everything counts as zero": ("plain", {"claim.resolution": 1.0}, "count as zero"),
    "infeasible with a point": ("plain", {"claim.status": "infeasible"}, "has a point or a bound"),
    "false infeasibility": (
        "plain",
        {"point": None, "claim.status": "infeasible", "claim.lower_bound": None},
        "does not show the problem to be infeasible",
    ),
    "hidden assumptions": ("day", {"claim.assumed": [[], []]}, "has no range"),
    "unsealed change": ("plain", {"problem.limits.voltage.0.max": 2, "claim.problem_sha256": str}, "not the one"),
    # The problem
    "changed load": ("plain", {"problem.steps.0.loads.0": times(1.001)}, "no power flow is shown"),
    "lighter load": ("plain", NO_POINT | {"problem.steps.0.loads.0": times(0.99)}, "lower bound of only"),
    "changed line": ("plain", {"problem.lines.0.r_ohm": times(0.999)}, "no power flow is shown"),
    "tighter limit": ("plain", {"problem.limits.voltage.0.max": 0.91}, "breaks the limit v_max"),
    "looser limits": (
        "infeasible",
        {"problem.limits.voltage": lambda limits: [limit | {"min": 0.9} for limit in limits]},
        "not shown to be infeasible",
    ),
    "unknown term": ("plain", {"problem.objective.profit": 1.0}, "unknown term"),
    "unknown key": ("plain", {"problem.weights": [2]}, "should be an object with the keys"),
    "ground as a node": (
        "plain",
        {"problem.nodes.0": 1.0, "problem.nodes": lambda n: {str(k): n[k] for k in n}},
        "ground",
    ),
    "port with one node": ("plain", {"problem.ports.0": ["c.1", "c.1"]}, "no voltage in per unit"),
    "unknown node": ("plain", {"problem.ports.0.0": "z.9"}, "do not fit together"),
    "six phases": ("plain", {"problem.buses.0.phases": twice}, "more than three phases"),
    "wide line": ("plain", {"problem.lines.0.conductors": lambda pairs: pairs * 20}, "too many conductors"),
    "long law": ("plain", {"problem.loads.0.p_law": [[0.02, k / 10] for k in range(50)]}, "too many terms"),
    "zero tap": ("plain", NO_POINT | {"problem.transformers.0.windings.1.tap": 0}, "singular, or undefined"),
    # The point
    "wrong cost": ("plain", {"point.objective": times(0.9999)}, "not have the stated cost"),
    "wrong voltage": ("plain", {f"{POINT}.voltages.4": times(1.000001)}, "no power flow is shown"),
    "overload": ("plain", {f"{POINT}.dispatch.0": [150, 150]}, "above its rating"),
    "beyond a range": ("plain", {"problem.steps.0.converters.0.kvar": [199, 200]}, "outside its range"),
    "free energy": ("plain", {f"{POINT}.dispatch": [[10, 0]] * 6}, "out of balance"),
    "no such position": ("controls", {f"{POINT}.positions.0": -4}, "no such position"),
    "closed position": ("controls", {"problem.steps.0.positions.0": [-3, -3]}, "not open"),
    "control on the move": ("controls", {"problem.controls.0.cases.0.0.bands": [[140, 150]] * 7}, "not at rest"),
    "a loop stays closed": ("ring", {"point.open": lambda numbers: numbers[:1]}, "not radial"),
    # The tree
    "topology left out": ("ring", {"tree.parts": lambda parts: parts[1:]}, "a topology is missing"),
    "half-open switch": (
        "ring",
        {"problem.switches": lambda switches: [each | {"loose": [[0, 1]]} for each in switches]},
        "conductor that goes through",
    ),
    "missing leaf": ("plain", {NODES: [["split", "p", 0, 0, 0.0], ["leaf", 0]]}, "a leaf is missing"),
    "spare leaf": ("plain", {NODES: twice}, "more leaves"),
    "loss is not a square": ("plain", {NODES: [["zero"]]}, "may be negative"),
    "step counted twice": ("day", {"tree.parts": twice}, "twice"),
    "step left out": ("day", {"tree.parts": lambda parts: parts[1:]}, "step is missing"),
    "negative multiplier": ("plain", {f"{MULTIPLIERS}.limits": {"v_min c.1 0": -1.0}}, "not negative"),
    "convex corner part": ("plain", {f"{MULTIPLIERS}.converters.0.concave": [-1.0, 0]}, "not negative"),
    "long multiplier": ("plain", {f"{MULTIPLIERS}.moduli.current_unbalance.0": [0.8, 0.8]}, "longer than 1"),
    "head current with no range": (
        "plain",
        {f"{MULTIPLIERS}.head": [{"gain": [1, 0], "slope": [0, 0], "concave": 1.0}]},
        "beyond its range",
    ),
    "head current priced towards its open end": (
        "plain",
        {
            f"{MULTIPLIERS}.head": [{"gain": [1, 0], "slope": [1e-12, 0], "concave": 0}],
            NODES: [["split_head", [1, 0], 0, 0, 0.0], ["leaf", 0], ["leaf", 0]],
        },
        "beyond its range",
    ),
    "concave form": ("plain", {f"{MULTIPLIERS}.loads.0.3": 100.0}, "not positive definite"),
    "anchor half a turn away": (
        "plain",
        {f"{MULTIPLIERS}.anchor": lambda nodes: {node: [1, 0] for node in nodes}, "problem.balance_deg.0": 180}
        | NO_POINT,
        "half a turn",
    ),
    "position taken as fixed": ("controls", {f"{MULTIPLIERS}.settings.0": None, NODES: [["leaf", 0]]}, "has no form"),
    "band of another position": (
        "controls",
        {f"{MULTIPLIERS}.rest": [[[0, 0, 0], 0, 0, 1e-12]], NODES: [["leaf", 0]]},
        "does not apply",
    ),
    "one of two ways to rest": ("controls", {"problem.controls.0.cases": twice}, "may rest in another way"),
    "the other way to rest": (
        "controls",
        {"problem.controls.0.cases": twice, NODES: lambda nodes: [["split", "case", 0, 0, 0], *nodes, *nodes]},
        "may rest in another way",
    ),
    "converter's limit at a position": (
        "controls",
        {f"{MULTIPLIERS}.settings.1.positions": lambda own: dict.fromkeys(own, ON_A_CONVERTER), NODES: [["leaf", 0]]},
        "priced at a position",
    ),
    "NaN": ("plain", {f"{MULTIPLIERS}.links.0": math.nan}, "finite number"),
    "infinite bound": ("plain", {"claim.lower_bound": math.inf}, "finite number"),
    "text that forges output": ("plain", {"claim.study": "x\nValid: optimal."}, "short line of text"),
    "later format": ("plain", {"format": 2}, "not a certificate of format 1"),
}
DAMAGED = {
    "cut short": (lambda text: text[: len(text) // 2], "damaged"),
    "cut short and gzipped": (lambda text: gzip.compress(text)[:-40], "damaged"),
    "empty": (lambda text: b"", "damaged"),
    "binary": (lambda text: bytes(range(256)), "damaged"),
    "endless number": (lambda text: b"9" * 100_000, "damaged"),
    "nested": (lambda text: b"[" * 200_000, "nested too deeply"),
    "not an object": (lambda text: b"[1]", "not a certificate"),
    "repeated key": (lambda text: b'{"claim":1,' + text[1:], "same key twice"),
    "swarm": (lambda text: b"[" + b"[]," * 5_000_000, "more than 8,000,000 values"),
    "bomb": (lambda text: gzip.compress(b" " * (schema.MOST_BYTES + 1), 1), "larger than 128 MiB"),
}


@pytest.fixture(scope="module")
def rejections(genuine, tmp_path_factory):
    """What the checker says of each forgery, and the place of each check that has failed."""
    places = set()

    def record(self, message):
        caller = sys._getframe(2)
        places.add((Path(caller.f_code.co_filename).name, caller.f_lineno))
        Exception.__init__(self, message)

    path = tmp_path_factory.mktemp("damaged") / "file"
    with mock.patch.object(schema.Invalid, "__init__", record):
        found = {name: claim.verify(changed(genuine[base], own)) for name, (base, own, _) in FORGERIES.items()}
        for name, (damage, _) in DAMAGED.items():
            path.write_bytes(damage(json.dumps(genuine["plain"]).encode()))
            found[name] = sdpflow.verify(path)
        for name, (module, constant, _) in LIMITS.items():
            with mock.patch.object(module, constant, 0):
                found[name] = claim.verify(genuine["ring"])
        with pytest.raises(schema.Invalid, match="undefined"):
            bound.floor(bound.arb(math.nan))
    return found, places


LIMITS = {
    "slow": (claim, "MOST_SECONDS", "takes more than"),
    "dense": (forms, "_MOST_NEIGHBOURS", "densely meshed"),
    "tangled": (topologies, "MOST_WORK", "too many states"),
}


def test_the_genuine_certificates_are_valid(genuine):
    statuses = {name: claim.verify(changed(certificate, {})).status for name, certificate in genuine.items()}
    assert statuses == dict.fromkeys(genuine, "optimal") | {"infeasible": "infeasible"}


@pytest.mark.parametrize("name", [*FORGERIES, *DAMAGED, *LIMITS])
def test_a_forgery_is_rejected_in_one_line_for_its_own_reason(rejections, name):
    found = rejections[0][name]
    assert (found.valid, found.status, found.lower_bound) == (False, None, None)
    assert (FORGERIES | DAMAGED | LIMITS)[name][-1] in found.summary
    assert "\n" not in str(found)


def test_every_check_is_the_one_that_rejects_some_forgery(rejections):
    """So deleting any one of them fails the test above."""
    checks = {
        (path.name, node.lineno)
        for path in Path(claim.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "require"
    }
    assert len(checks) > 40
    assert not checks - rejections[1]


def test_the_tree_of_another_study_proves_less(genuine):
    for one, another in (("plain", "other"), ("other", "plain")):
        assert "lower bound of only" in claim.verify(genuine[one] | {"tree": genuine[another]["tree"]}).summary


def _places(data, path, kind=object):
    """The dotted path of every value of some kind."""
    if isinstance(data, kind):
        yield path
    for key, value in data.items() if isinstance(data, dict) else enumerate(data if isinstance(data, list) else ()):
        if isinstance(key, int) or key.isidentifier():
            yield from _places(value, f"{path}.{key}", kind)


def test_no_odd_value_anywhere_raises_an_exception(genuine):
    rng = np.random.default_rng(25)
    odd = [None, 0, -1, 10**6, 1e100, 1e-300, "0", "", [], [[]], {}, True]
    certificate = genuine["ring"]
    paths = [path for key in ("problem", "claim", "point", "tree") for path in _places(certificate[key], key)]
    by_shape = {re.sub(r"\d+", "", path): path for path in rng.permutation(paths).tolist() if "." in path}
    for path in by_shape.values():
        assert str(claim.verify(changed(certificate, {path: odd[rng.integers(len(odd))]}))).startswith(("Valid", "Not"))


@pytest.mark.parametrize("name", ["plain", "controls"])
def test_no_multipliers_prove_more_than_a_feasible_point_costs(genuine, name):
    """Whatever is done to the multipliers, the bound stays a bound."""
    certificate = genuine[name]
    too_high = NO_POINT | {"claim.lower_bound": certificate["point"]["objective"] * (1 + 1e-6)}
    paths = list(_places(certificate["tree"], "tree", float))
    rng = np.random.default_rng(25)
    for _ in range(12):
        changes = {path: times(1 + rng.normal() * 10 ** rng.uniform(-4, 0)) for path in rng.choice(paths, 3).tolist()}
        assert not claim.verify(changed(certificate, too_high | changes)).valid
