"""What `solve` proves, the checker confirms from the elements alone; and what no certificate can state is refused."""

import hashlib
import json
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from certified_studies import LIMITS, RING, SOP, study_of, two_steps
from controlled_feeders import CAPACITORS, REGULATORS
from feature_studies import FEATURES

import sdpflow
from sdpflow.certificate import coverage
from sdpflow.certificate.point import stated_step
from sdpflow.certificate.statement import statement
from sdpflow.checker import claim, schema
from sdpflow.checker.bound import Domain
from sdpflow.checker.point import cost_of_point
from sdpflow.cli import main
from sdpflow.conic.solution import Solution, SolverAnswer
from sdpflow.evaluation import ProblemCache
from sdpflow.optimize.node_solver import NodeSolver
from sdpflow.optimize.positions import moved_to
from sdpflow.powerflow.compensation import free_elements
from sdpflow.powerflow.controls import local_relays
from sdpflow.report import plots
from sdpflow.study.problem import build_problem
from sdpflow.workflows.solve import certify


def certified(study, path, **arguments):
    """Solve with a certificate, which must claim what the result does. Returns the result and the file's contents."""
    result = sdpflow.solve(study, certificate=path, **arguments)
    assert result.certificate is not None, result.notes[0]
    found = sdpflow.verify(path, study)
    assert (found.valid, found.status) == (True, result.proof.status), found.summary
    assert (found.lower_bound or 0) == pytest.approx(result.proof.lower_bound or 0, rel=2e-5, abs=1e-15)
    assert found.objective == (result.true_objective if result.feasible else None)
    assert found.sha256 == result.certificate.sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    return result, schema.parse(path.read_bytes())


@pytest.mark.parametrize(
    "feature", ["curtailment", "vuf_max", "neutral_v_max", "transformer_ratings", "shared_storage"]
)
def test_a_feature_that_decides_the_optimum_is_certified(feature, tmp_path):
    certified(FEATURES[feature](1, tmp_path), tmp_path / "proof.json.gz")


def test_every_term_is_certified_with_a_gap_that_stays_open(tmp_path):
    terms = "voltage_unbalance current_unbalance voltage_spread current_spread magnitude_balance angle_balance effort"
    weights = dict.fromkeys([*terms.split(), "magnitude_match", "angle_match", "negative_sequence", "energy_cost"], 1)
    settings = {"objective": weights, "match": {"buses": ["a", "c"]}, "options": {"proof_solves": 6}, "limits": {}}
    result, certificate = certified(study_of(tmp_path, sop=[SOP], **settings), tmp_path / "proof.json")
    assert result.proof.status == "bounded"
    assert any(node[0] == "split" for node in certificate["tree"]["parts"][0]["nodes"])


def test_a_current_limit_that_binds_is_certified(tmp_path):
    der = [{"name": "der", "bus": "c", "kva": 300}]
    free = sdpflow.solve(study_of(tmp_path, der=der, objective={"effort": 1, "loss": 0.01}))
    limits = LIMITS | {"line_amps": {"down": 0.9 * max(free.head_current_a)}}
    study = study_of(tmp_path, der=der, objective={"effort": 1, "loss": 0.01}, limits=limits)
    multipliers = certified(study, tmp_path / "proof.json")[1]["tree"]["parts"][0]["multipliers"][0]["steps"][0]
    assert max(multipliers["limits"], key=multipliers["limits"].get).startswith("i_max down")


def test_a_volt_var_curve_and_separate_steps_in_two_processes_are_certified(tmp_path):
    curve = [{"name": "curve", "bus": "c", "kvar": 400, "v_low": 0.96, "v_high": 1.0}]
    study = study_of(tmp_path, volt_var=curve, horizon=two_steps(tmp_path), objective={"energy_cost": 1})
    assert len(certified(study, tmp_path / "proof.json", jobs=2)[1]["tree"]["parts"]) == 2


@pytest.mark.parametrize("v_min", [0.9, 0.999])
def test_every_topology_is_certified(v_min, tmp_path):
    settings = {"switches": {"choose": "all"}, "limits": LIMITS | {"v_min": v_min}, "horizon": two_steps(tmp_path)}
    result, certificate = certified(study_of(tmp_path, RING, **settings), tmp_path / "proof.json")
    assert result.proof.status == ("optimal" if v_min == 0.9 else "infeasible")
    assert len({tuple(part["open"]) for part in certificate["tree"]["parts"]}) == 3


def test_topologies_that_assume_different_ranges_are_certified(tmp_path):
    feeder = sdpflow.load("ieee123-regulated").feeder
    tie = {"buses": ("151", "300"), "enabled": False}
    lines = tuple(line.model_copy(update=tie) if line.name == "sw7" else line for line in feeder.lines)
    buses = tuple(bus for bus in feeder.buses if bus.name != "300_open")
    feeder = feeder.model_copy(update={"buses": buses, "lines": lines})
    study = sdpflow.load({"feeder": feeder, "switches": {"choose": ["sw5", "sw7"]}})
    assert len(certified(study, tmp_path / "proof.json")[1]["tree"]["parts"]) == 2


