"""The check on reading speaks up when the feeder as read is not the one in OpenDSS, and only then."""

import re

import pytest
from io_scripts import BODIES, write_script
from opendss_oracle import solve_in_opendss

import sdpflow
from sdpflow.io.feeders import read_with_reference
from sdpflow.workflows import read_check

FAR = "New Line.far bus1=a bus2=b linecode=open length=3 units=km\nNew Load.far bus1=b kv=12.47 kw=900\n"
BALANCED_INVERTER = FAR + "New PVSystem.p bus1=b kv=12.47 kva=1200 pmpp=1000 balanced=yes\n"
"""It injects positive-sequence current only, for which sdpflow has no model."""


def alarms(notes):
    return [note for note in notes if re.search("differs from OpenDSS|not checked", note)]


def test_the_note_has_the_worst_node_and_the_size(tmp_path):
    master = write_script(tmp_path, BALANCED_INVERTER)
    result = sdpflow.power_flow(master)
    theirs = solve_in_opendss(master).volts
    gaps = {}
    for (bus, node), volts in theirs.items():
        phase = "abc"[node - 1]
        ours = result.voltages[bus][phase]
        gaps[bus, phase] = abs(ours["volts"] * 1j ** (ours["deg"] / 90) - volts) * ours["pu"] / ours["volts"]
    bus, phase = max(gaps, key=gaps.get)
    (note,) = alarms(result.notes)
    assert f'{gaps[bus, phase]:.2g} pu, at bus "{bus}", phase {phase}' in note


def test_a_sweep_repeats_the_note_but_not_the_check(tmp_path, monkeypatch):
    checked = []
    check = read_check.disagreement
    monkeypatch.setattr(read_check, "disagreement", lambda *both: checked.append(both) or check(*both))
    master = write_script(tmp_path, BALANCED_INVERTER)
    result = sdpflow.sweep(master, {"scale.load": [0.5, 1, 1.5]}, models=["linear"])
    assert len(alarms(result.notes)) == len(checked) == 1


def test_a_sweep_over_feeders_names_the_one_that_differs(tmp_path):
    master = str(write_script(tmp_path, BALANCED_INVERTER))
    result = sdpflow.sweep("baran-wu-33", {"feeder": ["baran-wu-33", master]}, models=["linear"])
    (note,) = alarms(result.notes)
    assert note.startswith(master)


def test_the_study_does_not_enter_the_check(tmp_path):
    study = sdpflow.load(write_script(tmp_path, FAR), {"scale.load": 3, "switches.open": ["far"]})
    assert not alarms(study.feeder.notes)


def test_a_feeder_put_into_a_loaded_study_is_checked(tmp_path):
    study = sdpflow.load("baran-wu-33")
    assert alarms(sdpflow.load(study, {"feeder": str(write_script(tmp_path, BALANCED_INVERTER))}).feeder.notes)


@pytest.mark.parametrize(("body", "lost"), [(FAR, "loads"), (FAR, "lines"), (BODIES["delta-delta-lag"], "loads")])
def test_an_element_that_the_reader_lost_is_caught(tmp_path, body, lost):
    feeder, reference = read_with_reference(write_script(tmp_path, body))
    assert read_check.disagreement(feeder, reference) is None
    misread = feeder.model_copy(update={lost: getattr(feeder, lost)[:-1]})
    assert 'at bus "b"' in read_check.disagreement(misread, reference)


@pytest.mark.parametrize(
    "body",
    [
        "Set Algorithm=Newton",
        "Open Line.far 1",
        "Open Line.far 1 2\nEdit Load.far model=2",
        "New Generator.g bus1=b kw=100\nDisable Line.far",
        "New Generator.g bus1=b kw=500 model=3 maxkvar=900 minkvar=-900",
        "New Generator.g bus1=b kv=13.2 kw=900\nNew PVSystem.p bus1=b\nSet LoadModel=admittance",
        "Set LongLineCorrection=yes\nEdit Line.far r1=.1 x1=.4 c1=300 c0=200 length=20",
        BODIES["regulator"].replace("band=2", "band=0").replace("lateral", "second"),
    ],
)
def test_no_false_alarm(tmp_path, body):
    assert not alarms(sdpflow.load(write_script(tmp_path, FAR + body + "\n")).feeder.notes)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("New Capacitor.lost kv=12.47 kvar=600 states=[0]", "singular"),
        ("New Generator.g bus1=b kw=100 model=3\nOpen Line.far 1", "does not converge"),
    ],
)
def test_without_a_sound_solution_from_opendss_the_note_says_so(tmp_path, body, cause):
    (note,) = alarms(sdpflow.load(write_script(tmp_path, FAR + body + "\n")).feeder.notes)
    assert "not checked" in note and cause in note
