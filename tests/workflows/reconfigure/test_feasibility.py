"""`reconfigure` finds a plan wherever OpenDSS has one, and says "infeasible" only where it has shown that."""

import itertools

import numpy as np
import opendssdirect
import pytest

import sdpflow
from sdpflow.workflows.reconfigure import period as period_module

LINES = {"l0": "s 1", "l1": "1 2", "l2": "2 3", "l3": "s 4", "l4": "4 5", "l5": "3 5", "l6": "2 4"}
NO_BAND = "vminpu=0.1 vlowpu=0.05 vmaxpu=2"
REGULATED = f"""
new circuit.t basekv=12.47 pu=1.0 bus1=s mvasc3=200 mvasc1=210
new line.l bus1=s bus2=b r1=1.2 x1=2.4 r0=2.8 x0=7.2 c1=0 c0=0
new transformer.r phases=3 buses=[b c] kvs=[12.47 4.16] kvas=[5000 5000] xhl=1 {{transformer}}
new regcontrol.r transformer=r ptratio=20 winding=2 {{control}}
new line.m bus1=c bus2=d r1=0.1 x1=0.2 r0=0.2 x0=0.5 c1=0 c0=0
new load.b bus1=b kv=12.47 kw=1500 kvar=600 {NO_BAND}
new load.d bus1=d kv=4.16 kw=500 {NO_BAND}
new load.d2 bus1=d.2 phases=1 kv=2.4 kw=300 kvar=150 {NO_BAND}
set voltagebases=[12.47 4.16]
calcv
"""


def in_opendss(script, *commands):
    """The loss, the extreme voltages beyond the source, and the first regulator's tap; None with no solution."""
    dss = opendssdirect.dss
    for line in ["clear", *script.splitlines(), *commands, "set tolerance=1e-9 maxiterations=200 maxcontroliter=99"]:
        dss.Text.Command(line)
    dss.Solution.Solve()
    v = np.array(dss.Circuit.AllBusMagPu())[3:]
    if not dss.Solution.Converged() or v.min() < 0.5:
        return None
    return dss.Circuit.Losses()[0] / 1e3, v.min(), v.max(), dss.RegControls.First() and dss.RegControls.TapNumber()


def study_of(folder, script, changes):
    (folder / "f.dss").write_text(script)
    return sdpflow.load(folder / "f.dss", changes | {"options.proof_solves": 0})


def unbalanced_ring(seed):
    """Two loops of coupled lines, with loads and generation that differ from phase to phase."""
    random = np.random.default_rng(seed)
    text = ["new circuit.c bus1=s basekv=12.47 pu=1.03 r1=0.01 x1=0.05 r0=0.01 x0=0.05"]
    for name, ends in LINES.items():
        r = round(random.uniform(0.5, 2), 2)
        z = f"r1={r} x1={1.3 * r:.3f} r0={2 * r} x0={4 * r} c1=0 c0=0"
        text.append(f"new line.{name} bus1={ends[0]} bus2={ends[2]} {z} enabled={name < 'l5'}")
    for bus, phase in itertools.product("12345", "123"):
        power = f"kw={random.uniform(-250, 450):.0f} kvar={random.uniform(20, 150):.0f}"
        text.append(f"new load.d{bus}{phase} bus1={bus}.{phase} phases=1 kv=7.2 {power} {NO_BAND}")
    return "\n".join([*text, "set voltagebases=[12.47]", "calcv"])


def every_tree(script):
    """A row of loss, lowest and highest voltage for each topology that supplies every bus."""
    switchings = [
        [f"edit line.{n} enabled={n not in pair}" for n in LINES] for pair in itertools.combinations(LINES, 2)
    ]
    return np.array([found[:3] for each in switchings if (found := in_opendss(script, *each))])


@pytest.mark.parametrize("seed", range(4))
def test_the_one_tree_within_the_limits_is_found_and_none_beyond_them(tmp_path, seed):
    script = unbalanced_ring(seed)
    trees = every_tree(script)
    loss, _, highest = trees[np.where(trees[:, 1] > 0.85, trees[:, 2], np.inf).argmin()]
    changes = {"reconfiguration.switches": "all", "limits.v_min": 0.85}
    result = sdpflow.reconfigure(study_of(tmp_path, script, changes | {"limits.v_max": highest + 1e-5}))
    assert (result.status, result.feasible) == ("solved", True)
    assert result.loss_kw == pytest.approx(loss, rel=1e-5)

    result = sdpflow.reconfigure(study_of(tmp_path, script, changes | {"limits.v_max": highest - 1e-4}))
    assert not result.feasible
    assert result.periods[0].plans_replayed == 15
    assert "Every radial topology was replayed" in result.summary


def test_too_many_plans_to_replay_are_searched_and_never_called_infeasible(tmp_path, monkeypatch):
    monkeypatch.setattr(period_module, "_REPLAYS_TO_REFINE", (0, 0))
    monkeypatch.setattr(period_module, "_REPLAYS_TO_BE_FEASIBLE", (14, 14))
    script = unbalanced_ring(1)
    highest = every_tree(script)[:, 2].min()
    changes = {"reconfiguration.switches": "all"}
    assert sdpflow.reconfigure(study_of(tmp_path, script, changes | {"limits.v_max": highest + 1e-5})).feasible
    result = sdpflow.reconfigure(study_of(tmp_path, script, changes | {"limits.v_max": 0.9}))
    assert result.status == "failed"
    assert "That is no proof that the feeder has none" in result.summary


