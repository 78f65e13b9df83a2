"""The manual's examples run and print what it shows, its links lead somewhere, and it names all that is public."""

import inspect
import re
import runpy
import shlex
import tomllib
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel
from shown_output import first_not_printed

import sdpflow
from experiments import pages
from sdpflow.cli import main
from sdpflow.report import plots
from sdpflow.results.assumption import AssumptionKind
from sdpflow.study.device_specs import Sop
from sdpflow.study.study import Settings

ROOT = Path(__file__).parent.parent
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL]
LINKED = [*PAGES, *(ROOT / name for name in ("CONTRIBUTING.md", "CHANGELOG.md", "results/README.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```output\n(.*?)^```)?", re.DOTALL | re.MULTILINE)


def read(path):
    return path.read_text(encoding="utf-8")


def text(*names):
    return "".join(read(ROOT / "docs" / name) for name in names)


def commands(language, body):
    """Each command, with the output shown under it."""
    if language == "console":
        return re.findall(r"^\$ sdpflow (.*)\n((?:(?!\$ ).*\n)*)", body, re.MULTILINE)
    return [(command, "") for command in re.findall(r"^sdpflow (.*)", body, re.MULTILINE)]


def check_output(shown, printed):
    lacking = first_not_printed(shown, printed)
    assert lacking is None, f"the page shows\n{lacking}\nbut the output is\n{printed}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capfd):
    """A block whose first line is a comment naming a file is written there, for the blocks after it.

    What a `console` block shows under a command must be printed, and so must an `output` block after Python.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setattr(plots, "FIGURES", {})  # `--out` would spend most of the time drawing
    names = {}
    for language, body, output in BLOCK.findall(read(page)):
        if named := re.match(r"[#!] (\S+\.(toml|dss))\n", body):
            Path(named[1]).write_text(body, encoding="utf-8")
            assert sdpflow.power_flow(named[1]).status == "solved"
        elif language == "toml":
            assert tomllib.loads(body)
        elif language == "python":
            exec(body, names)
            check_output(output, capfd.readouterr().out)
        elif language in ("console", "sh"):
            for command, shown in commands(language, body):
                with pytest.raises(SystemExit) as stop:
                    main(shlex.split(command, comments=True))
                printed = capfd.readouterr()
                assert stop.value.code == 0, (command, printed.err)
                check_output(shown, printed.out)


@pytest.mark.parametrize(
    ("shown", "found"),
    [
        ("Loss is 12.50\nkW.", True),
        ("Loss ...\n...\ngap 3e-09", True),
        ("Loss is 12.6 kW.", False),
        ("Loss kW.", False),
        ("gap 3e-09\n...\nLoss", False),
    ],
)
def test_shown_output_may_differ_only_in_layout_and_rounding(shown, found):
    assert (first_not_printed(shown, "Loss is 12.501 kW.\nThe gap 1e-08") is None) == found


@pytest.mark.parametrize("page", LINKED, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return {key for name, field in annotation.model_fields.items() for key in (name, *keys(field.annotation))}
    return {key for inner in get_args(annotation) for key in keys(inner)}


def missing(names, manual):
    return sorted(name for name in names if not re.search(rf"\b{name}\b", manual))


def test_everything_public_is_documented():
    study_pages = text("study-file.md", "quantities.md", "profiles.md")
    result_keys = {key for kind in sdpflow.Result.__subclasses__() for key in keys(kind)}
    assert not missing(sdpflow.__all__, text("python.md"))
    assert missing(sdpflow.__all__, text("api.md")) == ["__version__"]
    assert not missing(sdpflow.figures.__all__, text("output-folder.md"))
    assert not missing(get_args(AssumptionKind), text("proof.md"))
    assert not missing(keys(Settings), study_pages)
    assert not missing(result_keys - keys(Sop), text("json.md"))


def test_the_tables_of_study_keys_are_those_of_the_models():
    rendered = runpy.run_path(str(ROOT / "docs" / "theme" / "study_keys.py"))["rendered"]()
    assert "`gap_tolerance=0.0001`" in rendered
    assert text("study-file.md") == rendered, "run python docs/theme/study_keys.py"


@pytest.mark.parametrize("name", [name for name in sdpflow.__all__ if name.islower() and not name.startswith("_")])
def test_a_public_function_documents_its_parameters_result_and_errors(name):
    function = getattr(sdpflow, name)
    sections = re.split(r"^(\w+)\n-+\n", inspect.getdoc(function), flags=re.MULTILINE)
    sections = dict(zip(sections[1::2], sections[2::2], strict=True))
    assert {"Parameters", "Returns", "Raises"} <= set(sections)
    entries = re.findall(r"^(\w[^:\n]*)", sections["Parameters"], re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(entries))) == set(inspect.signature(function).parameters)


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {sdpflow.__version__}\n" in read(ROOT / "CITATION.cff")
    assert f"\n## {sdpflow.__version__}\n" in read(ROOT / "CHANGELOG.md")


def test_the_quoted_figures_are_those_in_results():
    for path, expected in pages.render().items():
        assert read(path) == expected, "run python -m experiments --pages-only"
