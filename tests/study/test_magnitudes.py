"""An absurdly large or small number in any key of a study is refused by name, or gets a sound answer."""

import json
from pathlib import Path

import pytest

import sdpflow

FOLDER = Path(__file__).parents[1] / "cases" / "faults" / "claim-huge-store"
STUDY = {
    "base_kva": 1000,
    "limits": {"v_min": 0.8, "v_max": 1.1, "i_max_a": 900, "line_amps": {"north": 900}, "vuf_max": 0.1},
    "scale": {"load": 1, "pv": 1},
    "match": {"bus": "mill", "v_pu": 1},
    "objective": {"loss": 1, "magnitude_match": 1},
    "sop": [{"name": "link", "buses": ["mill", "farm"], "kva": 100, "q_max_kvar": 90}],
    "der": [{"name": "inverter", "bus": "mill", "kva": 50}],
    "dg": [{"name": "roof", "bus": "farm", "kw": 50, "kva": 80, "power_factor": 0.9}],
    "ess": [{"name": "store", "bus": "mill", "kva": 100, "kwh": 200}],
    "volt_var": [{"name": "curve", "bus": "farm", "kvar": 10}],
    "horizon": {"profiles": str(FOLDER / "day.csv"), "load": "load", "step_minutes": 60},
    "options": {"solver_iterations": 100, "proof_solves": 0},
}


def numeric_keys(table, prefix=""):
    for key, value in (table[0] if isinstance(table, list) else table).items():
        if isinstance(value, int | float):
            yield prefix + key
        elif isinstance(value, dict) or isinstance(value[0], dict):
            yield from numeric_keys(value, f"{prefix}{key}.")


@pytest.fixture(scope="module")
def study():
    return sdpflow.load(FOLDER / "feeder.dss", STUDY)


@pytest.mark.parametrize("key", list(numeric_keys(STUDY)))
def test_an_absurd_number_is_refused_or_harmless(study, key):
    for value in (1e-300, 1e300, 10**30):
        try:
            result = sdpflow.solve(sdpflow.load(study, {key: value}), recover=False)
        except sdpflow.InputError as error:
            assert key.rpartition(".")[2] in str(error) or key.partition(".")[0] in str(error)
        else:
            assert result.status == "solved" and result.loss_kw > 0
            json.dumps(result.to_dict(), allow_nan=False)


def test_the_refusal_names_the_device_the_key_and_the_range(study):
    with pytest.raises(sdpflow.InputError, match=r'ess "store": kwh: is too large .* at most 1e\+12'):
        sdpflow.load(study, {"ess.kwh": 1e20})
    with pytest.raises(sdpflow.InputError, match="kva: should be a rating above 0, up to 1e"):
        sdpflow.site(study, kva=1e300)


@pytest.mark.parametrize(("key", "value"), [("loads.mill.kw", 1e90), ("sources.v_pu", 1e-90), ("sources.v_pu", 1e300)])
def test_an_absurd_power_or_voltage_in_the_feeder_is_refused(study, key, value):
    with pytest.raises(sdpflow.InputError, match="to compute with"):
        sdpflow.solve(study.feeder.changed({key: value}))
