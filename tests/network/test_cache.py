"""What steps and sweep points share must change no result, and must not stop a problem from reaching a worker."""

import gc
import pickle
import weakref

import sdpflow
from sdpflow.formulations.blocks.derivation import two_ports
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.study import problem
from sdpflow.study.switching import with_switches

LIMITS = {"limits.vuf_max": 0.012, "limits.v_min": 0.945, "objective.negative_sequence": 0.1}


def test_a_result_is_the_same_after_other_studies_of_its_grid():
    def solved(changes):
        return sdpflow.solve(sdpflow.load("ieee33-sop", changes), recover=False).model_dump(exclude={"timing"})

    problem.STUDY_GRIDS.clear()
    fresh = solved(LIMITS)
    problem.STUDY_GRIDS.clear()
    other = solved({"scale.load": 0.4, "limits.v_max": 1.01})
    assert solved(LIMITS) == fresh != other


def test_a_problem_pickles_after_a_solve():
    study = sdpflow.load("ieee33-sop", LIMITS)
    sdpflow.solve(study, recover=False)
    original = problem.build_problem(study)
    assert pickle.loads(pickle.dumps(original)).grid.nodes == original.grid.nodes


def test_a_variant_of_the_network_is_freed_when_dropped_and_leaves_the_studys_grid_in_place():
    study = sdpflow.load("ieee33-sop", LIMITS)
    own = problem.build_problem(study).grid
    tie = next(line.name for line in study.feeder.lines if not line.enabled)
    gc.disable()  # no circle of references may be left for the collector to find
    try:
        meshed = problem.build_problem(study, with_switches(study.feeder, (), [tie]))
        assert not two_ports(meshed, PowerFlow(meshed).flat, simplify=True).defining.all()
        grid = weakref.ref(meshed.grid)
        del meshed
        assert grid() is None
    finally:
        gc.enable()
    assert problem.build_problem(study).grid is own
