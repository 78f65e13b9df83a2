"""What a reader sees, in a terminal and in HTML."""

import io
from html.parser import HTMLParser

import pytest
from report_samples import AWKWARD, KINDS, awkward_study, sample
from rich.cells import cell_len

import sdpflow
from sdpflow.report import content, html, terminal
from sdpflow.report.content import operation
from sdpflow.report.page import Page, Table
from sdpflow.report.progress import Bar
from sdpflow.report.text import cell, printable
from sdpflow.results.records import Operation, Violation


class Document(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        if data.strip() and self.lasttag not in ("style", "title"):
            self.texts.append(data)


@pytest.fixture
def show(monkeypatch):
    def rendered(page, columns=80):
        monkeypatch.setenv("COLUMNS", str(columns))
        text = terminal.render(page, io.StringIO())
        assert max(map(cell_len, text.splitlines())) <= columns
        return text

    return rendered


@pytest.mark.parametrize("columns", [48, 80])
@pytest.mark.parametrize("kind", KINDS)
def test_every_figure_of_every_table_is_shown_whole(show, kind, columns):
    page = content.page(sample(kind))
    words = set(show(page, columns).split())
    for table in page.tables:
        assert {word for row in table.rows[: table.brief] for x in row[table.labels :] for word in x.split()} <= words


def test_a_wide_table_goes_on_below_and_a_long_name_wraps(show):
    figures = [f"{k}234567.891011" for k in range(12)]
    text = show(Page("", tables=[Table("", ["Name", *"abcdefghijkl"], [["n" * 150, *figures]])]))
    assert set(figures) <= set(text.split()) and text.count("n") == 150 * text.count("Name")


def test_a_comparison_is_one_table_and_ends_with_its_advice(show):
    result = sample("compare")
    text = show(content.page(result))
    assert text.count("True objective") == 1 and " ".join(text.split()).endswith(result.summary)


@pytest.mark.parametrize(
    ("kind", "phrases"),
    [
        ("exact", ["Before", "After", "Dispatch", "Worst lines", "Primal residual"]),
        ("inexact", ["Fictitious loss (kW)", "Broken limits"]),
        ("closings", ['Across the tie "tie-725"', "Closed kW", 'Iterations before closing "tie-731"']),
        ("day", ["Energy loss (kWh)", "Steps", "Stored"]),
        ("plan", ["Open lines", "Taps", "Watt-var curves"]),
    ],
)
def test_each_kind_of_answer_shows_its_evidence(show, kind, phrases):
    text = show(content.page(sample(kind)))
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.mark.parametrize("kind", KINDS)
def test_html_starts_with_the_answer(kind):
    result = sample(kind)
    title, summary, *_ = Document(html.report(result, [])).texts
    assert result.case in title and Document(result._repr_html_()).texts[0] == summary == result.summary


def test_names_stay_text(show, tmp_path):
    result = sdpflow.solve(awkward_study(tmp_path))
    text = show(content.page(result), 120)
    assert "\x1b" not in text and all(printable(name) in text for name in AWKWARD)
    for source in (result._repr_html_(), html.report(result, [html.Picture('"><script>', b"png", 7)])):
        document = Document(source)
        assert "script" not in document.tags and set(map(printable, AWKWARD)) <= set(document.texts)
        assert all(address.startswith("data:") for address in document.addresses)


def test_a_replay_without_voltages_still_says_if_it_is_within_limits():
    table = operation.figures("", {"replayed": Operation(loss_kw=1.0), "unsolved": Operation()})
    assert table.rows[-1] == ["Within limits", cell(False), cell(None)]


def test_a_reactive_power_violation_has_its_unit():
    broken = Violation(limit="q_max", element="pv", phase="a", value=2.0, bound=1.0, excess=0.001)
    assert operation.violations("", Operation(violations=[broken])).rows[0][-1] == "kvar"


def test_cells():
    values = [None, True, 3, -1e-9, 1234.5678, 1e300]
    assert [cell(value, ".2f") for value in values] == ["-", "yes", "3", "0.00", "1234.57", "1.0000e+300"]


def test_the_progress_bar_is_on_standard_error(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with Bar("Sweeping") as bar:
        bar(0, 7)
    out, err = capsys.readouterr()
    assert out == "" and "0/7" in err


def test_a_recovered_dispatch_stands_beside_the_relaxations_own():
    result = sdpflow.solve("ieee13-var")
    assert result.dispatch_from != "relaxation"
    assert f"{result.diagnosis.replay.loss_kw:.3f}" in result._repr_html_().partition("Relaxation")[2]
