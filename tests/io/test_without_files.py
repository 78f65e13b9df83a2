"""Feeders, studies and profiles that are Python objects."""

import pickle
import tomllib

import numpy as np
import pandas as pd
import pytest
from random_feeders import two_bus_flow

import sdpflow
from sdpflow.io import catalog

FIELDS = {
    "name": "town",
    "buses": [{"name": name, "kv_ln": 1} for name in np.arange(2)],
    "sources": [{"bus": 0, "kv_ln": 1, "nodes": [1], "angles_deg": [0]}],
    "lines": [{"name": "l", "buses": [0, 1], "nodes": [[1], [1]], "r_ohm": 0.02 * np.eye(1), "x_ohm": [[0.04]]}],
    "loads": [{"name": "Mill", "bus": 1, "ports": [[1, 0]], "kv": 1, "kw": 500, "kvar": 200}],
}
FEEDER = sdpflow.Feeder(**FIELDS)


def loss_kw(r=0.02, p=0.5, q=0.2):
    return pytest.approx(1e3 * two_bus_flow(r, 0.04, p, q)[1])


def test_a_feeder_is_a_case():
    assert sdpflow.power_flow(FEEDER).loss_kw == loss_kw()
    assert sdpflow.solve({"feeder": FEEDER, "scale": {"load": 2}}).loss_kw == loss_kw(p=1.0, q=0.4)


def test_it_takes_the_keys_of_the_file():
    fields = tomllib.loads(catalog.feeder_path("ieee13-var").read_text())
    assert sdpflow.Feeder(**fields) == sdpflow.load("ieee13-var").feeder


def test_a_changed_copy_leaves_the_original():
    study = sdpflow.load(FEEDER)
    for changes, expected in (
        ({"loads.mill.kw": 700}, loss_kw(p=0.7)),
        ({"lines.l*.r_ohm": [[0.03]]}, loss_kw(r=0.03)),
    ):
        assert sdpflow.power_flow(sdpflow.load(study, {"feeder": FEEDER.changed(changes)})).loss_kw == expected
    assert sdpflow.power_flow(FEEDER.changed({"sources.v_pu": 1.04})).voltages["0"]["a"]["pu"] == pytest.approx(1.04)
    assert sdpflow.power_flow(study).loss_kw == loss_kw()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sdpflow.Feeder(name="x"), 'feeder "x": "buses" is required'),
        (lambda: sdpflow.Feeder(**FIELDS, line=[]), 'did you mean "lines"'),
        (lambda: FEEDER.changed({"lines.l.r_ohm": np.ones((1, 2))}), 'lines "l": r_ohm: should be a square'),
        (lambda: FEEDER.changed({"loads.mil.kw": 1}), 'did you mean "mill"'),
        (lambda: FEEDER.changed({"load.mill.kw": 1}), 'did you mean "loads"'),
        (lambda: FEEDER.changed({"loads.mill.kvr": 1}), 'did you mean "kvar"'),
        (lambda: FEEDER.changed({"loads.mill.bus": 7}), 'unknown bus "7"'),
        (lambda: sdpflow.load({"feeder": FEEDER, "limit": {}}), 'town: unknown key "limit"'),
        (lambda: sdpflow.load({}), '"feeder" is required'),
        (lambda: sdpflow.load(3), "text or a path, but is 3"),
        (lambda: sdpflow.load(FEEDER, {"horizon.profiles": pd.DataFrame({"a": [1, np.nan, 1]})}), "line 3"),
        (lambda: sdpflow.load(FEEDER, {"horizon.profiles": {"a": [1, 2], "b": [1]}}), "cannot be made a table"),
    ],
)
def test_a_mistake_is_named(attempt, message):
    with pytest.raises(sdpflow.InputError, match=message):
        attempt()


HALF_HOURS = [0.4, 0.6, 1.0, 1.0]


@pytest.mark.parametrize(
    "profiles",
    [
        pd.DataFrame({"7": [0.5, 1.0]}, index=[10, 3]),
        pd.DataFrame({7: [0.5, 1.0]}),
        pd.Series([0.5, 1.0], name="7"),
        {"7": np.array([0.5, 1.0])},
        pd.DataFrame({7: HALF_HOURS}, pd.date_range("2025-03-30 01:00", periods=4, freq="30min", tz="Europe/Paris")),
        pd.DataFrame({7: HALF_HOURS}, pd.timedelta_range(0, periods=4, freq="30min")),
        pd.DataFrame({7: HALF_HOURS}, pd.Index([0, 0.5, 1, 1.5], name="hour")),
        pd.DataFrame({"minute": [0, 30, 60, 90], 7: HALF_HOURS}),
        {"file": pd.DataFrame({7: HALF_HOURS}), "minutes": 30},
    ],
)
def test_profiles_come_from_a_data_frame(profiles):
    steps = sdpflow.power_flow({"feeder": FEEDER, "horizon": {"profiles": profiles, "load": 7}}).steps
    assert [step.loss_kw for step in steps] == [loss_kw(p=0.25, q=0.1), loss_kw()]


def test_such_a_study_saves_pickles_and_sweeps(tmp_path):
    day = pd.DataFrame({"load": [0.5, 1.0]})
    study = sdpflow.load({"feeder": FEEDER, "horizon": {"profiles": day, "load": "load"}})
    day["load"] = 9.0
    swept = sdpflow.sweep(pickle.loads(pickle.dumps(study)), {"horizon.step_minutes": [30, 60]}, jobs=2, out=tmp_path)
    result = pickle.loads(pickle.dumps(sdpflow.reconfigure(study)))
    assert [row.energy_loss_kwh / result.energy_loss_kwh for row in swept.rows] == pytest.approx([0.5, 1])
    result.save(tmp_path / "plan")
    moved = (tmp_path / "plan").rename(tmp_path / "moved")
    assert sdpflow.load_result(moved) == result
    for name in ("study.toml", "period-1.toml"):
        assert sdpflow.power_flow(moved / name).steps[1].loss_kw == loss_kw()