def test_too_many_topologies_are_refused(tmp_path):
    with pytest.raises(sdpflow.InputError, match=r"cannot state so many switches as switches\.choose"):
        sdpflow.solve(sdpflow.load("baran-wu-33", {"switches.choose": "all"}), certificate=tmp_path / "c")


CONTROLLED = REGULATORS | CAPACITORS
LOCAL = {"regulators": "local", "capacitors": "local"}


@pytest.mark.parametrize("name", ["short range", "delta bank", "floating star", "current", "clock", "override"])
def test_a_local_control_is_certified(name, tmp_path):
    study = study_of(tmp_path, CONTROLLED[name], controls=LOCAL, horizon=two_steps(tmp_path))
    assert certified(study, tmp_path / "proof.json")[1]["problem"]["settings"]


def test_the_words_of_a_claim_say_that_it_takes_the_controls_to_be_at_rest(tmp_path):
    sdpflow.solve(study_of(tmp_path, CONTROLLED["current"], controls=LOCAL), certificate=tmp_path / "proof.json")
    summary = sdpflow.verify(tmp_path / "proof.json").summary
    assert "controls: 1," in summary
    assert "within the limits and with every control at rest that costs less" in summary


@pytest.mark.parametrize("name", ["first-house limit", "highest phase"])
def test_a_control_that_rests_in_several_ways_is_certified(name, tmp_path):
    result, certificate = certified(study_of(tmp_path, CONTROLLED[name], controls=LOCAL), tmp_path / "proof.json")
    assert result.proof.status == "optimal"
    assert ["split", "case"] in [node[:2] for node in certificate["tree"]["parts"][0]["nodes"]]


@pytest.mark.parametrize(
    "name", ["highest phase", "lowest phase", "first-house limit", "least current", "power factor", "override"]
)
def test_a_stated_control_rests_exactly_where_its_relay_does(name, tmp_path):
    verdicts = set()
    for load in (0.2, 0.7, 1.3):
        cache = ProblemCache(build_problem(study_of(tmp_path, CONTROLLED[name], controls=LOCAL, scale={"load": load})))
        (element,) = free_elements(cache.problem)
        for position in [each for each in element.positions if 0 <= each <= 10]:
            state = cache.configured(moved_to(cache.problem, np.array([position]))).flow.solve(
                cache.problem.demand.step(0)
            )
            (relay,) = local_relays(state.problem)
            rests = relay.respond(state.V, state.I, position).move == 0
            assert claim.rigorously(partial(rests_in_the_checker, cache.problem, state)) == rests, (load, position)
            verdicts.add(rests)
    assert verdicts == {True, False}


def rests_in_the_checker(problem, state):
    stated = statement(problem)
    domain = Domain(stated | {"limits": stated["limits"] | {"voltage": []}}, [[]])
    try:
        return cost_of_point(domain, {"sizes": [], "steps": [stated_step(domain.step(0), state)]}) is not None
    except schema.Invalid as cause:
        assert "not at rest" in str(cause)
        return False


@pytest.mark.parametrize(("weight", "shared"), [(1e-5, []), (1e-3, ["k"])])
def test_positions_that_are_joined_across_steps_are_certified(weight, shared, tmp_path):
    horizon = two_steps(tmp_path) | {"shared": shared}
    settings = {"controls": {"capacitors": "remote"}, "objective": {"loss": 1, "operations": weight}}
    study = study_of(tmp_path, CAPACITORS["steps"], horizon=horizon, **settings)
    result, _ = certified(study, tmp_path / "proof.json")
    assert (result.proof.status, result.terms["operations"] > 0) == ("optimal", not shared)


def test_a_node_whose_solve_stalls_is_certified_by_its_least_widening(tmp_path, monkeypatch):
    solve = NodeSolver._checked

    def stalled(*arguments):
        solution = solve(*arguments)
        return Solution("native", SolverAnswer("failed", "stalled"), solution.form)

    monkeypatch.setattr(NodeSolver, "_checked", stalled)
    study = study_of(tmp_path, controls={"capacitors": "remote"}, limits=LIMITS | {"v_min": 1.03})
    assert certified(study, tmp_path / "proof.json")[0].proof.status == "infeasible"


@pytest.mark.parametrize(("v_min", "status"), [(0.96, "optimal"), (1.09, "infeasible")])
def test_the_nodal_prices_serve_where_there_is_no_other_proof(v_min, status, monkeypatch, tmp_path):
    monkeypatch.setattr("sdpflow.optimize.anchoring.LARGEST_BLOCK", 0)
    monkeypatch.setattr("sdpflow.workflows.solve.prove.factorisation", lambda *_: None)
    settings = {
        "objective": {"loss": 1, "effort": 0.1, "current_unbalance": 0.01},
        "limits": {"v_min": v_min, "v_max": 1.1},
    }
    study = sdpflow.load("ieee33-sop", settings)
    result = sdpflow.solve(study, certificate=tmp_path / "proof.json")
    assert (sdpflow.verify(tmp_path / "proof.json").status, result.proof.method) == (status, "relaxation")


