"""A dispatch reads back as it was written, whatever its devices are called."""

import pytest

import sdpflow
from sdpflow.io.dispatch_table import read_dispatch
from sdpflow.report.text import csv_text

HEADER = ["device", "bus", "phase", "p_kw", "q_kvar"]


@pytest.mark.parametrize("title", ["", "Run 7\n\n"])
@pytest.mark.parametrize("name", ["a|b", "a;b", "12|22", "1;2;3", "x|1|y;2;z", 'a,"b";c', "total", "kW", "12:30"])
def test_any_name_reads_back(tmp_path, name, title):
    rows = [[name, "18", phase, 1.5, -2000.25] for phase in "abc"]
    path = tmp_path / "dispatch.csv"
    path.write_text(title + csv_text(HEADER, rows))
    assert read_dispatch(path, []).columns == dict(zip(HEADER, map(list, zip(*rows, strict=True)), strict=True))


def test_a_row_of_units_that_agrees_with_the_header_is_passed_over(tmp_path):
    path = tmp_path / "dispatch.csv"
    path.write_text("device;p_kw;q_kvar\n-;[kW];[kvar]\na,b;1,5;2\n")
    assert read_dispatch(path, []).columns == {"device": ["a,b"], "p_kw": [1.5], "q_kvar": [2.0]}


def test_a_name_that_looks_like_a_comment_is_evaluated(tmp_path):
    study = sdpflow.load("ieee33", {"der": [{"name": "# 1", "bus": "18", "kva": 50}]})
    (tmp_path / "dispatch.csv").write_text(csv_text(HEADER, [["# 1", "18", phase, 20.0, 0.0] for phase in "abc"]))
    assert [row.p_kw for row in sdpflow.evaluate(study, tmp_path / "dispatch.csv").dispatch] == pytest.approx([20] * 3)
