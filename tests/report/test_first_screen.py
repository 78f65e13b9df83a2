"""What a terminal shows without `--details`."""

import io
import re

import pytest
from report_samples import sample

import sdpflow
from sdpflow.report import content, terminal
from sdpflow.results.assumption import Assumption
from sdpflow.results.records import Size
from sdpflow.wording.assumptions import worded


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def shown(result):
        text = terminal.render_screen(content.screen(result), io.StringIO())
        return len(text.splitlines()), " ".join(text.split())

    return shown


@pytest.fixture(scope="module")
def rooftop():
    return sdpflow.solve("lv-rooftop")


def test_the_answer_comes_in_order_with_one_bound_and_one_gap(screen, rooftop):
    lines, text = screen(rooftop)
    worst = max(rooftop.lines, key=lambda line: line.ratio)
    parts = [rooftop.summary, "kvar a", "Before After", "Multiplier", f"{worst.ratio:.2e} on {worst.name}"]
    places = [text.index(part) for part in parts]
    assert lines <= 60 and places[0] == 0 and places == sorted(places)
    assert text.count("gap") == 1 and f"{rooftop.lower_bound:.4g}" not in text
    assert f"{rooftop.marginal.limits[0].multiplier:.4g}" in text


def test_a_day_shows_each_converters_range_and_its_verdict_once(screen):
    day = sample("day")
    inexact = [step.model_copy(update={"verdict": "inexact"}) for step in day.steps]
    day = day.model_copy(update={"steps": inexact * 32, "verdict": "inexact"})
    lines, text = screen(day)
    stored = [sum(row.p_kw for row in step.dispatch if row.device == "store") for step in day.steps]
    assert lines <= 60 and f"store 18 {min(stored):.2f} {max(stored):.2f}" in text
    assert text.count("inexact") == 1 and "inexact" not in terminal.render(content.page(day), io.StringIO())


def test_notes_give_way_and_are_counted_but_conditions_never_do(screen, rooftop):
    condition, of_relaxation = worded([Assumption.on("voltage_range", ["n1"]), Assumption(kind="tangent_laws")])
    notes = [*(f"Remark {k}." for k in range(50)), of_relaxation]
    proof = rooftop.proof.model_copy(update={"domain": [condition]})
    lines, text = screen(rooftop.model_copy(update={"notes": notes, "proof": proof}))
    hidden = int(re.search(r"and (\d+) more notes", text)[1])
    assert lines <= 60 and condition in text and of_relaxation not in text and text.count("Remark") + hidden == 51

    unproven = rooftop.model_copy(update={"notes": notes, "proof": type(proof)()})
    assert of_relaxation in screen(unproven)[1]


def test_taps_switches_and_sizes_are_listed(screen, rooftop):
    study = rooftop.study | {"controls": {"regulators": "remote"}, "switches": {"choose": "all"}}
    before = rooftop.before.model_copy(update={"taps": {"r1": 2, "r2": 0}})
    size = Size(device="link", kva=12.5)
    changes = {"taps": {"r1": 2, "r2": -3}, "open": ["l7"], "open_before": ["tie"], "sizes": [size]}
    lines, text = screen(rooftop.model_copy(update=changes | {"study": study, "before": before}))
    listed = "Taps r2 = -3 (was 0), r1 = 2 Open lines l7 Lines to close tie Sizes link = 12.50 kVA a phase"
    assert lines <= 60 and listed in text
