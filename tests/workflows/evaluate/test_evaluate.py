"""Grading a dispatch from elsewhere."""

import json

import numpy as np
import pandas as pd
import pytest
from random_feeders import a_short_day, random_study, two_bus, two_bus_flow

import sdpflow
from sdpflow.cli import main
from sdpflow.formulations.objective import TERMS
from sdpflow.report import plots
from sdpflow.workflows.evaluate import benchmark
from sdpflow.workflows.evaluate.rounding import last_place


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(plots, "FIGURES", {})


@pytest.fixture(scope="module")
def study():
    """Its ratings and its lower voltage limit bind."""
    return sdpflow.load("ieee33-sop", {"sop.kva": 333.33, "limits.v_min": 0.9745})


@pytest.fixture(scope="module")
def best(study):
    return sdpflow.solve(study)


@pytest.fixture
def table(best):
    return best.tables()["dispatch"]


def test_a_results_own_file_returns_its_objective(study, best, tmp_path, no_figures):
    best.save(tmp_path)
    for given in (tmp_path / "dispatch.csv", best, best.dispatch):
        found = sdpflow.evaluate(study, given)
        assert (found.feasible, found.proof.status, found.rounding_kw) == (True, "optimal", 0.0)
        assert found.objective == pytest.approx(best.objective, rel=1e-9)
        assert found.gap == pytest.approx(best.proof.gap, abs=1e-9)


def test_rounding_is_forgiven_and_said(study, best, table):
    assert {limit.limit for limit in best.diagnosis.binding} == {"v_min", "kva"}
    rounded = sdpflow.evaluate(study, table.round(1))
    assert rounded.feasible and any("rounding to 0.1 kW" in note for note in rounded.notes)
    assert rounded.objective == pytest.approx(best.objective, rel=1e-4)
    strict = sdpflow.evaluate(study, table.round(1), rounding_kw=0)
    assert {"kva", "dc_balance"} <= {violation.limit for violation in strict.violations}
    assert strict.gap is None


@pytest.mark.parametrize(("decimals", "made_kw"), [(1, 0.3), (12, 0.01)])
def test_a_sop_that_makes_power_is_not_feasible(study, table, decimals, made_kw):
    table.loc[0, "p_kw"] += made_kw
    found = sdpflow.evaluate(study, table.round(decimals))
    assert "dc_balance" in [violation.limit for violation in found.violations]
    assert (found.feasible, found.gap) == (False, None)


@pytest.mark.parametrize(
    ("kva", "unit"),
    [([166.7 + 3j], 0.1), ([100, 0], 0.1), ([1.25 - 0.333j], 1e-3), ([166.67, 0.012345], 0.01), ([np.pi], 0)],
)
def test_the_rounding_is_read_from_the_figures(kva, unit):
    assert last_place(np.array(kva, complex)) == pytest.approx(unit)


def test_a_voltage_limit_is_forgiven_only_as_far_as_rounding_reaches(tmp_path):
    """The limit needs 100.04 kvar."""
    v_min = two_bus_flow(0.1, 0.2, 0.5, 0.2 - 0.10004)[0]
    study = two_bus(tmp_path, r=0.1, x=0.2, der=[{"name": "d", "bus": "t", "kva": 300}], limits={"v_min": v_min})
    rows = sdpflow.evaluate(study, 1j * np.array([[100.0], [99.9], [100.001], [100.041]]), prove=False).rows
    assert [row.feasible for row in rows] == [True, False, False, True]


def test_against_the_closed_form(tmp_path):
    study = two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 300, "control": "q"}])
    loss = two_bus_flow(0.02, 0.04, 0.5, 0.1)[1]
    least = two_bus_flow(0.02, 0.04, 0.5, np.linspace(-0.1, 0.1, 2001))[1].min()
    found = sdpflow.evaluate(study, [{"device": "d", "p_kw": 0, "q_kvar": 100}])
    assert (found.objective, found.gap) == pytest.approx((loss, 1 - least / loss), rel=1e-5)


def test_a_batch_equals_its_single_dispatches_in_every_term(tmp_path):
    changes = {"objective": dict.fromkeys(TERMS, 1.0), "match": {"bus": "b1", "v_pu": 1, "angle_deg": 0}}
    study = random_study(1, tmp_path, changes=changes | {"limits.v_min": 1.0})
    count = len(sdpflow.power_flow(study).dispatch)
    kva = np.random.default_rng(0).uniform(-30, 30, (3, count, 2)) @ [1, 1j]
    kva[2] *= 1e4
    rows = sdpflow.evaluate(study, kva, prove=False).rows
    assert [row.status for row in rows] == ["solved", "solved", "failed"]
    for row, one in zip(rows[:2], kva, strict=False):
        single = sdpflow.evaluate(study, one, prove=False)
        assert (row.objective, row.loss_kw, row.v_min_pu) == pytest.approx(
            (single.objective, single.loss_kw, single.v_min_pu), rel=1e-9
        )
        assert row.worst_violation == pytest.approx(single.violations[0].excess)


