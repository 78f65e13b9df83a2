"""What steps and sweep points share must change no result, and must not stop a problem from reaching a worker."""

import pickle

import sdpflow
from sdpflow.study import problem

LIMITS = {"limits.vuf_max": 0.012, "limits.v_min": 0.945, "objective.negative_sequence": 0.1}


def test_a_result_is_the_same_after_other_studies_of_its_grid():
    def solved(changes):
        return sdpflow.solve(sdpflow.load("ieee33-sop", changes), recover=False).model_dump(exclude={"timing"})

    problem.recent_grid.clear()
    fresh = solved(LIMITS)
    problem.recent_grid.clear()
    other = solved({"scale.load": 0.4, "limits.v_max": 1.01})
    assert solved(LIMITS) == fresh != other


def test_a_problem_pickles_after_a_solve():
    study = sdpflow.load("ieee33-sop", LIMITS)
    sdpflow.solve(study, recover=False)
    original = problem.build_problem(study)
    assert pickle.loads(pickle.dumps(original)).grid.nodes == original.grid.nodes
