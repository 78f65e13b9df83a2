"""What one study leaves for the next on the same feeder never changes a result."""

import sdpflow
from sdpflow.formulations.blocks import derivation
from sdpflow.network import grid
from sdpflow.study import problem

CHANGES = [
    {},
    {"scale.load": 0.7},
    {"scale.load": 1e-4},  # every link is then weak, so the blocks are others
    {"sop.kva": 100},
    {"dg": [{"name": "pv", "bus": "1", "kw": 50, "kva": 60}]},
    {"base_kva": 2000},
    {"limits.i_max_a": 400},
]


def answer(changes):
    result = sdpflow.solve(sdpflow.load("ieee33-sop", changes), recover=False)
    return result.to_dict() | {"timing": None}


def test_a_result_does_not_depend_on_what_was_solved_before():
    in_turn = [answer(changes) for changes in CHANGES]
    for changes, expected in zip(CHANGES, in_turn, strict=True):
        problem.STUDY_GRIDS.clear()
        assert answer(changes) == expected, changes


def test_points_that_differ_in_load_share_their_grid_and_blocks(monkeypatch):
    problem.STUDY_GRIDS.clear()
    answer({})
    monkeypatch.setattr(grid, "build_grid", None)
    monkeypatch.setattr(derivation, "_derive", None)
    assert answer({"scale.load": 0.9})["verdict"] == "exact"


def test_a_sweeps_rows_are_those_of_a_comparison_that_keeps_every_record():
    study = sdpflow.load("ieee33-sop", {"scale.load": 0.9})
    swept = sdpflow.sweep("ieee33-sop", {"scale.load": [0.9]}, models=["sdp", "linear"]).rows
    compared = sdpflow.compare(study, models=["linear"]).rows[1:]
    assert [row.model_dump(exclude={"time_s", "point", "values"}) for row in swept] == [
        row.model_dump(exclude={"time_s"}) for row in compared
    ]
