"""A study's taps and capacitor steps mean what they mean in OpenDSS, and bad ones are refused by name."""

import re

import numpy as np
import opendssdirect
import pytest
from controlled_feeders import BANK, CAPACITORS, GANGED, JUMPER, REGULATORS, RELAY, SWITCH, script

import sdpflow
from sdpflow.io.feeder_file import feeder_text
from sdpflow.network.grid import build_grid
from sdpflow.study.controls import Positions, discrete_elements, with_positions
from sdpflow.study.switching import operated

REMOTE = {"controls.regulators": "remote", "controls.capacitors": "remote"}
STEPS = "new capacitor.k bus1=c kv=12.47 numsteps=3 cuf=[3 5 8]"


@pytest.fixture
def study_of(tmp_path):
    def load(text, changes=None):
        (tmp_path / "master.dss").write_text(text)
        return sdpflow.load(tmp_path / "master.dss", changes or {})

    return load


def source_kva_in_opendss(text, commands):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(f"{text}\nsolve\nset controlmode=off\n{commands}\nsolve")
    return -complex(*dss.Circuit.TotalPower())


def source_kva(result):
    return complex(result.source_kw, result.source_kvar)


@pytest.mark.parametrize(
    ("winding", "tap"),
    [("mintap=0.95 maxtap=1.15 numtaps=20", -3), ("mintap=0.8 maxtap=1.2 numtaps=48", 20), ("numtaps=5", 3)],
)
def test_a_stated_tap_is_opendss_tap_number_in_the_regulators_own_range(winding, tap, study_of):
    text = script(f"{GANGED} wdg=2 {winding}", RELAY)
    result = sdpflow.power_flow(study_of(text, {"regulator": [{"name": "r", "tap": tap, "control": "local"}]}))
    assert result.taps == {"r": tap}
    assert source_kva(result) == pytest.approx(source_kva_in_opendss(text, f"regcontrol.r.tapnum={tap}"), rel=1e-7)


@pytest.mark.parametrize(
    ("own", "steps_on", "states"),
    [("1 1 1", 0, "0 0 0"), ("1 1 1", 2, "1 1 0"), ("0 0 0", 1, "1 0 0"), ("0 0 1", 1, "0 0 1"), ("0 0 1", 2, "1 0 1")],
)
def test_stated_steps_close_in_order_after_those_that_the_script_has_on(own, steps_on, states, study_of):
    text = script(JUMPER, f"{STEPS} states=[{own}]")
    result = sdpflow.power_flow(study_of(text, {"capacitor": [{"name": "K", "steps_on": steps_on}]}))
    assert result.capacitors == {"k": steps_on}
    theirs = source_kva_in_opendss(text, f"capacitor.k.states=[{states}]")
    assert source_kva(result) == pytest.approx(theirs, rel=1e-7)


def test_a_tap_between_two_positions_stays_there_only_while_it_is_fixed(study_of):
    text = script(f"{GANGED} taps=[1 1.0145]", f"{RELAY} maxtapchange=0")
    for changes, ratio in (({}, 1.0145), (REMOTE, 1.0125)):
        study = study_of(text, changes)
        (changer,) = discrete_elements(study)
        feeder = with_positions(operated(study), Positions.of([changer]))
        assert (changer.position, changer.value(2), feeder.transformers[0].windings[1].tap) == (2, ratio, ratio)
        assert any("start at the nearest" in note for note in sdpflow.power_flow(study).notes) == bool(changes)


@pytest.mark.parametrize("text", [CAPACITORS["floating star"], REGULATORS["series windings"]], ids=["bank", "series"])
def test_the_grid_keeps_its_numbering_at_any_position(text, study_of):
    study = study_of(text, REMOTE)
    elements = discrete_elements(study)
    feeder = operated(study)
    own = build_grid(feeder, 1000)
    for choose in (min, max, lambda positions: 0):
        positions = Positions.of(elements).moved((each, choose(each.positions)) for each in elements)
        grid = build_grid(with_positions(feeder, positions), 1000)
        assert (grid.terminals, grid.branches) == (own.terminals, own.branches)
        assert grid.monitored.labels == own.monitored.labels
        assert np.isfinite(grid.C.data).all()


def test_two_controls_of_one_winding_are_one_element(study_of):
    (changer,) = discrete_elements(study_of(REGULATORS["two relays"], REMOTE))
    assert [control.name for control in changer.controls] == ["r", "q"]
    study = study_of(REGULATORS["two relays"], {"regulator": [{"name": "q", "tap": -2}]})
    assert sdpflow.power_flow(study).taps == {"r": -2, "q": -2}


