"""Figures and pages of gaps and bounds show what is proven, and no more."""

import io
from pathlib import Path

import numpy as np
import pytest
from random_feeders import two_bus
from report_samples import sample

import sdpflow
from sdpflow import CompareResult, SweepResult, figures
from sdpflow.report import content, html, terminal
from sdpflow.report.plots.key_names import key_label
from sdpflow.results.records import Proof
from sdpflow.results.results import Row, SweepRow

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

HEADER = {"status": "solved", "case": "made-up", "summary": "", "study": {}, "feeder_sha256": "", "versions": {}}
INEXACT = {"status": "solved", "verdict": "inexact", "max_ratio": 0.5, "objective": 1.0, "feasible": True}
POINTS = [
    INEXACT | {"gap": 0.2, "lower_bound": 0.8, "proof_status": "optimal", "proof_gap": 1e-9, "proof_lower_bound": 1.0},
    INEXACT
    | {"gap": 700, "lower_bound": -699, "proof_status": "bounded", "proof_gap": 0.01, "proof_lower_bound": 0.99},
    INEXACT | {"feasible": False, "proof_status": "bounded", "max_ratio": 1e-9, "cause": "loss_cone"},
    INEXACT | {"feasible": False, "proof_status": "infeasible"},
]


def swept(**values):
    rows = [
        SweepRow(model="sdp", point=k, values={key.replace("_", ".", 1): v[k] for key, v in values.items()}, **point)
        for k, point in enumerate(POINTS)
    ]
    return SweepResult(**HEADER, keys=list(rows[0].values), models=["sdp"], rows=rows)


def compared(proof=None, **changes):
    objectives = {"no control": 0.0412145, "sdp": 0.000912345, "sdp recovered": 0.000482977}
    objectives |= {"linear": 0.000484436, "iterative": 0.000482999}
    rows = [
        Row(model=model, status="solved", feasible=True, objective=value, gap=1.0, angle_error_deg=0.1)
        for model, value in objectives.items()
    ]
    rows[1] = rows[1].model_copy(update={"verdict": "inexact", "predicted_objective": 5.55112e-16})
    fields = HEADER | {"lower_bound": 0.0, "trusted": None, "results": {}} | changes
    return CompareResult(**fields, proof=proof or Proof(), rows=rows)


def drawn(axes):
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