def test_an_objective_of_zero_needs_no_multipliers_and_no_range(tmp_path):
    study = study_of(tmp_path, sop=[SOP], objective={"effort": 1}, limits={})
    certificate = certified(study, tmp_path / "proof.json")[1]
    assert (certificate["tree"]["parts"][0]["nodes"], certificate["claim"]["assumed"]) == ([["zero"]], [[]])


def test_a_certificate_changes_nothing_else_in_the_result(tmp_path):
    study = study_of(tmp_path, sop=[SOP])
    with_one, without = sdpflow.solve(study, certificate=tmp_path / "proof.json"), sdpflow.solve(study)
    assert (with_one.proof, with_one.dispatch, with_one.notes) == (without.proof, without.dispatch, without.notes)


@pytest.mark.parametrize(("name", "named"), [("mean voltage", "several phases"), ("ldc_z", "ldc_z")])
def test_a_control_that_cannot_be_stated_is_refused_by_name(name, named, tmp_path):
    with pytest.raises(sdpflow.InputError, match=f"a certificate cannot state the .*{named}.* local control"):
        sdpflow.solve(study_of(tmp_path, CONTROLLED[name], controls=LOCAL), certificate=tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_a_key_that_is_not_on_the_list_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setitem(coverage._KEYS, "sop", "name buses kva")
    with pytest.raises(sdpflow.InputError, match=r"cannot state the key sop\.loss_coefficient"):
        sdpflow.solve(study_of(tmp_path, sop=[SOP]), certificate=tmp_path / "c")


@pytest.mark.parametrize("arguments", [{"model": "linear"}, {"prove": False}, {"summary_only": True}])
def test_a_run_with_no_proof_to_write_is_refused(arguments, tmp_path):
    with pytest.raises(sdpflow.InputError, match="a certificate"):
        sdpflow.solve(study_of(tmp_path, horizon=two_steps(tmp_path)), certificate=tmp_path / "c", **arguments)


def test_only_an_earlier_certificate_is_overwritten(tmp_path):
    study = study_of(tmp_path)
    script = (tmp_path / "feeder.dss").read_bytes()
    for path in (tmp_path / "feeder.dss", tmp_path):
        with pytest.raises(sdpflow.InputError, match="exists and is not a certificate"):
            sdpflow.solve(study, certificate=path)
    assert (tmp_path / "feeder.dss").read_bytes() == script
    first, second = (sdpflow.solve(study, certificate=tmp_path / "c.gz").certificate for _ in range(2))
    assert first == second


def test_a_certificate_that_would_not_verify_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(certify, "checksum", lambda problem: "wrong")
    result = sdpflow.solve(study_of(tmp_path), certificate=tmp_path / "c")
    assert (result.certificate, (tmp_path / "c").exists()) == (None, False)
    assert result.notes[0].startswith("No certificate was written")


def test_weak_multipliers_claim_less_and_say_so(tmp_path, monkeypatch):
    monkeypatch.setattr("sdpflow.certificate.tree._MARGINS", (1e-4,))
    result = sdpflow.solve(study_of(tmp_path, sop=[SOP]), certificate=tmp_path / "c")
    assert (result.proof.status, sdpflow.verify(tmp_path / "c").status) == ("optimal", "bounded")
    assert "only what the checker confirms: bounded" in result.notes[0]


def test_the_commands_write_name_and_check_a_certificate(tmp_path, monkeypatch, capfd):
    study_of(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plots, "FIGURES", {})

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        return stop.value.code or 0, capfd.readouterr().out

    status, printed = run("solve", "feeder.dss", "--certificate", "proof.json", "--out", "out")
    sha256 = hashlib.sha256(Path("proof.json").read_bytes()).hexdigest()
    assert status == 0
    for text in (printed, Path("out/report.html").read_text(encoding="utf-8")):
        assert "proof.json" in text and sha256 in text
    status, printed = run("verify", "proof.json", "--study", "feeder.dss")
    assert (status, printed.splitlines()[0]) == (0, "Valid: optimal.")
    assert "The bound covers only power flows whose voltage between two nodes is at least 0.9007 pu" in printed
    status, printed = run("verify", "proof.json", "--study", "feeder.dss", "--set", "scale.load=1.0001", "--json")
    assert (status, json.loads(printed)["valid"]) == (1, False)
    assert "they differ at problem.steps.0.loads.0.0" in printed
    assert [run("verify", name)[0] for name in ("feeder.dss", "missing.json")] == [1, 2]


def test_a_copy_of_the_checker_runs_without_the_package_or_numpy(tmp_path):
    sdpflow.solve(study_of(tmp_path), certificate=tmp_path / "proof.json")
    shutil.copytree(Path(claim.__file__).parent, tmp_path / "checker")
    for name in ("sdpflow", "numpy", "scipy"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    done = subprocess.run([sys.executable, "-m", "checker", "proof.json"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[0]) == (0, "Valid: optimal.")
