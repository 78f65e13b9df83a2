"""Ties that a script writes as a closed line to a dummy bus."""

import numpy as np
import pytest
from siting_studies import forked_study

import sdpflow
from sdpflow.analysis.site.candidates import Candidate, Places, Surveyor, without
from sdpflow.analysis.site.ties import open_ties
from sdpflow.network.problem import build_problem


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
    surveyor = Surveyor(bare, build_problem(bare).grid, sop)
    assert surveyor.candidates(Places()) == [Candidate(("4", "7"), "b", "sw")]
    assert dummy in surveyor.notes[0]


@pytest.mark.parametrize(("end", "loaded"), [("7_open", True), ("99_open", False), ("4_open", False), ("7_b", False)])
def test_any_other_dead_end_is_no_tie(end, loaded):
    assert open_ties(with_stub(end, loaded)) == []