@pytest.fixture
def shown(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    return lambda result: terminal.render(content.page(result), io.StringIO())


def test_both_gaps_over_one_key():
    paper, proof = map(drawn, figures.gaps(swept(scale_load=[1, 2, 3, 4])).axes)
    assert paper["Open gap"] == [[1, 20], [2, 100]]
    assert proof["Open gap"] == [[2, 1]]
    assert [x for x, _ in proof["Closed gap"]] == [1]
    assert [x for x, _ in proof["No feasible dispatch found"]] == [3]
    assert [x for x, _ in proof["Proven infeasible"]] == [4]
    assert "Proven infeasible" not in paper


def test_both_gaps_as_maps():
    figure = figures.gaps(swept(scale_load=[1, 2, 1, 2], limits_v_min=[0.9, 0.9, 1.0, 1.0]))
    paper, proof = (axes.collections[0].get_array().filled(np.nan).ravel() for axes in figure.axes[:2])
    np.testing.assert_allclose(paper, [20, 100, np.nan, np.nan])
    np.testing.assert_allclose(proof, [1e-4, 1, np.nan, np.nan])
    assert drawn(figure.axes[1])["Proven infeasible"] == [[1, 1]]
    assert figure.axes[0].get_ylabel() == "Lower voltage limit (pu)"
    figure.savefig(io.BytesIO(), format="raw", dpi=30)


def test_scenarios_are_sorted_by_their_gap():
    _, proof = figures.gaps(swept(scale_seed=[900, 7, 55, 3])).axes
    assert drawn(proof)["Open gap"] == [[50, 1]] and drawn(proof)["Proven infeasible"][0][0] == 100


def test_a_real_sweep_has_gaps_only_with_its_proof(tmp_path):
    study = two_bus(tmp_path, limits={"v_min": 0.9})
    result = sdpflow.sweep(study, {"limits.v_min": [0.9, 1.1]})
    assert drawn(figures.draw_all(result)["gaps"].axes[1]).keys() >= {"Closed gap", "Proven infeasible"}
    with pytest.raises(sdpflow.InputError, match="no swept proofs"):
        figures.gaps(sdpflow.sweep(study, {"limits.v_min": [0.9]}, prove=False))


def test_a_sweep_draws_the_proven_bound_and_says_why_a_point_is_inexact():
    ratios, objectives = figures.exactness(swept(scale_load=[1, 2, 3, 4])).axes
    assert drawn(ratios)["Inexact: a converter burns power"] == [[3, 1e-9]]
    assert drawn(objectives)["Proven bound"][:2] == [[1, 1.0], [2, 0.99]]
    assert objectives.get_ylim()[0] > 0.7 and "SDP's bound, off the scale" in drawn(objectives)


def test_a_useless_bound_does_not_squash_a_comparison():
    axes = figures.comparison(compared(Proof(status="bounded", lower_bound=4e-4), lower_bound=-678.0)).axes[0]
    assert drawn(axes)["Proven bound"][0][0] == 4e-4
    assert 1e-5 < axes.get_xlim()[0] < 4e-4


def test_a_comparison_with_a_useless_bound_does_not_look_broken(shown):
    text = shown(compared())
    assert text.count("True objective") == 1 and "e-16" not in text and " 100" not in text
    above = next(line for line in text.splitlines() if line.startswith("Above the best"))
    assert above.split()[-3:] == ["best", "0.302", "0.00456"]


def test_a_comparison_shows_no_stand_in():
    result = compared(study={"objective": {"angle_balance": 1}}, lower_bound=1.234e-4)
    assert "0.0001234" not in result._repr_html_() and "Predicted" not in result._repr_html_()
    assert not any("SDP's" in label or "Predicted" in label for label in drawn(figures.comparison(result).axes[0]))


@pytest.mark.parametrize("model", ["sdp", "linear"])
def test_nothing_is_called_optimal_without_a_proof(model, shown):
    result = sdpflow.solve("ieee33-sop", model, prove=False)
    assert "optimal" not in (shown(result) + html.report(result, [])).lower()


def test_a_released_claim_is_marked_as_unproven(shown):
    assert "without a proof" in shown(sdpflow.load_result(Path(__file__).parents[1] / "formats/1/compare.json"))


def test_the_report_remarks_when_loss_rose_to_meet_a_limit(tmp_path):
    der = [{"name": "d", "bus": "t", "kva": 900, "control": "q"}]
    limited = sdpflow.solve(two_bus(tmp_path, der=der, limits={"v_min": 1.005}))
    assert limited.feasible and limited.loss_kw > limited.before.loss_kw
    assert "in order to meet a limit that the feeder broke before (v_min)" in html.report(limited, [])
    assert "Loss rose" not in html.report(sdpflow.solve(two_bus(tmp_path, der=der)), [])


def test_the_report_has_the_answer_first_and_the_solver_last():
    result = sample("exact")
    pictures = [html.Picture(f"The {name} figure", b"", 7, name) for name in ("ratios", "feeder", "voltages")]
    page = html.report(result, pictures)
    marks = ["<h1>", f"{result.loss_kw:.2f} kW", "The feeder figure", "The voltages figure", "Head current"]
    places = [page.index(mark) for mark in (*marks, "The ratios figure", "Primal residual")]
    assert places == sorted(places)


def test_limits_are_not_called_met_where_there_are_none(tmp_path):
    assert content.page(sdpflow.power_flow(two_bus(tmp_path))).highlights[-1].value == "None set"
    assert content.page(sdpflow.power_flow(two_bus(tmp_path, limits={"v_min": 0.9}))).highlights[-1].value == "Met"


def test_a_sweep_shows_the_domain_of_its_proofs(tmp_path, shown):
    der = [{"name": "d", "bus": "t", "kva": 100}]
    study = two_bus(tmp_path, der=der, match={"bus": "t", "angle_deg": 5}, objective={"angle_match": 1})
    (condition, *_) = sdpflow.solve(study).proof.domain
    assert condition in " ".join(shown(sdpflow.sweep(study, {"scale.load": [1]})).split())


def test_keys_become_words_with_units():
    keys = ["sop.kva", "ess.store.kwh", "objective.voltage_unbalance", "options.load_laws"]
    words = ["SOP rating (kVA)", "Storage store capacity (kWh)", "Weight of voltage unbalance", "Load laws"]
    assert list(map(key_label, keys)) == words
