"""A dispatch reads back as it was written, whatever its devices are called."""

import pytest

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
