"""A headline must not mislead a reader who reads nothing else."""

import pytest

import sdpflow
from sdpflow.report.content import page


@pytest.fixture(scope="module")
def rooftop():
    return sdpflow.solve("lv-rooftop")


def test_a_sweep_says_what_is_proven_before_how_the_relaxation_did():
    swept = sdpflow.sweep("ieee33-sop", {"limits.v_min": [0.9, 0.95, 1.04]})
    assert [row.proof_status for row in swept.rows] == ["optimal", "optimal", "infeasible"]
    assert swept.summary.startswith("Swept 3 points. With the proof: 2 proven optimal, 1 proven infeasible")
    assert "SDP: 2 exact" in swept.summary


def test_a_sweep_without_the_proof_claims_none():
    assert "prove" not in sdpflow.sweep("ieee33-sop", {"limits.v_min": [0.95]}, prove=False).summary


def test_a_plan_names_the_lines_to_close_as_well():
    planned = sdpflow.reconfigure(sdpflow.load("baran-wu-33", {"options.proof_solves": 0}))
    closing = planned.summary.split(", and close ")[1].split(":")[0]
    assert set(closing.replace('"', "").split(", ")) == {"21_8", "9_15", "12_22", "18_33"}


def test_the_objective_stands_on_top_with_its_unit(rooftop):
    first = page(rooftop).highlights[0]
    assert (first.label, first.value) == ("Objective", f"{rooftop.objective:.5g} pu")


def test_a_replay_below_the_bound_is_explained(rooftop):
    assert rooftop.diagnosis.replay.objective < rooftop.lower_bound
    assert any("own dispatch breaks a limit" in table.caption for table in page(rooftop).tables)


def test_the_relaxations_assumptions_are_not_passed_off_as_the_proofs(rooftop):
    assert rooftop.proof.domain == []
    assert any(note.startswith("The bound assumes") for note in rooftop.notes)
    assert any("and not the proof" in note for note in rooftop.notes)
    assert not any("and not the proof" in note for note in sdpflow.solve("ieee33-sop").notes)


def test_within_limits_says_so_if_there_are_none():
    unlimited = sdpflow.load({"feeder": sdpflow.load("ieee33-sop").feeder})
    assert "sets no limit" in page(sdpflow.power_flow(unlimited)).tables[0].caption
    assert "sets no limit" not in page(sdpflow.power_flow("ieee33-sop")).tables[0].caption


def test_a_siting_draws_the_voltages_at_its_best_place():
    sited = sdpflow.site("baran-wu-33", kva=500)
    drawn = sdpflow.figures.draw_all(sited)
    assert {"ranking", "feeder", "voltages", "dispatch"} <= drawn.keys()
    legend = [text.get_text() for text in drawn["voltages"].legends[0].get_texts()]
    assert any(f"{sited.best.v_min_pu:.4f}" in text for text in legend)
