"""The Pareto front, the LaTeX tables, and what keeps a figure or a saved study usable in a paper."""

import re
import shutil

import numpy as np
import pytest
from report_samples import sample

import sdpflow
from sdpflow import figures
from sdpflow.report import latex, plots
from sdpflow.report.plots import style

RING = """New Circuit.c basekv=12.47 bus1=s
New Line.sa bus1=s bus2=a r1=1 x1=1
New Line.sb bus1=s bus2=b r1=4 x1=4
New Line.ab bus1=a bus2=b r1=1 x1=1 enabled=no
New Load.a bus1=a kv=12.47 kw=300
New Load.b bus1=b kv=12.47 kw=600
Set voltagebases=[12.47]
CalcVoltageBases
"""


def test_a_sweep_over_a_weight_has_its_terms_and_its_front():
    study = sdpflow.load("ieee33-sop", {"objective": {"loss": 1.0}})
    result = sdpflow.sweep(study, {"objective.voltage_unbalance": "0,0.3,3,30"}, recover=False)
    for row in result.rows:
        weighted = row.values["objective.voltage_unbalance"] * row.terms.get("voltage_unbalance", 0.0)
        assert row.terms["loss"] + weighted == pytest.approx(row.objective)
    assert result.tables()["sweep"]["term_loss"].tolist() == pytest.approx([row.loss_kw / 1000 for row in result.rows])

    (axes,) = figures.pareto(result).axes
    points = [[row.terms["voltage_unbalance"], row.terms["loss"]] for row in result.rows[:0:-1]]
    assert axes.lines[0].get_xydata().tolist() == points and (np.diff(points, axis=0) * [1, -1] > 0).all()
    assert "Not drawn: 1" in axes.get_title("left")


def test_latex_prints_a_users_text_and_runs_none_of_it():
    name = r"[a]\input{x}_50%&#$~^--"
    result = sample("exact")
    dispatch = [row.model_copy(update={"device": name}) for row in result.dispatch]
    text = latex.tables(result.model_copy(update={"dispatch": dispatch, "case": name + "\n"}))
    assert r"{[}a{]}\textbackslash{}input\{x\}\_50\%\&\#\$\textasciitilde{}\textasciicircum{}-{}-" in text
    assert r"\input" not in text and f"{result.loss_kw:.3f}" in text
    for columns, body in re.findall(r"\\begin\{tabular\}\{(\w+)\}(.*?)\\end", text, re.DOTALL):
        rows = [line for line in body.splitlines() if line.endswith(r"\\")]
        assert {len(re.findall(r"(?<!\\)&", row)) + 1 for row in rows} == {len(columns)}


def test_a_day_shows_its_soft_open_points_beside_larger_converters():
    day = sample("day")
    large = [day.dispatch[0].model_copy(update={"device": f"pv{k}", "p_kw": 9e3}) for k in range(7)]
    steps = [step.model_copy(update={"dispatch": [*step.dispatch, *large]}) for step in day.steps]
    panels = {axes.get_ylabel(): axes for axes in figures.day(day.model_copy(update={"steps": steps})).axes}
    labels = [label.strip() for label in style.entries(panels["Soft open\npoints (kW)"])[1]]
    assert sorted(labels) == ["sop-12-22 at 12", "sop-12-22 at 22", "sop-25-29 at 25", "sop-25-29 at 29"]


def test_a_name_that_no_font_has_is_spelled_in_latin_letters(monkeypatch):
    monkeypatch.setattr(style, "_fonts", lambda: ["DejaVu Sans"])
    assert style.literal("母线1 Шина") == "MuXian1 Шина"


@pytest.mark.parametrize("profiles", ['"day.csv"', '["synthetic", "day.csv"]'])
def test_a_saved_period_moves_with_its_feeder_and_has_only_its_hours(tmp_path, monkeypatch, profiles):
    monkeypatch.setattr(plots, "FIGURES", {})
    project = tmp_path / "project"
    project.mkdir()
    (project / "ring.dss").write_text(RING)
    (project / "day.csv").write_text("hour,use\n" + "".join(f"{h},{0.5 + h / 24}\n" for h in range(0, 24, 3)))
    (project / "study.toml").write_text(
        f'format = 1\nfeeder = "ring.dss"\n[horizon]\nprofiles = {profiles}\nstep_minutes = 360\nload = "use"\n'
        '[reconfiguration]\nswitches = "all"\nperiod_starts_h = [0, 6]\ninterval_minutes = 360\n'
    )
    plan = sdpflow.reconfigure(project / "study.toml")
    plan.save(project / "plan")
    moved = shutil.move(project, tmp_path / "moved")
    flow = sdpflow.power_flow(moved / "plan" / "period-2.toml")
    assert len(flow.steps) == 3 and [step.loss_kw for step in flow.steps] == pytest.approx(plan.periods[1].step_loss_kw)


def test_a_wide_latex_table_is_set_small_with_broken_headings():
    result = sdpflow.sweep("ieee33-sop", {"objective.voltage_unbalance": [1]})
    narrow, *_, wide, _ = latex.tables(result).split(r"\begin{table}")[1:]
    assert r"\footnotesize" in wide and r"\shortstack[l]{objective.\\voltage\_\\unbalance}" in wide
    assert r"\footnotesize" not in narrow and r"\shortstack" not in narrow
