"""The terms `negative_sequence`, `curtailment` and `energy_cost`, and the notes that go with them."""

import numpy as np
import pytest
from feature_studies import phasors, unbalance_factor
from random_feeders import a_short_day, random_four_wire_study, random_study, small_study, two_bus, two_bus_flow

import sdpflow

PV = {"name": "pv", "bus": "t", "kw": 900, "kva": 1000, "control": "curtail"}


def test_each_is_what_its_definition_says(tmp_path):
    day = a_short_day(0, tmp_path, kva=5)
    weights = {"negative_sequence": 1, "curtailment": 0.1, "energy_cost": 1}
    study = random_four_wire_study(0, tmp_path, changes=day | {"objective": weights})
    result = sdpflow.solve(study, "iterative")
    available = sum(dg.kw for dg in study.settings.dg)
    a = np.exp(2j * np.pi / 3)
    for step, price in zip(result.steps, study.profiles["price"], strict=True):
        V = np.array(
            [[v["pu"] * np.exp(1j * np.radians(v["deg"])) for v in at.values()][:3] for at in step.voltages.values()]
        )
        curtailed = available - sum(row.p_kw for row in step.dispatch if row.device.startswith("pv"))
        expected = {
            "negative_sequence": np.sum(np.abs(V @ [1, a * a, a] / 3) ** 2),
            "curtailment": curtailed / 50,
            "energy_cost": price * step.source_kw / 50,
        }
        assert step.terms == pytest.approx(expected, abs=1e-9)
        assert step.curtailed_kw == pytest.approx(curtailed, abs=1e-7)
        assert step.worst_vuf == pytest.approx(unbalance_factor(phasors(step)))
        assert (curtailed > 0.9 * available) == (price < 0)
    assert result.worst_vuf == max(step.worst_vuf for step in result.steps)
    assert result.curtailed_kw == pytest.approx(np.mean([step.curtailed_kw for step in result.steps]))


def test_an_export_has_a_negative_cost_and_a_negative_bound(tmp_path):
    result = sdpflow.solve(
        two_bus(tmp_path, dg=[PV | {"q_min_kvar": 0, "q_max_kvar": 0}], objective={"energy_cost": 1})
    )
    exported = 0.9 - 0.5 - two_bus_flow(0.02, 0.04, -0.4, 0.2)[1]
    assert result.verdict == "exact"
    assert (result.objective, result.lower_bound) == pytest.approx((-exported, -exported), rel=1e-6)


@pytest.mark.parametrize("model", ["sdp", "linear", "iterative"])
def test_throwing_power_away_to_save_loss_is_noted(model, tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, dg=[PV]), model)
    assert result.curtailed_kw == pytest.approx(400, abs=0.5)  # it serves the load and no more
    assert any(
        "of the 900.0 kW" in note and "(44 %)" in note and "objective.curtailment" in note for note in result.notes
    )
    priced = sdpflow.solve(two_bus(tmp_path, dg=[PV], objective={"loss": 1, "curtailment": 1}), model)
    assert priced.curtailed_kw == pytest.approx(0, abs=1e-3)
    assert not any("curtail" in note for note in priced.notes)


def test_a_note_says_when_voltage_unbalance_makes_the_unbalance_factor_worse(tmp_path):
    """Equal currents in phase on all three conductors are pure zero sequence, and one converter cannot cancel them."""
    loads = (
        f"New Load.l{k} bus1=t.{k + 1} phases=1 kv=1 kw={100 * s.real} kvar={100 * s.imag}"
        for k, s in enumerate(np.exp(-2j * np.pi / 3 * np.arange(3)))
    )
    lines = "\n".join(["New Line.l bus1=s bus2=t r1=.01 x1=.02 r0=.05 x0=.1 c1=0 c0=0", *loads])
    der = [{"name": "der", "bus": "t", "phases": "a", "kva": 300}]
    for term, worse in (("voltage_unbalance", True), ("negative_sequence", False)):
        result = sdpflow.solve(small_study(tmp_path, lines, der=der, objective={term: 1, "loss": 1e-4}), "iterative")
        assert (result.worst_vuf > 2 * result.before.worst_vuf + 1e-3) == worse
        assert any("unbalance factor rose" in note for note in result.notes) == worse


def test_a_missing_price_column_is_refused(tmp_path):
    changes = a_short_day(0, tmp_path, kva=5) | {"horizon.price": "prize", "objective": {"energy_cost": 1}}
    with pytest.raises(sdpflow.InputError, match=r'horizon\.price: the profiles have no column "prize".*"price"'):
        sdpflow.solve(random_study(0, tmp_path, changes=changes))


def test_a_comparison_has_both_figures_in_its_rows_and_one_note(tmp_path):
    result = sdpflow.compare(two_bus(tmp_path, dg=[PV]))
    assert [row.curtailed_kw for row in result.rows] == pytest.approx([0, 400, 400, 400], abs=0.5)
    assert [row.worst_vuf for row in result.rows] == pytest.approx([0] * 4, abs=1e-6)  # of the source's bus
    assert sum("curtails" in note for note in result.notes) == 1
