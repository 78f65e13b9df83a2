"""`[[limits.voltage]]` gives some buses, or one voltage level, limits of their own."""

import numpy as np
import pytest
from random_feeders import small_study

import sdpflow
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.report.content.inspection import voltage_bases
from sdpflow.study.problem import build_problem

TWO_LEVELS = """New Line.l1 bus1=s bus2=a r1=.05 x1=.05 r0=.05 x0=.05 c1=0 c0=0
    New Line.l2 bus1=a bus2=b r1=.05 x1=.05 r0=.05 x0=.05 c1=0 c0=0
    New Transformer.t buses=[a t] kvs=[1.7320508 0.4] kvas=[600 600] xhl=4 %loadloss=2
    New Load.a bus1=a kv=1.7320508 kw=300 kvar=100 vminpu=0.5
    New Load.b bus1=b kv=1.7320508 kw=600 kvar=200 vminpu=0.5 model=5
    New Load.t bus1=t kv=0.4 kw=450 kvar=150 vminpu=0.5"""
DISPATCH = {"der": [{"name": "der", "bus": "b", "kva": 400, "control": "q"}], "objective": {"loss": 1, "effort": 1}}


def study_with(folder, *tables, **limits):
    return small_study(folder, TWO_LEVELS, limits={"voltage": list(tables), **limits}, **DISPATCH)


def lowest(result, bus):
    return min(phase["pu"] for phase in result.voltages[bus].values())


@pytest.mark.parametrize(("model", "accuracy"), [("sdp", 1e-5), ("socp", 1e-5), ("iterative", 1e-5), ("linear", 3e-3)])
@pytest.mark.parametrize(("where", "bus", "v_min"), [({"buses": ["B"]}, "b", 0.97), ({"kv_ln": 0.23}, "t", 0.95)])
def test_every_model_holds_the_chosen_buses_and_no_others(model, accuracy, where, bus, v_min, tmp_path):
    result = sdpflow.solve(study_with(tmp_path, where | {"v_min": v_min}, {"buses": ["a"], "v_max": 1.1}), model)
    assert lowest(result, bus) == pytest.approx(v_min, abs=accuracy)
    assert {(each.element, each.bound) for each in result.before.violations} == {(bus, v_min)}


def test_the_optimum_is_proven_and_is_that_of_a_scan_of_the_one_device(tmp_path):
    study = study_with(tmp_path, {"buses": ["b"], "v_min": 0.97})
    result = sdpflow.solve(study)

    def graded(kvar):
        rows = [{"device": "der", "bus": "b", "phase": phase, "p_kw": 0.0, "q_kvar": kvar} for phase in "abc"]
        return sdpflow.evaluate(study, rows, prove=False)

    low, high = 0.0, 400.0  # the least reactive power that lifts bus b to its limit
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (low, middle) if lowest(graded(middle), "b") >= 0.97 else (middle, high)
    assert result.proof.status == "optimal"
    assert result.proof.lower_bound <= graded(high).objective <= result.objective * (1 + 1e-3)
    assert lowest(result, "t") < 0.97
    assert {(each.limit, each.element) for each in result.diagnosis.binding} == {("v_min", "b")}


def test_a_bus_overrides_its_level_which_overrides_the_study_and_a_port_has_only_its_own_limits(tmp_path):
    tables = [
        {"buses": ["b"], "v_min": 0},
        {"kv_ln": 1, "v_min": 0.93, "v_max": 1.08},
        {"kv_ln": 1.01, "v_min": 0.92, "v_max": 1.07},
    ]
    problem = build_problem(study_with(tmp_path, *tables, v_min=0.95))
    buses = [problem.grid.terminals[node][0] for node in problem.demand.ports[:, 0]]
    found = set(zip(buses, *port_voltage_limits(problem), strict=True))
    assert found == {("a", 0.93, 1.07), ("b", 0.0, 1.07), ("t", 0.95, np.inf)}


def test_reconfiguration_keeps_the_limit_of_one_bus_at_the_cost_of_loss(tmp_path):
    lines = """New Line.near bus1=s bus2=b r1=.02 x1=.2 r0=.02 x0=.2 c1=0 c0=0
        New Line.far bus1=s bus2=b r1=.04 x1=.02 r0=.04 x0=.02 c1=0 c0=0 enabled=no
        New Load.b bus1=b kv=1.7320508 kw=600 kvar=600 vminpu=0.5"""
    for v_min, opened in ((0.9, ["far"]), (0.98, ["near"])):
        limits = {"voltage": [{"buses": ["b"], "v_min": v_min}]}
        study = small_study(tmp_path, lines, limits=limits, reconfiguration={"switches": "all", "refine": False})
        assert sdpflow.reconfigure(study).periods[0].open == opened


def test_a_table_can_be_changed_by_its_number_and_is_shown_in_figures_and_in_volts(tmp_path):
    study = sdpflow.load(study_with(tmp_path, {"kv_ln": 0.23, "v_min": 0.9}), {"limits.voltage.0.v_min": 0.8})
    flow = sdpflow.power_flow(study)
    drawn = {line.get_label(): line.get_ydata()[0] for line in sdpflow.figures.voltages(flow).axes[0].lines}
    assert drawn["Limits at 0.23 kV"] == 0.8
    assert "184.8" in str(voltage_bases(flow))


def test_a_limit_at_the_source_gets_a_note(tmp_path):
    flow = sdpflow.power_flow(study_with(tmp_path, {"buses": ["s", "a"], "v_max": 1.1}))
    assert any('limits.voltage has no effect at bus "s"' in note for note in flow.notes)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"v_min": 0.9}, 'voltage number 1: needs exactly one of "buses" and "kv_ln"'),
        ({"buses": ["b"]}, 'needs "v_min", "v_max" or both'),
        ({"buses": [], "v_min": 0.9}, "cannot be empty"),
        ({"buses": ["bb"], "v_min": 0.9}, 'voltage number 1: bus "bb" is unknown'),
        ({"kv_ln": 0.4, "v_min": 0.9}, 'no bus has kv_ln = 0.4; phase to ground, the bases are "0.2309"'),
        ({"buses": ["b"], "v_min": 1.06}, r'at bus "b", v_min \(1.06\) must be below v_max \(1.05\)'),
    ],
)
def test_a_faulty_table_is_refused(table, words, tmp_path):
    with pytest.raises(sdpflow.InputError, match=words):
        sdpflow.power_flow(study_with(tmp_path, table, v_max=1.05))
