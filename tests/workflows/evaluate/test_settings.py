"""`evaluate` takes taps and capacitor steps with a dispatch, in each form in which results give them."""

import opendssdirect as dss
import pandas as pd
import pytest
from controlled_feeders import CAPACITORS

import sdpflow
from experiments import topologies
from sdpflow.report.content import page

REMOTE = {"controls.regulators": "remote", "controls.capacitors": "remote"}
LOCAL = {"controls.regulators": "local", "controls.capacitors": "local"}
DEVICE = {"der": [{"name": "der", "bus": "c", "kva": 200}]}
ROWS = [{"device": "der", "phase": phase, "p_kw": 150, "q_kvar": -40} for phase in "abc"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    master = tmp_path_factory.mktemp("feeder") / "master.dss"
    master.write_text(CAPACITORS["with a regulator"])
    return sdpflow.load(master, DEVICE)


@pytest.fixture(scope="module")
def day(study):
    return sdpflow.load(study, {"horizon": {"profiles": {"load": [0.2, 1.3, 0.6]}, "load": "load"}})


def graded(study, changes, *given, **settings):
    return sdpflow.evaluate(sdpflow.load(study, changes), *given, prove=False, **settings)


def test_settings_in_any_form_give_the_loss_of_the_study_that_states_them(study, tmp_path):
    stated = {"regulator": [{"name": "r", "tap": -4}], "capacitor": [{"name": "k", "steps_on": 0}]}
    expected = graded(study, stated, ROWS).loss_kw
    assert expected != pytest.approx(graded(study, {}, ROWS).loss_kw, rel=0.01)
    table = pd.DataFrame({"Kind": ["regulator", "capacitor"], "Name": ["R", "k"], "Position": [-4, 0]})
    table.to_csv(tmp_path / "mine.csv", sep=";", index=False)
    for settings in (
        {"taps": {"r": -4}, "capacitors": {"k": 0}},
        table,
        table.set_index("Name"),
        tmp_path / "mine.csv",
    ):
        result = graded(study, REMOTE, ROWS, settings=settings)
        assert (result.taps, result.capacitors) == ({"r": -4}, {"k": 0})
        assert result.loss_kw == pytest.approx(expected, rel=1e-10)


def test_local_controls_that_are_given_no_position_settle_under_the_dispatch(day):
    as_generator = {"der": [], "dg": [{"name": "g", "bus": "c", "kw": 200}]}
    expected = sdpflow.power_flow(sdpflow.load(day, LOCAL | as_generator))
    rows = [row | {"p_kw": 200, "q_kvar": 0, "step": step} for row in ROWS for step in (1, 2, 3)]
    result = graded(day, LOCAL, rows)
    assert [(step.taps, step.capacitors) for step in result.steps] == [(s.taps, s.capacitors) for s in expected.steps]
    assert result.energy_loss_kwh == pytest.approx(expected.energy_loss_kwh, rel=1e-10)


def test_our_own_output_reads_back(day, tmp_path):
    own = sdpflow.power_flow(sdpflow.load(day, LOCAL))
    assert len({step.taps["r"] for step in own.steps}) > 1
    own.save(tmp_path)
    tables = own.tables()
    by_step = [{"taps": step.taps, "capacitors": step.capacitors, "open": step.open} for step in own.steps]
    forms = [(given, None) for given in (own, tmp_path, tmp_path / "result.json", tmp_path / "dispatch.csv")]
    forms += [(tables["dispatch"], tables["settings"]), (None, tmp_path / "settings.csv"), (None, by_step)]
    for dispatch, settings in forms:
        result = graded(day, REMOTE, dispatch, settings=settings)
        assert [step.loss_kw for step in result.steps] == pytest.approx([step.loss_kw for step in own.steps], rel=1e-10)
    frozen = graded(day, {}, own)
    assert any("holds these where it has them" in note for note in frozen.notes)
    assert "settings" not in frozen.tables()
    assert not [table for table in page(frozen).tables if table.title.startswith("Settings")]


def test_the_page_and_the_figure_show_how_the_settings_move(day):
    result = sdpflow.power_flow(sdpflow.load(day, LOCAL))
    taps = [step.taps["r"] for step in result.steps]
    (table,) = [table for table in page(result).tables if table.title.startswith("Settings")]
    moves = abs(taps[1] - taps[0]) + abs(taps[2] - taps[1])
    assert table.rows[0] == ["regulator", "r", *map(str, (taps[1], min(taps), max(taps), moves))]
    (axes,) = [axes for axes in sdpflow.figures.day(result).axes if axes.get_ylabel() == "Tap"]
    assert axes.patches[0].get_data().values.tolist() == taps


def test_each_sample_has_its_own_settings(study):
    table = [{"sample": f"tap {tap}", "kind": "regulator", "name": "r", "position": tap} for tap in (-3, 5)]
    batch = graded(study, REMOTE, ROWS, settings=table)
    assert [row.name for row in batch.rows] == ["tap -3", "tap 5"]
    for row, tap in zip(batch.rows, (-3, 5), strict=True):
        assert row.loss_kw == pytest.approx(graded(study, {"regulator": [{"name": "r", "tap": tap}]}, ROWS).loss_kw)


@pytest.mark.parametrize(
    ("changes", "settings", "cause"),
    [
        ({}, {"taps": {"r": -16}}, 'holds regulator "r" at .*controls.regulators'),
        (REMOTE, {"taps": {"r": 17}}, "from -16 to 16, but is 17"),
        (REMOTE, {"taps": {"r": 1.5}}, "whole number"),
        (REMOTE, {"taps": {"rr": 1}}, 'unknown regulator "rr"'),
        (REMOTE, {"tap": {"r": 1}}, 'unknown key "tap"'),
        (REMOTE, {"open": "l"}, "a list of lines"),
        (REMOTE, [{"taps": {}}, {"taps": {}}], "has 2 steps"),
        (REMOTE, [{"name": "r", "position": 1}], 'no column "kind"'),
        (REMOTE, [{"kind": "regulator", "name": "r", "position": tap} for tap in (1, 2)], "row 2.*another position"),
        (REMOTE, 3, "should be a CSV file"),
    ],
)
def test_bad_settings_are_refused_by_name(changes, settings, cause, study):
    with pytest.raises(sdpflow.InputError, match=cause):
        graded(study, changes, ROWS, settings=settings)


@pytest.mark.parametrize("mode", [REMOTE, LOCAL])
def test_what_solve_returns_is_feasible_at_its_own_objective_in_opendss_too(mode, study, tmp_path):
    limited = sdpflow.load(study, mode | {"limits.v_min": 0.95, "limits.v_max": 1.05})
    best = sdpflow.solve(limited)
    best.save(tmp_path)
    again = sdpflow.evaluate(limited, tmp_path, prove=False)
    assert again.feasible
    assert again.objective == pytest.approx(best.true_objective, rel=1e-9)
    assert best.tables()["settings"].before_position.tolist() == [best.before.taps["r"], best.before.capacitors["k"]]
    for scripts in ([study.folder / "master.dss", tmp_path / "changes.dss"], [tmp_path / "dispatch.dss"]):
        for line in ["clear", *(line for script in scripts for line in script.read_text().splitlines())]:
            dss.Text.Command(line)
        assert dss.Circuit.Losses()[0] / 1e3 == pytest.approx(best.loss_kw, rel=1e-6)


def test_a_local_control_that_would_leave_its_given_position_is_a_broken_limit(study):
    result = graded(study, LOCAL, ROWS, settings={"taps": {"r": -16}})
    assert result.taps == {"r": -16}
    assert [(each.limit, each.element) for each in result.violations] == [("control", "regulator.r")]


def test_a_topology_that_closes_a_dangling_tie_is_graded(tmp_path):
    case = topologies.random_case(7, tmp_path)
    solved = sdpflow.solve(case.study, model="local", prove=False)
    assert set(case.dangling) - set(solved.open)  # so the network has fewer nodes than the study's own
    assert sdpflow.evaluate(case.study, solved, prove=False).objective == pytest.approx(solved.objective, rel=1e-9)
