"""The manual's examples run, its links lead somewhere, and it names everything that is public."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel

import sdpflow
from experiments import pages
from sdpflow.network.study import Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(*names):
    return "".join((ROOT / "docs" / name).read_text() for name in names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A block whose first line is a comment naming a file is written there, for the blocks after it."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, body in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        if named := re.match(r"[#!] (\S+\.(toml|dss))\n", body):
            Path(named[1]).write_text(body)
            assert sdpflow.power_flow(named[1]).status == "solved"
        elif language == "toml":
            assert tomllib.loads(body)
        elif language == "python":
            exec(body, names)
        elif language in ("console", "sh"):
            for command in re.findall(r"^(?:\$ )?(sdpflow .*)", body, re.MULTILINE):
                done = subprocess.run([sys.executable, "-m", *shlex.split(command)], capture_output=True, text=True)
                assert done.returncode == 0, (command, done.stderr)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "results" / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {key for name, field in annotation.model_fields.items() for key in (name, *keys(field.annotation))}
    return {key for inner in get_args(annotation) for key in keys(inner)}


def missing(names, manual):
    return sorted(name for name in names if not re.search(rf"\b{name}\b", manual))


def test_everything_public_is_documented():
    assert not missing(sdpflow.__all__, text("python.md"))
    assert not missing(sdpflow.figures.__all__, text("figures.md"))
    assert not missing(keys(Settings), text("study-file.md", "feeders.md", "profiles.md", "reconfiguration.md"))
    assert not missing(
        {key for kind in sdpflow.Result.__subclasses__() for key in keys(kind)}, text("json.md", "reconfiguration.md")
    )


def test_the_quoted_figures_are_those_in_results():
    for path, expected in pages.render().items():
        assert path.read_text(encoding="utf-8") == expected, "run python -m experiments --pages-only"
