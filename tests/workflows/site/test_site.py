"""Siting as a user meets it: the candidates, the rows, resuming, the files, and bad input."""

import json

import pytest
from siting_studies import forked_study

import sdpflow
from sdpflow import figures
from sdpflow.cli import main
from sdpflow.workflows.site import run, tasks


def places(result):
    return {tuple(row.buses) for row in result.rows}


def test_baran_and_wus_ties_are_ranked_as_solving_each_ranks_them():
    result = sdpflow.site("baran-wu-33", "new", kva=500, loss_coefficient=0.02)
    sop = {"name": "new", "kva": 500, "loss_coefficient": 0.02}
    alone = {
        line.name: sdpflow.solve(sdpflow.load("baran-wu-33", {"sop": [sop | {"buses": line.buses}]})).objective
        for line in result.study_for().feeder.lines
        if line.is_open
    }
    assert [row.tie for row in result.rows] == sorted(alone, key=alone.get) and len(alone) == 5
    assert [row.objective for row in result.rows] == pytest.approx(sorted(alone.values()))
    assert result.without.loss_kw == pytest.approx(202.677, abs=1e-3)
    assert result.best.proof.status == "optimal" and result.rankings[0].proven_ranks == 5


def test_a_tie_gives_its_own_phases_and_the_studys_buses_are_ignored():
    result = sdpflow.site(forked_study())
    assert {(row.tie, row.phases) for row in result.rows} == {("4_7", None), ("spur_6", "b")}
    assert sdpflow.solve(result.study_for(1)).objective == pytest.approx(result.rows[1].objective)


def test_distances_and_given_pairs_choose_the_candidates():
    study = forked_study()
    assert places(sdpflow.site(study, within=1)) == {("0", "1"), ("2", "3"), ("3", "4"), ("5", "6"), ("6", "7")}
    assert len(sdpflow.site(study, pairs=["7,4", (4, 7)], hops=1).rows) == 1 + 7


def test_a_phase_balancer_tries_every_three_phase_bus():
    result = sdpflow.site(forked_study({"sop.buses": ["anywhere"], "sop.dc_link": "shared"}))
    assert places(result) == {(str(bus),) for bus in range(8)}


def test_each_rating_has_its_own_ranking():
    result = sdpflow.site(forked_study(), kva="100,20")
    assert [ranking.kva for ranking in result.rankings] == [20, 100]
    assert sorted((row.kva, row.rank) for row in result.rows) == [(20, 1), (20, 2), (100, 1), (100, 2)]
    assert result.rows[0].kva == 100 and result.best.study["sop"][0]["kva"] == 100


@pytest.mark.parametrize(
    ("v_min", "candidates", "statuses"),
    [(1.2, {"all_pairs": True}, ["screened"] * 28), (0.999, {"pairs": ["0,4", "4,7"]}, ["solved"] * 2)],
    ids=["the screening shows it", "only each place's proof shows it"],
)
def test_limits_that_no_place_can_meet_are_infeasible(v_min, candidates, statuses, monkeypatch):
    monkeypatch.setattr(run, "_SHORT_LIST", 0)  # so that even two places are screened first
    result = sdpflow.site(forked_study({"limits.v_min": v_min, "options.proof_solves": 1}), top=1, **candidates)
    assert result.rankings[0].screenings > 0
    assert [row.status for row in result.rows] == statuses
    assert (result.status, result.best) == ("infeasible", None)
    assert all(row.feasible is False for row in result.rows)
    assert figures.draw_all(result) == {}


def test_an_interrupted_search_resumes_and_processes_change_nothing(tmp_path, monkeypatch):
    study = forked_study()

    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        sdpflow.site(study, all_pairs=True, top=1, out=tmp_path, progress=interrupt)
    assert "after 5 solves" in stop.value.__notes__[0]
    resumed = sdpflow.site(study, all_pairs=True, top=1, out=tmp_path, jobs=2)
    assert resumed.rows == sdpflow.site(study, all_pairs=True, top=1).rows

    monkeypatch.setattr(tasks, "_run", None)
    assert sdpflow.site(study, all_pairs=True, top=1, out=tmp_path) == resumed
    with pytest.raises(sdpflow.InputError, match="holds a different siting: the study has changed"):
        sdpflow.site(sdpflow.load(study, {"scale.load": 2}), out=tmp_path)


def test_the_command_writes_a_result_that_loads_and_a_study_that_solves(tmp_path, capfd):
    with pytest.raises(SystemExit) as stop:
        main(["site", "ieee33-sop", "--sop", "sop-12-22", "--pair", "18,33", "--json", "--out", str(tmp_path)])
    assert stop.value.code == 0
    document = json.loads(capfd.readouterr().out)
    assert sdpflow.load_result(tmp_path).to_dict() == document
    assert sdpflow.solve(tmp_path / "best.toml").objective == pytest.approx(document["rows"][0]["objective"])
    assert {"site.csv", "ranking.png", "report.html"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sop": "lnik"}, 'no soft open point "lnik"; did you mean "link"'),
        ({"sop": "other"}, "give its rating with --kva"),
        ({"pairs": [("4", "99")]}, 'unknown bus "99"'),
        ({"pairs": ["4,4"]}, "two different buses"),
        ({"pairs": ("4", "7")}, "two different buses"),
        ({"kva": "big"}, "should be a rating above 0"),
        ({"kva": [100, float("nan")]}, "should be a rating above 0"),
        ({"loss_coefficient": 2}, "loss_coefficient"),
        ({"within": -1}, "within: should be a number above 0"),
        ({"within": 0.1}, "no two buses"),
        ({"top": 0}, "top: should be a whole number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.site(forked_study(), **arguments)


def test_a_distance_needs_coordinates_and_several_devices_need_a_name():
    with pytest.raises(sdpflow.InputError, match="has none; use --hops"):
        sdpflow.site("baran-wu-33", kva=100, within=5)
    with pytest.raises(sdpflow.InputError, match="say which to place with --sop"):
        sdpflow.site("ieee33-sop")
