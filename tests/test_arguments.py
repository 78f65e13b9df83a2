"""Every public function words an argument of the wrong type, and takes NumPy's numbers for Python's."""

import inspect
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdpflow

SAVED = Path(__file__).parent / "formats" / "0.2.0"
STUDY = SAVED / "study.toml"


@cache
def study():
    return sdpflow.load(STUDY)


@cache
def solved():
    return sdpflow.solve(study())


def public_callables():
    relaxation = sdpflow.relax(study())
    saved = [sdpflow.load_result(SAVED / name) for name in ("site.json", "reconfigure.json")]
    return [
        *(getattr(sdpflow, name) for name in sdpflow.__all__ if name.islower() and not name.startswith("_")),
        *(getattr(sdpflow.figures, name) for name in sdpflow.figures.__all__ if name.islower()),
        *(getattr(relaxation, name) for name in dir(relaxation) if not name.startswith("_")),
        study().feeder.changed,
        *(solved().save, solved().block, solved().eigenvalues),
        *(result.study_for for result in saved),
    ]


def test_no_argument_of_any_public_function_raises_a_raw_error(tmp_path, monkeypatch):
    from matplotlib.figure import Figure

    monkeypatch.chdir(tmp_path)
    good = {"case": study(), "study": study(), "result": solved(), "dispatch": solved(), "figure": Figure()}
    for function in public_callables():
        parameters = inspect.signature(function).parameters
        required = {name: good.get(name, "mill") for name, each in parameters.items() if each.default is each.empty}
        for name in parameters:
            for wrong in (object(), 2j, [object()], {1: object()}):
                with pytest.raises(sdpflow.InputError):
                    function(**required | {name: wrong})
                    pytest.fail(f"{function.__name__} takes {name}={wrong}")


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        ("solve", {"solver": None}, "solver: should be text, but is None"),
        ("solve", {"prove": "no"}, "prove: should be True or False, but is 'no'"),
        ("solve", {"jobs": 2.5}, "jobs: should be a whole number, but is 2.5"),
        ("solve", {"progress": True}, "progress: should be a function or None"),
        ("sweep", {"vary": {"scale.load": 0.5}}, "scale.load: should be text or a list, but is 0.5"),
        ("sweep", {"bisect": {"scale.load": 2}}, "scale.load: should be text or a tuple"),
        ("compare", {"models": 3}, "models: should be text or a list"),
        ("site", {"pairs": []}, "pairs is empty"),
        ("site", {"pairs": [3]}, "pairs: should be"),
    ],
)
def test_the_message_names_the_argument_and_what_it_should_be(function, arguments, message):
    with pytest.raises(sdpflow.InputError, match=message):
        getattr(sdpflow, function)(study(), **arguments)


def test_numpy_and_pandas_values_stand_for_pythons():
    options = {"models": ["linear"], "random": {"sop.kva": (50, 100)}, "samples": 2, "seed": 3, "jobs": 1}
    plain = sdpflow.sweep(study(), {"scale.load": [0.5]}, **options)
    options |= {"models": np.array(["linear"]), "random": {"sop.kva": np.array([50, 100])}, "prove": np.True_}
    options |= {key: np.int64(options[key]) for key in ("samples", "seed", "jobs")}
    from_numpy = sdpflow.sweep(study(), {"scale.load": pd.Series([0.5])}, **options)
    assert [(row.values, row.objective) for row in from_numpy.rows] == [(r.values, r.objective) for r in plain.rows]
    sited = sdpflow.site(study(), pairs=np.array([["mill", "farm"]]), top=np.int32(1), max_solves=np.uint8(9))
    assert sited.study_for(np.int64(0)).settings.sop[0].buses == ("mill", "farm")
