"""Taps and capacitors that `solve` chooses, or that their own controls move: against enumeration and OpenDSS."""

import numpy as np
import opendssdirect
import pytest
from controlled_feeders import CAPACITORS, REGULATORS
from lifts import evaluator_of

import sdpflow
from experiments import positions
from experiments.public_studies import best_settings, public_study
from sdpflow.optimize.anchoring import anchored, root_box
from sdpflow.optimize.node_solver import NodeSolver
from sdpflow.optimize.proof_search import ProofSearch
from sdpflow.workflows.solve.relax import RelaxationStages

LOCAL = {"controls": {"regulators": "local", "capacitors": "local"}}


@pytest.fixture
def no_local_search(monkeypatch):
    """The search then starts from the feeder's own positions, and only its own nodes can find better ones."""
    monkeypatch.setattr(RelaxationStages, "choose", lambda self: None)
    monkeypatch.setattr(ProofSearch, "_look_near", lambda self, replay, bound: self._offer(replay))


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 6, 7, 11, 15])
def test_enumeration_in_opendss_contradicts_no_claim(seed, no_local_search):
    row = positions.checked(seed)
    assert not row["false_claims"]
    assert row["proof_status"] == ("infeasible" if row["enumerated"] is None else "optimal")


@pytest.mark.parametrize("seed", [2, 8, 16])
def test_the_reduced_costs_bound_every_setting(seed, tmp_path):
    case = positions.random_case(seed, tmp_path)
    evaluator, engine = evaluator_of(sdpflow.load(case.study, {"der": []})), positions.Engine(case)
    steps = anchored(evaluator, evaluator.idle)
    bound, found = NodeSolver(evaluator, "auto", abs(evaluator.idle.objective)).bound(steps, root_box(steps))
    prices = list(found.positions.values())
    penalties = [
        sum(each.penalties[position - each.first] for each, position in zip(prices, setting, strict=True))
        for setting in engine.settings
    ]
    above_bound = np.array([engine.objective(setting, share=0.0) for setting in engine.settings]) - bound.value
    assert (above_bound >= np.array(penalties) - 1e-7 * bound.value).all()
    assert seed != 2 or not (above_bound >= 30 * np.array(penalties)).all()  # so the test can fail


def test_a_spent_budget_leaves_a_feasible_decision_with_a_valid_gap_and_shows_progress(tmp_path):
    class Bar:
        said = ()

        def __call__(self, done, total):
            pass

        def describe(self, text):
            self.said = (*self.said, text)

    case, bar = positions.random_case(18, tmp_path), Bar()
    result = sdpflow.solve(sdpflow.load(case.study, {"options.proof_solves": 3}), progress=bar)
    assert (result.feasible, result.proof.status) == (True, "bounded")
    assert result.proof.lower_bound < positions.Engine(case).enumerated()
    assert all(word in bar.said[-1] for word in ("node", "incumbent", "bound"))


@pytest.mark.parametrize("prove", [True, False])
def test_the_bound_at_the_returned_settings_never_passes_for_one_on_the_study(prove, tmp_path):
    result = sdpflow.solve(positions.random_case(0, tmp_path).study, prove=prove)
    assert (result.lower_bound, result.gap) == (None, None)
    assert result.verdict is not None
    assert "those of the returned settings alone" in result.summary


def test_without_a_proof_limits_that_the_chosen_taps_cannot_meet_are_not_called_infeasible(tmp_path):
    study = sdpflow.load(positions.random_case(0, tmp_path).study, {"limits.v_min": 1.2, "limits.v_max": 1.3})
    assert sdpflow.solve(study, prove=False).status == "failed"
    assert sdpflow.solve(study).proof.status == "infeasible"


def in_opendss(master, result, load=1.0):
    """Start OpenDSS at a result's settings. Returns whether a control wants to move, and the loss in kW."""
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Text.Commands([f'redirect "{master}"', "set controlmode=off", "solve"])
    dss.Text.Commands(
        ["batchedit load..* vlowpu=0.0001 vminpu=0.001 vmaxpu=100", f"set tolerance=1e-10 loadmult={load}"]
    )
    for name, tap in result.taps.items():
        dss.RegControls.Name(name)
        dss.RegControls.TapNumber(tap)
    for name, steps_on in result.capacitors.items():
        dss.Capacitors.Name(name)
        states = [int(step < steps_on) for step in range(dss.Capacitors.NumSteps())]
        dss.Text.Commands(
            [f"{'close' if steps_on else 'open'} capacitor.{name} 1", f"edit capacitor.{name} states={states}"]
        )
    for k, each in enumerate(result.dispatch):
        kv = result.voltages[each.bus][each.phase]["volts"] / 1e3
        where = f"bus1={each.bus}.{'abc'.index(each.phase) + 1} phases=1 kv={kv} status=fixed vminpu=0.1 vmaxpu=2"
        dss.Text.Command(f"new load.device{k} {where} kw={-each.p_kw} kvar={-each.q_kvar}")
    dss.Text.Commands(["set maxiterations=200", "solve", "set controlmode=static"])
    dss.Solution.SampleControlDevices()
    return dss.CtrlQueue.QueueSize() > 0, dss.Circuit.Losses()[0] / 1e3


@pytest.mark.parametrize(
    "name",
    ["ldc_z", "remote bus", "first-house limit", "series windings", "mean voltage", "override", "with a regulator"],
)
def test_opendss_moves_nothing_at_a_dispatch_for_local_controls(name, tmp_path):
    (tmp_path / "master.dss").write_text((REGULATORS | CAPACITORS)[name])
    settings = LOCAL | {"der": [{"name": "d", "bus": "c", "kva": 400, "control": "q"}], "options.proof_solves": 4}
    result = sdpflow.solve(sdpflow.load(tmp_path / "master.dss", settings))
    moves, loss_kw = in_opendss(tmp_path / "master.dss", result)
    assert (result.feasible, moves) == (True, False)
    assert result.loss_kw == pytest.approx(loss_kw, rel=2e-3 if "series" in name else 1e-5)
    assert result.loss_kw < result.before.loss_kw


def test_before_has_the_local_controls_settled_from_step_to_step(tmp_path):
    (tmp_path / "master.dss").write_text(CAPACITORS["with a regulator"])
    (tmp_path / "day.csv").write_text("load\n1\n0.2\n0.5\n1.5\n")
    horizon = {"profiles": str(tmp_path / "day.csv"), "load": "load"}
    study = sdpflow.load(tmp_path / "master.dss", LOCAL | {"horizon": horizon})
    befores = [(step.before.taps, step.before.capacitors) for step in sdpflow.solve(study, prove=False).steps]
    assert befores == [(step.taps, step.capacitors) for step in sdpflow.power_flow(study).steps]
    assert len(set(map(str, befores))) > 2


@pytest.mark.parametrize("name", ["ieee13-loss", "ieee13-energy-sop", "ieee123-loss"])
def test_public_feeders_are_proven_at_the_best_settings_known(name, shared):
    study = public_study(name, shared / "feeders")
    result = sdpflow.solve(study)
    assert result.proof.status == "optimal"
    assert result.objective <= best_settings()[name] * (1 + 1e-7)
    network_loss_kw = result.loss_kw - result.converter_loss_kw
    assert network_loss_kw == pytest.approx(in_opendss(study.settings.feeder, result)[1], rel=1e-5)
    assert result.feasible
