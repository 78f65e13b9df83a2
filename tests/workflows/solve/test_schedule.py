"""Taps and capacitors over a coupled horizon, against enumeration of every schedule in OpenDSS."""

from functools import cache
from itertools import product

import numpy as np
import opendssdirect
import pytest

import sdpflow
from sdpflow.optimize.horizon_search import HorizonSearch
from sdpflow.optimize.proof_search import ProofSearch
from sdpflow.optimize.schedule import best_schedule
from sdpflow.workflows.solve.relax import RelaxationStages

SCRIPT = """\
new circuit.t basekv=12.47 pu=1.01 bus1=s mvasc3=300 mvasc1=310
new transformer.r buses=[s b] kvs=[12.47 12.47] kvas=[4000 4000] xhl=1 wdg=2 mintap=0.96 maxtap=1.04 numtaps=4
new regcontrol.r transformer=r winding=2 vreg=120 band=3.5 ptratio=60 ctprim=100 r=2 x=3
new line.down bus1=b bus2=c r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=0 c0=0 length=4 units=km
new load.town bus1=c kv=12.47 kw=2400 kvar=1100 vminpu=0.5 vmaxpu=2
new capacitor.k bus1=c kv=12.47 kvar=1200
set voltagebases=[12.47] tolerance=1e-10 maxiterations=100 controlmode=off
calcv
"""
LOADS, WEIGHTS = (0.25, 1.0, 0.5), (2.0, 1.0, 3.0)
V_MIN, V_MAX = 0.97, 1.045
SETTINGS = list(product(range(-2, 3), range(2)))
KW = range(-200, 201, 50)
BATTERY = {"name": "b", "bus": "c", "phases": "a", "kva": 200, "kwh": 300, "q_min_kvar": 0, "q_max_kvar": 0}
STORAGE = {"ess": [BATTERY | {"soc_min": 0, "soc_max": 1, "soc_start": 0.5, "loss_coefficient": 0}]}


@cache
def engine():
    dss = opendssdirect.NewContext()
    dss.Text.Commands(SCRIPT + "new generator.b bus1=c.1 phases=1 kv=7.2 kw=0 kvar=0 vminpu=0.5 vmaxpu=2\nsolve")
    return dss


@cache
def loss(step, setting, kw, local=False):
    """OpenDSS's loss in per unit. It is infinite outside the limits, or where a local regulator would move."""
    dss = engine()
    tap, steps_on = setting
    dss.Text.Commands(
        f"set loadmult={LOADS[step]} controlmode=off\nedit regcontrol.r tapnum={tap}\n"
        f"edit capacitor.k states=[{steps_on}]\nedit generator.b kw={kw} kvar=0\nsolve"
    )
    voltages, lost = np.array(dss.Circuit.AllBusMagPu()[3:]), dss.Circuit.Losses()[0] / 1e6
    if local:
        dss.Text.Commands("set controlmode=static\nsolve")
    dss.RegControls.First()
    within = voltages.min() > V_MIN - 2e-6 and voltages.max() < V_MAX + 2e-6
    return lost if within and dss.RegControls.TapNumber() == tap else np.inf


def cost(changes, settings, kw):
    moves = np.abs(np.diff(settings, axis=0))
    if moves[:, [name in changes.get("horizon.shared", ()) for name in "rk"]].any():
        return np.inf
    weights = np.array(WEIGHTS if "horizon.weight" in changes else (1, 1, 1))
    losses = [loss(k, settings[k], kw[k], "controls.regulators" in changes) for k in range(3)]
    return weights @ losses + changes.get("objective.operations", 0) * weights[1:] @ moves.sum(axis=1)


def enumerated(changes):
    """The least cost of any schedule, with the battery on a grid of powers that keeps its energy within limits."""
    plans = [kw for kw in product(KW, repeat=3) if not sum(kw) and np.abs(np.cumsum(kw)).max() <= 150]
    least = np.inf
    for kw in plans if "ess" in changes else [(0, 0, 0)]:
        possible = ([each for each in SETTINGS if loss(k, each, kw[k]) < np.inf] for k in range(3))
        least = min([least, *(cost(changes, settings, kw) for settings in product(*possible))])
    return least


