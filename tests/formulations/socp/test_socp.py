"""The single-phase cone relaxations: equal to the SDP where the phases are apart, and honest where they are not."""

import numpy as np
import pytest
from random_feeders import small_study, two_bus, two_bus_flow

import sdpflow

SOP = {"name": "s", "buses": ["18", "33"], "kva": 300, "loss_coefficient": 0.02}
PV = {"name": "pv", "bus": "25", "kw": 150, "kva": 180, "control": "curtail"}
DAY = {"profiles": "synthetic", "load": "load", "step_minutes": 480}
LINE = "New Line.l bus1=s bus2=t r1=0.02 x1=0.04 r0=0.02 x0=0.04 c1=0 c0=0\n"


def powers(result):
    return np.array([row.p_kw + 1j * row.q_kvar for step in result.steps or [result] for row in step.dispatch])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"limits.v_min": 0.95},
        {"limits.line_amps": {"1_2": 185}},
        {"objective": {"loss": 0.68, "voltage_unbalance": 0.2, "current_unbalance": 0.12}},
        {"objective": {"energy_cost": 1, "curtailment": 1, "effort": 0.1}, "dg": [PV]},
        {"horizon": DAY, "ess": [{"name": "e", "bus": "30", "kva": 100, "kwh": 900, "loss_coefficient": 0.005}]},
    ],
    ids=["loss", "v_min binds", "a current binds", "Li's weights", "cost", "storage"],
)
def test_on_a_balanced_feeder_with_no_mutual_impedance_it_is_the_sdp(changes):
    study = sdpflow.load("baran-wu-33", {"sop": [SOP]} | changes)
    sdp = sdpflow.solve(study, prove=False)
    socp = sdpflow.solve(study, "socp")
    assert sdp.verdict == "exact" and socp.feasible
    assert socp.objective == pytest.approx(sdp.objective, rel=1e-6)
    assert socp.predicted.objective == pytest.approx(sdp.objective, rel=1e-6)
    assert powers(socp) == pytest.approx(powers(sdp), abs=0.3)
    assert socp.predicted.magnitude_error_pu < 1e-6
    assert (socp.lower_bound, socp.verdict, socp.proof.status) == (None, None, "none")
    assert not any("mutual" in note or "slack" in note for note in socp.notes)
    if "limits" in str(changes):
        assert {limit.limit for limit in sdp.diagnosis.binding} & {"v_min", "i_max"}


def test_one_phase_has_the_closed_form(tmp_path):
    voltage, loss = two_bus_flow(0.02, 0.04, 0.5, 0.2)
    predicted = sdpflow.solve(two_bus(tmp_path), "socp").predicted
    assert predicted.voltages["t"]["a"]["pu"] == pytest.approx(voltage, abs=1e-7)
    assert predicted.objective == pytest.approx(loss, rel=1e-5)


def test_it_predicts_the_feeder_without_mutual_impedance_and_is_judged_on_the_true_one():
    study = sdpflow.load("ieee123-sop", {"objective": {"loss": 1}, "limits.v_min": 0.9})
    fields = study.feeder.model_dump()
    for line in fields["lines"]:
        line |= {key: np.diag(np.diag(line[key])) for key in ("r_ohm", "x_ohm")}
    apart = sdpflow.solve(sdpflow.load(study, {"feeder": sdpflow.Feeder(**fields)}), prove=False)
    socp = sdpflow.solve(study, "socp")
    assert socp.predicted.objective == pytest.approx(apart.objective, rel=1e-5)
    assert 117.7383 < socp.loss_kw < 0.9 * apart.loss_kw
    assert any("drops the mutual ones" in note for note in socp.notes)


@pytest.mark.parametrize(
    ("script", "note"),
    [
        (LINE + "New Load.d bus1=t conn=delta kv=1.732 kw=900 kvar=300", "between two phases as at no load"),
        (LINE + "New Load.i bus1=t model=5 kv=1.732 kw=900 kvar=300", "tangents"),
        (
            "New Transformer.x buses=[s t] conns=[delta wye] kvs=[1.732 0.4] kvas=[2000 2000] taps=[1 1.02] xhl=4\n"
            "New Load.w bus1=t kv=0.4 kw=900 kvar=300\nSet voltagebases=[1.732 0.4]\nCalcv",
            "each coil between two phases",
        ),
        (
            LINE + LINE.replace("Line.l", "Line.m") + "New Load.w bus1=t kv=1.732 kw=900 kvar=300",
            "round a loop",
        ),
    ],
    ids=["delta load", "constant current", "delta-wye transformer", "loop"],
)
def test_what_it_approximates_is_exact_in_balance_and_has_a_note(tmp_path, script, note):
    result = sdpflow.solve(small_study(tmp_path, script), "socp")
    assert result.predicted.magnitude_error_pu < 1e-5
    assert result.predicted.angle_error_deg < 0.02
    assert result.predicted.objective == pytest.approx(result.objective, rel=1e-3)
    assert any(note in each for each in result.notes)


def test_its_estimate_of_the_angles_holds_the_unbalance_factor_near_its_limit(tmp_path):
    script = LINE + "New Load.p phases=1 bus1=t.1 kv=1 kw=500 kvar=100"
    balancer = {"name": "b", "buses": ["t"], "kva": 400, "dc_link": "shared"}
    study = small_study(
        tmp_path, script, sop=[balancer], objective={"effort": 1, "loss": 10}, limits={"vuf_max": 0.003}
    )
    result = sdpflow.solve(study, "socp")
    assert result.before.worst_vuf > 0.007
    assert result.worst_vuf == pytest.approx(0.003, rel=0.03)


def test_a_four_wire_feeder_is_taken_with_a_note_and_fails_its_replay():
    result = sdpflow.solve("lv-rooftop", "socp")
    assert result.status == "solved" and not result.feasible
    assert any("perfect ground" in note for note in result.notes)


def test_phases_that_cannot_be_taken_apart_are_refused(tmp_path):
    between = "New Line.between phases=1 bus1=t.1 bus2=t.2 rmatrix=[50] xmatrix=[1] cmatrix=[0]"
    with pytest.raises(sdpflow.InputError, match=r'cannot take this feeder: line "between" joins different phases'):
        sdpflow.solve(small_study(tmp_path, LINE + between), "socp")


def test_its_infeasibility_claims_nothing_of_the_feeder(tmp_path):
    result = sdpflow.solve(two_bus(tmp_path, limits={"v_min": 0.999}), "socp")
    assert (result.status, result.proof.status) == ("infeasible", "none")
    assert "no proof" in result.summary


def test_compare_and_sweep_take_it_on_request(tmp_path):
    study = two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 100}])

    def compared(*models):
        return [row.model for row in sdpflow.compare(study, models=models).rows[1:]]

    assert compared() == ["sdp", "linear", "iterative"]
    assert compared("socp") == ["sdp", "linear", "iterative", "socp"]
    assert compared("socp,sdp") == ["sdp", "socp"]
    sdp, socp = sdpflow.sweep(study, {"scale.load": [0.5]}, models=["sdp", "socp"]).rows
    assert socp.objective == pytest.approx(sdp.objective, rel=1e-5)
    with pytest.raises(sdpflow.InputError, match='did you mean "socp"'):
        compared("socpp")
