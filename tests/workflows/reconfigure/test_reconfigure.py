"""Reconfiguration on the built-in cases and on unbalanced feeders, checked in OpenDSS; and what it refuses."""

import itertools

import numpy as np
import pytest
from opendss_oracle import solve_in_opendss

import sdpflow
from sdpflow.formulations.linear.linearisation import flat_model
from sdpflow.formulations.reconfiguration.dnr import build_model
from sdpflow.formulations.reconfiguration.network import build_network
from sdpflow.formulations.reconfiguration.screening import Screen
from sdpflow.formulations.reconfiguration.switched_flow import SwitchedFlow
from sdpflow.io.opendss.writer import opendss_script
from sdpflow.io.study_file import study_text
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.report.saved import result_text
from sdpflow.study.problem import build_problem
from sdpflow.study.switching import operated

KNOWN = {"7_8", "9_10", "14_15", "32_33", "25_29"}
FEW = {"reconfiguration.switches": [*sorted(KNOWN), "21_8", "9_15", "12_22", "18_33"]}
UNBALANCED = """
new circuit.t bus1=s basekv=4.16 r1=0 x1=1e-6 r0=0 x0=1e-6
new linecode.abc nphases=3 units=mi rmatrix=[0.35 | 0.16 0.34 | 0.16 0.15 0.34] cmatrix=[0 | 0 0 | 0 0 0]
~ xmatrix=[1.02 | 0.50 1.05 | 0.42 0.38 1.03]
new linecode.one nphases=1 units=mi rmatrix=[0.4] xmatrix=[0.6] cmatrix=[0]
new transformer.reg phases=3 buses=[s r] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.01 %loadloss=0.001
new line.ra bus1=r bus2=a linecode=abc length=0.2
new line.ab bus1=a bus2=b linecode=abc length=0.4
new line.bc bus1=b bus2=c linecode=abc length=0.5
new line.cd bus1=c bus2=d linecode=abc length=0.3
new line.de bus1=d.1 bus2=e.1 linecode=one length=0.4
new line.ad bus1=a bus2=d linecode=abc length=0.6 enabled=no
new line.re bus1=r.1 bus2=e.1 linecode=one length=0.1 enabled=no
new line.twin bus1=a bus2=b linecode=abc length=0.3 enabled=no
new load.b bus1=b.2 phases=1 kv=2.4 kw=200 kvar=90 model=2
new load.c bus1=c.1.3 phases=1 conn=delta kv=4.16 kw=300 kvar=120 model=5
new load.d bus1=d kv=4.16 kw=450 kvar=200
new load.e bus1=e.1 phases=1 kv=2.4 kw=250 kvar=100
new capacitor.c bus1=c kv=4.16 kvar=150
set voltagebases=[4.16]
calcvoltagebases
"""
UNGRADED = {"options.proof_solves": 0}
ALL = {"reconfiguration.switches": "all"}


def script(folder, text):
    (folder / "feeder.dss").write_text(text)
    return folder / "feeder.dss"


def switching(opened, lines):
    return [f"edit line.{name} enabled={'no' if name in opened else 'yes'}" for name in lines]


@pytest.fixture(scope="module")
def baran_wu():
    return sdpflow.reconfigure("baran-wu-33")


def test_baran_and_wus_feeder_reaches_its_known_optimum(baran_wu):
    assert set(baran_wu.open) == KNOWN == {name for name, _, _ in baran_wu.topology.open}
    assert (baran_wu.loss_before_kw, baran_wu.loss_kw) == pytest.approx((202.677, 139.551), abs=5e-4)
    assert baran_wu.mip_gap <= 1e-4
    assert baran_wu.feasible
    assert len(baran_wu.topology.branches) == 32


def test_one_program_over_all_its_trees_proves_the_same(baran_wu):
    result = sdpflow.reconfigure(sdpflow.load("baran-wu-33", UNGRADED | {"reconfiguration.enumerate_up_to": 0}))
    assert result.solver.reported["programs"] == 1
    assert result.open == baran_wu.open
    assert result.mip_gap <= 1e-4


def test_it_has_50751_radial_topologies():
    radial = build_network(sdpflow.load("baran-wu-33")).radial
    found = {closed.tobytes() for closed in radial.topologies()}
    assert len(found) == radial.buses.trees() == 50751


