"""Free taps and capacitors in every way in but `solve` with the SDP, each held against enumeration or `pf`."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from controlled_feeders import CAPACITORS, REGULATORS
from siting_studies import forked_study

import sdpflow
from experiments.peers import minlp

REMOTE = {"controls": {"regulators": "remote", "capacitors": "remote"}}
LOCAL = {"controls": {"regulators": "local", "capacitors": "local"}}
TAPS = range(-2, 3)


def regulated(changes=None):
    """The forked feeder with a regulator of five positions ahead of bus 2, and a capacitor at bus 4."""
    study = forked_study()
    feeder = study.feeder.model_dump()
    coils = [[1, 0], [2, 0], [3, 0]]
    windings = [
        {"bus": "1", "coils": coils, "kv": 1, "r_pct": 0.05},
        {"bus": "r", "coils": coils, "kv": 1, "r_pct": 0.05, "min_tap": 0.96, "max_tap": 1.04, "num_taps": 4},
    ]
    feeder |= {
        "buses": [*feeder["buses"], {"name": "r", "kv_ln": 1, "xy": (1.5, 0.5)}],
        "lines": [line | {"buses": ("r", "2")} if line["name"] == "1_2" else line for line in feeder["lines"]],
        "transformers": [{"name": "reg", "kva": 3000, "windings": windings, "x_pct": [0.5]}],
        "regulators": [{"name": "reg", "transformer": "reg", "v_ref": 1.01, "bandwidth": 0.024}],
        "shunts": [{"name": "capacitor.c", "bus": "4", "ports": coils, "b_us": [3e5] * 3}],
    }
    sop = {"name": "link", "buses": ["4", "7"], "kva": 60, "loss_coefficient": 0.005}
    limits = {"v_min": 0.98, "v_max": 1.02}
    return sdpflow.load({"feeder": sdpflow.Feeder(**feeder), "sop": [sop], "limits": limits} | REMOTE, changes)


def held(study, tap, steps_on):
    tables = {"regulator": [{"name": "reg", "tap": tap}], "capacitor": [{"name": "c", "steps_on": steps_on}]}
    return sdpflow.load(study, tables)


def settings(result):
    return result.taps["reg"], result.capacitors["c"]


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ("linear", {}),
        ("linear", {"scale.load": 0.3}),
        ("iterative", {"objective": {"energy_cost": 1}, "scale.load": 0.6}),
    ],
)
def test_a_linear_model_chooses_the_positions_that_it_predicts_to_be_best(model, changes):
    study = regulated(changes)
    each = {at: sdpflow.solve(held(study, *at), model=model) for at in product(TAPS, (0, 1))}
    predicted = {at: result.predicted.objective for at, result in each.items() if result.status == "solved"}
    assert 0 < len(predicted) < len(each)

    result = sdpflow.solve(study, model=model)
    assert result.predicted.objective == pytest.approx(min(predicted.values()), rel=1e-4)
    assert result.true_objective == pytest.approx(each[settings(result)].true_objective, rel=1e-5)
    assert any("by their own predictions" in note for note in result.notes)


@pytest.mark.parametrize("name", ["highest phase", "ldc_z", "short range", "current", "steps", "power factor"])
def test_the_iterative_model_leaves_each_kind_of_local_control_at_rest(tmp_path, name):
    master = tmp_path / "master.dss"
    master.write_text((REGULATORS | CAPACITORS)[name])
    study = sdpflow.load(master, LOCAL | {"scale.load": 1.5})
    settled = sdpflow.power_flow(study)
    result = sdpflow.solve(study, model="iterative")
    assert result.feasible
    assert result.loss_kw <= settled.loss_kw * (1 + 1e-9)
    stated = {
        "regulator": [{"name": key, "tap": tap} for key, tap in result.taps.items()],
        "capacitor": [{"name": key, "steps_on": steps} for key, steps in result.capacitors.items()],
    }
    assert sdpflow.power_flow(sdpflow.load(study, stated)).would_move == []


def test_a_comparison_settles_the_row_without_control_and_grades_every_model_by_the_proof(tmp_path):
    master = tmp_path / "master.dss"
    master.write_text(REGULATORS["phase 2"])
    changes = LOCAL | {"scale.load": 0.2, "der": [{"name": "d", "bus": "c", "kva": 50, "control": "q"}]}
    result = sdpflow.compare(sdpflow.load(master, changes), models=["socp"])
    rows = {row.model: row for row in result.rows}
    settled = sdpflow.power_flow(sdpflow.load(master, changes))
    assert settled.taps != sdpflow.power_flow(master).taps
    assert rows["no control"].feasible
    assert rows["no control"].loss_kw == pytest.approx(settled.loss_kw, rel=1e-9)

    assert result.lower_bound is None
    for row in (rows["no control"], rows["iterative"]):
        assert row.proof_gap == pytest.approx(1 - result.proof.lower_bound / row.objective, abs=1e-9)
    assert "The proof covers every state in which the local controls are at rest." in result.summary
    assert any(note.startswith("The SOCP holds the taps and capacitors where") for note in result.notes)


def test_the_linear_model_pays_for_operations_and_holds_what_is_shared():
    day = {"horizon": {"profiles": {"load": [0.05, 1.0]}, "load": "load"}, "limits.v_max": 1.03}

    def schedule(changes):
        result = sdpflow.solve(regulated(day | changes), model="iterative")
        assert result.feasible
        return [step.capacitors["c"] for step in result.steps]

    assert schedule({}) == [0, 1]
    assert len(set(schedule({"objective": {"loss": 1, "operations": 1}}))) == 1
    assert len(set(schedule({"horizon.shared": ["c"]}))) == 1


def test_a_siting_ranks_as_enumerating_every_place_and_position_does():
    pairs = [("4", "7"), ("3", "6"), ("0", "4")]
    study = regulated()
    best = {}
    for pair in pairs:
        placed = sdpflow.load(study, {"sop.buses": list(pair)})
        each = [sdpflow.solve(held(placed, *at), recover=False) for at in product(TAPS, (0, 1))]
        best[pair] = min((one.true_objective for one in each if one.feasible), default=np.inf)

    result = sdpflow.site(study, pairs=pairs, top=1)
    assert [tuple(row.buses) for row in result.rows] == sorted(best, key=best.get)
    assert result.rows[0].objective == pytest.approx(min(best.values()), rel=1e-4)
    assert result.rankings[0].undecided == 0
    for row in result.rows:
        assert row.lower_bound <= best[tuple(row.buses)] * (1 + 1e-6)


def test_a_screening_at_held_positions_guides_and_rules_nothing_out():
    study = regulated({"controls.regulators": "local", "scale.load": 0.8})
    result = sdpflow.site(study, all_pairs=True, top=1, max_solves=5, prove=False)
    (ranking,) = result.rankings
    assert ranking.screenings + ranking.solved == 5
    assert ranking.buses == ["0", "4"]
    assert not any(row.ruled_out for row in result.rows)
    assert any("only orders the places" in note for note in result.notes)


def test_a_sweep_varies_the_mode():
    study = regulated({"controls.capacitors": "fixed", "limits": {"v_max": 1.05}, "sop": []})
    result = sdpflow.sweep(study, {"controls.regulators": ["fixed", "local", "remote"]})
    flows = {tap: sdpflow.power_flow(held(study, tap, 1)) for tap in TAPS}
    at_rest = [flow.loss_kw for flow in flows.values() if not flow.would_move]
    least = [flows[0].loss_kw, min(at_rest), min(flow.loss_kw for flow in flows.values() if flow.feasible)]
    assert len(set(least)) == 3
    assert [row.loss_kw for row in result.rows] == pytest.approx(least, rel=1e-9)
    assert [row.proof_status for row in result.rows] == ["optimal"] * 3
    assert "returned ones alone" in result.summary


def test_relax_holds_the_positions_that_suit_its_constraints_and_says_so():
    study = regulated({"limits.v_max": 1.05})
    relaxation = sdpflow.relax(study)
    free = relaxation.solve()
    S = relaxation.S("transformer.reg")
    lower = [cp.real(cp.diag(relaxation.v("r"))) <= 1.02**2]
    result = relaxation.solve(lower)
    assert result.feasible
    assert settings(result)[0] < settings(free)[0]
    assert "given_positions" in [each.kind for each in result.proof.assumptions]
    assert any(note.startswith("The bounds hold only at the returned positions") for note in result.notes)
    assert "The proof covers" not in result.summary

    stated = sdpflow.relax(held(study, *settings(result)))
    same = stated.solve([cp.real(cp.diag(stated.v("r"))) <= 1.02**2])
    assert result.lower_bound == pytest.approx(same.lower_bound, rel=1e-6)
    assert S.value == pytest.approx(stated.S("transformer.reg").value, abs=1e-4)


def test_inspect_names_the_free_elements():
    notes = sdpflow.inspect(regulated({"controls.regulators": "local"})).notes
    assert 'Moved by their own controls, and shown where they start: regulator "reg".' in notes
    assert 'Chosen by solve, and shown where they start: capacitor "c".' in notes


def test_the_benchmark_gives_scip_and_bonmin_the_problem_that_sdpflow_solves():
    study = sdpflow.load("ieee13-volt-var")
    result = sdpflow.solve(study, model="iterative")
    assert result.v_min_pu == pytest.approx(0.95, abs=1e-6)
    problem = minlp.exact_problem(study)
    found = minlp.bonmin(problem, 60)
    assert found.objective == pytest.approx(result.true_objective, rel=1e-6)

    model, variables = minlp.scip_model(problem)
    for objective, is_allowed in ((found.objective, True), (0.9999 * found.objective, False)):
        solution = model.createSol()
        for variable, value in zip(variables, [*found.point, objective], strict=True):
            solution[variable] = value
        assert model.checkSol(solution, printreason=False, original=True) == is_allowed
