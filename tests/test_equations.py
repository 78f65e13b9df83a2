"""docs/equations.md has every equation of each paper, and agrees with the code."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAST_EQUATION = {"Li": 38, "Sankur": 40, "Arnold": 23, "Brady": 10, "Singh": 23}


def numbers(text):
    """The equations that "(1a), (3)-(5)" names: 1, 3, 4 and 5."""
    spans = re.findall(r"\((\d+)[a-z]?\)(?:-\((\d+)\))?", text)
    return {number for first, last in spans for number in range(int(first), int(last or first) + 1)}


def rows(paper):
    """The equations of each row of the paper's table, and its (file, name) pairs."""
    sections = (ROOT / "docs" / "equations.md").read_text(encoding="utf-8").split("\n## ")
    section = next(section for section in sections if section.startswith(f"{paper} "))
    for line in re.findall(r"^\| .*", section, re.MULTILINE)[1:]:
        equations, _, file, names = (cell.strip(" `") for cell in line.split("|")[1:-1])
        yield numbers(equations), [(file, name) for name in re.findall(r"[\w.]+", names)]


def definition(file, name):
    path = ROOT / file if file.startswith("experiments/") else ROOT / "sdpflow" / file
    node = ast.parse(path.read_text(encoding="utf-8"))
    for part in name.split("."):
        node = next((child for child in node.body if getattr(child, "name", None) == part), None)
        assert node is not None, f"{file} has no {name}"
    return node


@pytest.mark.parametrize("paper", LAST_EQUATION)
def test_every_equation_has_a_row(paper):
    listed = set().union(*(equations for equations, _ in rows(paper)))
    assert listed == set(range(1, LAST_EQUATION[paper] + 1))


@pytest.mark.parametrize("paper", LAST_EQUATION)
def test_each_function_exists_and_cites_an_equation_of_its_rows(paper):
    """A docstring need not cite the paper. One that does must not contradict the table."""
    listed = {}
    for equations, places in rows(paper):
        for place in places:
            listed.setdefault(place, set()).update(equations)
    for place, equations in listed.items():
        docstring = ast.get_docstring(definition(*place)) or ""
        cited = numbers(" ".join(re.findall(rf"\b{paper}[\w .]*'s ([-(), \w]*)", docstring)))
        assert not cited or not equations or cited & equations, place
