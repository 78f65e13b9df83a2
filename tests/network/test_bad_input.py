"""Each mistake in a study gets one message that names the file, the element and the cause."""

import pytest
from random_feeders import small_study

import sdpflow

SOP = '[[sop]]\nname = "east"\nbuses = [54, 93]\nkva = 100\n'
MISTAKES = [
    (SOP.replace("93", "930"), ['sop "east"', 'unknown bus "930"']),
    (SOP.replace("93", "94"), ['sop "east"', 'bus "94" has only phase a']),
    (SOP.replace("100", "-5"), ['sop "east"', "kva", "-5"]),
    (SOP.replace("100", "nan"), ['sop "east"', "kva", "finite"]),
    (SOP.replace("100", "true"), ['sop "east"', "kva", "number"]),
    (SOP.replace("kva", "kvaa"), ['sop "east"', 'did you mean "kva"']),
    (SOP.replace("kva = 100", ""), ['sop "east"', '"kva" is required']),
    (SOP.replace("93", "54"), ["two different buses"]),
    (SOP.replace("[[sop]]", "[sop]"), ["sop", "list"]),
    (SOP + SOP, ['2 devices are named "east"']),
    ('[[dg]]\nname = "pv"\nbus = 2\nphases = "a"\nkw = 5', ['dg "pv"', 'bus "2" has only phase b']),
    ('[[dg]]\nname = "pv"\nbus = 2\nphases = "d"\nkw = 5', ['dg "pv"', "phases"]),
    ('[[dg]]\nname = "pv"\nbus = 2\nkw = 50\nkva = 5', ['dg "pv"', "above its rating"]),
    ('[[dg]]\nname = "pv"\nbus = 2\nkw = 50\npower_factor = 0.8\nq_max_kvar = 1', ['dg "pv"', "reactive limits"]),
    ('[[der]]\nname = "d"\nbus = 2', ['der "d"', '"kva" is required']),
    ('[[der]]\nname = "d"\nelement = "pv9"', ['der "d"', '"pv9"']),
    ('[[ess]]\nname = "e"\nbus = 2\nkva = 5\nkwh = 5', ['ess "e"', "[horizon]"]),
    ('[switches]\nopen = ["1_2"]\n[[der]]\nname = "d"\nbus = 2\nkva = 5', ['der "d"', "island"]),
    ('[switches]\nopen = ["1-2"]', ['did you mean "1_2"']),
    ("[limits]\nv_min = 1.1\nv_max = 1.0", ["limits", "below v_max"]),
    ("[limits]\nvmin = 0.9", ['did you mean "v_min"']),
    ("[objectiv]\nloss = 1", ['did you mean "objective"']),
    ("[objective]\nloss = 0", ["at least one term"]),
    ("[objective]\nangle_match = 1", ["[match]"]),
    ('[objective.ahp]\nterms = ["loss", "effort"]\nmatrix = [[1, 2], [2, 1]]', ["reciprocal"]),
    ('[horizon]\nprofiles = "synthetic"\nload = "lod"', ['did you mean "load"']),
    ('[horizon]\nprofiles = "synthetic"\nsteps = 40000', ["horizon", "the limit is"]),
    ('[[regulator]]\nname = "r"\ntap = 1', ['regulator "r"']),
]


@pytest.mark.parametrize(("body", "parts"), MISTAKES)
def test_a_mistake_is_named(body, parts, tmp_path):
    (tmp_path / "mine.toml").write_text(f'format = 1\nfeeder = "ieee123"\n{body}\n')
    with pytest.raises(sdpflow.InputError) as caught:
        sdpflow.solve(tmp_path / "mine.toml")
    message = str(caught.value)
    assert message.startswith("mine.toml: ")
    assert "\n" not in message
    assert all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sdpflow.load("ieee33-spo"), 'did you mean "ieee33-sop"'),
        (lambda: sdpflow.load("ieee33-sop", {"format": 2}), "reads format 1"),
        (lambda: sdpflow.load("ieee33-sop", {"feeder": "gone.dss"}), '"gone.dss"'),
        (lambda: sdpflow.load("ieee33-sop", {"sop.west.kva": 1}), 'no sop "west"'),
        (lambda: sdpflow.load("ieee33-sop", {"base_kva.x": 1}), "not a table"),
        (lambda: sdpflow.solve("ieee33-sop", "lineer"), 'did you mean "linear"'),
        (lambda: sdpflow.solve("ieee33-sop", solver="clarabell"), 'did you mean "clarabel"'),
        (lambda: sdpflow.solve("ieee33-sop", solver="cvxpy:nosuch"), "not installed"),
        (lambda: sdpflow.solve("ieee33-sop", solver="cvxpy:scipy"), "does not take the cones"),
    ],
)
def test_a_bad_argument_is_named(attempt, message):
    with pytest.raises(sdpflow.InputError, match=message):
        attempt()


ISLAND = "New Line.l bus1=s bus2=t length=0.1\nNew Load.near bus1=t kv=1.73 kw=50\nNew Load.far bus1=x kv=1.73 kw=50\n"


def test_a_loaded_island_is_refused_unless_the_study_drops_it(tmp_path):
    with pytest.raises(sdpflow.InputError, match='load "far": bus "x" is on an island'):
        sdpflow.power_flow(small_study(tmp_path, ISLAND))
    result = sdpflow.power_flow(small_study(tmp_path, ISLAND, options={"drop_islands": True}))
    assert "x" not in result.voltages
    assert any('"far"' in note for note in result.notes)


def test_a_section_behind_an_open_switch_is_dead_and_noted(tmp_path):
    result = sdpflow.power_flow(small_study(tmp_path, ISLAND + "New Line.sw bus1=t bus2=x switch=y enabled=no"))
    assert (result.status, "x" in result.voltages) == ("solved", False)
    assert any('"far"' in note for note in result.notes)
