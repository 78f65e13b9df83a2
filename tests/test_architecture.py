"""The rules that docs/architecture.md states: no import runs upward or in a circle."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import sdpflow
from sdpflow.formulations import objective
from sdpflow.study import weights

ROOT = "sdpflow"
LAYERS = (
    *("_version", "errors", "checker", "network", "study", "conic", "io", "results", "powerflow", "formulations"),
    *("evaluation", "certificate", "exactness", "optimize", "wording", "runtime", "workflows", "report", "figures"),
    *("_api", "__init__", "cli", "__main__"),
)
"""The packages and top-level modules, lowest first. Each may import only those before it."""
MAY_IMPORT_ONLY = {"checker": set(), "conic": {"errors"}}
"""The checker trusts nothing of what it checks, and the solvers know nothing of power."""
NOT_IMPORTS = {"getLogger", "PackageLoader"}
"""These functions take a module's name without importing anything."""


def read_sources():
    """Map each module's name to its text. A package's own module is named `package.__init__`."""
    folder = Path(sdpflow.__file__).parent
    names = {path: ".".join([ROOT, *path.relative_to(folder).with_suffix("").parts]) for path in folder.rglob("*.py")}
    return {name: path.read_text(encoding="utf-8") for path, name in names.items()}


def called(node):
    """The name of the function that a node calls, if it is a call."""
    return getattr(node.func, "attr", getattr(node.func, "id", None)) if isinstance(node, ast.Call) else None


def named_modules(module, tree):
    """Yield every dotted name that a module imports, wherever the statement stands, or that it spells in a string."""
    inert = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else []
            yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)
        elif isinstance(node, ast.Expr):
            inert.add(node.value)  # a docstring
        elif called(node) in NOT_IMPORTS:
            inert.update(node.args)
        elif called(node) in ("import_module", "__import__") and isinstance(node.args[0], ast.Constant):
            yield node.args[0].value
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in inert:
            yield from re.findall(rf"(?:^|\bfrom |\bimport )({ROOT}(?:\.\w+)+)(?=$|[:;\n]| import)", node.value)


def hidden_imports(tree):
    """Yield the line of each import by a relative or computed name, which `named_modules` could not follow."""
    for node in ast.walk(tree):
        if called(node) in ("import_module", "__import__"):
            name = node.args[0]
            if isinstance(name, ast.JoinedStr | ast.BinOp | ast.Call) or str(getattr(name, "value", "")).startswith(
                "."
            ):
                yield node.lineno


def resolve(name, modules):
    """The module that a dotted name lies in, or None for another library's."""
    parts = name.split(".")
    while parts:
        for candidate in (".".join(parts), ".".join([*parts, "__init__"])):
            if candidate in modules:
                return candidate
        parts.pop()
    return None


def circles(imports):
    """Find a circle among the files and sub-folders of each folder, where a sub-folder stands for all that it holds.

    A circle of files anywhere shows as one of these, in the innermost folder that holds it whole.
    """
    folders = {}
    for importer, imported in imports:
        ours, theirs = importer.split("."), imported.split(".")
        depth = next(depth for depth, name in enumerate(ours) if name != theirs[depth])
        folders.setdefault(".".join(ours[:depth]), TopologicalSorter()).add(theirs[depth], ours[depth])
    for folder, graph in folders.items():
        try:
            graph.prepare()
        except CycleError as error:
            yield f"circle in {folder}: {' -> '.join(error.args[1])}"


def violations(sources):
    """List every breach of the rules in these modules."""
    trees = {module: ast.parse(text) for module, text in sources.items()}
    found = [f"hidden import in {module}:{line}" for module, tree in trees.items() for line in hidden_imports(tree)]
    found += [f"no place for {layer}" for layer in {module.split(".")[1] for module in trees} - {*LAYERS}]
    pairs = {(module, resolve(name, trees)) for module, tree in trees.items() for name in named_modules(module, tree)}
    imports = sorted((importer, imported) for importer, imported in pairs if imported not in (None, importer))
    for importer, imported in imports:
        ours, theirs = importer.split(".")[1], imported.split(".")[1]
        if ours == theirs or not {ours, theirs} <= {*LAYERS}:
            continue
        if LAYERS.index(theirs) > LAYERS.index(ours):
            found.append(f"upward: {importer} imports {imported}")
        elif theirs not in MAY_IMPORT_ONLY.get(ours, LAYERS):
            found.append(f"forbidden: {importer} imports {imported}")
    return [*found, *circles(imports)]


def test_no_import_runs_upward_or_in_a_circle():
    found = violations(read_sources())
    assert not found, "\n".join(found)


SOUND = {
    "__init__": "import_module('sdpflow._api')",
    "errors": "",
    "checker.check": "import numpy",
    "network.grid": "from sdpflow.errors import InputError",
    "conic.program": "",
    "io.a.high": "from sdpflow.io.b import low",
    "io.a.low": "",
    "io.b.high": "",
    "io.b.low": "'''sdpflow.cli.commands'''\nlog = getLogger('sdpflow.cli.commands')",
    "io.c.__init__": "from sdpflow.io.c.inner import name",
    "io.c.inner": "",
    "figures": "",
    "_api.__init__": "import sdpflow.network.grid, sdpflow.figures",
    "cli.commands": "from sdpflow._api import solve",
}


@pytest.mark.parametrize(
    "module, text, breach",
    [
        ("network.grid", "from sdpflow.io.a import low", "upward"),
        ("network.grid", "if TYPE_CHECKING:\n from sdpflow._api import Result", "upward"),
        ("network.grid", "def f():\n import sdpflow.figures", "upward"),
        ("network.grid", "from ..io.a.low import name", "upward"),
        ("network.grid", "from sdpflow import solve", "upward"),
        ("network.grid", "importlib.import_module('sdpflow')", "upward"),
        ("network.grid", "MODELS = {'a': 'sdpflow.io.a.low:run'}", "upward"),
        ("network.grid", "START = 'import sys; from sdpflow.io.a.low import serve; serve()'", "upward"),
        ("network.grid", "import_module(f'sdpflow.{name}')", "hidden"),
        ("network.grid", "import_module('..io', __package__)", "hidden"),
        ("_api.__init__", "import sdpflow.cli.commands", "upward"),
        ("figures", "import sdpflow._api", "upward"),
        ("io.b.low", "import sdpflow.io.a.high", "circle in sdpflow.io:"),
        ("io.b.high", "import sdpflow.io.a.low", "circle in sdpflow.io:"),
        ("io.c.inner", "from sdpflow.io.c import other", "circle in sdpflow.io.c:"),
        ("checker.check", "from sdpflow.errors import InputError", "forbidden"),
        ("conic.program", "import sdpflow.network.grid", "forbidden"),
        ("stray.module", "", "no place"),
    ],
)
def test_each_kind_of_breach_is_found(module, text, breach):
    sound = {f"{ROOT}.{name}": source for name, source in SOUND.items()}
    assert not violations(sound)
    assert violations(sound | {f"{ROOT}.{module}": text})[0].startswith(breach)


def test_the_manual_lists_the_packages_in_their_order():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = page.partition("| Package |")[2].partition("\n\n")[0].splitlines()[2:]
    listed = [name for row in rows for name in re.findall(r"`(\w+)`", row.split("|")[1])]
    assert listed == [layer for layer in LAYERS if layer not in ("_version", "errors", "__init__", "__main__")]


def test_every_weight_has_a_term():
    assert set(objective.TERMS) == set(weights.TERMS)
