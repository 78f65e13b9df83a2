"""Valid input that is probably a slip gets a note, and ordinary input gets none."""

import pytest

import sdpflow
from sdpflow.io import catalog
from sdpflow.study.input_warnings import input_warnings

PV = {"name": "pv", "bus": "18", "kw": 50}


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"limits.v_max": 253}, "limits.v_max = 253 is taken as per unit"),
        ({"limits.v_min": 95, "limits.v_max": 105}, "limits.v_min = 95"),
        ({"limits.v_min": 0.05}, "limits.v_min = 0.05"),
        ({"limits.v_max": 13.2}, "limits.v_max = 13.2"),
        ({"limits.i_max_a": 0.4}, "amperes"),
        ({"limits.line_ratings": True}, "no line of the feeder has a rating"),
        ({"volt_var": [{"name": "c", "bus": "18", "kvar": 9, "v_low": 216, "v_high": 253}]}, "volt_var.c.v_high"),
        ({"regulator": [{"name": "r", "v_ref": 122, "bandwidth": 2}]}, "regulator.r.bandwidth"),
        ({"match": {"bus": "18", "v_pu": 120}}, "match.v_pu"),
        ({"scale.load": 80}, "not in per cent"),
        ({"scale.pv": 2, "dg": []}, "scale.pv has no effect"),
        ({"sop.kva": 0.5}, "kVA per phase"),
        ({"sop.kva": 500_000}, "kVA per phase"),
        ({"options.gap_tolerance": 1}, "options.gap_tolerance"),
        ({"dg": [PV | {"kvar": 10}]}, "dg.pv.kvar has no effect"),
        ({"horizon.profiles": "synthetic"}, "every step is the same"),
    ],
)
def test_a_slip_is_noted(overrides, words):
    assert words in " ".join(input_warnings(sdpflow.load("ieee33-sop", overrides)))


def test_a_table_is_checked_column_by_column(tmp_path):
    (tmp_path / "day.csv").write_text("Homes,sun\n55,0\n100,1\n")
    horizon = {"profiles": str(tmp_path / "day.csv"), "load": "homes"}
    unused, in_per_cent = input_warnings(sdpflow.load("ieee33-sop", {"horizon": horizon}))
    assert unused.startswith('Nothing uses the profile "sun";')
    assert in_per_cent.startswith('The profile "Homes" reaches 100')


@pytest.mark.parametrize("case", catalog.case_names())
def test_no_built_in_case_has_one(case):
    assert input_warnings(sdpflow.load(case)) == []


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[sop]\nname = "a"', r"write \[\[sop\]\]"),
        ("[dg.roof]\nkw = 3", r"write \[\[dg\]\]"),
        ("[[limits]]\nv_min = 0.9", r"write \[limits\]"),
        ("v_min = 0.9", "it belongs in limits"),
        ("[limits]\nbase_kva = 100", "it belongs at the top"),
    ],
)
def test_a_misplaced_table_or_key_is_refused_with_the_remedy(text, words, tmp_path):
    (tmp_path / "s.toml").write_text(f'format = 1\nfeeder = "ieee33"\n{text}\n')
    with pytest.raises(sdpflow.InputError, match=words):
        sdpflow.load(tmp_path / "s.toml")
