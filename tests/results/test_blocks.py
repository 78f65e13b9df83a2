"""The raw blocks of a result, in memory and on disk."""

import numpy as np
import pytest
from random_feeders import small_study

import sdpflow
from sdpflow.report import plots

BACKWARDS = """New Line.file phases=2 bus1=t.3.1 bus2=s.3.1 rmatrix=[.02|.005 .02] xmatrix=[.04|.01 .04] cmatrix=[0|0 0]
    New Load.c phases=1 bus1=t.3 kv=1 kw=500 kvar=200 vminpu=0.1
    New Load.a phases=1 bus1=t.1 kv=1 kw=100 kvar=0 vminpu=0.1"""


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(plots, "FIGURES", {})


@pytest.fixture(scope="module")
def inexact():
    return sdpflow.solve(sdpflow.load("ieee33-sop", {"objective": {"loss": 0.01, "current_spread": 1}}), recover=False)


def ratio(block):
    sizes = np.sort(np.abs(np.linalg.eigvalsh(block)))
    return sizes[-2] / sizes[-1]


def test_the_blocks_give_the_reported_ratios_also_after_loading(inexact, tmp_path):
    assert inexact.verdict == "inexact" and inexact.max_ratio > 1e-3
    inexact.save(tmp_path)
    for result in (inexact, sdpflow.load_result(tmp_path), sdpflow.load_result(tmp_path / "result.json")):
        assert [ratio(result.block(line.name)) for line in result.lines] == [line.ratio for line in result.lines]
    with np.load(tmp_path / "blocks.npz") as blocks, np.load(tmp_path / "eigenvalues.npz") as eigenvalues:
        assert np.array_equal(blocks["2_3"], inexact.block("2_3"))
        assert np.array_equal(eigenvalues["2_3"], inexact.eigenvalues("2_3"))
        assert eigenvalues["2_3"].sum() == pytest.approx(np.trace(blocks["2_3"]).real)


def test_an_exact_block_is_the_lift_of_the_power_flow(tmp_path):
    """The line is written from its far end, with its phases out of order."""
    result = sdpflow.solve(small_study(tmp_path, BACKWARDS))
    V = {
        bus: [phasor["pu"] * np.exp(1j * np.radians(phasor["deg"])) for phasor in map(at.get, "ca")]
        for bus, at in result.voltages.items()
    }
    x = np.concatenate([V["s"], np.conj(np.array([0.5 + 0.2j, 0.1]) / V["t"])])
    assert result.block("FILE") == pytest.approx(np.outer(x, x.conj()), abs=1e-6)


def test_a_horizon_has_a_block_for_each_step(tmp_path):
    (tmp_path / "day.csv").write_text("load\n0.5\n9\n1\n")
    horizon = {"profiles": "day.csv", "load": "load", "step_minutes": 60}
    study = small_study(tmp_path, BACKWARDS, horizon=horizon, limits={"v_min": 0.95})
    sdpflow.compare(study).save(tmp_path / "out")
    result = sdpflow.load_result(tmp_path / "out").results["sdp"]
    assert result.block("file", 3)[0, 2].real == pytest.approx(2 * result.block("file", 1)[0, 2].real, rel=0.02)
    assert ratio(result.block("file")) == result.lines[0].ratio
    for step, message in ((2, "no solution in step 2"), (4, "no step 4")):
        with pytest.raises(sdpflow.InputError, match=message):
            result.block("file", step)


def test_missing_blocks_are_explained(inexact, tmp_path):
    with pytest.raises(sdpflow.InputError, match='did you mean "1_2"'):
        inexact.block("1-2")
    inexact.save(tmp_path / "mine")
    sdpflow.solve("ieee33-sop").save(tmp_path / "other")
    for foreign in ((tmp_path / "other" / "blocks.npz").read_bytes(), b"damaged"):
        (tmp_path / "mine" / "blocks.npz").write_bytes(foreign)
        with pytest.raises(sdpflow.InputError, match=r"blocks\.npz"):
            sdpflow.load_result(tmp_path / "mine").block("1_2")
