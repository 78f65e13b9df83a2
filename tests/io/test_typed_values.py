"""Values typed after `--set` and `--vary`."""

import shutil

import pytest

import sdpflow
from sdpflow.io import catalog
from sdpflow.io.typed_values import parse_value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (".5", 0.5),
        ("None", None),
        ("7_8", "7_8"),
        ("[7_8, tie]", ["7_8", "tie"]),
        ('["a,b", 3]', ["a,b", 3]),
        ('[{name = "s", buses = [mill, 2]}]', [{"name": "s", "buses": ["mill", 2]}]),
        ('{ahp.terms = ["loss"]}', {"ahp": {"terms": ["loss"]}}),
        ("[]", []),
    ],
)
def test_names_need_no_quotes(text, value):
    assert parse_value(text) == value


def test_a_path_is_looked_for_from_the_working_directory_and_then_beside_the_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "far").mkdir()
    (tmp_path / "far" / "study.toml").write_text('format = 1\nfeeder = "ieee33"\n')
    shutil.copy(catalog.feeder_path("ieee13-var"), "mine.toml")
    for path, rows in (("day.csv", 2), ("far/day.csv", 3), ("far/beside.csv", 4)):
        (tmp_path / path).write_text("load\n" + "1\n" * rows)
    for case in ("far/study.toml", "baran-wu-33"):
        assert sdpflow.load(case, {"feeder": "mine.toml"}).feeder == sdpflow.load("ieee13-var").feeder
        assert sdpflow.load(case, {"horizon.profiles": "day.csv"}).steps == 2
        assert sdpflow.load(case, {"horizon": {"profiles": [{"file": "day.csv"}]}}).steps == 2
    assert sdpflow.load("far/study.toml", {"horizon.profiles": "beside.csv"}).steps == 4
