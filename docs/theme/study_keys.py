"""Write the manual's tables of study keys from the study's models. Run it as `python docs/theme/study_keys.py`.

A table stands between `<!-- keys of MODULE.CLASS -->` and `<!-- end -->`. It has the keys that the class itself
declares, their defaults, and their docstrings. A key with no docstring shares the row of the next that has one.
"""

import ast
import importlib
import inspect
import json
import re
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

PAGE = Path(__file__).resolve().parents[1] / "study-file.md"
TABLE = re.compile(r"(<!-- keys of (\w+)\.(\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _rows(model: type[BaseModel]) -> Iterator[tuple[list[str], str]]:
    """Yield each docstring of the model's own keys, after the keys that it describes."""
    definition = ast.parse(inspect.getsource(model)).body[0]
    assert isinstance(definition, ast.ClassDef)
    keys = []
    for statement in definition.body:
        match statement:
            case ast.AnnAssign(target=ast.Name(id=key)) if key in model.model_fields:
                keys.append(key)
            case ast.Expr(value=ast.Constant(value=str(docstring))) if keys:
                yield keys, " ".join(docstring.split())
                keys = []
    if keys:
        raise ValueError(f"{model.__name__}.{keys[-1]} needs a docstring, which the manual shows")


def _default(field: FieldInfo) -> str:
    """Return a key's default as TOML writes it, or nothing if it has none."""
    if field.is_required() or field.default_factory or field.default in (None, (), ""):
        return ""
    if isinstance(field.default, float):
        return f"{field.default:g}".replace("e-0", "e-")
    return json.dumps(field.default)


def _table(marks: re.Match[str]) -> str:
    start, module, name, end = marks.groups()
    model = getattr(importlib.import_module(f"sdpflow.study.{module}"), name)
    lines = ["| Key | Meaning |", "|---|---|"]
    for keys, meaning in _rows(model):
        defaults = {key: _default(model.model_fields[key]) for key in keys}
        names = ", ".join(f"`{key}={default}`" if default else f"`{key}`" for key, default in defaults.items())
        lines.append(f"| {names} | {meaning} |")
    return "\n".join([start, *lines, "", end])


def rendered() -> str:
    """Return the text that the page should have."""
    return TABLE.sub(_table, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(rendered(), encoding="utf-8")
