"""The notebooks run, and show what their text says."""

import json
from pathlib import Path

import matplotlib
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"


def exactness(swept, result, invented, l, **_):
    assert (swept.rows[0].verdict, swept.rows[-1].verdict, result.verdict) == ("exact", "inexact", "inexact")
    assert invented.argmax() == (l - invented).argmin()


def new_cut(plain, with_cut, best, result, **_):
    assert (plain + best) / 2 < with_cut < best
    assert result.feasible and result.objective == pytest.approx(best, rel=1e-5)


def grading_a_heuristic(first_try, result, tuned, gains, **_):
    assert first_try.violations[0].limit == "dc_balance"
    assert 0 < tuned.gap <= result.gap
    assert gains[0] < tuned.gain < gains[-1]


def sizing_a_sop(sized, kva, without, with_link, **_):
    assert sized.proof.status == "optimal" and 0 < kva < 1000 and sized.objective < sized.before.objective
    assert len({step.taps["reg"] for step in sized.steps}) > 1
    assert without.bound_kw < with_link.kw <= with_link.bound_kw < 1.02 * with_link.kw


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook(path, tmp_path, monkeypatch):
    """Its cells run in order, and the function of the same name then checks their variables."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    globals()[path.stem](**names)