FEW = {"reconfiguration.switches": ["7_8", "9_10", "14_15", "32_33", "25_29", "21_8", "9_15", "12_22", "18_33"]}


def test_lindistflow_proves_that_a_plain_feeder_cannot_keep_v_min():
    result = sdpflow.reconfigure(sdpflow.load("baran-wu-33", FEW | {"limits.v_min": 0.96}))
    assert (result.status, result.periods[0].plans_replayed) == ("infeasible", 0)
    assert "upper bounds on the true ones" in result.summary


def test_it_proves_nothing_where_the_phases_are_coupled(tmp_path):
    """The loss in one phase's conductor raises another's voltage, so here the linear model is too low."""
    script = f"""
        new circuit.c bus1=s basekv=12.47 r1=0 x1=1e-4 r0=0 x0=1e-4
        new line.l bus1=s bus2=a r1=1 x1=2 r0=4 x0=14 c1=0 c0=0
        new load.a bus1=a.1 phases=1 kv=7.2 kw=900 kvar=0 {NO_BAND}
        set voltagebases=[12.47]
        calcv"""
    lowest = in_opendss(script)[1]
    result = sdpflow.reconfigure(study_of(tmp_path, script, {"limits.v_min": lowest - 1e-5}))
    assert result.feasible
    assert result.periods[0].linear_best_kw is None


def test_a_voltage_that_only_the_linear_model_puts_too_high_is_no_proof():
    """LinDistFlow bounds the voltages from above, which says nothing about v_max."""
    result = sdpflow.reconfigure(sdpflow.load("baran-wu-33", FEW | {"limits.v_max": 0.9971}))
    assert result.feasible
    assert result.periods[0].linear_best_kw is None


@pytest.mark.parametrize(
    ("transformer", "control"),
    [
        ("", "vreg=122 band=4"),
        ("", "vreg=135 band=1"),
        ("", "vreg=121 band=1 ptphase=2"),
        ("", "vreg=121 band=1 ptphase=min"),
        ("", "vreg=121 band=1 ptphase=max"),
        ("", "vreg=120 band=2 ptphase=2 ctprim=200 r=2 x=4"),
        ("", "vreg=120 band=2 bus=d"),
        ("", "vreg=122 band=1 tapwinding=1"),
        ("wdg=1 maxtap=1.05 mintap=0.975 numtaps=6", "vreg=126 band=2 tapwinding=1"),
        ("wdg=2 maxtap=1.15 mintap=0.85 numtaps=24", "vreg=131 band=2"),
        ("wdg=2 maxtap=1.025 mintap=0.975 numtaps=5", "vreg=108 band=2"),
    ],
)
def test_a_local_regulator_ends_where_opendss_puts_it_within_limits_that_it_only_just_meets(
    tmp_path, transformer, control
):
    script = REGULATED.format(transformer=transformer, control=control)
    loss, lowest, highest, _ = in_opendss(script)
    changes = {"controls.regulators": "local", "limits": {"v_min": lowest - 1e-5, "v_max": highest + 1e-5}}
    result = sdpflow.reconfigure(study_of(tmp_path, script, changes))
    assert result.feasible
    assert result.loss_kw == pytest.approx(loss, rel=1e-5)
    assert sdpflow.power_flow(result.study_for()).loss_kw == pytest.approx(loss, rel=1e-5)

    wide = {"v_min": lowest - 0.025, "v_max": highest + 0.025}
    alone = sdpflow.reconfigure(study_of(tmp_path, script, changes | {"limits": wide}))
    assert alone.periods[0].linear_best_kw == pytest.approx(loss, rel=0.2)


@pytest.mark.parametrize(
    ("winding", "low", "high", "count"), [(2, 0.975, 1.025, 8), (2, 0.95, 1.15, 10), (1, 0.9, 1.05, 6)]
)
@pytest.mark.parametrize("refine", [True, False])
def test_a_remote_tap_is_one_that_the_regulator_has(tmp_path, winding, low, high, count, refine):
    transformer = f"wdg={winding} mintap={low} maxtap={high} numtaps={count}"
    script = REGULATED.format(transformer=transformer, control=f"tapwinding={winding}")
    frozen = [
        in_opendss(script, "set controlmode=off", f"edit transformer.r wdg={winding} tap={ratio}")
        for ratio in np.linspace(low, high, count + 1)
    ]
    limits = {"v_min": 0.9, "v_max": 1.06}
    within = {tap: loss for loss, lowest, highest, tap in frozen if lowest >= 0.9 and highest <= 1.06}
    changes = {"controls.regulators": "remote", "limits": limits, "reconfiguration.refine": refine}
    (period,) = sdpflow.reconfigure(study_of(tmp_path, script, changes)).periods
    assert period.loss_kw == pytest.approx({tap: loss for loss, _, _, tap in frozen}[period.taps[0].tap], rel=1e-5)
    assert not refine or period.loss_kw == pytest.approx(min(within.values()), rel=1e-5)


def test_an_infeasible_feeder_says_that_its_frozen_regulator_would_have_moved(tmp_path):
    script = REGULATED.format(transformer="", control="vreg=126 band=2") + "solve"
    changes = {"scale.load": 0.1, "limits.v_max": 1.07}
    frozen = sdpflow.reconfigure(study_of(tmp_path, script, changes))
    assert not frozen.feasible
    assert 'would have moved: regulator "r"' in frozen.summary
    acting = sdpflow.reconfigure(study_of(tmp_path, script, changes | {"controls.regulators": "local"}))
    assert acting.feasible
    assert "frozen" not in acting.summary
