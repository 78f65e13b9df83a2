"""`switches.choose`: the topology that `solve` returns, what it claims, and the commands that build on it."""

import numpy as np
import pytest

import sdpflow
from experiments.topologies import checked
from sdpflow import figures

ALL = {"switches.choose": "all"}
SOP = {"sop": [{"name": "sop", "buses": ["25", "29"], "kva": 500, "loss_coefficient": 0.02}]}
BEST = {"7_8", "9_10", "14_15", "32_33", "25_29"}
BEST_KW = 139.551

RING = """New Circuit.ring bus1=s basekv=12.47 r1=0 x1=0.01 r0=0 x0=0.01
{head}
New Linecode.c r1=0.5 x1=0.4 r0=0.9 x0=1.1 c1=10 c0=5 units=km
New Line.a bus1={root} bus2=p linecode=c length=2
New Line.b bus1=p bus2=q linecode=c length=2
New Line.c bus1=q bus2=r linecode=c length=2
New Line.d bus1=r bus2={root} linecode=c length=2
New Load.p bus1=p kv=12.47 kw=900 kvar=300 conn={conn}
New Load.q bus1=q kv=12.47 kw=300 kvar=100 conn={conn}
New Load.r bus1=r kv=12.47 kw=500 kvar=100 conn={conn}
{tail}
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def _ring(folder, changes, tail="Line.d.enabled=no", head="", root="s", conn="wye"):
    (folder / "ring.dss").write_text(RING.format(head=head, root=root, conn=conn, tail=tail))
    return sdpflow.load(folder / "ring.dss", changes)


def _by_hand(folder, changes, **script):
    """The objective with each line of the ring open in turn."""
    studies = {name: _ring(folder, changes | {"switches.open": [name]}, tail="", **script) for name in "abcd"}
    return {name: sdpflow.solve(study, prove=False).true_objective for name, study in studies.items()}


@pytest.fixture(scope="module")
def baran_wu():
    return sdpflow.solve(sdpflow.load("baran-wu-33", ALL))


def test_baran_and_wu_is_proven_at_the_published_optimum(baran_wu):
    assert set(baran_wu.open) == BEST
    assert baran_wu.loss_kw == pytest.approx(BEST_KW, abs=5e-4)
    assert baran_wu.before.loss_kw == pytest.approx(202.677, abs=5e-4)
    assert (baran_wu.proof.status, baran_wu.proof.assumptions) == ("optimal", [])
    assert baran_wu.lower_bound is None  # the branch-flow SDP bounds one topology alone
    assert {name for name, *_ in baran_wu.topology.open} == BEST


def test_a_soft_open_point_across_a_free_line_moves_the_best_topology():
    result = sdpflow.solve(sdpflow.load("baran-wu-33", ALL | SOP))
    assert result.proof.status == "optimal"
    assert result.loss_kw == pytest.approx(121.401, abs=1e-3)
    assert "25_29" in result.open
    assert set(result.open) != BEST


@pytest.mark.parametrize("seed", [4, 7, 13, 37])
def test_enumeration_in_opendss_contradicts_no_claim(seed):
    row = checked(seed)
    assert row["false_claims"] == ""
    assert row["proof_status"] == ("infeasible" if row["enumerated"] is None else "optimal")


def _assert_stopped_with_a_valid_gap(result, cause):
    assert result.feasible
    assert result.proof.status == "bounded"
    assert 1e3 * result.proof.lower_bound < BEST_KW <= result.loss_kw + 1e-3
    assert any(note.startswith("The proof stopped short") and cause in note for note in result.notes)


@pytest.mark.parametrize(("key", "value"), [("proof_solves", 5), ("proof_seconds", 1e-6)])
def test_a_spent_budget_keeps_the_best_topology_and_its_gap(key, value):
    result = sdpflow.solve(sdpflow.load("baran-wu-33", ALL | {f"options.{key}": value}))
    _assert_stopped_with_a_valid_gap(result, f"options.{key}")


def _interrupt_at(count):
    def progress(done, total):
        if count <= done < total:
            raise KeyboardInterrupt

    return progress


def test_an_interrupt_keeps_the_best_topology_and_its_gap():
    result = sdpflow.solve(sdpflow.load("baran-wu-33", ALL), progress=_interrupt_at(6))
    _assert_stopped_with_a_valid_gap(result, "interrupted")
    assert result.loss_kw < 150


def test_an_interrupt_keeps_the_best_taps_and_their_gap():
    result = sdpflow.solve("ieee13-volt-var", progress=_interrupt_at(2))
    assert result.feasible
    assert result.proof.status == "bounded"
    assert "The proof stopped short: it was interrupted." in result.notes


def test_an_interrupt_ends_a_comparison():
    with pytest.raises(KeyboardInterrupt):
        sdpflow.compare(sdpflow.load("baran-wu-33", ALL), progress=_interrupt_at(3))


@pytest.mark.parametrize("storage", [[], [{"name": "store", "bus": "q", "kva": 50, "kwh": 300}]])
def test_a_horizon_has_one_topology_though_its_steps_would_differ(storage, tmp_path):
    (tmp_path / "day.csv").write_text("hour,p,r\n0,1.0,0.2\n1,0.1,1.0\n")
    day = {"horizon": {"profiles": str(tmp_path / "day.csv"), "loads": {"p": "p", "r": "r"}}, "ess": storage}
    objectives = _by_hand(tmp_path, day)
    result = sdpflow.solve(_ring(tmp_path, day | ALL))
    assert [step.open for step in result.steps] == [[min(objectives, key=objectives.get)]] * 2
    assert result.true_objective == pytest.approx(min(objectives.values()), rel=1e-5)
    assert result.proof.status == "optimal"


@pytest.mark.parametrize("tail", ["", "Line.b.enabled=no\nLine.c.enabled=no"])
def test_a_meshed_or_half_dead_feeder_is_no_rival_of_the_radial_ones(tail, tmp_path):
    least = min(_by_hand(tmp_path, {}).values())
    result = sdpflow.compare(_ring(tmp_path, ALL, tail=tail), models="linear")
    idle, sdp, linear = result.rows
    assert idle.objective < least
    assert not idle.feasible
    assert (sdp.objective, linear.objective) == pytest.approx((least, least))
    assert result.proof.status == "optimal"


def test_the_local_model_claims_nothing_from_one_topology_alone(tmp_path):
    least = min(_by_hand(tmp_path, {}).values())
    stopped = sdpflow.solve(_ring(tmp_path, ALL | {"options.proof_solves": 1}), model="local")
    assert stopped.proof.status == "bounded"
    assert stopped.proof.lower_bound <= least < stopped.true_objective
    whole = sdpflow.solve(_ring(tmp_path, ALL), model="local", certificate=tmp_path / "proof.json")
    assert (whole.proof.status, whole.certificate.status) == ("optimal", "optimal")
    assert whole.true_objective == pytest.approx(least)


@pytest.mark.parametrize("coupling", [{"horizon.shared": ["k"]}, {"objective": {"loss": 1, "operations": 1}}])
def test_a_bank_joins_the_steps_though_the_feeders_own_topology_leaves_it_dead(coupling, tmp_path):
    (tmp_path / "day.csv").write_text("load\n1.0\n0.1\n")
    day = {"horizon": {"profiles": str(tmp_path / "day.csv"), "load": "load"}, "controls.capacitors": "remote"}
    tail = "Line.b.enabled=no\nLine.c.enabled=no\nNew Capacitor.k bus1=q kv=12.47 kvar=200"
    result = sdpflow.solve(sdpflow.load(_ring(tmp_path, day | {"switches.choose": ["b", "c"]}, tail=tail), coupling))
    assert result.steps[0].capacitors == result.steps[1].capacitors
    assert result.proof.status == "optimal"


def test_a_cable_that_stays_open_at_one_end_closes_no_loop(tmp_path):
    ties = "New Line.e bus1=p bus2=r linecode=c length=9\nOpen Line.e 2\nNew Line.f bus1=s bus2=q linecode=c enabled=no"
    lines = list("abcdf")
    study = _ring(tmp_path, {"switches.choose": lines, "reconfiguration.switches": lines}, tail=ties)
    result = sdpflow.solve(study)
    assert set(result.open) == set(sdpflow.reconfigure(study).open) == {"b", "c", "e"}  # each load has its own line
    assert result.proof.status == "optimal"


def test_switches_on_an_ungrounded_section_are_enumerated_and_the_result_says_so(tmp_path):
    head = "New Transformer.t buses=[s h] conns=[delta delta] kvs=[12.47 12.47] kvas=[5000 5000] xhl=2"
    ties = [f"New Line.{line} linecode=c enabled=no" for line in ("e bus1=p bus2=r", "f bus1=h bus2=q")]
    tail = "\n".join(["Line.d.enabled=no", *ties])
    result = sdpflow.solve(_ring(tmp_path, ALL, tail=tail, head=head, root="h", conn="delta"))
    assert set(result.open) == {"b", "c", "e"}  # each load has its own line
    assert result.proof.status == "optimal"
    assert not any(each.kind.startswith("switched") for each in result.proof.assumptions)
    assert any("one by one" in note and "ungrounded" in note for note in result.notes)


def test_evaluate_grades_a_topology_and_refuses_one_that_is_not_radial(tmp_path):
    objectives = _by_hand(tmp_path, {})
    study = _ring(tmp_path, ALL)
    graded = sdpflow.evaluate(study, settings={"open": ["a"]})
    assert graded.proof.gap == pytest.approx(1 - min(objectives.values()) / objectives["a"], abs=2e-4)
    with pytest.raises(sdpflow.InputError, match="a loop closed or a bus unsupplied"):
        sdpflow.evaluate(study, settings={"open": ["a", "c"]})
    with pytest.raises(sdpflow.InputError, match="the feeder has a loop closed"):
        sdpflow.evaluate(
            _ring(tmp_path, ALL | {"der": [{"name": "d", "bus": "q", "kva": 9}]}, tail=""), np.zeros(3, complex)
        )


def test_reconfigure_says_how_far_its_plan_is_from_the_proven_bound(tmp_path):
    least_kw = 1e3 * min(_by_hand(tmp_path, {}).values())
    changes = {"reconfiguration.switches": "all", "sop": [{"name": "idle", "buses": ["p", "r"], "kva": 300}]}
    result = sdpflow.reconfigure(_ring(tmp_path, changes))
    assert result.proven_bound_kw == pytest.approx(least_kw, rel=1e-4)
    assert result.proof.gap == pytest.approx(1 - result.proven_bound_kw / result.loss_kw, abs=1e-9)
    assert sdpflow.reconfigure(_ring(tmp_path, changes | {"options.proof_solves": 0})).proof.status == "none"


def test_the_figure_has_the_chosen_topology_beside_the_feeders_own(baran_wu):
    titles = [axes.get_title("left") for axes in figures.topologies(baran_wu).axes]
    assert ["12_22" in title for title in titles] == [True, False]
    assert ["32_33" in title for title in titles] == [False, True]


@pytest.mark.parametrize(
    ("command", "choose", "message"),
    [
        (sdpflow.solve, "every", 'choose: should be "all", "switches" or a list of lines'),
        (sdpflow.solve, ["7_9"], 'switches.choose: unknown line "7_9"'),
        (sdpflow.site, "all", "switches.choose: site ranks places in one topology"),
        (sdpflow.relax, "all", "switches.choose: relax works on one topology"),
    ],
)
def test_what_cannot_be_chosen_is_refused_by_name(command, choose, message):
    with pytest.raises(sdpflow.InputError, match=message):
        command(sdpflow.load("baran-wu-33", SOP | {"switches.choose": choose}))