def cost_of(result, changes):
    settings = [(step.taps["r"], step.capacitors["k"]) for step in result.steps]
    return cost(changes, settings, [sum(each.p_kw for each in step.dispatch) for step in result.steps])


@pytest.fixture
def study(tmp_path):
    (tmp_path / "f.dss").write_text(SCRIPT)
    (tmp_path / "p.csv").write_text("load,share\n" + "".join(f"{a},{b}\n" for a, b in zip(LOADS, WEIGHTS, strict=True)))
    base = {
        "limits": {"v_min": V_MIN, "v_max": V_MAX},
        "objective": {"loss": 1.0},
        "controls": {"regulators": "remote", "capacitors": "remote"},
        "horizon": {"profiles": str(tmp_path / "p.csv"), "load": "load"},
    }
    return lambda changes: sdpflow.load(sdpflow.load(tmp_path / "f.dss", base), changes)


CHEAP, DEAR = {"objective.operations": 1e-4}, {"objective.operations": 1.5e-3}
CASES = {
    "cheap moves": CHEAP,
    "dear moves, weighted": DEAR | {"horizon.weight": "share"},
    "shared tap": {"horizon.shared": ["r"]},
    "shared capacitor": CHEAP | {"horizon.shared": ["k"]},
    "storage": STORAGE,
    "storage and moves": STORAGE | DEAR,
    "storage and a local regulator": STORAGE | CHEAP | {"controls.regulators": "local"},
}


@pytest.fixture
def priced_bounds(monkeypatch):
    """It collects every bound of the priced steps, before a result could cap it at the incumbent."""
    seen = []
    renew = HorizonSearch._shortest_path

    def noted(search):
        path = renew(search)
        seen.append(search.tree.priced.value)
        return path

    monkeypatch.setattr(HorizonSearch, "_shortest_path", noted)
    return seen


@pytest.mark.parametrize("name", CASES)
def test_the_schedule_is_the_best_and_is_proven(name, study, priced_bounds):
    changes = CASES[name]
    result, best = sdpflow.solve(study(changes)), enumerated(changes)
    assert result.proof.status == "optimal"
    assert result.true_objective == pytest.approx(cost_of(result, changes), rel=1e-5)
    assert result.true_objective <= best * (1 + 1e-4)
    assert max([result.proof.lower_bound, *priced_bounds]) <= best * (1 + 1e-5)


@pytest.mark.parametrize("name", ["dear moves, weighted", "shared tap", "storage and moves"])
def test_any_multipliers_give_a_valid_bound_from_a_poor_start(name, study, priced_bounds, monkeypatch):
    price_steps, rng = HorizonSearch._price_steps, np.random.default_rng(1)

    def mispriced(search, y, _):
        moves = rng.uniform(-1, 1, (2, 2)) * np.minimum(search._move_prices, 1e-3)
        price_steps(search, None if y is None else y * rng.uniform(0.8, 1.2, len(y)), moves)

    monkeypatch.setattr(HorizonSearch, "_price_steps", mispriced)
    monkeypatch.setattr(HorizonSearch, "_join", lambda self, replays: None)
    monkeypatch.setattr(RelaxationStages, "choose", lambda self: None)
    monkeypatch.setattr(ProofSearch, "_look_near", lambda self, replay, bound: self._offer(replay))
    changes = CASES[name]
    sdpflow.solve(study(changes | {"options.proof_solves": 8}))
    assert 0.9 < max(priced_bounds) / enumerated(changes) <= 1 + 1e-5


def test_the_one_program_closes_a_small_case_by_itself(study, monkeypatch):
    changes = CASES["shared capacitor"]
    monkeypatch.setattr(HorizonSearch, "run", ProofSearch.run)
    monkeypatch.setattr(RelaxationStages, "choose", lambda self: None)
    result = sdpflow.solve(study(changes))
    assert result.proof.status == "optimal"
    assert result.true_objective == pytest.approx(enumerated(changes), rel=1e-4)