def test_screening_gives_each_unbalanced_tree_its_own_loss(tmp_path):
    network = build_network(sdpflow.load(script(tmp_path, UNBALANCED), ALL | {"limits.v_min": 0.96}))
    flow, trees = SwitchedFlow(network), list(network.radial.topologies())
    samples = [flow.sample(0)]
    models = [build_model(flow, samples, closed, switching=False) for closed in trees]
    assert 0 < sum(model.impossible for model in models) < len(models)
    expected = [model.cost.offset for model in models if not model.impossible]
    found = Screen(flow, samples).estimates(np.array(trees))
    assert found.loss[found.within_limits] == pytest.approx(expected, rel=1e-8)


def test_the_same_from_the_opendss_file(shared):
    master = shared / "feeders/study/baran_wu_33.dss"
    study = sdpflow.load(master, ALL | {"limits.v_min": 0.9, "limits.v_max": 1.05})
    result = sdpflow.reconfigure(study)
    assert set(result.open) == KNOWN
    commands = switching(result.open, [line.name for line in study.feeder.lines])
    assert result.loss_kw == pytest.approx(solve_in_opendss(master, commands).loss_kw, abs=1e-4)


def test_the_saved_plan_takes_a_soft_open_point_on_an_opened_tie(baran_wu, tmp_path):
    path = tmp_path / "period-1.toml"
    path.write_text(study_text(baran_wu.study_for()))
    assert sdpflow.power_flow(path).loss_kw == pytest.approx(baran_wu.loss_kw)
    path.write_text(path.read_text() + '\n[[sop]]\nname = "tie"\nbuses = ["25", "29"]\nkva = 300\n')
    solved = sdpflow.solve(path)
    assert solved.feasible
    assert solved.loss_kw < baran_wu.loss_kw - 1


def test_a_result_survives_its_json(baran_wu, tmp_path):
    (tmp_path / "result.json").write_text(result_text(baran_wu))
    loaded = sdpflow.load_result(tmp_path)
    assert loaded == baran_wu
    with pytest.raises(sdpflow.InputError, match="loaded result"):
        loaded.study_for()
    with pytest.raises(sdpflow.InputError, match="no period 2"):
        baran_wu.study_for(2)


@pytest.mark.parametrize("solver", ["scip", "highs"])
@pytest.mark.parametrize("seconds", [1e-6, 1.0])
def test_a_time_limit_returns_a_plan_and_a_true_bound_in_silence(baran_wu, solver, seconds, capfd):
    calls = []
    study = sdpflow.load("baran-wu-33", {"reconfiguration.time_limit_s": seconds, "reconfiguration.enumerate_up_to": 0})
    result = sdpflow.reconfigure(study, solver, progress=lambda done, total: calls.append(done / total))
    (period,) = result.periods
    assert (result.status, len(result.open)) == ("solved", 5)
    assert period.bound_kw <= baran_wu.periods[0].linear_best_kw <= period.linear_best_kw * (1 + 1e-9)
    assert period.mip_gap == pytest.approx(1 - period.bound_kw / period.linear_best_kw)
    assert period.timed_out == (period.mip_gap > 1e-4)
    assert calls == sorted(calls)
    assert (calls[0], calls[-1]) == (0, 1)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("enumerate_up_to", [0, 200])
def test_a_current_limit_changes_the_topology(enumerate_up_to):
    changes = {"limits.line_amps": {"2_19": 55}, "reconfiguration.enumerate_up_to": enumerate_up_to}
    result = sdpflow.reconfigure(sdpflow.load("baran-wu-33", FEW | changes))
    assert result.feasible
    assert set(result.open) != KNOWN
    assert sdpflow.power_flow(result.study_for()).feasible


def test_the_replay_reports_a_limit_that_only_the_linear_model_meets():
    result = sdpflow.reconfigure(
        sdpflow.load("baran-wu-33", FEW | {"limits.v_min": 0.939, "reconfiguration.refine": False})
    )
    (period,) = result.periods
    assert (result.status, result.feasible, period.violated_steps) == ("solved", False, 1)
    assert set(period.violations) == set(sdpflow.power_flow(result.study_for()).violations)


@pytest.fixture(scope="module")
def day():
    return sdpflow.reconfigure("ieee37-reconfigure")


def test_each_of_the_five_periods_reaches_one_percent(day):
    assert [len(period.samples) for period in day.periods] == [64, 32, 32, 32, 32]
    assert [len(period.step_loss_kw) for period in day.periods] == [480, 240, 240, 240, 240]
    assert day.status == "solved"
    assert day.mip_gap <= 0.01
    assert day.energy_loss_kwh == pytest.approx(sum(sum(period.step_loss_kw) for period in day.periods) / 60)
    for curve in (curve for period in day.periods for curve in period.curves):
        direct = np.interp(curve.sample_kw, [curve.p1_kw, curve.p2_kw], [0, -curve.kvar])
        assert curve.sample_kvar == pytest.approx(direct, abs=1e-3)


