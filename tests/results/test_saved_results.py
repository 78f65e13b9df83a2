"""Results load back whole, and so do the files of every released format."""

import json
from pathlib import Path

import pytest

import sdpflow

FORMATS = Path(__file__).parents[1] / "formats"


def holds(new, old):
    """Everything in `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(holds, new, old)) if isinstance(old, list) else new == old


@pytest.mark.parametrize("path", sorted(FORMATS.glob("*/*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_result_opens_whole(path):
    assert holds(sdpflow.load_result(path).to_dict(), json.loads(path.read_text()))


@pytest.mark.parametrize("folder", sorted(FORMATS.iterdir()), ids=lambda folder: folder.name)
def test_a_released_study_gives_its_saved_answer(folder):
    saved, result = sdpflow.load_result(folder / "solve.json"), sdpflow.solve(folder / "study.toml")
    assert (result.verdict, result.objective) == (saved.verdict, pytest.approx(saved.objective, rel=1e-5))
    assert holds(result.study, saved.study)


def test_a_result_records_enough_to_be_made_again(tmp_path):
    result = sdpflow.solve(sdpflow.load("ieee33-sop", {"sop.kva": 123}), solver="clarabel")
    again = sdpflow.solve(sdpflow.load("ieee33-sop", result.study), solver=result.solver.name)
    assert (again.dispatch, again.feeder_sha256) == (result.dispatch, result.feeder_sha256)
    assert result.versions["sdpflow"] == sdpflow.__version__
    assert result.solver.settings["tol_feas"] == 1e-9


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "not JSON"),
        ("[1]", "not an sdpflow result"),
        ('{"kind": "pf", "format": 9}', "reads format 1, not 9"),
        ('{"kind": "pf", "format": 1}', "required"),
    ],
)
def test_a_damaged_result_is_named(content, message, tmp_path):
    (tmp_path / "result.json").write_text(content)
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.load_result(tmp_path)