def test_a_table_overrides_the_controls_only_in_the_keys_that_it_gives(study_of):
    def modes(**tables):
        return [each.mode for each in discrete_elements(study_of(CAPACITORS["with a regulator"], REMOTE | tables))]

    assert modes(regulator=[{"name": "r", "v_ref": 1.0}]) == ["remote", "remote"]
    assert modes(regulator=[{"name": "r", "control": "fixed"}]) == ["fixed", "remote"]
    assert modes(regulator=[{"name": "r", "tap": 1}], capacitor=[{"name": "k", "control": "local"}]) == [
        "fixed",
        "local",
    ]


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (REGULATORS["short range"], {"regulator": [{"name": "r", "tap": 4}]}, "tap should be from -3 to 3, but is 4"),
        (REGULATORS["two relays"], {"regulator": [{"name": "r", "tap": 4}, {"name": "q", "tap": 5}]}, "one tap: 4, 5"),
        (CAPACITORS["steps"], {"capacitor": [{"name": "k", "steps_on": 5}]}, "steps_on should be from 0 to 4"),
        (CAPACITORS["steps"], {"capacitor": [{"name": "kk"}]}, 'capacitor "kk": .* did you mean "k"'),
        (script(JUMPER, BANK), {"capacitor": [{"name": "k", "control": "local"}]}, "no control of its own"),
        (script(GANGED, f"{RELAY} reversible=yes"), {"controls.regulators": "local"}, 'regulator "r": .*reversible'),
        (
            script(JUMPER, f"{BANK}\n{SWITCH} element=load.all type=kvar"),
            {"controls.capacitors": "local"},
            '"kc" cannot act.*load.all',
        ),
    ],
    ids=range(7),
)
def test_a_setting_that_cannot_be_met_is_refused_by_name(text, changes, message, study_of):
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.power_flow(study_of(text, changes))


def test_a_frozen_control_with_no_model_is_noted_by_name(study_of):
    follower = f"new loadshape.s npts=2 mult=[1 -1]\n{BANK}\n{SWITCH} type=follow controlsignal=s"
    notes = " ".join(sdpflow.power_flow(study_of(script(GANGED, f"{RELAY} cogen=yes\n{follower}"))).notes)
    assert "regcontrol.r (cogen)" in notes
    assert "capcontrol.kc (type=follow)" in notes


def test_a_control_that_watches_a_disabled_element_does_not_stop_the_reading(study_of):
    controls = f"new load.gone bus1=far enabled=no\n{BANK}\n{SWITCH} element=load.gone type=voltage on=119 off=126"
    assert "disabled load.gone" in " ".join(study_of(script(JUMPER, controls)).feeder.notes)


def test_a_feeder_file_keeps_every_control(study_of, tmp_path):
    for text in (CAPACITORS["override"], CAPACITORS["unequal steps"], REGULATORS["series windings"]):
        feeder = study_of(text).feeder
        (tmp_path / "feeder.toml").write_text(feeder_text(feeder))
        assert sdpflow.load(tmp_path / "feeder.toml").feeder == feeder


def test_a_relays_settings_enter_the_checksum_only_when_it_may_act(study_of):
    def checksums(changes):
        texts = [script(GANGED, f"{RELAY} delay={delay}") for delay in (15, 30)]
        return {sdpflow.power_flow(study_of(text, changes)).feeder_sha256 for text in texts}

    assert len(checksums({})) == 1
    assert len(checksums({"controls.regulators": "local"})) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"element": "line.dwn"}, 'no terminal 2 of a branch "line.dwn"; did you mean "line.down"'),
        ({"terminal": 3}, 'no terminal 3 of a branch "line.down"'),
        ({"probe": {"bus": "nowhere", "ports": [[1, 0]]}}, 'unknown bus "nowhere"'),
        ({"probe": None}, '"probe" is required'),
    ],
)
def test_a_control_that_watches_nothing_is_refused_in_a_feeder(change, message, study_of):
    feeder = study_of(CAPACITORS["override"]).feeder
    control = feeder.shunts[0].controls[0].model_dump() | change
    with pytest.raises(sdpflow.InputError, match=f'"kc": .*{message}'):
        feeder.changed({"shunts.controls": [control]})


@pytest.mark.parametrize("change", [{"on": -1.2}, {"off": 1.5}])
def test_a_power_factor_above_one_is_refused_in_a_feeder(change, study_of):
    feeder = study_of(CAPACITORS["power factor"]).feeder
    control = feeder.shunts[0].controls[0].model_dump() | change
    with pytest.raises(sdpflow.InputError, match=r'"kc": .*between -1 and 1'):
        feeder.changed({"shunts.controls": [control]})


def test_a_dotted_key_reaches_an_element_that_has_no_table(study_of):
    changes = {"capacitor.K.steps_on": 0, "capacitor.k.control": "fixed", "regulator.r.tap": 3}
    result = sdpflow.power_flow(study_of(script(GANGED, f"{RELAY}\n{BANK}"), changes))
    assert (result.taps, result.capacitors) == ({"r": 3}, {"k": 0})
    with pytest.raises(sdpflow.InputError, match='regulator "q": the feeder has none'):
        sdpflow.power_flow(study_of(script(GANGED, RELAY), {"regulator.q.tap": 3}))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({}, ["RegControl", "CapControl"]),
        ({"controls.regulators": "local"}, ["CapControl"]),
        ({"regulator.r.tap": 2, "controls.capacitors": "remote"}, []),
    ],
)
def test_only_the_controls_that_stay_frozen_are_noted(study_of, changes, named):
    control = "new capcontrol.k capacitor=k element=line.down type=voltage ptratio=60 on=110 off=130"
    notes = sdpflow.power_flow(study_of(script(GANGED, f"{RELAY}\n{BANK}\n{control}"), changes)).notes
    assert re.findall(r"\(1 (\w+)\)", " ".join(notes)) == named
    assert any("frozen by default" in note for note in notes) == bool(named)