def test_a_periods_study_has_its_hours_taps_and_curves():
    changes = {"horizon.step_minutes": 120, "regulator.reg-704.control": "remote", "limits.v_max": 1.05}
    study = sdpflow.load("ieee37-reconfigure", changes | {"reconfiguration.period_starts_h": [0, 12, 16]})
    result = sdpflow.reconfigure(study, jobs=2)
    flow = sdpflow.power_flow(result.study_for(2))
    assert [step.loss_kw for step in flow.steps] == pytest.approx(result.periods[1].step_loss_kw)
    assert min(injection.q_kvar for injection in flow.steps[0].dispatch) < 0
    assert [p.open for p in sdpflow.reconfigure(study).periods] == [p.open for p in result.periods]


def test_the_single_phase_equivalent_has_the_benchmarks_load_and_solves_as_in_opendss(tmp_path):
    feeder = sdpflow.load("ieee37-reconfigure").feeder
    assert (len(feeder.loads), sum(load.kw for load in feeder.loads)) == (25, 2457)
    study = sdpflow.load("ieee37-reconfigure", {"horizon": None, "dg": None, "regulator": None})
    in_opendss = solve_in_opendss(script(tmp_path, opendss_script(feeder))).loss_kw
    assert sdpflow.power_flow(study).loss_kw == pytest.approx(in_opendss, rel=1e-6)


def test_the_three_phase_model_is_the_linear_model_of_solve():
    study = sdpflow.load("ieee13-var")
    network, model = build_network(study), flat_model(PowerFlow(build_problem(study)))
    flow, step = SwitchedFlow(network), network.problem.demand.step(0)
    sample = flow.sample(0)
    v = flow.limited @ flow.factorised(sample, network.start).solve(sample.right)
    squared = np.abs(model.monitored(model.power_flow(step, step.idle))[3:]) ** 2  # but for the source
    assert 2 * v - 1 == pytest.approx(squared, abs=1e-7)


@pytest.mark.parametrize("enumerate_up_to", [0, 200])
def test_an_unbalanced_feeder_gets_the_tree_that_opendss_ranks_first(tmp_path, enumerate_up_to):
    """Only one of two parallel lines may close, and the one-phase tie can feed nothing but the lateral."""
    master, lines = script(tmp_path, UNBALANCED), ["ra", "ab", "twin", "bc", "cd", "ad", "de", "re"]
    ring = [("ab", "twin"), *itertools.product(("ab", "twin"), ("bc", "cd", "ad"))]
    trees = [frozenset((*main, lateral)) for main in ring for lateral in ("de", "re")]
    losses = {tree: solve_in_opendss(master, switching(tree, lines)).loss_kw for tree in trees}
    study = sdpflow.load(master, ALL | {"reconfiguration.enumerate_up_to": enumerate_up_to})
    network = build_network(study)
    found = network.radial.topologies()
    assert sorted(sorted(network.open_lines(closed)) for closed in found) == sorted(map(sorted, trees))
    result = sdpflow.reconfigure(study)
    assert set(result.open) == min(losses, key=losses.get)
    assert result.loss_kw == pytest.approx(min(losses.values()), rel=1e-5)


@pytest.mark.parametrize("control", ["local", "remote"])
def test_both_searches_agree_with_three_phase_regulators_and_inverters(tmp_path, control):
    changes = {
        "regulator": [{"name": "reg", "control": control, "v_ref": 1.02}],
        "dg": [{"name": "pv", "bus": "c", "kw": 100, "control": "watt-var"}],
        "limits": {"v_min": 0.99, "v_max": 1.04},
    }
    study = sdpflow.load(script(tmp_path, UNBALANCED), ALL | changes)
    first, second = (
        sdpflow.reconfigure(sdpflow.load(study, {"reconfiguration.enumerate_up_to": most})) for most in (0, 200)
    )
    assert first.periods[0].estimated_loss_kw == pytest.approx(second.periods[0].estimated_loss_kw, rel=1e-4)
    assert first.periods[0].taps[0].tap > 0
    path = tmp_path / "planned.dss"
    path.write_text(opendss_script(operated(first.study_for())))
    in_opendss = solve_in_opendss(path, ["new generator.pv bus1=c kv=4.16 kw=300 kvar=-132"])
    assert first.loss_kw == pytest.approx(in_opendss.loss_kw, rel=1e-5)