def test_many_dispatches_share_one_solve(study, table, monkeypatch):
    solves = []
    run_all = benchmark.run_all
    monkeypatch.setattr(benchmark, "_known", {})
    monkeypatch.setattr(benchmark, "run_all", lambda *given: solves.append(1) or run_all(*given))
    halved = table.assign(p_kw=table.p_kw / 2, q_kvar=table.q_kvar / 2)
    listed = sdpflow.evaluate(study, [table, halved])
    stacked = sdpflow.evaluate(study, pd.concat({"best": table, "half": halved}, names=["sample"]))
    assert [(row.name, row.feasible) for row in stacked.rows] == [("best", True), ("half", False)]
    assert [row.objective for row in listed.rows] == [row.objective for row in stacked.rows]
    assert len(solves) == 1
    assert sdpflow.evaluate(sdpflow.load(study, {"scale.load": 0.5}), table).lower_bound < 0.9 * listed.lower_bound


def test_a_dispatch_under_the_bound_withdraws_it(study, table, monkeypatch):
    true = sdpflow.evaluate(study, table)
    wrong = benchmark.Benchmark(true.proof.model_copy(update={"lower_bound": 1.1 * true.lower_bound}))
    monkeypatch.setattr(benchmark, "_known", dict.fromkeys(benchmark._known, wrong))
    found = sdpflow.evaluate(study, table)
    assert (found.lower_bound, found.gap, found.proof.status) == (None, None, "none")


def test_storage_over_a_horizon(tmp_path):
    study = random_study(2, tmp_path, plain=True, changes=a_short_day(2, tmp_path, kva=200))
    best = sdpflow.solve(study, prove=False)
    table = best.tables()["dispatch"].round(1)
    found = sdpflow.evaluate(study, table, prove=False)
    assert found.feasible and len(found.steps) == study.steps
    assert found.objective == pytest.approx(best.true_objective, rel=1e-3)
    assert {"day", "voltages", "dispatch"} <= {name for name, _, _ in plots.drawable(found)}
    table.loc[(table.device == best.steps[0].stored[0].device) & (table.step == 1), "p_kw"] += 2
    assert "soc_end" in [violation.limit for violation in sdpflow.evaluate(study, table, prove=False).violations]
    with pytest.raises(sdpflow.InputError, match='no column "step"'):
        sdpflow.evaluate(study, table.drop(columns="step"))


def test_a_spreadsheets_table_reads_the_same(study, table, tmp_path):
    table = table.round(2)
    typed = table.assign(device=table.device.str.upper(), phase=table.phase.map({"a": 1, "b": 2, "c": 3}), remark="x")
    typed["bus"] = typed.bus.astype(float)
    typed = typed.rename(columns={"p_kw": "P (kW)", "q_kvar": "Q [kvar]"})[::-1]
    (tmp_path / "typed.csv").write_text("My heuristic\n\n" + typed.to_csv(sep=";", decimal=",", index=False), "utf-16")
    assert sdpflow.evaluate(study, tmp_path / "typed.csv").dispatch == sdpflow.evaluate(study, table).dispatch


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="q_kvar"), 'no column "q_kvar"'),
        (lambda t: t.drop(columns="bus"), "row 1: .* does not say which"),
        (lambda t: t.drop(index=1), 'no row for "sop-12-22" at bus "12" phase b'),
        (lambda t: pd.concat([t, t[:1]]), "row 22: .* has a row already"),
        (lambda t: t.replace("sop-12-22", "sop-12-21"), 'did you mean "sop-12-22"'),
        (lambda t: t.replace("22", "23"), 'no bus "23"'),
        (lambda t: t.assign(p_kw=np.nan), 'row 1: column "p_kw": "nan" is not a number'),
        (lambda t: t.assign(step=0), "no step 0"),
        (lambda t: t[:0], "no rows"),
        (lambda t: np.zeros(12), "p_kw \\+ 1j"),
        (lambda t: [t, 5], r"dispatch\[1\]: should be"),
        (lambda t: [], "is empty"),
    ],
)
def test_mistakes_are_named(study, table, spoil, message):
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.evaluate(study, spoil(table))


def test_a_device_that_is_left_out_is_idle_and_noted(study, table):
    found = sdpflow.evaluate(study, table[table.device == "sop-12-22"])
    assert [row.p_kw for row in found.dispatch if row.device == "sop-25-29"] == [0.0] * 6
    assert any("sop-25-29" in note for note in found.notes)


def test_the_command(best, tmp_path, capfd, no_figures):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["evaluate", "ieee33-sop", "--no-prove", "--dispatch", str(tmp_path / "dispatch.csv"), *arguments])
        return stop.value.code, *capfd.readouterr()

    best.save(tmp_path)
    status, out, _ = run("--json", "--out", str(tmp_path / "graded"))
    assert (status, json.loads(out)["objective"]) == (0, pytest.approx(best.objective))
    assert sdpflow.load_result(tmp_path / "graded").to_dict() == json.loads(out)
    status, out, _ = run("--dispatch", str(tmp_path / "graded" / "dispatch.csv"), "--out", str(tmp_path / "both"))
    assert status == 0 and out.startswith("Of 2 dispatches, 2 are feasible")
    status, _, err = run("--out", str(tmp_path))
    assert status == 2 and "is the dispatch being evaluated" in err
    assert sdpflow.load_result(tmp_path) == best
