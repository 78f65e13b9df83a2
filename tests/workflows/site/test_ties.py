"""Ties that a script writes as a closed line to a dummy bus."""

import numpy as np
import pytest
from siting_studies import forked_study

import sdpflow
from sdpflow.network.open_ties import open_ties
from sdpflow.study.problem import build_problem
from sdpflow.workflows.site.candidates import Candidate, CandidateGenerator, Places, without


def with_stub(end, loaded=False):
    """The forked feeder with no ties, and a closed line on phase b from bus 4 to a new bus."""
    feeder = forked_study().feeder
    stub = {"name": "sw", "buses": [end, "4"], "nodes": [[2], [2]], "r_ohm": np.eye(1), "x_ohm": np.eye(1)}
    return sdpflow.Feeder(
        buses=[*feeder.buses, {"name": end, "kv_ln": 1}],
        sources=feeder.sources,
        lines=[*(line for line in feeder.lines if line.enabled), stub],
        loads=[{"name": "l", "bus": end if loaded else "3", "ports": [[2, 0]], "kv": 1, "kw": 1}],
    )


@pytest.mark.parametrize("dummy", ["7_open", "7open", "open-7"])
def test_a_dummy_bus_is_a_tie_to_the_bus_that_it_is_named_after(dummy):
    study = sdpflow.load({"feeder": with_stub(dummy), "sop": [{"name": "s", "buses": ["x", "y"], "kva": 10}]})
    (sop,) = study.settings.sop
    bare = without(study, sop)
    generator = CandidateGenerator(bare, build_problem(bare).grid, sop)
    assert generator.candidates(Places()) == [Candidate(("4", "7"), "b", "sw")]
    assert dummy in generator.notes[0]


@pytest.mark.parametrize(("end", "loaded"), [("7_open", True), ("99_open", False), ("4_open", False), ("7_b", False)])
def test_any_other_dead_end_is_no_tie(end, loaded):
    assert open_ties(with_stub(end, loaded)) == []


def test_inspect_says_which_bus_a_dummy_stands_for():
    notes = sdpflow.inspect(with_stub("7_open")).notes
    assert 'Line "sw" ends at the empty bus "7_open", so it is an open tie to bus "7".' in notes
    assert not any("open tie" in note for note in sdpflow.inspect(with_stub("7_b")).notes)


@pytest.mark.parametrize("key", ["switches.close", "match.tie", "match.buses", "sop.s.buses"])
@pytest.mark.parametrize(("end", "count"), [("7_open", 1), ("7_b", 0)])
def test_a_study_that_takes_a_dummy_for_the_real_bus_gets_a_note(key, end, count):
    tables = {
        "switches.close": {"switches": {"close": ["line.sw"]}},
        "match.tie": {"match": {"tie": "sw"}},
        "match.buses": {"match": {"buses": ["4", end]}},
        "sop.s.buses": {"sop": [{"name": "s", "buses": ["3", end], "phases": "b", "kva": 10}]},
    }[key]
    notes = sdpflow.solve({"feeder": with_stub(end)} | tables).notes
    assert sum(key in note and '"sw"' in note and 'bus "7"' in note for note in notes) == count


def test_a_sequence_cannot_close_a_tie_to_a_dummy():
    study = {"feeder": with_stub("7_open"), "switches": {"sequence": ["sw"]}, "objective": {"magnitude_match": 1}}
    with pytest.raises(sdpflow.InputError, match='line "sw" is no tie to bus "7"'):
        sdpflow.solve(study)


def test_a_study_that_leaves_a_dummy_alone_gets_no_note():
    assert not any("7_open" in note for note in sdpflow.solve(with_stub("7_open")).notes)


def test_reconfiguration_says_that_it_cannot_use_a_tie_to_a_dummy():
    notes = sdpflow.reconfigure(with_stub("7_open")).notes
    assert any(note.startswith('For reconfiguration, line "sw" is no tie to bus "7"') for note in notes)


@pytest.mark.parametrize(("pair", "noted"), [("mv,n4", True), ("s4,n4", False)])
def test_a_place_between_two_voltage_levels_gets_a_note(pair, noted):
    study = sdpflow.load("lv-rooftop")
    (sop,) = study.settings.sop
    bare = without(study, sop)
    generator = CandidateGenerator(bare, build_problem(bare).grid, sop)
    generator.candidates(Places(given=[pair]))
    assert any("two voltage levels" in note and pair in note for note in generator.notes) == noted