@pytest.mark.parametrize(
    ("master", "ties", "switches"),
    [
        ("123Bus/IEEE123Master.dss", ["bus1=151 bus2=300", "bus1=54.1 bus2=94.1 phases=1"], "sw2 sw3 sw4 sw5 l93"),
        ("37Bus/ieee37.dss", ["bus1=718 bus2=731"], "l22 l27 l23"),
    ],
)
def test_ieee_feeders_with_ties(shared, tmp_path, master, ties, switches):
    """IEEE 123 has regulators and a one-phase tie in its loops; IEEE 37 is ungrounded."""
    master = shared / "feeders/ieee" / master
    added = [
        f"new line.tie{k} {ends} r1=0.05 x1=0.1 r0=0.05 x0=0.1 c1=0 c0=0 enabled=no" for k, ends in enumerate(ties)
    ]
    names = [*switches.split(), *(f"tie{k}" for k in range(len(ties)))]
    path = script(tmp_path, "\n".join([f'redirect "{master}"', *added]))
    first, second = (
        sdpflow.reconfigure(
            sdpflow.load(path, UNGRADED | {"reconfiguration": {"switches": names, "enumerate_up_to": most}})
        )
        for most in (0, 200)
    )
    assert first.periods[0].estimated_loss_kw == pytest.approx(second.periods[0].estimated_loss_kw, rel=2e-4)
    assert len(first.open) == len(ties)
    assert first.periods[0].estimated_loss_kw == pytest.approx(first.loss_kw, rel=0.15)
    in_opendss = solve_in_opendss(master, added + switching(first.open, names))
    assert first.loss_kw == pytest.approx(in_opendss.loss_kw, rel=1e-4)


def test_an_open_switch_on_no_loop_closes_only_to_supply_a_load(tmp_path):
    spurs = [f"new line.d{bus} bus1=d bus2={bus} linecode=abc length=0.1 enabled=no" for bus in "xy"]
    text = UNBALANCED.replace("set volt", "\n".join([*spurs, "new load.y bus1=y kv=4.16 kw=90", "set volt"]))
    result = sdpflow.reconfigure(script(tmp_path, text))
    assert set(result.open) == {"ad", "re", "twin", "dx"}
    assert result.loss_before_kw is None
    assert any('only supply of some load or device: "dy"' in note for note in result.notes)


def test_a_feeder_with_nothing_to_switch_says_so():
    result = sdpflow.reconfigure(sdpflow.load("ieee33-sop", {"limits": None}))
    assert result.loss_kw == pytest.approx(93.8408, abs=5e-4)
    assert any("stay idle" in note for note in result.notes)
    assert any("only one topology" in note for note in result.notes)


@pytest.mark.parametrize(
    ("case", "changes", "message"),
    [
        ("baran-wu-33", {"reconfiguration.switches": ["7_9"]}, 'switches: unknown line "7_9"'),
        ("baran-wu-33", {"reconfiguration.period_starts_h": [0, 4]}, r"need a \[horizon\]"),
        ("ieee37-reconfigure", {"reconfiguration.period_starts_h": [0, 24]}, "hour 24 is not before the end"),
        ("ieee37-reconfigure", {"reconfiguration.period_starts_h": [0, 1.01]}, "not the start of a step"),
        ("ieee37-reconfigure", {"regulator.reg-704.name": "reg-799"}, "more than one control"),
    ],
)
def test_bad_settings_are_refused_by_name(case, changes, message):
    with pytest.raises(sdpflow.InputError, match=f"{case}: .*{message}"):
        sdpflow.reconfigure(sdpflow.load(case, changes))


def test_a_tie_between_different_phases_is_refused_by_name(tmp_path):
    with pytest.raises(sdpflow.InputError, match='line "re" joins different phases'):
        sdpflow.reconfigure(sdpflow.load(script(tmp_path, UNBALANCED.replace("bus1=r.1", "bus1=r.2")), ALL))


@pytest.mark.parametrize("solver", ["clarabel", "cvxpy", "cvxpy:scs", "scip:x"])
def test_a_solver_without_integers_is_refused(solver):
    with pytest.raises(sdpflow.InputError, match=solver):
        sdpflow.reconfigure("baran-wu-33", solver)
