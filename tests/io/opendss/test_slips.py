"""A script with one token wrong gives a result or a refusal that names it, and never a crash or a traceback."""

from collections import Counter

from script_slips import MORE_BODIES, ORDINARY, outcome, slipped_script


def test_the_scripts_are_sound_before_they_slip(tmp_path):
    assert {outcome(script, tmp_path)[0] for script in ORDINARY[-len(MORE_BODIES) :]} == {"solved"}


def test_a_sample_of_slips(tmp_path):
    outcomes = Counter(outcome(slipped_script(seed)[0], tmp_path)[0] for seed in range(100))
    assert outcomes["solved"] > 20
    assert outcomes["refused"] > 20


def test_a_slip_that_crashes_the_engine_is_a_refusal_with_a_line(tmp_path):
    right = "spacing=pole wires=[w w w w] length"
    (script,) = [script for script in ORDINARY if right in script]
    _, message = outcome(script.replace(right, "spacing=pole length"), tmp_path)
    assert "slip.dss, line" in message
