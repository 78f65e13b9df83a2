"""The rules that docs/architecture.md states."""

import ast
from pathlib import Path

import sdpflow
from sdpflow.formulations import objective
from sdpflow.study import weights

LAYERS = ["network", "study", "conic", "io", "results", "powerflow", "formulations", "report", "cli"]


def imports(package):
    for path in (Path(sdpflow.__file__).parent / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


def test_imports_run_one_way():
    for number, package in enumerate(LAYERS):
        used = {name.split(".")[1] for name in imports(package) if name.startswith("sdpflow.")}
        assert not used & {*LAYERS[number + 1 :]}, package


def test_conic_knows_nothing_of_power():
    assert not [name for name in imports("conic") if name.startswith("sdpflow.network")]


def test_every_weight_has_a_term():
    assert set(objective.TERMS) == set(weights.TERMS)
