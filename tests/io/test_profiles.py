"""Profile tables as people save them, the feeder's own shapes, and the synthetic day."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from sdpflow.errors import InputError
from sdpflow.io.catalog import feeder_path
from sdpflow.io.feeders import read_feeder
from sdpflow.io.profiles.columns import read_profiles
from sdpflow.network.caps import MAX_STEPS
from sdpflow.network.feeder import Shape
from sdpflow.study.study import Horizon

FEEDER = read_feeder(feeder_path("ieee33"))
VALUES = {"load": [0.5, 0.75, 1.0], "PV 1": [0.0, 0.25, 0.125]}


@pytest.fixture
def read(tmp_path):
    def profiles(text="", feeder=FEEDER, notes=None, **horizon):
        (tmp_path / "day.csv").write_text(text, encoding="utf-8")
        settings = Horizon.parse({"profiles": "Day.CSV"} | horizon, "test")
        columns = read_profiles(settings, feeder, tmp_path, "study.toml", [] if notes is None else notes)
        return {name: values.tolist() for name, values in columns.items()}

    return profiles


def timed(header, times):
    return f"{header},load,PV 1\n" + "".join(f"{t},{a},{b}\n" for t, a, b in zip(times, *VALUES.values(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        timed("heure", ["0h30", "1h30", "2h30"]),
        timed("heure", ["23h", "0h", "1H00"]),
        timed("time", ["0h30-1h30", "1h30-2h30", "2h30-3h30"]),
        "load, PV 1 \n0.5, 0\n0.75, 0.25\n1, 0.125",
        "sep=;\nload;PV 1;\n0,5;0;\n0,75;0,25;\n1;0,125;\n",
        'Feeder 7, winter\nExported,2024-01-31\n\n"load","PV 1"\n"0,5",0\n\n"0,75","0,25"\n1,"0,125"\n\n',
        "load\tPV 1\n50%\t0\n75 %\t2.5E-1\n100%\t.125\n",
        "day,load,PV 1\nMon,0.5,0\nMon,0.75,0.25\nMon,1,0.125\n",
        "hour,load,PV 1\nh,p.u.,[kW/kWp]\n0,0.5,0\n1,0.75,0.25\n2,1,0.125\n",
        timed("", [0, 1, 2]),
        timed("time", [45322, 45322.04167, 45322.08333]),
        timed("Step", [1, 2, 3]),
        timed("Hour", [23, 0, 1]),
        timed("time (min)", [0, 60, 120]),
        timed("time", ["23:00", "24:00", "1:00"]),
        timed("Time", ["11:00 AM", "12:00 PM", "1 PM"]),
        timed("when", ["2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T02:00:00Z"]),
        timed("Datum", ["31.01.2024 23:00", "01.02.2024 00:00", "01.02.2024 01:00"]),
        timed("timestamp", ["1/2/24 23:00", "1/3/24 0:00", "1/3/24 1:00"]),
        timed("date,time", ["31-Jan-2024,23:00", "1-Feb-2024,00:00", "1-Feb-2024,01:00"]),
        timed("date,hour", ["2024-01-31,24", "2024-02-01,1", "2024-02-01,2"]),
        timed("when", ["2024-03-10 04:00-05:00", "2024-03-10 05:00-05:00", "2024-03-10 06:00-05:00"]),
        timed("when", ["2024-03-10T01:00-05:00", "2024-03-10T03:00-04:00", "2024-03-10T04:00-04:00"]),
        "```csv\nday,load,PV 1\nMon,0.5,0\nMon,0.75,0.25\nMon,1,0.125\nTotal,2.25,0.375\n```\n",
        "load,PV 1,remark\n0.5,0\n0.75,0.25,a|b\n1,0.125\n,,\n",
        "time,load,PV 1\nhh:mm,%,kW/kWp\n0:00,50,0\n,,\n1:00,75,0.25\n2:00,100,0.125\n",
    ],
)
def test_every_spelling_gives_the_same_columns(read, text):
    assert read(text) == VALUES


HALF_HOURS = [datetime(2024, 2, 29, 23) + timedelta(minutes=30 * k) for k in range(5)]


@pytest.mark.parametrize(
    ("header", "label"),
    [
        ("time", "{0:%H:%M}-{1:%H:%M}"),
        ("slot", "{0:%H:%M} – {1:%H:%M}"),
        ("time", "{0:%Y-%m-%d %H:%M}-{1:%H:%M}"),
        ("MTU", "{0:%d.%m.%Y %H:%M} - {1:%d.%m.%Y %H:%M} (CET)"),
        ("interval", "{0:%Y-%m-%dT%H:%M}+01:00/{1:%Y-%m-%dT%H:%M}+01:00"),
        ("date,from,to", "{0:%Y-%m-%d},{0:%H:%M},{1:%H:%M}"),
        ("unix_time", "{seconds}"),
        ("x", "{seconds}000"),
        ("timestamp", "{seconds}000000000"),
        ("time", "{serial:.5f}"),
        ("stamp", "{0:%Y%m%d%H%M}"),
        ("time(UTC)", "{0:%Y%m%d:%H%M}"),
        ("date,time", "{0:%Y%m%d},{0:%H:%M}"),
        ("Year,Month,Day,Hour,Minute", "{0:%Y,%m,%d,%H,%M}"),
        ("Month,Day,Time", "{0:%b,%d,%H:%M}"),
        ("date,day,hour,minute", "{0:%Y-%m-%d,%d,%H,%M}"),
        ("exported,time", "2025-01-01 12:00,{0:%Y-%m-%d %H:%M}"),
        ("sim_time_min", "{minutes}"),
        ("meter,time,comment", "DE001,{0:%H:%M},"),
    ],
)
def test_half_hours_make_hours_however_they_are_labelled(read, header, label):
    rows = []
    for k, (start, end) in enumerate(pairwise(HALF_HOURS)):
        seconds = round(start.replace(tzinfo=UTC).timestamp())
        rows.append(f"{label.format(start, end, seconds=seconds, serial=25569 + seconds / 86400, minutes=30 * k)},{k}")
    assert read("\n".join([f"{header},load", *rows]), load="load") == {"load": [0.5, 2.5]}


def test_the_periods_of_each_day_are_as_long_as_stated(read):
    text = "date,period,load\n2024-01-01,47,1\n2024-01-01,48,2\n2024-01-02,1,3\n2024-01-02,2,5\n"
    assert read(text, profiles=[{"file": "day.csv", "minutes": 30}]) == {"load": [1.5, 4]}
    with pytest.raises(InputError, match="give the table's `minutes`"):
        read(text)


@pytest.mark.parametrize(
    ("text", "horizon", "note"),
    [
        ("load,wind\n1,\n2,3\n3,4\n", {}, 'the unused column "wind" is left out: line 2'),
        ("load\n1\n\n2\n3\n", {}, "empty rows, such as line 3"),
        ("load\nMW\n1\n2\n3\n", {}, 'line 2 is read as a row of units; values in "MW"'),
        ("tijd,load\n0,1\n30,2\n60,3\n", {}, '"tijd" rises evenly'),
        ("hour,load\n9,1\n10,2\n11,3\n", {"profiles": ["day.csv", "feeder"], "steps": 3}, "day.csv at 9"),
    ],
)
def test_what_is_passed_over_gets_a_note(read, text, horizon, note):
    notes = []
    feeder = FEEDER.model_copy(update={"shapes": (Shape(name="own", minutes=60, p=(1, 2)),)})
    assert read(text, feeder, notes, load="load", **horizon)["load"] == [1, 2, 3]
    assert note in " ".join(notes)


def test_one_column_with_decimal_commas_and_columns_apart_by_spaces(read):
    assert read("load\n0,5\n1\n0,75\n") == {"load": [0.5, 1, 0.75]}
    assert read("hour  load\n0  0.5\n1  1\n") == {"load": [0.5, 1]}


def test_finer_rows_are_averaged_and_tables_combine(read, tmp_path):
    (tmp_path / "homes.csv").write_text("step,home\n0,1\n1,2\n2,3\n3,5\n")
    notes = []
    text = "minute,pv\n" + "".join(f"{minute},{minute}\n" for minute in range(60))
    columns = read(text, notes=notes, profiles=["day.csv", {"file": "homes.csv", "minutes": 15}], step_minutes=30)
    assert columns == {"pv": [14.5, 44.5], "home": [1.5, 4]}
    assert ["averaged" in note for note in notes] == [True, True]


@pytest.mark.parametrize(
    ("text", "horizon", "message"),
    [
        (timed("hour", [0, 1, 3]), {}, 'line 4: "3" follows "1": there is a gap'),
        (timed("step", [0, 1, 1]), {}, "the spacing changes|must rise"),
        (timed("time", ["0:00", "1:00", "soon"]), {}, 'line 4: "soon" is not a date'),
        (timed("date", ["1/1/2024", "1/2/2024", "1/3/2024"]), {}, "day or the month first"),
        (timed("time", [0, 900, 1800]), {}, "no stated unit"),
        (timed("hour", [0, 2, 4]), {}, "120 minutes apart, which is longer than"),
        (timed("minute", [0, 25, 50]), {}, "does not divide"),
        (timed("minute", [0, 30, 60]), {}, "do not fill whole steps"),
        (timed("hour", [0, 1, 2]), {"steps": 24}, "gives 3 steps, but `steps` is 24"),
        (timed("hour", [0, 1, 2]), {"profiles": ["day.csv", "synthetic"]}, 'but "day.csv" gives 3'),
        (timed("hour", [0, 1, 2]), {"profiles": ["day.csv", "day.csv"]}, "also in an earlier table"),
        ("a,b\n1,2\n3\n4,5\n", {}, 'line 3: "3" has 1 values for 2 columns'),
        ("a,b\n1,\n3,4\n4,5\n", {}, 'line 2: column "b": there is no value'),
        ("a,b\n1,2\n3,NaN\n4,5\n", {}, 'line 3: column "b": "NaN" is not a number'),
        ("a,b\n1,2\n3,inf\n4,5\n", {}, '"inf" is not a number'),
        ("a;b\n1,234;2\n3;4\n", {}, 'line 2: "1,234" could be'),
        ("a;b\n1,5;2\n3.5;4\n", {}, 'line 3: .*"3.5" does not have the decimal mark'),
        ("a,b\n1,2\n,\n3,4\n", {}, "line 3: holds no value"),
        ("a\tb\n1\t2\n\t\n3\t4\n", {}, "line 3: holds no value"),
        (timed("time", ["0h00", "0h75", "1h00"]), {}, 'line 3: "0h75" is not a date or a time'),
        ('a\n1\n2\n""\n', {}, "line 4: holds no value"),
        ("a\nNaN\n1\n2\n", {}, 'line 2: column "a": "NaN" is not'),
        ("a\nabout 1\n1\n2\n", {"load": "a"}, 'line 2: column "a": "about 1" is not'),
        ("hour,a,b\n0,,1\n1,,2\n", {"load": "a"}, 'line 2: column "a": there is no value'),
        (timed("month,day,hour", ["2,30,0", "2,30,1", "2,30,2"]), {}, 'month "2" and day "30" are not a date'),
        (timed("time", ["00:00-01:00", "01:00-02:00", "03:00-04:00"]), {}, '"03:00-04:00" follows .* a gap'),
        (timed("time", ["2024-10-27 01:00", "2024-10-27 02:00", "2024-10-27 02:00"]), {}, "daylight saving"),
        ("a,a\n1,2\n", {}, '2 columns are named "a"'),
        ("1,2\n3,4\n", {}, "no header"),
        ("a,b\n", {}, "no rows of numbers"),
        ("\n", {}, "is empty"),
        pytest.param("a\n" + "1\n" * (MAX_STEPS + 1), {}, "the limit is", id="too-long"),
        ("", {"profiles": "sinthetic"}, 'did you mean "synthetic"'),
        ("", {"profiles": "synthetic", "step_minutes": 0.001}, "the limit is"),
        ("", {"profiles": "feeder"}, "has a load shape"),
    ],
)
def test_bad_tables_are_named(read, text, horizon, message):
    with pytest.raises(InputError, match=message):
        read(text, **horizon)


def test_the_feeders_shapes_are_averaged_held_and_repeated(read):
    shapes = (Shape(name="fast", minutes=30, p=(1, 2, 3, 5), q=(0, 0, 1, 1)), Shape(name="slow", minutes=120, p=(7, 9)))
    feeder = FEEDER.model_copy(update={"shapes": shapes})
    columns = read(feeder=feeder, profiles="feeder", start_hour=1, steps=4)
    assert columns == {"fast": [4, 1.5, 4, 1.5], "fast:q": [1, 0, 1, 0], "slow": [7, 9, 9, 7]}
    assert len(read(feeder=feeder, profiles="feeder")["slow"]) == 24


def test_the_synthetic_day_is_seeded_scaled_and_labelled(read):
    notes = []
    day = read(profiles="synthetic", step_minutes=1, notes=notes)
    assert "synthetic" in notes[0]
    assert [max(day[name]) for name in ("load", "pv", "pv-1", "pv-5")] == pytest.approx([1] * 4)
    assert np.percentile(np.mean([day[f"load-{n}"] for n in range(1, 26)], axis=0), 80) == pytest.approx(1)
    assert min(map(min, day.values())) == day["pv"][0] == day["pv"][-1] == 0
    hourly = read(profiles="synthetic")
    assert hourly["load-7"] == pytest.approx(np.reshape(day["load-7"], (24, 60)).mean(axis=1))
    assert hourly == read(profiles="synthetic") != read(profiles="synthetic", seed=1)


def test_the_public_tables_make_a_day(read, shared):
    pv, homes = (shared / "profiles" / name for name in ("pv_1min_opendss.csv", "res_load_15min_smartds.csv"))
    day = read(profiles=[str(pv), {"file": str(homes), "minutes": 15}])
    assert day["cloudy"] == pytest.approx(np.loadtxt(pv, delimiter=",", skiprows=1)[:, 2].reshape(24, 60).mean(axis=1))
    assert {len(values) for values in day.values()} == {24}
