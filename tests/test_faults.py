"""Every folder of tests/cases/faults, run through the command line and held to its `expected.json`."""

import json
import shlex
import shutil
from pathlib import Path

import pytest
from expected_results import CommandOutcome, check_outcome

from sdpflow.cli import main

FAULTS = Path(__file__).parent / "cases" / "faults"
THIRD_PARTY = "../../feeders/"


def point_at_third_party_feeders(folder, request):
    """Only a case that names such a feeder asks for the `shared` fixture, which skips without them."""
    for study in folder.glob("*.toml"):
        text = study.read_text()
        if THIRD_PARTY in text:
            feeders = request.getfixturevalue("shared") / "feeders"
            study.write_text(text.replace(THIRD_PARTY, feeders.as_posix() + "/"))


@pytest.mark.parametrize("name", sorted(path.parent.name for path in FAULTS.glob("*/expected.json")))
def test_fault(name, tmp_path, monkeypatch, capfd, request):
    folder = shutil.copytree(FAULTS / name, tmp_path / name)
    expected = json.loads((folder / "expected.json").read_text())
    point_at_third_party_feeders(folder, request)
    monkeypatch.chdir(folder)
    with pytest.raises(SystemExit) as stop:
        main([*shlex.split(expected["run"]), "--json"])
    check_outcome(CommandOutcome(stop.value.code, *capfd.readouterr()), expected)
