"""The log: silent unless asked for, and never on standard output."""

import json
import logging
import subprocess
import sys

import pytest
from typer.main import get_command

import sdpflow
from sdpflow.cli import main
from sdpflow.cli.commands import app
from sdpflow.workflows.solve import linearised

BROKEN_COMPARE = """
import sys
from sdpflow.workflows.solve import linearised
from sdpflow.cli import main
linearised.solve_linear = lambda *_: 1 / 0
main(["compare", "ieee13-var"])
"""


def test_every_command_takes_it():
    for name, command in get_command(app).commands.items():
        assert any("--verbose" in parameter.opts for parameter in command.params), name


def test_the_stages_go_to_standard_error_for_that_command_alone(capfd):
    with pytest.raises(SystemExit):
        main(["solve", "ieee33-sop", "--json", "--verbose"])
    out, err = capfd.readouterr()
    assert json.loads(out)["verdict"] == "exact"
    assert err.index("Reading ieee33-sop") < err.index("Solving the relaxation") < err.index("Replaying")
    with pytest.raises(SystemExit):
        main(["pf", "ieee33-sop", "--json"])
    assert capfd.readouterr().err == ""


def test_a_failed_model_leaves_its_traceback_in_the_log(monkeypatch, caplog):
    monkeypatch.setattr(linearised, "solve_linear", lambda *_: 1 / 0)
    sdpflow.compare("ieee13-var")
    (record,) = [record for record in caplog.records if record.levelno == logging.ERROR]
    assert record.exc_info[0] is ZeroDivisionError


def test_a_failed_model_prints_no_traceback_unasked():
    """In a process of its own, where pytest's log handler cannot hide Python's handler of last resort."""
    done = subprocess.run([sys.executable, "-c", BROKEN_COMPARE], capture_output=True, text=True, check=True)
    assert "ZeroDivisionError" in done.stdout
    assert "Traceback" not in done.stdout + done.stderr