@pytest.mark.parametrize("name", ["cheap moves", "dear moves, weighted", "shared tap"])
def test_the_local_search_alone_finds_the_best_schedule(name, study):
    result = sdpflow.solve(study(CASES[name]), prove=False)
    assert result.true_objective == pytest.approx(enumerated(CASES[name]), rel=1e-5)
    assert result.proof.lower_bound is None


def test_a_shared_tap_that_suits_no_schedule_is_proven_infeasible(study):
    narrow = {"limits.v_min": 0.995, "limits.v_max": 1.04, "controls.capacitors": "fixed"}
    assert sdpflow.solve(study(narrow)).proof.status == "optimal"
    assert sdpflow.solve(study(narrow | {"horizon.shared": ["r"]})).proof.status == "infeasible"


def test_a_stretch_of_steps_moves_where_no_single_step_would():
    class Judge:
        positions = np.array([0])

        def merits_at(self, positions):
            return np.column_stack([np.zeros(len(positions)), np.abs(positions[:, 0] - self.wanted)])

        def pairs_from(self, positions):
            return np.zeros((0, 1), int)

    judges = [Judge() for _ in range(8)]
    for judge, wanted in zip(judges, [0, 0, 0, 6, 0, 5, 5, 5], strict=True):
        judge.wanted = wanted
    assert best_schedule(judges, np.full((7, 1), 1.5))[:, 0].tolist() == [0, 0, 0, 0, 0, 5, 5, 5]


def test_every_command_counts_the_same_operations(study):
    local = study(CHEAP | {"controls": {"regulators": "local"}, "horizon.weight": "share"})
    flow = sdpflow.power_flow(local)
    moves = np.abs(np.diff([step.taps["r"] for step in flow.steps]))
    assert moves.any()
    assert [step.terms["operations"] for step in flow.steps] == [0, *(moves * WEIGHTS[1:])]
    assert sdpflow.solve(local, prove=False).before.terms == pytest.approx(flow.terms)


def test_evaluate_counts_the_moves_and_refuses_those_of_a_shared_element(study):
    changes = CHEAP | {"options.proof_solves": 0}
    settings = [(0, 0), (1, 1), (0, 1)]
    given = [{"taps": {"r": tap}, "capacitors": {"k": steps_on}} for tap, steps_on in settings]
    result = sdpflow.evaluate(study(changes), settings=given)
    assert result.terms["operations"] == 3
    assert result.objective == pytest.approx(cost(changes, settings, (0, 0, 0)), rel=1e-5)
    (breach,) = sdpflow.evaluate(study(changes | {"horizon.shared": ["r"]}), settings=given).violations
    assert (breach.limit, breach.element, breach.step, breach.value) == ("shared_position", "regulator.r", 2, 1)
    days = sdpflow.evaluate(study(changes | {"horizon.cycle_steps": 1}), settings=given)
    assert days.terms["operations"] == 0


def test_a_size_is_priced_like_storage(study, priced_bounds, monkeypatch):
    inverter = {"name": "d", "bus": "c", "phases": "a", "control": "q", "kva": 400, "kva_cost": 4e-6}
    sized = study({"der": [inverter], "objective.capital": 1.0})
    result = sdpflow.solve(sized)
    assert result.proof.status == "optimal"
    assert 10 < result.sizes[0].kva < 390
    monkeypatch.setattr(HorizonSearch, "run", ProofSearch.run)
    assert max(priced_bounds) <= sdpflow.solve(sized).true_objective * (1 + 1e-6)


def test_steps_that_nothing_couples_give_the_same_in_processes_and_on_disk(study, tmp_path):
    result = sdpflow.solve(study({}), jobs=2, out=tmp_path / "out")
    assert result.proof.status == "optimal"
    assert result.true_objective == pytest.approx(enumerated({}), rel=1e-4)
