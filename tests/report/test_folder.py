"""What `--out` writes, what it clears away and what it leaves alone."""

import csv
import hashlib

import pandas as pd
import pytest
from report_samples import KINDS, awkward_study, sample

import sdpflow
from sdpflow.report import dispatch_scripts, folder, plots


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(plots, "FIGURES", {})


def contents(path):
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_result_loads_back_and_saves_again(kind, tmp_path):
    result = sample(kind)
    written = result.save(tmp_path / "first")
    assert {*written, tmp_path / "first/sdpflow-files.txt"} == {p for p in tmp_path.rglob("*") if p.is_file()}
    for name, table in result.tables().items():
        assert pd.read_csv(tmp_path / "first" / f"{name}.csv").shape == table.shape
    loaded = sdpflow.load_result(tmp_path / "first")
    loaded.save(tmp_path / "second")
    assert loaded == result and contents(tmp_path / "second").keys() <= contents(tmp_path / "first").keys()


def test_tables_keep_every_digit_and_every_step(tmp_path):
    result = sample("day")
    result.save(tmp_path)
    with (tmp_path / "dispatch.csv").open() as file:
        saved = [(int(row["step"]), float(row["p_kw"])) for row in csv.DictReader(file)]
    assert saved == [(k, row.p_kw) for k, step in enumerate(result.steps, start=1) for row in step.dispatch]


def test_names_are_neither_formulas_nor_paths(tmp_path):
    result = sdpflow.solve(awkward_study(tmp_path))
    result.save(tmp_path / "out")
    assert {path.name for path in tmp_path.iterdir()} == {"feeder.toml", "study.toml", "out"}
    with (tmp_path / "out/dispatch.csv").open(encoding="utf-8") as file:
        assert "'=1+1" in [row["device"] for row in csv.DictReader(file)]
    assert "=1+1" in set(result.tables()["dispatch"]["device"])


def test_nothing_of_an_earlier_result_is_left(tmp_path):
    sample("day").save(tmp_path / "used")
    for name in ("used", "fresh"):
        sample("infeasible").save(tmp_path / name)
    assert contents(tmp_path / "used") == contents(tmp_path / "fresh") and not (tmp_path / "used/dispatch").exists()


def test_the_users_files_are_kept_and_so_are_those_they_edited(tmp_path):
    (tmp_path / "lines.csv").write_text("mine")
    sample("exact").save(tmp_path)
    (tmp_path / "dispatch.dss").write_text("edited")
    written, remarks = folder.write(sample("exact"), tmp_path)
    assert (tmp_path / "lines.csv").read_text() == "mine" and (tmp_path / "dispatch.dss").read_text() == "edited"
    assert {tmp_path / "lines-sdpflow.csv", tmp_path / "dispatch-sdpflow.dss"} <= set(written) and len(remarks) == 2


def test_a_list_of_files_cannot_reach_outside_its_folder(tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/link").symlink_to(tmp_path)
    checksum = hashlib.sha256(b"mine").hexdigest()
    (tmp_path / "out/sdpflow-files.txt").write_text(f"{checksum}  ../mine.txt\n{checksum}  link/mine.txt\n")
    sample("pf").save(tmp_path / "out")
    assert (tmp_path / "mine.txt").exists()


@pytest.mark.parametrize("case", ["out/dispatch.dss", "master.dss"])
def test_an_earlier_result_that_is_now_the_input_is_not_replaced(tmp_path, case):
    sample("exact").save(tmp_path / "out")
    (tmp_path / "master.dss").write_text("Redirect out/dispatch.dss")
    before = contents(tmp_path)
    with pytest.raises(sdpflow.InputError, match="is an input"):
        sdpflow.power_flow(tmp_path / case).save(tmp_path / "out")
    assert contents(tmp_path) == before


def test_a_long_horizon_gives_its_peak_step_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch_scripts, "_MOST_BUS_STEPS", 10)
    written, (remark,) = folder.write(sample("day"), tmp_path)
    assert [path.name for path in written if path.suffix == ".dss"] == ["dispatch.dss"]
    assert f"step {sample('day').peak_step}" in remark


def test_each_period_of_a_plan_is_a_study_with_its_switches(tmp_path):
    result = sample("plan")
    result.save(tmp_path)
    for period in result.periods:
        flow = sdpflow.power_flow(tmp_path / f"period-{period.number}.toml")
        assert {name for name, *_ in flow.topology.open} == set(period.open)
