"""The choices that a horizon on a script's own shapes makes, and what it says about them."""

import re

import pytest

import sdpflow
from sdpflow.report.conversion import convert

FEEDER = """new circuit.t basekv=12.47
new line.l bus1=sourcebus bus2=b length=2 units=km
new loadshape.d npts=4 interval=1 mult=[0.2 0.5 1 0.7]
new loadshape.y npts=3 interval=1 mult=[3 4 5]
new load.x bus1=b kv=12.47 kw=100 kvar=0 daily=d
"""


@pytest.fixture
def day(tmp_path):
    def load(more="", **horizon):
        (tmp_path / "f.dss").write_text(f"{FEEDER}{more}\nset voltagebases=[12.47]\ncalcv\n")
        return sdpflow.load(tmp_path / "f.dss", {"horizon": {"profiles": "feeder", "steps": 3} | horizon})

    return load


def drawn_kw(study):
    return [step.source_kw - step.loss_kw for step in sdpflow.power_flow(study).steps]


def notes(study):
    return " ".join(sdpflow.power_flow(study).notes)


@pytest.mark.parametrize(
    ("horizon", "kw", "run"),
    [
        ({}, [20, 50, 100], "daily"),
        ({"start_hour": 24}, [300, 400, 500], "yearly"),
        ({"mode": "yearly"}, [300, 400, 500], "yearly"),
        ({"start_hour": 24, "mode": "daily"}, [20, 50, 100], "daily"),
    ],
)
def test_the_run_is_daily_within_the_first_day_unless_the_study_says(day, horizon, kw, run):
    study = day("edit load.x yearly=y", **horizon)
    assert drawn_kw(study) == pytest.approx(kw)
    assert f"OpenDSS's {run} run, so these follow their {run} shape: load.x" in notes(study)


def test_a_later_day_is_still_the_daily_run_if_the_yearly_one_would_lose_a_shape(day):
    study = day("new generator.g bus1=b kv=12.47 kw=50 daily=d", start_hour=24)
    assert drawn_kw(study) == pytest.approx([10, 25, 50])


def test_a_long_step_takes_one_point_and_says_so_or_takes_the_mean(day):
    pv = "new pvsystem.p bus1=b kv=12.47 kva=60 pmpp=100 daily=d"
    sampled = day(pv, step_minutes=120, steps=2)
    assert drawn_kw(sampled) == pytest.approx([50 - 50, 70 - 60], abs=1e-6)
    assert "horizon.average" in notes(sampled)
    averaged = day(pv, step_minutes=120, steps=2, average=True)
    assert drawn_kw(averaged) == pytest.approx([35 - 35, 85 - 60], abs=1e-6)


def test_the_feeders_day_may_stand_in_a_list_with_a_table(day, tmp_path):
    (tmp_path / "sun.csv").write_text("sun\n0\n1\n0\n")
    study = day("new pvsystem.p bus1=b kv=12.47 kva=10 pmpp=20 daily=y", profiles=["feeder", "sun.csv"])
    study = sdpflow.load(study, {"dg": [{"name": "g", "bus": "b", "kw": 1, "profile": "sun"}]})
    assert drawn_kw(study) == pytest.approx([10, 37, 90])
    assert "Nothing uses" not in notes(study)


def test_scale_factors_apply_to_the_engines_powers(day):
    study = sdpflow.load(day("new pvsystem.p bus1=b kv=12.47 kva=10 pmpp=20 daily=y"), {"scale.pv": 0.5})
    assert drawn_kw(study) == pytest.approx([15, 45, 95])


def test_a_generator_that_holds_its_voltage_keeps_the_snapshots_kvar(day):
    study = day("new generator.g bus1=b kv=12.47 kw=50 model=3 vpu=1.05 maxkvar=20 minkvar=-20 daily=d")
    assert study.profiles["generator.g:kvar"] == pytest.approx([20] * 3)
    assert study.profiles["generator.g:kw"] == pytest.approx([10, 25, 50])
    assert "held at their settled power" in notes(study)


@pytest.mark.parametrize(
    ("more", "horizon", "note"),
    [
        ("new load.z bus1=b kv=12.47 duty=d", {}, "duty shapes are not followed: load.z"),
        ("edit load.x model=4 cvrcurve=y", {"mode": "yearly"}, "CVRcurve is not followed"),
        ("new load.z bus1=b kv=12.47 yearly=y", {"mode": "daily"}, "these have no shape: load.z"),
        ("new storage.s bus1=b kv=12.47 model=2", {}, "as it would at its rated voltage.*storage.s"),
        ("new storage.s bus1=b kv=12.47\nnew storagecontroller.c element=line.l", {}, "do not act.*storagecontroller"),
    ],
)
def test_what_is_not_followed_gets_a_note(day, more, horizon, note):
    assert re.search(note, notes(day(more, **horizon)))


def test_an_empty_cell_is_zero_as_in_opendss_with_a_note(day, tmp_path):
    (tmp_path / "s.csv").write_text("1\n\n2\n")
    study = day("new loadshape.s npts=3 csvfile=s.csv\nedit load.x daily=s")
    assert drawn_kw(study) == pytest.approx([100, 0, 200], abs=1e-6)
    assert "s.csv: column 1 is empty in line 2" in notes(study)


@pytest.mark.parametrize(
    ("text", "note"), [("1;0,5\n2;0,7\n", "semicolons"), ("0,5\n0,7\n", "decimals"), ("1\nn/a\n", 'line 2: "n/a"')]
)
def test_a_doubtful_shape_file_is_named(day, tmp_path, text, note):
    (tmp_path / "s.csv").write_text(text)
    assert note in notes(day("new loadshape.s npts=2 csvfile=s.csv\nnew load.z bus1=b kv=12.47 daily=s"))


def test_a_source_with_no_voltage_is_refused(day):
    with pytest.raises(sdpflow.InputError, match='source "source" gives no voltage at step 2'):
        day("new loadshape.v npts=2 mult=[1 0]\nedit vsource.source daily=v")


def test_keys_that_would_have_no_effect_are_refused(day):
    for key, value in (("mode", "daily"), ("average", True)):
        with pytest.raises(sdpflow.InputError, match=f"{key} applies only"):
            day(profiles="synthetic", **{key: value})


def test_conversion_says_what_it_loses(day, tmp_path):
    study = day("edit load.x yearly=y\nnew storage.s bus1=b kv=12.47 state=discharging")
    said = " ".join(convert(study, tmp_path / "ours.toml", force=False)["notes"])
    assert '"storage.s" repeats the first 24 h' in said
    assert "only the daily shape was kept of the two that these have: load.x" in said
