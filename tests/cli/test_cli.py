"""The commands as a user runs them: what reaches each stream, and the exit status."""

import json
import os
import subprocess
import sys

import pytest
from report_samples import awkward_study

import sdpflow
from sdpflow.cli import main
from sdpflow.report import plots


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    """Run a command in an empty folder, without figures, and return its status and both streams."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(plots, "FIGURES", {})

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(map(str, arguments)))
        return stop.value.code, *capfd.readouterr()

    return command


def process(*arguments, flags=(), **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([sys.executable, *flags, "-m", "sdpflow", *map(str, arguments)], check=False, **options)


@pytest.mark.parametrize("arguments", [["--help"], ["cases"]])
def test_help_and_cases_import_nothing_heavy(arguments):
    done = process(*arguments, flags=["-X", "importtime"])
    assert done.returncode == 0 and b"ieee123-sop" in done.stdout
    assert b"numpy" not in done.stderr


def test_version(run):
    assert run("--version") == (0, f"sdpflow {sdpflow.__version__}\n", "")


@pytest.mark.parametrize(
    "command",
    [
        "cases",
        "pf ieee13-var --model linear",
        "solve ieee13-var --model iterative",
        "compare ieee13-var",
        "sweep ieee13-var --vary scale.load=0.5,1 --model linear,iterative --model sdp --no-recover",
        "sweep ieee13-var --random scale.load=0.5:1 --samples 2 --seed 3 --model linear",
        "reconfigure baran-wu-33 --gap 0.5 --time-limit 20",
    ],
)
def test_json_is_the_only_output_and_equals_the_saved_result(run, tmp_path, command):
    status, out, _ = run(*command.split(), "--json", "--out", "out")
    document = json.loads(out)
    assert (status, document["format"], document["status"]) == (0, 1, "solved")
    assert document == json.loads((tmp_path / "out/result.json").read_text())
    assert command == "cases" or sdpflow.load_result("out").to_dict() == document
    if "--gap" in command:
        assert {"mip_gap": 0.5, "time_limit_s": 20}.items() <= document["study"]["reconfiguration"].items()


def test_json_equals_the_python_result_with_the_last_override(run):
    out = run("pf", "ieee33-sop", "--set", "scale.load=2", "--set", "scale.load = 0.5", "--json")[1]
    assert json.loads(out) == sdpflow.power_flow(sdpflow.load("ieee33-sop", {"scale.load": 0.5})).to_dict()


def test_a_library_that_prints_cannot_spoil_the_json(run, monkeypatch):
    real = sdpflow.power_flow

    def chatty(*arguments, **keywords):
        print("from Python")
        os.write(1, b"from C\n")
        return real(*arguments, **keywords)

    monkeypatch.setitem(vars(sdpflow), "power_flow", chatty)
    _, out, err = run("pf", "ieee13-var", "--json")
    assert json.loads(out)["status"] == "solved" and "from Python" in err and "from C" in err


@pytest.mark.parametrize(
    ("command", "status", "start"),
    [
        ("solve ieee33-sop", 0, "Optimal"),
        ("solve ieee13-tie --no-recover", 0, "Inexact"),
        ("solve ieee33-sop --set limits.v_min=1.04", 1, "Infeasible"),
        ("pf ieee33-sop --set scale.load=40", 1, "Failed"),
        ("sweep ieee33-sop --vary limits.v_min=0.95,1.04 --out out", 0, "Swept"),
    ],
)
def test_the_verdict_comes_first_and_sets_the_status(run, command, status, start):
    code, out, _ = run(*command.split())
    assert code == status and out.startswith(start)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve ieee33-sob", 'did you mean "ieee33-sop"'),
        ("solve ieee33-sop --set objective.los=1", 'did you mean "loss"'),
        ("solve ieee33-sop --set objective.loss", "KEY=VALUE"),
        ("solve ieee33-sop --set .=1", "KEY=VALUE"),
        ("solve ieee33-sop --set sop.kva=nan", "finite"),
        ("solve ieee33-sop --solver cvxpy:NOSUCH", "not installed"),
        ("solve ieee33-sop --model lineer", 'did you mean "linear"'),
        ("pf ieee33-sop --model sdp", '"ac" or "linear"'),
        ("compare ieee33-sop --jobs 0", "jobs"),
        ("sweep ieee33-sop --vary scale.load", "KEY=SPEC"),
        ("sweep ieee33-sop --vary scale.load=1 --vary scale.load=2", "twice"),
        ("reconfigure baran-wu-33 --gap 2", "mip_gap"),
        ("convert ieee33-sop feeder.xlsx", ".toml"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(run, tmp_path, command, cause):
    status, out, err = run(*command.split(), "--json", "--out", "out")
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err
    assert not list(tmp_path.iterdir())


def test_a_sweep_needs_a_folder(run):
    status, _, err = run("sweep", "ieee33-sop", "--vary", "scale.load=1")
    assert status == 2 and "--out" in err


@pytest.mark.parametrize("out", ["taken", "taken/below", "x" * 300, "new/" + "x" * 300])
def test_a_useless_folder_is_refused_before_the_solve(run, tmp_path, monkeypatch, out):
    (tmp_path / "taken").write_text("mine")
    monkeypatch.setitem(vars(sdpflow), "solve", lambda *_, **__: pytest.fail("solved first"))
    status, _, err = run("solve", "ieee33-sop", "--out", out)
    assert status == 2 and err.count("\n") == 1


@pytest.mark.skipif(sys.platform == "win32", reason="there the limit is on the whole path")
def test_a_file_name_may_be_as_long_as_the_system_allows_and_no_longer(run, tmp_path):
    longest = "x" * 250 + ".toml"
    assert run("convert", "ieee33", longest)[0] == 0
    status, _, err = run("convert", "ieee33", "x" + longest)
    assert status == 2 and "cannot be written" in err
    assert [path.name for path in tmp_path.iterdir()] == [longest]
    with pytest.raises(sdpflow.InputError, match="cannot be read"):
        sdpflow.load_result("x" + longest)


def test_ctrl_c_ends_quietly(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setitem(vars(sdpflow), "solve", interrupted)
    assert run("solve", "ieee33-sop") == (130, "", "")


@pytest.mark.skipif(os.name != "posix", reason="pipes break differently elsewhere")
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = process("cases", stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_an_ascii_terminal_gets_the_whole_answer(tmp_path):
    done = process("solve", awkward_study(tmp_path), env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"lambda2/lambda1" in done.stdout and rb"\u6bcd\u7ebf" in done.stdout and b"\x1b" not in done.stdout


def test_conversion_there_and_back_keeps_the_power_flow(run):
    assert run("convert", "baran-wu-33", "feeder.dss")[0] == 0
    status, out, _ = run("convert", "feeder.dss", "again.toml", "--out", "sub", "--json")
    assert status == 0 and json.loads(out)["status"] == "solved"
    assert sdpflow.power_flow("sub/again.toml").loss_kw == pytest.approx(sdpflow.power_flow("baran-wu-33").loss_kw)


def test_conversion_replaces_a_file_only_by_force_and_an_input_never(run, tmp_path):
    (tmp_path / "part.dss").write_text("mine")
    assert run("convert", "baran-wu-33", "part.dss")[0] == 2 and (tmp_path / "part.dss").read_text() == "mine"
    assert run("convert", "baran-wu-33", "part.dss", "--force")[0] == 0
    (tmp_path / "master.dss").write_text("Redirect part.dss")
    (tmp_path / "study.toml").write_text('format = 1\nfeeder = "master.dss"')
    for name in ("study.toml", "master.dss", "part.dss"):
        before = (tmp_path / name).read_bytes()
        status, _, err = run("convert", "study.toml", name, "--force")
        assert status == 2 and "is an input" in err and (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("solve ieee33-sop --require optimal", 0),
        ("solve ieee33-sop --model linear --require feasible", 0),
        ("solve ieee33-sop --model linear --require optimal", 1),
        ("solve ieee33-sop --set limits.v_min=1.04 --no-recover --require feasible", 1),
        ("compare ieee33-sop --require optimal", 0),
        ("sweep ieee33-sop --vary limits.v_min=0.9,1.5 --model linear --out out --require feasible", 1),
        ("pf ieee33-sop --require feasible", 1),
        ("pf ieee33-sop --set limits.v_min=0.9 --require feasible", 0),
        ("pf ieee33-sop --require optimal", 2),
        ("solve ieee33-sop --require best", 2),
    ],
)
def test_require_sets_the_exit_status(run, command, status):
    code, out, err = run(*command.split())
    assert (code, bool(out), "--require" in err) == (status, status < 2, status > 0)


def test_details_has_what_the_first_screen_leaves_out(run):
    assert ["Primal residual" in run("solve", "ieee33-sop", *flag)[1] for flag in ([], ["--details"])] == [False, True]


@pytest.mark.parametrize(("settings", "status"), [([], 0), (["--no-prove"], 1)])
def test_a_siting_can_be_required_to_be_optimal(run, settings, status):
    assert run("site", "ieee33", "--kva", "100", "--pair", "18,33", "--require", "optimal", *settings)[0] == status


def test_a_certificate_cannot_take_the_name_of_the_result(run, tmp_path):
    code, _, err = run("solve", "ieee33", "--certificate", str(tmp_path / "result.json"), "--out", str(tmp_path))
    assert (code, "choose another name" in err) == (2, True)
